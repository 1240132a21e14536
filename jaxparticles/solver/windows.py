"""The stretches of time into which a run is cut, and the flow that it holds during each.

A flow that fits in memory has one window. A series of files has as many as it needs.

Each particle counts its chunks of steps from its own release. Here time is cut at the chunks of a
particle that is released at the start, and any other chunk belongs to the one in which it begins.
"""

from dataclasses import replace

import numpy as np

from jaxparticles.flows.base import Flow
from jaxparticles.flows.series import GridSeries
from jaxparticles.numerics.arrays import as_arguments
from jaxparticles.numerics.time_grid import CHUNK
from jaxparticles.solver.plan import Plan

WINDOW_BYTES = 2**23  # small snapshots are held in greater numbers, up to this size


def _series(flow: Flow) -> list[GridSeries]:
    return [term for term in flow._terms() if isinstance(term, GridSeries)]


def _holding(plan: Plan, spans: list[tuple[int, int]]) -> Flow:
    """The flow with a first snapshot and a count of them in place of each series."""
    left, dtype = iter(spans), plan.dtype

    def held(term: Flow) -> Flow:
        is_series = isinstance(term, GridSeries)
        return as_arguments(term.part(*next(left), dtype), dtype) if is_series else term  # type: ignore[attr-defined]

    return plan.problem.flow._map(held)


class Windows:
    """A run's windows. They depend on the plan alone, so a resumed run repeats the numbers."""

    def __init__(self, plan: Plan) -> None:
        timing, self._plan = plan.timing, plan
        self.cuts = [0, timing.chunks]  # the first chunk of each window, and the end
        self._spans: list[
            tuple[np.ndarray, int]
        ] = []  # by chunk, the first snapshot; and the count
        if not (every := _series(plan.problem.flow)):
            return
        self._begins = timing.dt * timing.grid.time(CHUNK * np.arange(timing.chunks + 1))
        late = 0 if plan.clocks.delay is None else np.diff(self._begins).max()
        ends = np.minimum(self._begins[1:] + late, timing.end - timing.start) + 2 * timing.dt
        origin, reaches = float(plan.problem.start), []
        for series in every:
            starts, stops = series.needed(origin + self._begins[:-1], origin + ends)
            # With room to spare, the snapshots that two windows share are at most half of each.
            least = (stops - starts).max() + 2 * series.spare
            size = int(
                min(max(least, WINDOW_BYTES // series.snapshots.nbytes), stops[-1] - starts[0])
            )
            self._spans.append((starts, size))
            reaches.append(np.searchsorted(stops, starts + size, "right"))
        self.cuts = [0]
        while self.cuts[-1] < timing.chunks:
            self.cuts.append(int(min(reach[self.cuts[-1]] for reach in reaches)))

    def __len__(self) -> int:
        return len(self.cuts) - 1

    def flow(self, number: int) -> Flow:
        """A window's flow. All have one size, and so share a compilation."""
        spans = [(int(starts[self.cuts[number]]), size) for starts, size in self._spans]
        return _holding(self._plan, spans)

    def number_at(self, time: np.ndarray) -> np.ndarray:
        """The window that holds a time since the start."""
        return np.searchsorted(self._begins[self.cuts[1:-1]], time, "right")

    def begun(self, chunk: int, delay: np.ndarray) -> np.ndarray:
        """How many of their own chunks particles with these delays take before a chunk."""
        if len(self) == 1 or chunk == self.cuts[-1]:  # No particle has to wait for its flow.
            return np.full(delay.shape, chunk)
        return np.searchsorted(self._begins, self._begins[chunk] - delay)


def in_one_window(plan: Plan) -> Plan:
    """The plan with its whole span of a series in memory, for a run that cannot pause to read."""
    timing, spans = plan.timing, []
    for series in _series(plan.problem.flow):
        origin = float(plan.problem.start)
        start, stop = series.needed(origin, origin + timing.end - timing.start + 2 * timing.dt)
        spans.append((int(start), int(stop - start)))
    return replace(plan, problem=plan.problem._replace(flow=_holding(plan, spans)))
