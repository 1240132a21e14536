"""Walls in the way of a random walk, whose path between two steps is a Brownian bridge."""

from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.arrays import without_derivative
from jaxparticles.numerics.products import Vector
from jaxparticles.parts.walls.bounce import _refusing_derivatives
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc, meeting
from jaxparticles.parts.walls.part import Boundary
from jaxparticles.parts.walls.reaction import outside
from jaxparticles.scheme.noise import Noise
from jaxparticles.scheme.part import Now
from jaxparticles.scheme.state import Halt, Tile
from jaxparticles.walls import Walls, along, can_bounce, gaps

_MOST_REFLECTIONS = 8  # in a step. After those a particle stays where it touched last.
_GRAZING = 1e-3  # the angle below which it slides along a curved wall instead


class Near(NamedTuple):
    """The walls that stop particles, as seen from them."""

    gap: Float[Array, "wall n"]
    normals: Float[Array, "wall 3 n"]

    @classmethod
    def of(cls, walls: Walls, position: Vector, radius: Array, reach: Array | float) -> Self | None:
        stopping = tuple(wall for wall in walls if wall.restitution is None)
        return cls(*gaps(stopping, position, radius, reach)) if stopping else None


class Way(NamedTuple):
    """A step's path, as far as it has been followed."""

    arc: Arc  # the rest of it
    scatter: Vector  # the random displacement, mirrored with the path
    passed: Float[Array, " n"]  # the fraction of the step
    goes_on: Bool[Array, " n"]
    is_touched: Bool[Array, " n"]
    stuck: Bool[Array, "wall n"]  # the arc has then shrunk to the point of contact

    @property
    def end(self) -> Vector:
        return self.arc.at(1.0)


def _to_next_contact(walls: Walls, way: Way, radius: Array, mirrors: np.ndarray) -> Way:
    arc, zero = way.arc, jnp.zeros_like(way.passed)
    met = [meeting(wall, arc, radius, zero, way.goes_on) for wall in walls]
    fractions = jnp.stack([fraction for fraction, _ in met])
    hit = (fraction := fractions.min(axis=0)) < NO_CONTACT
    which = hit & (jnp.arange(len(walls))[:, None] == fractions.argmin(axis=0))
    fraction = jnp.where(hit, fraction, 0)
    end = point = arc.at(fraction)
    scatter, turns, rest = way.scatter, hit & False, way.end - point
    least = _GRAZING * abs(rest).sum(axis=0)
    for i in np.flatnonzero(mirrors):
        normal = gaps(walls[i : i + 1], point, radius)[1][0] if met[i][1] is None else met[i][1]
        across, overshoot = along(way.scatter, normal), jnp.maximum(-along(rest, normal), 0)
        # Only the random part comes back. Without it, a particle slides on the wall.
        rebound = jnp.minimum(overshoot, abs(across))
        if walls[i].surface is None:  # `outside` then bends the slide
            turns |= which[i] & (rebound > least)
        else:
            turns, rebound = turns | which[i], jnp.maximum(rebound, least)
        end = jnp.where(which[i], way.end + (overshoot + rebound) * normal, end)
        scatter = jnp.where(which[i], way.scatter - 2 * across * normal, scatter)
    arc = jax.tree.map(partial(jnp.where, hit), Arc.straight(point, end), arc)
    passed, stuck = way.passed + (1 - way.passed) * fraction, which & ~mirrors[:, None]
    return Way(arc, scatter, passed, turns, way.is_touched | hit, way.stuck | stuck)


def followed(
    walls: Walls, arc: Arc, scatter: Vector, radius: Array, free: Array, all_mirror: bool = False
) -> tuple[Vector, Way]:
    """The end of an arc, which walls with a restitution mirror and the others stop.

    A mirror keeps an even scatter exactly even, whatever the wall's shape.
    """
    mirrors = np.array([all_mirror or wall.restitution is not None for wall in walls])
    stuck = jnp.zeros((len(walls), len(free)), bool)
    way = Way(arc, scatter, jnp.zeros_like(scatter[0]), free, stuck[0], stuck)
    if not mirrors.any():
        way = _to_next_contact(walls, way, radius, mirrors)
        return way.end, way
    _, way = lax.while_loop(
        lambda carry: carry[1].goes_on.any() & (carry[0] <= _MOST_REFLECTIONS),
        lambda carry: (carry[0] + 1, _to_next_contact(walls, carry[1], radius, mirrors)),
        (0, way),
    )
    end = jnp.where(way.goes_on, way.arc.origin, way.end)
    if smooth := tuple(walls[i] for i in np.flatnonzero(mirrors) if walls[i].surface is None):
        end = outside(smooth, end, radius, stuck[: len(smooth)])[0]
    return end, way


def _first_touch(chord: Array, depth: Array, uniform: Float[Array, "2 n"]) -> Array:
    """The fraction of a bridge at which it first touches a plane, given that it does.

    The mirrored bridge's chord crosses at the fraction `chord`, and `depth` is the product of its
    ends' distances over its variance. The odds of the fraction are then inverse Gaussian, and are
    drawn as by Michael, Schucany and Haas (1976).
    """
    q = ndtri(uniform[0]) ** 2 / (2 * jnp.clip(depth, 1e-9, 1e15)) + 1e-30
    ratio = 1 + q + jnp.sqrt(q) * jnp.sqrt(q + 2)
    ratio = jnp.where(uniform[1] * (1 + ratio) < ratio, ratio, 1 / ratio)
    return chord / (chord + (1 - chord) * ratio)


def caught(
    walls: Walls,
    noise: Noise,
    way: Way,
    ends: tuple[Vector, Vector],
    near: tuple[Near, Near],
    radius: Array,
    free: Array,
) -> tuple[Bool[Array, " n"], Vector, Float[Array, " n"]]:
    """Who has touched a wall that stops it, where, and at which fraction of the step.

    `ends` and `near` are those of the step's start and of the end of its way.
    """
    stopping = [i for i, wall in enumerate(walls) if wall.restitution is None]
    span = jnp.where(way.stuck.any(axis=0), jnp.maximum(way.passed, 1e-9), 1)
    found = []
    for k, i in enumerate(stopping):
        spread = noise.spread(near[0].gap[k], near[0].normals[k])
        floor = jnp.finfo(spread.dtype).tiny ** 0.45  # whose square a derivative can divide by
        first, last = (jnp.clip(n.gap[k] / jnp.maximum(spread, floor), 0, 1e8) for n in near)
        last = jnp.where(way.stuck[i], first * (1 - span) / span, last / span)
        # A surface that is out of reach has no normal.
        is_near = (spread > 0) & near[0].normals[k].any(axis=0) & near[1].normals[k].any(axis=0)
        unseen = is_near & (noise.uniform(2 * i)[0] < jnp.exp(-2 * first * last))
        found.append((free & (way.stuck[i] | unseen), first, last))
    touches = jnp.stack([touch for touch, _, _ in found])

    def placed() -> tuple[Vector, Array]:
        times = []
        for i, (touch, first, last) in zip(stopping, found, strict=True):
            chord = jnp.where(way.stuck[i], span, first / jnp.maximum(first + last * span, 1e-9))
            time = _first_touch(chord, first * last, noise.uniform(2 * i + 1))
            times.append(jnp.where(touch, jnp.where(way.stuck[i], time, time * span), NO_CONTACT))
        fraction = jnp.minimum(jnp.stack(times).min(axis=0), 1)
        point = ends[1] + jnp.maximum(1 - fraction / span, 0) * (ends[0] - ends[1])
        gap, normals = gaps(tuple(walls[i] for i in stopping), point, radius)
        which = jnp.arange(len(stopping))[:, None] == jnp.stack(times).argmin(axis=0)
        return point - (jnp.where(which, gap, 0)[:, None] * normals).sum(axis=0), fraction

    point, fraction = lax.cond(touches.any(), placed, lambda: (ends[1], span))
    return touches.any(axis=0), point, fraction


class Scattering(Boundary):
    """Walls among particles that diffuse. Its state is `Near`."""

    def released(self, now: Now) -> None:
        now.parts[self.name] = Near.of(self.walls, now.position, now.at.body.radius, np.inf)

    def _meet(self, now: Now, arc: Arc, halt: Halt) -> Halt:
        noise, walls, radius = now.noise, self.walls, now.tile.body.radius
        assert noise is not None
        arc = arc._replace(linear=arc.linear + noise.free)
        if can_bounce(walls):
            arc = _refusing_derivatives(
                arc, radius, *jax.tree.leaves(eqx.filter(walls, eqx.is_inexact_array))
            )
        end, way = followed(walls, arc, noise.free, radius, halt.is_free)
        # The move itself is summed with less rounding than the arc.
        end = jnp.where(way.is_touched, end, now.position)
        near = now.parts[self.name], Near.of(walls, end, radius, lax.stop_gradient(noise.reach))
        turned = jnp.where(way.stuck.any(axis=0), 0, end - now.position)
        now.noise, now.position = noise._replace(taken=noise.free + turned), end
        now.parts[self.name] = near[1]
        if near[1] is None:
            return halt
        found = caught(walls, noise, way, (arc.origin, end), near, radius, halt.is_free)
        return halt.including(*found, now.coeffs)

    def saved_position(self, tile: Tile, position: Vector, origin: Vector) -> Vector:
        walls, radius, fixed, origin = without_derivative(
            (self.walls, tile.body.radius, position, origin)
        )
        free = jnp.isfinite(fixed + origin).all(axis=0)
        end, way = followed(
            walls, Arc.straight(origin, fixed), fixed - origin, radius, free, all_mirror=True
        )
        return position + jnp.where(way.is_touched, end - fixed, 0)
