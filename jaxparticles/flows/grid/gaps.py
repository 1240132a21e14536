"""Masked cells that lie between the two ends of a step."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxparticles.flows.grid.axis import NEGLIGIBLE, Axis
from jaxparticles.numerics.products import Vector
from jaxparticles.status import Status

_MOST_CELLS = 10_000  # on one step's way


def stopped_short(
    axes: Sequence[Axis],
    status: Callable[[Array, Array], Array],
    old: Vector,
    new: Vector,
    t: Array,
) -> Vector:
    """`new`, or else a point of the first masked cell on the straight way to it.

    A move of under half a cell is not followed. It can only clip a corner.
    """
    narrowest = jnp.stack([jnp.diff(jnp.asarray(axis.edges, old.dtype)).min() for axis in axes])

    def one(old: Array, move: Array, t: Array) -> tuple[Array, Array]:
        speeds = jnp.maximum(abs(move[: len(axes)]), jnp.finfo(move.dtype).tiny)

        def next_cell(carry: tuple) -> tuple:
            count, passed, _, _ = carry
            places = [axis.locate(old[i] + passed * move[i], True) for i, axis in enumerate(axes)]
            # A flow that reaches up to a wall may go on past the end cells.
            fraction = jnp.stack([jnp.where(p.inside, p.fraction, p.fraction % 1) for p in places])
            crossing = jnp.stack([place.width for place in places]) / speeds
            left = jnp.where(move[: len(axes)] < 0, fraction, 1 - fraction) * crossing
            chord = jnp.clip(jnp.where(jnp.isfinite(crossing), left, 1).min(), 0, 1 - passed)
            middle = old + (passed + chord / 2) * move
            passed += chord + NEGLIGIBLE * crossing.min()
            return count + 1, passed, middle, status(middle, t).astype(jnp.int32)

        def goes_on(carry: tuple) -> Array:
            return (carry[0] < _MOST_CELLS) & (carry[1] < 1) & (carry[3] == Status.OK.value)

        passed = jnp.where((speeds > narrowest / 2).any(), 0, 1).astype(move.dtype)
        start = jnp.int32(0), passed, old, jnp.int32(Status.OK.value)
        *_, point, found = lax.while_loop(goes_on, next_cell, start)
        return point, found == Status.MASKED.value

    given = old, new - old, jnp.broadcast_to(t, old.shape[1:])
    point, masked = jax.vmap(one, -1, -1)(*lax.stop_gradient(given))
    return jnp.where(masked, point, new)
