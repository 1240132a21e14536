"""The cut of cells into triangles or tetrahedra, with no cracks between neighbours.

A face becomes a fan of triangles about its point of the lowest number, so both its cells cut it
alike. A cell becomes the cones from its own lowest point to those triangles: six for a hexahedron.
Where that would give a flat or an inverted piece, the face or the cell gets a point in its middle.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxparticles.io.meshes.averaging import blending
from jaxparticles.io.meshes.faces import dot, facet_areas, runs
from jaxparticles.io.meshes.polytopes import Polytopes, links

# The least share of a face that a triangle may have, and of a cell's thickness that a cone may.
_SOUND, _USABLE = 1e-2, 1e-6


class Split:
    """The simplices of a mesh. Its points come first, then the middles of faces and of cells."""

    def __init__(self, mesh: Polytopes, baffles: np.ndarray, at_rest: np.ndarray | None) -> None:
        """The faces in `baffles` get middles, so that their two sides can be told apart.

        `at_rest` holds for each point, or is None if the velocity is on the cells.
        """
        self.mesh, faces = mesh, mesh.faces
        self._places = np.concatenate([mesh.points, mesh.face_centres, mesh.centres])
        self._first_cell = len(mesh.points) + len(faces.sizes)
        self._face_has_middle: np.ndarray = np.zeros(len(faces.sizes), bool)
        self._cell_has_middle = np.zeros(mesh.count, bool)
        self._is_moved = np.zeros(mesh.count, bool)
        self._thickness = mesh.dimension * mesh.volumes / mesh.surfaces
        self._lowest = np.minimum.reduceat(mesh.members.indices, mesh.members.indptr[:-1])

        polygons = np.flatnonzero(faces.sizes > 3)
        fans, which = self._facets(polygons)
        whole = mesh.areas[polygons[which]]
        is_poor = dot(facet_areas(self._places, fans), whole) < _SOUND * dot(whole, whole)
        self._centre_faces(polygons[which[is_poor | _is_shared(fans, which, mesh)]])

        # On a curved wall, cones from a corner would all lean one way, and steer particles into it.
        is_wall = mesh.is_outer.copy()
        if at_rest is not None:
            is_wall &= faces.reduce(np.logical_and, at_rest[faces.corners])
        self._cell_has_middle[mesh.use_cell[is_wall[mesh.use_face]]] = True
        if at_rest is not None:  # but a simplex would gain nothing
            self._cell_has_middle &= np.diff(mesh.members.indptr) > mesh.dimension + 1
        self._centre_faces(baffles, 3)

        simplices, cell, height = self._cones(~self._cell_has_middle)
        is_poor = height < _SOUND
        if at_rest is None:  # between walls alone, a piece would not know that its cell moves
            is_poor |= mesh.on_boundary.take(simplices, mode="clip").all(axis=1)
        self._cell_has_middle[cell[is_poor]] = True
        self._mend()
        is_kept = ~self._cell_has_middle[cell]
        mended, cell, height = self._cones(self._cell_has_middle)
        mesh.refuse(cell[height < _USABLE], "are partly inverted, or too twisted or hollow to cut")

        is_used = np.r_[
            np.ones(len(mesh.points), bool), self._face_has_middle, self._cell_has_middle
        ]
        self._numbers = np.cumsum(is_used) - 1
        self.points = self._places[is_used]
        self.simplices = self._numbers[np.concatenate([simplices[is_kept], mended])]
        self._to_middles = self._middle_weights()

    def facets(self, faces: np.ndarray) -> np.ndarray:
        """The triangles or segments that these faces have become."""
        return self._numbers[self._facets(faces)[0]]

    def extended(self, on_points: np.ndarray, on_cells: np.ndarray | None = None) -> np.ndarray:
        """Values at the mesh's points, followed by those at the middles."""
        values = np.concatenate([on_points, self._to_middles @ on_points])
        if on_cells is not None:
            cells = np.flatnonzero(self._cell_has_middle & ~self._is_moved)
            values[self._numbers[self._first_cell + cells]] = on_cells[cells]
        return values

    def _centre_faces(self, faces: np.ndarray, least: int = 4) -> None:
        mesh = self.mesh
        self._face_has_middle[faces[mesh.faces.sizes[faces] >= least]] = True
        self._cell_has_middle[mesh.use_cell[self._face_has_middle[mesh.use_face]]] = True

    def _facets(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces of some faces, and for each the index into `chosen`."""
        faces = self.mesh.faces
        if self.mesh.dimension == 2:
            return faces.corners.reshape(-1, 2)[chosen], np.arange(len(chosen))
        which, place = runs(faces.sizes[chosen] - 2 * ~self._face_has_middle[chosen])
        face = chosen[which]
        start, size = faces.starts[face], faces.sizes[face]
        hub = np.where(
            self._face_has_middle[face], len(self.mesh.points) + face, faces.corners[start]
        )
        rim = (faces.corners[start + (place + step) % size] for step in (1, 2))
        return np.column_stack([hub, *rim]), which

    def _cones(self, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The simplices of some cells, the cell of each, and its height over that's thickness."""
        mesh = self.mesh
        tips = np.where(
            self._cell_has_middle, self._first_cell + np.arange(mesh.count), self._lowest
        )
        lowest = mesh.faces.reduce(np.minimum, mesh.faces.corners)
        uses = np.flatnonzero(
            is_chosen[mesh.use_cell] & (lowest[mesh.use_face] != tips[mesh.use_cell])
        )
        facets, which = self._facets(mesh.use_face[uses])
        cell, is_inward = mesh.use_cell[uses[which]], mesh.use_sign[uses[which]] < 0
        facets[is_inward] = facets[is_inward, ::-1]
        normals = _unit(facet_areas(self._places, facets))
        height = dot(normals, self._places[facets[:, 0]] - self._places[tips[cell]])
        return np.column_stack([tips[cell], facets]), cell, height / self._thickness[cell]

    def _mend(self) -> None:
        """Move the middles of hollow cells, and give warped faces middles, until all is sound."""
        mesh, is_open = self.mesh, self._cell_has_middle.copy()
        while is_open.any():
            simplices, cell, height = self._cones(is_open)
            order = np.argsort(cell, kind="stable")
            poor = np.unique(cell[height < _SOUND])
            ends = (np.searchsorted(cell[order], poor, side) for side in ("left", "right"))
            is_failed = np.zeros(mesh.count, bool)
            for one, first, last in zip(poor, *ends, strict=True):
                is_failed[one] = self._move_middle(one, simplices[order[first:last], 1:]) < _SOUND
            before = self._face_has_middle.copy()
            self._centre_faces(mesh.use_face[is_failed[mesh.use_cell]])
            is_new = (self._face_has_middle & ~before)[mesh.use_face]
            is_open = np.bincount(mesh.use_cell[is_new], minlength=mesh.count) > 0

    def _move_middle(self, cell: int, facets: np.ndarray) -> float:
        """Put a cell's middle as far inside all its facets as can be, and return how far."""
        centre, thickness = self.mesh.centres[cell], self._thickness[cell]
        normals = _unit(facet_areas(self._places, facets))
        heights = dot(normals, self._places[facets[:, 0]] - centre) / thickness
        limits = np.column_stack([normals, np.ones(len(normals))])
        best = linprog([0] * len(centre) + [-1], limits, heights, bounds=(None, None))
        if not best.success:
            return 0.0
        self._places[self._first_cell + cell] = centre + thickness * best.x[:-1]
        self._is_moved[cell] = True
        return best.x[-1]

    def _middle_weights(self) -> sparse.csr_array:
        """Gives the values at the middles from those at the corners, exactly if they are linear."""
        mesh = self.mesh
        faces = mesh.faces.take(self._face_has_middle)
        shape = len(faces.sizes), len(mesh.points)
        corners = links(faces.spread(np.arange(shape[0])), faces.corners, shape)
        corners = sparse.vstack([corners, mesh.members[self._cell_has_middle]], "csr")
        return blending(mesh.points, corners, self.points[len(mesh.points) :])


def _is_shared(fans: np.ndarray, which: np.ndarray, mesh: Polytopes) -> np.ndarray:
    """The triangles that end in a diagonal which another face has too, or has as a side.

    Two faces that meet along two sides would otherwise have one triangle in common.
    """

    def keys(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.minimum(one, other) * len(mesh.points) + np.maximum(one, other)

    diagonals = keys(fans[:, 0], fans[:, -1])
    is_diagonal = np.diff(which, append=-1) == 0
    lines = np.sort(np.r_[diagonals[is_diagonal], keys(mesh.faces.corners, mesh.faces.following())])
    return is_diagonal & (
        lines.take(np.searchsorted(lines, diagonals) + 1, mode="clip") == diagonals
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
