"""The snapshots of a series: surveyed once, and read again from their files when needed."""

import hashlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.grid.flow import GridFlow
from jaxparticles.flows.series import GridSeries, Snapshots
from jaxparticles.io.roles.reading import recorded
from jaxparticles.solver.sizing import require_memory

WHOLE_BYTES = 2**24  # a series up to this size stays in memory
_COPIES = 5  # the files' arrays, the window, its table and their scratch


class Survey(NamedTuple):
    """What is remembered of one snapshot."""

    file: int
    place: int  # within the file
    digest: bytes
    mask: bytes | None  # a digest too
    speed: float  # NaN if every node is masked
    speeds: tuple[float, ...]  # the largest along each axis
    rate: float
    variation: tuple[float, ...]  # the largest difference between neighbours, along each axis


def _digest(values: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()


def _canonical(velocity: np.ndarray) -> np.ndarray:
    """Equal fields get equal bytes, whatever the signs of their zeros and NaN."""
    return np.where(np.isnan(velocity), np.nan, velocity + 0.0)


def _survey(file: int, place: int, axes: Sequence[np.ndarray], velocity: np.ndarray) -> Survey:
    rate, variation, speeds, masked = 0.0, [], [], np.isnan(velocity[..., 0])
    for along, nodes in enumerate(axes):
        planes = np.moveaxis(velocity, along, 0)
        change, speed = (
            np.fmax.reduce(np.abs(values).reshape(len(values), -1), axis=1, initial=0)
            for values in (np.diff(planes, axis=0), planes[..., along])
        )
        widths = np.abs(np.diff(nodes))
        rates = np.max([change, speed[:-1], speed[1:]], axis=0) / np.where(widths, widths, np.inf)
        rate = max(rate, float(rates.max()))
        variation.append(float(change.max()))
        speeds.append(float(speed.max()))
    top = float(np.fmax.reduce(np.linalg.norm(velocity, axis=-1), None))
    mask = _digest(masked) if masked.any() else None
    digest = _digest(_canonical(velocity))
    return Survey(file, place, digest, mask, top, tuple(speeds), rate, tuple(variation))


class Archive:
    """The files of a series. It holds the arrays of those that it last gave snapshots from."""

    def __init__(self, where: str, axes: Sequence[np.ndarray]) -> None:
        self.where, self.axes = where, tuple(axes)
        self.shape: tuple[int, ...] = ()  # of one snapshot
        self.surveys: list[Survey] = []
        self._files: list[tuple[str, Callable[[], np.ndarray], list[bytes]]] = []
        self._held: dict[int, np.ndarray] = {}
        self._cuts: tuple[slice, ...] = ()

    def add(self, name: str, velocity: np.ndarray, read: Callable[[], np.ndarray]) -> None:
        """Take a file's (nt, nx, ny[, nz], components) array, and a way to read it again."""
        file, self.shape = len(self._files), velocity.shape[1:]
        surveys = [_survey(file, i, self.axes, one) for i, one in enumerate(velocity)]
        self._files.append((name, read, [survey.digest for survey in surveys]))
        self.surveys += surveys
        self._held = (self._held if self.is_small else {}) | {file: velocity}

    def keep(self, order: np.ndarray) -> None:
        """Go on with these snapshots alone, in this order."""
        self.surveys = [self.surveys[number] for number in order]

    def crop(self, cuts: tuple[slice, ...]) -> None:
        """Go on with these nodes alone."""
        self.axes = tuple(nodes[cut] for nodes, cut in zip(self.axes, cuts, strict=True))
        self.shape, self._cuts = (*map(len, self.axes), self.shape[-1]), cuts

    @property
    def nbytes(self) -> int:
        """The size of one snapshot."""
        return 8 * math.prod(self.shape)

    @property
    def is_small(self) -> bool:
        return len(self.surveys) * self.nbytes <= WHOLE_BYTES

    def _read(self, file: int) -> np.ndarray:
        name, read, digests = self._files[file]
        try:
            # The first reading has given the warnings, and the account for `inspect`.
            with recorded(), warnings.catch_warnings(action="ignore"):
                velocity = read()
        except InputError as error:
            raise InputError(
                f"{name} can no longer be read, but a series needs its files for as long as it "
                f"is in use. {error}"
            ) from error
        if [_digest(_canonical(one)) for one in velocity] != digests:
            raise InputError(
                f"{name} has changed since {self.where} was opened. Put the old file back, or "
                "start again with the new one."
            )
        return velocity

    def load(self, numbers: Sequence[int], dtype: np.dtype) -> np.ndarray:
        """These snapshots as one array."""
        wanted = [self.surveys[number] for number in numbers]
        files = {survey.file for survey in wanted}
        held = self._held
        if not self.is_small:
            held = self._held = {file: array for file, array in held.items() if file in files}
        masks, copies = {survey.mask for survey in wanted}, _COPIES
        if any(masks):  # The table doubles for each axis that crosses a mask.
            copies += 2 ** (len(self.axes) + (len(masks) > 1))
        require_memory(
            f"A window of {len(wanted):,} snapshots of {self.where}",
            copies * len(wanted) * self.nbytes,
            "A plain run holds fewer snapshots with a smaller dt. "
            "Under jit, vmap or grad, and in Stepper, loads and fit, all the times are held at "
            "once: use a shorter span, or keep a part of the grid with `select`.",
        )
        velocity = np.empty((len(wanted), *self.shape), dtype)
        for row, survey in enumerate(wanted):
            if survey.file not in held:
                held[survey.file] = self._read(survey.file)
            velocity[row] = held[survey.file][survey.place][self._cuts]
        return velocity

    def one(self, number: int) -> np.ndarray:
        """One snapshot. The file before it is held too, since a restart's repeats come in turns."""
        file, place = self.surveys[number][:2]
        if file not in self._held:
            self._held = dict(list(self._held.items())[-1:]) | {file: self._read(file)}
        return self._held[file][place]

    def samples(self) -> np.ndarray:
        """The first two snapshots, and those that vary most along each axis.

        These settle the periods, which a window of still fluid could not.
        """
        with_data = [n for n, survey in enumerate(self.surveys) if not np.isnan(survey.speed)]
        most = np.argmax([survey.variation for survey in self.surveys], axis=0)
        return self.load(sorted({0, 1, *with_data[:1], *most}), np.dtype(float))

    def series(self, times: np.ndarray, sample: GridFlow) -> GridSeries:
        """The flow of these snapshots, with the periods of a flow of its `samples`."""
        surveys = self.surveys
        periods = tuple(
            float(axis.edges[axis.cells] - axis.edges[0]) if axis.periodic else None
            for axis in sample.grid[1:]
        )
        snapshots = Snapshots(
            axes=self.axes,
            times=times,
            periods=periods,
            masks_differ=len({survey.mask for survey in surveys}) > 1,
            rate=max(survey.rate for survey in surveys),
            speed=float(np.nanmax([survey.speed for survey in surveys])),
            speeds=tuple(np.max([survey.speeds for survey in surveys], axis=0).tolist()),
            nbytes=self.nbytes,
            digest=hashlib.sha256(b"".join(survey.digest for survey in surveys)).hexdigest()[:32],
            load=self.load,
        )
        return GridSeries(snapshots)
