"""A tile's run, in chunks of 32 steps. After each chunk it saves, and stops those that failed.

A particle keeps the state of the last chunk that it completed. So one that fails, or reaches the
end of the run, is left as it was, and a longer run can take it up from there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxparticles.flows.base import at_points, rate_squared
from jaxparticles.history.coefficients import node_time
from jaxparticles.numerics.arrays import Numbers, without_derivative
from jaxparticles.numerics.products import Vector
from jaxparticles.numerics.time_grid import CHUNK
from jaxparticles.scheme import blocks
from jaxparticles.scheme.events import EventLog
from jaxparticles.scheme.node import Rows
from jaxparticles.scheme.outputs import Layout
from jaxparticles.scheme.state import FlowState, Shared, State, Tile
from jaxparticles.scheme.step import Guard, start, take_steps
from jaxparticles.scheme.watch import Diagnostics, Watch
from jaxparticles.solver.abrupt_saves import Abrupt, halted_in
from jaxparticles.solver.saves import NEVER, STENCIL, Saves, Schedule, first_slot
from jaxparticles.status import Status


class SharedSaves(Shared):
    """The outputs of a flow that has a state, saved as if the flow were one particle."""

    saves: Saves
    last: FlowState  # at the newest step, which need not end a chunk


class LoopState(NamedTuple):
    """A tile between two chunks. A node is the end of a step."""

    state: State
    saves: Saves
    chunk: Int[Array, " n"]  # the next one that each particle takes
    diagnostics: Diagnostics
    stop: Int[Array, " n"]  # the first node that was not finite or not reached, or NEVER
    stop_position: Vector
    # From a halt to the node `stop`, in steps of dt, or -1. None if particles cannot halt.
    stop_lag: Float[Array, " n"] | None
    trails: dict[str, Float[Array, "5 row n"]]  # of the newest steps
    shared: SharedSaves | None


class Outcome(NamedTuple):
    """A finished tile."""

    outputs: dict[str, Float[Array, "save ... n"]]
    status: Int[Array, " n"]
    wall: Int[Array, " n"]
    stop_time: Float[Array, " n"]  # counted from the start of the run
    stop_position: Vector
    epsilon: Float[Array, " n"]
    reynolds: Float[Array, " n"]
    step_error: Float[Array, " n"]
    lasting_error: Float[Array, " n"]  # the share of that which spoils the track for good
    checks: dict[str, Float[Array, " n"]]  # what parts add to the result
    extremes: dict[str, Float[Array, " n"]]  # what they want to warn of
    shared: SharedSaves | None
    events: EventLog | None


# From chunk to chunk: the next save, and the array that the steps write their outputs into.
_Carry = tuple[LoopState, Int[Array, " q"], Float[Array, "32 row n"] | None]


def begin(tile: Tile, schedule: Schedule) -> LoopState:
    state, node = start(tile)
    rows, shared = node.rows, None
    stop = jnp.where(node.is_healthy, NEVER, 0).astype(jnp.int32)
    if state.flow is not None:
        shared = SharedSaves(Saves.begin(Layout.of(node.shared), rows.shared, schedule), state.flow)
    return LoopState(
        state=state,
        saves=Saves.begin(node.layout, rows.outputs, schedule),
        chunk=jnp.zeros_like(stop),
        diagnostics=Diagnostics.at_release(tile.problem, state, node),
        stop=stop,
        stop_position=state.position,
        stop_lag=state.halt and jnp.full_like(state.halt.lag, -1),
        trails={name: jnp.stack([trail] * STENCIL) for name, trail in rows.trails.items()},
        shared=shared,
    )


def _chosen(which: Bool[Array, "..."], new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), new, old)


def _flat_loop(count: Numbers, body: Callable[[Array, PyTree], PyTree], start: PyTree) -> PyTree:
    """A loop that carries its arrays flat, which keeps the particle axis last in memory.

    XLA would otherwise follow the user's arrays, where it comes first.
    """

    def shaped(flat: PyTree) -> PyTree:
        return jax.tree.map(lambda values, like: values.reshape(like.shape), flat, start)

    def flat_body(number: Array, flat: PyTree) -> PyTree:
        return jax.tree.map(jnp.ravel, body(number, shaped(flat)))

    return shaped(lax.fori_loop(0, count, flat_body, jax.tree.map(jnp.ravel, start)))


def _shared_after(
    tile: Tile, schedule: Schedule, loop: LoopState, state: State, rows: Rows, *when: Array
) -> tuple[SharedSaves, FlowState]:
    """Like a particle, the flow goes on from the last chunk that it completed."""
    assert loop.shared is not None and loop.state.flow is not None and state.flow is not None
    (slot, chunk), old = when, loop.shared.saves
    is_due = loop.state.flow.step == CHUNK * chunk
    completes = is_due & (state.flow.step <= tile.initial.last_step[0])
    valid_before = jnp.where(is_due, NEVER, 0)[None]
    saves, _ = old.after(schedule, slot, chunk, rows.shared, valid_before, completes)
    shared = SharedSaves(saves, _chosen(is_due, state.flow, loop.shared.last))
    return shared, _chosen(completes, state.flow, loop.state.flow)


def advance(
    tile: Tile,
    schedule: Schedule,
    loop: LoopState,
    first: Numbers,
    count: Numbers,
    *,
    until: Int[Array, " n"] | None = None,
    known_stop: Int[Array, " n"] | None = None,
    blocked: bool | None = None,
) -> LoopState:
    """Take `count` chunks from the `first` on, but none from a particle's own `until` on.

    A traced count may change without a compilation. With `known_stop`, from an earlier pass over
    the same chunks, reverse derivatives stay finite. That pass must not be `blocked` either:
    blocks round differently, which could move a stop. By default only a GPU takes blocks.
    """

    def one(take: Callable, number: Array, carry: _Carry) -> _Carry:
        (loop, slot, scratch), chunk = carry, jnp.asarray(first + number, jnp.int32)
        before, state, lag = CHUNK * chunk, loop.state, loop.stop_lag
        active = (loop.chunk == chunk) & (loop.stop > before)
        active = active if until is None else active & (chunk < until)
        stop, guard = loop.stop, None
        if known_stop is not None:
            last_time = tile.clock(node_time(tile.problem.multistep, CHUNK * loop.chunk))
            stop, guard = known_stop, Guard(lax.stop_gradient(state.position), last_time)
        left = jnp.minimum(tile.initial.last_step, stop - 1) - before
        planned = jnp.where(active, jnp.clip(left, 0, CHUNK), -1).astype(state.position.dtype)
        if state.halt is not None:  # those that have stopped need no search for a halt
            place = jnp.where(active, state.halt.place, -1)
            state = state._replace(halt=state.halt._replace(place=place))
        state = state._replace(events=state.events and state.events.after(before))

        steps = before + jnp.arange(1, CHUNK + 1, dtype=jnp.int32)
        watch: PyTree = Watch(lax.stop_gradient(loop.diagnostics), planned)
        state, watch, rows = take(tile, state, steps, watch, scratch, guard)
        scratch = None if scratch is None else rows.outputs[0]

        taken, failed = watch.steps.astype(jnp.int32), watch.steps < planned
        stop = jnp.where(failed, before + taken + 1, stop)
        position = jnp.take_along_axis(rows.outputs[0][:, :3], taken[None, None], 0, mode="clip")[0]
        stop_position = jnp.where(failed, position, loop.stop_position)
        abrupt, halted, shared, flow = None, None, None, None
        if state.halt is not None and lag is not None:
            halted = active & halted_in(tile, state.halt, before, watch.steps)
            stop = jnp.where(halted, before + taken + 1, stop)
            stop_position = jnp.where(halted, state.halt.position, stop_position)
            lag = jnp.where(halted, state.halt.lag, lag)
        if tile.problem.is_abrupt:
            abrupt = Abrupt(
                tile, loop.saves.layout, halted, stop, lag, loop.trails, rows.trails
            ).saves
        if loop.shared is not None:
            shared, flow = _shared_after(tile, schedule, loop, state, rows, slot, chunk)

        completes, valid_before = watch.steps == CHUNK, jnp.where(active, stop, 0)
        saves, slot = loop.saves.after(
            schedule, slot, chunk, rows.outputs, valid_before, completes, abrupt
        )
        trails = {name: trail[-STENCIL:] for name, trail in rows.trails.items()}
        halt, events = state.halt, state.events
        state, next_chunk, trails = _chosen(
            completes,
            (state._replace(flow=None, events=None), loop.chunk + 1, trails),
            (loop.state._replace(flow=None, events=None), loop.chunk, loop.trails),
        )
        if halt and state.halt and halt.cause is not None:  # The rest of that state is dropped.
            cause = _chosen(halted, halt.cause, state.halt.cause)  # type: ignore[arg-type]
            state = state._replace(halt=state.halt._replace(cause=cause))
        state, stops = state._replace(flow=flow, events=events), (stop, stop_position, lag)
        loop = LoopState(state, saves, next_chunk, watch.diagnostics, *stops, trails, shared)
        return loop, slot, scratch

    slot = first_slot(schedule, first)
    if known_stop is not None:  # This pass is recomputed as a whole, and needs no checkpoints.
        return lax.fori_loop(0, count, partial(one, take_steps), (loop, slot, None))[0]
    scratch = jnp.zeros_like(loop.saves.recent, shape=(CHUNK, *loop.saves.recent.shape[1:]))

    def in_steps() -> LoopState:
        body = jax.checkpoint(partial(one, take_steps))
        return lax.fori_loop(0, count, body, (loop, slot, scratch))[0]

    def in_blocks() -> LoopState:
        body = jax.checkpoint(partial(one, blocks.take_blocks))
        return _flat_loop(count, body, (loop, slot, scratch))[0]

    if blocked is not None:
        return in_blocks() if blocked else in_steps()
    if not blocks.can_take(tile, loop.state):
        return in_steps()
    return lax.platform_dependent(cuda=in_blocks, rocm=in_blocks, default=in_steps)


def finish(tile: Tile, loop: LoopState) -> Outcome:
    saves, lag, halt_position, shared = loop.saves, loop.stop_lag, loop.stop_position, loop.shared
    tile, loop = without_derivative((tile, loop))
    problem, peaks, halt = tile.problem, loop.diagnostics.peaks, loop.state.halt
    extremes = {k: v for part in problem.parts for k, v in part.extremes(peaks).items()}
    if "radius" in extremes:
        tile = tile.resized(extremes["radius"], tile.body.density)
    stopped, position = loop.stop < NEVER, loop.stop_position
    elapsed = node_time(problem.multistep, jnp.where(stopped, loop.stop, 0))
    time = tile.clock(elapsed)
    reason = at_points(problem.flow.status, position, time)
    explained = (reason != Status.OK.value) & jnp.isfinite(position).all(axis=0)
    status = jnp.where(explained, reason, Status.NON_FINITE.value)
    if (rate := peaks.get("rate_squared")) is None:  # the gradient is the same everywhere
        rate = rate_squared(problem.flow.sample_particles(position, time).gradient)
    # A track that ends within the first dt is judged by the way that it would have gone in that.
    share = jnp.where(stopped, jnp.minimum(elapsed, 1), 1)
    lasting, brief = (share * e for e in loop.diagnostics.errors(problem, loop.state))
    checks: dict[str, Array] = {}
    wall = jnp.full_like(loop.stop, -1)
    for part in problem.parts:
        checks |= part.checks(loop.state.parts.get(part.name), peaks)
        if part.halts_as and part.boundaries and lag is not None:
            status, wall = _chosen(lag >= 0, part.halted(tile, position), (status, wall))
    if halt is not None and halt.cause is not None:
        status, wall = _chosen(halt.cause > 0, (halt.cause, -1), (status, wall))
    if lag is not None:  # only such a stop has a derivative
        elapsed, position = _chosen(lag >= 0, (elapsed - lag, halt_position), (elapsed, position))
    body, viscosity = tile.body, problem.fluid.viscosity / problem.fluid.density
    return Outcome(
        outputs=saves.layout.split(saves.frames, axis=1),
        status=jnp.where(stopped, status, Status.OK.value).astype(jnp.int32),
        wall=wall.astype(jnp.int32),
        stop_time=jnp.where(stopped, tile.since_start(elapsed), jnp.nan),
        stop_position=jnp.where(stopped, position, jnp.nan),
        epsilon=body.root_time * jnp.sqrt(jnp.sqrt(rate)),
        reynolds=jnp.sqrt(peaks["slip_squared"]) * (body.radius / viscosity),
        step_error=lasting + brief,
        lasting_error=lasting,
        checks=checks,
        extremes=extremes,
        shared=shared,
        events=loop.state.events,
    )
