"""How finely the response is computed, and the weights of its directions."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # which loads `integrate`, a slow import, only when it is used
from jax import lax
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from jaxparticles.numerics.products import Vector, written_out
from jaxparticles.numerics.quadrature import gauss
from jaxparticles.numerics.time_grid import STRIDES

# Lebedev's rules, without those that have a negative weight.
_DEGREES = (7, 9, 11, 15, 17, 19, 21, 23, 29, 31, 35, 41, 47, 53, 59, 65, 71, 77, 83, 89)


class Quadrature(NamedTuple):
    """The sizes that a model's `resolution` stands for."""

    births: int  # the past instants whose modes are followed
    degree: int  # of the rule over the directions of the wave vector
    window: float  # how far back the births reach, in flow times
    nodes: int  # the instants at which a particle remembers its past
    interval: int  # the steps between two evaluations

    @classmethod
    def at(cls, resolution: float) -> "Quadrature":
        degree = min(_DEGREES, key=lambda degree: abs(degree - 15 * resolution))
        interval = min(STRIDES, key=lambda steps: abs(np.log(steps * resolution / 8)))
        births, nodes = round(16 * resolution**1.1), round(32 * resolution)
        return cls(births, degree, 25 * resolution**0.5, nodes, interval)

    @property
    def working_numbers(self) -> int:
        """About how many numbers an evaluation needs for each particle."""
        return 30 * len(directions(self.degree, self.births)[1]) + 200 * self.births


@lru_cache
def directions(degree: int, births: int) -> tuple[Float[np.ndarray, "birth 3 mode"], np.ndarray]:
    """Unit vectors on half the sphere, since k and −k are one mode; and weights that sum to one.

    Successive births turn the rule, so that its errors cancel and do not add up. Each turn keeps
    the three mirror planes, so a planar flow drives no force out of its plane.
    """
    points, weights = scipy.integrate.lebedev_rule(degree)
    kept = np.array([1, np.e, np.pi**2]) @ points > 0
    turns = Rotation.from_rotvec(np.pi / 4 * np.eye(4, 3)).as_matrix()
    return turns[np.arange(births) % 4] @ points[:, kept], weights[kept] / weights[kept].sum()


def _legendre(x: Array, degree: int) -> tuple[list[Array], list[Array]]:
    """The even polynomials from P₂ up to `degree`, and their slopes."""
    values, slopes = [jnp.ones_like(x), x], [jnp.zeros_like(x), jnp.ones_like(x)]
    for n in range(1, degree):
        values.append((2 * n + 1) / (n + 1) * x * values[n] - n / (n + 1) * values[n - 1])
        slopes.append(slopes[n - 1] + (2 * n + 1) * values[n])
    return values[2::2], slopes[2::2]


def slip_factor(drift: Vector, points: Vector, degree: int) -> Float[Array, "direction n"]:
    """(1 − b²/2) exp(−b²/4) with b = m·`drift`, without the harmonics that the rule cannot see.

    A fast slip confines this factor to a thin band of directions, which a fixed rule would miss.
    Its series in Legendre polynomials integrates a smooth amplitude exactly, however thin the band.
    """
    highest = 2 * (degree // 4)
    square = (drift**2).sum(axis=0) + 1e-12
    along = written_out(drift * lax.rsqrt(square), points)
    # Each coefficient is integrated by parts, over the cosines at which the Gaussian is not zero.
    reach = lax.rsqrt(jnp.maximum(square / 81, 1))
    cosine, width = (v.astype(drift.dtype)[:, None] * reach for v in gauss(12 + highest // 2))
    weighted, mean = width * cosine * jnp.exp(-square / 4 * cosine**2), jnp.exp(-square / 4)
    factor = mean
    pairs = zip(_legendre(along, highest)[0], _legendre(cosine, highest)[1], strict=True)
    for half, (value, slope) in enumerate(pairs, 1):
        factor += (4 * half + 1) * (mean - (weighted * slope).sum(axis=0)) * value
    return factor
