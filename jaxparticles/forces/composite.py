"""One force from creeping flow to a separated wake."""

from typing import ClassVar

import equinox as eqx

from jaxparticles.forces import terms
from jaxparticles.forces.base import SMALL, Extremes
from jaxparticles.forces.local import Load, Local
from jaxparticles.forces.path import WakeRule
from jaxparticles.forces.wake_models import FiniteSlip
from jaxparticles.wake.drag import bubble_sweep, rigid_sweep

# All in Re_p = a|u|/ν.
_SYMMETRIC, _DRAG_CURVE = 105.0, 130.0
_BUBBLE_CURVE, _BUBBLE_LIFT = 150.0, 2.5


class Composite(FiniteSlip):
    """The force at any slip up to a|u|/ν = 105, in any flow. It is the model to choose first.

    At a small slip it is `SecondOrder`, and at a small Reynolds number `FiniteSlip`. Beyond that,
    the wake is swept away at the speed that gives the standard drag curve, and nothing else is
    fitted. Clean bubbles get the drag of Mei, Klausner & Lawrence, and the first order alone.
    No resolved simulation has tested its lift in a shear, or any lift at a finite slip.

    Args:
        wake: How the wake's force is found: by the trained "surrogate", or by "quadrature", which
            costs tens of times as much.
        resolution: How finely the wake is followed, from 0.5 to 4. The default is 1. For the
            surrogate it sets only how often the force is evaluated.
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "second-order" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.Composite(wake="quadrature").name
        'composite'
    """

    name: ClassVar[str] = "composite"

    wake: str = eqx.field(default="surrogate", kw_only=True, static=True)
    torque: str = eqx.field(default="second-order", kw_only=True, static=True)

    @property
    def rule(self) -> WakeRule:
        # The theory does not give a bubble's second order in a flow that turns.
        order, sweep = (1, bubble_sweep) if self._bubbles else (2, rigid_sweep)
        return super().rule._replace(order=order, sweep=sweep)

    def force(self, at: Local) -> Load:
        load = super().force(at)
        if self._bubbles:
            return load
        return load._replace(terms={**load.terms, "spin_lift": terms.spin_lift(at)})

    def _slip_problems(self, run: Extremes) -> list[str]:
        problems, reached = [], f"The slip Reynolds number a|u|/ν reaches {run.reynolds:.3g}"
        if run.reynolds > (limit := _BUBBLE_CURVE if self._bubbles else _DRAG_CURVE):
            advice = "Such a bubble is seldom a sphere." if self._bubbles else "Use 'finite-re'."
            problems.append(
                f"{reached}, but the drag of 'composite' holds up to {limit:g}. {advice}"
            )
        if not self._bubbles and run.reynolds > _SYMMETRIC:
            problems.append(
                f"{reached}. Past {_SYMMETRIC:g} a real wake is no longer symmetric, and pushes "
                "the sphere sideways, which 'composite' leaves out."
            )
        if self._bubbles and run.reynolds > _BUBBLE_LIFT and run.epsilon > 0:
            problems.append(
                f"{reached}. Past {_BUBBLE_LIFT:g} a bubble's lift nears that of 'inviscid', "
                "which 'composite' leaves out, so its lift is too low."
            )
        return problems

    def range_problems(self, run: Extremes) -> list[str]:
        # The wake's force holds the drag curve, so it need not be small.
        wake = run.wake._replace(force=0.0 if run.reynolds > SMALL / 2 else run.wake.force)
        return self._slip_problems(run) + super().range_problems(
            run._replace(reynolds=0, wake=wake)
        )
