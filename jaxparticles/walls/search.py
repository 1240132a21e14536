"""The walk through a tree of boxes, in the compiled loop, to the triangle with the least score."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxparticles.numerics.arrays import default_platform
from jaxparticles.numerics.products import Vector
from jaxparticles.walls.facets import Facet, dot
from jaxparticles.walls.tree import FAN, Tree

_CPU_GROUP = 16  # the particles that walk together; all wait for the slowest
_PATIENCE = 2  # the particles at leaves who wait for each that is still descending
_LEVEL = 26  # the bits of a node's number
_FIRST_NODES = 0x55555555  # Its lowest 2·k bits are the number of nodes above level k.

# (query, boxes (15, child, n)) → a lower bound of the scores in each box
Bound = Callable[[PyTree, Array], Array]
# (query, triangles, the score to beat, who asks) → each triangle's score
Score = Callable[[PyTree, Facet, Array, Array], Array]


def clearance(tree: Tree, position: Vector) -> Float[Array, " n"]:
    """A lower bound of the distance, for the price of one look-up."""
    index, beyond = 0, 0
    for i in range(3):
        place = (position[i] - tree.corner[i]) / tree.cell
        inside = jnp.clip(place, 0, tree.counts[i].astype(place.dtype))
        index = index * tree.counts[i] + jnp.minimum(inside.astype(jnp.int32), tree.counts[i] - 1)
        beyond += (place - inside) ** 2
    cells = tree.clearance.at[index].get(mode="clip").astype(position.dtype)
    return tree.cell * jnp.sqrt(cells**2 + beyond)


def facet_at(tree: Tree, index: Int[Array, " n"]) -> Facet:
    count = tree.leaves.shape[1] // 12
    leaf, slot = jnp.divmod(jnp.maximum(index, 0), count)
    return Facet.of(tree.leaves.at[leaf, jnp.arange(12)[:, None] * count + slot].get(mode="clip"))


def _rows(table: Array, index: Array, fields: int) -> Array:
    return table.at[index].get(mode="clip").T.reshape(fields, -1, len(index))


def _least(values: Array) -> tuple[Array, Array]:
    """Of a few rows, with its index."""
    least, index = values[0], jnp.zeros(values.shape[1:], jnp.int32)
    for i in range(1, len(values)):
        least, index = jnp.minimum(least, values[i]), jnp.where(values[i] < least, i, index)
    return least, index


def _walk(
    tree: Tree, bound: Bound, score: Score, query: PyTree, best: Array, asks: Array
) -> tuple[Array, Array]:
    """Depth first, and into the most promising child first.

    In place of a stack, each level keeps the bounds of the children that are still to be visited.
    """
    depth, count = tree.depth, len(best)
    levels = jnp.arange(depth, dtype=jnp.int32)[:, None, None]
    children = jnp.arange(FAN, dtype=jnp.int32)[:, None]
    # A place holds a node's level and its number on that level. It is negative after the walk.
    at_leaves = depth << _LEVEL

    def parted(place: Array) -> tuple[Array, Array]:
        return place >> _LEVEL, place & (1 << _LEVEL) - 1

    def onward(pending: Array, place: Array, best: Array) -> Array:
        """To the best child on the deepest level that has one."""
        (level, node), deepest, bounds = parted(place), jnp.full_like(place, -1), pending[0]
        for i in range(depth):
            is_open = _least(pending[i])[0] < best
            deepest, bounds = jnp.where(is_open, i, deepest), jnp.where(is_open, pending[i], bounds)
        node = (node >> 2 * jnp.maximum(level - deepest, 0)) * FAN + _least(bounds)[1]
        return jnp.where(deepest < 0, -1, (deepest + 1 << _LEVEL) + node)

    def visited(pending: Array, place: Array) -> Array:
        level, node = parted(place)
        return jnp.where((levels == level - 1) & (children == node & FAN - 1), jnp.inf, pending)

    def is_inner(place: Array) -> Array:
        return (place >= 0) & (place < at_leaves)

    def descends(walk: tuple) -> Array:
        """Those at leaves wait, until they are many enough to pay for the dearer test there."""
        return jnp.where(is_inner(walk[1]), _PATIENCE, -1 * (walk[1] >= 0)).sum() > 0

    def to_next_leaf(carry: tuple) -> tuple:
        pending, place, best, found = carry

        def descend(walk: tuple) -> tuple:
            pending, place = walk
            level, node = parted(jnp.maximum(place, 0))
            bounds = bound(
                query, _rows(tree.boxes, (_FIRST_NODES & (1 << 2 * level) - 1) + node, 15)
            )
            pending = jnp.where(levels == place >> _LEVEL, bounds, visited(pending, place))
            return pending, jnp.where(is_inner(place), onward(pending, place, best), place)

        pending, place = lax.while_loop(descends, descend, (pending, place))
        is_leaf, leaf = place >= at_leaves, parted(place)[1]
        rows = _rows(tree.leaves, leaf, 12)
        least, slot = _least(score(query, Facet.of(rows), best, is_leaf))
        better = is_leaf & (least < best)
        best = jnp.where(better, least, best)
        found = jnp.where(better, leaf * rows.shape[1] + slot, found)
        pending = visited(pending, place)
        return pending, jnp.where(is_leaf, onward(pending, place, best), place), best, found

    zero = jnp.zeros(count, jnp.int32)
    start = (
        jnp.full((depth, FAN, count), jnp.inf, best.dtype),
        jnp.where(asks, zero, -1),
        best,
        zero - 1,
    )
    return lax.while_loop(lambda carry: (carry[1] >= 0).any(), to_next_leaf, start)[2:]


def least_score(
    tree: Tree, bound: Bound, score: Score, query: PyTree, limit: Array, asks: Bool[Array, " n"]
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The least score below `limit`, and its triangle; or else the limit, and −1.

    Only the particles that ask are looked at. The search has no derivative.
    """
    tree, query, limit = lax.stop_gradient((tree, query, limit))
    count = len(asks)
    if count <= _CPU_GROUP or default_platform() != "cpu":
        return _walk(tree, bound, score, query, limit, asks)

    def all_groups() -> tuple[Array, Array]:
        (order,) = jnp.nonzero(asks, size=count + -count % _CPU_GROUP, fill_value=count)

        def group(i: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            members = lax.dynamic_slice(order, (i * _CPU_GROUP,), (_CPU_GROUP,))
            own, most = jax.tree.map(lambda x: x.take(members, -1, mode="clip"), (query, limit))
            best, found = _walk(tree, bound, score, own, most, members < count)
            return results[0].at[members].set(best), results[1].at[members].set(found)

        return lax.fori_loop(0, -(-asks.sum() // _CPU_GROUP), group, nothing)

    nothing = limit, jnp.full(count, -1, jnp.int32)
    return lax.cond(asks.any(), all_groups, lambda: nothing)


def distance_to_boxes(position: Vector, boxes: Array) -> Array:
    beyond = [
        jnp.maximum(abs(dot(boxes[3 * i : 3 * i + 3], position) - boxes[9 + i]) - boxes[12 + i], 0)
        for i in range(3)
    ]
    return jnp.sqrt(sum(x * x for x in beyond))


def entry_into_boxes(
    start: Vector, chord: Vector, margin: Array, since: Array, boxes: Array
) -> Array:
    """The fraction of a chord at which it comes within `margin` of each box, or infinity."""
    enters, leaves = since, jnp.ones_like(since)
    for i in range(3):
        axis, half = boxes[3 * i : 3 * i + 3], boxes[12 + i] + margin
        place, rate = dot(axis, start) - boxes[9 + i], dot(axis, chord)
        ahead = jnp.where(rate < 0, place, -place)
        rate = jnp.maximum(abs(rate), jnp.finfo(rate.dtype).tiny)
        enters = jnp.maximum(enters, (ahead - half) / rate)
        leaves = jnp.minimum(leaves, (ahead + half) / rate)
    return jnp.where(enters <= leaves, enters, jnp.inf)
