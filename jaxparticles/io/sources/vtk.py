"""VTK files, legacy and XML. Images and rectilinear grids keep their axes; others are points."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import (
    vtkDataObject,
    vtkDataSet,
    vtkFieldData,
    vtkImageData,
    vtkPointSet,
    vtkRectilinearGrid,
)
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from jaxparticles.errors import InputError
from jaxparticles.io.sources.contents import (
    CELL,
    ON_CELLS,
    ROW,
    Contents,
    NotAGrid,
    RolesOf,
    Variable,
)

# The bits of vtkGhostType that blank a point and a cell.
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32
_COPIED_CELL = 1  # another part of the mesh has it too


def vtk_contents(where: str, path: str, is_xml: bool, roles_of: RolesOf) -> Contents:
    data = read_data(where, path, is_xml)
    if not isinstance(data, vtkDataSet):
        raise NotAGrid(f"{where} is not a single VTK dataset.")
    has_cells = isinstance(data, vtkPointSet) and data.GetMaxSpatialDimension() > 1
    points, cells = data.GetPointData(), data.GetCellData()
    if isinstance(data, vtkPointSet):
        hidden = _HIDDEN_POINT
        if _claim(cells, roles_of) > _claim(points, roles_of):
            centres = vtkCellCenters()
            centres.SetInputData(data)
            centres.Update()
            data, hidden = centres.GetOutput(), _HIDDEN_CELL
        position = vtk_to_numpy(data.GetPoints().GetData()).copy()
        variables = [Variable(name, position[:, i], (ROW,)) for i, name in enumerate("xyz")]
        variables += variables_of(data.GetPointData(), {ROW: len(position)}, hidden)
    else:
        nodes = dict(zip("zyx", _nodes(where, data)[::-1], strict=True))
        variables = [Variable(name, axis, (name,)) for name, axis in nodes.items()]
        variables += variables_of(points, {name: a.size for name, a in nodes.items()})
        if cells.GetNumberOfArrays():
            mid = {f"{n}c": (a[1:] + a[:-1]) / 2 if a.size > 1 else a for n, a in nodes.items()}
            variables += [Variable(name, axis, (name,)) for name, axis in mid.items()]
            sizes = {name: axis.size for name, axis in mid.items()}
            variables += variables_of(cells, sizes, _HIDDEN_CELL, beside=points)
    variables += variables_of(data.GetFieldData(), {})
    return Contents(where, variables, has_cells=has_cells)


def _claim(arrays: vtkFieldData, roles_of: RolesOf) -> tuple[bool, bool, bool]:
    """How likely these arrays are to hold the velocity: by their names, and then their widths."""
    found = list(filter(None, map(arrays.GetArray, _range(arrays))))
    widths = {array.GetName() or "": array.GetNumberOfComponents() for array in found}
    labels = [name if n == 1 else f"{name}:{i}" for name, n in widths.items() for i in range(n)]
    roles = {role for label in labels for role in roles_of(label)} & {*"uvw"}
    return len(roles) > 1, max(widths.values(), default=0) > 1, bool(found)


@contextmanager
def complaints() -> Iterator[list[str]]:
    """The library raises nothing for a damaged file, so its messages are collected."""
    usual, messages = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    said: list[str] = []
    try:
        yield said
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    for message in filter(str.strip, messages.GetOutput().split("\n\n")):
        text = " ".join(message.strip().split("\n")[1:])
        said.append(re.sub(r"^\w+ ?\(\w+\): ", "", text)[:300])


def damaged(where: str, said: list[str]) -> InputError:
    return InputError(" ".join([f"{where} is damaged or incomplete.", *said[:1]]))


def read_data(where: str, path: str, is_xml: bool) -> vtkDataObject:
    """A dataset, or a tree of them."""
    reader = vtkXMLGenericDataObjectReader() if is_xml else vtkDataSetReader()
    if isinstance(reader, vtkDataSetReader):
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(path)
    with complaints() as said:
        reader.Update()
    data = reader.GetOutputDataObject(0)
    if said or data is None or not data.GetNumberOfElements(vtkDataObject.POINT):
        raise damaged(where, said)
    return data


def _nodes(where: str, data: vtkDataSet) -> list[np.ndarray]:
    """The coordinates along x, y and z."""
    if isinstance(data, vtkRectilinearGrid):
        axes = data.GetXCoordinates(), data.GetYCoordinates(), data.GetZCoordinates()
        return [vtk_to_numpy(axis).astype(float) for axis in axes]
    assert isinstance(data, vtkImageData)
    direction = np.reshape(data.GetDirectionMatrix().GetData(), (3, 3))
    if not np.allclose(np.abs(direction), np.eye(3)):
        raise InputError(f"The grid of {where} is turned against its axes. Resample it first.")
    steps, extent = np.diag(direction) * data.GetSpacing(), np.reshape(data.GetExtent(), (3, 2))
    return [
        origin + step * np.arange(low, high + 1)
        for origin, step, (low, high) in zip(data.GetOrigin(), steps, extent, strict=True)
    ]


def _range(arrays: vtkFieldData) -> range:
    return range(arrays.GetNumberOfArrays())


def variables_of(
    arrays: vtkFieldData,
    sizes: dict[str, int],
    hidden: int = _HIDDEN_POINT,
    beside: vtkFieldData | None = None,
) -> Iterator[Variable]:
    """One variable for each component. An array that is also `beside` gets a label of its own."""
    for array in filter(None, map(arrays.GetArray, _range(arrays))):
        if not sizes and array.GetNumberOfValues() != 1:
            continue
        label = array.GetName() or "unnamed"
        bits = _HIDDEN_CELL | _COPIED_CELL if CELL in sizes else hidden
        flags = {"flag_masks": bits, "flag_meanings": "masked"} if label == "vtkGhostType" else {}
        if beside and beside.HasArray(label):
            label += ON_CELLS
        values = vtk_to_numpy(array).reshape(*sizes.values(), -1).copy()
        whole = Variable(label, values, (*sizes, "component"), flags)
        if values.shape[-1] == 1:
            yield whole.holding(values[..., 0], *sizes)
        else:
            yield from (whole.component(len(sizes), i, i) for i in range(values.shape[-1]))
