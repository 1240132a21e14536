"""The folder beside a result that lets a run go on.

Files in it are written once. One small index names those that count, and is replaced atomically,
so whatever a crash leaves behind is either a whole checkpoint or ignored.

The index also keeps the runs that a new one is to replace, until its result is in place.
"""

import json
import re
import secrets
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.files import open_folder, replacing, sync, writing
from jaxparticles.jobs.identity import Identity
from jaxparticles.jobs.snapshot import Description
from jaxparticles.settings import Settings

FORMAT_VERSION = 3
_FORMAT = "jaxparticles checkpoint"
_INDEX = "index.json"
_OWN_FILES = re.compile(
    r"(state|sums|motion|carrier|field)-[0-9a-f]{16}\.np[yz]|result-[0-9a-f]{16}\.part|\.\d+-index\.json"
)
_BLOCK = 2**24


class Piece(TypedDict, total=False):
    """One file of arrays in the folder, as the index lists it."""

    name: str
    crc: int
    start: int  # the file holds the states of the particles from start up to stop
    stop: int
    chunk: int  # the chunk of steps that a batch under way takes next
    tracks_crc: int  # the checksum of these particles' rows in the result, once finished


class Index(TypedDict):
    """A run at its last checkpoint."""

    run_id: str
    identity: Identity
    times: list[float]
    description: Description
    batch_size: int
    may_replace: bool  # whether the result may replace a file that is at its path
    finished: list[Piece]
    running: list[Piece]
    sums: Piece | None
    # For pairs: the motion of the finished particles, and the number of saves counted so far.
    motion: NotRequired[list[Piece]]
    paired: NotRequired[int]
    carrier: NotRequired[Piece]  # a solved flow's part of the result, until that is written
    field: NotRequired[Piece]  # from which `flows.isotropic` starts
    tally: Settings  # the fields of a Tally
    track_names: list[str]
    reduced_names: list[str]
    reduced_crc: int | None  # None until the result is complete
    earlier: "Index | None"  # the complete run that this one extends


def new_id() -> str:
    return secrets.token_hex(8)


def pieces(index: Index) -> list[Piece]:
    """Every file of arrays that the run needs."""
    own = [
        *index["finished"],
        *index["running"],
        *filter(None, [index["sums"], index.get("carrier"), index.get("field")]),
    ]
    own += index.get("motion", [])
    return own + ([] if index["earlier"] is None else pieces(index["earlier"]))


def _text_crc(runs: list[Index]) -> int:
    return zlib.crc32("".join(map(json.dumps, runs)).encode())


def _file_crc(path: Path) -> int:
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(_BLOCK):
            crc = zlib.crc32(block, crc)
    return crc


def _lock(folder: int, out: Path) -> None:
    import fcntl

    with suppress(OSError):  # Some cluster file systems have no locks.
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            advice = "Wait for it, or choose another name."
            raise InputError(f"Another run is writing {out}. {advice}") from None


class Checkpoint:
    """The checkpoint folder of the result file at `out`."""

    def __init__(self, out: Path) -> None:
        self.out, self.folder = out, out.with_name(f"{out.name}.checkpoint")
        self._index = self.folder / _INDEX
        self._older: list[Index] | None = None  # found at the first commit

    def partial(self, index: Index) -> Path:
        """Where the result is until it is complete."""
        return self.folder / f"result-{index['run_id']}.part"

    def refusal(self, reason: str, advice: str = "") -> InputError:
        return InputError(
            f"The checkpoint {self.folder} {reason}. {advice}"
            "To start again, give --overwrite and leave out --resume."
        )

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out, and at the end remove what no checkpoint needs."""
        with ExitStack() as stack:
            with writing(self.folder):
                self.folder.mkdir(exist_ok=True)
                if sys.platform != "win32":
                    _lock(stack.enter_context(open_folder(self.folder)), self.out)
            try:
                yield
            finally:
                # A checkpoint that cannot be read is left as it is.
                with suppress(InputError, OSError):
                    self._tidy(self.runs())
                    self.folder.rmdir()

    def is_placed(self, index: Index) -> bool:
        """Whether the run is complete, and its result has left the folder."""
        return index["reduced_crc"] is not None and not self.partial(index).exists()

    def read(self) -> Index | None:
        """The latest run, or None if there is no checkpoint."""
        return next(iter(self.runs()), None)

    def runs(self) -> list[Index]:
        """The latest run, followed by those that it has yet to replace."""
        try:
            stored = json.loads(self._index.read_bytes())
            if stored["format"] == _FORMAT and stored["version"] > FORMAT_VERSION:
                reason = f"has format version {stored['version']}, newer than {FORMAT_VERSION}"
                raise self.refusal(reason, "Upgrade jaxparticles to resume it. ")
            runs = [stored["run"], *stored.get("older", [])]
            if stored["format"] == _FORMAT and stored["crc"] == _text_crc(runs):
                return runs[:1] if self.is_placed(runs[0]) else runs
        except FileNotFoundError:
            return []
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            pass
        raise self.refusal(f"is damaged: {_INDEX} cannot be read")

    def commit(self, index: Index) -> None:
        """Make `index` the checkpoint, and remove the files that only the last one needed."""
        if self._older is None:
            own, self._older = [run["run_id"] for run in (index, index["earlier"]) if run], []
            with suppress(InputError):  # Only an overwrite gets past an index that cannot be read.
                others = [run for run in self.runs() if run["run_id"] not in own]
                self._older = [r for r in others if r["finished"] or r["running"] or r["earlier"]]
        runs = [index, *self._older]
        header = {"format": _FORMAT, "version": FORMAT_VERSION, "crc": _text_crc(runs)}
        with replacing(self._index) as scratch:
            scratch.write_text(json.dumps(header | {"run": index, "older": self._older}))
        self._tidy(runs)

    def discard(self) -> None:
        self._index.unlink(missing_ok=True)
        self._tidy([])

    def _tidy(self, runs: list[Index]) -> None:
        needed = {self.partial(run).name for run in runs}
        needed |= {piece["name"] for run in runs for piece in pieces(run)}
        for path in self.folder.iterdir():
            if _OWN_FILES.fullmatch(path.name) and path.name not in needed:
                path.unlink(missing_ok=True)

    def store(self, kind: str, arrays: dict[str, np.ndarray]) -> Piece:
        """Write arrays to a new file, which counts once an index that lists it is committed."""
        path = self.folder / f"{kind}-{new_id()}.npz"
        np.savez(path, **arrays)
        sync(path)
        return Piece(name=path.name, crc=_file_crc(path))

    def store_motion(self, motion: np.ndarray) -> Piece:
        """Like `store`, for one array of which `load_motion` reads a save at a time."""
        path = self.folder / f"motion-{new_id()}.npy"
        np.save(path, np.ascontiguousarray(motion.swapaxes(0, 1)), allow_pickle=False)
        sync(path)
        return Piece(name=path.name, crc=_file_crc(path))

    def load_motion(self, piece: Piece, save: int) -> np.ndarray:
        return np.array(np.load(self.folder / piece["name"], "r", allow_pickle=False)[save])

    def verify(self, piece: Piece) -> None:
        try:
            if _file_crc(self.folder / piece["name"]) != piece["crc"]:
                raise self.refusal(f"is damaged: {piece['name']} has changed")
        except OSError as error:
            raise self.refusal(f"is damaged: {piece['name']}: {error.strerror}") from error

    def load(self, piece: Piece) -> dict[str, np.ndarray]:
        try:
            with np.load(path := self.folder / piece["name"], allow_pickle=False) as archive:
                return dict(archive)
        except OSError as error:
            advice = "Every process of a run must see this folder."
            raise InputError(f"Cannot read {path}: {error.strerror}. {advice}") from error
