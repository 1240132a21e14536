"""The times of a series of files, and the clock of any field."""

import re
import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.text.units import Scale
from jaxparticles.io.velocity.dimensions import Dimension
from jaxparticles.io.velocity.field import Field
from jaxparticles.io.velocity.grid import pick
from jaxparticles.io.velocity.steps import SAME_TIME, find_gaps, find_repeats

Snapshot = Callable[[int], np.ndarray]
_EXACT = 1e-9  # of a step, for times that the user gives
_APART = 1e-5  # of a step: times further apart than this may both be meant
_SAME_FIELD = 2e-3  # of the largest component


def timeline(
    fields: Sequence[Field],
    names: Sequence[str],
    snapshot: Snapshot,
    where: str,
    scale: Scale,
    given: np.ndarray | None,
    is_stated: bool = False,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The snapshots to keep, in order; their times; and whether frame_rate scaled those.

    `snapshot` gives the values of one by its number, and `given` holds the user's times. With
    `is_stated` they are a case's own, which nobody has checked.
    """
    counts = [field.coordinates.get("t", np.zeros(1)).size for field in fields]
    counts_frames = any(field.counts_frames for field in fields)
    if given is not None:
        if given.shape != (sum(counts),):
            raise InputError(f"times must list one time for each of the {sum(counts)} snapshots.")
        times = given
    elif max(counts) == 1 and len({field.start for field in fields}) == 1:
        times, counts_frames = _evenly_spaced(names, where, scale), True
    else:
        times = _own_times(fields, names)
    files = np.repeat(np.arange(len(names)), counts)
    wanted, is_given = fields[0].select_time, given is not None and not is_stated
    order = in_order(times, names, files, snapshot, wanted, where, is_given)
    return order, times[order], counts_frames


def require_same_grid(first: Field, field: Field, one: str, other: str) -> None:
    if field.velocity.keys() != first.velocity.keys():
        raise InputError(f"{other} does not have the same velocity components as {one}.")
    for role in sorted({*first.coordinates, *field.coordinates} - {"t"}):
        a, b = (f.coordinates.get(role, np.zeros(0)) for f in (first, field))
        if a.shape != b.shape or np.abs(a - b).max() > 1e-3 * np.abs(np.diff(a)).min():
            raise InputError(f"{other} is on another grid than {one}: its {role} axis differs.")


def _own_times(fields: Sequence[Field], names: Sequence[str]) -> np.ndarray:
    starts: list[Fraction] = []
    for field, name in zip(fields, names, strict=True):
        if field.start is None:
            raise InputError(f"{name} does not say what its time is, as others do. Give `times`.")
        starts.append(field.start)
    earliest = min(starts)
    own = [field.coordinates.get("t", np.zeros(1)) for field in fields]
    return np.concatenate([float(s - earliest) + t for s, t in zip(starts, own, strict=True)])


def _evenly_spaced(names: Sequence[str], where: str, scale: Scale) -> np.ndarray:
    """Times for files that tell none. The numbers in their names show whether one is missing."""
    if not scale.frame_rate:
        raise InputError(
            f"The files of {where} do not say what their times are, or all say the same. Give "
            "frame_rate (files per second), or times (in seconds, one for each file)."
        )
    numbers = [re.findall(r"\d+(?:\.\d+)?", name) for name in names]
    if len(set(map(len, numbers))) == 1:
        for steps in np.diff(np.array(numbers, float), axis=0).T:
            if not np.allclose(steps, steps[0]):
                at = int(np.argmax(np.abs(steps - np.median(steps))))
                raise InputError(
                    f"The files are not evenly numbered: {names[at + 1]} follows {names[at]}. "
                    "If one is missing, or they are not evenly spaced in time, give `times`."
                )
            if steps[0] not in (0, 1):
                warnings.warn(
                    f"The files of {where} are numbered in steps of {steps[0]:g}, but were read as "
                    "1 / frame_rate apart. Give `times` to confirm or to change that.",
                    stacklevel=5,
                )
    return np.arange(len(names)) / scale.frame_rate


def in_order(
    times: np.ndarray,
    names: Sequence[str],
    files: np.ndarray,
    snapshot: Snapshot,
    wanted: object,
    where: str,
    is_given: bool = False,
) -> np.ndarray:
    """The snapshots to keep, by time. `files` holds the index of each in `names`."""
    if not np.isfinite(times).all():
        raise InputError(f"{where} has a snapshot without a time. Remove it, or give `times`.")
    order = _distinct(times, names, files, snapshot, is_given)
    gaps = [] if is_given else order[find_gaps(times[order])[:, None] + [0, 1]]
    if wanted is not None:
        clock = Dimension("t", "t", None, times[order])
        order = np.atleast_1d(order[pick(clock, "time", wanted, where)])
    if gaps := [pair for pair in gaps if np.isin(pair, order).all()]:
        (start, end), (one, other) = times[gaps[0]], files[gaps[0]]
        place = f"in {names[one]}" if one == other else f"between {names[one]} and {names[other]}"
        more = f", and {len(gaps) - 1:,} more later" * (len(gaps) > 1)
        warnings.warn(
            f"There is a gap from {start:g} to {end:g} s {place}{more}. A file or a snapshot may "
            "be missing, and the flow is only interpolated there. Add it, keep one side with "
            "`select`, or give `times` to confirm the uneven steps.",
            stacklevel=5,
        )
    return order


def _distinct(
    times: np.ndarray, names: Sequence[str], files: np.ndarray, snapshot: Snapshot, is_given: bool
) -> np.ndarray:
    """The snapshots by time. One that a restarted run has written twice is kept once."""
    order = np.argsort(times, kind="stable")
    repeats, differing = find_repeats(times[order], _EXACT if is_given else SAME_TIME), []
    longest, close = np.diff(times[order]).max(initial=0), []
    for at in repeats:
        # The one that is kept takes the second place, where it may have to meet a third.
        one, other = sorted(order[at : at + 2])
        # A flow that starts from rest has no size yet, so the next snapshot gives one too.
        if _agree(snapshot(one), snapshot(other), snapshot(order[min(at + 2, len(order) - 1)])):
            if times[order[at]] == times.min():  # so that the flow still begins at zero
                order[at + 1] = order[at]
        elif other == one + 1 and times[other] - times[one] > _APART * longest:
            close.append(at)
        else:
            differing.append((one, other))
            order[at + 1] = other
    if close:
        repeats, (early, late) = np.setdiff1d(repeats, close), order[close[0] : close[0] + 2]
        warnings.warn(
            f"The field of {names[files[late]]} jumps between {times[early]:.10g} and "
            f"{times[late]:.10g} s, in far less than a usual step. Both snapshots were kept, so "
            "the flow may overshoot beside them. Leave one out, or give `times` to confirm them.",
            stacklevel=6,
        )
    for one, other in files[np.array(differing, int).reshape(-1, 2)]:
        if one != other:
            raise InputError(
                f"{names[one]} and {names[other]} hold different fields for the same time. "
                "Leave one out, or give `times`, with a different one for each snapshot."
            )
    if differing:
        at = differing[0][1]
        warnings.warn(
            f"{names[files[at]]} holds different fields for the same time, {times[at]:g} s, as "
            "after a restart. The later was kept. If the times are wrong, give `times`.",
            stacklevel=6,
        )
    if not is_given:
        _doubt_mixing(times, names, files, np.delete(order, [*repeats, *repeats + 1]))
    return np.delete(order, repeats)


def _doubt_mixing(
    times: np.ndarray, names: Sequence[str], files: np.ndarray, once: np.ndarray
) -> None:
    """`once` lists, by time, the snapshots that have no repeat."""
    # A stretch ends with its file, or where the clock goes back.
    stretch = np.cumsum(np.append(0, (np.diff(files) != 0) | (np.diff(times) < 0)))
    visits = stretch[once][np.append(True, np.diff(stretch[once]) != 0)[: once.size]]
    if np.unique(visits).size < visits.size:
        name = names[files[np.argmax(stretch == np.bincount(visits).argmax())]]
        warnings.warn(
            f"Other snapshots lie between those of one stretch of {name}, as after a restart. They "
            "were sorted by time, which mixes the two runs. Remove one, or give `times`.",
            stacklevel=7,
        )


def _agree(one: np.ndarray, other: np.ndarray, later: np.ndarray) -> bool:
    """A restart, or another packing, seldom gives the very same digits."""
    slack = _SAME_FIELD * np.fmax.reduce(np.abs([one, later]), None, initial=0)
    return np.allclose(one, other, 0, slack, equal_nan=True)


def check_clocks(field: Field, where: str, scale: Scale) -> None:
    """Warn if one frame_rate had to scale both times and vectors, or if an option did nothing."""
    if scale.pulse_separation and not field.is_displacement:
        warnings.warn(f"pulse_separation does not scale the velocity of {where}.", stacklevel=4)
    scales_vectors = field.is_displacement and not scale.pulse_separation
    if scales_vectors and field.counts_frames:
        warnings.warn(
            f"frame_rate gave both the times of {where} and the time between the two images of a "
            "pair. With double pulses those differ: give pulse_separation, in seconds, and the "
            "number of pairs per second as frame_rate.",
            stacklevel=4,
        )
    elif scale.frame_rate and not (scales_vectors or field.counts_frames or scale.time_unit):
        warnings.warn(
            f"frame_rate does not scale the velocity or the times of {where}.", stacklevel=4
        )
