"""A flow sampled on a rectilinear grid."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, Partials
from jaxparticles.flows.grid.axis import Axis, Location, as_nodes, build_axis
from jaxparticles.flows.grid.gaps import stopped_short
from jaxparticles.flows.grid.periodic import periodic_axis
from jaxparticles.flows.grid.primitive import interpolate
from jaxparticles.flows.grid.table import axes_with_slopes, build_table, find_valid
from jaxparticles.flows.grid.walled import WalledGrid
from jaxparticles.flows.parameters import FlowWithRates, as_parameter
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_numbers,
    is_traced,
    known_value,
    namespace,
    without_derivative,
)
from jaxparticles.numerics.products import Vector
from jaxparticles.status import Status
from jaxparticles.walls import Walls


def _per_axis(name: str, value: Numbers, count: int) -> list[Numbers]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} must be one value or one for each of the {count} axes.")
    return list(value)


def as_periods(periodic: object, period: object, count: int) -> list[tuple[bool, float | None]]:
    """For each axis, whether it is periodic, and its period if that was given."""
    flags = _per_axis("periodic", periodic, count)
    if not all(np.asarray(flag).dtype == bool and np.ndim(flag) == 0 for flag in flags):
        raise InputError(f"periodic must be True or False, or one per axis, not {periodic!r}.")
    periods: list[tuple[bool, float | None]] = []
    for name, flag, length in zip("xyz", flags, _per_axis("period", period, count), strict=False):
        if length is not None:
            if not flag:
                raise InputError(f"{name} has a period: make it periodic, or its period None.")
            length = known_value(as_parameter("period", length))
            if length is None:
                raise InputError("period must be concrete: make it outside jit and vmap.")
        periods.append((bool(flag), None if length is None else float(length)))
    return periods


def _as_velocity(velocity: Numbers, nodes: dict[str, np.ndarray]) -> Numbers:
    """The checked field, with NaN for what is masked."""
    if isinstance(velocity, list | tuple) and any(map(np.ma.isMaskedArray, velocity)):
        velocity = np.ma.stack(velocity)
    array = as_numbers("velocity", velocity, finite=False)
    if np.ma.isMaskedArray(velocity):
        array = np.where(np.ma.getmaskarray(velocity), np.nan, array)
    shape = tuple(axis.size for axis in nodes.values())
    components = (3,) if "z" in nodes else (2, 3)
    if array.shape[:-1] != shape or array.shape[-1] not in components:
        layout = ", ".join(f"n{name}" for name in nodes)
        wanted = " or ".join(str((*shape, count)) for count in components)
        raise InputError(
            f"velocity must have shape ({layout}, components) = {wanted}, not {array.shape}. "
            "Order its axes that way (meshgrid needs indexing='ij'), give times if it has "
            "snapshots, and use zeros for a missing component."
        )
    known = known_value(array)
    if known is not None and np.isinf(known).any():
        where = np.argwhere(np.isinf(known))[0].tolist()
        raise InputError(f"velocity is infinite at {where}. Use NaN for a masked node.")
    return array.astype(np.promote_types(array.dtype, np.float32), copy=False)


def crossing_rate(
    axes: Sequence[Numbers], times: Numbers | None, speeds: Sequence[float], drift: np.ndarray
) -> float:
    """For a flow whose components are at most `speeds`."""
    rates = [(speeds[i] + drift[i]) / np.abs(np.diff(nodes)).min() for i, nodes in enumerate(axes)]
    return float(max(*rates, 0 if times is None else 1 / np.diff(times).min()))


class GridFlow(FlowWithRates):
    """A flow interpolated from velocities on a rectilinear grid, as from a simulation or from PIV.

    The interpolant is a cubic in each coordinate and in time. It is accurate to fourth order and
    has a continuous gradient. A particle stops when it leaves the grid or its range of times, or
    enters a cell with a masked corner, unless one of the run's walls is just ahead: the field is
    then extrapolated up to that wall. `read_flow` builds a `GridFlow` from a file.

    Args:
        axes: The coordinates of the nodes, in m, as (x, y) or (x, y, z). Each is a 1-D array that
            rises or falls strictly and may be uneven. A 2-D field does not depend on z.
        velocity: The velocity in m/s, with shape `([nt,] nx, ny[, nz], components)`. There are 3
            components, or in 2-D also 2. NaN or a masked array marks nodes without data. This is
            the only argument that may be traced by `jit`, `vmap` or `grad`.
        times: The times of two or more snapshots, in s. None means a steady flow.
        periodic: Whether the flow is periodic: one flag for all the axes, or one for each.
        period: The period in m: one length, or a length or None for each axis. By default it is
            found from whether the data at the last node repeat those at the first. If they leave
            that in doubt, an `InputError` gives the candidates.

    Example:
        >>> x = y = np.linspace(0, 1, 5)
        >>> X, Y = np.meshgrid(x, y, indexing="ij")
        >>> flow = jp.GridFlow((x, y), np.stack([-Y, X], axis=-1))
        >>> print(np.round(flow(jnp.array([0.3, 0.6, 0.0]), 0.0), 3))
        [-0.6  0.3  0. ]
    """

    # Checkpoints list these fields and those of `Axis` by name, so they cannot be renamed.
    # The table holds each node's velocity and its mixed derivatives along the `stored` axes.
    table: Numbers
    valid: Numbers | None  # It marks the nodes that have data, and is None if all do.
    grid: tuple[Axis, ...]  # Time comes first, if there is any.
    stored: tuple[bool, ...] = eqx.field(static=True)  # There is one flag for each axis.

    def __init__(
        self,
        axes: Sequence[ArrayLike],
        velocity: ArrayLike,
        times: ArrayLike | None = None,
        periodic: bool | Sequence[bool] = False,
        *,
        period: float | Sequence[float | None] | None = None,
    ) -> None:
        if not hasattr(axes, "__len__") or isinstance(axes, dict) or len(axes) not in (2, 3):
            raise InputError("axes must be (x, y) or (x, y, z), each a 1-D array of coordinates.")
        nodes = {} if times is None else {"t": as_nodes("times", times)}
        wraps = [(False, None)] * len(nodes) + as_periods(periodic, period, len(axes))
        nodes |= {n: as_nodes(f"The {n} axis", axis) for n, axis in zip("xyz", axes, strict=False)}
        ascending = tuple(slice(None, None, 1 if a[0] < a[1] else -1) for a in nodes.values())
        field = _as_velocity(velocity, nodes)[ascending]
        built = [
            periodic_axis(name, axis, length, field, i) if wrap else build_axis(name, axis)
            for i, ((name, axis), (wrap, length)) in enumerate(
                zip(nodes.items(), wraps, strict=True)
            )
        ]
        self.grid, stencils = zip(*built, strict=True)
        self.valid = find_valid(field)
        self.stored = axes_with_slopes(field, self.valid)
        wanted = [each if keep else None for each, keep in zip(stencils, self.stored, strict=True)]
        self.table = build_table(field, self.valid, wanted)

    @property
    def axes(self) -> tuple[Numbers, ...]:
        """The coordinates of the nodes in m, as given."""
        return tuple(axis.nodes for axis in self.grid if axis.name != "t")

    @property
    def times(self) -> Numbers | None:
        """The times of the snapshots in s, as given, or None for a steady flow."""
        return self.grid[0].nodes if self.grid[0].name == "t" else None

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each of `axes` is periodic."""
        return tuple(axis.periodic for axis in self.grid if axis.name != "t")

    @property
    def velocity(self) -> Numbers:
        """The field in m/s, as given, with NaN in every component of a masked node."""
        values = self.table[..., : self.table.shape[-1] >> sum(self.stored)]
        xp = namespace(values)
        if self.valid is not None:
            values = xp.where(self.valid[..., None], values, np.nan)
        return xp.flip(values, tuple(i for i, axis in enumerate(self.grid) if axis.descending))

    def _locate(self, x: Array, t: Array, beyond: bool = False) -> list[Location]:
        x = jnp.asarray(x)
        if x.shape != (3,):
            raise InputError(f"x must be one point of shape (3,), not {x.shape}; vmap for many.")
        x = x.astype(jnp.result_type(x, 0.0))
        point = {"x": x[0], "y": x[1], "z": x[2], "t": jnp.asarray(t, x.dtype)}
        return [axis.locate(point[axis.name], beyond) for axis in self.grid]

    def _has_corners(self, valid: Numbers, places: list[Location]) -> Array:
        """A point on the face of a masked cell needs only the nodes of that face."""
        corners = jnp.zeros(1, np.uint32)
        for axis, place, size in zip(self.grid, places, valid.shape, strict=True):
            if size > 1:
                ends = axis.corners(place).astype(np.uint32)
                ends = jnp.where(place.fraction >= 1 - place.slack, ends[1], ends)
                ends = jnp.where(place.fraction <= place.slack, ends[0], ends)
                corners = (size * corners[:, None] + ends).ravel()
        return jnp.ravel(valid).at[corners].get(mode="clip").all()

    def _status(self, places: list[Location]) -> Int[Array, ""]:
        status = jnp.asarray(Status.OK.value, jnp.int32)
        if self.valid is not None:
            status = jnp.where(self._has_corners(self.valid, places), status, Status.MASKED.value)
        for axis, place in zip(self.grid, places, strict=True):
            reason = Status.LEFT_TIME_RANGE if axis.name == "t" else Status.LEFT_DOMAIN
            status = jnp.where(place.inside, status, reason.value)
        return status

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        return self._status(self._locate(x, t))

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self.partials(x, t).velocity

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        places = self._locate(x, t)
        return self._interpolated(places, self._status(places))

    def _interpolated(self, places: list[Location], status: Array) -> Partials:
        velocity, *derivatives = interpolate(self.table, self.grid, self.stored, places)
        along = {axis.name: value for axis, value in zip(self.grid, derivatives, strict=True)}
        zero = jnp.zeros_like(velocity)
        columns = [along.get(name, zero) for name in "xyz"]
        advection = (column * velocity[j] for j, column in enumerate(columns))
        acceleration = sum(advection, along.get("t", zero))
        defined = status == Status.OK.value
        sample = Partials._make([velocity, *columns, acceleration])
        return jax.tree.map(lambda value: jnp.where(defined, value, jnp.nan), sample)

    def _restarted(self, start: float) -> tuple[Flow, float]:
        if type(self) is not GridFlow or self.times is None or is_traced(self.grid):
            return self, start
        return eqx.tree_at(lambda f: f.grid[0], self, self.grid[0].counted_from(start)), 0.0

    def _up_to(self, walls: Walls) -> Flow:
        has_gaps = self.valid is not None or not all(self.periodic)
        return WalledGrid.of(self, walls) if walls and has_gaps and type(self) is GridFlow else self

    def _stopped_short(self, old: Vector, new: Vector, time: Array) -> Vector:
        return self._followed(self.status, old, new, time)

    def _followed(self, status: Callable, old: Vector, new: Vector, time: Array) -> Vector:
        if self.valid is None:
            return new
        space = [axis for axis in without_derivative(self.grid) if axis.name != "t"]
        return stopped_short(space, status, old, new, time)

    def _rates(self) -> list[Numbers]:
        """The largest of |∂U_i/∂x_j|, speed over cell width, and one over the snapshot spacing."""
        velocity, rate = np.ascontiguousarray(self.velocity), 0.0
        for along, axis in enumerate(self.grid):
            widths = np.abs(np.diff(axis.nodes))
            if axis.name == "t":
                rate = max(rate, 1 / widths.min())
                continue
            planes, component = np.moveaxis(velocity, along, 0), "xyz".index(axis.name)
            for lower, upper, width in zip(planes, planes[1:], widths, strict=False):
                for speeds in (upper - lower, lower[..., component], upper[..., component]):
                    rate = max(rate, np.fmax.reduce(np.abs(speeds), None, initial=0) / width)
        return [rate]

    def _crossing_rate(self, drift: np.ndarray) -> float | None:
        if type(self) is not GridFlow or is_traced((self.grid, self.velocity)):
            return None
        speeds = [
            np.nanmax(np.abs(along)) for along in np.moveaxis(np.asarray(self.velocity), -1, 0)
        ]
        return crossing_rate(self.axes, self.times, speeds, drift)
