"""Replace the sines and cosines in a user's function by `sin_cos`, which is faster on the CPU."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxparticles.numerics.functions import interpreted
from jaxparticles.numerics.trigonometry import sin_cos

_SINES = ("sin", "cos")


def _dtype(equation: JaxprEqn) -> jnp.dtype:
    return cast(jax.core.ShapedArray, equation.outvars[0].aval).dtype


def _is_sine(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _SINES and _dtype(equation) in (jnp.float32, jnp.float64)


def _faster(number: int, equation: JaxprEqn, operands: list) -> list[Array] | None:
    if not _is_sine(equation):
        return None
    angle = jnp.asarray(operands[0], _dtype(equation))
    return [sin_cos(angle)[_SINES.index(equation.primitive.name)]]


def with_fast_sines(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """The same function to rounding. Sines inside a nested `jit` or loop stay as they are."""

    def rewritten(x: Array, t: Array) -> Array:
        traced = jax.make_jaxpr(lambda x, t: function(x, t))(x, t)  # JAX would reuse a trace
        if traced.effects or not any(map(_is_sine, traced.eqns)):
            return function(x, t)
        return interpreted(traced.jaxpr, [*traced.consts, x, t], _faster)[0]

    return rewritten
