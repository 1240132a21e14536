"""Steps along a sorted axis that are far shorter or far longer than the others."""

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_AROUND = 5  # steps on each side
# Across a shorter share of a step than this, a slope in time would be mostly noise.
SAME_TIME = 5e-3
_ROUNDING = 1e-7  # of the longest step
_GAP = 1.75  # One missing entry doubles a step.


def find_repeats(values: np.ndarray, share: float) -> np.ndarray:
    """The numbers of the steps that only rounding has made: below this share of all the others."""
    steps = np.diff(values)
    sizes = np.unique(steps[steps > 0])
    for longest in sizes[:-1][sizes[:-1] < share * sizes[1:]][::-1]:
        is_short = steps <= longest
        # Many short steps in a row are a burst of true ones.
        is_burst = (is_short[:-2] & is_short[1:-1] & is_short[2:]).any()
        if not is_burst or longest < _ROUNDING * steps.max():
            return np.flatnonzero(is_short)
    return np.flatnonzero(steps == 0)


def find_gaps(values: np.ndarray) -> np.ndarray:
    """The numbers of the steps that are much longer than is usual on both sides of them."""
    steps = np.diff(values).astype(float)
    is_logarithmic = steps.size > 3 and (steps[2:] > 1.1 * steps[1:-1]).all()
    if steps.size < 2 or is_logarithmic:
        return np.zeros(0, int)
    near = sliding_window_view(np.pad(steps, _AROUND, constant_values=np.nan), 2 * _AROUND + 1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # at the two ends
        sides = np.nanmedian(near[:, :_AROUND], 1), np.nanmedian(near[:, -_AROUND:], 1)
    is_gap, counts = steps > _GAP * np.fmax(*sides), steps / steps.min()
    for end, inner in ((0, steps[:3]), (-1, steps[-3:])):  # The interval may have been changed.
        is_gap[end] &= steps.size < 4 or not np.allclose(inner, steps[end], 0.02, 0)
    # In a short series, one gap would hide the next.
    is_whole = counts.max() < _AROUND and np.allclose(counts, counts.round(), 0.02, 0)
    if steps.size <= _AROUND and is_whole and counts[0] < _GAP:
        is_gap |= counts > _GAP
    return np.flatnonzero(is_gap)
