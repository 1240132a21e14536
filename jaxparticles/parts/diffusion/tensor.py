"""One step of a random walk whose diffusivity varies, and differs between directions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.numerics.products import Matrix, Vector, apply, solve, stack
from jaxparticles.walls import along

_REACH = 3  # times the root mean square of a displacement


def root(value: Array) -> Array:
    """A square root that is zero, with a finite derivative, where the value is not positive."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def _over(value: Array, divisor: Array) -> Array:
    return value / jnp.where(divisor > 0, divisor, jnp.inf)


class Tensor(NamedTuple):
    """The diffusivity D at the start of a step."""

    value: Float[Array, " n"] | Matrix  # a number, unless walls raise the drag
    divergence: Vector | None  # None where D is uniform
    least: Float[Array, " n"]  # that it can fall to at a wall

    def along(self, direction: Vector) -> Float[Array, " n"]:
        if self.value.ndim == 1:
            return self.value
        return along(direction, apply(self.value, direction))

    @property
    def diagonal(self) -> Vector:
        return stack(*(self.value if self.value.ndim == 1 else self.value[i, i] for i in range(3)))

    def over(self, factor: Array, vector: Vector) -> Vector:
        """factor D⁻¹ vector, for a matrix D; and zero where that is zero."""
        size = self.diagonal.sum(axis=0)
        scaled = _over(self.value, size) + (size <= 0) * np.eye(3, dtype=size.dtype)[..., None]
        return _over(factor, size) * solve(scaled, vector)

    def _correlated(self, drawn: Float[Array, "4 n"]) -> Vector:
        """A vector whose covariance is D, by Cholesky's factors."""
        if (d := self.value).ndim == 1:
            return root(d) * drawn[:3]
        xx = root(d[0, 0])
        yx, zx = _over(d[1, 0], xx), _over(d[2, 0], xx)
        yy = root(d[1, 1] - yx**2)
        zy = _over(d[2, 1] - zx * yx, yy)
        zz, (x, y, z, _) = root(d[2, 2] - zx**2 - zy**2), drawn
        return stack(xx * x, yx * x + yy * y, zx * x + zy * y + zz * z)

    def displacement(self, drawn: Float[Array, "4 n"], duration: Array) -> Vector:
        """From standard normal numbers. The drift ∇·D keeps an even scatter even.

        That drift is weighted by a χ² variable of mean one. The step is then exact across a
        diffusivity that is linear, and so never passes a wall at which it vanishes.
        """
        scattered = self._correlated(drawn)
        displacement = jnp.sqrt(2 * duration) * scattered
        if self.divergence is None:
            return displacement
        direction = _over(self.divergence, root(along(self.divergence, self.divergence)))
        uphill = _over(along(direction, scattered), root(self.along(direction)))
        return displacement + duration * (uphill**2 + drawn[3] ** 2) / 2 * self.divergence

    def reach(self, duration: Array) -> Float[Array, " n"]:
        """A length that a step hardly ever exceeds. Where D vanishes, the drift makes it."""
        reach = _REACH * root(2 * duration * self.diagonal.sum(axis=0))
        if self.divergence is None:
            return reach
        return reach + _REACH**2 * duration * root(along(self.divergence, self.divergence))

    def spread(self, duration: Array, gap: Array, normal: Vector) -> Float[Array, " n"]:
        """That of a step, with the geometric mean of D here and at a wall."""
        here = self.along(normal)
        if self.divergence is not None:
            there = jnp.clip(here - gap * along(normal, self.divergence), self.least, 4 * here)
            here = root(here) * root(there)
        return root(2 * duration * here)
