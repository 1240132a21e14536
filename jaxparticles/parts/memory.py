"""What a force model remembers along the path, such as its wake or Faxén's terms."""

from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array

from jaxparticles.forces.state import ModelState, Step
from jaxparticles.numerics.products import Vector, materialised
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import Stored
from jaxparticles.wake.network import WORKING_NUMBERS
from jaxparticles.wake.quadrature import Quadrature


class ModelMemory(Part):
    """The part that carries a `ModelState`, which is all that the author of a model writes."""

    name: ClassVar[str] = "model"

    wake: Quadrature | None = eqx.field(static=True)
    follows_wake: bool = eqx.field(static=True)  # by that quadrature, or else by the surrogate

    @property
    def needs_short_start(self) -> bool:
        return False  # The model says so itself.

    @property
    def is_costly(self) -> bool:
        return self.wake is not None

    @property
    def working_numbers(self) -> int:
        return (
            WORKING_NUMBERS * self.follows_wake if self.wake is None else self.wake.working_numbers
        )

    def goes_in_blocks(self, state: ModelState) -> bool:
        return not jax.tree.leaves(state)

    def released(self, now: Now) -> None:
        problem, flow = now.tile.problem, now.flow_on_runs_clock
        now.parts[self.name] = state = problem.model.start(now.at, flow, problem.force_memory)
        if type(state) is not ModelState and problem.wanted.needs_balance:
            force, rate = state.at_release(now.at, flow)
            now.forces[state.force_name] = lambda at: force
            now.slip_rates += [] if rate is None else [rate]

    def sampled(self, now: Now) -> None:
        if type(now.parts[self.name]) is ModelState:
            return
        # Many loops now read the gradient, and each would compute it again.
        flow = now.at.flow
        now.at = now.at._replace(flow=flow._replace(gradient=materialised(flow.gradient)))
        jump = None if now.kick is None else now.kick.velocity
        step = Step(now.flow_on_runs_clock, now.coeffs, now.tile.problem.dt, now.masked, jump)
        state, force = now.parts[self.name].advanced(now.at, step)
        now.parts[self.name], now.forces[state.force_name] = state, force
        now.at = now.at._replace(slip=state.slip(now.at.slip))
        now.slip_rates += [] if (rate := state.slip_rate(step)) is None else [rate]

    def slip(self, state: ModelState, stepped: Vector) -> Vector:
        return state.slip(stepped)

    def monitored(self, state: ModelState, elapsed: Array | float) -> dict[str, Array]:
        return state.monitored()

    def error(self, state: ModelState, peaks: dict[str, Array], distance: Array) -> Array | float:
        return state.error(peaks) / distance

    def checks(self, state: ModelState, peaks: dict[str, Array]) -> dict[str, Array]:
        return state.checks(peaks)

    def stored(self, state: ModelState) -> Stored:
        return dict(state.stored())
