"""Walls in the way of a random walk, whose path between two steps is a Brownian bridge."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import i0e, ndtri
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.arrays import without_derivative
from jaxparticles.numerics.products import Vector
from jaxparticles.parts.walls.bounce import _refusing_derivatives
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc
from jaxparticles.parts.walls.mirror import Way, followed
from jaxparticles.parts.walls.part import Boundary
from jaxparticles.scheme.noise import Noise
from jaxparticles.scheme.part import Now
from jaxparticles.scheme.state import Halt, Tile
from jaxparticles.walls import Wall, Walls, along, can_bounce, contact_distance, gap_rounding, gaps
from jaxparticles.walls.distance import kept_distance

_PRESSED = 0.05  # a step's drift towards a wall over its spread, up to which a mirror is right


class Near(NamedTuple):
    """The walls, as seen from the particles. A surface that is out of reach has no normal."""

    gap: Float[Array, "wall n"]
    normals: Float[Array, "wall 3 n"]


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


def _bessel_ratio(x: Array) -> Array:
    """e²ˣ K₀(x) / I₀(x), to about 2%."""
    return jnp.log1p(jnp.sqrt(jnp.pi / 2 / x) + 0.95 / x) / i0e(x)


def _bridge(
    wall: Wall, noise: Noise, origin: Vector, radius: Array, normal: Vector, gap: list[Array]
) -> tuple[Array, Array, Array]:
    """The gaps at a step's two ends, in spreads; and the chance that it touched between them.

    Where the diffusivity falls linearly towards the wall, its square root moves like the radius
    of a walk in a plane, for which the wall is a disc. The chance is that walk's, from the saddle
    point of its Laplace transform. It tends to a plane's as the disc grows.
    """
    here = there = end = noise.spread(jnp.zeros_like(gap[0]), normal)
    floor = jnp.finfo(here.dtype).tiny ** 0.45  # whose square a derivative can divide by
    if noise.at_wall is not None:
        rounding = gap_rounding(origin, radius) + kept_distance(wall, radius)
        rounding = lax.stop_gradient(rounding - contact_distance(wall, radius))
        there = noise.at_wall(gap[0], normal, rounding)
        growth = gap[1] / jnp.maximum(gap[0], 1e-8 * gap[1] + floor)
        end = jnp.sqrt(jnp.maximum(there**2 + growth * (here**2 - there**2), floor**2))
    first, last = (
        jnp.clip(2 * each / jnp.maximum(spread + there, floor), 0, 1e8)
        for each, spread in zip(gap, (here, end), strict=True)
    )
    chance = jnp.where(there > 0, jnp.exp(-2 * first * last), 0)
    if noise.at_wall is None:
        return first, last, chance
    disc = first * there / jnp.maximum(here - there, 1e-4 * there + floor)
    x = disc * (disc + first + last) + floor
    return first, last, chance * _bessel_ratio(x + first * last) / _bessel_ratio(x)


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
    for i in stopping:
        gap = [near[0].gap[i], near[1].gap[i] / jnp.where(way.stuck[i], 1, span)]
        first, last, chance = _bridge(walls[i], noise, ends[0], radius, near[0].normals[i], gap)
        last = jnp.where(way.stuck[i], first * (1 - span) / span, last)
        is_near = near[0].normals[i].any(axis=0) & near[1].normals[i].any(axis=0)
        unseen = is_near & (noise.uniform(2 * i)[0] < chance)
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


def _rebound(
    noise: Noise, drift: Vector, wall: int, normal: Vector, closed: Array, overshoot: Array
) -> Array:
    """A mirror keeps an even scatter exactly even, whatever the wall's shape.

    But it would also mirror a drift onto the wall. Such a path is raised by as much as its bridge
    went below the wall, which is exact for a plane (Lépingle 1995).
    """
    spread = noise.spread(jnp.zeros_like(closed), normal)
    is_pressed = -along(drift, normal) > _PRESSED * spread
    return jnp.where(is_pressed, _dip(noise, wall, spread, closed), overshoot)


def _dip(noise: Noise, wall: int, spread: Array, change: Array) -> Array:
    """How far a bridge goes below the lower of its ends, which differ by `change`."""
    depth = -2 * jnp.log(noise.uniform(2 * wall)[0]) * spread**2
    return (jnp.sqrt(change**2 + depth) - abs(change)) / 2


def _lift(walls: Walls, noise: Noise, drift: Vector, near: Near) -> Vector:
    """The same rise, for the paths that end on the fluid's side."""
    lift = jnp.zeros_like(drift)
    for i in (i for i, wall in enumerate(walls) if wall.restitution is not None):
        gap, normal = near.gap[i], near.normals[i]
        spread, change = noise.spread(gap, normal), along(drift + noise.free, normal)
        rise = _dip(noise, i, spread, change) - gap - jnp.minimum(change, 0)
        is_pressed = (-along(drift, normal) > _PRESSED * spread) & (gap + change > 0)
        lift += jnp.where(is_pressed & (rise > 0), rise, 0) * normal
    return lift


class Scattering(Boundary):
    """Walls among particles that diffuse. Its state is `Near`."""

    def released(self, now: Now) -> None:
        now.parts[self.name] = Near(*gaps(self.walls, now.position, now.at.body.radius))

    def _meet(self, now: Now, arc: Arc, halt: Halt) -> Halt:
        noise, walls, radius = now.noise, self.walls, now.tile.body.radius
        assert noise is not None
        drift = arc.at(1.0) - arc.origin
        lift = _lift(walls, noise, drift, now.parts[self.name])
        arc = arc._replace(linear=arc.linear + noise.free + lift)
        if can_bounce(walls):
            arc = _refusing_derivatives(
                arc, radius, *jax.tree.leaves(eqx.filter(walls, eqx.is_inexact_array))
            )
        end, way = followed(walls, arc, radius, halt.is_free, partial(_rebound, noise, drift))
        # The move itself is summed with less rounding than the arc.
        end = jnp.where(way.is_touched, end, now.position + lift)
        near = now.parts[self.name], Near(*gaps(walls, end, radius, lax.stop_gradient(noise.reach)))
        turned = jnp.where(way.stuck.any(axis=0), 0, end - now.position)
        now.noise, now.position = noise._replace(taken=noise.free + turned), end
        now.parts[self.name] = near[1]
        if all(wall.restitution is not None for wall in walls):
            return halt
        found = caught(walls, noise, way, (arc.origin, end), near, radius, halt.is_free)
        return halt.including(*found, now.coeffs)

    def saved_position(self, tile: Tile, position: Vector, origin: Vector) -> Vector:
        walls, radius, fixed, origin = without_derivative(
            (self.walls, tile.body.radius, position, origin)
        )
        free = jnp.isfinite(fixed + origin).all(axis=0)
        end, way = followed(walls, Arc.straight(origin, fixed), radius, free)
        return position + jnp.where(way.is_touched, end - fixed, 0)
