"""Models that follow the outer flow's response along a particle's path."""

from numbers import Real
from typing import ClassVar

import equinox as eqx

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.forces import terms
from jaxparticles.forces.base import SMALL, Extremes, Model
from jaxparticles.forces.by_quadrature import QuadratureState
from jaxparticles.forces.by_surrogate import SurrogateState
from jaxparticles.forces.local import Load, Local
from jaxparticles.forces.path import WakeRule
from jaxparticles.forces.state import ModelState
from jaxparticles.history.memory import Kernel, Memory
from jaxparticles.wake.quadrature import Quadrature

WAKES = ("quadrature", "surrogate")


def _as_resolution(value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0.5 <= float(value) <= 4:
        raise InputError(f"resolution must be a plain number from 0.5 to 4, not {value!r}.")
    return float(value)


class WakeModel(Model):
    """A model with the force c[u] that a flow and a slip add to Basset's history."""

    order: ClassVar[int] = 1
    finite_slip: ClassVar[bool] = False

    resolution: float = eqx.field(default=1.0, kw_only=True, static=True, converter=_as_resolution)
    wake: str = eqx.field(default="quadrature", kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.wake not in WAKES:
            raise unknown("wake", self.wake, WAKES)

    @property
    def _has_lift(self) -> bool:
        return True

    @property
    def rule(self) -> WakeRule:
        return WakeRule(Quadrature.at(self.resolution), self.surface, self.order, self.finite_slip)

    def _follows_wake(self, flow: Flow) -> bool:
        return True

    def wake_quadrature(self, flow: Flow) -> Quadrature | None:
        by_quadrature = self._follows_wake(flow) and self.wake == "quadrature"
        return self.rule.quadrature if by_quadrature else None

    def start(self, at: Local, flow: Flow, memory: Memory | None) -> ModelState:
        if (quadrature := self.wake_quadrature(flow)) is not None:
            return QuadratureState.start(at, self.rule._replace(quadrature=quadrature), memory)
        return SurrogateState.start(at, self.rule) if self._follows_wake(flow) else ModelState()

    def range_problems(self, run: Extremes) -> list[str]:
        problems, wake = super().range_problems(run), run.wake
        if wake.ratio > SMALL:
            problems.append(
                f"The wake reaches {wake.ratio:.2g} times the length over which the gradient "
                f"changes, but '{self.name}' takes the flow as linear across it. Trust the size "
                "of its lift, but not the value."
            )
        if wake.growth > 1 and self.wake == "surrogate":
            problems.append(
                "The particles whose wake_growth is above 1 have left what the wake's surrogate "
                "was trained on. Either the response keeps growing, as in an elliptic vortex, a "
                "planar strain or a chaotic flow, so that the force is wrong late in the run; or "
                "the step is too long for the gradient, which a smaller dt mends."
            )
        elif wake.growth > 1:
            problems.append(
                "A wake's response keeps growing, as in an elliptic vortex, a planar strain or a "
                f"chaotic flow, for longer than '{self.name}' follows it. So its force is "
                "wrong late in the run, for the particles whose wake_growth is above 1."
            )
        if wake.force > SMALL and not problems:
            problems.append(
                f"The wake's force grows to {wake.force:.2g} times the drag, but '{self.name}' "
                "assumes that it is small. Shorten the run or use smaller particles."
            )
        return problems


class FiniteSlip(WakeModel):
    """Maxey-Riley's force, plus the outer flow's response at a finite slip, in any flow.

    Oseen's drag, Sano's approach to it, and Saffman's and McLaughlin's lift all follow from one
    formula, with nothing fitted. It needs a|u|/ν ≪ 1 and ε ≪ 1, but holds at any ratio of the two.

    Args:
        wake: How the wake's force is found: by "quadrature", or by the trained "surrogate", which
            costs a small part of that.
        resolution: How finely the wake is followed, from 0.5 to 4. The default is 1. Twice that
            costs about thirty times as much.
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "stokes" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.FiniteSlip(resolution=2).name
        'finite-slip'
    """

    name: ClassVar[str] = "finite-slip"
    finite_slip: ClassVar[bool] = True

    @property
    def stiff_terms(self) -> bool:  # type: ignore[override]
        # The wake's drag is implicit either way. Beside a quadrature, the rest is cheap to add.
        return self.wake == "quadrature"

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.surface.history_shape)

    def force(self, at: Local) -> Load:
        return Load(
            drag=terms.stokes_drag(at.body, self.surface),
            inertia=terms.ADDED_MASS,
            history=terms.history(at.body, self.surface),
            terms={"advective_added_mass": terms.advective_added_mass(at)},
        )

    def _too_fast(self, run: Extremes) -> str:
        return (
            f"The slip Reynolds number a|u|/ν reaches {run.reynolds:.2g}, but '{self.name}' holds "
            "to first order in it, so the drag is too high. The 'composite' model covers this."
        )
