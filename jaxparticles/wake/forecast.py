"""c between two evaluations, which lie several steps apart.

Each evaluation looks one interval ahead, along an extrapolated path. That is better than
extrapolating c, most of which comes from the past that is already known.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.wake.past import Past, Sample


def _trust(behind: Array, ahead: Array) -> Array:
    """How far a slope may be extrapolated. Just after a release the intervals grow too fast."""
    return jnp.minimum(1.5 * behind / ahead, 1)


def foreseen(past: Past, now: Sample, ahead: Array, steepness: Sample) -> tuple[Sample, Sample]:
    """The integral of the samples over the time `ahead` from now, and the sample then.

    The samples follow the parabola that has the present value and the means of the last two
    intervals. A `steepness` below one, by row, flattens it.
    """
    last, both = past.ages[1], past.ages[2]
    mean = past.totals[1] / last
    earlier = (past.totals[2] - past.totals[1]) / jnp.maximum(both - last, 1e-3 * last)
    trust, reach = _trust(last, ahead), ahead / last
    slope = steepness * trust * reach * (now - mean)
    bend = steepness**2 * jnp.clip(2 * trust - 1, 0, 1) * reach * last / both
    bend *= now - mean - (mean - earlier) * last / both
    total = ahead * (now + slope + bend * (reach + 1))
    return total, now + 2 * slope + bend * (3 * reach + 2)


class Parabola(NamedTuple):
    """A value over one interval, from its values at both ends and at the end before."""

    start: Float[Array, "vector 3 n"]
    change: Float[Array, "vector 3 n"]
    bend: Float[Array, "vector 3 n"]
    length: Float[Array, " n"]

    def at(self, elapsed: Array) -> Float[Array, "vector 3 n"]:
        x = elapsed / self.length
        return self.start + x * (self.change + (x - 1) * self.bend)

    def continued(self, end: Array, length: Array) -> Self:
        """The next interval, which reaches the value `end`."""
        start = self.start + self.change
        share = length / (length + self.length) * _trust(self.length, length) ** 2
        bend = share * (end - start - self.change * length / self.length)
        return type(self)(start, end - start, bend, length)
