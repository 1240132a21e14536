"""What a model remembers from step to step, beside the history of the slip."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array

from jaxparticles.flows.base import Flow
from jaxparticles.forces.local import Local
from jaxparticles.history.coefficients import Coefficients
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.numerics.products import Matrix, Vector, apply

# A force per displaced mass. A model with `stiff_terms` is asked for it at several slips.
AddedForce = Callable[[Local], Vector | float]


@dataclass(frozen=True)
class LinearForce:
    """An `AddedForce` that may be as large as the drag. Each step takes it implicitly."""

    near: Vector  # the extrapolated slip
    value: Vector  # at that slip
    resistance: Matrix  # −∂force/∂slip

    def __call__(self, at: Local) -> Vector:
        if at.slip is self.near:
            return self.value
        return self.value - apply(self.resistance, at.slip - self.near)


class Step(NamedTuple):
    """The step that is being taken."""

    flow: Flow
    coeffs: Coefficients
    dt: Array
    masked: Callable[[Array], Array]  # sets the values of stopped particles to zero
    jump: Vector | None = None  # of the velocity within it, in a run whose particles may bounce


class ModelState(eqx.Module):
    """The state of a model that needs none. A model that needs one subclasses this.

    Every array must have the particle axis last, and a size that never changes.
    """

    force_name: ClassVar[str] = "state"  # under which its force is recorded

    def advanced(self, at: Local, step: Step) -> tuple[Self, AddedForce]:
        """The state at the end of a step, and the force that it adds there.

        `at` holds the new position and flow, and the extrapolated slip.
        """
        return self, lambda at: 0.0

    def slip(self, stepped: Vector) -> Vector:
        """The true slip, from the variable that the scheme steps. They may differ by an offset."""
        return stepped

    def slip_rate(self, step: Step) -> Vector | None:
        """How fast that offset changes. The step adds the inertia that goes with it."""
        return None

    def at_release(self, at: Local, flow: Flow) -> tuple[Vector | float, Vector | None]:
        """The force and the `slip_rate` at the release, for a run that records them."""
        return 0.0, None

    def monitored(self) -> dict[str, Array]:
        """Numbers, one for each particle, whose largest values the run keeps."""
        return {}

    def error(self, peaks: dict[str, Array]) -> Array | float:
        """From those largest values: a distance over dt that counts towards `step_error`."""
        return 0.0

    def checks(self, peaks: dict[str, Array]) -> dict[str, Array]:
        """From those largest values: further fields of the result."""
        return {}

    def stored(self) -> dict[str, Array | SteppedVector]:
        """Names for arrays in checkpoints. Any other is stored under the name of its field."""
        return {}
