"""What a particle remembers of its path: integrals from a fixed number of past instants to now."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.flows.base import rate_squared
from jaxparticles.numerics.arrays import Numbers

# The rows of a sample. The vectors on which the response acts come last, the slip first of them.
GRADIENT, RATE, PACE, SLIP, VECTORS = slice(0, 9), 9, 10, slice(11, 14), slice(11, None)

Sample = Float[Array, "row n"]


def root(square: Array) -> Array:
    """A square root whose derivative is finite at zero."""
    return jnp.sqrt(square + jnp.finfo(square.dtype).tiny ** 0.5)


def ratio(value: Numbers, divisor: Array) -> Array:
    """A quotient whose value and derivative are finite where both parts are zero."""
    return value * (1 / jnp.where(divisor > jnp.finfo(divisor.dtype).tiny ** 0.4, divisor, jnp.inf))


def twist(gradient: Array) -> Array:
    """tr A² over A:A. It is 1 in a pure strain, 0 in a shear and −1 in a rotation."""
    square = sum(gradient[i, j] * gradient[j, i] for i in range(3) for j in range(3))
    return ratio(square, rate_squared(gradient))


def sample(gradient: Array, *vectors: Array) -> Sample:
    """The rows to remember of one instant.

    The pace sets how far back the response is followed. It is the gradient's size in a shear, and
    higher where the modes turn or stretch exponentially, which takes more steps to follow.
    """
    gradient = jnp.broadcast_to(gradient, (3, *vectors[0].shape))
    rate, kind = root(rate_squared(gradient)), twist(gradient)
    pace = rate * (1 + jnp.where(kind > 0, 0.4, 1.0) * kind**2)
    return jnp.concatenate([*gradient, rate[None], pace[None], *vectors])


class Past(NamedTuple):
    """Node 0 is now, and the last is the release. Nodes may coincide."""

    ages: Float[Array, "node n"]
    totals: Float[Array, "node row n"]  # the integrals of the samples, from each node to now

    @classmethod
    def empty(cls, nodes: int, now: Sample) -> Self:
        totals = jnp.zeros((nodes, *now.shape), now.dtype)
        return cls(totals[:, 0], totals)

    def extended(self, duration: Array, total: Sample) -> Self:
        """The past after a further interval, with one more node."""
        ages, totals = (
            jnp.concatenate([0 * old[:1], old + new])
            for old, new in zip(self, (duration, total), strict=True)
        )
        return type(self)(ages, totals)

    def thinned(self) -> Self:
        """Without the node that is least missed, so that the gaps grow in proportion to the age.

        They shrink again towards the release, where the slip changes quickly.
        """
        ages = self.ages
        scale = ages[1:-1] * (1.1 - ages[1:-1] / ages[-1])
        # The bias settles ties, which rounding would settle differently in each precision.
        bias = 1 + 1e-4 * jnp.arange(len(ages) - 2, dtype=ages.dtype)[:, None]
        dropped = 1 + jnp.argmin((ages[2:] - ages[:-2]) / scale * bias, axis=0)
        before = jnp.arange(len(ages) - 1)[:, None] < dropped
        totals = jnp.where(before[:, None], self.totals[:-1], self.totals[1:])
        return type(self)(jnp.where(before, ages[:-1], ages[1:]), totals)

    def age_at_window(self, total: Array | float) -> Float[Array, " n"]:
        """The age at which the pace's integral reaches `total`; at most the release's."""
        known = self.totals[:, PACE]
        share = jnp.clip((total - known[:-1]) / jnp.maximum(jnp.diff(known, axis=0), 1e-6), 0, 1)
        return (share * jnp.diff(self.ages, axis=0)).sum(axis=0)

    def integrals(
        self, ages: Float[Array, "k n"], now: Sample, rows: slice
    ) -> Float[Array, "k row n"]:
        """The integrals from `ages` to now, by cubic interpolation."""
        node = (self.ages[1:-1] < ages[:, None]).sum(axis=1)
        around = [jnp.clip(node + shift, 0, len(self.ages) - 1) for shift in (-1, 0, 1, 2)]
        edges = [jnp.take_along_axis(self.ages, at, 0, mode="clip")[:, None] for at in around]
        totals = [
            jnp.take_along_axis(self.totals[:, rows], at[:, None], 0, mode="clip") for at in around
        ]
        gaps, parts = ([b - a for a, b in zip(v, v[1:], strict=False)] for v in (edges, totals))

        def change(side: int) -> Array:
            """The slope at one end of the middle interval, times its length."""
            own, other = (ratio(gaps[i], gaps[1] + gaps[side]) for i in (1, side))
            # These weights are exact for a parabola. The floor ignores an interval of no length.
            near, far = other**2 + 1e-3, own**2 + 1e-3
            scale = ratio(own, near * own + far * other)
            return scale * near * parts[1] + scale * far * parts[side]

        young = jnp.where((node == 0)[:, None], gaps[1] * now[rows], change(0))
        x = ratio(ages[:, None] - edges[1], gaps[1])
        bend = (1 - x) * (young - parts[1]) - x * (change(2) - parts[1])
        return totals[1] + x * (parts[1] + (1 - x) * bend)

    def tail(self, start: Array, rows: slice) -> Float[Array, "row n"]:
        """∫ f age^(−3/2) d(age) over the ages beyond `start`, with the ages in units of `start`."""
        ages = self.ages / start
        weights = -2 * jnp.diff(jnp.maximum(ages, 1) ** -0.5, axis=0)
        weights = ratio(weights, jnp.diff(ages, axis=0)) / start
        return (weights[:, None] * jnp.diff(self.totals[:, rows], axis=0)).sum(axis=0)
