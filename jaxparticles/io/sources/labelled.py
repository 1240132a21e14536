"""NetCDF and Parquet files, datasets and data frames, which name what they hold."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxparticles.errors import InputError
from jaxparticles.io.sources.contents import Contents, Variable, columns


def dataset_contents(where: str, groups: Mapping[str, xr.Dataset]) -> Contents:
    """The variables of each group, still on the disk. The root's name is ""."""
    variables = [
        Variable(
            f"{group}/{name}".lstrip("/"),
            array,
            tuple(map(str, array.dims)),
            array.attrs,
            undone=array.encoding,
        )
        for group, dataset in groups.items()
        for name, array in dataset.variables.items()
    ]
    return named_contents(where, variables, groups[""].attrs)


def named_contents(where: str, variables: list[Variable], attrs: Mapping[str, object]) -> Contents:
    """Variables on named dimensions, with the habits of their writers undone."""

    def plain(variable: Variable) -> Variable:
        if variable.data.dtype == "S1" and len(variable.shape) == 2:  # NetCDF-3 has no strings
            words = np.ascontiguousarray(variable.load()).view(f"S{variable.shape[1]}")
            return variable.holding(words[:, 0], variable.dims[0])
        if attrs.get("parcels_mesh") == "flat" and variable.label in ("lon", "lat"):
            # Parcels keeps the names and units of a sphere on a mesh that is in metres.
            axis = "X" if variable.label == "lon" else "Y"
            flat = {"units": "m", "axis": axis, "standard_name": ""}
            return replace(variable, attrs={**variable.attrs, **flat})
        return variable

    return Contents(where, list(map(plain, variables)), attrs=attrs)


def arrow_contents(where: str, path: str, kind: str) -> Contents:
    """A Parquet or Feather table."""
    import pyarrow

    try:
        frame = pd.read_parquet(path) if kind == "Parquet" else pd.read_feather(path)
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"{where} is a damaged {kind} file ({error}). Copy it again.") from error
    return frame_contents(frame, where)


def frame_contents(frame: pd.DataFrame, where: str = "the data frame") -> Contents:
    """The columns, followed by the levels of the index that have a name or hold times."""
    series = [frame.iloc[:, column] for column in range(frame.shape[1])]
    levels = [level for level, name in enumerate(frame.index.names) if name is not None]
    series += [frame.index.get_level_values(level).to_series() for level in levels]
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) and not levels:
        series.append(frame.index.to_series(name="datetime"))
    labels = [" ".join(map(str, s.name)) if isinstance(s.name, tuple) else s.name for s in series]
    labels = [label.strip() if isinstance(label, str) else "" for label in labels]
    return Contents(where, columns(labels, list(map(_array, series))))


def _array(series: pd.Series) -> np.ndarray:
    """Numbers with NaN for what is missing, dates in UTC, or else text."""
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy()
    if series.dtype.kind in "biuf" and series.hasnans:
        return series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind in "biufmM":
        return series.to_numpy()
    cells = series.astype(object).to_numpy(object, na_value="")
    return np.array(list(map(str, cells)), np.dtypes.StringDType())
