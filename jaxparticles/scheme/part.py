"""How a feature plugs into the core: as a part, with a state and hooks that the step calls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.forces.local import Body, Local, OnRunsClock
from jaxparticles.forces.state import AddedForce
from jaxparticles.history.coefficients import Coefficients
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.functions import Frozen
from jaxparticles.numerics.products import Vector, apply
from jaxparticles.scheme.events import EventLog
from jaxparticles.scheme.jumps import Kick, SmoothPast
from jaxparticles.scheme.noise import Mobility, Noise
from jaxparticles.scheme.preview import Preview
from jaxparticles.scheme.state import (
    FlowState,
    Halt,
    InitialConditions,
    Problem,
    State,
    Stored,
    Tile,
)
from jaxparticles.scheme.timing import Timing
from jaxparticles.status import Status
from jaxparticles.walls import Walls


@dataclass
class Now:
    """A step under way, or the release. Hooks read what is known so far, and change it in place."""

    tile: Tile  # with the sizes that its particles have by now
    flow: Flow  # to be sampled
    position: Vector
    time: Array  # on the flow's clock
    parts: dict[str, PyTree]  # the state of each part; the old one until its part replaces it
    halt: Halt | None = None
    flow_state: FlowState | None = None
    # Who takes this step. The others have stopped or ended, and must act on nothing.
    moving: Bool[Array, " n"] | None = None
    # Who is there as it begins. That includes those who stop in it, even if this is known.
    present: Bool[Array, " n"] | None = None
    events: EventLog | None = None
    is_guarded: bool = False  # whether their values must also stay finite, for a derivative

    before: State = field(init=False)
    coeffs: Coefficients = field(init=False)
    increment: Vector = field(init=False)  # of the slip: extrapolated, and then solved for
    at: Local = field(init=False)
    velocities: Float[Array, "5 3 n"] = field(init=False)
    slip: SteppedVector = field(init=False)  # at the end of the step

    forces: dict[str, AddedForce] = field(default_factory=dict)  # beside the model's, by name
    slip_rates: list[Vector] = field(default_factory=list)  # the true slip's, less the stepped
    reaction: tuple[str, Array] | None = None  # the force that changed the increment, and for whom
    kick: Kick | None = None
    past: SmoothPast | None = None  # as it was before this step, if there is a kick
    # What `moved` adds to the "radius" and the "density", at the moment of the kick.
    jumps: dict[str, Array] = field(default_factory=dict)
    flow_jump: Vector | None = None  # in the flow that a particle meets, if its centre jumps
    received: Vector | None = None  # m_p v − m_f U per displaced mass, from other particles
    noise: Noise | None = None
    mobility: Mobility | None = None
    trail: dict[str, Array] = field(
        default_factory=dict
    )  # rows for a part's `amended`, by its name
    outputs: dict[str, Array] = field(default_factory=dict)  # which must stay finite
    shared_outputs: dict[str, Array] = field(default_factory=dict)  # of the flow as a whole
    errors: list[Array] = field(default_factory=list)  # distances over dt, for `step_error`
    notes: dict[str, Any] = field(default_factory=dict)  # from a part's hook to its later ones

    @property
    def body(self) -> Body:
        """As it was at the start of the step, until the flow has been sampled."""
        return self.tile.body

    def masked(self, values: Array) -> Array:
        """Zero for the particles that do not move, where a derivative needs that."""
        if not self.is_guarded or self.moving is None or values.shape[-1] != len(self.moving):
            return values
        return jnp.where(self.moving, values, 0)

    def true_slip(self, stepped: Vector) -> Vector:
        for part in self.tile.problem.parts:
            stepped = part.slip(self.parts.get(part.name), stepped)
        return stepped

    def following(self, velocity: SteppedVector) -> tuple[SteppedVector, Vector]:
        """The flow's velocity along the path, with its new value; and its smooth slope."""
        flow, dt = self.at.flow, self.tile.problem.dt
        if self.kick is not None and self.past is not None:
            stretch = dt * apply(flow.gradient, self.kick.velocity)
            velocity = self.past.bent(velocity, self.kick, stretch, self.coeffs)
        if self.noise is not None and self.noise.velocity is not None:
            velocity = velocity._replace(value=velocity.value + self.noise.velocity)
        if self.flow_jump is not None:
            velocity = velocity._replace(value=velocity.value + self.flow_jump)
        return velocity.following(flow.velocity, self.coeffs, dt)

    @property
    def flow_on_runs_clock(self) -> Flow:
        offset = self.tile.problem.offset
        return self.flow if offset is None else OnRunsClock(self.flow, offset)


class Between(NamedTuple):
    """Some saves, and the five nodes from which each is interpolated. q is one or n."""

    trail: list[Float[Array, "save row n"]]  # of the steps that ended at those nodes, and the next
    times: list[Float[Array, "save q"]]  # of the same six, from the save, in steps of dt
    weights: Float[Array, "save 5 q"]
    node: Int[Array, "save q"]  # the number of the fifth


class Part(eqx.Module):
    """A feature of a run. Every hook does nothing unless it is overridden.

    A part's fields are what all particles share. Its state is `now.parts[name]`, any tree of
    arrays whose last axis is the particle's.
    """

    name: ClassVar[str]

    # What the rest of the run must know.

    @property
    def couples(self) -> bool:
        """Whether it needs all particles at once. They then share one tile and one derivative."""
        return False

    @property
    def only_watches(self) -> bool:
        """Whether it leaves the tracks as they are, although it `couples`."""
        return False

    @property
    def interacts(self) -> bool:
        return self.couples and not self.only_watches

    @property
    def faults(self) -> tuple[Exception, ...]:
        """For the one part that keeps `now.events`: the error or warning for each of its bits."""
        return ()

    @property
    def shared_points(self) -> int:
        """The size of the grid of its `FlowState`, if it has one."""
        return 0

    @property
    def halts_as(self) -> tuple[Status, ...]:
        """The statuses that it gives to the particles that it halts."""
        return ()

    @property
    def leaves_trail(self) -> bool:
        """Whether each step sets `now.trail`, which the saves then need."""
        return False

    @property
    def boundaries(self) -> Walls:
        """The walls at which it stops or turns particles."""
        return ()

    @property
    def kicks(self) -> bool:
        return False

    @property
    def needs_short_start(self) -> bool:
        """Whether the first steps must be very short, however loose the tolerance."""
        return True

    @property
    def is_costly(self) -> bool:
        """Whether it takes many times the work and the memory of the rest of a step."""
        return False

    @property
    def working_numbers(self) -> int:
        """The memory that it needs within a step, for each particle, if that is much."""
        return 0

    @property
    def functions(self) -> dict[str, Frozen]:
        """The user's functions of a particle that it holds, under names for messages."""
        return {}

    def goes_in_blocks(self, state: PyTree) -> bool:
        """Whether its only memory of the newest steps is in `SteppedVector`s without history."""
        return False

    # At the release, in this order.

    def placed(self, now: Now) -> None:
        """Before the flow is sampled."""

    def released(self, now: Now) -> None:
        """Set the part's state, given `now.at`."""

    def held(self, now: Now, acceleration: Vector) -> Vector:
        """The acceleration at the release, after any constraint."""
        return acceleration

    # In each step, in this order.

    def displaced(self, now: Now) -> None:
        """The position and the slip's increment are extrapolated. Add any `now.noise`."""

    def moved(self, now: Now) -> None:
        """The move is known, but for what may be in its way."""

    def sampled(self, now: Now) -> None:
        """`now.at` holds the flow at the new position."""

    def loaded(self, now: Now) -> None:
        """The spin is known too, and the forces are about to be balanced."""

    def solved(self, now: Now) -> None:
        """`now.increment` balances them."""

    def finished(self, now: Now) -> None:
        """`now.at`, `now.slip` and `now.velocities` hold the end of the step."""

    # What the time loop asks about the part's state.

    def slip(self, state: PyTree, stepped: Vector) -> Vector:
        """The true slip, from the variable that the scheme steps."""
        return stepped

    def monitored(self, state: PyTree, elapsed: Array | float) -> dict[str, Array]:
        """Numbers, one for each particle, whose largest values the run keeps.

        `elapsed` is the time since the release, in steps of dt.
        """
        return {}

    def weighed(
        self, peaks: dict[str, Array], error: Array, distance: Array
    ) -> tuple[Array, Array]:
        """The error of the moves and the distance travelled, both over dt, as they should count."""
        return error, distance

    def error(self, state: PyTree, peaks: dict[str, Array], distance: Array) -> Array | float:
        """Its share of `step_error`, from those values and the `distance` travelled over dt."""
        return 0.0

    def brief_error(self, state: PyTree, peaks: dict[str, Array]) -> Array | float:
        """A distance by which the track is wrong for only a few steps."""
        return 0.0

    def checks(self, state: PyTree, peaks: dict[str, Array]) -> dict[str, Array]:
        """Further fields of the result, from those values."""
        return {}

    def extremes(self, peaks: dict[str, Array]) -> dict[str, Array]:
        """Values whose largest go to its `range_problems`. A "radius" replaces the first one."""
        return {}

    def halted(self, tile: Tile, position: Vector) -> tuple[Array, Array]:
        """The status of particles that its walls have halted here, and the wall's number."""
        raise NotImplementedError

    def amended(self, tile: Tile, between: Between) -> dict[str, Float[Array, "save row n"]]:
        """What its trail adds to the interpolated outputs, by their names."""
        return {}

    def saved_position(self, tile: Tile, position: Vector, origin: Vector) -> Vector:
        """A position on a path that is not smooth, put where it can have come from `origin`."""
        return position

    def stored(self, state: PyTree) -> Stored:
        """Names for the state's arrays in checkpoints, which must never change."""
        return {}

    # Before and after the run.

    def step(
        self,
        flow: Flow,
        fluid: Fluid,
        particles: Particles,
        model: Model,
        duration: float,
        dt: float | None,
    ) -> float | None:
        """The step, given the one that is asked for. None leaves it to the flow's gradient."""
        return dt

    def resolves(self, run: Preview, step: float) -> bool:
        """Whether this step is short enough. If not, a default step is halved."""
        return True

    def invalid(self, problem: Problem, initial: InitialConditions) -> Numbers:
        """The particles whose input would have been refused, had it been readable."""
        return False

    def doubts(self, problem: Problem, particles: Particles) -> list[Warning]:
        """Warnings before the run."""
        return []

    def range_problems(self, problem: Problem, extremes: Mapping[str, float]) -> list[Warning]:
        """Warnings after the run, from the largest of its `extremes` over all particles."""
        return []

    def carrier(
        self, problem: Problem, timing: Timing, last: FlowState, saved: Mapping[str, Numbers]
    ) -> Any:
        """`result.carrier`, from its `FlowState` at the end and the saves of shared outputs."""

    def concerns(self, problem: Problem, timing: Timing, carrier: Any) -> list[Warning]:
        """Warnings after the run."""
        return []
