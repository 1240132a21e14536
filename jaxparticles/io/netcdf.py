"""Opening NetCDF files that may be damaged."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.files import refuse_locked
from jaxparticles.io.text.decoding import FilePath, read_bytes, uncompressed

if TYPE_CHECKING:
    import xarray as xr


@contextmanager
def open_netcdf(path: FilePath, group: str | None = None) -> Iterator["xr.Dataset"]:
    """A lazy dataset with nothing decoded: packing, fill values and times are as stored."""
    import netCDF4
    import xarray as xr

    damaged = f"{path} is a damaged or incomplete NetCDF file"
    try:
        # xarray's own handle is shared by path, and so may be that of a file since replaced.
        with uncompressed(path) as plain, netCDF4.Dataset(plain) as root:
            dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(root, group), decode_cf=False)
            if read_bytes(plain, 3) == b"CDF" and os.path.getsize(plain) < _least_size(dataset):
                # The library would read zeros for the part that is missing.
                raise InputError(f"{damaged}: it is shorter than its header says. Copy it again.")
            yield dataset
    except (OSError, RuntimeError) as error:
        refuse_locked(path)
        raise InputError(f"{damaged} ({error}). Copy it again.") from error


def _least_size(dataset: "xr.Dataset") -> int:
    """A lower bound on the bytes of a classic file: its values, names and attributes."""

    def attributes(attrs: dict) -> int:
        sizes = (len(v) if isinstance(v, str) else np.asarray(v).nbytes for v in attrs.values())
        return sum(sizes) + sum(12 + len(name) for name in attrs)

    return attributes(dataset.attrs) + sum(
        28 + len(str(name)) + 4 * variable.ndim + attributes(variable.attrs) + variable.nbytes
        for name, variable in dataset.variables.items()
    )
