"""Following straight lines from cell to cell. A point is a list of d arrays, one for each axis."""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxparticles.flows.mesh.cells import NONE, Cells
from jaxparticles.numerics.products import Vector, stack

Point = Sequence[Array]
_ROUNDINGS = 4  # by which a point may lie outside its cell
_BEYOND = 4  # times that: how far past the boundary a particle that leaves is put


def total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


def rows(table: Array, index: Array) -> Array:
    """(n, entry). XLA's gather is fast only inside a loop over adjacent numbers."""
    table, index = table.reshape(len(table), -1), index.astype(np.uint32)[:, None]
    numbers = lax.GatherDimensionNumbers((1,), (0,), (0,))
    return lax.gather(table, index, numbers, (1, table.shape[1]), mode="promise_in_bounds")


def row(table: Array, index: Array) -> list[Array]:
    """Each entry of the rows, as an array of its own."""
    return list(rows(table, index).T)


def entry(table: Array, index: Array) -> Array:
    """Entries of the flattened table."""
    return rows(table.ravel(), index)[:, 0]


class Frame(NamedTuple):
    """A cell's first corner, and the gradient of the weight of each corner."""

    origin: Point
    slopes: list[Point]

    @classmethod
    def of(cls, cells: Cells, cell: Array, dtype: np.dtype) -> Self:
        d, numbers = cells.frames.shape[2], [x.astype(dtype) for x in row(cells.frames, cell)]
        origin, *slopes = (numbers[i : i + d] for i in range(0, len(numbers), d))
        return cls(origin, [[-total(along) for along in zip(*slopes, strict=True)], *slopes])

    def weights(self, x: Point) -> list[Array]:
        """The barycentric coordinates."""
        offset = list(map(operator.sub, x, self.origin))
        others = [total(map(operator.mul, slope, offset)) for slope in self.slopes[1:]]
        return [1 - total(others), *others]

    def slack(self, x: Point, precision: Array) -> list[Array]:
        """How far below zero rounding may take each weight."""
        share = rounding_of(precision, x[0].dtype)
        distance = share * total(map(abs, [*x, *self.origin]))
        first, *others = (distance * total(map(abs, slope)) for slope in self.slopes)
        # The first weight is what the others leave, so it has their errors too.
        offset = list(map(operator.sub, x, self.origin))
        terms = (
            abs(g * v) for slope in self.slopes[1:] for g, v in zip(slope, offset, strict=True)
        )
        return [first + share * (1 + total(terms)), *others]

    def holds(self, x: Point, precision: Array) -> Array:
        margins = map(operator.add, self.weights(x), self.slack(x, precision))
        return reduce(jnp.minimum, margins) >= 0


def rounding_of(precision: Array, dtype: np.dtype) -> Array:
    return _ROUNDINGS * jnp.maximum(precision, np.finfo(dtype).eps).astype(dtype)


# A walk's state is one integer: 8 times its cell, plus one of these or the face that stopped it.
ARRIVED, WALKING = 4, 5


def _crossed(cells: Cells, state: Array, old: Point, new: Point, count: Array) -> Array:
    """Go on to the next cell, through the first face that the line leaves by."""
    cell = state >> 3
    frame = Frame.of(cells, cell, new[0].dtype)
    moved, first = 8 * cell + ARRIVED, jnp.full_like(new[0], np.inf)
    each = frame.weights(old), frame.weights(new), frame.slack(new, cells.precision)
    # Faces tie where the line meets a corner. Changing favourites keep it from circling there.
    favour = (count.astype(np.uint32) * np.uint32(2654435761)) >> 16
    for i, (start, end, slack, other) in enumerate(
        zip(*each, row(cells.neighbours, cell), strict=True)
    ):
        # In a tie, a way that stays in the mesh comes first.
        delay = jnp.where(other == NONE, 4, ((favour >> 4 * i) & 15).astype(slack.dtype) / 32)
        start = jnp.maximum(start, 0)
        share = jnp.where(end < -slack, (start + delay * slack) / (start - end), np.inf)
        beyond = jnp.where(other == NONE, 8 * cell + i, 8 * other + WALKING)
        moved, first = jnp.where(share < first, beyond, moved), jnp.minimum(share, first)
    return jnp.where(state & 7 == WALKING, moved, state)


def walk(
    cells: Cells, cell: Array, old: Point, new: Point, wanted: Array, most: int = 2**14
) -> tuple[Array, Array]:
    """The last cell on the way from `old`, which is in `cell`, to `new`; and how the walk ended.

    That is ARRIVED, or the face of the boundary in the way, or WALKING after `most` cells.
    """
    cells, old, new = lax.stop_gradient((cells, old, new))

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < most) & (carry[1] & 7 == WALKING).any()

    def turn(carry: tuple) -> tuple:
        return carry[0] + 1, _crossed(cells, carry[1], old, new, carry[0])

    state = 8 * cell + jnp.where(wanted, np.int32(WALKING), np.int32(ARRIVED))
    state = lax.while_loop(goes_on, turn, (np.int32(0), state))[1]
    return state >> 3, state & 7


def is_at_rim(cells: Cells, cell: Array, x: Point) -> Array:
    """Whether `exit_of` may have put a point here, although this cell holds it."""
    frame = Frame.of(cells, cell, x[0].dtype)
    weights, slack = frame.weights(x), frame.slack(x, cells.precision)
    faces = list(zip(row(cells.neighbours, cell), weights, slack, strict=True))
    behind_baffle = ((other == NONE) & (w < 4 * _BEYOND * s) for other, w, s in faces)
    # Within rounding, a thin wedge reaches well past its edge.
    past_edge = (total(1 * (w < s) for _, w, s in faces) > 1) & (reduce(jnp.minimum, weights) < 0)
    return reduce(operator.or_, behind_baffle, past_edge)


def exit_of(
    cells: Cells, cell: Array, face: Array, old: Vector, new: Vector
) -> tuple[Array, Vector, Vector]:
    """For a move through a face: the fraction of it that lies before the face, a point just
    beyond the face, and the unit normal that points back."""
    frame = Frame.of(lax.stop_gradient(cells), cell, new.dtype)
    d, face = len(frame.origin), jnp.minimum(face, len(frame.origin))
    start, end = (lax.select_n(face, *frame.weights(list(x[:d]))) for x in (old, new))
    fraction = jnp.clip(start / jnp.where(start > end, start - end, 1), 0, 1)
    point = old + fraction * (new - old)
    slope = [lax.select_n(face, *along) for along in zip(*frame.slopes, strict=True)]
    size = jnp.sqrt(total(along**2 for along in slope))
    normal = stack(*slope, *[0 * size] * (3 - d)) / size
    slack = lax.select_n(face, *frame.slack(list(point[:d]), cells.precision))
    return fraction, point - _BEYOND * slack / size * normal, normal
