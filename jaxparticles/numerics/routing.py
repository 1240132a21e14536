"""Taking a question about each particle to the device that can answer it, inside `shard_map`.

Arrays have fixed sizes, so each device sends each other one a fixed number of particles at a time.
Such rounds go on until none is left. A crowd in one place then costs time, but is never dropped.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxparticles.numerics import slabs

_LOAD = 0.6  # of an even share goes in a round, so two rounds serve a nearly even scatter

# From what a device keeps and the rows that arrive: what it keeps then, and rows in answer.
Visit = Callable[[PyTree, Float[Array, "row m"]], tuple[PyTree, PyTree]]


def _in_rounds(
    visit: Visit, kept: PyTree, owner: Array, rows: Array, takes_all: bool
) -> tuple[PyTree, PyTree]:
    count, devices = len(owner), slabs.count()
    seats = math.ceil(_LOAD * count / devices)
    queued, order = lax.sort_key_val(owner, jnp.arange(count, dtype=np.int32))
    bounds = jnp.searchsorted(queued, np.arange(devices + 1, dtype=owner.dtype))

    def one(number: Array, carry: tuple) -> tuple:
        place = bounds[:-1, None] + number * seats + jnp.arange(seats, dtype=np.int32)
        who = jnp.where(place < bounds[1:, None], order.at[place].get(mode="clip"), count).ravel()
        sent = rows.at[:, who].get(mode="fill", fill_value=0)
        kept, answers = visit(carry[0], slabs.exchanged(sent, 1, 1))

        def filed(known: Array, new: Array) -> Array:
            return known.at[..., who].set(slabs.exchanged(new, *[new.ndim - 1] * 2), mode="drop")

        return kept, jax.tree.map(filed, carry[1], answers)

    shapes = jax.eval_shape(visit, kept, rows)[1]
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    longest = count if takes_all else slabs.from_all(jnp.diff(bounds).max()[None]).max()
    return lax.fori_loop(0, -(-longest // seats), one, (kept, blank))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def routed(
    visit: Visit, kept: PyTree, owner: Int[Array, " n"], rows: Float[Array, "row n"]
) -> tuple[PyTree, PyTree]:
    """Have each particle's `owner` visit it. Returns what this device keeps, and the answers.

    An owner past the last device means none, and the answer is zero. A seat that stays empty holds
    zeros, which `visit` must leave without effect.
    """
    return _in_rounds(visit, kept, owner, rows, False)


@routed.defjvp
def _routed_jvp(visit: Visit, given: tuple, tangents: tuple) -> tuple:
    """Only a loop of known length can be reversed, so it takes the rounds of the worst crowd."""

    def function(kept: PyTree, rows: Array) -> tuple:
        return _in_rounds(visit, kept, given[1], rows, True)

    return jax.jvp(function, given[::2], tangents[::2])
