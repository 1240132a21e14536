"""The options of a run. Every entry point hands them to `make_plan` in this one form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Self

from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.flows.linear import AnyLinearFlow
from jaxparticles.forces.base import Model
from jaxparticles.models import as_model
from jaxparticles.numerics.arrays import ArrayLike, as_scalar, is_traced, known_value
from jaxparticles.properties import Evolving
from jaxparticles.scheme.timing import as_step
from jaxparticles.walls import Wall, as_walls

Record = str | Mapping[str, Callable] | Sequence[str | Mapping[str, Callable]]
PropertiesGiven = Mapping[str, Evolving | ArrayLike]


class _Default(int):
    """A number that was not given, and that `accuracy` may therefore replace."""


DEFAULT_ORDER = _Default(4)


@dataclass(frozen=True, kw_only=True)
class Options:
    """`simulate` describes them. Those that depend on the run are checked in `make_plan`."""

    model: Any  # a Model, once checked
    walls: Wall | Sequence[Wall] | None = None
    diffusion: Diffusion | None = None
    collisions: Collisions | None = None
    dt: float | None = None
    tolerance: float | None = None
    order: int = DEFAULT_ORDER
    accuracy: float | None = None
    record: Record | None = None
    properties: PropertiesGiven | None = None
    like: Flow | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.order, Integral) or self.order not in (4, 5):
            raise InputError(f"order must be 4 or 5, not {self.order!r:.60}.")
        like = self.like
        if like is not None and (not isinstance(like, AnyLinearFlow) or is_traced(like)):
            raise InputError("like must be a concrete linear flow, made outside jit.")
        if not isinstance(self.diffusion, Diffusion | None):
            raise InputError(
                "diffusion must be a Diffusion, such as Diffusion(temperature=293.0), "
                f"not {self.diffusion!r:.60}."
            )
        if self.diffusion is not None and self.accuracy is not None:
            raise InputError(
                "accuracy compares single tracks at two steps, and diffusion makes them random. "
                "Leave it out, and compare your statistics at dt and at half of that."
            )
        if not isinstance(self.collisions, Collisions | None):
            raise InputError(
                "collisions must be a Collisions, such as Collisions(merge=True), "
                f"not {self.collisions!r:.60}."
            )
        if self.collisions is not None and self.collisions.merge and self.accuracy is not None:
            raise InputError(
                "accuracy compares single tracks at two steps, and one merger more or less changes "
                "them all. Leave it out, and compare your statistics at dt and at half of that."
            )
        checked: dict[str, Model | tuple | float | None] = {
            "model": as_model(self.model),
            "walls": as_walls(self.walls),
            "dt": None if self.dt is None else as_step(self.dt),
            "accuracy": None if self.accuracy is None else _as_accuracy(self.accuracy),
        }
        vars(self).update(checked)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From the arguments of an entry point, so that none has to list them again."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


def _as_accuracy(accuracy: float) -> float:
    value = known_value(as_scalar("accuracy", accuracy))
    if value is None or not 1e-12 <= value <= 0.1:
        raise InputError(f"accuracy must be a plain number from 1e-12 to 0.1, not {accuracy}.")
    return float(value)
