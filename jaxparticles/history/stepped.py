"""A vector that is stepped through its increments, with its history, such as the slip.

Every array has the particle axis last. Working with increments keeps a constant value exactly
constant, whatever the rounding of the coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxparticles.history.coefficients import (
    AnyHistory,
    Coefficients,
    HistoryCoefficients,
    WithinBlock,
    partners,
)
from jaxparticles.history.memory import History, Memory
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.history.shaped import look_up
from jaxparticles.history.tied import product
from jaxparticles.numerics.products import (
    Vector,
    apply,
    combine,
    dot,
    materialised,
    outer,
    written_out,
)


def overwrite(
    ring: Float[Array, "5 3 n"], value: Vector, coeffs: Coefficients
) -> Float[Array, "5 3 n"]:
    """Put a value in the place of the oldest. Within a block the ring grows instead."""
    if coeffs.by_age:
        return jnp.concatenate([value[None], ring])
    return (1 - coeffs.slot)[:, None, None] * ring + outer(coeffs.slot, value, rows=WINDOW)


class SteppedVector(NamedTuple):
    """A value, a ring of its five newest increments, and the exponential modes of older ones.

    One array holds the ring and the real modes, so one product reads and one loop updates them.
    """

    value: Vector
    store: Float[Array, "row 3 n"]  # the ring of increments, then the real modes
    waves: Float[Array, "wave 3 n"] | None  # real parts, then imaginary ones
    leaving: Vector | None  # the ring's oldest; a copy, so that the store can change in place

    @classmethod
    def start(cls, value: Vector, memory: Memory | None = None) -> Self:
        """A nonzero value at the release is an impulse, which the history remembers."""

        def zeros(count: int) -> Array:
            return jnp.zeros((count, *value.shape), value.dtype)

        if memory is None:
            return cls(value, zeros(WINDOW), None, None)
        waves, modes = memory.recurrence.change.turn.shape[-1], memory.recurrence.gain.shape[-1]
        store = jnp.concatenate([value[None], zeros(WINDOW - 1 + modes - waves)])
        return cls(value, store, zeros(waves) if waves else None, jnp.zeros_like(value))

    def predicted(self, coeffs: Coefficients) -> Vector:
        """The next increment, extrapolated."""
        return combine(coeffs.predict, self.store)

    def advanced(
        self, increment: Vector, coeffs: Coefficients, memory: AnyHistory | None = None
    ) -> Self:
        value, size, waves = self.value + increment, len(self.store), self.waves
        if not isinstance(memory, HistoryCoefficients):
            return type(self)(value, overwrite(self.store, increment, coeffs), None, None)
        change, gain = memory.change[:, None, None], memory.gain
        store = self.store + (
            change[:size] * self.store + outer(gain[:size], self.leaving, rows=size)
        )
        store += outer(coeffs.slot, increment, rows=size)
        if waves is not None:
            turned = memory.turn[:, None, None] * partners(waves)
            waves += (
                change[size:] * waves + turned + outer(gain[size:], self.leaving, rows=len(waves))
            )
        return type(self)(value, store, waves, combine(coeffs.next_slot, store))

    def following(self, value: Vector, coeffs: Coefficients, dt: Array) -> tuple[Self, Vector]:
        """Step to a value that is given, not solved for. Returns its rate of change too."""
        value = materialised(value)
        new = self.advanced(materialised(value - self.value), coeffs)._replace(value=value)
        return new, new.rate(coeffs, dt)

    def rate(self, coeffs: Coefficients, dt: Array) -> Vector:
        """The rate of change, once the vector has taken the step of these coefficients."""
        return combine(coeffs.slope, self.store) * (1 / dt)


def is_stepped(leaf: object) -> bool:
    return isinstance(leaf, SteppedVector)


def map_stepped(function: Callable[[SteppedVector], SteppedVector], tree: PyTree) -> PyTree:
    """The tree with `function` applied to each of its stepped vectors."""
    return jax.tree.map(lambda v: function(v) if is_stepped(v) else v, tree, is_leaf=is_stepped)


def own_weights(memory: Memory | None, history: History | None, dt: Array) -> Array | None:
    """Weights (mode, n), for a kernel that varies by particle."""
    if memory is None or history is None or memory.table is None:
        return None
    return look_up(memory.table, history.time_scale / dt)


def _within_block(vector: SteppedVector, coeffs: WithinBlock) -> list[Vector]:
    """Each kernel's integral, without the new increment."""
    totals = list(coeffs.known)
    for age, read in enumerate(coeffs.read):
        for i in range(len(totals)):
            factor, increment = read[3 * i : 3 * i + 3, :, None], vector.store[age]
            totals[i] += factor[0] * increment if read.size == 1 else apply(factor, increment)
    return totals


def history_force(
    vector: SteppedVector,
    coeffs: AnyHistory,
    history: History,
    weights: Array | None,
    dt: Array,
) -> tuple[Array, Vector]:
    """The history force, sign reversed, as a·(new increment) + b. Returns a and b."""
    first, newest = history.first * jax.lax.rsqrt(dt), coeffs.newest
    if isinstance(coeffs, WithinBlock):
        past, *second = _within_block(vector, coeffs)
        return first * newest, sum((history.second / dt * more for more in second), first * past)
    scalar = jnp.zeros_like(vector.value)
    if weights is not None:
        newest, on_modes = dot(newest, weights), coeffs.read[:, None] * weights[: len(coeffs.read)]
        scalar = written_out(dot(coeffs.window, weights), vector.store)
        scalar += written_out(on_modes, vector.store[WINDOW:])
    elif coeffs.read is not None:
        scalar = combine(coeffs.read, vector.store)
    if coeffs.flow is None:
        return first * newest, first * scalar
    states = (state for state in (vector.store, vector.waves) if state is not None)
    total, *more = (
        product(matrix, state.reshape(-1, state.shape[-1]))
        for matrix, state in zip(coeffs.flow, states, strict=True)
    )
    total = sum(more, total)
    past = first * (scalar + total[:3])
    return first * newest, past + history.second / dt * total[3:] if len(total) > 3 else past
