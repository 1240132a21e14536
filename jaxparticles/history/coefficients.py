"""The coefficients of each step, arranged for the state that they multiply.

Recent values are kept in rings: step s writes slot s mod 5, and nothing is ever shifted. The
coefficients turn instead, which costs nothing per particle.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.history.memory import Memory
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.numerics.arrays import Numbers, namespace
from jaxparticles.numerics.products import dot
from jaxparticles.numerics.time_grid import CHUNK, MOST_ROWS, STRIDES, Multistep

_PERIOD = math.lcm(WINDOW, CHUNK)  # of the equal steps' coefficients


class HistoryCoefficients(NamedTuple):
    """How one step reads and updates the history. Weights that all share are folded in."""

    newest: Numbers  # on the new increment; by mode when the weights vary
    read: Numbers  # on the store; on its modes alone when the weights vary
    window: Numbers  # (slot, mode): on the ring when the weights vary, else None
    change: Numbers  # of the store and then the waves
    turn: Numbers  # of the waves
    gain: Numbers  # from the increment that leaves the ring
    flow: tuple[Array, ...] | None  # matrices on the store and on the waves


class WithinBlock(NamedTuple):
    """How one step of a block reads the history, whose modes wait for the block's end."""

    newest: Numbers  # on the new increment
    known: Float[Array, "kernel 3 n"]  # the share of all that came before the block
    read: Float[Array, "age output input"]  # on the block's increments so far


AnyHistory = HistoryCoefficients | WithinBlock


class Coefficients(NamedTuple):
    """The coefficients of one step. Those of length five multiply a ring, slot by slot."""

    place: Float[Array, ""]  # in its chunk, from 0
    time: Float[Array, ""]
    length: Float[Array, ""]
    ahead: Float[Array, " stride"]  # until a slow force is next evaluated, for each of `STRIDES`
    advance: Float[Array, "5"]  # the displacement, from the velocities
    newest: Float[Array, ""]  # the slope, from the new increment
    derivative: Float[Array, "5"]  # and from the old ones
    slope: Float[Array, "5"]  # both, once the ring holds the new increment
    predict: Float[Array, "5"]  # the new increment, from the old ones
    guess: Float[Array, "5"] | None  # the same for the slip, in a run of fifth order
    extrapolation_error: Float[Array, "5"]  # of the new velocity, once the ring holds it
    slot: Float[Array, "5"]  # one where this step writes
    next_slot: Float[Array, "5"]
    force: AnyHistory | None
    torque: HistoryCoefficients | None

    @property
    def by_age(self) -> bool:
        """Whether the rings are in order of age, as in a block. A step then has only one slot."""
        return self.slot.shape[-1] == 1


def partners(waves: Array, axis: int = 0) -> Array:
    """Swap the real and imaginary halves."""
    split = (*waves.shape[:axis], 2, -1, *waves.shape[axis + 1 :])
    return jnp.flip(waves.reshape(split), axis).reshape(waves.shape)


def _pad(values: Numbers, before: int = 0, after: int = 0) -> Numbers:
    xp, (steps, _, *rest) = namespace(values), values.shape
    left, right = (xp.zeros((steps, count, *rest), values.dtype) for count in (before, after))
    return xp.concatenate([left, values, right], axis=1)


def _whole(by_age: Numbers) -> Numbers:
    """With a zero for each further age that a ring holds."""
    return _pad(by_age, after=WINDOW - by_age.shape[1])


def _by_slot(by_age: Numbers, newest: Numbers) -> Numbers:
    """(step, age, ...) → (step, slot, ...), for rings last written by the steps `newest`."""
    ages = (newest[:, None] - np.arange(WINDOW, dtype=newest.dtype)) % WINDOW
    return _whole(by_age)[np.arange(len(ages))[:, None], ages]


def _table_row(multistep: Multistep, steps: Numbers) -> Numbers:
    return namespace(steps).minimum(steps, len(multistep.time) - 1)


def node_time(multistep: Multistep, steps: Numbers) -> Numbers:
    """The time since the release, in steps of dt. It comes from the count, so it cannot drift."""
    rows, time = _table_row(multistep, steps), multistep.time
    return namespace(steps, time).asarray(time)[rows] + (steps - rows).astype(time.dtype)


def _ahead(multistep: Multistep, steps: Numbers) -> Numbers:
    """The time to the next evaluation of a slow force; or zero, where none is due at this step.

    While the time since the release grows by large factors, evaluations come more often. The
    earliest steps are too short to matter.
    """
    xp, steps, stride = namespace(steps), steps[:, None], np.array(STRIDES, steps.dtype)
    first, last = (node_time(multistep, steps - steps % stride + k) for k in (0, stride))
    hurried = xp.where(last > 3 * first, 2, np.minimum(stride, 4))
    every = xp.where((last > 1.7 * first) & (last > 0.03), hurried, stride).astype(steps.dtype)
    rows = _table_row(multistep, steps)
    return (steps % every == 0) * (node_time(multistep, rows + every) - node_time(multistep, rows))


def _widen(values: Array) -> Array:
    return values[..., None, None, None]


def _weighted(values: Numbers, weights: Numbers) -> Numbers:
    return dot(values, weights) if namespace(values, weights) is jnp else values @ weights


def _history_coefficients(
    memory: Memory, rows: Numbers, steps: Numbers, coeffs: Coefficients, arranged: Callable
) -> HistoryCoefficients:
    xp = namespace(steps)
    table = jax.tree.map(lambda column: xp.asarray(column)[rows], memory.recurrence)
    newest, window = table.local[:, 0], arranged(table.local[:, 1:], steps - 1)
    real = newest.shape[-1] - table.read.turn.shape[-1]
    read: Numbers = table.read.same[:, :real]
    own_window: Numbers = window
    flow = None
    if memory.basset is not None:
        newest, own_window = _weighted(newest, memory.basset), None
        read = xp.concatenate([_weighted(window, memory.basset), read * memory.basset[:real]], 1)
    if memory.flow is not None:
        # The flow's share of the new increment is small, and is taken from its prediction.
        on_ring = dot(window + _whole(coeffs.predict)[..., None] * table.local[:, :1], memory.flow)
        on_modes = _widen(table.read.same) * memory.flow
        parts = [jnp.concatenate([on_ring, on_modes[:, :real]], 1)]
        if real < on_modes.shape[1]:
            turned = partners(_widen(table.read.turn) * memory.flow[real:], axis=1)
            parts.append(on_modes[:, real:] + turned)
        if memory.basset is not None:
            # Basset's kernel has the same coefficient as κ's excess, so one product serves both.
            identity = np.zeros(memory.flow.shape[1:], read.dtype)
            identity[0] = np.eye(3)
            parts[0], read = parts[0] + _widen(read) * identity, None
        flow = tuple(
            part.transpose(0, 2, 3, 1, 4).reshape(len(rows), -1, 3 * part.shape[1])
            for part in parts
        )
    change = xp.concatenate([-_whole(coeffs.slot), table.change.same], 1)
    gain = _pad(table.gain, before=WINDOW)
    return HistoryCoefficients(newest, read, own_window, change, table.change.turn, gain, flow)


def step_coefficients(
    multistep: Multistep,
    force: Memory | None,
    torque: Memory | None,
    steps: Numbers,
    by_age: bool = False,
) -> Coefficients:
    """The coefficients of the given steps, stacked on a first axis; in NumPy if the steps are."""
    xp, rows = namespace(steps), _table_row(multistep, steps)
    arranged = (lambda values, newest: values) if by_age else _by_slot
    _, advance, derivative, predict, guess = jax.tree.map(lambda x: xp.asarray(x)[rows], multistep)
    one = xp.ones_like(advance[:, :1])
    missed = xp.concatenate([one, -predict], 1)
    coeffs = Coefficients(
        place=((steps - 1) % CHUNK).astype(advance.dtype),
        time=node_time(multistep, steps),
        length=advance.sum(axis=1),
        ahead=_ahead(multistep, steps),
        advance=arranged(advance, steps - 1),
        newest=derivative[:, 0],
        derivative=arranged(derivative[:, 1:], steps - 1),
        slope=arranged(derivative, steps),
        predict=arranged(predict, steps - 1),
        guess=None if guess is None else arranged(guess, steps - 1),
        extrapolation_error=arranged(_pad(missed, after=1) - _pad(missed, before=1), steps),
        slot=arranged(one, steps),
        next_slot=arranged(one, steps + 1),
        force=None,
        torque=None,
    )
    on_force, on_torque = (
        m and _history_coefficients(m, rows, steps, coeffs, arranged) for m in (force, torque)
    )
    return coeffs._replace(force=on_force, torque=on_torque)


def flow_matrices(multistep: Multistep, memory: Memory | None, steps: Array) -> tuple | None:
    """The only coefficients that can have a derivative."""
    if memory is None or memory.flow is None:
        return None
    return cast(HistoryCoefficients, step_coefficients(multistep, memory, None, steps).force).flow


class Constants(eqx.Module):
    """Each step's coefficients as one vector, apart from the flow's matrices.

    They are worked out on the host, which saves a fifth of the time loop's compilation. After the
    start they repeat, so the table's length does not depend on the run's.
    """

    table: Numbers  # (step, constant), from the first step on
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, multistep: Multistep, force: Memory | None, torque: Memory | None) -> Self:
        bare = force and force._replace(flow=None, flow_slope=None)
        xp = namespace(*jax.tree.leaves((multistep, bare, torque)))
        steps = xp.arange(1, MOST_ROWS + _PERIOD + 1, dtype=np.int32)
        coeffs = step_coefficients(multistep, bare, torque, steps)
        if force is not None and force.flow is not None and force.basset is not None:
            coeffs = coeffs._replace(force=coeffs.force._replace(read=None))  # type: ignore[union-attr,arg-type]
        leaves, structure = jax.tree.flatten(coeffs)
        table = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
        return cls(table, structure, tuple(leaf.shape[1:] for leaf in leaves))

    def at(self, steps: Int[Array, " k"]) -> Float[Array, "k constant"]:
        rows = jnp.where(
            steps > MOST_ROWS, MOST_ROWS + (steps - MOST_ROWS - 1) % _PERIOD, steps - 1
        )
        is_time = np.arange(self.table.shape[1]) == Coefficients._fields.index("time")
        later = (steps - 1 - rows).astype(self.table.dtype)[:, None] * is_time
        return jax.lax.stop_gradient(jnp.take(self.table, rows, axis=0, mode="clip") + later)

    def unpacked(
        self, constants: Float[Array, " constant"], matrices: tuple | None
    ) -> Coefficients:
        parts = jnp.split(constants, np.cumsum(list(map(math.prod, self.shapes)))[:-1])
        coeffs = jax.tree.unflatten(self.structure, map(jnp.reshape, parts, self.shapes))
        return coeffs._replace(force=coeffs.force and coeffs.force._replace(flow=matrices))
