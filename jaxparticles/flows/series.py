"""A gridded flow whose snapshots stay in their files, and are read a window of time at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, FlowSample, Partials
from jaxparticles.flows.grid.axis import NEGLIGIBLE, REACH
from jaxparticles.flows.grid.flow import GridFlow, crossing_rate
from jaxparticles.numerics.arrays import Numbers, as_scalar, known_value
from jaxparticles.numerics.products import Vector
from jaxparticles.walls import Walls

_WIDEST = np.dtype(np.float64)


@dataclass(eq=False)
class Snapshots:
    """What is known of a series without reading it again. Checkpoints list these fields."""

    axes: tuple[np.ndarray, ...]
    times: np.ndarray
    periods: tuple[float | None, ...]
    masks_differ: bool
    rate: float  # the largest in any snapshot, as in `GridFlow.time_scale`
    speed: float  # the largest
    speeds: tuple[float, ...]  # the largest of each component
    nbytes: int  # of one snapshot
    digest: str  # of all the velocities
    load: Callable[[Sequence[int], np.dtype], np.ndarray]

    def __post_init__(self) -> None:
        # The newest window is kept, since the next call is likely to want it too.
        self.held: dict[tuple[range, float, np.dtype], GridFlow] = {}


class GridSeries(Flow):
    """A `GridFlow` that holds only the snapshots that it needs. `read_flow` makes one.

    Within its span of time a window gives the numbers of the whole series, to rounding.
    """

    snapshots: Snapshots = eqx.field(static=True)
    zero: float = eqx.field(static=True, default=0.0)  # the files' time at which the clock reads 0
    _walls: Walls = ()  # of a run, which each window is to reach
    _is_streamed: ClassVar[bool] = True

    def __repr__(self) -> str:
        nodes, times = " × ".join(str(axis.size) for axis in self.axes), self.times
        return (
            f"GridSeries({times.size} snapshots of {nodes} nodes, {times[0]:g} to {times[-1]:g} s)"
        )

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the nodes in m."""
        return self.snapshots.axes

    @property
    def times(self) -> np.ndarray:
        """The times of the snapshots in s."""
        return self.snapshots.times - self.zero

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each of `axes` is periodic."""
        return tuple(period is not None for period in self.snapshots.periods)

    @property
    def velocity(self) -> np.ndarray:
        """The whole field in m/s. This reads every file."""
        return self.snapshots.load(range(len(self.times)), _WIDEST)

    @property
    def spare(self) -> int:
        """The snapshots beyond each end of a span that its slopes in time depend on."""
        return REACH if self.snapshots.masks_differ else REACH - 1

    def needed(self, first: Numbers, last: Numbers) -> tuple[Numbers, Numbers]:
        """The start and the stop of the snapshots that the flow between two times depends on."""
        count = len(self.times)
        low, high = (np.interp(t, self.times, np.arange(count)) for t in (first, last))
        # Rounding may put a time on either side of a snapshot.
        start = np.floor(low - NEGLIGIBLE).astype(int) - self.spare
        stop = np.floor(high + NEGLIGIBLE).astype(int) + self.spare + 2
        return np.maximum(start, 0), np.minimum(stop, count)

    def part(self, start: int, size: int, dtype: np.dtype = _WIDEST) -> Flow:
        """The flow of `size` snapshots from `start` on, or of the last `size`."""
        return self._loaded(start, size, dtype)._up_to(self._walls)

    def _loaded(self, start: int, size: int, dtype: np.dtype = _WIDEST) -> GridFlow:
        snapshots, count = self.snapshots, len(self.times)
        start = max(min(start, count - size), 0)
        key = (numbers := range(start, min(start + size, count))), self.zero, dtype
        if (flow := snapshots.held.get(key)) is None:
            snapshots.held = {}
            velocity = snapshots.load(numbers, dtype)
            if snapshots.masks_differ and np.isnan(velocity).all():
                velocity[(0,) * (velocity.ndim - 1)] = 0  # A grid needs a node, but no whole cell.
            times = self.times[numbers]
            flow = GridFlow(self.axes, velocity, times, self.periodic, period=snapshots.periods)
            snapshots.held = {key: flow}
        return flow

    def window(self, first: float, last: float) -> GridFlow:
        """The flow between two times, in memory.

        Args:
            first: The first time, in s.
            last: The last time, in s.

        Returns:
            A `GridFlow`. It reaches a few snapshots further, where it is less accurate.
        """
        span = [known_value(as_scalar(*given)) for given in (("first", first), ("last", last))]
        if span[0] is None or span[1] is None or span[0] > span[1]:
            raise InputError("A window needs two concrete times, with the earlier one first.")
        start, stop = self.needed(*span)
        # All single instants get one size, and so share a compilation.
        return self._loaded(int(start), max(int(stop - start), 2 * self.spare + 3))

    def _around(self, time: Numbers) -> Flow:
        """A time that is traced could be any."""
        if (known := known_value(time)) is None:
            return self._during(-math.inf, math.inf)
        return self._during(*(np.nan_to_num(end.reduce(known, None)) for end in (np.fmin, np.fmax)))

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self._around(t)(x, t)

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        return self._around(t).partials(x, t)

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        return self._around(time).sample_particles(position, time)

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        return self._around(t).status(x, t)

    def time_scale(self) -> float:
        return float(1 / max(self.snapshots.rate, 1 / np.diff(self.snapshots.times).min()))

    def _crossing_rate(self, drift: np.ndarray) -> float:
        return crossing_rate(self.axes, self.times, self.snapshots.speeds, drift)

    def _during(self, first: float, last: float) -> Flow:
        span = np.clip([first, last], self.times[0], self.times[-1])
        return self.window(*span)._up_to(self._walls)

    def _up_to(self, walls: Walls) -> Flow:
        return replace(self, _walls=walls)

    def _restarted(self, start: float) -> tuple[Flow, float]:
        return replace(self, zero=self.zero + start), 0.0
