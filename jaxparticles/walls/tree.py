"""A tree of boxes around a surface's triangles, built on the host.

Each box is turned to fit what it holds. Boxes along the axes would be mostly empty around the long,
slanted triangles that CAD programs write, and from inside a pipe hardly any could be ruled out.
"""

import math
from typing import Self

import jax
import numpy as np

from jaxparticles.numerics.arrays import Numbers

FAN = 4  # the children of a node, and the most triangles in a leaf
_CELLS = 2**18  # of the grid of clearances
_MARKED_LEVEL = 5  # whose boxes stand for the surface in that grid


@jax.tree_util.register_pytree_node_class
class Tree:
    """Node i has the children FAN·i + 1 to FAN·i + FAN, so no links are stored.

    It is no dataclass, since a checkpoint would then know its run by these arrays, which another
    machine may round differently.
    """

    boxes: Numbers  # (node, 15 · child): three axes, and the middle and half the width along each
    leaves: Numbers  # (leaf, 12 · triangle), as `_triangle_rows` gives them
    clearance: Numbers  # (cell,): no point of a cell is nearer to the surface, in cells
    corner: Numbers  # (3,) of that grid
    cell: Numbers  # () its spacing
    counts: Numbers  # (3,) its cells along each axis
    size: Numbers  # () the distance of the farthest point from the origin, which sets the rounding

    def __init__(self, *arrays: Numbers) -> None:
        self.boxes, self.leaves, self.clearance, self.corner, self.cell, self.counts = arrays[:-1]
        self.size = arrays[-1]

    def tree_flatten(self) -> tuple[tuple, None]:
        return tuple(vars(self).values()), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple) -> Self:
        return cls(*arrays)

    @property
    def depth(self) -> int:
        return max(1, math.ceil((len(self.leaves) - 1).bit_length() / 2))


def tree_of(corners: np.ndarray) -> Tree:
    """`corners` is (triangle, corner, 3). Every triangle must have an area."""
    halvings = max(1, (math.ceil(len(corners) / FAN) - 1).bit_length())
    leaves, depth = 2**halvings, math.ceil(halvings / 2)
    # Some triangles are listed twice, so that all leaves hold equally many.
    slots = leaves * math.ceil(len(corners) / leaves)
    corners = corners[np.arange(slots) * len(corners) // slots]
    corners = corners[_sorted(corners, halvings)]
    rows = _triangle_rows(corners)
    levels = _boxes(corners, rows, [leaves // FAN**i for i in range(depth)][::-1])
    empty = np.r_[np.eye(3).ravel(), np.zeros(3), np.full(3, -np.inf)]
    filled = [
        np.vstack([boxes, np.tile(empty, (FAN ** (i + 1) - len(boxes), 1))])
        for i, boxes in enumerate(levels)
    ]
    filled[-1] = filled[-1][: max(leaves, FAN)]
    return Tree(
        np.vstack(filled).reshape(-1, FAN, 15).swapaxes(1, 2).reshape(-1, 15 * FAN),
        rows.reshape(leaves, -1, 12).swapaxes(1, 2).reshape(leaves, -1),
        *_clearances(levels[:_MARKED_LEVEL][-1], corners.reshape(-1, 3)),
        np.asarray(np.sqrt(np.einsum("tci,tci->tc", corners, corners).max())),
    )


def _sorted(corners: np.ndarray, halvings: int) -> np.ndarray:
    """An order in which each half, each quarter and so on lies close together."""
    # The middles of the longest edges of a strip of slivers lie on one line. Their centroids would
    # lie on two, and be split into two sets that cover the same strip.
    start, end, _ = _longest_first(corners)
    middle = (start + end).T / 2
    middle = np.ascontiguousarray(middle - middle.mean(axis=1, keepdims=True), np.float32)
    order = np.arange(len(corners))
    for level in range(halvings):
        groups = middle.reshape(3, 2**level, -1)
        key = groups[np.ptp(groups, axis=2).argmax(axis=0), np.arange(2**level)]
        moved = np.argpartition(key, key.shape[1] // 2, axis=1)
        moved = (moved + np.arange(0, key.size, key.shape[1])[:, None]).ravel()
        order, middle = order[moved], middle.take(moved, axis=1)
    return order


def _longest_first(corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """The three corners in their own turn, of which the first two span the longest edge."""
    edges = np.roll(corners, -1, axis=1) - corners
    first = np.einsum("tci,tci->tc", edges, edges).argmax(axis=1)
    return tuple(corners[np.arange(len(corners)), (first + i) % 3] for i in range(3))


def _triangle_rows(corners: np.ndarray) -> np.ndarray:
    """A corner, the direction of the longest edge from it, the normal, that edge's length, and the
    apex along and across it. In its own frame, even a sliver keeps its shape in float32.
    """
    start, end, apex = _longest_first(corners)
    base, side = end - start, apex - start
    normal = np.cross(base, side)
    length, area = (np.linalg.norm(v, axis=1, keepdims=True) for v in (base, normal))
    foot = (base * side).sum(axis=1, keepdims=True) / length
    return np.hstack([start, base / length, normal / area, length, foot, area / length])


def _boxes(corners: np.ndarray, rows: np.ndarray, counts: list[int]) -> list[np.ndarray]:
    """The boxes of each level. `counts` says how many each has."""
    area = rows[:, 9:10] * rows[:, 11:12]
    levels = []
    for count in counts:
        points = corners.reshape(count, -1, 3)
        centred = points - points.mean(axis=1, keepdims=True)
        spread = centred.swapaxes(1, 2) @ centred
        # The mean normal gives the thinnest box. Where the normals cancel, the spread must do.
        normal = (area * rows[:, 6:9]).reshape(count, -1, 3).sum(axis=1)
        bent = np.linalg.norm(normal, axis=1) < 0.5 * area.reshape(count, -1).sum(axis=1)
        normal[bent] = np.linalg.eigh(spread[bent])[1][..., 0]
        axes = _frames(normal, spread)
        seen = axes @ points.swapaxes(1, 2)
        low, high = seen.min(axis=2), seen.max(axis=2)
        levels.append(np.hstack([axes.reshape(-1, 9), (low + high) / 2, (high - low) / 2]))
    return levels


def _frames(normal: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """(box, axis, 3): the normal, and the principal axes of the spread across it."""
    normal = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    u = np.cross(normal, np.eye(3)[abs(normal).argmin(axis=1)])
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    v = np.cross(normal, u)
    uu, uv, vv = (np.einsum("bi,bij,bj->b", a, spread, b) for a, b in ((u, u), (u, v), (v, v)))
    turn = np.arctan2(2 * uv, uu - vv)[:, None] / 2
    cos, sin = np.cos(turn), np.sin(turn)
    return np.stack([normal, cos * u + sin * v, cos * v - sin * u], axis=1)


def _clearances(boxes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """A grid of lower bounds of the distance, its corner, its spacing and its shape."""
    from scipy.ndimage import distance_transform_edt

    low, span = points.min(axis=0), np.ptp(points, axis=0)
    cell = span.max() / 2**12
    while np.prod(counts := (span // cell).astype(np.int32) + 1) > _CELLS:
        cell *= 1.05
    # Fill each box with samples, at most half a cell apart.
    half = boxes[:, 12:]
    shape = np.maximum(np.ceil(4 * half / cell), 1).astype(int)
    is_clear = np.ones(counts, bool)
    for box, lattice in zip(boxes, shape, strict=True):
        ticks = (np.indices(lattice).reshape(3, -1).T + 0.5) / lattice * 2 - 1
        samples = (box[9:12] + ticks * box[12:]) @ box[:9].reshape(3, 3)
        is_clear[tuple(np.clip((samples - low) // cell, 0, counts - 1).astype(int).T)] = False
    # A point and a sample are each up to half a diagonal from the middles of their cells.
    slack = math.sqrt(3) + np.linalg.norm(half / shape, axis=1).max() / cell
    cells = np.clip(distance_transform_edt(is_clear) - slack, 0, 255).astype(np.uint8)
    return np.pad(cells.ravel(), (0, _CELLS - cells.size)), low, np.asarray(cell), counts
