"""VTK's cells of every type, as the faces around them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from vtkmodules import vtkCommonDataModel as vtk
from vtkmodules.util.numpy_support import vtk_to_numpy

from jaxparticles.io.meshes.faces import Faces, runs
from jaxparticles.io.sources.vtk_meshes import cell_dimensions

# The faces of the plain shapes, by their dimension and their number of corners.
_FACES: dict[tuple[int, int], list[list[int]]] = {
    (3, 4): [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    (3, 5): [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    **{
        (3, 2 * n): [
            [*range(n)][::-1],
            [*range(n, 2 * n)],
            *([i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n)),
        ]
        for n in (3, 4, 5, 6)
    },
}
_AROUND = {vtk.VTK_PIXEL: [0, 1, 3, 2], vtk.VTK_VOXEL: [0, 1, 3, 2, 4, 5, 7, 6]}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@dataclass(frozen=True)
class Cells:
    """Straight cells. One of a higher order has become several."""

    faces: Faces  # whose owners count these cells
    row: np.ndarray  # each one's cell in the file
    shape: np.ndarray  # VTK's number for its type
    from_file: sparse.csr_array  # gives values at these cells' points from those at the file's
    lost_nodes: bool  # whether only the corners of cells of a higher order were kept


def cell_lists(data: vtk.vtkUnstructuredGrid) -> Faces:
    """The points of each cell."""
    return _lists(data.GetCells())


def polygons(data: vtk.vtkUnstructuredGrid) -> Faces:
    """The cells of a surface or a curve, as faces."""
    dimensions = cell_dimensions(data)
    groups = _groups(data, np.flatnonzero(dimensions == dimensions.max()))
    return Faces.joined([Faces.alike(_corners(cell, nodes), own) for cell, own, nodes in groups])


def straight_cells(data: vtk.vtkUnstructuredGrid, rows: np.ndarray, refine: bool) -> Cells:
    """The cells in these rows. With `refine`, those of a higher order are cut at their nodes."""
    is_polyhedron = _types(data)[rows] == vtk.VTK_POLYHEDRON
    orders = {_order(cell) for cell, _, _ in _groups(data, rows[~is_polyhedron])}
    # Neighbours must be cut alike, or there would be cracks between them.
    order = max(orders) if refine and len(orders) == 1 and not is_polyhedron.any() else 1
    count = data.GetNumberOfPoints()
    weights = [sparse.eye_array(count, format="csr")]
    parts, origins = [], [rows[is_polyhedron]]
    if is_polyhedron.any():
        parts.append(_polyhedra(data, origins[0]))
    for cell, own, nodes in _groups(data, rows[~is_polyhedron]):
        dimension, corners = cell.GetCellDimension(), _corners(cell, nodes)
        if order > 1:
            pieces, functions = _pieces(cell, corners.shape[1], order)
            first = sum(part.shape[0] for part in weights) + len(functions) * np.arange(len(own))
            corners = (first[:, None, None] + pieces).reshape(-1, pieces.shape[1])
            own = np.repeat(own, len(pieces))
            each = sparse.kron(sparse.eye_array(len(nodes)), sparse.csr_array(functions), "csr")
            weights.append(each @ weights[0][nodes.ravel()])
        owner = sum(map(len, origins)) + np.arange(len(own))
        if dimension == 2:
            parts.append(Faces.alike(corners, owner).sides())
        else:
            parts += [Faces.alike(corners[:, face], owner) for face in _FACES[3, corners.shape[1]]]
        origins.append(own)
    row, lost = np.concatenate(origins), refine and order <= 1 and bool(orders - {1})
    return Cells(Faces.joined(parts), row, _types(data)[row], sparse.vstack(weights, "csr"), lost)


def _types(data: vtk.vtkUnstructuredGrid) -> np.ndarray:
    return vtk_to_numpy(data.GetCellTypes())


def _lists(cells: vtk.vtkCellArray) -> Faces:
    sizes = np.diff(vtk_to_numpy(cells.GetOffsetsArray())).astype(int)
    points = vtk_to_numpy(cells.GetConnectivityArray()).astype(int)
    return Faces(points, sizes, np.arange(len(sizes)))


def _groups(
    data: vtk.vtkUnstructuredGrid, rows: np.ndarray
) -> Iterator[tuple[vtk.vtkCell, np.ndarray, np.ndarray]]:
    """Cells of one type and size: an example, their rows, and the points of each."""
    lists = cell_lists(data)
    kinds = _types(data)[rows] + 256 * lists.sizes[rows]
    for kind in np.unique(kinds):
        own = rows[kinds == kind]
        yield data.GetCell(int(own[0])), own, lists.take(own).corners.reshape(len(own), -1)


def _polyhedra(data: vtk.vtkUnstructuredGrid, rows: np.ndarray) -> Faces:
    listed = _lists(data.GetPolyhedronFaceLocations()).take(rows)
    faces = _lists(data.GetPolyhedronFaces()).take(listed.corners)
    return Faces(faces.corners, faces.sizes, runs(listed.sizes)[0])


def _corner_count(cell: vtk.vtkCell) -> int:
    if cell.IsLinear():
        return cell.GetNumberOfPoints()
    if cell.GetCellDimension() == 3:
        return 2 + cell.GetNumberOfEdges() - cell.GetNumberOfFaces()  # Euler's formula
    return cell.GetNumberOfEdges() or 2


def _corners(cell: vtk.vtkCell, nodes: np.ndarray) -> np.ndarray:
    """Every type lists its corners first."""
    return nodes[:, _AROUND.get(cell.GetCellType(), slice(_corner_count(cell)))]


def _order(cell: vtk.vtkCell) -> int:
    """Into how many parts the edges are cut; 0 for the rare shapes that cannot be cut."""
    if cell.IsLinear():
        return 1
    if (cell.GetCellDimension(), _corner_count(cell)) == (3, 5):
        return 0
    if cell.GetCellType() == vtk.VTK_QUADRATIC_POLYGON:
        return 0
    return max(cell.GetEdge(i).GetNumberOfPoints() for i in range(cell.GetNumberOfEdges())) - 1


def _pieces(cell: vtk.vtkCell, corners: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Smaller cells of the same shape on a lattice, and the shape functions at its points."""
    dimension = cell.GetCellDimension()
    if corners == dimension + 1:
        pieces = _simplices(dimension, order)
    else:
        steps = np.array([*itertools.product(range(order), repeat=2)])
        pieces = _simplices(2, order) if corners == 6 else steps[:, None] + _SQUARE
        if dimension == 3:
            prisms = itertools.product(pieces, range(order))
            pieces = np.array([[(*p, z + up) for up in (0, 1) for p in base] for base, z in prisms])
    lattice, numbers = np.unique(pieces.reshape(-1, dimension), axis=0, return_inverse=True)
    functions = np.zeros((len(lattice), cell.GetNumberOfPoints()))
    for point, weights in zip(lattice / order, functions, strict=True):
        cell.InterpolateFunctions([*point, 0.0][:3], weights)
    return numbers.reshape(len(pieces), -1), np.where(np.abs(functions) < 1e-12, 0, functions)


def _simplices(dimension: int, order: int) -> np.ndarray:
    """Freudenthal's cut of a simplex, which leaves the same pattern on each of its faces."""
    found = []
    for start in itertools.product(range(order), repeat=dimension):
        for steps in itertools.permutations(np.eye(dimension, dtype=int)):
            path = -np.diff(np.cumsum([start, *steps], axis=0), append=0)
            if (path >= 0).all():
                is_reversed = np.linalg.det(path[1:] - path[0]) < 0
                found.append(path[[1, 0, *range(2, dimension + 1)]] if is_reversed else path)
    return np.array(found)
