"""Sums over particles that can be gathered a block at a time: for moments, and in bins."""

import math
from typing import NamedTuple

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError
from jaxparticles.solver.variables import with_units

Sums = dict[str, np.ndarray]
MOMENTS = ("mean", "variance", "skewness", "kurtosis")
BY_SPECIES = "_by_species"  # ends the name of each variable that has an axis of species
SPECIES, OTHER_SPECIES = "species_number", "other_species"  # those axes


class Bins(NamedTuple):
    low: float
    high: float
    bins: int

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.bins + 1)


def bin_variables(
    dim: str, edges: np.ndarray, long_name: str, units: str | None
) -> dict[str, tuple]:
    """The variables that hold the middles and the bounds of bins."""
    bounds = np.stack([edges[:-1], edges[1:]], axis=1)
    about = {"long_name": long_name, **with_units(units), "bounds": f"{dim}_bounds"}
    return {dim: ((dim,), bounds.mean(axis=1), about), f"{dim}_bounds": ((dim, "side"), bounds, {})}


def read_bins(name: str, value: object) -> Bins:
    settings.check_keys(table := settings.as_table(name, value), Bins._fields, Bins._fields)
    low, high = (settings.number(key, table[key]) for key in ("low", "high"))
    if low >= high:
        raise InputError("low must be below high.")
    return Bins(low, high, settings.whole("bins", table["bins"], 1))


def central_sums(values: np.ndarray, present: np.ndarray, count: np.ndarray) -> np.ndarray:
    # The mean is measured from one of the values, so that equal values have no spread at all.
    anchor = np.where(count > 0, values[present.argmax(axis=0), np.arange(len(count))], 0)
    mean = anchor + np.where(present, values - anchor, 0).sum(axis=0) / np.maximum(count, 1)
    deviation = np.where(present, values - mean, 0)
    square = deviation * deviation
    powers = square, square * deviation, square * square
    return np.stack([mean, *(power.sum(axis=0) for power in powers)], axis=1)


def pooled_sums(
    old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Move each group's sums to the common mean by the binomial theorem, and add them."""
    share = new[1] / np.maximum(old[1] + new[1], 1)
    mean = old[0][:, 0] + share * (new[0][:, 0] - old[0][:, 0])
    total = np.zeros((3, len(mean)))
    for sums, count in (old, new):
        own, second, third, fourth = sums.T
        shift = np.where(count > 0, own - mean, 0)
        total += [
            second + count * shift**2,
            third + 3 * shift * second + count * shift**3,
            fourth + 4 * shift * third + 6 * shift**2 * second + count * shift**4,
        ]
    return np.stack([mean, *total], axis=1)


def counts_in(
    samples: list[tuple[np.ndarray, Bins]], present: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The bins are those of `numpy.histogram`: only the last one includes its upper edge."""
    cell, inside = np.arange(shape[0]), present
    for values, axis in samples:
        edges = axis.edges
        inside = inside & (values >= edges[0]) & (values <= edges[-1])
        cell = cell * axis.bins + np.searchsorted(edges[1:-1], values, "right")
    return np.bincount(cell[inside], minlength=math.prod(shape)).reshape(shape)


@np.errstate(divide="ignore", invalid="ignore")
def moments_of(sums: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, ...]:
    """The four `MOMENTS`, from central sums along the last axis."""
    mean = np.where(count > 0, sums[..., 0], np.nan)
    second, third, fourth = np.moveaxis(sums[..., 1:], -1, 0) / count
    # Skewness and kurtosis mean nothing if the spread is only rounding.
    spread = np.where(np.sqrt(second) > 1e-14 * np.abs(mean), second, np.nan)
    return mean, second, third / spread**1.5, fourth / spread**2
