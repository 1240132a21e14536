"""The classical models, which hold in any flow."""

from typing import ClassVar, Self

import equinox as eqx

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.flows.linear import AnyLinearFlow
from jaxparticles.forces import terms
from jaxparticles.forces.base import Extremes, Model
from jaxparticles.forces.faxen import FaxenState, curvature
from jaxparticles.forces.local import Load, Local
from jaxparticles.forces.state import ModelState
from jaxparticles.history.memory import Kernel, Memory
from jaxparticles.history.stepped import SteppedVector

ADDED_MASS_FORMS = ("auton", "bbo")
_LARGE_REYNOLDS = 10.0


class Stokes(Model):
    """Stokes's drag alone, −6πμa u. It suits particles that are much denser than the fluid.

    Args:
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "stokes" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.Stokes().name
        'stokes'
    """

    name: ClassVar[str] = "stokes"

    def force(self, at: Local) -> Load:
        return Load(terms.stokes_drag(at.body, self.surface))


class MaxeyRiley(Model):
    """The Maxey-Riley-Gatignol equation: drag, added mass and Basset's history force.

    Bubbles get the history of Gorodtsov and of Yang & Leal.

    Args:
        history: Whether to keep the history force.
        added_mass: "auton" for −½ m_f (dv/dt − DU/Dt), or "bbo" for −½ m_f du/dt.
        faxen: Whether to add Faxén's terms in a²∇²U, for rigid spheres.
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "stokes" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.MaxeyRiley(history=False).name
        'maxey-riley'
    """

    name: ClassVar[str] = "maxey-riley"

    history: bool = eqx.field(default=True, kw_only=True, static=True)
    added_mass: str = eqx.field(default="auton", kw_only=True, static=True)
    faxen: bool = eqx.field(default=False, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.added_mass not in ADDED_MASS_FORMS:
            raise unknown("added_mass", self.added_mass, ADDED_MASS_FORMS)

    @property
    def kernel(self) -> Kernel | None:
        return Kernel(self.surface.history_shape) if self.history else None

    def force(self, at: Local) -> Load:
        auton = self.added_mass == "auton"
        return Load(
            drag=terms.stokes_drag(at.body, self.surface),
            inertia=terms.ADDED_MASS,
            history=terms.history(at.body, self.surface) if self.history else None,
            terms={"advective_added_mass": terms.advective_added_mass(at)} if auton else {},
        )

    def _starts_with_impulse(self, flow: Flow) -> bool:
        return self.faxen  # Drag and history then act on more than the slip.

    def start(self, at: Local, flow: Flow, memory: Memory | None) -> ModelState:
        if not self.faxen or isinstance(flow, AnyLinearFlow):
            return ModelState()
        return FaxenState(SteppedVector.start(curvature(flow, at)))

    def prepared(self, flow: Flow, bubbles: bool) -> Self:
        if bubbles and self.faxen:
            raise InputError("The Faxén terms here are a rigid sphere's: set faxen=False.")
        return super().prepared(flow, bubbles)


class Inviscid(Model):
    """Added mass and lift after Auton, Hunt & Prud'homme (1988), with no drag and no torque.

    Args:
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: Must be left out, since an inviscid fluid exerts none.

    Example:
        >>> jp.models.Inviscid().name
        'inviscid'
    """

    name: ClassVar[str] = "inviscid"
    _has_drag: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.torque != "stokes":
            raise InputError("An inviscid fluid exerts no torque: leave the torque option out.")

    @property
    def _has_lift(self) -> bool:
        return True

    def force(self, at: Local) -> Load:
        return Load(
            inertia=terms.ADDED_MASS,
            terms={
                "advective_added_mass": terms.advective_added_mass(at),
                "rotation_lift": terms.rotation_lift(at),
            },
        )

    def moment(self, at: Local) -> Load:
        return Load()

    def range_problems(self, run: Extremes) -> list[str]:
        if not 0 < run.reynolds < _LARGE_REYNOLDS:
            return []
        return [
            f"The slip Reynolds number a|u|/ν stays below {run.reynolds:.2g}, where the viscous "
            "drag that 'inviscid' leaves out is not small."
        ]
