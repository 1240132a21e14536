"""The cells and patches of a VTK file or an OpenFOAM case, with the values on them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import (
    vtkCompositeDataSet,
    vtkDataObject,
    vtkDataObjectTree,
    vtkDataSet,
    vtkUnstructuredGrid,
)
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from jaxparticles.errors import InputError
from jaxparticles.io.sources.contents import CELL, POINT, Contents, Mesh, Patch, Variable
from jaxparticles.io.sources.foam import FoamTime
from jaxparticles.io.sources.vtk import complaints, damaged, read_data, variables_of
from jaxparticles.io.text.units import split_label


def mesh_contents(where: str, files: Sequence[tuple[str, bool]]) -> Contents:
    """From the paths of its parts, and whether each is XML."""
    blocks = [block for file in files for block in _blocks(read_data(where, *file), "")]
    return _contents(where, blocks, "")


def foam_contents(source: FoamTime) -> Contents:
    from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

    case, where = source.case, f"{source.case.where} at time {source.name}"
    for root in case.roots:
        if not (root / source.name).is_dir():
            raise InputError(f"{where} is incomplete: there is no folder {root / source.name}.")
    with complaints() as said:
        if (reader := case.reader) is None:
            reader = case.reader = vtkPOpenFOAMReader()
            reader.SetFileName(str(case.folder.absolute() / "case.foam"))
            reader.SetCaseType(int(not case.is_decomposed))
            reader.CreateCellToPointOff()
            reader.AddDimensionsToArrayNamesOn()
            reader.SkipZeroTimeOff()
            reader.UpdateInformation()
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            reader.SetPatchArrayStatus(name, name == "internalMesh" or name.startswith("patch/"))
        reader.DisableAllLagrangianArrays()
        reader.UpdateTimeStep(case.times[source.name])
    blocks = list(_blocks(reader.GetOutput(), ""))
    if not any(name == "internalMesh" for name, _ in blocks):
        raise damaged(where, said)
    contents = _contents(where, blocks, "m")
    assert contents.mesh
    patches = [
        replace(
            patch, kind=case.patch_types.get(patch.name, ""), condition=case.condition(patch.name)
        )
        for patch in contents.mesh.patches
    ]
    return replace(contents, mesh=Mesh(contents.mesh.data, patches, " ".join(said[:1])))


def cell_dimensions(data: vtkUnstructuredGrid) -> np.ndarray:
    """That of each cell: 3 for a solid, 2 for a polygon, and so on."""
    types = vtk_to_numpy(data.GetCellTypes())
    _, first, which = np.unique(types, return_index=True, return_inverse=True)
    return np.array([data.GetCell(int(row)).GetCellDimension() for row in first], int)[which]


def _blocks(data: vtkDataObject | None, name: str) -> Iterator[tuple[str, vtkUnstructuredGrid]]:
    """The datasets that have cells, each under its own name or that of its group."""
    if isinstance(data, vtkDataSet) and data.GetNumberOfCells():
        yield name, _joined([data])
    elif isinstance(data, vtkDataObjectTree):
        children = data.NewTreeIterator()
        children.VisitOnlyLeavesOff()
        children.TraverseSubTreeOff()
        children.InitTraversal()
        while not children.IsDoneWithTraversal():
            own = children.GetCurrentMetaData().Get(vtkCompositeDataSet.NAME())
            yield from _blocks(children.GetCurrentDataObject(), own or name)
            children.GoToNextItem()


def _joined(parts: Sequence[vtkDataSet]) -> vtkUnstructuredGrid:
    if len(parts) == 1 and isinstance(parts[0], vtkUnstructuredGrid):
        return parts[0]
    joiner = vtkAppendFilter()
    for part in parts:
        joiner.AddInputData(part)
    joiner.Update()
    joiner.GetOutput().GetFieldData().PassData(parts[0].GetFieldData())
    return joiner.GetOutput()


def _contents(where: str, blocks: list[tuple[str, vtkUnstructuredGrid]], unit: str) -> Contents:
    """The blocks of the highest dimension are the mesh, and those of the next its patches."""
    ranks = [cell_dimensions(block).max() for _, block in blocks]
    if max(ranks, default=0) < 2:
        raise InputError(f"{where} has no cells with an area or a volume, so it is not a mesh.")
    parts: dict[str | None, list[vtkUnstructuredGrid]] = {}
    for (name, block), rank in zip(blocks, ranks, strict=True):
        if rank >= max(ranks) - 1:
            parts.setdefault(None if rank == max(ranks) else name or "unnamed", []).append(block)
    data = _joined(parts[None])
    points, cells = data.GetPointData(), data.GetCellData()
    position = vtk_to_numpy(data.GetPoints().GetData())
    variables = [
        *(
            Variable(n, position[:, i].copy(), (POINT,), {"units": unit})
            for i, n in enumerate("xyz")
        ),
        *variables_of(points, {POINT: len(position)}),
        *variables_of(cells, {CELL: data.GetNumberOfCells()}, beside=points),
        *variables_of(data.GetFieldData(), {}),
    ]
    patches = []
    for label, pieces in parts.items():
        if label is not None:
            patch = _joined(pieces)
            values = variables_of(patch.GetCellData(), {CELL: patch.GetNumberOfCells()})
            patches.append(Patch(label, patch, {_plain(v).label: v.load() for v in values}))
    return Contents(where, list(map(_plain, variables)), mesh=Mesh(data, patches))


def _plain(variable: Variable) -> Variable:
    """VTK writes OpenFOAM's dimensions into the names, where they do not belong."""
    name, unit = split_label(variable.label)
    if not variable.label.endswith("]") or unit.isdigit():
        return variable
    return replace(variable, label=name, attrs={**variable.attrs, "units": unit})
