"""The one way to change a path abruptly.

The multistep formulas need a smooth past. So a kick rewrites the recent velocities and slips as
if the particle had always been on its new path. The history force alone keeps the true slip, and
so feels the jump.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.history.coefficients import Coefficients
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.history.stepped import SteppedVector, overwrite
from jaxparticles.numerics.products import Vector, combine

MOST_JUMPS = 4  # of one particle in one step
KICKS = "kicks"  # the name of their trail


class Kick(NamedTuple):
    """What the jumps in the velocity during one step have changed at its end."""

    velocity: Vector
    position: Vector
    acceleration: Vector  # per dt
    lag: Float[Array, "1 n"]  # from the last jump to the end of the step, in steps of dt
    # The velocity and the lag of each of the first jumps, for the saves between them.
    earlier: Float[Array, "12 n"]

    @classmethod
    def none(cls, position: Vector) -> Self:
        zero = jnp.zeros_like(position)
        return cls(zero, zero, zero, zero[:1], jnp.tile(zero[:1], (4 * (MOST_JUMPS - 1), 1)))

    @classmethod
    def of_rows(cls, rows: Float[Array, "... 22 n"]) -> Self:
        return cls(*jnp.split(rows, [3, 6, 9, 10], axis=-2))


class SmoothPast(NamedTuple):
    """What a particle that may be kicked remembers of its newest steps."""

    rewritten: Float[Array, "5 3 n"]  # the smooth past's increments of the slip, less the true ones
    ages: Float[Array, "5 n"]  # of the rings' nodes, in steps of dt
    lengths: Float[Array, "5 n"]  # of the steps that led to them

    @classmethod
    def start(cls, position: Vector) -> Self:
        ring = jnp.zeros((WINDOW, *position.shape), position.dtype)
        return cls(ring, ring[:, 0], ring[:, 0])

    def predicted(self, slip: SteppedVector, kick: Kick, coeffs: Coefficients) -> Vector:
        """The slip's next increment."""
        return slip.predicted(coeffs) + combine(coeffs.predict, self.rewritten) + kick.velocity

    def kicked(
        self, velocities: Array, kick: Kick, bend: Vector, stretch: Vector, coeffs: Coefficients
    ) -> tuple[Self, Array, Vector]:
        """Rewrite the past. Returns the velocities too, and what this adds to the slip's slope.

        `bend` is the jump in the slip's slope, and `stretch` that in the flow's, both per dt.
        """
        slot = coeffs.slot[:, None]
        ages = (1 - slot) * (self.ages + coeffs.length)
        lengths = (1 - slot) * self.lengths + slot * coeffs.length
        velocities = velocities + kick.velocity + (kick.lag - ages)[:, None] * (bend + stretch)
        shift = kick.velocity + (kick.lag - coeffs.length) * bend
        rewritten = overwrite(self.rewritten + lengths[:, None] * bend, -shift, coeffs)
        return type(self)(rewritten, ages, lengths), velocities, combine(coeffs.slope, rewritten)

    def bent(
        self, vector: SteppedVector, kick: Kick, bend: Vector, coeffs: Coefficients
    ) -> SteppedVector:
        """A vector along the path, as if its slope per dt had always been larger by `bend`."""
        value = vector.value + (kick.lag - coeffs.length) * bend
        return vector._replace(value=value, store=vector.store + self.lengths[:, None] * bend)
