"""Finding the cell of a point, with no knowledge of where it was before.

A k-d tree leads to a cell nearby, and a walk goes on from there. Where the boundary is in the
way, the tree's boxes are searched in full, so the answer is right in a domain of any shape.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxparticles.flows.mesh.cells import NONE, Cells
from jaxparticles.flows.mesh.walk import ARRIVED, Frame, Point, entry, rounding_of, row, total, walk
from jaxparticles.numerics.arrays import Numbers

_LEAF = 8  # cells at most
_LONGEST_WALK = 128


class Tree(NamedTuple):
    """Node 1 is the root, and node k has the children 2k and 2k + 1."""

    boxes: Numbers  # (node, low or high, axis)
    axes: Numbers  # (inner node,): along which it is split
    splits: Numbers  # (inner node,)
    leaves: Numbers  # (leaf, cell); a few cells come twice, to fill the rows
    seeds: Numbers  # (leaf, axis): the middle of its first cell


def build_tree(points: np.ndarray, corners: np.ndarray) -> Tree:
    depth = max(int(np.ceil(np.log2(len(corners) / _LEAF))), 0)
    count, d = 2**depth, points.shape[1]
    order = np.linspace(0, len(corners) - 1, count * -(-len(corners) // count)).round().astype(int)
    middles = sum(points[column] for column in corners.T) / (d + 1)
    at = np.ascontiguousarray(middles[order].T)
    axes, splits = np.zeros(count, np.int32), np.zeros(count)
    for nodes in 2 ** np.arange(depth):
        groups, each = at.reshape(d, nodes, -1), np.arange(nodes)
        size = groups.shape[2]
        sample = np.ascontiguousarray(groups[:, :, :: max(size // 16, 1)].swapaxes(1, 2))
        axis = np.ptp(sample, axis=1).argmax(0)
        moves = np.argpartition(groups[axis, each], size // 2, axis=1) + size * each[:, None]
        at, order = at.take(moves.ravel(), axis=1), order[moves.ravel()]
        axes[nodes : 2 * nodes], splits[nodes : 2 * nodes] = axis, at[axis, size * each + size // 2]
    leaves = order.reshape(count, -1).astype(np.int32)
    boxes = np.zeros((2 * count, 2, d))
    held = np.ascontiguousarray(corners[leaves].reshape(count, -1).T)
    for axis, along in enumerate(np.ascontiguousarray(points.T)):
        values = along[held]
        boxes[count:, 0, axis], boxes[count:, 1, axis] = values.min(0), values.max(0)
    for nodes in 2 ** np.arange(depth)[::-1]:
        pairs = boxes[2 * nodes : 4 * nodes].reshape(nodes, 2, 2, d)
        boxes[nodes : 2 * nodes] = np.stack([pairs[:, :, 0].min(1), pairs[:, :, 1].max(1)], 1)
    return Tree(boxes, axes, splits, leaves, middles[leaves[:, 0]])


def _in_box(tree: Tree, node: Array, x: Point, precision: Array) -> Array:
    bounds = [bound.astype(x[0].dtype) for bound in row(tree.boxes, node)]
    slack = rounding_of(precision, x[0].dtype) * total(map(abs, bounds))
    sides = zip(bounds, x, bounds[len(x) :], strict=False)
    return reduce(jnp.logical_and, ((lo - slack <= v) & (v <= hi + slack) for lo, v, hi in sides))


def _leaf_of(tree: Tree, x: Point, root: Array) -> Array:
    def down(_: Array, node: Array) -> Array:
        return 2 * node + (lax.select_n(entry(tree.axes, node), *x) >= entry(tree.splits, node))

    count = len(tree.leaves)
    return lax.fori_loop(0, count.bit_length() - 1, down, root) - count


def _searched(cells: Cells, tree: Tree, x: Point, cell: Array, wanted: Array) -> Array:
    """Visit every box that holds the point, and each cell of a leaf in turn, until one holds it."""
    count, size = tree.leaves.shape

    def visit(carry: tuple) -> tuple:
        node, turn, cell = carry
        enters, is_leaf = (node > 0) & _in_box(tree, node, x, cells.precision), node >= count
        tried = entry(tree.leaves, jnp.maximum(node - count, 0) * size + turn)
        found = enters & is_leaf & Frame.of(cells, tried, x[0].dtype).holds(x, cells.precision)
        stays = enters & is_leaf & (turn + 1 < size)
        # The next node is the sibling of the nearest ancestor that is a first child.
        after = (node + 1) >> lax.population_count(node & ~(node + 1))
        after = jnp.where(enters & ~is_leaf, 2 * node, jnp.where(after == 1, 0, after))
        node = jnp.where(found, 0, jnp.where(stays, node, after))
        return node, jnp.where(stays, turn + 1, 0), jnp.where(found, tried, cell)

    start = wanted.astype(np.int32), jnp.zeros_like(cell), cell
    return lax.while_loop(lambda carry: carry[0].any(), visit, start)[2]


@jax.jit
def find(cells: Cells, tree: Tree, x: Point, wanted: Array | bool = True) -> Array:
    """The cell of each point that is `wanted`, or NONE."""
    cells, tree, x = lax.stop_gradient((cells, tree, x))
    root = jnp.ones_like(x[0], np.int32)
    near, leaf = wanted & _in_box(tree, root, x, cells.precision), _leaf_of(tree, x, root)
    seed = [along.astype(x[0].dtype) for along in row(tree.seeds, leaf)]
    cell, end = walk(cells, row(tree.leaves, leaf)[0], seed, x, near, _LONGEST_WALK)
    cell = jnp.where(near & (end == ARRIVED), cell, NONE)
    return _searched(cells, tree, x, cell, near & (cell == NONE))
