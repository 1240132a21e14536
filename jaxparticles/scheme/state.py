"""What a step reads and what it changes.

A tile is a group of particles that step together. Every array has the particle axis last, except
those that are marked as `Shared`.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxparticles.flows.base import Flow, FlowSample
from jaxparticles.forces.base import Model
from jaxparticles.forces.local import Body, Local
from jaxparticles.history.coefficients import Coefficients, Constants
from jaxparticles.history.memory import Memory
from jaxparticles.history.stepped import SteppedVector, own_weights
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.functions import Fingerprint
from jaxparticles.numerics.products import Vector
from jaxparticles.numerics.time_grid import CHUNK, Multistep
from jaxparticles.scheme.events import EventLog
from jaxparticles.scheme.gradient import SteadyGradient, VaryingGradient
from jaxparticles.scheme.outputs import Wanted
from jaxparticles.scheme.shared import Shared
from jaxparticles.status import Status

Stored = dict[str, Array | SteppedVector | None]  # arrays under their names in checkpoints


def is_shared(node: object) -> bool:
    return isinstance(node, Shared)


class FlowState(Shared):
    """The state of a flow that has one. It takes every step, whatever the particles do."""

    step: Int[Array, ""]

    def stored(self) -> Stored:
        return {"step": self.step}


class Problem(NamedTuple):
    """What all the particles of a run share."""

    flow: Flow
    fluid: Fluid
    multistep: Multistep
    dt: Numbers
    start: Numbers  # on the flow's clock, which float32 runs may set back from the run's
    model: Model
    force_memory: Memory | None
    torque_memory: Memory | None
    parts: tuple[Any, ...]  # each is a `Part`, which is defined in terms of this class
    wanted: Wanted = Wanted()
    offset: Numbers = None  # by which the flow's clock was set back, if it was
    duration: Numbers = None  # of the run, if particles can halt or there are events
    axes: tuple[str, ...] = ()  # of the devices that share particles which act on each other
    fingerprint: Fingerprint | None = None  # of what users' own classes do
    constants: Any = None  # the `Constants` of the multistep formulas and the two memories

    def with_constants(self) -> Self:
        constants = Constants.of(self.multistep, self.force_memory, self.torque_memory)
        return self._replace(constants=constants)

    @property
    def is_coupled(self) -> bool:
        """Whether each particle depends on all the others."""
        return any(part.couples for part in self.parts)

    @property
    def pushes_flow(self) -> bool:
        """Whether the particles act on a flow that has a state."""
        return any(part.shared_points and part.couples for part in self.parts)

    @property
    def shared_points(self) -> int:
        """The size of the grid on which the flow has a state, or zero."""
        return sum(part.shared_points for part in self.parts)

    @property
    def halts_as(self) -> tuple[Status, ...]:
        """The statuses with which a particle can stop within a step."""
        return tuple(status for part in self.parts for status in part.halts_as)

    @property
    def halts(self) -> bool:
        return bool(self.halts_as)

    @property
    def is_abrupt(self) -> bool:
        """Whether a save may need more than an interpolation of the nodes."""
        return any(part.halts_as or part.leaves_trail for part in self.parts)

    @property
    def is_rough(self) -> bool:
        """Whether kicks, noise or coupling lower the order of the steps."""
        return any(part.kicks or part.leaves_trail or part.interacts for part in self.parts)

    @property
    def logs_events(self) -> bool:
        return any(part.faults for part in self.parts)

    @property
    def is_costly(self) -> bool:
        return any(part.is_costly for part in self.parts)


class InitialConditions(NamedTuple):
    """Particles at their release. A value that all share may have a last axis of one."""

    radius: Numbers
    density: Numbers
    position: Numbers
    slip: Numbers
    slip_spin: Numbers
    number: Numbers  # the particle's place in the ensemble
    last_step: Numbers  # each particle counts its steps from its own release
    delay: Numbers  # from the run's start to the release; None when there is none
    velocity: Numbers  # if given, it takes the place of the slip
    properties: dict[str, Numbers]


class Tile(NamedTuple):
    """Everything about a tile's run that stays the same from step to step."""

    problem: Problem
    initial: InitialConditions
    body: Body
    # The history's weights, for kernels that vary by particle but not in time.
    force_weights: Array | None
    torque_weights: Array | None

    @classmethod
    def of(cls, problem: Problem, initial: InitialConditions) -> Self:
        body = Body.immersed(problem.fluid, initial.radius, initial.density, initial.number)
        tile, model = cls(problem, initial, body, None, None), problem.model
        zero = jnp.zeros((3, len(body.radius)), problem.dt.dtype)
        at = tile.in_still_fluid(zero, zero)
        force = own_weights(problem.force_memory, model.force(at).history, problem.dt)
        torque = own_weights(problem.torque_memory, model.moment(at).history, problem.dt)
        return cls(problem, initial, body, force, torque)

    def resized(self, radius: Array, density: Array) -> Self:
        """The same particles, at another size."""
        other = self.of(self.problem, self.initial._replace(radius=radius, density=density))
        return other._replace(initial=self.initial)

    @property
    def is_original(self) -> Bool[Array, " n"]:
        """In a coupled run: who is not one of the copies that fill the tile up."""
        number, axes = self.body.number, self.problem.axes
        first = lax.axis_index(axes) * len(number) if axes else 0
        return number == first + jnp.arange(len(number))

    def in_still_fluid(self, position: Vector, slip: Vector) -> Local:
        """Enough to ask a model for its coefficients."""
        zero = jnp.zeros_like(position)
        still, held = FlowSample(zero, jnp.stack([zero] * 3), zero), self.initial.properties
        return Local(self.body, self.problem.fluid, zero[0], position, slip, zero, still, held)

    def local(self, time: Array, position: Vector, slip: Vector, flow: FlowSample) -> Local:
        """Without a slip spin, at this `time` of the flow's clock."""
        fluid, offset = self.problem.fluid, self.problem.offset
        at = Local(self.body, fluid, time, position, slip, jnp.zeros_like(slip), flow)
        return at if offset is None else at._replace(time=time + offset, flow_time=time)

    def clock(self, elapsed: Array) -> Array:
        """The flow's time, `elapsed` steps of dt after the release, as (1,) or by particle."""
        return self.problem.start + self.since_start(elapsed)

    def since_start(self, elapsed: Array) -> Array:
        """The same instant, counted from the start of the run."""
        time = (self.problem.dt * elapsed).reshape(-1)
        return time if self.initial.delay is None else time + self.initial.delay


class Halt(NamedTuple):
    """Whether a part has stopped a particle within a step, and if so where and when."""

    place: Float[Array, " n"]  # of the step in its chunk; CHUNK while the particle is free
    lag: Float[Array, " n"]  # from the halt to the end of that step, in steps of dt
    position: Vector
    cause: Float[Array, " n"] | None = None  # its `Status`, or zero at a wall; None if only walls

    @classmethod
    def none(cls, position: Vector, parts: tuple[Any, ...]) -> Self:
        zero = jnp.zeros_like(position)
        has_cause = any(part.halts_as and not part.boundaries for part in parts)
        return cls(zero[0] + CHUNK, zero[0], zero, zero[0] if has_cause else None)

    @property
    def is_free(self) -> Bool[Array, " n"]:
        return self.place == CHUNK

    def is_after(self, fraction: Array, coeffs: Coefficients) -> Bool[Array, " n"]:
        """Who is still free at this `fraction` of the step."""
        return self.is_free | (
            (self.place == coeffs.place) & (self.lag < (1 - fraction) * coeffs.length)
        )

    def including(
        self,
        halts: Array,
        position: Vector,
        fraction: Array,
        coeffs: Coefficients,
        cause: Status = Status.OK,
    ) -> Self:
        """With those that stop at this `fraction` of the step. A wall gives no `cause`."""
        return type(self)(
            jnp.where(halts, coeffs.place, self.place),
            jnp.where(halts, (1 - fraction) * coeffs.length, self.lag),
            jnp.where(halts, position, self.position),
            None if self.cause is None else jnp.where(halts, cause.value, self.cause),
        )


class State(NamedTuple):
    """Everything that the next step needs. Its size does not depend on the steps taken."""

    position: Vector
    rounding: Vector | None  # what float32 dropped from the position
    velocities: Float[Array, "5 3 n"]  # the newest five, as a ring
    slip: SteppedVector  # a part may put an offset between this and the true slip
    slip_spin: SteppedVector | None  # None for bubbles
    gradient: SteadyGradient | VaryingGradient
    parts: dict[str, PyTree]  # by each part's name
    halt: Halt | None  # None unless a part can stop particles
    flow: FlowState | None
    events: EventLog | None
