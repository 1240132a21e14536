"""What every force model shares: the torque, users' forces and the theory's range."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.forces import terms
from jaxparticles.forces.custom import Force, as_forces
from jaxparticles.forces.local import Load, Local
from jaxparticles.forces.state import ModelState
from jaxparticles.history.memory import Kernel, Memory
from jaxparticles.wake.extent import Extent
from jaxparticles.wake.quadrature import Quadrature

TORQUES = ("stokes", "second-order", "feuillebois-lasek")
SMALL = 0.5  # beyond this, a number that the theory takes as small is reported


class Extremes(NamedTuple):
    """The largest values that a run reached, over particles and time."""

    epsilon: float
    reynolds: float  # a|u|/ν
    ratio: float  # of the two, over the particles with ε > 0
    strain: float  # s times the duration
    correction: float  # √τ |κ − I/√(πt)|
    spin: float = 0.0  # a²|ω|/ν, prescribed or at the release
    wake: Extent = Extent()


class Model(eqx.Module):
    """A force and a torque on a particle, beside buoyancy and the undisturbed flow's stress."""

    name: ClassVar[str]
    # Whether `terms` can be as large as the drag, so that each step must linearise them.
    stiff_terms: ClassVar[bool] = False
    # Whether a rigid sphere has a history force, but no added mass beside it.
    history_alone: ClassVar[bool] = False
    _has_drag: ClassVar[bool] = True

    forces: Sequence[Force] = eqx.field(default=(), kw_only=True, converter=as_forces)
    torque: str = eqx.field(default="stokes", kw_only=True, static=True)
    _bubbles: bool = eqx.field(default=False, kw_only=True, static=True, repr=False)

    def __check_init__(self) -> None:
        if self.torque not in TORQUES:
            raise unknown("torque", self.torque, TORQUES)
        for field in fields(self):
            if field.type is bool and not isinstance(value := vars(self)[field.name], bool):
                raise InputError(f"{field.name} must be true or false, not {value!r}.")

    @abstractmethod
    def force(self, at: Local) -> Load:
        """The disturbance force."""

    @property
    def surface(self) -> terms.Surface:
        return terms.CLEAN if self._bubbles else terms.RIGID

    @property
    def _has_lift(self) -> bool:
        """Whether a slip through a shear gives a force across it."""
        return False

    @property
    def kernel(self) -> Kernel | None:
        """The force's history kernel, if it has one."""
        return None

    def wake_quadrature(self, flow: Flow) -> Quadrature | None:
        """How finely the wake is followed along the path, if a quadrature does so in this flow."""
        return None

    def _follows_wake(self, flow: Flow) -> bool:
        """Whether it does so at all, by quadrature or by the surrogate."""
        return self.wake_quadrature(flow) is not None

    def _starts_with_impulse(self, flow: Flow) -> bool:
        """Whether the first steps must be very short even if the particles have no slip."""
        return self.history_alone or self._follows_wake(flow)

    def start(self, at: Local, flow: Flow, memory: Memory | None) -> ModelState:
        """The model's own state at the release. `memory` holds the tables of its `kernel`."""
        return ModelState()

    def moment(self, at: Local) -> Load:
        """The disturbance torque."""
        drag = terms.spin_drag(at.body)
        if self.torque == "stokes":
            return Load(drag)
        quadratic = {"stretching": terms.stretching_torque(at), "strain": terms.strain_torque(at)}
        if self.torque == "second-order":
            return Load(drag, terms.SPIN_INERTIA, terms=quadratic)
        return Load(drag, history=terms.spin_history(at.body), terms=quadratic)

    @property
    def moment_kernel(self) -> Kernel | None:
        return Kernel(terms.feuillebois_lasek_shape) if self.torque == "feuillebois-lasek" else None

    def prepared(self, flow: Flow, bubbles: bool) -> Self:
        """The model for this flow and kind of particle. Refuses what the theory does not give."""
        if not bubbles:
            return self
        if self.torque == "feuillebois-lasek":
            raise InputError("A clean bubble feels no torque: leave the torque option out.")
        return replace(self, _bubbles=True)

    def in_loop(self) -> Self:
        """The model without what only the preparation needs."""
        return self

    def _too_large(self, run: Extremes) -> str:
        return (
            f"ε = a√(s/ν) reaches {run.epsilon:.2g}: the particles are too large for this "
            f"velocity gradient, since '{self.name}' assumes ε ≪ 1."
        )

    def _too_fast(self, run: Extremes) -> str:
        return (
            f"The slip Reynolds number a|u|/ν reaches {run.reynolds:.2g}, but '{self.name}' "
            "assumes it is small, so the drag is too low. The 'composite' model covers this."
        )

    def _spin_problems(self, run: Extremes) -> list[str]:
        if run.spin <= SMALL:
            return []
        return [
            f"The spin Reynolds number a²|ω|/ν reaches {run.spin:.2g}, but the torque and any "
            f"spin lift of '{self.name}' assume that it is small."
        ]

    def range_problems(self, run: Extremes) -> list[str]:
        """In plain words, each way in which a run has left the model's range."""
        problems = []
        if run.epsilon > SMALL:
            problems.append(self._too_large(run))
        if run.reynolds > SMALL:
            problems.append(self._too_fast(run))
        return problems + self._spin_problems(run)
