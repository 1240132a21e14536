"""Sine and cosine together, in arithmetic that vectorises.

On the CPU, XLA calls the C library once for each `jnp.sin` or `jnp.cos` and again for its
derivative, which would take most of a step in a flow made of waves.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def sin_cos(angle: Array) -> tuple[Array, Array]:
    """The sine and cosine, with an absolute error of about one rounding of the angle."""
    return _series(angle)


@jax.jit  # so that it is traced once
def _series(angle: Array) -> tuple[Array, Array]:
    half_turns = jnp.round(angle / math.pi)
    rest = angle - math.pi * half_turns
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    # Taylor series that reach the precision of the type for |rest| ≤ π/2.
    terms = 11 if angle.dtype == jnp.float64 else 7
    square, sin, cos = rest * rest, jnp.zeros_like(rest), jnp.zeros_like(rest)
    for n in reversed(range(terms)):
        sin = 1 / math.factorial(2 * n + 1) - square * sin
        cos = 1 / math.factorial(2 * n) - square * cos
    # XLA stores a quotient, but would recompute a product, series and all, wherever it is used.
    return rest * sin / sign, cos / sign


@sin_cos.defjvp
def _sin_cos_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sin, cos = sin_cos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])
