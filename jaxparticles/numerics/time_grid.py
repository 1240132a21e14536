"""The time grid and the multistep coefficients on it. Time is in steps of `dt` throughout.

After a release the motion is smooth in √t, not in t. So the grid starts geometrically, far
below any relaxation time that matters; continues evenly in √t; and then takes equal steps,
whose coefficients are all the same. Formulas interpolate in √t until the equal steps begin.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxparticles.numerics.quadrature import gauss

CHUNK = 32  # steps between two looks at the output and at the particles' health
STRIDES = (2, 4, 8, 16)  # steps between two evaluations of a slow force; each divides a chunk
ORDER = 4
_FEWEST_STEPS = 16
_RAMP_SHARE = 1 / 10
# Past this the start's error lies below the history fit's, and the tables stop growing.
_LONGEST_RAMP = 160
_GEOMETRIC_FROM = 7  # keeps the ratio of steps in √t at 8/7; BDF4 is stable below 1.28
_BEFORE_BDF5 = 8  # steps of the ramp, since BDF5 is unstable on the geometric ones
_FIRST_STEP = 1e-6
_FEWEST_GEOMETRIC = 12  # with fewer, the first step's error would exceed that of all the others
MOST_ROWS = 400  # of a coefficient table, for the longest ramp
_SETTLING_ROWS = 10  # equal steps until no formula reaches back into the ramp


def padded(table: np.ndarray) -> np.ndarray:
    """Repeat a table's last row, so that runs of different lengths share a compilation."""
    return table[np.minimum(np.arange(MOST_ROWS), len(table) - 1)]


def lagrange(nodes: np.ndarray, points: np.ndarray, derivative: bool = False) -> np.ndarray:
    """Cardinal polynomials of `nodes` (..., k), or their slopes, at `points`, as (..., p, k)."""
    count = nodes.shape[-1]
    columns = []
    for j in range(count):
        value, slope = np.ones_like(points), np.zeros_like(points)
        for i in set(range(count)) - {j}:
            gap = (nodes[..., j] - nodes[..., i])[..., None]
            factor = (points - nodes[..., i, None]) / gap
            value, slope = value * factor, slope * factor + value / gap
        columns.append(slope if derivative else value)
    return np.stack(columns, axis=-1)


def _slope_from_release(roots: np.ndarray) -> np.ndarray:
    """The weights of d/dt at the first of these values of √t, of which the last is zero.

    A momentum has no term in √t. To allow one would double the first step's acceleration.
    """
    powers = np.r_[0, 2 : len(roots) + 1]
    return np.linalg.solve((roots / roots[0]) ** powers[:, None], powers / 2) / roots[0] ** 2


class Multistep(NamedTuple):
    """Coefficients by step, newest value first. Row 0 is the release."""

    time: np.ndarray
    advance: np.ndarray  # Adams-Bashforth: the displacement, from the last four velocities
    derivative: np.ndarray  # BDF4: the new slope, from the new increment and three old ones
    predict: np.ndarray  # the new increment, extrapolated from three old ones
    guess: np.ndarray | None = None  # at fifth order: the same for the slip, from four


@dataclass(frozen=True)
class TimeGrid:
    """`geometric` steps, then steps even in √t up to t = `ramp`, then equal steps."""

    ramp: int
    geometric: int

    @classmethod
    @lru_cache(maxsize=16)  # a grid keeps its coefficients
    def covering(cls, length: int, first_step: float = 0.0) -> "TimeGrid":
        """The grid whose last node, at t = `length`, ends a chunk.

        It begins far below any relaxation time, unless a longer `first_step` is allowed.
        """
        ramp = min(max(math.ceil(length * _RAMP_SHARE), 8), _LONGEST_RAMP)
        grid = cls._with_ramp(ramp, first_step)
        return cls(ramp, grid.geometric + -grid.step_at(length) % CHUNK)

    @classmethod
    @cache
    def for_any_length(cls) -> "TimeGrid":
        """A grid on which a run that is extended takes the very steps of a longer one."""
        return cls._with_ramp(_FEWEST_STEPS, 0.0)

    @classmethod
    def _with_ramp(cls, ramp: int, first_step: float) -> "TimeGrid":
        top = _GEOMETRIC_FROM**2 / (4 * ramp)
        depth = math.log(top / max(first_step, _FIRST_STEP)) / 2
        return cls(ramp, max(math.ceil(depth / math.log1p(1 / _GEOMETRIC_FROM)), _FEWEST_GEOMETRIC))

    @staticmethod
    def divide(duration: float, largest_step: float) -> int:
        """The number of equal steps, none longer than `largest_step`, in `duration`."""
        return max(math.ceil(duration / largest_step * (1 - 1e-7)), _FEWEST_STEPS)

    @property
    def graded(self) -> int:
        """The number of steps before the equal ones."""
        return self.geometric + 2 * self.ramp - _GEOMETRIC_FROM + 1

    def step_at(self, time: int) -> int:
        """The index of the node at a whole time past the ramp."""
        return self.graded + time - self.ramp

    @property
    def rows(self) -> int:
        """The length of a coefficient table; later steps repeat its last row."""
        return self.graded + _SETTLING_ROWS + 1

    @cached_property
    def _graded_times(self) -> np.ndarray:
        shrink = (1 + 1 / _GEOMETRIC_FROM) ** np.arange(-self.geometric, 0)
        roots = np.r_[0, _GEOMETRIC_FROM * shrink, np.arange(_GEOMETRIC_FROM, 2 * self.ramp + 1)]
        return roots**2 / (4 * self.ramp)

    def time(self, step: np.ndarray) -> np.ndarray:
        return self._graded_times[np.minimum(step, self.graded)] + np.maximum(step - self.graded, 0)

    def first_step_reaching(self, time: np.ndarray) -> np.ndarray:
        slack = time * (1 - 1e-13)
        equal = self.graded + np.ceil(slack - self.ramp).astype(int)
        return np.where(slack > self.ramp, equal, np.searchsorted(self._graded_times, slack))

    def last_step_within(self, time: np.ndarray) -> np.ndarray:
        slack = time * (1 + 1e-13)
        equal = self.graded + np.floor(slack - self.ramp).astype(int)
        graded = np.searchsorted(self._graded_times, slack, "right") - 1
        return np.where(slack > self.ramp, equal, graded)

    def interpolation(self, first: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The weights of the five nodes from `first` on, at `time`."""
        nodes = self.time(first[..., None] + np.arange(ORDER + 1))
        power = np.where(first + ORDER <= self.graded, 0.5, 1.0)[..., None]
        return lagrange(nodes**power, time[..., None] ** power)[..., 0, :]

    def _stencils(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Steps; up to `count` nodes back from each, as z with t = z**power; and that power."""
        for steps in np.split(np.arange(1, self.rows), np.arange(1, count)):
            power = np.where(steps <= self.graded, 2, 1)[:, None]
            nodes = steps[:, None] - np.arange(min(count, steps[0] + 1))
            yield steps, self.time(nodes) ** (1 / power), power

    @cached_property
    def multistep(self) -> Multistep:
        return self._formulas(ORDER)

    @cached_property
    def fifth_order(self) -> Multistep:
        """The formulas with one more node, once the steps have stopped growing quickly."""
        low, high = self.multistep, self._formulas(ORDER + 1)

        def joined(low: np.ndarray, high: np.ndarray, row: int) -> np.ndarray:
            return np.concatenate([np.pad(low[:row], ((0, 0), (0, 1))), high[row:]])

        return low._replace(
            advance=joined(low.advance, high.advance, self.geometric),
            derivative=joined(low.derivative, high.derivative, self.geometric + _BEFORE_BDF5),
            guess=joined(low.predict, high.predict, self.geometric),
        )

    def _formulas(self, order: int) -> Multistep:
        advance, derivative = np.zeros((2, self.rows, order))
        predict = np.zeros((self.rows, order - 1))
        fractions, weights = gauss(3)
        for steps, z, power in self._stencils(order + 1):
            new, old, count = z[:, :1], z[:, 1:], z.shape[1] - 1
            width = new - old[:, :1]
            points = new - width * fractions
            lengths = width * weights * power * points ** (power - 1)
            advance[steps, :count] = (lengths[..., None] * lagrange(old, points)).sum(axis=1)
            slope = lagrange(z, new, derivative=True)[:, 0] / (power * new ** (power - 1))
            # A very short first step may hold an impulse, which the plain formula damps better.
            if steps[0] <= ORDER and self._graded_times[1] > _FIRST_STEP:
                slope = _slope_from_release(z[0])[None]
            derivative[steps, :count] = slope.cumsum(axis=1)[:, :-1]
            predict[steps, : count - 1] = lagrange(old, new)[:, 0].cumsum(axis=1)[:, :-1] - 1
        return Multistep(self.time(np.arange(self.rows)), advance, derivative, predict)

    def increment_slopes(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the three newest increments make up the change of a value during each step.

        `fractions` run from the step's end (0) back to its start (1). Returns the lag behind
        the end (row, point) and each increment's share per unit fraction (row, point, 3).
        """
        lags = np.zeros((self.rows, len(fractions)))
        shares = np.zeros((*lags.shape, ORDER - 1))
        for steps, z, power in self._stencils(ORDER):
            new = z[:, :1]
            width = new - z[:, 1:2]
            back = width * fractions
            lags[steps] = np.where(power == 2, back * (2 * new - back), back)
            slopes = lagrange(z - new, -back, derivative=True) * width[..., None]
            shares[steps, :, : z.shape[1] - 1] = slopes.cumsum(axis=-1)[..., :-1]
        return lags, shares
