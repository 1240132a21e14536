"""A flow given at the points of a mesh."""

import operator
import warnings
from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.errors import AccuracyWarning, InputError, unknown
from jaxparticles.flows.base import Flow, FlowSample, Partials
from jaxparticles.flows.grid.axis import Axis, as_nodes, build_axis
from jaxparticles.flows.mesh.cells import NONE, Cells, as_cells, as_points
from jaxparticles.flows.mesh.geometry import digest, geometry_of, wall_of
from jaxparticles.flows.mesh.release import check_release
from jaxparticles.flows.mesh.search import Tree, find
from jaxparticles.flows.mesh.table import (
    as_fields,
    as_velocity,
    build_table,
    interpolate,
    rate_of,
    span_of,
)
from jaxparticles.flows.mesh.walk import ARRIVED, Frame, entry, is_at_rim, row, total, walk
from jaxparticles.numerics.arrays import ArrayLike, Numbers, is_traced, known_value, known_values
from jaxparticles.numerics.products import Vector, stack
from jaxparticles.status import Status
from jaxparticles.walls import Wall


class Known(NamedTuple):
    """The cells of a run's particles, which spare a search."""

    position: Vector
    cell: Int[Array, " n"]  # NONE outside the mesh
    moving: Array  # The others only need finite values.


class _Place(NamedTuple):
    inside: Array
    cell: Array
    frame: Frame
    weights: list[Array]


class MeshFlow(Flow):
    """A flow interpolated from velocities at the points of a mesh, as from a CFD solver.

    The velocity is linear in each cell, and a cubic in time. Its gradient is fitted at the points
    and interpolated likewise, so it is continuous. Both are exact for a linear field, and of second
    order otherwise. A particle stops when it leaves the mesh or its range of times. `read_flow`
    builds a `MeshFlow` from a file, whatever the shape of its cells.

    Args:
        points: Their coordinates in m, with shape (point, 3), or (point, 2) for a plane flow, which
            does not depend on z.
        cells: Tetrahedra as (cell, 4), or triangles in the plane as (cell, 3). Each row holds
            indices into `points`, in any order.
        velocity: The velocity in m/s, with shape `([time,] point, components)`. There are 3
            components, or in the plane also 2. It may be traced by `jit`, `vmap` or `grad`.
        times: The times of two or more snapshots, in s. None means a steady flow.
        patches: Named parts of the boundary, for `wall`. Each is an array of faces, as indices into
            `points`: triangles as (face, 3), or in the plane segments as (face, 2).
        fields: Named scalars at the points, with shape `([time,] point)`, such as an eddy
            diffusivity. They may be traced too.

    Example:
        >>> points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
        >>> velocity = np.stack([-points[:, 1], points[:, 0]], axis=-1)
        >>> flow = jp.MeshFlow(points, [[0, 1, 2], [0, 2, 3]], velocity)
        >>> print(np.round(flow(jnp.array([0.3, 0.6, 0.0]), 0.0), 3))
        [-0.6  0.3  0. ]
    """

    # Checkpoints know a flow by its public fields, which hold nothing that a machine has rounded.
    points: Numbers
    cells: Numbers
    fields: dict[str, Numbers]
    checksum: Numbers = eqx.field(repr=False)  # of the velocity and the times
    _table: Numbers = eqx.field(repr=False)
    _rate: Numbers = eqx.field(repr=False)
    _time: Axis | None = eqx.field(repr=False)
    _cells: Cells = eqx.field(repr=False)
    _tree: Tree = eqx.field(repr=False)
    _boundary: Numbers = eqx.field(repr=False)
    _patches: tuple[Numbers, ...] = eqx.field(repr=False)  # as rows of the boundary
    _names: tuple[str, ...] = eqx.field(static=True, repr=False)
    _needs_float64: bool = eqx.field(static=True, repr=False)
    _in_run: bool = eqx.field(static=True, repr=False)
    _known: Known | None = eqx.field(repr=False)

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        velocity: ArrayLike,
        times: ArrayLike | None = None,
        *,
        patches: Mapping[str, ArrayLike] | None = None,
        fields: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.points = as_points(points)
        self.cells = as_cells(cells, self.points)
        self._time = None if times is None else _as_time(times)
        values = as_velocity(velocity, self.points, self._time)
        self.fields = as_fields(fields, self.points, self._time)
        geometry, named = geometry_of(self.points, self.cells, patches)
        self._cells, self._tree, self._boundary = geometry[:3]
        self._names, self._patches = tuple(named), tuple(named.values())
        self._table = build_table(values, geometry)
        self._rate = np.asarray(rate_of(self._table, geometry, self._time))
        known = [known_value(each) for each in (values, self.times)]
        self.checksum = np.frombuffer(digest(*(x for x in known if x is not None)), np.uint8)
        self._needs_float64, self._in_run, self._known = geometry.needs_float64, False, None

    @property
    def velocity(self) -> Numbers:
        """The field in m/s, as given."""
        values = self._table[..., 0]
        return values[:, 0] if self._time is None else values.swapaxes(0, 1)

    @property
    def times(self) -> Numbers | None:
        """The times of the snapshots in s, as given, or None for a steady flow."""
        return None if self._time is None else self._time.nodes

    @property
    def patches(self) -> tuple[str, ...]:
        """The names of the boundary's patches."""
        return self._names

    def wall(self, name: str | None = None, **options: Any) -> Wall:
        """A patch of the boundary, or all of it, as a wall that faces the fluid.

        Args:
            name: One of `patches`. None means the whole boundary, with its inlets and outlets.
            **options: Those of `Wall`, such as `restitution` or `outlet`.

        Returns:
            A `Wall` for `simulate`. That of a plane flow extends along z.

        Example:
            >>> points, cells = [[0.0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
            >>> patches = {"floor": [[0, 1]], "exit": [[1, 2]]}
            >>> flow = jp.MeshFlow(points, cells, [[1.0, 0]] * 4, patches=patches)
            >>> walls = [flow.wall("floor"), flow.wall("exit", outlet=True)]
        """
        if name is not None and not self._names:
            raise InputError(f"The mesh has no patch {name!r}, nor any other. Use flow.wall().")
        if name is not None and name not in self._names:
            raise unknown("patch", name, self._names)
        rows = slice(None) if name is None else self._patches[self._names.index(name)]
        if (given := known_values((self.points, self._boundary, rows))) is None:
            raise InputError("A wall needs a concrete mesh: call flow.wall outside jit and vmap.")
        return wall_of(*given, **options)

    def _with(self, **fields: object) -> Self:
        changed = copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    def _check_precision(self, dtype: np.dtype) -> None:
        if self._needs_float64 and dtype != np.float64:
            warnings.warn(
                f"The mesh is so far from zero that {dtype} rounds a position by over 1% "
                "of a typical cell's height. Move it to the origin, or use float64.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _cell_of(self, position: Vector) -> Int[Array, " n"]:
        """The cell that holds each position, or NONE."""
        return find(self._cells, self._tree, list(position[: self.points.shape[1]]))

    def _place(self, position: Vector) -> _Place:
        known, x = self._known, list(position[: self.points.shape[1]])
        if known is None or known.position.shape != position.shape:
            known = Known(position, self._cell_of(position), jnp.asarray(True))
        inside, cell = known.cell != NONE, jnp.maximum(known.cell, 0)
        if position is not known.position:
            old = list(known.position[: len(x)])
            cell, end = walk(self._cells, cell, old, x, inside & known.moving)
            inside &= end == ARRIVED
        frame, counts = Frame.of(self._cells, cell, position.dtype), inside & known.moving
        x = [jnp.where(counts, *pair) for pair in zip(x, frame.origin, strict=True)]
        return _Place(inside, cell, frame, frame.weights(x))

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        position = jnp.asarray(position, jnp.result_type(position, 0.0))
        self._check_precision(position.dtype)
        # A plain call would otherwise compile each operation by itself.
        return (_compiled if self._known is None else MeshFlow._sampled)(self, position, time)

    def _sampled(self, position: Vector, time: Array) -> FlowSample:
        inside, cell, _, weights = self._place(position)
        span = None
        if self._time is not None:
            moment = self._time.locate(jnp.asarray(time, position.dtype))
            span, inside = span_of(self._time, moment), inside & moment.inside
        sample = interpolate(self._table, row(self._cells.corners, cell), weights, span)
        return jax.tree.map(lambda value: jnp.where(inside, value, jnp.nan), sample)

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        sample = self._with(_known=None).sample_particles(*_one_point(x, t))
        velocity, gradient, acceleration = (value[..., 0] for value in sample)
        return Partials(velocity, gradient[:, 0], gradient[:, 1], gradient[:, 2], acceleration)

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self.partials(x, t).velocity

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        x, t = _one_point(x, t)
        inside, cell, *_ = self._with(_known=None)._place(x)
        status = jnp.asarray(Status.OK.value, jnp.int32)
        if self._in_run:
            # A run asks why a particle stopped. Just behind a baffle, the flow is defined again.
            at_rim = is_at_rim(self._cells, cell, list(x[: self.points.shape[1]]))
            status = jnp.where(at_rim, Status.LEFT_DOMAIN.value, status)
        if self._time is not None:
            status = jnp.where(self._time.locate(t).inside, status, Status.LEFT_TIME_RANGE.value)
        return jnp.where(inside, status, Status.LEFT_DOMAIN.value)[0]

    def time_scale(self) -> float | None:
        """The time in which the flow changes along a path, in s. It is None under `jit`."""
        rate = known_value(self._rate)
        return float(1 / rate) if rate is not None and rate > 0 else None

    def _restarted(self, start: float) -> tuple[Flow, float]:
        if type(self) is not MeshFlow or self._time is None or is_traced(self._time):
            return self, start
        return self._with(_time=self._time.counted_from(start)), 0.0

    def _frozen(self, dtype: np.dtype) -> Flow:
        return self._with(_in_run=True)

    def _check_release(self, position: np.ndarray, radius: Numbers) -> None:
        if not is_traced((self._cells, self._tree)):
            largest = 0.0 if (known := known_value(radius)) is None else float(known.max())
            check_release(self._cells, self._tree, position, largest)

    def _scalar_names(self) -> tuple[str, ...]:
        return tuple(self.fields)

    def _scalar(self, name: str, position: Vector, time: Array) -> tuple[Array, Vector]:
        if name not in self.fields:
            return super()._scalar(name, position, time)
        (inside, cell, frame, weights), field = self._place(position), self.fields[name]
        corners, dtype = row(self._cells.corners, cell), weights[0].dtype
        if self._time is None or field.ndim == 1:
            values = [entry(field, corner).astype(dtype) for corner in corners]
        else:  # A cubic in time could take a diffusivity below zero.
            moment, count = self._time.locate(jnp.asarray(time, dtype)), len(self.points)
            shares, inside = (1 - moment.fraction, moment.fraction), inside & moment.inside
            values = [
                total(
                    s * entry(field, (moment.cell + k) * count + at) for k, s in enumerate(shares)
                )
                for at in corners
            ]
        value, *slopes = (
            jnp.where(inside, total(map(operator.mul, factors, values)), jnp.nan).astype(dtype)
            for factors in (weights, *zip(*frame.slopes, strict=True))
        )
        return value, stack(*slopes, *[0 * value] * (3 - len(slopes)))


_compiled = eqx.filter_jit(MeshFlow._sampled)


def _as_time(times: ArrayLike) -> Axis:
    nodes = as_nodes("times", times)
    if nodes[0] > nodes[1]:
        raise InputError("times must rise. Reverse them, and the snapshots too.")
    return build_axis("t", nodes)[0]


def _one_point(x: Array, t: Array) -> tuple[Vector, Array]:
    x = jnp.asarray(x)
    if x.shape != (3,):
        raise InputError(f"x must be one point of shape (3,), not {x.shape}; vmap for many.")
    x = x.astype(jnp.result_type(x, 0.0))
    return x[:, None], jnp.asarray(t, x.dtype)[None]
