"""A flow given by the user's own function."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, Partials, differentiate
from jaxparticles.flows.rewrite import with_fast_sines
from jaxparticles.numerics.arrays import ArrayLike, at_full_precision
from jaxparticles.numerics.functions import Frozen, frozen


class AnalyticFlow(Flow):
    """A flow given by your own formula. Its derivatives come from automatic differentiation.

    Args:
        velocity: A function `velocity(x, t)` written with `jax.numpy`. It takes one position of
            shape (3,) in m and a time in s, and returns the velocity of shape (3,) in m/s.
        parameters: Any pytree of numbers, such as a dict. If it is given, the function is called as
            `velocity(x, t, parameters)`. These numbers have names, by which `fit` can find them.

    Example:
        >>> def channel(x, t, parameters):
        ...     return jnp.array([parameters["speed"] * (1 - x[2] ** 2), 0, 0])
        >>> flow = jp.AnalyticFlow(channel, parameters={"speed": 2.0})
        >>> print(flow(jnp.array([0.0, 0.0, 0.5]), 0.0))
        [1.5 0.  0. ]
    """

    velocity: Callable[..., ArrayLike]
    parameters: PyTree

    def __init__(self, velocity: Callable[..., ArrayLike], parameters: PyTree = None) -> None:
        if not callable(velocity):
            raise InputError("AnalyticFlow takes a function velocity(x, t); use GridFlow for data.")
        self.velocity = velocity
        self.parameters = parameters

    @at_full_precision
    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        extra = () if self.parameters is None else (self.parameters,)
        velocity = jnp.asarray(self.velocity(x, t, *extra), x.dtype)
        if velocity.shape != (3,):
            raise InputError(f"velocity(x, t) must return shape (3,), not {velocity.shape}.")
        return velocity

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        return differentiate(with_fast_sines(self.__call__), x, t)

    def _frozen(self, dtype: np.dtype) -> Flow:
        if type(self) is not AnalyticFlow or isinstance(self.velocity, Frozen):
            return self
        return AnalyticFlow(frozen(self, np.zeros(3, dtype), np.zeros((), dtype)))
