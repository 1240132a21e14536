"""Which track each sighting belongs to."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles.matching import keys, match, stem
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.sources.contents import Variable
from jaxparticles.io.text.cells import MISSING, SPREADSHEET_ERROR
from jaxparticles.io.tracks.sightings import Layout, padded_tracks, ragged_tracks, spread

Id = str | int

_NUMERIC_ID = re.compile(r"[-+]?\d{1,30}([.,]\d*)?([eE][-+]?\d{1,2})?")
_UNLINKED = -1
# A step this many times longer than most is a jump to another particle.
_JUMP = 3


@dataclass(frozen=True)
class Links:
    ids: list[Id]
    track: np.ndarray  # for each sighting, an index into `ids`; -1 if it belongs to no track
    column: Variable | None = None


def is_trackmate(reading: Reading) -> bool:
    found = {form for variable in reading.listed for form in keys(variable.label)}
    return "positionx" in found and bool(found & {"id", "trackid"})


def link(reading: Reading, layout: Layout, time: np.ndarray, position: np.ndarray) -> Links:
    """By the ids, or else by the layout. `position` is (sighting, axis), with NaN where unseen."""
    seen = np.isfinite(position).any(axis=1)
    ragged = ragged_tracks(reading, layout)
    if layout.particle is not None and (layout.particle.shape or len(layout.position.shape) < 2):
        links = _by_ids(reading, layout, layout.particle, seen)
        # A column that holds one id throughout may number the film, and another the particles.
        may_be_merged = len(links.ids) == 1 and reading.is_table and (links.track >= 0).all()
        return (may_be_merged and _by_other_column(reading, layout, time, position)) or links
    if len(layout.groups) > 1:
        names: list[Id] = [cell for row in reading.contents.titles[-1:] for cell in row if cell]
        count = len(layout.groups)
        ids = names if len(names) == len(set(names)) == count else list(range(count))
        return Links(list(ids), np.arange(time.size) % count)
    for track in (ragged, padded_tracks(reading, layout, time)):
        if track is not None:
            numbers = np.arange(track.max() + 1)
            if (parts := layout.position.attrs.get("parts")) is not None:
                if track[: layout.position.shape[-1]].any():  # each part is a frame
                    _doubt_places(reading, layout, seen)
                else:
                    numbers = np.asarray(parts)
            return Links(list(map(_identity, numbers.tolist())), track)
    if found := _by_other_column(reading, layout, time, position):
        return found
    # Tracker writes the name of its one track above the header.
    titles = [cell for row in reading.contents.titles for cell in row if cell]
    is_named = len(titles) == 1 and reading.contents.has_header and reading.is_text
    return Links([titles[0] if is_named else 0], np.zeros(time.size, int))


def _doubt_places(reading: Reading, layout: Layout, seen: np.ndarray) -> None:
    if np.ptp(seen.reshape(layout.position.shape).sum(axis=1)):
        reading.doubt(
            f"The frames of {reading.where} have no ids and differ in their numbers of particles. "
            "Each particle was taken to keep its place in the list. Store an id beside it."
        )


def _by_other_column(
    reading: Reading, layout: Layout, time: np.ndarray, position: np.ndarray
) -> Links | None:
    if "particle" in reading.chosen or not (column := _id_column(reading, layout, time, position)):
        return None
    reading.doubt(
        f"{reading.describe(column)} seems to tell tracks apart, and was read as their id. "
        f"Give {reading.advice(particle=column)} to confirm it, or 'none' for a single track."
    )
    if layout.particle:
        reading.leave(layout.particle, "it is the same throughout")
    seen = np.isfinite(position).any(axis=1)
    return _by_ids(reading, layout, reading.take(column, "particle"), seen)


def _by_ids(reading: Reading, layout: Layout, column: Variable, seen: np.ndarray) -> Links:
    cells = column.load()
    numbering: dict[object, int] = {}
    if cells.dtype.kind == "f":
        cells = np.where(np.isnan(reading.numbers([column])[..., 0]), np.inf, cells)
    codes = [numbering.setdefault(cell, len(numbering)) for cell in cells.ravel().tolist()]
    code = spread(reading, column, np.reshape(codes, cells.shape), layout)
    names = [_identity(cell) for cell in numbering]
    used = {names[number] for number in np.unique(code[seen])}

    dropped: set[Id] = {name for name in used if name in ("", "None") and is_trackmate(reading)}
    for number, name in enumerate(names):
        is_blank = str(name).lower() in MISSING or SPREADSHEET_ERROR.match(str(name))
        if is_blank and name in used and name not in dropped:
            problem = "names no track. Fill it in, or remove the rows that are not linked."
            raise reading.contents.fault(codes.index(number), column, problem)
    numbers = {name for name in used if isinstance(name, int)}
    hashed = {name for name in used if isinstance(name, str) and name.startswith("#")}
    if comments := {name for name in hashed if _identity(name[1:]) in used}:
        reading.note(f"The rows that begin with {min(comments)} and its like are comments.")
    elif hashed and numbers:
        reading.doubt(
            f"{reading.describe(column)} holds the id {min(hashed)} among plain numbers. Its rows "
            "were read as a track. Remove them if they are comments."
        )
    if {number for number in numbers if number < 0} == {_UNLINKED} and len(used) > 1:
        dropped.add(_UNLINKED)
        count = np.isin(code, [i for i, name in enumerate(names) if name == _UNLINKED]).sum()
        said = f"{count:,} points with the id -1 in {reading.where} were left out as not linked."
        if reading.contents.has_header:
            reading.doubt(f"{said} If they are a track, give it another id.")
        reading.note(said)
    ids = sorted(used - dropped - comments, key=lambda name: (isinstance(name, str), name))
    index = {name: track for track, name in enumerate(ids)}
    return Links(ids, np.array([index.get(name, -1) for name in names])[code], column)


def _identity(cell: object) -> Id:
    """12, 12.0 and 1.2e1 are one track."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    name = "" if cell == np.inf else unicodedata.normalize("NFC", text.strip())
    plain = name.replace("−", "-")
    if _NUMERIC_ID.fullmatch(plain):
        number = Decimal(plain.replace(",", "."))
        if number == number.to_integral_value():
            return int(number)
    return name


def _id_column(
    reading: Reading, layout: Layout, time: np.ndarray, position: np.ndarray
) -> Variable | None:
    """A column of any name that tells tracks apart, where none has the usual name."""
    rows = np.flatnonzero(np.isfinite(position).any(axis=1) & np.isfinite(time))
    rows = rows[np.argsort(time[rows], kind="stable")]
    has_repeats = (np.diff(time[rows]) == 0).any()
    steps = np.sqrt(np.nansum(np.diff(position[rows], axis=0) ** 2, axis=1))
    columns = [v for v in reading.unused() if v.shape == layout.position.shape and rows.size > 2]
    for column in sorted(columns, key=lambda v: match(v, "particle") or (np.inf,)):
        cells, is_likely = column.load()[rows], match(column, "particle") is not None
        changes = cells[1:] != cells[:-1]
        if not changes.any() or not (is_likely or (not has_repeats and changes.mean() <= 0.5)):
            continue
        distinct, codes = np.unique(cells, return_inverse=True)
        if 2 * distinct.size > rows.size or any(
            str(c).lower() in MISSING for c in distinct[[0, -1]]
        ):
            continue
        if has_repeats or (is_likely and changes.sum() >= distinct.size):
            if len(np.unique(np.column_stack([codes, time[rows]]), axis=0)) == rows.size:
                return column
        elif changes.sum() == distinct.size - 1:  # one track after another
            jumps = np.median(steps[changes]) > _JUMP * np.quantile(steps[~changes], 0.9)
            if jumps or (is_likely and stem(column.label).endswith("id")):
                return column
    return None


def check_linked(
    reading: Reading, layout: Layout, links: Links, time: np.ndarray, rows: np.ndarray
) -> None:
    """Refuse points that were never joined into tracks, and a track in two places at once."""
    track, time = links.track[rows], time[rows]
    if links.column and reading.is_table and rows.size > 1 and np.bincount(track).max() == 1:
        raise InputError(
            f"Every row has its own value in {reading.describe(links.column)}, so the points were "
            "never linked into tracks. Link them, or name the right column: "
            "columns = {particle = 'NAME'}, or 'none' for a single track."
        )
    order = np.lexsort((time, track))
    repeats = np.flatnonzero((np.diff(track[order]) == 0) & (np.diff(time[order]) == 0))
    if not repeats.size:
        return
    pair = order[repeats[0] : repeats[0] + 2]
    when = f"{'frame' if layout.counts_frames else 'time'} {time[pair[0]]:g}"
    lines = reading.contents.rows(*rows[pair] // len(layout.groups))
    if links.column is None and len(links.ids) == 1:
        raise InputError(
            f"{reading.where} has no 'particle' column and several points at {when} ({lines}): "
            "they were never linked into tracks. Link them first (trackpy.link), or name the "
            f"column of track ids: columns = {{particle = 'NAME'}}. {reading.contents.listing()}"
        )
    splits = " Export tracks without splitting or merging." if is_trackmate(reading) else ""
    raise InputError(
        f"Track {links.ids[track[pair[0]]]!r} of {reading.where} has the repeated {when} "
        f"({lines}). Remove one row, or give the two particles different ids.{splits}"
    )
