"""When to save, and how each save is interpolated from the five nodes that end at it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import materialised
from jaxparticles.numerics.time_grid import CHUNK, ORDER
from jaxparticles.scheme.outputs import Layout
from jaxparticles.scheme.timing import Timing

NEVER = 2**31 - 1
STENCIL = ORDER + 1


class Schedule(eqx.Module):
    """Which nodes make up each save. The last axis, q, has one entry for all or one for each."""

    chunk: Numbers  # (save, q), sorted: the chunk that writes the save
    node: Numbers  # (save, q): the last node of its stencil, or NEVER
    weights: Numbers  # (save, 5, q)
    # No chunk writes more saves. With None it writes them in a loop, which has no transpose.
    width: int | None = eqx.field(static=True)
    lag: Numbers = None  # (save, q): from the save to its node, over dt, if the run `is_abrupt`


def _nodes(
    timing: Timing, times: np.ndarray, release: np.ndarray, is_abrupt: bool
) -> tuple[np.ndarray, ...]:
    elapsed = (times - release) / timing.dt
    # A release that differs from a save time by rounding alone is at that time.
    elapsed[np.abs(times - release) <= 4 * np.spacing(np.abs(release))] = 0
    present = elapsed >= 0
    elapsed = np.where(present, elapsed, 0)
    # A save just past a particle's last node is extrapolated: the flow may end with the run.
    node = np.minimum(timing.grid.first_step_reaching(elapsed), timing.last_step(release))
    node = np.where(node > 0, np.maximum(node, ORDER), 0)
    # Such a save must wait for the next step's move, which may halt the particle.
    waits = is_abrupt and (elapsed > timing.grid.time(node)) & (node == timing.last_step(release))
    step = np.minimum(node + waits, CHUNK * timing.chunks)
    chunk = np.where(np.isnan(times), NEVER, np.maximum(step - 1, 0) // CHUNK)
    return elapsed, np.where(present, node, NEVER), np.where(present | np.isnan(times), chunk, -1)


def widest_chunk(timing: Timing, times: np.ndarray, release: np.ndarray, is_abrupt: bool) -> int:
    """A bound on the saves that one chunk writes for one particle: a power of two."""
    if times.shape[1] == 1 and len(release) == 1:
        chunk = _nodes(timing, times, release, is_abrupt)[2]
        most = np.bincount(chunk[(chunk >= 0) & (chunk < NEVER)], minlength=1).max()
    else:
        reach = (CHUNK + 1) * timing.dt
        most = max(
            (np.searchsorted(own, own + reach, "right") - np.arange(len(own))).max(
                where=~np.isnan(own), initial=1
            )
            for own in times.T
        )
    return min(1 << max(int(most) - 1, 0).bit_length(), len(times))


def make_schedule(
    timing: Timing,
    times: np.ndarray,
    release: np.ndarray,
    width: int | None,
    dtype: np.dtype,
    is_abrupt: bool,
) -> Schedule:
    """For `times` as (save, q), sorted and padded with NaN, and `release` as (q,)."""
    elapsed, node, chunk = _nodes(timing, times, release, is_abrupt)
    first = np.where(node == NEVER, 0, np.maximum(node - ORDER, 0))
    weights = timing.grid.interpolation(first, elapsed)
    weights[node == 0] = np.eye(STENCIL)[-1]
    weights = weights.swapaxes(1, 2).astype(dtype)
    lag = (timing.grid.time(node) - elapsed).astype(dtype) if is_abrupt else None
    return Schedule(chunk.astype(np.int32), node.astype(np.int32), weights, width, lag)


def first_slot(schedule: Schedule, chunk: Int[Array, ""]) -> Int[Array, " q"]:
    """The first save that this chunk or a later one writes."""
    return (schedule.chunk < chunk).sum(axis=0, dtype=jnp.int32)


def pick(values: Array, rows: Array) -> Array:
    """values[rows] along the first axis, where `rows` (k, q) is shared or one for each particle."""
    if rows.shape[-1] == 1:
        return jnp.take(values, rows[:, 0], axis=0, mode="clip")
    return jax.vmap(lambda own, at: jnp.take(own, at, axis=0, mode="clip"), -1, -1)(values, rows)


def pick_node(recent: Array, chunk: tuple[Array, ...], place: Array) -> Array:
    """From the five `recent` nodes and a chunk's after them. Joining those would copy them all."""
    new = jnp.concatenate([pick(rows, place - STENCIL) for rows in chunk], axis=1)
    return jnp.where((place < STENCIL)[:, None], pick(recent, place), new)


def _put(values: Array, rows: Array, new: Array) -> Array:
    """The inverse of `pick`, for rows that increase. Those past the end are dropped."""

    def put(own: Array, at: Array, new: Array) -> Array:
        return own.at[at].set(new, mode="drop", unique_indices=True, indices_are_sorted=True)

    if rows.shape[-1] == 1:
        return put(values, rows[:, 0], new)
    return jax.vmap(put, -1, -1)(values, rows, new)


class Stencil(NamedTuple):
    """The saves that a chunk is about to write, with the five nodes of each."""

    nodes: list[Float[Array, "save row n"]]
    weights: Float[Array, "save 5 q"]
    valid: Bool[Array, "save n"]
    node: Int[Array, "save q"]  # the number of the last
    lag: Float[Array, "save q"]
    first: Int[Array, "save q"]  # the place of the first, counted from the five before the chunk

    @property
    def interpolated(self) -> Float[Array, "save row n"]:
        return jnp.asarray(sum(self.weights[:, k, None] * v for k, v in enumerate(self.nodes)))


class Saves(NamedTuple):
    """The outputs of a run so far."""

    layout: Layout
    recent: Float[Array, "5 row n"]  # at the newest nodes, oldest first
    frames: Float[Array, "save row n"]  # at the saves; NaN until written

    @classmethod
    def begin(cls, layout: Layout, rows: tuple[Array, ...], schedule: Schedule) -> Self:
        node = jnp.concatenate([materialised(values) for values in rows])
        recent = jnp.broadcast_to(node, (STENCIL, *node.shape))
        shape = len(schedule.node), *recent.shape[1:]
        return cls(layout, recent, jnp.full_like(recent, jnp.nan, shape=shape))

    def after(
        self,
        schedule: Schedule,
        slot: Int[Array, " q"],
        chunk: Int[Array, ""],
        nodes: tuple[Float[Array, "32 row n"], ...],
        valid_before: Int[Array, " n"],
        completes: Bool[Array, " n"],
        abrupt: Callable[[Stencil], tuple[Array, Array]] | None = None,
    ) -> tuple[Self, Int[Array, " q"]]:
        """With a chunk's saves, from its nodes and the five before. Returns the next slot too.

        Writing the same saves twice does no harm, so a chunk may be repeated. `abrupt` gives the
        values, and which are valid, where the motion may not be smooth.
        """

        def due(slots: Array) -> Array:
            return (pick(schedule.chunk, slots) == chunk) & (slots < len(schedule.chunk))

        def written(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            frames, slot = carry
            slots = slot + jnp.arange(schedule.width or 1, dtype=jnp.int32)[:, None]
            is_due, node = due(slots), pick(schedule.node, slots)
            # Without the barrier, a GPU would fetch each weight by itself.
            weights = jax.lax.optimization_barrier(pick(schedule.weights, slots))
            first = jnp.where(is_due, node - CHUNK * chunk, 0)
            lag = None if abrupt is None else pick(schedule.lag, slots)
            five = [pick_node(self.recent, nodes, first + k) for k in range(STENCIL)]
            stencil = Stencil(five, weights, node < valid_before, node, lag, first)  # type: ignore[arg-type]
            values, valid = abrupt(stencil) if abrupt else (stencil.interpolated, stencil.valid)
            values = jnp.where((is_due & valid)[:, None], values, pick(frames, slots))
            return _put(frames, slots, values), slot + is_due.sum(axis=0, dtype=jnp.int32)

        carry = self.frames, slot
        if schedule.width is None:
            frames, slot = jax.lax.while_loop(lambda c: due(c[1][None]).any(), written, carry)
        else:
            frames, slot = written(carry)
        recent = jnp.concatenate([rows[-STENCIL:] for rows in nodes], axis=1)
        return type(self)(self.layout, jnp.where(completes, recent, self.recent), frames), slot
