"""Which container a source is, by its first bytes and never by its name."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.netcdf import open_netcdf
from jaxparticles.io.sources.contents import Contents, NotAGrid, RolesOf, Variable
from jaxparticles.io.sources.foam import FoamTime
from jaxparticles.io.sources.foreign import refuse_archive, refuse_foreign, refuse_json
from jaxparticles.io.sources.joined import Joined, as_part, joined_contents
from jaxparticles.io.sources.listings import Listed
from jaxparticles.io.sources.patterns import folder_format
from jaxparticles.io.sources.tecplot import is_tecplot, tecplot_contents
from jaxparticles.io.sources.text import table_contents
from jaxparticles.io.text.decoding import (
    FilePath,
    binary_format,
    read_bytes,
    read_text,
    uncompressed,
)
from jaxparticles.io.text.tables import read_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Source: TypeAlias = "FilePath | xr.Dataset | pd.DataFrame"
Openable: TypeAlias = "Source | Listed | Joined | FoamTime"

_VTK = re.compile(rb"\W*(?:vtk DataFile|(?:xml[^>]*>\W*)?(?:--.*?-->\W*)?(VTKFile))", re.DOTALL)


@contextmanager
def open_source(
    source: Openable, roles_of: RolesOf, sheet: str | None, encoding: str | None
) -> Iterator[Contents]:
    """What a source holds. Large arrays can be loaded only while it is open."""
    if isinstance(source, Listed):
        if len(source.paths) > 1:
            raise NotAGrid(
                f"{source.paths[0]} is one of several parts, which only a mesh may have."
            )
        with open_source(source.paths[0], roles_of, sheet, encoding) as contents:
            yield _dated(contents, source.time)
        return
    if isinstance(source, Joined):
        with ExitStack() as stack:
            parts = []
            for ending, part in source.parts:
                contents = stack.enter_context(open_source(part, roles_of, sheet, encoding))
                parts.append((ending, as_part(contents, roles_of)))
            yield joined_contents(parts, roles_of)
        return
    if not isinstance(source, str | os.PathLike):
        contents = _in_memory(source)
        yield _without_sheet(contents, sheet)
        return
    where, in_folder = str(source), folder_format(source)
    kind, start = (
        (in_folder, b"") if in_folder else (binary_format(source), read_bytes(source, 2000))
    )
    with ExitStack() as stack:
        if kind == "zip" and _is_npz(where, stack.enter_context(uncompressed(source))):
            kind = "npy"
        if vtk := _VTK.match(start):
            with _needing("vtk", f"{where} is a VTK file"):
                from jaxparticles.io.sources.vtk import vtk_contents
            path = stack.enter_context(uncompressed(source))
            contents = vtk_contents(where, path, bool(vtk[1]), roles_of)
        elif kind == "Zarr":
            with _needing("zarr", f"{where} is a Zarr store"):
                from jaxparticles.io.sources.zarr_stores import open_zarr
            contents = stack.enter_context(open_zarr(where, roles_of))
        elif kind in ("Parquet", "Feather"):
            from jaxparticles.io.sources.labelled import arrow_contents

            path = where if in_folder else stack.enter_context(uncompressed(source))
            with _needing("parquet", f"{where} is a {kind} file"):
                contents = arrow_contents(where, path, kind)
        elif kind in ("npy", "MATLAB", "NetCDF"):
            contents = _binary(source, kind, roles_of, stack)
        else:
            refuse_foreign(where, start)
            contents = _text(source, kind, roles_of, sheet, encoding)
        yield contents if contents.table else _without_sheet(contents, sheet)


def open_mesh(source: Openable, sheet: str | None) -> Contents:
    """The cells of a source, and its variables on them and on their points."""
    if isinstance(source, FoamTime):
        with _needing("vtk", f"{source.case.where} is an OpenFOAM case"):
            from jaxparticles.io.sources.vtk_meshes import foam_contents
        return _without_sheet(foam_contents(source), sheet)
    if isinstance(source, str | os.PathLike):
        source = Listed((os.fspath(source),), None)
    if not isinstance(source, Listed):
        raise InputError("A mesh is read from a VTK file or an OpenFOAM case.")
    with ExitStack() as stack:
        files, where = [], source.paths[0]
        for path in source.paths:
            if not (vtk := _VTK.match(start := read_bytes(path, 2000))):
                refuse_foreign(path, start)
                raise InputError(
                    f"{path} is not a VTK file or an OpenFOAM case, as a mesh must be."
                )
            files.append((stack.enter_context(uncompressed(path)), bool(vtk[1])))
        with _needing("vtk", f"{where} is a VTK file"):
            from jaxparticles.io.sources.vtk_meshes import mesh_contents
        return _without_sheet(_dated(mesh_contents(where, files), source.time), sheet)


def _dated(contents: Contents, time: float | None) -> Contents:
    """With the time that a listing gives it, in place of its own."""
    if time is None:
        return contents
    others = [v for v in contents.variables if v.shape or v.label.lower() not in ("t", "time")]
    return replace(contents, variables=[*others, Variable("time", np.array(time), ())])


def _without_sheet(contents: Contents, sheet: str | None) -> Contents:
    if sheet is not None:
        raise InputError(f"`sheet` was given, but {contents.where} is not a workbook.")
    return contents


def _in_memory(source: object) -> Contents:
    # The libraries are imported only when needed, since each takes a moment.
    import pandas as pd
    import xarray as xr

    from jaxparticles.io.sources.labelled import dataset_contents, frame_contents

    if isinstance(source, xr.Dataset):
        return dataset_contents("the dataset", {"": source})
    if isinstance(source, pd.DataFrame):
        return frame_contents(source)
    raise InputError(
        f"Expected the path of a file, an xarray Dataset or a pandas DataFrame, not {source!r:.60}."
    )


def _text(
    path: FilePath, kind: str | None, roles_of: RolesOf, sheet: str | None, encoding: str | None
) -> Contents:
    text = None if kind in ("zip", "xls") else read_text(path, encoding=encoding)
    refuse_json(str(path), text or "")
    if text and is_tecplot(text):
        return tecplot_contents(str(path), text, lambda label: bool(roles_of(label) & {*"uvw"}))
    table = read_table(
        path,
        is_known=lambda label: bool(roles_of(label)),
        is_id=lambda label: "particle" in roles_of(label),
        sheet=sheet,
        text=text,
    )
    return table_contents(table, (text or "")[:1000].partition("\n")[0])


def _is_npz(where: str, path: str) -> bool:
    """A workbook is a zip file too. A damaged one is known by its first member."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if not (is_npz := all(name.endswith(".npy") for name in archive.namelist())):
            refuse_archive(where, archive.namelist())
        return is_npz
    return b".npy" in read_bytes(path, 200)


@contextmanager
def _needing(extra: str, what: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{what}, which needs another package ({error}). "
            f"Install it with: pip install 'jaxparticles[{extra}]'"
        ) from error


def _binary(source: FilePath, kind: str, roles_of: RolesOf, stack: ExitStack) -> Contents:
    import h5py

    from jaxparticles.io.sources import arrays

    where, groups = str(source), [""]
    if kind != "NetCDF":
        read = arrays.numpy_contents if kind == "npy" else arrays.matlab_contents
        return read(where, stack.enter_context(uncompressed(source)), roles_of)
    # NetCDF-4 is HDF5 with named dimensions. Its library reports a damaged file of either kind.
    with suppress(OSError, RuntimeError, KeyError), ExitStack() as trial:
        file = trial.enter_context(h5py.File(trial.enter_context(uncompressed(source)), "r"))
        names: list[str] = []
        file.visit(names.append)
        if "_NCProperties" not in file.attrs and not any(
            "_Netcdf4Dimid" in file[name].attrs for name in names
        ):
            contents = arrays.hdf5_contents(where, file, roles_of)
            stack.push(trial.pop_all())
            return contents
        groups += [name for name in names if isinstance(file[name], h5py.Group)]

    from jaxparticles.io.sources.labelled import dataset_contents

    opened = {name: stack.enter_context(open_netcdf(source, name or None)) for name in groups}
    return dataset_contents(where, opened)
