"""Who absorbs whom among the contacts of one step, and what that does to those who go on."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.boxes import periods_in
from jaxparticles.numerics.products import Vector
from jaxparticles.parts.collisions.contacts import Contacts
from jaxparticles.parts.collisions.search import take
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc
from jaxparticles.scheme.jumps import MOST_JUMPS

_LEAST = 1e-6  # of a squared radius, for a particle that is about to evaporate
EARLIER = MOST_JUMPS - 1  # mergers of one particle in one step that the saves tell from its last


class Merged(NamedTuple):
    """Each particle after its mergers so far. Times are in the step's own duration."""

    radius: Float[Array, " n"]  # without the growth of this step
    growth: Float[Array, " n"]  # of the squared radius, over the step
    density: Float[Array, " n"]
    shift: Vector  # the sum of its jumps to a centre of mass
    velocity: Vector  # the sum of the jumps in that
    offset: Vector  # from its own path, at the end of the step
    lag: Float[Array, " n"]  # from its last gain to the end
    gains: Float[Array, " n"]
    # For each of its first gains: the jumps in velocity, squared radius and density, and the lag.
    earlier: Float[Array, "3 6 n"]
    absorbed: Float[Array, " n"]  # when, or NO_CONTACT

    @classmethod
    def none(cls, radius: Array, growth: Array, density: Array) -> Self:
        zero, vector = jnp.zeros_like(radius), jnp.zeros((3, len(radius)), radius.dtype)
        earlier = jnp.zeros((EARLIER, 6, len(radius)), radius.dtype)
        never = zero + NO_CONTACT
        return cls(radius, growth, density, vector, vector, vector, zero, zero, earlier, never)

    def motion(self, arc: Arc, fraction: Array) -> tuple[Vector, Vector]:
        """The position and the velocity, after the mergers so far."""
        position = arc.at(fraction) + self.offset - (1 - fraction) * self.velocity
        return position, arc.tangent(fraction) + self.velocity


def _widened(radius: Array, square: Array) -> Array:
    """With this much added to its square. Adding nothing changes no digit."""
    return radius * jnp.sqrt(jnp.maximum(1 + square / radius**2, _LEAST))


def _joined(
    merged: Merged, arcs: Arc, box: Array, contacts: Contacts, due: Bool[Array, " k"]
) -> Merged:
    """After the contacts that are `due`, no two of which share a particle."""
    (low, high), fraction, count = contacts.pair, contacts.fraction, len(merged.radius)
    swaps = take(merged.radius, high) > take(merged.radius, low)
    numbers = jnp.where(swaps, high, low), jnp.where(swaps, low, high)
    (big, big_arc), (small, small_arc) = (
        jax.tree.map(lambda v, number=number: take(v, number), (merged, arcs)) for number in numbers
    )
    # Cubes of radii could underflow in float32. Bubbles have no mass, and count by their volume.
    wide, narrow = (_widened(one.radius, fraction * one.growth) for one in (big, small))
    volume = (narrow / wide) ** 3
    mass = big.density + volume * small.density
    share = jnp.where(mass > 0, volume * small.density / mass, volume / (1 + volume))
    radius = _widened(wide * jnp.cbrt(1 + volume), -fraction * big.growth)
    density = big.density + (small.density - big.density) * volume / (1 + volume)
    here, there = big.motion(big_arc, fraction), small.motion(small_arc, fraction)
    apart, lag = there[0] - here[0], 1 - fraction
    shift, jump = share * (apart - periods_in(apart, box)), share * (there[1] - here[1])
    larger = (radius - big.radius) * (radius + big.radius)
    gain = jnp.concatenate([jump, jnp.stack([larger, density - big.density, lag])])
    is_next = np.arange(EARLIER)[:, None, None] == big.gains
    grown = Merged(
        radius,
        big.growth,
        density,
        big.shift + shift,
        big.velocity + jump,
        big.offset + shift + lag * jump,
        lag,
        big.gains + 1,
        jnp.where(is_next, gain, big.earlier),
        big.absorbed,
    )
    keeps, goes = (jnp.where(due, number, count) for number in numbers)
    merged = jax.tree.map(lambda old, new: old.at[..., keeps].set(new, mode="drop"), merged, grown)
    return merged._replace(absorbed=merged.absorbed.at[goes].set(fraction, mode="drop"))


def mergers(
    contacts: Contacts, arcs: Arc, sizes: tuple[Array, Array, Array], box: Float[Array, "3 1"]
) -> tuple[Merged, Bool[Array, " k"]]:
    """The particles after the contacts, and which of those took place.

    `sizes` holds the first fields of `Merged`. The contacts are taken in order of time, and lapse
    if one of the two has been absorbed by then. Each round takes all that are the earliest of both
    their particles, so one round usually suffices.
    """
    pair, width, count = contacts.pair, len(contacts.found), len(sizes[0])
    order = jnp.lexsort((pair[1], pair[0], jnp.where(contacts.found, contacts.fraction, np.inf)))
    rank = jnp.zeros(width, np.int32).at[order].set(jnp.arange(width, dtype=np.int32))

    def one_round(carry: tuple[Merged, Array, Array]) -> tuple[Merged, Array, Array]:
        merged, waiting, done = carry
        ranks = jnp.broadcast_to(jnp.where(waiting, rank, width), pair.shape)
        earliest = jnp.full(count, width, np.int32).at[pair].min(ranks)
        due = waiting & (earliest[pair] == rank).all(axis=0)
        merged = _joined(merged, arcs, box, contacts, due)
        return merged, waiting & (merged.absorbed[pair] == NO_CONTACT).all(axis=0), done | due

    start = Merged.none(*sizes), contacts.found, jnp.zeros(width, bool)
    merged, _, done = lax.while_loop(lambda carry: carry[1].any(), one_round, start)
    return merged, done
