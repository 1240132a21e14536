"""The triangles in an STL, OBJ or PLY file, as VTK reads them."""

import gzip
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
    data = _read(path, suffix, contents + _stopper(contents) * (suffix == ".ply"))
    if not data.GetPolys().GetNumberOfConnectivityIds():
        raise InputError(f"{path} holds no faces. It may be cut short, or hold only points.")
    points = vtk_to_numpy(data.GetPoints().GetData()).astype(float)
    indices = vtk_to_numpy(data.GetPolys().GetConnectivityArray())
    if ((indices < 0) | (indices >= len(points))).any():
        raise InputError(
            f"{path} is damaged or cut short: a face has a bad index, which names none of its "
            f"{len(points):,} points."
        )
    if data.GetPolys().IsHomogeneous() != 3 and np.isfinite(points).all():
        splitter = vtkTriangleFilter()
        splitter.SetInputData(data)
        splitter.Update()
        indices = vtk_to_numpy(splitter.GetOutput().GetPolys().GetConnectivityArray())
    return points, indices[: len(indices) // 3 * 3].reshape(-1, 3).copy()


def _stopper(ply: bytes) -> bytes:
    """VTK invents the faces that a PLY file lacks. After this, they have bad indices."""
    if b"format ascii" not in ply[:200]:
        return b"\x03" * 64
    return b" -1 -1 -1 -1\n" * (not ply.endswith(b"\n")) + b"3 -1 -1 -1\n"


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
