"""Particles in a mesh: each remembers its cell, and is followed from there to the next."""

import math
from collections.abc import Iterable
from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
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
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import Halt
from jaxparticles.walls import Walls, along, can_bounce, distance_to

_STEPS_PER_TIME_SCALE, _FEWEST_STEPS = 16, 256
# A wall stands for the boundary where it is this near, in lengths of the cell, and this parallel.
_NEAR, _PARALLEL = 0.1, 0.5


class Path(NamedTuple):
    cells: tuple[Int[Array, " n"], ...]  # one for each mesh in the flow
    velocity: SteppedVector | None  # the fluid's; tracers have no use for it


def _meshes(flow: Flow) -> list[MeshFlow]:
    return [term for term in flow._terms() if isinstance(term, MeshFlow)]


def _tell(now: Now, position: Vector, cells: Iterable[Array], moving: Array) -> None:
    """Have the flow sampled in these cells, or by a walk from them."""
    known = (Known(position, cell, moving) for cell in cells)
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
        _tell(now, now.position, cells, jnp.asarray(True))

    def released(self, now: Now) -> None:
        if self.has_inertia:
            velocity = SteppedVector.start(now.at.flow.velocity)
            now.parts[self.name] = now.parts[self.name]._replace(velocity=velocity)

    def displaced(self, now: Now) -> None:
        """Other parts may look at the flow near the step's start."""
        _tell(now, now.before.position, now.parts[self.name].cells, _moving(now, now.before.halt))

    def moved(self, now: Now) -> None:
        path, found = now.parts[self.name], []
        walls = tuple(wall for part in now.tile.problem.parts for wall in part.boundaries)
        for mesh, cell in zip(_meshes(now.flow), path.cells, strict=True):
            found.append(_followed(now, mesh, cell, walls))
        now.parts[self.name] = path._replace(cells=tuple(jnp.maximum(cell, 0) for cell in found))
        _tell(now, now.position, found, _moving(now, now.halt))

    def loaded(self, now: Now) -> None:
        """Take the change of the fluid's velocity along the path from the velocity itself.

        The balance takes it from the gradient, which on a mesh is not the velocity's derivative.
        The difference would push a heavy particle, most of all in a coarse boundary layer.
        """
        path, at = now.parts[self.name], now.at
        if (velocity := path.velocity) is None:
            return
        velocity, change = now.following(velocity)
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


def _moving(now: Now, halt: Halt | None) -> Array:
    moving = jnp.asarray(True) if now.moving is None else now.moving
    return moving if halt is None else moving & halt.is_free


def _followed(now: Now, mesh: MeshFlow, cell: Array, walls: Walls) -> Array:
    """The cell at the end of the move. One that meets the boundary ends there, in no cell."""
    old, new, d = now.before.position, now.position, mesh.points.shape[1]
    cell, end = walk(mesh._cells, cell, list(old[:d]), list(new[:d]), _moving(now, now.before.halt))
    has_halted = ~_moving(now, now.halt)

    def blocked() -> tuple:
        leaves, found = (end != ARRIVED) & (end != WALKING), jnp.where(end == ARRIVED, cell, NONE)
        fraction, beyond, normal = exit_of(mesh._cells, cell, end, old, new)
        if (halt := now.halt) is None:
            return jnp.where(leaves, lax.stop_gradient(beyond), new), halt, found
        corners = jnp.asarray(mesh.points, new.dtype)[jnp.asarray(mesh._cells.corners)[cell]]
        point, reach = old + fraction * (new - old), _NEAR * jnp.ptp(corners, axis=1).max(axis=1)
        sticks, turns = _at_walls(walls, *lax.stop_gradient((point, normal, leaves * reach)))
        # A wall that lies far behind the boundary was never reached.
        stays = has_halted & (sticks | turns | (along(new - point, new - point) < reach**2))
        leaves &= ~stays
        halt = jax.tree.map(partial(jnp.where, leaves), now.before.halt, halt)
        if can_bounce(walls):  # The path may have turned, so that only its chord cuts a corner.
            anew = find(mesh._cells, mesh._tree, list(new[:d]), leaves & turns)
            found, leaves = jnp.maximum(found, anew), leaves & (anew == NONE)
        sticks &= leaves
        position = jnp.where(leaves, jnp.where(sticks, point, lax.stop_gradient(beyond)), new)
        halt = halt.including(sticks, point, fraction, now.coeffs)
        return position, halt, jnp.where(stays | sticks, cell, found)

    now.position, now.halt, cell = lax.cond(
        (end != ARRIVED).any(), blocked, lambda: (new, now.halt, cell)
    )
    return cell


def _at_walls(walls: Walls, point: Vector, normal: Vector, reach: Array) -> list[Array]:
    """Whether the mesh's facet here stands for a wall that stops particles, or that turns them."""
    found = [jnp.zeros(reach.shape, bool)] * 2
    for wall in walls:
        gap, slope = distance_to(wall, point, reach)
        turns, facing = wall.restitution is not None, along(slope, normal)
        # The far side of a thin channel faces the other way. So does a wall that a chord has cut.
        found[turns] |= (abs(gap) < reach) & ((abs(facing) if turns else facing) > _PARALLEL)
    return found
