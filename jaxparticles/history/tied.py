"""The matrices of a named flow's kernel, which move only with its rate.

To differentiate by every entry, a reverse sweep would keep all the modes of every step. For the
rate it keeps one product of them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxparticles.history.coefficients import flow_matrices
from jaxparticles.history.memory import Memory
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import multiply
from jaxparticles.numerics.time_grid import Multistep


class Tied(NamedTuple):
    """A matrix, with its derivative by the only number that it depends on."""

    matrix: Array
    slope: Array
    rate: Array


def tied(
    matrices: tuple, multistep: Multistep, memory: Memory, rate: Numbers, steps: Int[Array, " k"]
) -> tuple[Tied, ...]:
    """The `matrices` of these steps, tied to the rate."""
    # Apart from Basset's share, which does not move, they are linear in the flow's weights.
    moved = memory._replace(flow=memory.flow_slope, basset=None)
    slopes = flow_matrices(multistep, moved, steps) or ()
    rates = jnp.broadcast_to(rate, steps.shape)
    return tuple(Tied(*pair, rates) for pair in zip(matrices, slopes, strict=True))


@jax.custom_jvp
def _tied_product(factor: Tied, state: Array) -> Array:
    return multiply(factor.matrix, state)


@partial(_tied_product.defjvp, symbolic_zeros=True)
def _tied_product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factor, state), rate_change, state_change = primals, tangents[0].rate, tangents[1]
    value = _tied_product(factor, state)
    parts = []
    if not isinstance(state_change, SymbolicZero):
        parts.append(multiply(factor.matrix, state_change))
    if not isinstance(rate_change, SymbolicZero):
        parts.append(rate_change * multiply(factor.slope, state))
    return value, sum(parts[1:], parts[0]) if parts else jnp.zeros_like(value)


def product(factor: Array | Tied, state: Float[Array, "many n"]) -> Float[Array, "few n"]:
    return (_tied_product if isinstance(factor, Tied) else multiply)(factor, state)
