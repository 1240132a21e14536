"""The part of a file's mesh that is wanted, in metres and in the case's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy

from jaxparticles.errors import InputError
from jaxparticles.io.meshes.averaging import Averaging, blending
from jaxparticles.io.meshes.cells import polygons, straight_cells
from jaxparticles.io.meshes.faces import Faces, dot
from jaxparticles.io.meshes.polytopes import Polytopes, joined_points, links
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.sources.contents import Mesh, Patch


@dataclass(frozen=True)
class Placement:
    """Takes the file's coordinates to the case's."""

    origin: np.ndarray
    turn: np.ndarray  # (the file's axis, the case's), with the scale

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.turn


@dataclass(frozen=True)
class Border:
    """A patch, as faces of the mesh."""

    faces: np.ndarray
    rows: np.ndarray  # of those faces in the patch's values
    averaging: Averaging


class Domain:
    """The cells with their patches, and the ways from the file's values to their points."""

    def __init__(
        self, reading: Reading, rows: np.ndarray, place: Placement, flat: int | None, refine: bool
    ) -> None:
        """`rows` are the cells to keep. A plane flow does not vary along the file's axis `flat`."""
        source = reading.contents.mesh
        assert source
        cells = straight_cells(source.data, rows, refine)
        if cells.lost_nodes:
            reading.doubt(
                f"Only the corners of the curved cells of {reading.where} were read, since they "
                "are of mixed orders or include pyramids. Tessellate it to keep all its nodes."
            )
        stored, faces = cells.from_file @ _points(source), cells.faces
        self._low: tuple[int, float] | None = None
        if flat is not None and faces.sizes.max() > 2:  # one layer of cells
            self._low = flat, (stored[:, flat].min() + stored[:, flat].max()) / 2
            faces = self._in_plane(faces, stored)
        self._place, points = place, place(stored)
        numbers = joined_points(points, faces)
        used = np.flatnonzero(numbers >= 0)
        self.copies = np.bincount(numbers[used])  # of each point in the file
        shape = len(self.copies), len(points)
        joined = sparse.csr_array((1 / self.copies[numbers[used]], (numbers[used], used)), shape)
        self.from_points = joined @ cells.from_file
        first = used[np.unique(numbers[used], return_index=True)[1]]
        faces = faces.renumbered(numbers, points.shape[1])
        self.mesh = Polytopes(points[first], faces, cells.row, reading.where)
        self._check_senses(reading, cells.shape)
        found = {patch.name: self._border(reading, patch) for patch in source.patches}
        self.borders = {name: border for name, border in found.items() if border}
        named = np.concatenate([np.zeros(0, int), *(b.faces for b in self.borders.values())])
        self.baffles = named[~self.mesh.is_outer[named]]

    @cached_property
    def averaging(self) -> Averaging:
        mesh = self.mesh
        return Averaging(mesh.points, mesh.members, mesh.centres, mesh.volumes, mesh.faces)

    def sharply(self, on_cells: np.ndarray, impose: Callable[[np.ndarray], None]) -> np.ndarray:
        """Vectors at the points, whose interpolant gives back those of the cells more nearly.

        Averaging smooths a field, which would slow the flow along a curved wall, so what it loses
        is averaged too, and added. `impose` sets the boundary's values. The jump to those is no
        loss where a wall's layer is not resolved, so the lesser of the two losses counts.
        """
        values = self.averaging(on_cells)
        free = on_cells - self._to_centres @ values
        impose(values)
        bound = on_cells - self._to_centres @ values
        is_less = dot(free, free) < dot(bound, bound)
        return self.averaging(on_cells + np.where(is_less[:, None], free, bound))

    @cached_property
    def _to_centres(self) -> sparse.csr_array:
        return blending(self.mesh.points, self.mesh.members, self.mesh.centres)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.mesh.points, balanced_tree=False)

    def _in_plane(self, faces: Faces, stored: np.ndarray) -> Faces:
        assert self._low
        return faces.sides_among(stored[:, self._low[0]] < self._low[1])

    def _check_senses(self, reading: Reading, shapes: np.ndarray) -> None:
        """Programs differ in the sense of a shape, but each keeps to one."""
        mesh = self.mesh
        for shape in np.unique(shapes) if mesh.dimension == 3 else ():
            is_reversed = mesh.is_reversed[shapes == shape]
            odd = mesh.rows[shapes == shape][is_reversed != (is_reversed.mean() > 0.5)]
            if odd.size:
                reading.doubt(
                    f"Some cells of {reading.where} are inverted, such as cell {odd[0]}: their "
                    "points are listed in the other sense. They overlap no neighbour, so they "
                    "were turned."
                )

    def _border(self, reading: Reading, patch: Patch) -> Border | None:
        if patch.kind == "empty" or patch.kind.startswith("processor"):
            return None
        mesh, stored, faces = self.mesh, _points(patch), polygons(patch.data)
        faces = self._in_plane(faces, stored) if self._low else faces
        if not faces.sizes.size:
            return None
        gaps, numbers = self._tree.query(self._place(stored))
        is_near = gaps <= 1e-5 * np.abs(mesh.points).max()
        faces = faces.take(faces.reduce(np.logical_and, is_near[faces.corners]))
        faces = faces.renumbered(numbers, mesh.dimension) if faces.sizes.size else faces
        found = mesh.find(faces) if faces.sizes.size else np.zeros(0, int)
        is_whole = np.unique(mesh.rows).size == _cell_count(reading)
        if is_whole and (found >= 0).sum() < patch.data.GetNumberOfCells():
            reading.doubt(
                f"The block '{patch.name}' of {reading.where} was left out: its faces are not "
                "those of the mesh. Are they in the same unit?"
            )
            return None
        if not (found >= 0).any():
            return None
        if patch.kind != "wall" and not mesh.is_outer[found[found >= 0]].any():
            return None  # an interface that the fluid passes, such as a fan
        found, rows = found[found >= 0], faces.owner[found >= 0]
        own = mesh.faces.take(found)
        members = links(
            own.spread(np.arange(len(found))), own.corners, (len(found), len(mesh.points))
        )
        areas = np.linalg.norm(mesh.areas[found], axis=1)
        averaging = Averaging(mesh.points, members, mesh.face_centres[found], areas, own)
        return Border(found, rows, averaging)


def _cell_count(reading: Reading) -> int:
    assert reading.contents.mesh
    return reading.contents.mesh.data.GetNumberOfCells()


def _points(source: Mesh | Patch) -> np.ndarray:
    return vtk_to_numpy(source.data.GetPoints().GetData()).astype(float)


def flat_axis(reading: Reading, points: np.ndarray, dimension: int) -> int | None:
    """The file's axis across a plane mesh, or None for one in space."""
    source, spans = reading.contents.mesh, np.ptp(points, axis=0)
    assert source
    if dimension == 2:
        if spans.min() > 1e-6 * spans.max():
            raise InputError(
                f"{reading.where} is only a surface in space, with no cells that fill a volume. "
                "Export the solver's internal mesh. A plane flow must lie along two of the axes, "
                "and a wall goes to Wall(surface=)."
            )
        return int(spans.argmin())
    for patch in source.patches:
        if patch.kind == "empty":
            normals = np.abs(polygons(patch.data).measure(_points(patch))[1]).sum(axis=0)
            axis = int(normals.argmax())
            levels = (points[:, axis] - points[:, axis].min()) / spans[axis]
            is_layer = np.abs(levels - levels.round()).max() < 1e-3
            return axis if is_layer and normals[axis] > 0.999 * normals.sum() else None
    return None
