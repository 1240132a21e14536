"""Small meshes, written as VTK files by that library and as OpenFOAM cases by hand."""

import itertools

import numpy as np
import vtk
from scipy.spatial import Delaunay
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

SI = {"length_unit": "m", "velocity_unit": "m/s"}
SLOPE = np.array([[0.3, -1.0, 0.5], [2.0, 0.1, -0.7], [0.4, 0.9, -0.4]])
SHEAR = np.array([[1.0, 0.0, 0.0], [0.31, 1.0, 0.0], [0.17, -0.23, 1.0]])  # keeps volumes


def linear(points):
    return np.array([1.0, -2.0, 0.5]) + points @ SLOPE[: points.shape[1]]


def points_of(data):
    return vtk_to_numpy(data.GetPoints().GetData()).astype(float)


def moved(data, points):
    data.GetPoints().SetData(numpy_to_vtk(points, deep=True))
    return data


def blocks(kind, order=1, size=(3, 4, 3)):
    """Cells of one type, that fill a box with a corner at the origin."""
    source = vtk.vtkCellTypeSource(cell_type=getattr(vtk, f"VTK_{kind}"), cell_order=order)
    source.SetBlocksDimensions(*size)
    source.SetOutputPrecision(vtk.vtkAlgorithm.DOUBLE_PRECISION)
    source.Update()
    data = source.GetOutput()
    data.GetPointData().Initialize()
    return data


def graded(data):
    """Each layer of blocks is twice as thick as the last, and the box is sheared."""
    levels = np.arange(10)
    return moved(data, np.interp(points_of(data), levels, 2.0**levels - 1) @ SHEAR)


def mesh_of(points, cells):
    """From pairs of a type and its points; for a polyhedron, its faces."""
    data = vtk.vtkUnstructuredGrid()
    data.SetPoints(vtk.vtkPoints())
    for kind, ids in cells:
        if kind == "POLYHEDRON":
            ids = [len(ids), *(i for face in ids for i in (len(face), *face))]
        listed = vtk.vtkIdList()
        for index in ids:
            listed.InsertNextId(int(index))
        data.InsertNextCell(getattr(vtk, f"VTK_{kind}"), listed)
    return moved(data, np.asarray(points, float))


def volumes(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.abs(np.linalg.det(edges)) / (2 if points.shape[1] == 2 else 6)


def centroids(data):
    """Of convex cells, by Qhull."""
    points = points_of(data)
    dimension, found = 3 if np.ptp(points[:, 2]) else 2, []
    for row in range(data.GetNumberOfCells()):
        cell = data.GetCell(row)
        own = points[[*map(cell.GetPointId, range(cell.GetNumberOfPoints()))], :dimension]
        pieces = Delaunay(own).simplices
        found.append(np.average(own[pieces].mean(1), 0, volumes(own, pieces)))
    return np.array(found)


def write(path, data, on_points=(), on_cells=(), time=None):
    noted = {} if time is None else {"TimeValue": [time]}
    holders = data.GetPointData(), data.GetCellData(), data.GetFieldData()
    for holder, arrays in zip(holders, (on_points, on_cells, noted), strict=True):
        holder.Initialize()
        for name, values in dict(arrays).items():
            array = numpy_to_vtk(np.asarray(values), deep=True)
            array.SetName(name)
            holder.AddArray(array)
    writer = vtk.vtkDataSetWriter() if path.suffix == ".vtk" else vtk.vtkXMLDataSetWriter()
    if path.suffix == ".vtk":
        writer.SetFileTypeToBinary()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    writer.Write()
    return path


def outer_size(flow):
    """The area or length of the faces that have one cell. A crack would add to it."""
    cells, points = np.sort(flow.cells, axis=1), np.asarray(flow.points)
    faces = np.concatenate([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    edges = points[faces[counts == 1, 1:]] - points[faces[counts == 1, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / edges.shape[1]


SIDES = ("left", "right", "floor", "top", "back", "front")


class Case:
    """An OpenFOAM case on a box. Its patches are named as in SIDES."""

    def __init__(self, folder, axes, types, scheme="steadyState", binary=False, baffle=None):
        """`baffle` says from its centre whether a face inside is a wall."""
        self.folder, self.binary = folder, binary
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        number = np.arange(points.size // 3).reshape(points.shape[:3])
        shape, points = np.subtract(number.shape, 1), points.reshape(-1, 3)
        groups, steps = {name: [] for name in ("", *SIDES)}, np.eye(3, dtype=int)
        for cell, axis, up in itertools.product(np.ndindex(*shape), range(3), (0, 1)):
            a, b, base = steps[axis - 2], steps[axis - 1], cell + up * steps[axis]
            face = [number[tuple(base + s)] for s in (0 * a, a, a + b, b)][:: 2 * up - 1]
            other, own = cell + (2 * up - 1) * steps[axis], np.ravel_multi_index(cell, shape)
            if not 0 <= other[axis] < shape[axis]:
                groups[SIDES[2 * axis + up]].append((face, own))
            elif baffle and baffle(points[face].mean(0)):
                groups.setdefault("baffle", []).append((face, own))
            elif up:
                groups[""].append((face, own, np.ravel_multi_index(other, shape)))
        self.centres = {n: points[[f[0] for f in group]].mean(1) for n, group in groups.items()}
        middles = np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in axes), indexing="ij")
        self.centres[""] = np.stack(middles, -1).reshape(-1, 3)
        faces = [face for group in groups.values() for face in group]
        starts = np.cumsum([len(group) for group in groups.values()])
        patches = [
            f"{name} {{ type {types.get(name, 'patch')}; nFaces {len(group)}; startFace {start}; }}"
            for (name, group), start in zip([*groups.items()][1:], starts, strict=False)
        ]
        lists = {
            "boundary": ("polyBoundaryMesh", patches),
            "faces": ("faceList", [f"4({' '.join(map(str, face[0]))})" for face in faces]),
            "owner": ("labelList", [face[1] for face in faces]),
            "neighbour": ("labelList", [face[2] for face in groups[""]]),
            "points": ("vectorField", [f"({x} {y} {z})" for x, y, z in points]),
        }
        for name, (kind, entries) in lists.items():
            lines = "\n".join(map(str, entries))
            self.write(f"constant/polyMesh/{name}", kind, f"{len(entries)}\n(\n{lines}\n)")
        self.write("system/controlDict", "dictionary", "deltaT 1;")
        if scheme:
            self.write("system/fvSchemes", "dictionary", f"ddtSchemes {{ default {scheme}; }}")

    def write(self, name, kind, text, form="ascii"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        header = f"FoamFile {{ version 2.0; format {form}; class {kind}; object {path.name}; }}"
        path.write_bytes(f"{header}\n{text}\n".encode("latin-1"))

    def _values(self, values):
        kind = "vector" if values.ndim == 2 else "scalar"
        rows = (f"({' '.join(map(str, row))})" if row.ndim else str(row) for row in values)
        body = values.astype("<f8").tobytes().decode("latin-1") if self.binary else "\n".join(rows)
        return f"nonuniform List<{kind}>\n{len(values)}\n({body});"

    def field(self, name, function, dimensions="0 1 -1", **conditions):
        """A condition is a type, or a function that fixes the values. By default, zeroGradient."""
        entries = []
        for patch, centres in [*self.centres.items()][1:]:
            entry = conditions.get(patch, "zeroGradient")
            if callable(entry):
                entries.append(
                    f"{patch} {{ type fixedValue; value {self._values(entry(centres))} }}"
                )
            else:
                entries.append(f"{patch} {{ type {entry}; }}")
        values, lines = function(self.centres[""]), "\n".join(entries)
        self.write(
            name,
            "volVectorField" if values.ndim == 2 else "volScalarField",
            f"dimensions [{dimensions} 0 0 0 0];\ninternalField {self._values(values)}\n"
            f"boundaryField\n{{\n{lines}\n}}",
            "binary" if self.binary else "ascii",
        )
        return self.folder
