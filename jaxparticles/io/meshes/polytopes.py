"""Cells of any shape with the faces that they share, their volumes and their centroids."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxparticles.errors import InputError
from jaxparticles.io.meshes.faces import Faces, dot, sums


def joined_points(points: np.ndarray, faces: Faces) -> np.ndarray:
    """New numbers for the points: the same for those that coincide, and -1 for the unused.

    The parts of a parallel run each have their own copy of a point, and in some files every cell.
    """
    used = np.flatnonzero(np.bincount(faces.corners, minlength=len(points)))
    after = faces.following()
    lengths = sum(np.abs(along[faces.corners] - along[after]) for along in points.T)
    reach = 1e-3 * np.min(lengths, where=np.greater(lengths, 0), initial=np.ptp(points))
    pairs = KDTree(points[used], balanced_tree=False).query_pairs(reach, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(used),) * 2)
    numbers = np.full(len(points), -1)
    numbers[used] = connected_components(links, directed=False)[1]
    return numbers


def links(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix with a one for each distinct pair."""
    matrix = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
    return matrix.astype(float)


class Polytopes:
    """A mesh that lists each face once. A *use* is a face as one of its cells has it."""

    def __init__(self, points: np.ndarray, faces: Faces, rows: np.ndarray, where: str) -> None:
        """`rows` holds the number that each cell has in the file."""
        self.points, self.rows, self.where = points, rows, where
        self.dimension, self.count = points.shape[1], len(rows)
        # The points of each cell, as (cell, point).
        self.members = links(faces.spread(faces.owner), faces.corners, (self.count, len(points)))
        if self.dimension == 3:
            faces = faces.from_lowest()
        self.keys, first, self.use_face, uses = np.unique(
            faces.keys(len(points)), return_index=True, return_inverse=True, return_counts=True
        )
        self.faces, self.use_cell, self.is_outer = faces.take(first), faces.owner, uses == 1
        self.face_centres, self.areas = self.faces.measure(points)
        second = faces.corners[faces.starts + 1]
        self.use_sign = np.where(second == second[first][self.use_face], 1, -1)
        self._turn_outwards()
        self.refuse(self.use_cell[uses[self.use_face] > 2], "share a face with two others")
        overlaps = np.abs(np.bincount(self.use_face, self.use_sign)) > 1
        self.refuse(self.use_cell[overlaps[self.use_face]], "are inverted, or overlap one that is")

    def _turn_outwards(self) -> None:
        """Make each use's sign that of the outward normal, and measure the cells."""
        cell, count, dimension = self.use_cell, self.count, self.dimension
        self.centres = self.members @ self.points / np.maximum(self.members.sum(axis=1), 1)[:, None]
        areas, arms = self.areas[self.use_face], self.face_centres[self.use_face]
        arms -= self.centres[cell]
        cones = dot(areas, arms) / dimension
        self.surfaces = np.bincount(cell, np.linalg.norm(areas, axis=1), count)
        # Some writers list the faces of a polyhedron in any sense. Their areas then do not cancel.
        gap = np.linalg.norm(sums(cell, areas * self.use_sign[:, None], count), axis=1)
        is_mixed = (gap > 1e-9 * self.surfaces)[cell]
        self.use_sign[is_mixed] = np.where(cones[is_mixed] < 0, -1, 1)
        self.is_reversed = np.bincount(cell, cones * self.use_sign, count) < 0
        self.use_sign[self.is_reversed[cell]] *= -1
        cones *= self.use_sign
        self.volumes = np.bincount(cell, cones, count)
        least = 1e-12 * self.surfaces ** (dimension / (dimension - 1))
        self.refuse(np.flatnonzero(self.volumes <= least), "are flat or inverted, with no volume")
        moments = sums(cell, cones[:, None] * arms, count) * dimension / (dimension + 1)
        self.centres += moments / self.volumes[:, None]

    def refuse(self, cells: np.ndarray, problem: str) -> None:
        """Raise an error if there are any such cells."""
        if not cells.size:
            return
        first, rows = int(cells.min()), np.unique(self.rows[cells])
        place = ", ".join(f"{along:.6g}" for along in self.centres[first])
        corners = self.points[self.members[[first]].indices]
        advice = "Repair the mesh there."
        gaps = np.abs(corners[:, None] - corners).max(axis=-1)
        if np.min(gaps, where=gaps > 0, initial=np.inf) < 1e-6 * np.abs(corners).max():
            advice = (
                "If the mesh is sound, its points have too few digits for cells so small and so "
                "far from the origin. Move it nearer, or save a VTU file in double precision."
            )
        raise InputError(
            f"Some cells of {self.where} {problem}: {rows.size:,} in all, such as cell "
            f"{self.rows[first]} at ({place}) m. {advice}"
        )

    @cached_property
    def on_boundary(self) -> np.ndarray:
        """For each point."""
        corners = self.faces.corners[self.faces.spread(self.is_outer)]
        return np.bincount(corners, minlength=len(self.points)) > 0

    def find(self, faces: Faces) -> np.ndarray:
        """The number of each of these faces, or -1."""
        keys = faces.keys(len(self.points))
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[found] == keys, found, -1)
