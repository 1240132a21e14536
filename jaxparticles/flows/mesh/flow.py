"""A flow given at the points of a mesh."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow, FlowSample, Partials
from jaxparticles.flows.grid.axis import Axis, as_nodes, build_axis
from jaxparticles.flows.grid.hermite import Cell
from jaxparticles.flows.mesh.boundary import as_patches, boundary_of, check_holes
from jaxparticles.flows.mesh.cells import NONE, Cells, as_cells, as_points, build_cells
from jaxparticles.flows.mesh.recovery import build_recovery
from jaxparticles.flows.mesh.search import Tree, build_tree, find
from jaxparticles.flows.mesh.walk import Frame, row, total
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, namespace
from jaxparticles.numerics.products import Vector, apply, stack
from jaxparticles.status import Status
from jaxparticles.walls import Wall


class MeshFlow(Flow):
    """A flow on a mesh."""

    points: Numbers
    cells: Numbers
    fields: dict[str, Numbers]
    _table: Numbers
    _time: Axis | None
    _cells: Cells
    _tree: Tree
    _boundary: Numbers
    _patches: dict[str, Numbers]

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
        self._time = None if times is None else build_axis("t", as_nodes("times", times))[0]
        self._cells = build_cells(self.points, self.cells)
        wide = self.points.astype(float)
        self._boundary = boundary_of(wide, self._cells)
        self._patches = as_patches(patches, wide, self._boundary)
        check_holes(wide, self._boundary, self._patches)
        self._tree = build_tree(wide, self._cells.corners)
        self.fields = {name: as_numbers(name, value) for name, value in (fields or {}).items()}
        values = as_numbers("velocity", velocity)
        xp = namespace(values)
        values = values[:, None] if times is None else values.swapaxes(0, 1)
        recovery = build_recovery(wide, self._cells.corners, self._boundary)
        gradient = recovery.gradient(values.reshape(len(values), -1))
        self._table = xp.concatenate([values[..., None], gradient.reshape(*values.shape, -1)], -1)

    @property
    def patches(self) -> tuple[str, ...]:
        return tuple(self._patches)

    @property
    def times(self) -> Numbers:
        return None if self._time is None else self._time.nodes

    @property
    def velocity(self) -> Numbers:
        values = self._table[..., 0]
        return values[:, 0] if self._time is None else values.swapaxes(0, 1)

    def wall(self, name: str | None = None, **options: Any) -> Wall:
        if name is not None and name not in self._patches:
            raise unknown("patch", name, self._patches)
        faces = self._boundary if name is None else self._boundary[self._patches[name]]
        used, faces = np.unique(faces, return_inverse=True)
        return Wall(surface=(self.points[used], faces), **options)

    def _located(self, position: Vector) -> tuple[Array, list[Array], Frame, list[Array]]:
        x = list(position[: self.points.shape[1]])
        cells = jax.tree.map(jnp.asarray, self._cells)
        cell = find(*lax.stop_gradient((cells, self._tree, x)))
        inside, cell = cell != NONE, jnp.maximum(cell, 0)
        frame = Frame.of(cells, cell, position.dtype)
        return inside, row(cells.corners, cell), frame, frame.weights(x)

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        inside, corners, _, weights = self._located(position)
        _, count, components, width = self._table.shape
        table = jnp.asarray(self._table, position.dtype).reshape(-1, components * width)

        def at(snapshot: Numbers) -> Array:
            rows = (jnp.stack(row(table, corner * count + snapshot)) for corner in corners)
            return total(w * r for w, r in zip(weights, rows, strict=True))

        if self._time is None:
            values = at(0)
            change = 0 * values
        else:
            place = self._time.locate(time.astype(position.dtype))
            inside &= place.inside
            nodes = jnp.asarray(self._time.window)[place.cell].T
            slopes = jnp.moveaxis(jnp.asarray(self._time.end_slopes, position.dtype)[place.cell], 0, -1)
            span, each = Cell(nodes, place.fraction, place.width, slopes), [at(k) for k in nodes]
            values, change = (total(w * v for w, v in zip(span.weights(k), each)) for k in (0, 1))
        pad = (0, 3 - components), (0, 4 - width), (0, 0)
        values, change = (jnp.pad(v.reshape(components, width, -1), pad) for v in (values, change))
        velocity, gradient = values[:, 0], values[:, 1:]
        sample = FlowSample(velocity, gradient, change[:, 0] + apply(gradient, velocity))
        return jax.tree.map(lambda v: jnp.where(inside, v, jnp.nan), sample)

    def _one(self, x: Array, t: Array) -> tuple[Array, Array]:
        x = jnp.asarray(x)
        if x.shape != (3,):
            raise InputError(f"x must be one point of shape (3,), not {x.shape}; vmap for many.")
        x = x.astype(jnp.result_type(x, 0.0))
        return x[:, None], jnp.asarray(t, x.dtype)[None]

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        velocity, gradient, acceleration = (v[..., 0] for v in self.sample_particles(*self._one(x, t)))
        return Partials(velocity, *gradient.T, acceleration)

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self.partials(x, t).velocity

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        x, t = self._one(x, t)
        status = jnp.where(self._located(x)[0], Status.OK.value, Status.LEFT_DOMAIN.value)
        if self._time is not None:
            late = ~self._time.locate(t).inside & (status == Status.OK.value)
            status = jnp.where(late, Status.LEFT_TIME_RANGE.value, status)
        return status[0].astype(jnp.int32)

    def _scalar_names(self) -> tuple[str, ...]:
        return tuple(self.fields)

    def _scalar(self, name: str, position: Vector, time: Array) -> tuple[Array, Vector]:
        inside, corners, frame, weights = self._located(position)
        field = jnp.asarray(self.fields[name], position.dtype)
        if field.ndim == 1:
            values = [field[corner] for corner in corners]
        else:
            place = self._time.locate(time)
            k, s = place.cell, place.fraction
            values = [(1 - s) * field[k, corner] + s * field[k + 1, corner] for corner in corners]
        value = total(w * v for w, v in zip(weights, values, strict=True))
        slopes = [total(g * v for g, v in zip(along, values)) for along in zip(*frame.slopes)]
        gradient = stack(*slopes, *[0 * value] * (3 - len(slopes)))
        return jnp.where(inside, value, jnp.nan), jnp.where(inside, gradient, jnp.nan)
