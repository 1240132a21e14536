"""What the built-in flows share: checks of their parameters, and their time scale."""

from abc import abstractmethod
from dataclasses import fields
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.flows.base import Flow
from jaxparticles.numerics.arrays import Numbers, as_positive, as_scalar, is_traced, known_value
from jaxparticles.status import Status

F = TypeVar("F", bound=Flow)

# A parameter's name means the same in every built-in flow. A fit keeps all of these above zero.
_LENGTHS = (
    "core_radius",
    "depth",
    "largest_scale",
    "length",
    "smallest_scale",
    "wavelength",
    "width",
)
POSITIVE = (*_LENGTHS, "gravity", "period", "wavenumber")
NON_NEGATIVE = ("kinematic_viscosity", "rms_speed", "unsteadiness")


class FlowWithRates(Flow):
    """A flow that takes its time scale from a list of the rates at which it changes."""

    @abstractmethod
    def _rates(self) -> list[Numbers]:
        """The rates in 1/s. This is called on a copy of the flow that holds NumPy arrays."""

    def time_scale(self) -> float | None:
        """One over the largest rate, in s. It is None in still fluid and under `jit` or `vmap`."""
        known = [known_value(leaf) for leaf in jax.tree.leaves(self)]
        if any(leaf is None for leaf in known):
            return None
        rate = np.abs(jax.tree.unflatten(jax.tree.structure(self), known)._rates()).max()
        return float(1 / rate) if rate else None

    def _in_float64(self, kind: type) -> Self | None:
        """The flow with NumPy's float64; None if it is traced, or of a subclass of this `kind`."""
        if type(self) is not kind or is_traced(self):
            return None
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self)


def as_parameter(name: str, value: object) -> Numbers:
    """One finite number, of the sign that the parameter of this name must have."""
    if name in POSITIVE + NON_NEGATIVE:
        return as_positive(name, value, or_zero=name in NON_NEGATIVE)
    return as_scalar(name, value)


def build(kind: type[F], *parameters: object, **arrays: Numbers) -> F:
    """Make a flow from the user's values for its first fields, and check each of them."""
    names = (field.name for field in fields(kind))
    return kind(*map(as_parameter, names, parameters), **arrays)


def cast(x: Array, *parameters: Numbers) -> list[Array]:
    """The parameters in the precision of the position."""
    return [jnp.asarray(parameter, jnp.result_type(x, 0.0)) for parameter in parameters]


def status_unless(defined: Array, reason: Status) -> Array:
    """`Status.OK` where the flow is defined, and `reason` elsewhere."""
    return jnp.where(defined, Status.OK.value, reason.value).astype(jnp.int32)
