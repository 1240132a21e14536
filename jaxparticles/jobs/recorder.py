"""Writes the finished batches of a run to its result file, and its state to checkpoints."""

import json
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial

import jax
import numpy as np

from jaxparticles.io.files import sync, writing
from jaxparticles.io.results import writer
from jaxparticles.io.results.carrier import read_carrier
from jaxparticles.io.results.layout import reduced_variables
from jaxparticles.jobs import snapshot
from jaxparticles.jobs.checkpoint import Checkpoint, Index, Piece
from jaxparticles.jobs.processes import on_first
from jaxparticles.jobs.resume import DESCRIPTION, earlier_columns
from jaxparticles.solver.batches import BatchedRun, Progress
from jaxparticles.solver.events import in_order
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.report import Tally, make_result
from jaxparticles.statistics.reductions import Output, Pairs

BLOCK_BYTES = 2**25  # finished batches are written together, up to this size
_COUNTS = ("statuses", "walls")  # of a Tally, which are stored as pairs
_PATIENCE = 10  # a checkpoint waits at least this many times as long as the last one took


def tally_of(index: Index) -> Tally:
    stored = index["tally"]
    counts: dict = {name: Counter(dict(stored.get(name, []))) for name in _COUNTS}
    return Tally(**stored | counts)


class Recorder:
    """Every process makes the same calls in the same order, and the first alone writes.

    `interval` is in seconds; with None no state is kept.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        index: Index,
        run: BatchedRun,
        output: Output,
        interval: float | None,
    ) -> None:
        self.checkpoint, self.index, self.run, self.output = checkpoint, index, run, output
        self.interval, self.tally = interval, tally_of(index)
        self.done = max((piece["stop"] for piece in index["finished"]), default=0)
        times = run.plan.saves[:, 0]
        self._sums = checkpoint.load(index["sums"]) if index["sums"] else output.no_sums(len(times))
        self._earlier = None
        if index["earlier"] is not None:
            columns = earlier_columns(index["earlier"]["times"], times)
            self._earlier = writer.Earlier(checkpoint.out, np.asarray(columns))
        stored = index.get("carrier")
        self.carrier = None if stored is None else read_carrier(checkpoint.load(stored))
        self.collisions = None
        if run.plan.problem.logs_events and index["finished"]:  # Their one batch is finished.
            state = checkpoint.load(index["finished"][0])
            log = (state[snapshot.EVENTS + name][0] for name in ("time", "pair", "count"))
            self.collisions = in_order(*log, run.plan.clocks.start)  # type: ignore[call-arg]
        self._description = np.array(json.dumps(snapshot.describe(run.plan)))
        self._partial, self._lock = checkpoint.partial(index), threading.Lock()
        self._paused: dict[int, Progress] = {}
        self._waiting: list[tuple[Outcome, dict[str, np.ndarray]]] = []
        self._waiting_bytes = 0
        self._due_at = time.monotonic() + (interval or 0)
        self._failure: BaseException | None = None

    @property
    def is_due(self) -> bool:
        return self.interval is not None and time.monotonic() >= self._due_at

    def pause(self, progress: Progress) -> None:
        with self._lock:
            self._paused[progress.batch.start] = progress

    def add(self, progress: Progress, outcome: Outcome) -> None:
        """Take a finished batch. Batches must come in the order of their particles."""
        state = {} if self.interval is None else snapshot.export(self.run, progress)
        state = {name: values for name, values in state.items() if name not in snapshot.SAVES}
        with self._lock:
            self._paused.pop(progress.batch.start, None)
            self._waiting.append((outcome, state))
            self._waiting_bytes += sum(x.nbytes for x in jax.tree.leaves((outcome, state)))
            if self._waiting_bytes >= BLOCK_BYTES:
                self._guarded(self._flush)

    def save(self) -> None:
        """Write a checkpoint."""
        with self._lock:
            began = time.monotonic()
            self._guarded(self._save)
            now = time.monotonic()
            self._due_at = now + max(self.interval or 0, _PATIENCE * (now - began))

    def count_pairs(self) -> Iterator[None]:
        """Once every particle has finished, count the pairs. Yields before each save."""
        if (pairs := self.output.pairs) is None:
            return
        self.save()
        copied = 0 if self._earlier is None else len(self._earlier.columns)
        for save in range(self.index.get("paired", copied), len(self.run.plan.saves)):
            yield
            on_first(partial(self._count_pairs, pairs, save))

    def _count_pairs(self, pairs: Pairs, save: int) -> None:
        blocks = (self.checkpoint.load_motion(piece, save) for piece in self.index["motion"])
        for name, values in pairs.at(np.concatenate(list(blocks)), self.run.plan).items():
            self._sums[name][save] = values
        self.index["paired"] = save + 1

    def complete(self) -> None:
        """Finish the result file, which is still in the checkpoint's folder."""

        def write() -> None:
            with self._writing():
                found = self._sums, self.tally, self.carrier, self.collisions
                reduced = reduced_variables(self.run.plan, self.output, *found)
                # A file that an earlier version laid out may lack some of them.
                reduced = {name: reduced[name] for name in self.index["reduced_names"]}
                crc = writer.fill(self._partial, reduced, None, self._earlier)
                self.index |= {"reduced_crc": crc, "running": [], "sums": None, "earlier": None}
                self.index.pop("motion", None)
                self.index.pop("carrier", None)
                self._commit()

        self._guarded(self._flush)
        on_first(write)

    def _guarded(self, action: Callable[[], None]) -> None:
        """After one thread's failure the index is ahead of the disk, so no other may commit it."""
        if self._failure is not None:
            raise self._failure
        try:
            action()
        except BaseException as error:
            self._failure = error
            raise

    def _writing(self) -> AbstractContextManager:
        advice = " The last checkpoint is safe: when there is room, go on with --resume."
        return writing(self.checkpoint.folder, "" if self.interval is None else advice)

    def _store(self, state: dict[str, np.ndarray], rows: range) -> Piece:
        piece = self.checkpoint.store("state", state | {DESCRIPTION: self._description})
        return piece | Piece(start=rows.start, stop=rows.stop)

    def _flush(self) -> None:
        if not self._waiting:
            return
        outcome, state = jax.tree.map(lambda *parts: np.concatenate(parts), *self._waiting)
        self._waiting, self._waiting_bytes = [], 0
        plan, rows = self.run.plan, range(self.done, self.done + len(outcome.status))
        initial = plan.initial(np.arange(rows.start, rows.stop))
        result = make_result(plan, outcome, initial)
        self.tally, self.done = self.tally.including(plan, result, outcome.extremes), rows.stop
        self.carrier, self.collisions = result.carrier, result.collisions

        def write() -> None:
            if self.output.reduces:
                gravity = np.asarray(plan.problem.fluid.gravity, float)
                self._sums = self.output.including(self._sums, result, initial.position.T, gravity)
            tracks = {}
            if self.output.tracks:
                tracks = writer.track_variables(result.to_xarray(), rows.start)
                # A file that an earlier version laid out may lack some of them.
                tracks = {name: tracks[name] for name in self.index["track_names"]}
            with self._writing():
                crc = writer.fill(self._partial, tracks, rows, self._earlier) if tracks else 0
                if self.output.pairs is not None:
                    motion = self.output.pairs.motion_of(result)
                    self.index.setdefault("motion", []).append(self.checkpoint.store_motion(motion))
                if self.interval is not None:
                    self.index["finished"].append(self._store(state, rows) | Piece(tracks_crc=crc))

        on_first(write)

    def _save(self) -> None:
        self._flush()
        paused, self._paused = self._paused, {}
        states = [(progress, snapshot.export(self.run, progress)) for progress in paused.values()]

        def write() -> None:
            index = self.index
            index["running"] = [
                piece
                for piece in index["running"]
                if piece["stop"] > self.done
                and not any(p.batch == range(piece["start"], piece["stop"]) for p, _ in states)
            ]
            with self._writing():
                for progress, state in states:
                    piece = self._store(state, progress.batch)
                    index["running"].append(piece | Piece(chunk=progress.chunk))
                if self.carrier is not None:
                    arrays = {name: v[1] for name, v in self.carrier._variables().items()}
                    index["carrier"] = self.checkpoint.store("carrier", arrays)
                if self.output.reduces:
                    index["sums"] = self.checkpoint.store("sums", self._sums)
                self._commit()

        on_first(write)

    def _commit(self) -> None:
        if self.interval is not None:
            sync(self._partial)
            tally = vars(self.tally)
            self.index["tally"] = tally | {name: list(tally[name].items()) for name in _COUNTS}
            self.checkpoint.commit(self.index)
