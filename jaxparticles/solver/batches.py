"""A run driven from the host: for each window of time, for each batch of particles, advance.

This is what allows progress reports, all of a CPU's cores, flows and output that are larger than
memory, and checkpoints.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxparticles.numerics.gathering import gathered
from jaxparticles.numerics.time_grid import CHUNK
from jaxparticles.scheme.state import Tile
from jaxparticles.solver import events, layout, loop
from jaxparticles.solver.loop import LoopState, Outcome
from jaxparticles.solver.padding import with_spare_room
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.saves import NEVER, Schedule
from jaxparticles.solver.sizing import most_waiting
from jaxparticles.solver.tiling import Tiling
from jaxparticles.solver.windows import Windows

_CPU_STRETCH = 2**22  # particle-steps between two returns to the host
_ACCELERATOR_STRETCH = 2**30
_STRETCHES_AT_ONCE = 8  # A run that needs no more does not pause, unless its states are wanted.
_FEWEST_CHUNKS = 4  # of a coupled run's stretch, unless it would take eight times as long
_UNKNOWN = -1


class Progress(NamedTuple):
    """How far a batch of particles has come."""

    batch: range
    chunk: int  # the next one
    state: Any  # a LoopState on the devices, in tiles; None after a run that did not pause


def _advance(
    tile: Tile, schedule: Schedule, state: LoopState, since: Array, until: Int[Array, " n"]
) -> LoopState:
    """Take each particle whose next chunk lies from its `since` on, up to its `until`."""
    is_due = (since <= state.chunk) & (state.chunk < until) & (state.stop > CHUNK * state.chunk)
    first, last = jnp.where(is_due, state.chunk, NEVER).min(), jnp.where(is_due, until, 0).max()
    # The flow goes on when no particle does, and devices that exchange values must keep in step.
    if state.shared is not None or tile.problem.is_coupled:
        first, last = since[0], until[0]
    until = jnp.where(is_due, until, 0)
    return loop.advance(tile, schedule, state, first, jnp.maximum(last - first, 0), until=until)


def _begin_again(
    tile: Tile, schedule: Schedule, state: LoopState, which: Bool[Array, " n"]
) -> LoopState:
    return jax.tree.map(
        lambda new, old: jnp.where(which, new, old), loop.begin(tile, schedule), state
    )


def _finish(tile: Tile, schedule: Schedule, state: LoopState) -> Outcome:
    """With the particle axis first, since the host would take far longer to move it there."""
    outcome = loop.finish(tile, state)
    own = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), outcome._replace(shared=None, events=None))
    return own._replace(shared=outcome.shared, events=outcome.events)


def _whole(tile: Tile, schedule: Schedule, since: Array, until: Int[Array, " n"]) -> Outcome:
    """A whole run in one call, whose state never leaves the cache."""
    state = _advance(tile, schedule, loop.begin(tile, schedule), since, until)
    return _finish(tile, schedule, state)


class BatchedRun:
    """A concrete plan, laid out in batches. `batch` overrides their size.

    Only the particles in `members` run, if that is given. Batches count places in it. Without
    `keeps_states` the caller wants only outcomes, which allows some shortcuts.
    """

    def __init__(
        self,
        plan: Plan,
        devices: Sequence[jax.Device] | None = None,
        tile_size: int | None = None,
        batch: int | None = None,
        members: np.ndarray | None = None,
        keeps_states: bool = True,
    ) -> None:
        self._members = np.arange(plan.particles.count) if members is None else members
        self._saves, fewest_places = len(plan.saves), 1
        if not keeps_states:
            plan, fewest_places = with_spare_room(plan, len(self._members))
        self.plan, self._windows, timing = plan, Windows(plan), plan.timing
        self._is_windowed, together = len(self._windows) > 1, None
        if self._is_windowed and (spread := np.ptp(plan.clocks.release)):
            # A tile takes every chunk that any of its particles is due, so it should not hold
            # many more than are released during one window.
            together = (timing.end - timing.start) / spread / len(self._windows)
        self._sorts = together is not None
        self._tiling = tiling = Tiling(
            plan, len(self._members), devices, tile_size, batch, together, fewest_places
        )
        self.batch_size = tiling.batch_size
        stretch = _CPU_STRETCH if tiling.on_cpu else _ACCELERATOR_STRETCH
        stretch //= 16 if plan.problem.is_costly else 1  # progress must still be seen
        work = max(tiling.places, layout.CPU_TILE) + plan.problem.shared_points // 4
        self._stretch = max(stretch // (CHUNK * work), 1)
        if plan.problem.is_coupled:  # Clearing its one tile's memory takes as long as a chunk.
            self._stretch = max(self._stretch, min(8 * stretch // (CHUNK * work), _FEWEST_CHUNKS))
        is_short = timing.chunks <= _STRETCHES_AT_ONCE * self._stretch
        self._pauses = keeps_states or self._is_windowed or not is_short or plan.problem.logs_events
        # Why particles stopped, which only the window in which they did can tell.
        self._statuses = np.full(len(self._members) * self._is_windowed, _UNKNOWN, np.int32)
        # The libraries that read and write files are not safe across threads.
        self._lock, self._kept = threading.RLock(), threading.local()
        self._held: dict[int, tuple] = {}

    @property
    def batches(self) -> list[range]:
        count, size = len(self._members), self.batch_size
        return [range(first, min(first + size, count)) for first in range(0, count, size)]

    def _shared(self, window: int | None = None) -> tuple:
        """The problem and any common schedule, in this window or in the one that is at hand."""
        with self._lock:
            window = next(iter(self._held), 0) if window is None else window
            if window not in self._held:
                plan, self._held = self.plan, {}
                problem = plan.problem._replace(flow=self._windows.flow(window))
                common = plan.schedule(np.arange(1), False) if plan.shares_schedule else None
                shared = layout.on_mesh(problem, self._tiling.mesh), common
                self._held = {window: self._tiling.place(shared)}
            return self._held[window]

    def _delay(self, batch: range) -> np.ndarray:
        """From the start to each release, or to all."""
        delay = self.plan.clocks.release - self.plan.timing.start
        return delay if len(delay) == 1 else delay[self._members[batch.start : batch.stop]]

    def _order(self, batch: range) -> np.ndarray | None:
        """The order in which a batch's particles fill the tiles, if it is not their own."""
        return np.argsort(self._delay(batch), kind="stable") if self._sorts else None

    def _tiles(self, tree: PyTree, batch: range, filler: int | None = None) -> PyTree:
        return self._tiling.tiles(tree, len(batch), self._order(batch), filler)

    def to_host(self, tiles: PyTree, batch: range, axis: int = -1) -> PyTree:
        """NumPy arrays with the particle axis first. Every process must make this call."""
        return self._tiling.to_host(tiles, len(batch), self._order(batch), axis)

    def _inputs(self, batch: range) -> tuple:
        """Each worker keeps those of its batch, since a short run would feel their cost."""
        if getattr(kept := self._kept, "batch", None) != batch:
            members = self._members[batch.start : batch.stop]
            schedule = None if self.plan.shares_schedule else self.plan.schedule(members, False)
            kept.inputs = self._tiles((self.plan.initial(members), schedule), batch)
            kept.batch = batch
        return kept.inputs

    def _call(self, function: Callable, window: int | None, batch: range, *more: PyTree) -> PyTree:
        return self._tiling.call(function, self._shared(window), self._inputs(batch), *more)

    def begin(self, batch: range) -> Progress:
        """Particles whose flow is not at hand begin again in `advance`, once it has been read."""
        return Progress(batch, 0, self._call(loop.begin, None, batch))

    def restore(self, batch: range, state: LoopState) -> Progress:
        """The inverse of `to_host`."""
        moving = state.chunk[state.stop == NEVER]
        if state.state.flow is not None:  # the flow goes on when no particle does
            moving = state.state.flow.step // CHUNK
        chunk = int(np.min(moving, initial=self.plan.timing.chunks))
        if (log := state.state.events) is not None:  # A checkpoint does not hold its width.
            log = events.with_more_room(log, 0, int(log.widest[0]), 1, len(batch))
            state = state._replace(state=state.state._replace(events=log))
        return Progress(batch, chunk, self._from_host(state, batch))

    def _from_host(self, tree: PyTree, batch: range) -> PyTree:
        return self._tiles(jax.tree.map(lambda x: np.moveaxis(x, 0, -1), tree), batch)

    def _bounds(self, batch: range, since: np.ndarray, until: np.ndarray) -> tuple:
        # Tiles that only fill the batch take no steps, unless the others need them.
        problem = self.plan.problem
        filler = None if problem.shared_points or problem.is_coupled else 0
        return self._tiles(tuple(b.astype(np.int32) for b in (since, until)), batch, filler)

    def _advanced(
        self, batch: range, state: LoopState, window: int, *span: np.ndarray
    ) -> LoopState:
        """If the steps overflow the log of events, they are taken again with a larger one."""
        bounds = self._bounds(batch, *span)
        new = jax.block_until_ready(self._call(_advance, window, batch, state, *bounds))
        if (log := new.state.events) is None:
            return new
        faults, count, widest = (int(gathered(n)[0]) for n in (log.faults, log.count, log.widest))
        events.require_sound(self.plan.problem, faults)
        if count <= log.capacity and widest <= log.width:
            return new
        gain, log = self.plan.timing.chunks / span[1].max(), self.to_host(state.state.events, batch)
        log = events.with_more_room(log, count, widest, gain, len(batch))
        state = state._replace(state=state.state._replace(events=self._from_host(log, batch)))
        return self._advanced(batch, state, window, *span)

    def _chunks(self, batch: range) -> np.ndarray:
        """How many each particle takes in all."""
        timing = self.plan.timing
        # The end of the run may fall in the step after the last, and so may a halt or an event.
        one_more = self.plan.problem.is_abrupt or self.plan.problem.logs_events
        steps = timing.last_step(timing.start + self._delay(batch)) + one_more
        return np.clip(-(-steps // CHUNK), 1, timing.chunks)

    def advance(self, progress: Progress, window: int = 0) -> Iterator[Progress]:
        """Take a batch to the end of a window, pausing now and then."""
        (batch, chunk, state), windows = progress, self._windows
        delay, last = self._delay(batch), self._chunks(batch)
        end = windows.cuts[window + 1] if self._is_windowed else int(last.max())
        while chunk < end:
            since, chunk = windows.begun(chunk, delay), min(chunk + self._stretch, end)
            until, is_due = np.minimum(windows.begun(chunk, delay), last), np.array(True)
            if self._is_windowed:  # A window that no particle needs is not read.
                next_chunk, stop = self.to_host((state.chunk, state.stop), batch)
                is_due = (since <= next_chunk) & (next_chunk < until)
                if (released := is_due & (next_chunk == 0) & (delay > 0)).any():
                    state = self._call(
                        _begin_again, window, batch, state, self._tiles(released, batch)
                    )
                is_due &= released | (stop > CHUNK * next_chunk)
            if is_due.any():
                state = self._advanced(batch, state, window, since, until)
            yield Progress(batch, chunk, state)

    def _explain(self, progress: Progress, window: int) -> None:
        """Note why particles stopped during this window."""
        (batch, _, state), timing = progress, self.plan.timing
        stop = self.to_host(state.stop, batch)
        time = self._delay(batch) + timing.dt * timing.grid.time(stop)
        if (here := (stop < NEVER) & (self._windows.number_at(time) == window)).any():
            status = self.to_host(self._call(_finish, window, batch, state).status, batch)
            self._statuses[batch.start : batch.stop][here] = status[here]

    def _outcome(self, tiles: Outcome, batch: range) -> Outcome:
        outcome = self.to_host(tiles, batch, axis=1)
        return outcome._replace(
            outputs=jax.tree.map(lambda x: x[:, : self._saves], outcome.outputs)
        )

    def finish(self, progress: Progress) -> Outcome:
        """The outcome on the host, with the particle axis first."""
        batch, _, state = progress
        outcome = self._outcome(self._call(_finish, None, batch, state), batch)
        if not self._is_windowed:
            return outcome
        known = self._statuses[batch.start : batch.stop]
        status: Any = np.where(known == _UNKNOWN, outcome.status, known)
        return outcome._replace(status=status)

    def sweep(
        self,
        batches: Iterable[range] | None = None,
        begin: Callable[[range], Progress] | None = None,
        paused: Callable[[Progress, int], None] | None = None,
    ) -> Generator[tuple[Progress, Outcome], None, None]:
        """Run batches side by side, and yield them in order.

        `begin` may restore a batch. `paused` sees a batch at each pause, with the number of
        chunks that it gained. Both are called from worker threads, one call at a time.
        """
        x64, tiling, last = jax.enable_x64.value, self._tiling, len(self._windows) - 1
        halt, compiled = threading.Event(), threading.Event()
        waiting: dict[range, Progress] = {}  # between two windows

        def at_once(batch: range, *_: object) -> tuple[Progress, Outcome]:
            with jax.enable_x64(x64), jax.default_device(tiling.local_device):
                bounds = self._bounds(batch, np.zeros(1), self._chunks(batch))
                outcome = self._outcome(self._call(_whole, None, batch, *bounds), batch)
            progress = Progress(batch, self.plan.timing.chunks, None)
            with self._lock:
                paused is None or paused(progress, progress.chunk)
            return progress, outcome

        def work(batch: range, window: int, leads: bool) -> tuple[Progress, Outcome] | None:
            # The others wait for the leader to compile, which it does by taking no steps.
            leads or compiled.wait()
            try:
                with jax.enable_x64(x64), jax.default_device(tiling.local_device):
                    with self._lock:
                        progress = waiting.pop(batch) if window else (begin or self.begin)(batch)
                    if not compiled.is_set() and tiling.workers > 1:
                        self._advanced(batch, progress.state, window, *np.zeros((2, 1)))
                    compiled.set()
                    reported = progress.chunk if window else 0
                    for progress in self.advance(progress, window):  # noqa: B020
                        with self._lock:
                            paused is None or paused(progress, progress.chunk - reported)
                        reported = progress.chunk
                        if halt.is_set():
                            return None
                    if self._is_windowed:
                        self._explain(progress, window)
                    with self._lock:
                        reached = self.plan.timing.chunks if window == last else progress.chunk
                        if paused is not None and (window == last or reached > reported):
                            paused(progress, reached - reported)
                    if window == last:
                        return progress, self.finish(progress)
                    waiting[batch] = progress
                    return None
            finally:
                compiled.set()

        # Processes must meet in the same order, so with a mesh nothing runs ahead.
        ahead = 2 * tiling.workers if tiling.mesh is None else 1

        def in_order(group: list[range], window: int) -> Iterator[tuple[Progress, Outcome] | None]:
            pending: deque[Future] = deque()
            for batch in group:
                pending.append(
                    pool.submit(work if self._pauses else at_once, batch, window, batch is group[0])
                )
                if len(pending) >= ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

        # Each group of batches reads the flow again, so groups are as large as memory allows.
        listed = list(self.batches if batches is None else batches)
        size = max(len(listed), 1)
        if self._is_windowed:
            size = max(most_waiting(self.plan, tiling.mesh, tiling.on_cpu) // self.batch_size, 1)
        with ThreadPoolExecutor(tiling.workers) as pool:
            try:
                for first in range(0, len(listed), size):
                    for window in range(last + 1):
                        if window == last:  # The caller may write files from now on.
                            self._shared(window)
                        yield from filter(None, in_order(listed[first : first + size], window))
            finally:
                halt.set()
                pool.shutdown(cancel_futures=True)
