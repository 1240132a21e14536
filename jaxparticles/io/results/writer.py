"""A result file that is laid out once, and then filled a block of particles at a time.

Its structure never changes after `create`, so a process killed while it fills the file cannot
damage what is already there. Only a list of events grows, in one write at the end of the run.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxparticles.io.files import refuse_locked, sync
from jaxparticles.solver.variables import coordinates_of

if TYPE_CHECKING:
    import netCDF4
    import xarray

Variables = dict[str, tuple]  # (dimensions, values, attributes) by name
_CHUNK = 4096


class Earlier(NamedTuple):
    """The result that a run extends, and its column for each of the new run's first saves."""

    path: Path
    columns: np.ndarray


@contextmanager
def _opened(path: Path, mode: Literal["r", "r+", "w"]) -> Iterator["netCDF4.Dataset"]:
    import netCDF4  # slow to import

    try:
        with netCDF4.Dataset(path, mode) as dataset:
            dataset.set_auto_maskandscale(False)
            yield dataset
    except RuntimeError as error:
        raise OSError(f"{error}, as when the disk is full") from error
    except OSError:
        refuse_locked(path, to_write=mode != "r")
        raise


def track_variables(dataset: "xarray.Dataset", first: int) -> Variables:
    """The variables that have a row for each particle. The particles are numbered from `first`."""
    return {
        str(name): (v.dims, v.values + first if name == "trajectory" else v.values, v.attrs)
        for name, v in dataset.variables.items()
        if "trajectory" in v.dims
    }


def create(path: Path, variables: Variables, count: int, attributes: dict[str, object]) -> None:
    """Lay out a file for `count` particles, and write the variables without a row for each."""
    with _opened(path, "w") as dataset:
        dataset.set_fill_off()
        dataset.setncatts(attributes)
        for name, (dims, values, about) in variables.items():
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in dataset.dimensions:
                    dataset.createDimension(dim, count if dim == "trajectory" else size)
            is_data = name != "time" and dims[:1] in (("obs",), ("trajectory",))
            fill = np.nan if is_data and values.dtype.kind == "f" else None
            # A dimension that is empty as yet is unlimited, and needs its values in chunks.
            form: dict = {"contiguous": bool(dims)} if values.size else {"chunksizes": (_CHUNK,)}
            stored = dataset.createVariable(name, values.dtype, dims, fill_value=fill, **form)
            stored.setncatts(about)
            if "obs" in dims and name != "time":
                stored.coordinates = coordinates_of(name) if "trajectory" in dims else "time"
            if "trajectory" in dims:
                # HDF5 gives a variable its place in the file when a value is first written.
                stored[(-1,) * len(dims)] = 0
            elif values.size:
                stored[...] = values
    if hasattr(os, "posix_fallocate"):
        with open(path, "rb+") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    sync(path)


def _crc(blocks: Iterable[np.ndarray]) -> int:
    crc = 0
    for block in blocks:
        crc = zlib.crc32(np.ascontiguousarray(block).data, crc)
    return crc


def fill(path: Path, variables: Variables, rows: range | None, earlier: Earlier | None) -> int:
    """Write these `rows` of the variables, or the whole variables, and return their `checksum`.

    When a run is extended, its first saves are copied from the `earlier` result.
    """
    where = ... if rows is None else slice(rows.start, rows.stop)
    blocks = {name: variables[name][1] for name in sorted(variables)}
    if earlier is not None:
        with _opened(earlier.path, "r") as old:
            for name, (dims, values, _) in variables.items():
                if "obs" in dims and name in old.variables:  # An earlier version may lack it.
                    axis = dims.index("obs")
                    kept = np.take(old[name][where], earlier.columns, axis)
                    added = np.split(values, [len(earlier.columns)], axis)[1]
                    blocks[name] = np.concatenate([kept, added], axis)
    with _opened(path, "r+") as dataset:
        for name, block in blocks.items():
            blocks[name] = np.asarray(block, dataset[name].dtype, order="C")
            if block.size:
                dataset[name][where] = blocks[name]
    return _crc(blocks.values())


def checksum(path: Path, names: list[str], rows: range | None) -> int | None:
    """The checksum of the values that `fill` wrote, or None if they cannot be read."""
    where = ... if rows is None else slice(rows.start, rows.stop)
    try:
        with _opened(path, "r") as dataset:
            return _crc(dataset[name][where] for name in sorted(names))
    except (OSError, IndexError):
        return None


def run_id(path: Path) -> str | None:
    """Which run wrote a file, if any did."""
    try:
        with _opened(path, "r") as dataset:
            return dataset.getncattr("run_id")
    except (OSError, AttributeError):
        return None
