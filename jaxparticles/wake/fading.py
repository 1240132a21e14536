"""How long a wake remembers, and filters that forget on that time."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxparticles.flows.base import rate_squared
from jaxparticles.numerics.products import Matrix, Vector
from jaxparticles.wake.past import ratio, root


def filter_shares(z: Array) -> tuple[Array, Array, Array]:
    """A step of dx/dz = f − x, as the shares of the old x, the mean of f, and f at the end.

    They are positive and sum to one, so no step can overshoot, however long it is.
    """
    kept = 1 / (1 + z * (1 + z / 2))
    return kept, z * kept, z * z / 2 * kept


def quotient_of_times(top: Array, bottom: Array) -> Array:
    """A quotient whose derivative does not square a time, which float32 may not hold."""
    unit = lax.stop_gradient(1 / bottom)
    return top * unit / (bottom * unit)


def faded(memory: Array, length: Array, mean: Array, end: Array) -> tuple[Array, Array]:
    """A step of the memory time, dθ/dt = 1 − θ · pace. Returns the step's ∫dt/θ too.

    `mean` and `end` are the pace times the step's `length`. The pace is √(A:A + (u²/3ν)²), since
    the gradient deforms a wake and the slip sweeps it away.
    """
    x = mean + (end - mean) * (mean + end) / (4 + mean + end)
    before = quotient_of_times(memory, length)
    after = (before + 1 + x / 2) / (1 + x * (1 + x / 2))
    # This is close to the logarithmic mean, which is exact while θ grows as the time does.
    middle = (before + after) / 6 + 2 / 3 * root(before * after)
    fall = (before - after) / (before + after)
    return after * length, 1 / middle + x * fall**2 * (fall > 0)


class Share(NamedTuple):
    """w = s/(s + u²/ν), the share of the second order that a finite slip leaves.

    Both rates are means over the wake's memory, so w stays small while a fast slip reverses.
    """

    memory: Array
    rates: Array  # s and u²/ν

    @classmethod
    def start(cls, rates: Array) -> Self:
        return cls(0 * rates[0], rates)

    def advanced(self, length: Array, mean: Array, end: Array) -> Self:
        paces = (root((length * v[0]) ** 2 + (length / 3 * v[1]) ** 2) for v in (mean, end))
        memory, z = faded(self.memory, length, *paces)
        kept, on_mean, on_end = filter_shares(z)
        return type(self)(memory, kept * self.rates + on_mean * mean + on_end * end)

    @property
    def value(self) -> Array:
        return ratio(self.rates[0], self.rates[0] + self.rates[1])


def rates_of(gradient: Matrix, slip: Vector, viscosity: Array) -> Array:
    """What a `Share` follows."""
    rates = root(rate_squared(gradient)), (slip**2).sum(axis=0) / viscosity
    return jnp.stack(jnp.broadcast_arrays(*rates))
