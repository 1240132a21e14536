"""Between the grid and the particles: periodic cubic B-splines.

A spline through the grid's values has a continuous curvature and reads 64 nodes. Its coefficients
are the Fourier modes over a known factor, so they cost no more than the values would.

Of a split field, each device has the table for its slab. Particles stay on their own devices, and
send their positions to the slab that they are in.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, FlowSample
from jaxparticles.flows.turbulence.modes import (
    REACH,
    Spectrum,
    is_slab,
    to_field,
    to_spectrum,
    waves,
)
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import Vector, apply, materialised, stack, written_out
from jaxparticles.numerics.routing import routed

Table = Float[Array, "planes+3 n+3 n+3 3"]


def _sharpened(spectrum: Spectrum) -> Spectrum:
    """Undo the smoothing that a B-spline causes at the nodes."""
    x, y, z = (3 / (2 + jnp.cos(2 * np.pi / spectrum.shape[1] * k)) for k in waves(spectrum))
    return x * y * z * spectrum


def _table(field: Float[Array, "3 planes+3 n n"]) -> Table:
    """The nodes with their periodic neighbours, so that no point's block wraps around."""
    return jnp.pad(jnp.moveaxis(field, 0, -1), [(0, 0), REACH, REACH, (0, 0)], "wrap")


def _sizes(table: Table) -> tuple[int, int]:
    """The planes that it serves, and the cells along a side."""
    return table.shape[0] - sum(REACH), table.shape[1] - sum(REACH)


def _cell(position: Vector, cells: int, length: Numbers) -> tuple[Int[Array, "3 n"], Vector]:
    """Each point's cell, and its place in that."""
    scaled = position * (cells / length)
    cell = jnp.floor(scaled)
    return cell.astype(np.int32) % cells, scaled - cell


def _owner(table: Table, length: Numbers, position: Vector, goes: Numbers) -> Int[Array, " n"]:
    """The device whose slab holds each point. Those that need none would crowd the first."""
    planes, cells = _sizes(table)
    return jnp.where(goes, _cell(position, cells, length)[0][0], cells) // planes


def _located(table: Table, length: Numbers, position: Vector) -> tuple[UInt[Array, " n"], Vector]:
    """Where each point's block begins in the flat table, and the point's place in its cell."""
    (planes, cells), side = _sizes(table), table.shape[1]
    cell, place = _cell(position, cells, length)
    x, y, z = cell.astype(np.uint32)  # Unsigned indices take fewer instructions to clamp.
    return 3 * (((x if planes == cells else x % planes) * side + y) * side + z), place


def _start(table: Table, first: UInt[Array, "..."], x: Numbers, y: Numbers) -> UInt[Array, "... 1"]:
    side = table.shape[1]
    return (first + np.asarray(3 * side * (x * side + y), np.uint32))[..., None]


def _line(table: Table, first: UInt[Array, "..."], x: Numbers, y: Numbers) -> Array:
    """The 12 numbers of the four nodes along z that lie `x` and `y` nodes into each block."""
    start = _start(table, first, x, y)
    numbers = lax.GatherDimensionNumbers((start.ndim - 1,), (), (0,))
    return lax.gather(table.ravel(), start, numbers, (12,), mode="promise_in_bounds")


def _weights(s: Vector) -> Float[Array, "4 3 n"]:
    r = 1 - s
    return jnp.stack([r**3 / 6, 2 / 3 - s * s * (1 - s / 2), 2 / 3 - r * r * (1 - r / 2), s**3 / 6])


def _slopes(s: Vector) -> Float[Array, "4 3 n"]:
    r = 1 - s
    return jnp.stack([-r * r / 2, s * (1.5 * s - 2), r * (2 - 1.5 * r), s * s / 2])


@jax.checkpoint
def _interpolated(table: Array, length: Numbers, position: Vector) -> list[Vector]:
    """The velocity, then its derivative along each axis."""
    cells, (first, place) = _sizes(table)[1], _located(table, length, position)
    weights, slopes = materialised(_weights(place)), materialised(_slopes(place) * (cells / length))
    # One loop reads the table and sums out x and y, for the value and for both derivatives. Each
    # of the three reads for itself, since XLA would store a gather that they shared.
    first, kind = jnp.repeat(first[:, None], 3, axis=1), lax.iota(np.int32, 3)[:, None]
    x, y = (
        jnp.where(kind == axis + 1, slopes[:, axis, :, None, None], weights[:, axis, :, None, None])
        for axis in range(2)
    )
    total = sum(y[j] * sum(x[i] * _line(table, first, i, j) for i in range(4)) for j in range(4))
    value, *sideways = jnp.moveaxis(materialised(jnp.asarray(total)), 0, -1).reshape(3, 4, 3, -1)
    parts = [(weights, block) for block in (value, *sideways)] + [(slopes, value)]
    return [materialised(written_out(factors[:, 2], block)) for factors, block in parts]


def _sample_of(velocity: Vector, *columns: Vector) -> FlowSample:
    gradient = stack(*columns).swapaxes(0, 1)
    return FlowSample(velocity, gradient, apply(gradient, velocity))


class Snapshot(Flow):
    """A solved flow at one instant, as a steady flow."""

    table: Table
    length: Numbers

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        point = jnp.asarray(x, self.table.dtype)[:, None]
        return _interpolated(self.table, self.length, point)[0][:, 0]

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        return _sample_of(*_interpolated(self.table, self.length, position))


class SplitSnapshot(Flow):
    """The same, where each device has only the `Snapshot` of its own slab."""

    slab: Snapshot

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        raise InputError(
            "During a run, a split field cannot be read a point at a time, as this model tries "
            "to. Use flow.sample_particles, or leave out split=True."
        )

    def _asked(self, question: Callable[[Snapshot, Vector], PyTree], position: Vector) -> PyTree:
        is_finite = jnp.isfinite(position).all(axis=0)
        owner = _owner(self.slab.table, self.slab.length, position, is_finite)
        _, answers = routed(lambda slab, x: (slab, question(slab, x)), self.slab, owner, position)
        return jax.tree.map(lambda values: jnp.where(is_finite, values, jnp.nan), answers)

    def _at_points(self, function: Callable, position: Vector, time: Array) -> PyTree:
        return self._asked(lambda slab, x: slab._at_points(function, x, 0 * x[0, :1]), position)

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        def sampled(slab: Snapshot, x: Vector) -> Array:
            return jnp.stack(_interpolated(slab.table, slab.length, x))

        return _sample_of(*self._asked(sampled, position))


def snapshot(spectrum: Spectrum, length: Numbers) -> Flow:
    own = Snapshot(_table(to_field(_sharpened(spectrum), with_reach=True)), length)
    return SplitSnapshot(own) if is_slab(spectrum) else own


def _added(kept: tuple[Table, Numbers], rows: Float[Array, "6 n"]) -> tuple[tuple, None]:
    """The table with vectors spread over it. The rows hold their positions, and then them."""
    table, length = kept
    first, place = _located(table, length, rows[:3])
    x, y, z = _weights(place).transpose(1, 2, 0)
    along_z = (z[:, :, None] * rows[3:].T[:, None]).reshape(-1, 1, 1, 12)
    shares = (x[:, :, None] * y[:, None])[..., None] * along_z
    start = _start(table, first[:, None, None], *np.ogrid[:4, :4])
    numbers = lax.ScatterDimensionNumbers((3,), (), (0,))
    summed = lax.scatter_add(table.ravel(), start, shares, numbers, mode="promise_in_bounds")
    return (summed.reshape(table.shape), length), None


@jax.checkpoint
def spread(
    vectors: Vector, position: Vector, like: Spectrum, length: Numbers, pushes: Numbers = True
) -> Spectrum:
    """A field whose sum over the nodes is that of `vectors`, gathered at their positions.

    This is the transpose of the interpolation, so the work done on the particles and on the
    fluid agree. `pushes` may tell which vectors are not zero, and saves sending the others.
    """
    cells, planes = like.shape[1:3]
    field = jax.ShapeDtypeStruct((3, planes + sum(REACH), cells, cells), vectors.dtype)
    blank = jnp.zeros_like(jax.eval_shape(_table, field))
    kept, rows = (blank, length), jnp.concatenate([position, vectors])
    if is_slab(like):
        (table, _), _ = routed(_added, kept, _owner(blank, length, position, pushes), rows)
    else:
        (table, _), _ = _added(kept, rows)
    (summed,) = jax.linear_transpose(_table, field)(table)
    return _sharpened(to_spectrum(summed, with_reach=True))
