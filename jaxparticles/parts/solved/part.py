"""The solved flow's share of a step.

The flow takes the same steps as the particles. They then sample it at the new time, and its
acceleration comes from the velocities sampled along each path. So a particle's momentum changes
by exactly the forces on it, whatever the flow does within a step.

A step of the flow assumes that the particles push as they did in the step before. Once they have
stepped too, the flow gets the difference. That is accurate to second order and keeps momentum.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence import modes, spectral
from jaxparticles.flows.turbulence.carrier import Carrier
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.flows.turbulence.splines import snapshot, spread
from jaxparticles.forces.base import Model
from jaxparticles.forces.custom import custom_force
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics import slabs
from jaxparticles.numerics.arrays import Numbers, is_traced, known_value, namespace
from jaxparticles.numerics.products import Vector, apply
from jaxparticles.numerics.slabs import Slabs, on_slabs
from jaxparticles.parts.solved import planning
from jaxparticles.scheme.node import is_moderate, length
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import FlowState, Problem, Stored
from jaxparticles.scheme.timing import Timing

# A particle errs by about this share of the velocity that the flow lacked when it was sampled.
# With it, the estimate was within a factor of three from 5 to 4,000 particles.
_ERROR_OF_PUSH = 0.7


class Field(FlowState):
    """The solved flow. Each device holds all of it, or its slab if the flow is split."""

    slabs: Slabs
    push_slabs: Slabs | None

    @property
    def spectrum(self) -> modes.Spectrum:
        return self.slabs.values

    @property
    def push(self) -> modes.Spectrum | None:
        """The acceleration by the particles in the last step."""
        return None if self.push_slabs is None else self.push_slabs.values

    def holding(
        self, step: Array, spectrum: modes.Spectrum, push: modes.Spectrum | None
    ) -> "Field":
        pushed = None if push is None else self.slabs.holding(push)
        return Field(step, self.slabs.holding(spectrum), pushed)

    def stored(self) -> Stored:
        return {"spectrum": self.spectrum, "push": self.push, "step": self.step}


class Along(NamedTuple):
    """What each particle must remember of the flow."""

    velocity: SteppedVector  # the flow's, along the path
    momentum: Vector | None  # m_p v − m_f U, per displaced mass; None without feedback
    others: Vector | None  # what changes that momentum, apart from the disturbance force


class SolvedFlow(Part):
    """The flow itself is the problem's. Forcing and feedback are left out if they are zero."""

    name: ClassVar[str] = "solved"

    cells: int = eqx.field(static=True)
    is_forced: bool = eqx.field(static=True)
    is_pushed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, flow: NavierStokes) -> Self:
        return cls(
            len(flow.velocity), *(is_traced(v) or bool(v) for v in (flow.power, flow.parcel))
        )

    @property
    def couples(self) -> bool:
        return self.is_pushed

    @property
    def shared_points(self) -> int:
        return self.cells**3

    def _equations(self, problem: Problem) -> spectral.Equations:
        viscosity = problem.fluid.viscosity / problem.fluid.density
        equations = planning.flow_of(problem)._equations(viscosity, problem.dt.dtype)
        return equations if self.is_forced else equations._replace(power=None, random=None)

    def _become(self, now: Now, field: Field) -> None:
        now.flow_state = field
        now.flow = snapshot(field.spectrum, self._equations(now.tile.problem).length)

    def _measure(self, now: Now) -> None:
        spectrum, equations = _field(now).spectrum, self._equations(now.tile.problem)
        measures = spectral.measures(spectrum, equations)[:, None]
        now.shared_outputs |= {"energy": measures[0], "dissipation": measures[1]}
        now.shared_outputs["mean_velocity"] = measures[2:]
        shells = modes.energy_by_shell(spectrum)[:, None]
        now.shared_outputs["spectrum"] = shells * (equations.length / (2 * np.pi))

    def _momentum(self, now: Now) -> tuple[Vector, Vector] | tuple[None, None]:
        if not self.is_pushed:
            return None, None
        at, ratio = now.at, now.at.body.density_ratio
        others = (ratio - 1) * at.fluid.gravity[:, None] - apply(at.flow.gradient, at.slip)
        others = sum((custom_force(force, at) for force in now.tile.problem.model.forces), others)
        return (ratio - 1) * at.flow.velocity + ratio * at.slip, others

    def placed(self, now: Now) -> None:
        spectrum = planning.flow_of(now.tile.problem)._spectrum(now.position.dtype)
        push = jax.tree.map(jnp.zeros_like, spectrum) if self.is_pushed else None
        self._become(now, Field(jnp.zeros((), jnp.int32), spectrum, push))

    def released(self, now: Now) -> None:
        problem, flow = now.tile.problem, now.at.flow
        now.parts[self.name] = Along(SteppedVector.start(flow.velocity), *self._momentum(now))
        self._measure(now)
        if problem.wanted.needs_balance or "flow_acceleration" in problem.wanted:
            equations = self._equations(problem)
            change = snapshot(
                spectral.rate_of_change(_field(now).spectrum, equations), equations.length
            )
            acceleration = (
                flow.acceleration + change.sample_particles(now.position, now.time).velocity
            )
            now.at = now.at._replace(flow=flow._replace(acceleration=acceleration))

    def moved(self, now: Now) -> None:
        """The flow takes its step. After the run's last one it stands still."""
        field, problem = _field(now), now.tile.problem
        goes_on = field.step < now.tile.initial.last_step[0]
        duration = jnp.where(goes_on, problem.dt * now.coeffs.length, 0)
        time, advanced = problem.dt * now.coeffs.time - duration, jax.checkpoint(spectral.advanced)
        spectrum = advanced(field.spectrum, self._equations(problem), duration, field.push, time)
        self._become(now, field.holding(field.step + 1, spectrum, field.push))

    def sampled(self, now: Now) -> None:
        """Complete the snapshot's sample with DU/Dt."""
        along, flow = now.parts[self.name], now.at.flow
        velocity, along_path = now.following(along.velocity)
        now.parts[self.name] = along._replace(velocity=velocity)
        acceleration = along_path - apply(flow.gradient, now.at.slip)
        now.at = now.at._replace(flow=flow._replace(acceleration=acceleration))

    def finished(self, now: Now) -> None:
        if self.is_pushed:
            self._push(now)
        self._measure(now)

    def _push(self, now: Now) -> None:
        """Give the impulse of the disturbance force in this step back to the flow."""
        problem, at, field, old = now.tile.problem, now.at, _field(now), now.parts[self.name]
        now.parts[self.name] = new = Along(old.velocity, *self._momentum(now))
        assert field.push is not None
        duration, cube = problem.dt * now.coeffs.length, self._equations(problem).length
        gained = new.momentum - old.momentum - duration / 2 * (new.others + old.others)
        gained = gained if now.received is None else gained - now.received
        # Given at the end of the step's path, the impulse would be accurate only to first order.
        middle = at.position - duration / 2 * (at.flow.velocity + at.slip)
        pushes = now.tile.is_original & is_moderate(length(gained) + length(middle))
        pushes = pushes if now.moving is None else pushes & now.moving
        # A chunk that is taken again knows already who halts in this step.
        pushes = pushes if now.halt is None else pushes & now.halt.is_free
        volume = 4 / 3 * np.pi * (at.body.radius * self.cells / cube) ** 3  # in cells
        parcel = jnp.asarray(planning.flow_of(problem).parcel, cube.dtype)
        impulse = jnp.where(pushes, -volume * gained, 0) * parcel
        change = spread(impulse, jnp.where(pushes, middle, 0), field.spectrum, cube, pushes)
        count = pushes.sum(dtype=cube.dtype)
        if modes.is_slab(change):  # which has the push of every device's particles already
            count = slabs.total(count)
        elif problem.axes:
            change, count = lax.psum((change, count), problem.axes)
        is_due = field.step <= now.tile.initial.last_step[0]
        push = jnp.where(is_due, modes.admissible(change) / duration, field.push)
        correction = duration * (push - field.push)
        now.flow_state = field.holding(field.step, field.spectrum + correction, push)
        # With fewer particles than modes, the correction is concentrated where the particles are.
        sparseness = jnp.maximum(
            (2.0 * modes.cutoff(self.cells) + 1) ** 3 / jnp.maximum(count, 1), 1
        )
        lacked = sparseness**0.25 * jnp.sqrt(modes.mean_square(lax.stop_gradient(correction)))
        now.errors.append(_ERROR_OF_PUSH * now.coeffs.length * lacked)

    def stored(self, state: Along) -> Stored:
        return {
            "fluid_velocity": state.velocity,
            "momentum": state.momentum,
            "others": state.others,
        }

    def step(
        self,
        flow: Flow,
        fluid: Fluid,
        particles: Particles,
        model: Model,
        duration: float,
        dt: float | None,  # type: ignore[override]
    ) -> float:
        assert isinstance(flow, NavierStokes)
        return planning.choose_step(flow, fluid, particles, model, duration, dt)

    def doubts(self, problem: Problem, particles: Particles) -> list[Warning]:
        return planning.doubts(problem, particles)

    def range_problems(self, problem: Problem, extremes: Mapping[str, float]) -> list[Warning]:
        return planning.own_push(problem, extremes["radius"]) if "radius" in extremes else []

    def concerns(self, problem: Problem, timing: Timing, carrier: Carrier) -> list[Warning]:
        return planning.concerns(problem, timing, carrier)

    def carrier(
        self, problem: Problem, timing: Timing, last: FlowState, saved: Mapping[str, Numbers]
    ) -> Carrier:
        flow, equations = planning.flow_of(problem), self._equations(problem)
        assert isinstance(last, Field)
        duration, dtype = timing.end - timing.start, problem.dt.dtype
        if known_value(last.step) == 0:  # the blank result from which a file is laid out
            velocity = np.zeros(flow.velocity.shape, dtype)
        else:
            # An extended run can end between two steps.
            reached = timing.dt * timing.grid.time(np.array(timing.steps))
            rest = np.array([reached, duration - reached], dtype)
            given = last, equations, rest if rest[1] > 1e-9 * timing.dt else None
            velocity = on_slabs(_velocity, last.slabs.mesh, *given)
        random = flow._random and flow._random.later(duration, flow.length, flow.power)
        end = flow._with(velocity=velocity, _random=random, _viscosity=equations.viscosity)
        # Between steps, a shell that is only just filling can be interpolated to below zero.
        spectrum = namespace(saved["spectrum"]).maximum(saved["spectrum"], 0)
        return Carrier(**{**saved, "spectrum": spectrum}, flow=end)


def _field(now: Now) -> Field:
    assert isinstance(now.flow_state, Field)
    return now.flow_state


def _velocity(field: Field, equations: spectral.Equations, rest: Array | None) -> Array:
    """`rest` holds the field's time, and how much later the velocity is wanted."""
    spectrum = field.spectrum
    if rest is not None:
        spectrum = spectral.advanced(spectrum, equations, rest[1], field.push, rest[0])
    return jnp.moveaxis(modes.to_field(spectrum), 0, -1)
