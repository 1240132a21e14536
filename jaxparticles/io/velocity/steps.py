"""Steps along a sorted axis that are far shorter or far longer than the others."""

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_AROUND = 5  # steps on each side
# Across a shorter share of a step than this, a slope in time would be mostly noise.
SAME_TIME = 5e-3
_GAP = 1.75  # One missing entry doubles a step.


def find_repeats(values: np.ndarray, share: float) -> np.ndarray:
    """The numbers of the steps that only rounding has made: below this share of all the others."""
    steps = np.diff(values)
    sizes = np.unique(steps[steps > 0])
    for longest in sizes[:-1][sizes[:-1] < share * sizes[1:]][::-1]:
        is_short = steps <= longest
        # Many short steps in a row are a burst of true ones.
        if not (is_short[:-2] & is_short[1:-1] & is_short[2:]).any():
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
    return np.flatnonzero(steps > _GAP * np.fmax(*sides))
