"""Which particles come into contact during one step, and when."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxparticles.forces.local import square
from jaxparticles.numerics.boxes import periods_in
from jaxparticles.numerics.products import Vector, materialised
from jaxparticles.parts.collisions.search import (
    PairList,
    Sweeps,
    crowding,
    largest_of,
    near_pairs,
    sample,
    take,
    typical,
)
from jaxparticles.scheme.node import length

LARGEST_RADIUS = 0.2  # of the box
_MOST_PIECES = 1024  # of one step
_LARGEST_SWEEP = 0.24  # of the box, so that a pair can touch in only one of its images
_CROWD, _MOST_CUTS = 0.5, 16  # particles near a typical sweep, from which it pays to cut it
_HALVINGS = {"float64": 32, "float32": 22}
_ROUNDINGS = 8  # of a coordinate, by which the search for near pairs may err


class Paths(NamedTuple):
    """Spheres during one step: cubics in the fraction that has passed, with exact ends.

    The ends are those of the neighbouring steps, so that no contact falls between two.
    """

    start: Vector
    end: Vector
    quadratic: Vector
    cubic: Vector
    start_radius: Float[Array, " n"]
    end_radius: Float[Array, " n"]
    until: Float[Array, " n"]  # the fraction at which it stops; negative if it takes no part

    def at(self, fraction: Array) -> Vector:
        bend = (fraction - 1) * fraction * (self.quadratic + (1 + fraction) * self.cubic)
        return (1 - fraction) * self.start + fraction * self.end + bend

    def tangent(self, fraction: Array) -> Vector:
        bend = (2 * fraction - 1) * self.quadratic + (3 * fraction**2 - 1) * self.cubic
        return self.end - self.start + bend

    def radius(self, fraction: Array) -> Array:
        return (1 - fraction) * self.start_radius + fraction * self.end_radius

    def between(self, one: Array, other: Array) -> Self:
        """The path of the other as the one sees it, with the sum of their radii."""
        first, second = (jax.tree.map(lambda v, i=i: take(v, i), self) for i in (one, other))
        relative = (b - a for a, b in zip(first[:4], second[:4], strict=True))
        radii = (b + a for a, b in zip(first[4:6], second[4:6], strict=True))
        return type(self)(*relative, *radii, jnp.minimum(first.until, second.until))  # type: ignore[call-arg]


class Contacts(NamedTuple):
    """Those of one step, in a list of a fixed length."""

    pair: Int[Array, "2 k"]  # the lower index first
    fraction: Float[Array, " k"]  # of the step
    found: Bool[Array, " k"]


class Effort(NamedTuple):
    """What the search of one step has met with."""

    listed: Int[Array, ""]  # the pairs that it needed room for
    is_crowded: Bool[Array, ""]
    is_too_large: Bool[Array, ""]
    is_too_fast: Bool[Array, ""]
    rounding: Float[Array, ""]  # of the positions of two that touched, over their distance


def _bounds(piece: Array, pieces: Array, dtype: np.dtype) -> tuple[Array, Array]:
    early, late = (k.astype(dtype) / pieces.astype(dtype) for k in (piece, piece + 1))
    return early, jnp.where(piece + 1 == pieces, 1, late)


def _first_touch(path: Paths, early: Array, late: Array, is_due: Array) -> tuple[Array, Array]:
    """When a sphere that is clear of the origin at first reaches it; and whether it does."""

    def is_inside(fraction: Array) -> Array:
        return square(path.at(fraction)) < path.radius(fraction) ** 2

    starts_inside, ends_inside = jax.vmap(is_inside)(jnp.stack([early, late]))

    def halve(_: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Close in on the contact, or else on the nearest approach."""
        early, late, touches = bracket
        inside = is_inside(middle := (early + late) / 2)
        growth = path.radius(middle) * (path.end_radius - path.start_radius)
        recedes = sum(path.at(middle) * path.tangent(middle)) > growth
        past = inside | (recedes & ~touches)
        return jnp.where(past, early, middle), jnp.where(past, middle, late), touches | inside

    bracket = early, late, ends_inside
    halvings = is_due * np.int32(_HALVINGS[early.dtype.name])
    early, late, touches = lax.fori_loop(np.int32(0), halvings, halve, bracket)
    return (early + late) / 2, touches & ~starts_inside


def contacts_of(paths: Paths, box: Float[Array, "3 1"], width: int) -> tuple[Contacts, Effort]:
    """The contacts among at most `width` near pairs.

    A step in which a particle would cross much of the box, or pass many others, is
    searched in several pieces.
    """
    dtype, present = paths.start.dtype, paths.until >= 0
    radius, is_periodic = jnp.maximum(paths.start_radius, paths.end_radius), jnp.isfinite(box)
    # A cubic strays from its chord by at most an eighth of its largest second derivative.
    bend = jnp.maximum(length(paths.quadratic), length(paths.quadratic + 3 * paths.cubic)) / 4
    start, end, blur = paths.start, paths.end, _ROUNDINGS * float(jnp.finfo(dtype).eps)
    rounding = blur * (length(start) + length(end) + jnp.where(is_periodic, box, 0).max())
    reach = materialised(jnp.where(present, radius + bend + rounding, 0))
    some = sample((start, end, present))
    drift = typical(some[1] - some[0], some[2])  # which brings no two together
    room = jnp.maximum(_LARGEST_SWEEP * box - reach.max(), 0)
    needed = jnp.where(present, largest_of(abs(end - start - drift) * (0.5 / room)), 0).max()
    needed = jnp.where(room.min() > 0, jnp.maximum(jnp.ceil(needed), 1), np.inf)
    # Shorter sweeps meet far fewer others.
    sides = 3 * typical(abs(some[1] - some[0] - drift), some[2])
    (crowd,) = crowding(sides, some[0] - periods_in(some[0], box), some[2], len(present), box)
    pieces = jnp.maximum(needed, jnp.minimum(jnp.ceil(jnp.cbrt(crowd / _CROWD)), _MOST_CUTS))
    pieces = jnp.where(present.any() & (needed <= _MOST_PIECES), pieces, 0).astype(np.int32)

    def search(piece: Array, pairs: PairList) -> PairList:
        early, late = _bounds(piece, pieces, dtype)
        centre = start + (early + late) / 2 * (end - start)
        centre = materialised(jnp.where(present, centre - periods_in(centre, box), 0))
        move = jnp.where(present, (late - early) * (end - start - drift), 0)
        return near_pairs(Sweeps(centre, move, reach, present), box, piece, pairs)

    pairs = lax.fori_loop(np.int32(0), pieces, search, PairList.empty(width))
    (one, other, piece), listed = pairs.rows, jnp.arange(width) < pairs.total
    early, late = _bounds(piece, jnp.maximum(pieces, 1), dtype)
    path = paths.between(one, other)
    image = periods_in((path.at(early) + path.at(late)) / 2, box)
    path = path._replace(start=path.start - image, end=path.end - image)
    fraction, touches = _first_touch(jax.tree.map(materialised, path), early, late, listed[0])
    found = listed & touches & (fraction <= path.until)

    place = jnp.maximum(abs(take(paths.end, one)), abs(take(paths.end, other))).max(axis=0)
    rounding = jnp.where(found, float(jnp.finfo(dtype).eps) * place / path.end_radius, 0).max()
    too_much = (present & (radius > LARGEST_RADIUS * box.min())).any(), needed > _MOST_PIECES
    effort = Effort(pairs.total, pairs.is_crowded, *too_much, rounding)
    return Contacts(pairs.rows[:2], fraction, found), effort
