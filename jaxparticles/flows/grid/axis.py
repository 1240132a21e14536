"""One axis of a grid: its cells and its difference stencils."""

import itertools
import warnings
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.numerics.arrays import Numbers, as_numbers, known_value

# A slope uses nodes up to REACH away: two on each side, or three on one.
REACH = 3
OFFSETS = np.arange(-REACH, REACH + 1)
# The nodes on which a cell depends, counted from its lower end.
WINDOW = np.arange(-2, 4)
# The part of a cell that rounding may take before it matters.
NEGLIGIBLE = 1e-3
# How many cells an end cell may be continued for: one, and some to spare for a wall right there.
BEYOND = 1.05


def as_nodes(name: str, values: object) -> np.ndarray:
    """Checked coordinates along one axis, in the precision they came in."""
    nodes = known_value(as_numbers(name, values))
    if nodes is None:
        raise InputError(f"{name} must be concrete: make it with NumPy, or outside jit and vmap.")
    if nodes.ndim != 1 or nodes.size < 2:
        raise InputError(
            f"{name} must be a 1-D array of two or more values, not of shape {nodes.shape}. "
            "Leave out an axis along which the field has one value."
        )
    steps = np.diff(nodes)
    wrong = np.flatnonzero(steps * np.sign(steps[0]) <= 0)
    if wrong.size:
        at = wrong[0]
        raise InputError(
            f"{name} must rise or fall strictly, but has {nodes[at]:g} then {nodes[at + 1]:g} "
            f"at index {at}."
        )
    return nodes


def rounding(nodes: np.ndarray) -> float:
    """How far their own precision may have moved the nodes."""
    return float(jnp.finfo(nodes.dtype).eps) * float(np.abs(nodes).max())


def _needs_float64(nodes: np.ndarray, edges: np.ndarray) -> bool:
    return bool(rounding(nodes.astype(np.float32)) > NEGLIGIBLE * np.median(np.diff(edges)))


def _slope_weights(distance: np.ndarray, left: int, right: int) -> np.ndarray:
    """Weights on OFFSETS for the slope at nodes with that many usable neighbours on each side."""
    left, right = (min(left, 2), min(right, 2)) if left and right else (left, right)
    used = [REACH + offset for offset in range(-left, right + 1) if offset]
    weights = np.zeros_like(distance)
    for j in used:  # The derivative of Lagrange's polynomial.
        factors = [distance[:, k] / (distance[:, k] - distance[:, j]) for k in used if k != j]
        weights[:, j] = np.prod(factors, axis=0) / distance[:, j]
    weights[:, REACH] = -weights.sum(1)
    return weights


class Stencils(NamedTuple):
    """How to take the slope at each node, whatever is masked round it."""

    neighbours: Numbers  # (node, offset): indices
    exists: Numbers  # (node, offset): False past an end
    weights: Numbers  # (node, usable on the left, usable on the right, offset)
    unmasked: Numbers  # (node, offset): the weights where nothing is masked


class Location(NamedTuple):
    """Where a coordinate lies on an axis."""

    cell: Array
    fraction: Array
    width: Array
    inside: Array
    slack: Array  # The fraction of the cell that is rounding.
    kept: Array  # False if the lower end has taken the coordinate's place.


class Axis(eqx.Module):
    """Cells in ascending order, measured from an origin that float32 holds exactly."""

    nodes: Numbers
    origin: Numbers
    edges: Numbers
    cells: Numbers
    window: Numbers  # (cell, WINDOW): node indices
    end_slopes: Numbers  # (cell, end, WINDOW): weights for the slope at each end
    slack: Numbers
    name: str = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    descending: bool = eqx.field(static=True)
    even: bool = eqx.field(static=True)
    needs_float64: bool = eqx.field(static=True)

    def counted_from(self, zero: float) -> "Axis":
        """The same axis, with `zero` subtracted from its coordinates in float64."""
        edges = np.asarray(self.edges, float) + (float(self.origin) - zero)
        nodes, origin = np.asarray(self.nodes, float) - zero, np.zeros(())
        coarse = _needs_float64(nodes, edges)
        return replace(self, nodes=nodes, origin=origin, edges=edges, needs_float64=coarse)

    def locate(self, coordinate: Array, beyond: bool = False) -> Location:
        """Find the cell of a coordinate. One that is outside, or NaN, is put at the lower end.

        With `beyond`, one that is just outside gets the end cell, with a fraction past 0 or 1.
        """
        dtype = coordinate.dtype
        if self.needs_float64 and dtype != np.float64:
            warnings.warn(
                f"The grid's {self.name} values are so far from zero that {dtype} rounds them by "
                f"over {NEGLIGIBLE:.1%} of a cell. Subtract their first value, or use float64.",
                AccuracyWarning,
                stacklevel=2,
            )
        edges, origin = jnp.asarray(self.edges, dtype), jnp.asarray(self.origin, dtype)
        low, high = edges[0], edges[self.cells]
        ulp = jnp.finfo(dtype).eps * jnp.maximum(abs(origin + low), abs(origin + high))
        slack = jnp.maximum(jnp.asarray(self.slack, dtype), 4 * ulp)
        offset = coordinate - origin
        if self.periodic:
            kept = inside = jnp.isfinite(offset)
            offset = jnp.where(inside, offset, low)
            offset -= (high - low) * jnp.floor((offset - low) / (high - low))
        else:
            kept = inside = (offset >= low - slack) & (offset <= high + slack)
            if beyond:
                first, last = edges[1] - low, high - edges[self.cells - 1]
                kept |= (offset >= low - BEYOND * first) & (offset <= high + BEYOND * last)
            offset = jnp.where(kept, offset, low)
        if self.even:
            width = (high - low) / jnp.asarray(self.cells, dtype)
            cell = jnp.clip(((offset - low) / width).astype(jnp.int32), 0, self.cells - 1)
            start = low + cell.astype(dtype) * width
        else:
            cell = jnp.searchsorted(edges, offset, side="right", method="scan_unrolled") - 1
            cell = jnp.clip(cell, 0, self.cells - 1)
            start = edges[cell]
            width = edges[cell + 1] - start
        fraction = (offset - start) / width
        return Location(cell, fraction, width, inside, jnp.minimum(slack / width, NEGLIGIBLE), kept)

    def corners(self, place: Location) -> Array:
        """The nodes at the two ends of the cell."""
        nodes = place.cell + jnp.arange(2, dtype=jnp.int32)
        return jnp.where(nodes == self.cells, 0, nodes) if self.periodic else nodes


def build_axis(
    name: str, nodes: np.ndarray, period: float | None = None, repeated: bool = False
) -> tuple[Axis, Stencils]:
    """An axis and its stencils. Shapes do not depend on whether the end point is `repeated`."""
    descending = bool(nodes[0] > nodes[-1])
    points = np.sort(nodes).astype(float)
    origin = float(np.float32(points[0]))
    points -= origin
    reached = np.arange(points.size)[:, None] + OFFSETS
    if period is None:
        cells, edges = points.size - 1, points
        neighbours = np.clip(reached, 0, cells)
        exists = neighbours == reached
        # Positions past the ends only have to be distinct.
        position = points[neighbours] + (reached - neighbours) * (points[1] - points[0])
    else:
        cells = points.size - repeated
        turns, neighbours = np.divmod(reached, cells)
        exists = np.ones(reached.shape, bool)
        position = points[neighbours] + turns * period
        edges = np.append(position[:, REACH], position[-1, REACH + 1])
    distance = position - position[:, REACH, None]
    weights = np.empty((points.size, REACH + 1, REACH + 1, OFFSETS.size))
    for left, right in itertools.product(range(REACH + 1), repeat=2):
        weights[:, left, right] = _slope_weights(distance, left, right)
    unmasked = weights[np.arange(points.size), exists[:, :REACH].sum(1), exists[:, -REACH:].sum(1)]
    upper = unmasked[neighbours[:, REACH + 1]]

    widths = np.diff(edges)
    unevenness = np.abs(edges - np.linspace(edges[0], edges[-1], edges.size)).max()
    even = unevenness <= 1e-12 * widths.min() + 4 * rounding(nodes.astype(float))
    axis = Axis(
        nodes=nodes,
        origin=np.asarray(origin),
        edges=edges,
        cells=np.asarray(cells, np.int32),
        window=neighbours[:, 1:].astype(np.int32),
        end_slopes=np.stack([unmasked[:, 1:], upper[:, :-1]], 1),
        slack=np.asarray(max(rounding(nodes), 1e-9 * widths.min())),
        name=name,
        periodic=period is not None,
        descending=descending,
        # Times are always searched, so that flows with other snapshots share a compilation.
        even=bool(even) and name != "t",
        needs_float64=_needs_float64(nodes, edges),
    )
    return axis, Stencils(neighbours, exists, weights, unmasked)
