"""Whether a run may start, go on or be extended, and the states from which it does."""

import bisect
import json
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.files import exists_already
from jaxparticles.io.results import writer
from jaxparticles.jobs import snapshot
from jaxparticles.jobs.checkpoint import Checkpoint, Index, Piece, pieces
from jaxparticles.jobs.identity import Identity, differences
from jaxparticles.solver.batches import BatchedRun, Progress

DESCRIPTION = "description"  # the entry of a state file that gives the others their meaning


def is_complete(index: Index) -> bool:
    return index["reduced_crc"] is not None


def earlier_columns(old: np.ndarray | list[float], new: np.ndarray) -> np.ndarray | None:
    """Which old save is each new one up to the old end; None if one of them was not saved."""
    old = np.asarray(old)
    rounding = 8 * np.spacing(np.abs(new).max())
    shared = new[new <= old[-1] + rounding]
    columns = np.minimum(np.searchsorted(old, shared - rounding), len(old) - 1)
    return columns if np.all(np.abs(old[columns] - shared) <= rounding) else None


def from_the_release(reason: str) -> None:
    warnings.warn(f"{reason} The run starts again from the release.", stacklevel=2)


def check_fresh_start(checkpoint: Checkpoint) -> None:
    """Without `overwrite`, neither a result nor unfinished work may be lost."""
    index = checkpoint.read()
    if index is not None and checkpoint.partial(index).exists():
        raise checkpoint.refusal("holds an unfinished run", "Continue it with --resume. ")
    if checkpoint.out.exists():
        raise exists_already(checkpoint.out)


def resumable(
    checkpoint: Checkpoint, identity: Identity, times: np.ndarray, overwrite: bool
) -> Index | None:
    """The checked index to go on from, or None for a start from the release."""

    def fits_times(run: Index) -> bool:
        extends = checkpoint.is_placed(run) and times[-1] > run["times"][-1]
        return extends or np.array_equal(run["times"], times)

    # After an overwrite that failed there are several runs, and the case chooses among them.
    runs, out = checkpoint.runs(), checkpoint.out
    fitting = [r for r in runs if not differences(r["identity"], identity) and fits_times(r)]
    index = next(iter(fitting or runs), None)
    if index is None:
        if out.exists() and not overwrite:
            raise checkpoint.refusal(f"is missing, so {out} cannot be resumed or extended")
        return None
    if changed := differences(index["identity"], identity):
        raise checkpoint.refusal(f"is from another case: {changed}", "Undo that to resume. ")
    old, placed = index["times"], checkpoint.is_placed(index)
    if not fits_times(index):
        advice = "A finished run can only be extended, by a later end. "
        raise checkpoint.refusal(
            f"is for other times: {len(old)} saves up to end = {old[-1]:g}",
            advice if placed else "Finish the run with those times first. ",
        )
    if placed and not out.exists():
        from_the_release(f"{out} is no longer there.")
        return None
    if not placed and out.exists() and not (overwrite or index["may_replace"]):
        raise exists_already(out)
    for piece in pieces(index):
        checkpoint.verify(piece)
    _verify_result(checkpoint, out if placed else checkpoint.partial(index), index)
    if index["earlier"] is not None:
        _verify_result(checkpoint, out, index["earlier"])
    return index


def _verify_result(checkpoint: Checkpoint, path: Path, index: Index) -> None:
    if not path.exists():
        raise checkpoint.refusal(f"needs {path}, which is missing")
    if writer.run_id(path) != index["run_id"]:
        raise checkpoint.refusal(f"does not fit {path}, which is damaged or from another run")
    parts: list[tuple[list[str], range | None, int | None]] = [
        (index["track_names"], range(piece["start"], piece["stop"]), piece["tracks_crc"])
        for piece in index["finished"]
    ]
    if is_complete(index):
        parts.append((index["reduced_names"], None, index["reduced_crc"]))
    if any(writer.checksum(path, names, rows) != crc for names, rows, crc in parts):
        raise checkpoint.refusal(f"does not fit {path}, which is damaged or has been changed")


def can_extend(index: Index, times: np.ndarray) -> bool:
    """Whether the stored result has every save that the longer run wants up to its end."""
    old = index["times"]
    if earlier_columns(old, times) is not None:
        return True
    from_the_release(
        f"Up to its end at {old[-1]:g}, the stored run was not saved at all of the new times. "
        "Only saves that keep their spacing, or a multiple of it, let a run be extended."
    )
    return False


def _ended(index: Index) -> list[Piece]:
    """The states in which the run that is extended left its particles."""
    return [] if index["earlier"] is None else index["earlier"]["finished"]


def cut(index: Index, batches: Iterable[range]) -> list[range]:
    """What is left of the batches, each within one stored file, which may hold other batches."""
    done = max((piece["stop"] for piece in index["finished"]), default=0)
    ends = {piece[end] for piece in index["running"] + _ended(index) for end in ("start", "stop")}
    ends |= {done, *(batch.stop for batch in batches)}
    return [range(*pair) for pair in pairwise(sorted(end for end in ends if end >= done))]


def paused_in(index: Index, batch: range) -> Piece | None:
    """The newest file that holds this batch under way."""
    holding = (p for p in reversed(index["running"]) if p["start"] <= batch.start < p["stop"])
    return next(holding, None)


def starter(checkpoint: Checkpoint, index: Index, run: BatchedRun) -> Callable[[range], Progress]:
    """What begins a batch: where it paused, where the earlier run ended, or at the release."""
    ended = _ended(index)
    starts = [piece["start"] for piece in ended]

    @lru_cache
    def maps(description: str) -> dict[str, np.ndarray]:
        return snapshot.mode_maps(run.plan, json.loads(description))

    @lru_cache(1)
    def loaded(name: str) -> dict[str, np.ndarray]:
        return checkpoint.load(Piece(name=name))

    def restored(batch: range, piece: Piece) -> Progress:
        arrays = loaded(piece["name"])
        rows = slice(batch.start - piece["start"], batch.stop - piece["start"])
        own = {
            name: values[:1]
            if name.startswith((snapshot.SHARED, snapshot.EVENTS))
            else values[rows]
            for name, values in arrays.items()
            if name != DESCRIPTION
        }
        try:
            return snapshot.restore(run, batch, own, maps(str(arrays[DESCRIPTION])))
        except InputError as error:
            raise checkpoint.refusal(f"cannot be used. {str(error).rstrip('.')}") from error

    def begin(batch: range) -> Progress:
        if (piece := paused_in(index, batch)) is not None:
            return restored(batch, piece)._replace(chunk=piece["chunk"])
        if ended:
            return restored(batch, ended[bisect.bisect_right(starts, batch.start) - 1])
        return run.begin(batch)

    return begin
