"""An account of how a file of tracks or velocities is understood, for `jaxparticles inspect`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError
from jaxparticles.flows.grid.flow import GridFlow
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.flows.series import GridSeries
from jaxparticles.io.roles.names import QUANTITIES
from jaxparticles.io.roles.reading import Reading, recorded
from jaxparticles.io.sources.contents import Variable
from jaxparticles.io.tracks.reader import read_tracks
from jaxparticles.io.velocity.reader import read_flow
from jaxparticles.tracks import Tracks

Outcome = GridFlow | GridSeries | MeshFlow | Tracks
READERS: dict[str, Callable[..., Outcome]] = {"flow": read_flow, "tracks": read_tracks}


@dataclass(frozen=True)
class Account:
    """One attempt to read some files, as a flow or as tracks."""

    kind: str
    readings: list[Reading]
    warnings: list[str]
    outcome: Outcome | InputError

    @property
    def standing(self) -> tuple[bool, int]:
        """The smaller, the better this kind explains the file."""
        if isinstance(self.outcome, InputError):
            return True, -len(
                {role for reading in self.readings for role in reading.roles.values()}
            )
        return False, len(self.warnings)

    def text(self) -> str:
        """The roles, then what was done, doubted and needed, and last what came of it."""
        if not self.readings:
            return ""
        reading = self.readings[-1 if isinstance(self.outcome, InputError) else 0]
        what = "tracks" if self.kind == "tracks" else "a velocity field"
        what, each = (f"{what} on a mesh", "times") if reading.contents.mesh else (what, "files")
        more = f" (one of {len(self.readings)} {each})" if len(self.readings) > 1 else ""
        rows = [("column" if reading.is_table else "variable", "unit", "role")]
        rows += [_row(reading, variable) for variable in reading.listed]
        widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
        table = [f"  {a:{widths[0]}}  {b:{widths[1]}}  {role}" for a, b, role in rows]
        lines = [f"{reading.where}{more}, as {what}:", "", *table, "", *reading.notes]
        lines += [f"Doubt: {warning}" for warning in self.warnings]
        lines += [f"Needed: {need}" for need in reading.needs.values()]
        if not reading.needs and not isinstance(self.outcome, InputError):
            lines.append(_summary(self.outcome))
        return "\n".join(lines).rstrip()


def _row(reading: Reading, variable: Variable) -> tuple[str, str, str]:
    role, reason = reading.roles.get(variable.identity), reading.reasons.get(variable.identity)
    unit = reading.unit(variable, role) if role in QUANTITIES else variable.unit
    unused = f"unused: {reason}" if reason else "unused"
    return variable.label or variable.title, unit or "-", role or unused


def _summary(outcome: Outcome) -> str:
    if isinstance(outcome, Tracks):
        axes = dict(zip("xyz", np.moveaxis(outcome.position, -1, 0), strict=True))
        start = f"{len(outcome):,} tracks with {outcome.lengths.sum():,} observations"
        time: np.ndarray | None = outcome.time
    else:
        along = np.transpose(outcome.points) if isinstance(outcome, MeshFlow) else outcome.axes
        axes, time = dict(zip("xyz", map(np.asarray, along), strict=False)), outcome.times
        if isinstance(outcome, GridSeries):
            speed = outcome.snapshots.speed
        else:
            speed = np.fmax.reduce(np.linalg.norm(outcome.velocity, axis=-1), None)
        start = f"A {'steady ' * (time is None)}flow of up to {speed:.4g} m/s"
    spans = [
        f"{name} from {np.nanmin(values):.6g} to {np.nanmax(values):.6g} "
        + ("s" if name == "t" else "m")
        for name, values in (axes | {"t": time}).items()
        if values is not None and np.isfinite(values).any()
    ]
    return f"{start}: {', '.join(spans)}."


def account_of(files: Sequence[str], options: settings.Settings, kind: str | None) -> Account:
    """Read files with a reader's options. Without a `kind`, the reader that fits better is used."""
    keys = {name: list(inspect.signature(read).parameters)[1:] for name, read in READERS.items()}
    if len(files) > 1 and kind == "tracks":
        raise InputError("Tracks are read from one file. Several files are a flow in time.")
    kinds = [kind] if kind else list(READERS)[: 1 if len(files) > 1 else None]
    settings.check_keys(options, dict.fromkeys(key for name in kinds for key in keys[name]))
    accounts = []
    for name in [name for name in kinds if options.keys() <= set(keys[name])] or kinds[:1]:
        settings.check_keys(options, keys[name])
        outcome: Outcome | InputError
        with (
            recorded() as readings,
            # What libraries say on import is no doubt about the file, so it keeps its filters.
            warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught,
        ):
            try:
                outcome = READERS[name](files if len(files) > 1 else files[0], **options)
            except InputError as error:
                outcome = error
        said = list(dict.fromkeys(str(warning.message) for warning in caught))
        meshes = [reading for reading in readings if reading.contents.mesh]
        accounts.append(Account(name, meshes or readings, said, outcome))
        if meshes or accounts[-1].standing == (False, 0):
            break
    return min(accounts, key=lambda account: account.standing)
