"""Estimates that say when a wake has left the theory's range."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.flows.base import Flow
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import cross
from jaxparticles.wake.past import GRADIENT, PACE, RATE, SLIP, Sample, ratio, twist
from jaxparticles.wake.response import steadiness

_WINDOW = 25.0  # flow times
_CHAOTIC = 0.05  # |det A| / s³, past which a changing gradient is taken to amplify the wake
_UNFADED = 0.3  # a run warns when the oldest births keep giving this share of c


class Extent(NamedTuple):
    """A wake's largest values along a path. The theory takes each as small."""

    ratio: Numbers = 0.0  # its size, over the length in which the gradient changes
    force: Numbers = 0.0  # √τ |c|, over the slip
    growth: Numbers = 0.0  # the integral of its growth rate, from when the window was full


class Window(NamedTuple):
    """For the surrogate, which keeps no past: the mean over about the quadrature's window."""

    mean: Sample
    passed: Float[Array, " n"]  # flow times since the release
    # A guess at the share of c from the oldest wake, which grows only in three dimensions.
    unfaded: Float[Array, " n"]

    @classmethod
    def start(cls, now: Sample) -> Self:
        return cls(now, 0 * now[0], 0 * now[0])

    def advanced(self, length: Array, age: Array, memory: Array, sample: Sample) -> Self:
        passed = length * sample[PACE]
        share = jnp.maximum(length / age, passed / (passed + _WINDOW / 2))
        a = ratio(sample[GRADIENT], sample[RATE]).reshape(3, 3, -1)
        volume = abs((a[0] * cross(a[1], a[2])).sum(axis=0))
        # The memory is short where the slip sweeps the wake away before it can grow.
        unfaded = _UNFADED * volume / _CHAOTIC * jnp.minimum(memory * sample[RATE], 1)
        mean, unfaded = (
            v + share * (new - v) for v, new in zip(self[::2], (sample, unfaded), strict=True)
        )
        return jax.lax.stop_gradient(type(self)(mean, self.passed + passed, unfaded))

    @property
    def is_full(self) -> Array:
        return self.passed > _WINDOW


def gradient_change(flow: Flow, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, ""]:
    """|∇A| at one point."""
    size = jnp.linalg.norm(jax.jacfwd(lambda y: flow.sample(y, t).gradient)(x).ravel())
    return jnp.where(jnp.isfinite(size), size, 0)


def wake_size(mean: Sample, age: Numbers, viscosity: Array, finite_slip: bool) -> Array:
    """How far the vorticity that still matters has spread and drifted."""
    speed = jnp.linalg.norm(mean[SLIP], axis=0) * finite_slip
    lifetime = age / (1 + age * (mean[RATE] + speed**2 / (4 * viscosity)))
    return jnp.sqrt(viscosity * lifetime) + speed * lifetime


def growth_rates(mean: Sample, unfaded: Array) -> tuple[Array, Array]:
    """The rates at which a response grows, and at which change ends that.

    In an elliptic vortex the first is (9/16) σ for a weak strain σ, tapered to zero at a plain
    shear. A planar strain's response grows more slowly; its factor is a rough choice. In a
    gradient that changes, the growth shows in `unfaded`, the share of c that comes from the oldest
    births.
    """
    a = mean[GRADIENT].reshape(3, 3, -1)
    size, kind = (a**2).sum(axis=(0, 1)), twist(a)
    turning, stretching = jnp.clip(-kind, 0, 1), size * jnp.maximum(kind, 0)
    elliptic = 9 / 32 * jnp.sqrt(size * (1 - turning) * 2 * turning / (1 + turning))
    a = ratio(a, jnp.sqrt(stretching))
    planar = jnp.maximum(1 - 54 * (a[0] * cross(a[1], a[2])).sum(axis=0) ** 2, 0)
    growth = elliptic + 0.2 * jnp.sqrt(stretching) * planar**2
    fading = mean[RATE] * (1 - steadiness(mean))
    return growth + fading * unfaded / _UNFADED, fading
