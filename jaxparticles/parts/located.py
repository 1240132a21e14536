"""Particles in a mesh: each remembers its cell, and is followed from there to the next."""

import math
from functools import reduce
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxparticles.flows.base import Flow
from jaxparticles.flows.mesh.cells import NONE
from jaxparticles.flows.mesh.flow import Known, MeshFlow
from jaxparticles.flows.mesh.search import find
from jaxparticles.flows.mesh.walk import ARRIVED, WALKING, exit_of, walk
from jaxparticles.forces.base import Model
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.matter import Fluid, Particles, Tracers
from jaxparticles.numerics.products import Vector, apply
from jaxparticles.parts.walls.part import Boundary
from jaxparticles.scheme.part import Now, Part
from jaxparticles.walls import Walls, along, distance_to

_STEPS_PER_TIME_SCALE, _FEWEST_STEPS = 16, 256
# A wall stands for the boundary where it is this near, in lengths of the cell, and this parallel.
_NEAR, _PARALLEL = 0.1, 0.5


class Path(NamedTuple):
    cells: tuple[Int[Array, " n"], ...]  # one for each mesh in the flow
    velocity: SteppedVector | None  # the fluid's; tracers have no use for it


def _meshes(flow: Flow) -> list[MeshFlow]:
    return [term for term in flow._terms() if isinstance(term, MeshFlow)]


def _tell(now: Now, cells: list[Array], moving: Array) -> None:
    """Have the flow sampled in these cells."""
    known = (Known(now.position, cell, moving) for cell in cells)
    now.flow = now.flow._map(
        lambda f: f._with(_known=next(known)) if isinstance(f, MeshFlow) else f
    )


class Located(Part):
    """It comes after every part that moves particles."""

    name: ClassVar[str] = "mesh"

    has_inertia: bool = eqx.field(static=True)

    @classmethod
    def of(cls, flow: Flow, particles: Particles) -> Self | None:
        return cls(not isinstance(particles, Tracers)) if _meshes(flow) else None

    @property
    def needs_short_start(self) -> bool:
        return False

    def placed(self, now: Now) -> None:
        cells = [mesh._cell_of(now.position) for mesh in _meshes(now.flow)]
        now.parts[self.name] = Path(tuple(jnp.maximum(cell, 0) for cell in cells), None)
        _tell(now, cells, jnp.asarray(True))

    def released(self, now: Now) -> None:
        if self.has_inertia:
            velocity = SteppedVector.start(now.at.flow.velocity)
            now.parts[self.name] = now.parts[self.name]._replace(velocity=velocity)

    def moved(self, now: Now) -> None:
        path, found = now.parts[self.name], []
        parts = now.tile.problem.parts
        walls = next((part.walls for part in parts if isinstance(part, Boundary)), ())
        for mesh, cell in zip(_meshes(now.flow), path.cells, strict=True):
            found.append(_followed(now, mesh, cell, walls))
        now.parts[self.name] = path._replace(cells=tuple(jnp.maximum(cell, 0) for cell in found))
        _tell(now, found, _moving(now))

    def loaded(self, now: Now) -> None:
        """Take the change of the fluid's velocity along the path from the velocity itself.

        The balance takes it from the gradient, which on a mesh is not the velocity's derivative.
        The difference would push a heavy particle, most of all in a coarse boundary layer.
        """
        path, at, dt = now.parts[self.name], now.at, now.tile.problem.dt
        if (velocity := path.velocity) is None:
            return
        if now.kick is not None and now.past is not None:
            stretch = dt * apply(at.flow.gradient, now.kick.velocity)
            velocity = now.past.bent(velocity, now.kick, stretch, now.coeffs)
        velocity, change = velocity.following(at.flow.velocity, now.coeffs, dt)
        now.parts[self.name] = path._replace(velocity=velocity)
        now.slip_rates.append(change - at.flow.acceleration - apply(at.flow.gradient, at.slip))

    def step(
        self,
        flow: Flow,
        fluid: Fluid,
        particles: Particles,
        model: Model,
        duration: float,
        dt: float | None,
    ) -> float | None:
        """The shear at a release beside a wall would ask for far too many steps."""
        if dt or type(flow) is not MeshFlow or model._follows_wake(flow):
            return dt
        if (scale := flow.time_scale()) is None:
            return None
        steps = max(_STEPS_PER_TIME_SCALE * duration / scale, _FEWEST_STEPS)
        return duration / 2 ** math.ceil(math.log2(steps))


def _moving(now: Now) -> Array:
    moving = jnp.asarray(True) if now.moving is None else now.moving
    return moving if now.halt is None else moving & now.halt.is_free


def _followed(now: Now, mesh: MeshFlow, cell: Array, walls: Walls) -> Array:
    """The cell at the end of the move. One that meets the boundary ends there, in no cell."""
    old, new, d = now.before.position, now.position, mesh.points.shape[1]
    cell, end = walk(mesh._cells, cell, list(old[:d]), list(new[:d]), _moving(now))

    def blocked() -> tuple:
        leaves = (end != ARRIVED) & (end != WALKING)
        fraction, beyond, normal = exit_of(mesh._cells, cell, end, old, new)
        point, halt, found = old + fraction * (new - old), now.halt, jnp.full_like(cell, NONE)
        at = lax.stop_gradient(point)
        behind = [leaves & near for near in _at_walls(mesh, walls, cell, at, normal)]
        if turning := [b for b, w in zip(behind, walls, strict=True) if w.restitution is not None]:
            # The path has bounced, and only the straight line cuts the corner.
            anew = find(mesh._cells, mesh._tree, list(new[:d]), reduce(jnp.logical_or, turning))
            found, leaves = anew, leaves & (anew == NONE)
        position = jnp.where(leaves, lax.stop_gradient(beyond), new)
        for index, wall in enumerate(walls):
            if wall.restitution is None:
                assert halt is not None
                sticks = leaves & behind[index] & halt.is_free
                halt = halt.including(sticks, point, fraction, now.coeffs, index)
                position, found = jnp.where(sticks, point, position), jnp.where(sticks, cell, found)
        return position, halt, jnp.where(end == ARRIVED, cell, found)

    now.position, now.halt, cell = lax.cond(
        (end != ARRIVED).any(), blocked, lambda: (new, now.halt, cell)
    )
    return cell


def _at_walls(mesh: MeshFlow, walls: Walls, cell: Array, point: Vector, normal: Vector) -> list:
    """Whether each wall is the true surface that the mesh's facets only approximate here."""
    corners = jnp.asarray(mesh.points, point.dtype)[jnp.asarray(mesh._cells.corners)[cell]]
    reach = _NEAR * jnp.ptp(corners, axis=1).max(axis=1)
    found = (distance_to(wall, point) for wall in walls)
    return [(abs(gap) < reach) & (along(slope, normal) > _PARALLEL) for gap, slope in found]
