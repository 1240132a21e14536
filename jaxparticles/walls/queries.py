"""What the time loop asks of a surface: its nearest point, and the first contact of a path.

A surface may be open, and have fluid on both sides. So no point is inside it, and distances have
no sign. A particle stays on its side because every move is checked along its whole path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector, stack
from jaxparticles.walls.facets import Facet, Sweep, dot, first_touch
from jaxparticles.walls.search import (
    clearance,
    distance_to_boxes,
    entry_into_boxes,
    facet_at,
    least_score,
)
from jaxparticles.walls.surface import Surface
from jaxparticles.walls.tree import Tree

SKIN = 4  # roundings; even a point touches at this distance, so that its side is never in doubt
SUPPORTS = 3  # the most faces of one surface that hold a particle, as in the corner of a box
GENTLE = float(np.cos(np.radians(30)))  # A sliding particle takes a lesser fold for a curve.
_ALIKE = 1 - 1e-5  # the cosine between normals that count as one
_TOUCHING = 1e-5  # a gap, as a share of the radius, that counts as none
FILE_ROUNDING = 1e-6  # of coordinates that were once stored in single precision

Path = tuple[Vector, Vector, Vector, Vector]


class Nearest(NamedTuple):
    distance: Float[Array, " n"]
    normal: Vector  # from the surface to the point
    facing: Float[Array, " n"]  # the cosine between that and the triangle's own normal
    found: Bool[Array, " n"]


def rounding_of(surface: Surface, dtype: np.dtype) -> Array:
    """A length below which distances from this surface are noise."""
    share = max(2 * float(np.finfo(dtype).eps), 1e-14)
    return share * lax.stop_gradient(jnp.asarray(surface.tree.size, dtype))


def _tree(surface: Surface, dtype: np.dtype) -> Tree:
    def cast(array: Array) -> Array:
        return jnp.asarray(array, dtype if jnp.issubdtype(array.dtype, jnp.floating) else None)

    return lax.stop_gradient(jax.tree.map(cast, surface.tree))


def _seen(surface: Surface, vector: Vector) -> Vector:
    """A curve in the plane extends along z, which therefore does not count."""
    return stack(vector[0], vector[1], jnp.zeros_like(vector[2])) if surface.is_planar else vector


def _seen_from(
    surface: Surface, index: Array, position: Vector, rounding: Array, front: Array
) -> Nearest:
    """Of given triangles. This carries the derivatives, which the search does not."""
    facet = facet_at(_tree(surface, position.dtype), index)
    distance, normal, _ = facet.met(facet.local(_seen(surface, position)), rounding, front)
    world = _seen(surface, stack(*facet.turned_back(normal)))
    return Nearest(distance, jnp.where(index >= 0, world, 0), normal[2], index >= 0)


@jax.jit
def nearest(
    surface: Surface, position: Vector, within: Array, besides: Float[Array, "k 3 n"] | None = None
) -> Nearest:
    """The nearest point, if it is `within` this distance. Otherwise that is the distance given.

    `besides` holds the normals of faces that are known. The search is then for one that forms a
    hollow with them.
    """
    dtype = position.dtype
    tree, rounding, seen = (
        _tree(surface, dtype),
        rounding_of(surface, dtype),
        _seen(surface, position),
    )
    within = jnp.broadcast_to(jnp.asarray(within, dtype), seen.shape[1:])
    roundings = jnp.broadcast_to(rounding, within.shape)

    def score(query: tuple, facet: Facet, *_: Array) -> Array:
        point, rounding, known = query
        distance, normal, on_rim = facet.away(facet.local(point), rounding, rounding)
        # A face wins a tie with its neighbour's rim, whose direction is less sure.
        value = abs(distance) + on_rim * rounding
        for other in () if known is None else known:
            cosine = dot(facet.turned(other), normal)
            is_new = jnp.where(on_rim, cosine < GENTLE, cosine < _ALIKE)
            value = jnp.where(is_new, value, jnp.inf)
        return value

    def bound(query: tuple, boxes: Array) -> Array:
        return distance_to_boxes(query[0], boxes)

    asks = clearance(tree, seen) < within
    index = least_score(tree, bound, score, (seen, roundings, besides), within, asks)[1]
    near = _seen_from(surface, index, position, rounding, rounding)
    otherwise = jnp.where(jnp.isfinite(seen).all(axis=0), within, jnp.nan)
    return near._replace(distance=jnp.where(near.found, near.distance, otherwise))


def supports(
    surface: Surface, position: Vector, reach: Array, within: Array
) -> tuple[Float[Array, "support n"], Float[Array, "support 3 n"]]:
    """The gaps and the normals of the nearest face `within` a gap, and of others about as near.

    A gap is the distance less `reach`. Rows that are left over have a normal of zero.
    """

    def one_more(carry: tuple) -> tuple:
        count, gaps, normals, limit = carry
        near = nearest(surface, position, limit, normals[:-1])
        gap = jnp.where(near.found, near.distance - reach, 0)
        gaps, normals = gaps.at[count].set(gap), normals.at[count].set(near.normal)
        limit = reach + 2 * jnp.maximum(gaps[0], 0) + slack
        return count + 1, gaps, normals, jnp.where(near.found, limit, 0)

    slack = 2 * SKIN * rounding_of(surface, position.dtype) + _TOUCHING * reach
    normals = jnp.zeros((SUPPORTS, *position.shape), position.dtype)
    start = 0, normals[:, 0], normals, jnp.broadcast_to(reach + within + slack, position.shape[1:])
    return lax.while_loop(lambda c: (c[0] < SUPPORTS) & (c[3] > 0).any(), one_more, start)[1:3]


@jax.jit(static_argnames="is_outlet")
def first_contact(
    surface: Surface,
    path: Path,
    reach: Array,
    since: Array,
    asks: Bool[Array, " n"],
    sliding: Float[Array, "k 3 n"] | None = None,
    *,
    is_outlet: bool = False,
) -> tuple[Float[Array, " n"], Nearest]:
    """The fraction of a cubic path at which it first comes within `reach`, and what it meets there.

    `sliding` holds the normals of the faces on which a particle rests. It does not collide with
    those, nor with their gentle continuations.
    """
    dtype = path[0].dtype
    tree, rounding = _tree(surface, dtype), rounding_of(surface, dtype)
    origin, linear, quadratic, cubic = (_seen(surface, term) for term in path)
    chord, lean = linear + quadratic + cubic, quadratic + 1.5 * cubic
    travel = jnp.sqrt(dot(chord, chord))
    bulge = (jnp.sqrt(dot(lean, lean)) + jnp.sqrt(dot(cubic, cubic)) / 2) / 4  # from the chord
    rounding = rounding + float(np.finfo(dtype).eps) * (travel + 4 * bulge)
    reach = jnp.maximum(reach, (SKIN - 1) * rounding)
    # A release on an inlet may lie just behind it, if the inlet's points have been rounded.
    front = jnp.maximum(rounding, FILE_ROUNDING * tree.size) if is_outlet else rounding
    back_reach = jnp.maximum(reach, 2 * front)
    sweep = Sweep((origin, linear, quadratic, cubic), since, reach, back_reach, front, rounding)
    margin = back_reach + bulge + rounding

    def bound(query: tuple, boxes: Array) -> Array:
        sweep, chord, margin, _ = query
        return entry_into_boxes(sweep.path[0], chord, margin, sweep.since, boxes)

    def score(query: tuple, facet: Facet, best: Array, asks: Array) -> Array:
        sweep, *_, sliding = query
        wanted = jnp.broadcast_to(asks, facet.length.shape)
        for normal in () if sliding is None else sliding:
            wanted &= _is_obstacle(facet, sweep, normal) | ~normal.any(axis=0)
        return first_touch(facet, sweep, jnp.minimum(best, 1), wanted)

    asks &= clearance(tree, origin + chord / 2) <= travel / 2 + margin
    limit = jnp.full_like(since, 2)
    fraction, index = least_score(tree, bound, score, (sweep, chord, margin, sliding), limit, asks)
    t = jnp.minimum(fraction, 1)
    there = origin + t * (linear + t * (quadratic + t * cubic))
    return fraction, _seen_from(surface, index, there, *lax.stop_gradient((rounding, front)))


def _is_obstacle(facet: Facet, sweep: Sweep, normal: Vector) -> Array:
    """Whether a triangle rises steeply from the plane on which a particle slides."""
    origin, linear, quadratic, cubic = sweep.path
    t = sweep.since
    x, y, z = facet.local(origin + t * (linear + t * (quadratic + t * cubic)))
    nx, ny, nz = facet.turned(normal)
    top = jnp.maximum(jnp.maximum(nx * facet.length, nx * facet.foot + ny * facet.height), 0)
    rises = top - (nx * x + ny * y + nz * z) + sweep.reach > 4 * sweep.rounding
    return rises & (jnp.where(z < 0, -nz, nz) < GENTLE)
