"""Halo cells: the copies of a periodic field that a solver keeps beyond each end of an axis."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxparticles.flows.grid.periodic import WIDEST_HALO, overlap

Periods = list[float | None]


def without_halos(
    axes: Sequence[np.ndarray],
    velocity: np.ndarray,
    periods: Sequence[tuple[bool, float | None]],
    where: str,
) -> tuple[tuple[slice, ...], Periods]:
    """The nodes of one period along each axis, and the periods as far as they are known.

    `periods` holds whether each axis is periodic, and the period that the user gave.
    """
    cuts, lengths = [], []
    for along, (nodes, (wraps, length)) in enumerate(zip(axes, periods, strict=True)):
        planes = np.moveaxis(velocity, along - len(axes) - 1, 0)
        count, doubt = overlap(planes) if wraps else 0, ""
        if length is not None:
            beyond = _beyond(nodes, length)
            if count > beyond:
                doubt = f"repeats after {_span(nodes, count):.6g} m, which is not its `period`"
            elif beyond and not count and not _is_copied(planes, beyond):
                doubt = (
                    f"has {beyond} nodes more than its period holds. They were left out at its two "
                    "ends as halo cells, though they do not repeat the others"
                )
            count = beyond
        elif count:
            length = _span(nodes, count)
        elif wraps and (blank := _unfilled(planes)):
            doubt = (
                "begins and ends with empty nodes. If they are halo cells, its period is "
                f"{_span(nodes, blank):.6g} m"
            )
        if doubt:
            warnings.warn(
                f"The {'xyz'[along]} axis of {where} {doubt}. Check `period`, or keep one period "
                "with `select`.",
                stacklevel=5,
            )
        cuts.append(slice(count // 2, nodes.size - (count + 1) // 2))
        lengths.append(length)
    return tuple(cuts), lengths


def _span(nodes: np.ndarray, overlapping: int) -> float:
    return abs(float(nodes[-overlapping] - nodes[0]))


def _unfilled(planes: np.ndarray) -> int:
    """The planes of zeros or NaN at the two ends, if the field goes on smoothly without them."""
    widest = min(WIDEST_HALO // 2, (len(planes) - 4) // 2)
    width = next((i for i in range(widest) if np.nan_to_num(planes[[i, -1 - i]]).any()), 0)
    if not width:
        return 0
    first, second, last = np.nan_to_num(planes[[width, width + 1, -1 - width]])
    size, seam, inner = map(np.linalg.norm, (first, first - last, second))
    return 2 * width * bool(seam < 0.75 * size and size > 0.7 * inner)


def _beyond(nodes: np.ndarray, period: float) -> int:
    """The number of nodes, if it is a halo's, that lie a whole period after the first ones."""
    slack = 0.01 * np.abs(np.diff(nodes)).min()
    counts = range(2, min(WIDEST_HALO, nodes.size // 2) + 1)
    return next((n for n in counts if abs(_span(nodes, n) - period) < slack), 0)


def _is_copied(planes: np.ndarray, count: int) -> bool:
    """A field that is flat at the seam shows no overlap, but does not contradict one."""
    slack = 1e-3 * np.fmax.reduce(np.abs(planes), None)
    return np.allclose(planes[:count], planes[-count:], 0, slack, equal_nan=True)
