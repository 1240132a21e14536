"""Flows with a uniform, steady gradient."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, FlowSample, at_points
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, as_scalar, known_value
from jaxparticles.numerics.functions import frozen_array
from jaxparticles.numerics.products import Vector, apply

Uniform = ArrayLike | Callable[[Array], Array] | None

# The paper's gradients at unit rate.
PATTERNS = {
    "shear": np.array([[0.0, 0, 1], [0, 0, 0], [0, 0, 0]]),
    "rotation": np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]]),
    "planar-strain": np.diag([1.0, -1, 0]),
    "uniaxial": np.diag([-1.0, -1, 2]),
    "biaxial": np.diag([1.0, 1, -2]),
}

# Wide enough for finite differences of single entries and for float32 rounding.
TRACE_TOLERANCE = 1e-4


def as_gradient(gradient: ArrayLike) -> Numbers:
    """A checked, traceless 3 × 3 velocity gradient."""
    array = as_numbers("gradient", gradient)
    if array.shape != (3, 3):
        raise InputError(f"gradient must have shape (3, 3), not {array.shape}.")
    known = known_value(array)
    if known is not None and abs(np.trace(known)) > TRACE_TOLERANCE * np.abs(known).max():
        raise InputError(
            f"gradient has trace {np.trace(known):g}, but the flow must be incompressible: "
            "make its diagonal sum to zero."
        )
    return array


def _as_uniform(uniform: Uniform) -> Uniform:
    if uniform is None or callable(uniform):
        return uniform
    array = as_numbers("uniform", uniform)
    if array.shape != (3,):
        raise InputError(f"uniform must have shape (3,) or be a function of t, not {array.shape}.")
    return array


class _Both(eqx.Module):
    """The sum of two uniform parts, as a function of time."""

    parts: tuple[Uniform, ...]

    def __call__(self, t: Array) -> Array:
        first, second = (jnp.asarray(u(t) if callable(u) else u) for u in self.parts)
        return first + second


class AnyLinearFlow(Flow):
    """U = uniform(t) + gradient·x. The paper's theory is exact in these flows."""

    gradient: eqx.AbstractVar[Numbers]
    uniform: eqx.AbstractVar[Uniform]
    _gradient_is_constant: ClassVar[bool] = True

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        gradient = jnp.asarray(self.gradient, x.dtype)
        velocity = gradient[:, 0] * x[0] + gradient[:, 1] * x[1] + gradient[:, 2] * x[2]
        if self.uniform is None:
            return velocity
        uniform = self.uniform(t) if callable(self.uniform) else self.uniform
        return velocity + jnp.asarray(uniform, x.dtype)

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        """As for any flow, but all particles share one gradient, of shape (3, 3, 1)."""
        gradient = jnp.asarray(self.gradient, position.dtype)[..., None]
        velocity = apply(gradient, position)
        if self.uniform is None:
            return FlowSample(velocity, gradient, apply(gradient, velocity))
        uniform = at_points(self.partials, jnp.zeros((3, len(time)), position.dtype), time)
        acceleration = uniform.acceleration + apply(gradient, velocity)
        return FlowSample(velocity + uniform.velocity, gradient, acceleration)

    def __add__(self, other: Flow) -> Flow:
        """Two linear flows make a linear one, for which the theory is still exact."""
        if not isinstance(other, AnyLinearFlow) or {type(self), type(other)} - _PLAIN:
            return super().__add__(other)
        parts: list[Numbers] = [flow.uniform for flow in (self, other) if flow.uniform is not None]
        uniform: Numbers = None
        if len(parts) == 2 and any(map(callable, parts)):
            uniform = _Both(tuple(parts))
        elif parts:
            uniform = sum(parts[1:], parts[0])
        gradient = self.gradient + other.gradient
        # Where the two cancel, what rounding left of their traces must not count as a source.
        return LinearFlow(
            gradient - gradient.trace() / 3 * np.eye(3, dtype=gradient.dtype), uniform
        )

    def _frozen(self, dtype: np.dtype) -> Flow:
        if not callable(function := self.uniform):
            return self
        uniform = frozen_array(function, np.zeros((), dtype))
        return eqx.tree_at(lambda flow: flow.uniform, self, uniform)


class LinearFlow(AnyLinearFlow):
    """A flow whose gradient is the same everywhere and at all times: U = uniform(t) + gradient·x.

    Args:
        gradient: The 3 × 3 matrix ∂U_i/∂x_j, in 1/s. Its trace must be zero.
        uniform: A velocity that is added everywhere, in m/s: a vector or a JAX function of time.

    Example:
        >>> elliptic = jp.LinearFlow([[0, -2, 0], [1, 0, 0], [0, 0, 0]])
        >>> print(elliptic(jnp.array([1.0, 1.0, 0.0]), 0.0))
        [-2.  1.  0.]
    """

    gradient: Numbers
    uniform: Uniform

    def __init__(self, gradient: ArrayLike, uniform: Uniform = None) -> None:
        self.gradient = as_gradient(gradient)
        self.uniform = _as_uniform(uniform)


class NamedFlow(AnyLinearFlow):
    """`rate` times one of the paper's gradients. Its kernel is known at every rate."""

    rate: Numbers
    uniform: Uniform
    name: str = eqx.field(static=True)

    def __init__(self, name: str, rate: ArrayLike, uniform: Uniform = None) -> None:
        self.name = name
        self.rate = as_scalar("rate", rate)
        self.uniform = _as_uniform(uniform)

    @property  # type: ignore[misc]  # mypy does not know Equinox's abstract attributes
    def gradient(self) -> Numbers:
        return self.rate * PATTERNS[self.name].astype(self.rate.dtype)


_PLAIN = {LinearFlow, NamedFlow}


def shear(rate: ArrayLike = 1.0, uniform: Uniform = None) -> NamedFlow:
    """Simple shear: U = rate · (z, 0, 0).

    Args:
        rate: The strength of the flow, in 1/s. It may be negative.
        uniform: A velocity that is added everywhere, in m/s: a vector or a JAX function of time.

    Returns:
        A steady linear flow, whose history kernel is known at every rate.

    Example:
        >>> print(jp.flows.shear(rate=2.0)(jnp.array([1.0, 2.0, 3.0]), 0.0))
        [6. 0. 0.]
    """
    return NamedFlow("shear", rate, uniform)


def rotation(rate: ArrayLike = 1.0, uniform: Uniform = None) -> NamedFlow:
    """Solid-body rotation about z: U = rate · (−y, x, 0).

    Args:
        rate: The strength of the flow, in 1/s. It may be negative.
        uniform: A velocity that is added everywhere, in m/s: a vector or a JAX function of time.

    Returns:
        A steady linear flow, whose history kernel is known at every rate.

    Example:
        >>> print(jp.flows.rotation(rate=2.0)(jnp.array([1.0, 2.0, 3.0]), 0.0))
        [-4.  2.  0.]
    """
    return NamedFlow("rotation", rate, uniform)


def planar_strain(rate: ArrayLike = 1.0, uniform: Uniform = None) -> NamedFlow:
    """Planar strain: U = rate · (x, −y, 0).

    Args:
        rate: The strength of the flow, in 1/s. It may be negative.
        uniform: A velocity that is added everywhere, in m/s: a vector or a JAX function of time.

    Returns:
        A steady linear flow, whose history kernel is known at every rate.

    Example:
        >>> print(jp.flows.planar_strain(rate=2.0)(jnp.array([1.0, 2.0, 3.0]), 0.0))
        [ 2. -4.  0.]
    """
    return NamedFlow("planar-strain", rate, uniform)


def uniaxial(rate: ArrayLike = 1.0, uniform: Uniform = None) -> NamedFlow:
    """Uniaxial strain, which stretches along z: U = rate · (−x, −y, 2z).

    Args:
        rate: The strength of the flow, in 1/s. It may be negative.
        uniform: A velocity that is added everywhere, in m/s: a vector or a JAX function of time.

    Returns:
        A steady linear flow, whose history kernel is known at every rate.

    Example:
        >>> print(jp.flows.uniaxial(rate=2.0)(jnp.array([1.0, 2.0, 3.0]), 0.0))
        [-2. -4. 12.]
    """
    return NamedFlow("uniaxial", rate, uniform)


def biaxial(rate: ArrayLike = 1.0, uniform: Uniform = None) -> NamedFlow:
    """Biaxial strain, which compresses along z: U = rate · (x, y, −2z).

    Args:
        rate: The strength of the flow, in 1/s. It may be negative.
        uniform: A velocity that is added everywhere, in m/s: a vector or a JAX function of time.

    Returns:
        A steady linear flow, whose history kernel is known at every rate.

    Example:
        >>> print(jp.flows.biaxial(rate=2.0)(jnp.array([1.0, 2.0, 3.0]), 0.0))
        [  2.   4. -12.]
    """
    return NamedFlow("biaxial", rate, uniform)
