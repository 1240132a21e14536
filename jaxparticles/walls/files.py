"""The triangles in an STL, OBJ or PLY file, as VTK reads them."""

import gzip
import re
import tempfile
import zlib
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkTriangleFilter
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
from vtkmodules.vtkIOPLY import vtkPLYReader

from jaxparticles.errors import InputError

_READERS = {".stl": vtkSTLReader, ".stlb": vtkSTLReader, ".obj": vtkOBJReader, ".ply": vtkPLYReader}
_PLY_BYTES = {"short": 2, "int": 4, "float": 4, "double": 8}


def read_triangles(path: str) -> tuple[np.ndarray, np.ndarray]:
    """Points and triangles. The file may be compressed by gzip, as OpenFOAM's often are."""
    is_packed = path.lower().endswith(".gz")
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    try:
        contents = Path(path).expanduser().read_bytes()
        contents = gzip.decompress(contents) if is_packed else contents
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the surface {path}: {reason}.") from error
    if suffix not in _READERS:
        raise InputError(f"The surface {path} must be a file that ends in .stl, .obj or .ply.")
    if not contents.strip():
        raise InputError(f"The surface {path} is an empty file.")
    if _is_cut_short(suffix, contents):
        raise InputError(f"{path} is cut short, or is not in the {suffix[1:4].upper()} format.")
    if b"format binary" in contents[:40]:
        # A PLY file of larger polygons may still be short. Zeros spare VTK a crash, and show it.
        contents += bytes(len(contents))
    data = _read(path, suffix, contents)
    if not data.GetPolys().GetNumberOfConnectivityIds():
        raise InputError(f"{path} holds no faces. It may be cut short, or hold only points.")
    points = vtk_to_numpy(data.GetPoints().GetData()).astype(float)
    indices = vtk_to_numpy(data.GetPolys().GetConnectivityArray())
    last = indices[len(indices) - data.GetPolys().GetCellSize(data.GetNumberOfPolys() - 1) :]
    is_padded = suffix == ".ply" and (not last.size or (last == 0).sum() > 1)
    if is_padded or ((indices < 0) | (indices >= len(points))).any():
        raise InputError(f"{path} is damaged or cut short: a face has a bad index.")
    if data.GetPolys().IsHomogeneous() != 3 and np.isfinite(points).all():
        splitter = vtkTriangleFilter()
        splitter.SetInputData(data)
        splitter.Update()
        indices = vtk_to_numpy(splitter.GetOutput().GetPolys().GetConnectivityArray())
    return points, indices[: len(indices) // 3 * 3].reshape(-1, 3).copy()


def _is_cut_short(suffix: str, contents: bytes) -> bool:
    """VTK reads what is left of such an STL file without a word, and crashes on a PLY file."""
    if suffix == ".obj":
        return False
    if suffix == ".ply":
        header, end, body = contents.partition(b"end_header")
        if not end or b"format ascii" not in header:
            return not end or len(body) <= _least_bytes(header.decode("latin-1"))
        lines = sum(map(int, re.findall(rb"(?m)^element\s+\w+\s+(\d+)", header)))
        body = body.strip()
        count, *indices = body.rpartition(b"\n")[2].split() or [b"1"]
        ends_in_list = b" list " in header.rpartition(b"element")[2] and count.isdigit()
        return body.count(b"\n") + 1 < lines or (ends_in_list and len(indices) < int(count))
    if b"\0" not in contents[:1000]:
        return b"endsolid" not in contents[-1000:].lower()
    return len(contents) < 84 + 50 * int.from_bytes(contents[80:84], "little")


def _least_bytes(header: str) -> int:
    """Of the body of a binary PLY file, if its faces are triangles."""

    def width(kind: str) -> int:
        bits = re.sub(r"\D", "", kind)
        return int(bits) // 8 if bits else _PLY_BYTES.get(kind.removeprefix("u"), 1)

    total = count = 0
    for words in map(str.split, header.splitlines()):
        match words:
            case ["element", _, number] if number.isdigit():
                count = int(number)
            case ["property", "list", length, item, name]:
                total += count * (width(length) + 3 * width(item) * name.startswith("vertex_ind"))
            case ["property", kind, _]:
                total += count * width(kind)
    return total


def _read(path: str, suffix: str, contents: bytes) -> vtkPolyData:
    """The library raises nothing for a damaged file, so its messages are collected."""
    reader = _READERS[suffix]()
    if isinstance(reader, vtkSTLReader):
        reader.MergingOff()  # It would drop degenerate triangles without a word.
    usual, messages = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "surface" + suffix)).write_bytes(contents)
        reader.SetFileName(str(plain))
        vtkOutputWindow.SetInstance(messages)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        try:
            reader.Update()
        finally:
            vtkOutputWindow.SetInstance(usual)
            vtkLogger.SetStderrVerbosity(verbosity)
    if "ERROR" in messages.GetOutput() or not reader.GetOutput().GetNumberOfPoints():
        said = "".join(messages.GetOutput().split("\n")[1:2]).rpartition("): ")[2]
        raise InputError(
            f"{path} is damaged or cut short, or is not in the {suffix[1:4].upper()} format. "
            f"{said.replace(str(plain), path):.200}".strip()
        )
    return reader.GetOutput()
