"""Tracks from a file, in SI units and in the case's coordinates."""

import os
from collections.abc import Mapping, Sequence

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.axes import NONE, axis_map, origin_point, role_names
from jaxparticles.io.roles.reading import Reading, open_reading
from jaxparticles.io.sources.opening import Source
from jaxparticles.io.text.units import Scale
from jaxparticles.io.tracks.observations import Observations, read_observations
from jaxparticles.io.tracks.result import result_observations
from jaxparticles.numerics.arrays import as_scalar
from jaxparticles.tracks import Tracks

# Tracks times the longest track. Each slot takes 32 bytes.
MAX_SLOTS = 10**8
_ROLES = ("particle", "t", "frame", "x", "y", "z", "mask", "valid", "flags", "status")


def read_tracks(
    path: Source,
    *,
    length_unit: str | None = None,
    pixel_size: float | None = None,
    time_unit: str | None = None,
    frame_rate: float | None = None,
    axes: Sequence[str] | None = None,
    origin: Sequence[float] | None = None,
    time_origin: float = 0.0,
    columns: Mapping[str, str | int] | None = None,
    min_length: int = 1,
    mask_zeros: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Tracks:
    """Read measured particle tracks, to compare them with a run or to fit a model to them.

    The source may be CSV, TSV or xlsx, as tracking programs export them, or Parquet, NetCDF, Zarr,
    HDF5, MATLAB or npz, or a result file. Units come from the file. A plain `particle,t,x,y,z`
    table without units is in SI; for any other file without them, you must give them. The command
    `jaxparticles inspect` shows how a file is understood.

    Args:
        path: The file to read, or a `pandas.DataFrame` or an `xarray.Dataset`.
        length_unit: The unit of the coordinates, such as "mm".
        pixel_size: Metres per pixel, for coordinates in pixels.
        time_unit: The unit of the time column, such as "ms".
        frame_rate: Frames per second. Time is then the frame number over this rate.
        axes: The file's coordinates that become x, y and z, such as ["x", "-y"]. "none" leaves
            a coordinate unobserved.
        origin: The point that becomes (0, 0, 0), in the file's own coordinates and units.
        time_origin: The time or frame that becomes 0, in the file's own units.
        columns: Names, or indices from 0, for any of "particle", "t", "frame", "x", "y", "z",
            "mask" and "valid". "none" leaves a role out.
        min_length: Tracks with fewer observations than this are left out.
        mask_zeros: Whether a position that is zero in every coordinate was not observed. By
            default that holds, with a warning, only where a track jumps there.
        sheet: The name of the sheet, in a workbook that has numbers on several.
        encoding: The encoding of a text file that is not Unicode, such as "cp1251".

    Returns:
        The `Tracks`, in seconds and metres. A coordinate that was not observed is NaN.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "bead.csv")
        ...     _ = path.write_text("t (s),x (mm),y (mm)\\n0.0,1,5\\n0.1,2,4\\n")
        ...     tracks = jp.read_tracks(path)
        >>> tracks.position[0, -1].tolist()
        [0.002, 0.004, nan]
    """
    scale = Scale(
        length_unit=length_unit, pixel_size=pixel_size, time_unit=time_unit, frame_rate=frame_rate
    )
    mapping, zero = axis_map(axes), origin_point(origin)
    start = float(as_scalar("time_origin", time_origin))
    chosen = role_names("columns", columns, _ROLES)
    if not isinstance(min_length, int | np.integer) or min_length < 1:
        raise InputError(f"min_length must be a whole number from 1, not {min_length!r}.")

    if not isinstance(mask_zeros, bool | None):
        raise InputError(f"mask_zeros must be true or false, not {mask_zeros!r}.")

    with open_reading(path, scale, "columns", chosen, sheet=sheet, encoding=encoding) as reading:
        seen, where = _observations(path, reading, mask_zeros), reading.where

    position = np.full((len(seen.time), 3), np.nan)
    for axis, (name, sign) in enumerate(mapping):
        if name in seen.position:
            position[:, axis] = sign * (seen.position[name] - zero[name]) * seen.metres[name]
        elif name != NONE and axes is not None and axis < len(axes) and name != "xyz"[axis]:
            raise InputError(f"axes uses {name}, which {where} does not hold. Write 'none' there.")
    return _gathered(where, seen, (seen.time - start) * seen.seconds, position, min_length)


def _observations(source: Source, reading: Reading, mask_zeros: bool | None) -> Observations:
    is_result = "jaxparticles_format_version" in reading.contents.attrs
    if not (is_result and isinstance(source, str | os.PathLike)):
        return read_observations(reading, mask_zeros)
    if reading.chosen:
        raise InputError(f"{source} is a result file: `columns` does not apply.")
    roles = {"trajectory": "particle", "time": "t", "x": "x", "y": "y", "z": "z"}
    for variable in (variable for variable in reading.listed if variable.label in roles):
        reading.take(variable, roles[variable.label])
    return result_observations(source, reading.scale)


def _gathered(
    where: str, seen: Observations, time: np.ndarray, position: np.ndarray, min_length: int
) -> Tracks:
    """One row for each track."""
    observed = np.isfinite(position).any(axis=1)
    lengths = np.bincount(seen.track[observed], minlength=len(seen.ids))
    kept = np.flatnonzero(lengths >= min_length)
    if not kept.size:
        raise InputError(
            f"{where} has no track with at least {min_length} observed positions; "
            f"the longest has {lengths.max(initial=0)}."
        )
    if kept.size * lengths.max() > MAX_SLOTS:
        raise InputError(
            f"{where} has {kept.size} tracks of up to {lengths.max()} observations, over the limit "
            f"of {MAX_SLOTS:,} for their product. Raise min_length, or split the file."
        )
    rows = np.flatnonzero(observed & (lengths >= min_length)[seen.track])
    rows = rows[np.argsort(seen.track[rows], kind="stable")]
    filled = np.arange(lengths.max()) < lengths[kept, None]
    times, positions = np.full(filled.shape, np.nan), np.full((*filled.shape, 3), np.nan)
    times[filled], positions[filled] = time[rows], position[rows]
    return Tracks(time=times, position=positions, ids=[seen.ids[track] for track in kept])
