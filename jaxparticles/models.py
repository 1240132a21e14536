"""The force models, for when a name is not enough: options, and forces of your own."""

from jaxparticles.errors import InputError, unknown
from jaxparticles.forces.base import Model
from jaxparticles.forces.classical import Inviscid, MaxeyRiley, Stokes
from jaxparticles.forces.composite import Composite
from jaxparticles.forces.custom import Particle
from jaxparticles.forces.finite import FiniteRe
from jaxparticles.forces.inertial import FirstOrder, SecondOrder, ShortTime, Steady
from jaxparticles.forces.wake_models import FiniteSlip

__all__ = [
    "Composite",
    "FiniteRe",
    "FiniteSlip",
    "FirstOrder",
    "Inviscid",
    "MaxeyRiley",
    "Particle",
    "SecondOrder",
    "ShortTime",
    "Steady",
    "Stokes",
]

BY_NAME: dict[str, type[Model]] = {
    model.name: model
    for model in (
        Stokes,
        MaxeyRiley,
        FirstOrder,
        SecondOrder,
        ShortTime,
        Steady,
        Inviscid,
        FiniteRe,
        FiniteSlip,
        Composite,
    )
}


def as_model(model: str | Model) -> Model:
    """The model for a name, or the object itself."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise InputError(
            f"model must be a name or an object such as models.MaxeyRiley(), not {model!r}."
        )
    if model not in BY_NAME:
        raise unknown("model", model, BY_NAME)
    return BY_NAME[model]()
