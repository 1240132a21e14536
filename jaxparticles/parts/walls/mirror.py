"""The path of one random step, which some walls mirror and others stop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc, meeting
from jaxparticles.parts.walls.reaction import outside
from jaxparticles.parts.walls.sliding import is_springy_surface, reachable
from jaxparticles.walls import Walls, along, gaps

_MOST_REFLECTIONS = 8  # in a step. After those a particle stays where it touched last.
_GRAZING = 1e-3  # the angle below which it slides along a curved wall instead


# How far a path ends from a wall that it has met. It is given the wall's number and normal, the
# path's whole move towards the wall, and the part of that which lay beyond it.
Rebound = Callable[[int, Vector, Array, Array], Array]


class Way(NamedTuple):
    """A step's path, as far as it has been followed."""

    arc: Arc  # the rest of it
    passed: Float[Array, " n"]  # the fraction of the step
    goes_on: Bool[Array, " n"]
    is_touched: Bool[Array, " n"]
    stuck: Bool[Array, "wall n"]  # the arc has then shrunk to the point of contact

    @property
    def end(self) -> Vector:
        return self.arc.at(1.0)


def _to_next_contact(
    walls: Walls, way: Way, radius: Array, mirrors: np.ndarray, rebounds: Rebound | None
) -> Way:
    arc, zero = way.arc, jnp.zeros_like(way.passed)
    met = [meeting(wall, arc, radius, zero, way.goes_on) for wall in walls]
    fractions = jnp.stack([fraction for fraction, _ in met])
    hit = (fraction := fractions.min(axis=0)) < NO_CONTACT
    which = hit & (jnp.arange(len(walls))[:, None] == fractions.argmin(axis=0))
    fraction = jnp.where(hit, fraction, 0)
    end = point = arc.at(fraction)
    turns, rest = hit & False, way.end - point
    least = _GRAZING * abs(rest).sum(axis=0)
    for i in np.flatnonzero(mirrors):
        normal = gaps(walls[i : i + 1], point, radius)[1][0] if met[i][1] is None else met[i][1]
        rebound = overshoot = jnp.maximum(-along(rest, normal), 0)
        if rebounds is not None:
            rebound = rebounds(int(i), normal, abs(along(way.end - arc.origin, normal)), overshoot)
        if walls[i].surface is None:  # `outside` then bends the slide
            turns |= which[i] & (rebound > least)
        else:
            turns, rebound = turns | which[i], jnp.maximum(rebound, least)
        end = jnp.where(which[i], way.end + (overshoot + rebound) * normal, end)
    arc = jax.tree.map(partial(jnp.where, hit), Arc.straight(point, end), arc)
    passed, stuck = way.passed + (1 - way.passed) * fraction, which & ~mirrors[:, None]
    return Way(arc, passed, turns, way.is_touched | hit, way.stuck | stuck)


def followed(
    walls: Walls, arc: Arc, radius: Array, free: Array, rebounds: Rebound | None = None
) -> tuple[Vector, Way]:
    """The end of an arc, which walls with a restitution turn back and the others stop.

    Without `rebounds`, every wall is a mirror.
    """
    mirrors = np.array([rebounds is None or wall.restitution is not None for wall in walls])
    stuck = jnp.zeros((len(walls), len(free)), bool)
    way = Way(arc, jnp.zeros_like(arc.origin[0]), free, stuck[0], stuck)
    if not mirrors.any():
        way = _to_next_contact(walls, way, radius, mirrors, rebounds)
        return way.end, way
    _, way = lax.while_loop(
        lambda carry: carry[1].goes_on.any() & (carry[0] <= _MOST_REFLECTIONS),
        lambda carry: (carry[0] + 1, _to_next_contact(walls, carry[1], radius, mirrors, rebounds)),
        (0, way),
    )
    end = jnp.where(way.goes_on, way.arc.origin, way.end)
    if smooth := tuple(walls[i] for i in np.flatnonzero(mirrors) if walls[i].surface is None):
        before, end = end, outside(smooth, end, radius, stuck[: len(smooth)])[0]
        if any(map(is_springy_surface, walls)):  # That push may cross a surface.
            end = reachable(walls, before, end, radius, (end != before).any(axis=0))[0]
    return end, way
