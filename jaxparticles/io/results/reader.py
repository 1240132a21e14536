"""Reading a result file back."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles.collisions import EVENT, PAIR, CollisionEvents
from jaxparticles.errors import InputError, require_version
from jaxparticles.io.netcdf import open_netcdf
from jaxparticles.io.results.carrier import read_carrier
from jaxparticles.io.text.decoding import FilePath, binary_format
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.solver.result import Result, result_of
from jaxparticles.solver.sizing import require_memory
from jaxparticles.solver.variables import (
    COMPONENTS,
    FORMAT_VERSION,
    INDEX,
    NAME,
    PER_PARTICLE,
    STOP_POSITION,
    WAKE,
)
from jaxparticles.status import Status

if TYPE_CHECKING:
    import xarray as xr


@contextmanager
def open_result(path: FilePath) -> Iterator["xr.Dataset"]:
    """Open a result lazily."""
    import xarray as xr

    if binary_format(path) != "NetCDF":
        raise InputError(f"{path} is not a NetCDF file. Give a file that `jaxparticles run` wrote.")
    with open_netcdf(path) as stored:
        version = stored.attrs.get("jaxparticles_format_version")
        if version is None:
            raise InputError(
                f"{path} is a NetCDF file, but not a jaxparticles result (it has no "
                "jaxparticles_format_version)."
            )
        if not str(version).isdecimal() or int(str(version)) < 1:
            raise InputError(f"{path} is damaged: its format version is {version!r}.")
        require_version(path, int(str(version)), FORMAT_VERSION)
        yield xr.decode_cf(stored, decode_times=False, decode_timedelta=False)


def is_reduction(dataset: "xr.Dataset") -> bool:
    """Whether a file holds only moments or histograms, and no tracks."""
    return "trajectory" not in dataset.dims and "count" in dataset


def require_layout(path: FilePath, dataset: "xr.Dataset", layout: dict[str, set[str]]) -> None:
    """Refuse a file that lacks these variables, on these dimensions, or has no tracks."""
    if is_reduction(dataset):
        raise InputError(
            f"{path} holds moments or histograms, but no tracks. Open it with xarray, or run its "
            "case again with tracks = true."
        )
    for name, dims in layout.items():
        if name not in dataset.variables or set(dataset[name].dims) != dims:
            raise InputError(f"{path} is damaged: it has no '{name}' on {sorted(dims)}.")


def read_result(path: FilePath, particles: slice = slice(None)) -> Result:
    """Read a file that `simulate_to_file` or `jaxparticles run` wrote.

    A file with moments or histograms but no tracks is refused: open that with xarray.

    Args:
        path: The NetCDF file.
        particles: Which particles to read. A slice such as `slice(0, None, 100)` reads a part of
            a result that is too large for memory. It has only the collisions among its own
            particles, which are numbered from 0.

    Returns:
        The `Result` that `simulate` gives for the same run, in SI units, with NumPy arrays.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> beads = jp.Spheres(radius=[1e-5, 2e-5, 3e-5], density=1050.0, position=(0, 0, 0))
        >>> jp.simulate_to_file("run.nc", jp.flows.shear(), water, beads, [0, 1], model="stokes")
        >>> jp.read_result("run.nc", particles=slice(0, 2)).position.shape
        (2, 2, 3)
    """
    if not isinstance(particles, slice):
        raise InputError(f"particles must be a slice such as slice(0, 100), not {particles!r:.60}.")
    scalars = [name for name in ("status", *PER_PARTICLE) if name != "ratio"]
    with open_result(path) as dataset:
        scalars += WAKE if any(name in dataset for name in WAKE) else ()
        scalars += [name for name in (*STOP_POSITION, "wall") if name in dataset]
        # A run without species may have a record of that name.
        scalars += ["species"] * ("species" in dataset and NAME not in dataset["species"].attrs)
        layout = {"time": {"obs"}} | dict.fromkeys(scalars, {"trajectory"})
        layout |= {key: {"trajectory", "obs"} for keys, _ in COMPONENTS.values() for key in keys}
        columns = [str(key) for key, values in dataset.data_vars.items() if NAME in values.attrs]
        layout |= dict.fromkeys(columns, {"trajectory", "obs"})
        require_layout(path, dataset, layout)
        part = dataset[list(layout)].isel(trajectory=particles).transpose("trajectory", "obs")
        each = part.nbytes // max(part.sizes["trajectory"], 1)
        advice = "Read a slice of its particles, or open it with xarray."
        require_memory(str(path), 2 * part.sizes["trajectory"] * each, advice)
        fields: dict[str, Numbers] = {name: part[name].values for name in ("time", *scalars)}
        for vector, (names, _) in COMPONENTS.items():
            fields[vector] = np.stack([part[name].values for name in names], axis=-1)
        unknown = np.full_like(fields["radius"], np.nan)  # in the files of earlier versions
        fields["stop_position"] = np.stack([fields.pop(k, unknown) for k in STOP_POSITION], axis=-1)
        if "wall" not in fields and (fields["status"] < Status.DEPOSITED).all():
            fields["wall"] = np.full_like(fields["status"], -1)
        for name in ("dt", "history_error", "tolerance"):
            fields[name] = np.float64(dataset.attrs.get(name, np.nan))
        fields["order"] = dataset.attrs.get("order", np.float64(np.nan))
        fields["collisions"] = _collisions(path, dataset, particles)
        return result_of(read_carrier(dataset), _recorded(path, part, columns), **fields)


def _collisions(path: FilePath, dataset: "xr.Dataset", particles: slice) -> CollisionEvents | None:
    """Those among these particles, by their places in the slice."""
    if "collision_time" not in dataset:
        return None
    require_layout(path, dataset, dict.fromkeys(("collision_time", *PAIR), {EVENT}))
    places = np.full(dataset.sizes["trajectory"], -1, np.int32)
    places[particles] = np.arange(len(places[particles]))
    pair = np.stack([dataset[name].values for name in PAIR], axis=-1)
    if not ((pair >= 0) & (pair < len(places))).all():
        raise InputError(f"{path} is damaged: a collision names a particle that it lacks.")
    pair = np.sort(places[pair], axis=1)
    return CollisionEvents(dataset["collision_time"].values[pair[:, 0] >= 0], pair[pair[:, 0] >= 0])


def _recorded(path: FilePath, dataset: "xr.Dataset", columns: list[str]) -> dict[str, Numbers]:
    """The arrays that these variables are the numbers of."""
    keys: dict[str, dict[tuple[int, ...], str]] = {}
    for key in columns:
        about = dataset[key].attrs
        place = tuple(np.ravel(about.get(INDEX, ())).tolist())
        keys.setdefault(json.loads(f'"{about[NAME]}"'), {})[place] = key
    found = {}
    for name, places in keys.items():
        shape = tuple(last + 1 for last in max(places))
        if len(places) != np.prod(shape):
            raise InputError(f"{path} is damaged: it lacks a part of the record '{name}'.")
        values = np.stack([dataset[places[place]].values for place in sorted(places)], axis=-1)
        found[name] = values.reshape(values.shape[:2] + shape)
    return found
