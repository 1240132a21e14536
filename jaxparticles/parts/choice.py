"""Which parts a run has, in the order of their hooks, and which of them cannot go together."""

import numpy as np

from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.forces.base import Model
from jaxparticles.forces.custom import Particle
from jaxparticles.matter import Bubbles, Particles, Tracers
from jaxparticles.parts.collisions.merging_part import Merging
from jaxparticles.parts.collisions.part import Touching
from jaxparticles.parts.diffusion.part import Diffusing
from jaxparticles.parts.located import Located
from jaxparticles.parts.memory import ModelMemory
from jaxparticles.parts.properties.part import Properties
from jaxparticles.parts.solved.part import SolvedFlow
from jaxparticles.parts.tracers import Following, NoForce
from jaxparticles.parts.walls.bouncing_part import Bouncing
from jaxparticles.parts.walls.drag import WallDrag
from jaxparticles.parts.walls.part import Boundary
from jaxparticles.parts.walls.random_walk import Scattering
from jaxparticles.scheme.part import Part
from jaxparticles.walls import Walls, can_bounce


def model_for(model: Model, flow: Flow, particles: Particles) -> Model:
    """The model that these particles obey in this flow."""
    if isinstance(particles, Tracers):
        return NoForce()
    return model.prepared(flow, isinstance(particles, Bubbles))


def choose_parts(
    flow: Flow,
    particles: Particles,
    model: Model,
    walls: Walls,
    diffusion: Diffusion | None,
    collisions: Collisions | None,
    properties: Properties | None,
    start: float,
    example: Particle,
) -> tuple[Part, ...]:
    """A part sees what those before it have done: each reads the properties, for one."""
    dtype = example.position.dtype
    tracers = Following() if isinstance(particles, Tracers) else None
    memory = ModelMemory(model.wake_quadrature(flow), model._follows_wake(flow))
    kind = Scattering if diffusion else Bouncing if can_bounce(walls) else Boundary
    boundary = kind.around(particles, walls, dtype) if walls else None
    lacks = "Tracers have no size" if tracers else None
    lacks = lacks if model._has_drag else f"'{model.name}' has no drag"
    diffusing = diffusion and Diffusing.of(diffusion, flow, lacks, dtype)
    dragging = tuple(wall for wall in (boundary.walls if boundary else ()) if wall.drag)
    drag = WallDrag(dragging, diffusion is not None) if dragging and not tracers else None
    solved = SolvedFlow.of(flow) if isinstance(flow, NavierStokes) else None

    if boundary and boundary.kicks and memory.wake:
        raise InputError(
            f"In this flow '{model.name}' follows the wake by a quadrature along a smooth path, "
            "so particles cannot bounce. Give it wake='surrogate', or leave the restitution out."
        )
    if boundary and boundary.kicks and tracers:
        raise InputError(
            "Tracers have no inertia, so they cannot bounce. Leave the restitution out."
        )
    if drag and (lacks or isinstance(particles, Bubbles)):
        reason = lacks or "bubbles are not rigid"
        raise InputError(
            f"A wall's drag=True raises the viscous drag on a rigid sphere, and {reason}. "
            "Leave it out."
        )
    if boundary and solved and solved.couples:
        raise InputError(
            "The fluid of a NavierStokes flow passes through walls, so momentum would not be "
            "kept. Leave out the walls, or set parcel to 0."
        )
    is_late = particles.release is not None and np.any(np.array(particles.release) != start)
    if solved and is_late:
        raise InputError(
            "A NavierStokes flow steps together with its particles, so all are released at the "
            "start. For a later release, run up to that time and go on from result.carrier.flow."
        )
    if collisions and tracers:
        raise InputError("Tracers have no size, so they cannot collide. Use Spheres.")
    if collisions and diffusion:
        raise InputError(
            "With diffusion the path within a step is not known, so contacts would be missed. "
            "Leave out the diffusion or the collisions."
        )
    if collisions and is_late:
        raise InputError(
            "Particles that collide step together, so all are released at the start. Leave out "
            "release."
        )
    merges = collisions is not None and collisions.merge
    if merges and boundary and boundary.kicks:
        raise InputError(
            "Particles that merge cannot also bounce. Leave out the wall's restitution, or merge."
        )
    if merges and memory.wake:
        raise InputError(
            f"In this flow '{model.name}' follows the wake by a quadrature along a smooth path, "
            "so particles cannot merge. Give it wake='surrogate', or leave merge out."
        )
    meeting = Merging if merges else Touching
    touching = collisions and meeting.of(collisions, flow, particles, example)
    located = Located.of(flow, particles)
    parts = properties, tracers, memory, boundary, touching, located, drag, diffusing, solved
    return tuple(part for part in parts if part)
