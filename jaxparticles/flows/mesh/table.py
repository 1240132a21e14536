"""The table that a mesh flow reads: at each point and time, the velocity and its gradient."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import InputError
from jaxparticles.flows.base import FlowSample
from jaxparticles.flows.grid.axis import Axis, Location
from jaxparticles.flows.grid.hermite import Cell
from jaxparticles.flows.mesh.cells import place
from jaxparticles.flows.mesh.geometry import Geometry
from jaxparticles.flows.mesh.walk import rows, total
from jaxparticles.numerics.arrays import Numbers, as_numbers, known_value, namespace
from jaxparticles.numerics.products import apply, held, materialised


def _as_values(
    name: str, given: object, shapes: list[tuple[int, ...]], points: np.ndarray, axis: int
) -> Numbers:
    """Finite values of one of these shapes, whose `axis` runs over the points."""
    values = as_numbers(name, given, finite=False)
    if values.shape not in shapes:
        raise InputError(
            f"{name} must have shape {' or '.join(map(str, shapes))}, with values at the points, "
            f"not {values.shape}. Snapshots go along the first axis, and need times. read_flow "
            "converts values that are given on cells."
        )
    known = known_value(values)
    if known is not None and (bad := ~np.isfinite(known) | np.ma.getmask(given)).any():
        point = np.argwhere(bad)[0][axis]
        raise InputError(
            f"{name} is NaN, infinite or masked at point {point}, which is at "
            f"{place(points[point])}. A mesh has no mask: leave out the cells without data."
        )
    return values.astype(np.promote_types(values.dtype, np.float32), copy=False)


def as_velocity(velocity: object, points: np.ndarray, time: Axis | None) -> Numbers:
    first = () if time is None else time.nodes.shape
    shapes = [(*first, len(points), count) for count in range(points.shape[1], 4)]
    return _as_values("velocity", velocity, shapes, points, -2)


def as_fields(fields: object, points: np.ndarray, time: Axis | None) -> dict[str, Numbers]:
    fields = {} if fields is None else fields
    if not isinstance(fields, Mapping) or not all(isinstance(name, str) for name in fields):
        raise InputError("fields must be a dict from names to values at the points.")
    shapes = [(len(points),), *([] if time is None else [(len(time.nodes), len(points))])]
    return {
        name: _as_values(f"The field '{name}'", values, shapes, points, -1).copy()
        for name, values in fields.items()
    }


def build_table(velocity: Numbers, geometry: Geometry) -> Numbers:
    """(point, time, component, the value and then its derivative along each axis)."""
    xp = namespace(velocity)
    values = velocity[:, None] if velocity.ndim == 2 else velocity.swapaxes(0, 1)
    gradient = geometry.recovery.gradient(values.reshape(len(values), -1))
    parts = [values[..., None], gradient.reshape(*values.shape, -1)]
    table = xp.concatenate(parts, axis=-1, dtype=values.dtype)
    if xp is np:
        table.flags.writeable = False  # An edit of the values would leave the gradient behind.
    return table


def rate_of(table: Numbers, geometry: Geometry, time: Axis | None) -> float:
    """How fast the flow changes along a path, in 1/s; NaN if the table cannot be read.

    The largest gradient would be the shear in the thinnest cell at a wall, which a particle hardly
    feels. So this takes the fluid's acceleration over its speed, and the mean gradient.
    """
    if (known := known_value(table)) is None:
        return np.nan
    rate = 0.0 if time is None else 1 / np.diff(time.edges).min()
    for snapshot in known.swapaxes(0, 1):
        used = np.asarray(snapshot[geometry.shares > 0], float)
        velocity, gradient = used[..., 0], used[..., 1:]
        speed = np.linalg.norm(velocity, axis=1)
        if not (typical := np.sqrt(np.mean(speed**2))):
            continue
        change = np.einsum("pij,pj->pi", gradient, velocity[:, : gradient.shape[2]])
        along = np.linalg.norm(change, axis=1) / np.maximum(speed, typical)
        # At a sharp corner it grows without limit as the cells shrink.
        most = max(np.quantile(along, 0.99), typical / geometry.length)
        mean = geometry.shares[geometry.shares > 0] @ np.linalg.norm(gradient, axis=(1, 2))
        rate = max(rate, min(along.max(), most), mean)
    return float(rate)


def _blended(table: Numbers, indices: list[Array], weights: list[Array]) -> Float[Array, "entry n"]:
    terms = zip(indices, weights, strict=True)
    blend = held(total(w[:, None] * rows(table, i).astype(w.dtype) for i, w in terms))
    return jnp.stack(list(blend.T))  # A plain transpose would join that loop, and slow it.


def interpolate(
    table: Numbers, corners: list[Array], weights: list[Array], span: Cell | None
) -> FlowSample:
    """Between the corners of each cell; and in time by the cubic of a `GridFlow`."""
    (_, count, components, width), weights = table.shape, list(map(materialised, weights))
    table = table.reshape(-1, components * width)
    change: Array | float = 0.0
    if span is None:
        values = _blended(table, corners, weights)
    else:
        each = [_blended(table, [c * count + k for c in corners], weights) for k in span.nodes]
        values, rates = (
            total(w * v for w, v in zip(span.weights(order), each, strict=True)) for order in (0, 1)
        )
        change = jnp.pad(rates[::width], ((0, 3 - components), (0, 0)))
    values = materialised(values).reshape(components, width, -1)
    values = jnp.pad(values, ((0, 3 - components), (0, 4 - width), (0, 0)))
    velocity, gradient = values[:, 0], values[:, 1:]
    return FlowSample(velocity, gradient, apply(gradient, velocity) + change)


def span_of(time: Axis, moment: Location) -> Cell:
    slopes = jnp.asarray(time.end_slopes, moment.fraction.dtype)[moment.cell]
    window = jnp.asarray(time.window)[moment.cell].T
    return Cell(window, moment.fraction, moment.width, jnp.moveaxis(slopes, 0, -1))
