"""Lists of polygons of any size, in flat arrays. In the plane, a face is a segment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def runs(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these sizes laid end to end: the run of each entry, and its place in that."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def sums(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows that have each index."""
    return np.stack([np.bincount(index, column, count) for column in values.T], axis=-1)


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", one, other)


def facet_areas(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The normals of triangles or segments, as long as those are large."""
    first = points[facets[:, 0]]
    side = points[facets[:, 1]] - first
    if facets.shape[1] == 2:
        return side[:, ::-1] * [1, -1]
    return np.cross(side, points[facets[:, 2]] - first) / 2


@dataclass(frozen=True)
class Faces:
    """Each face's points in order around it, and the row of the file's cell that it belongs to."""

    corners: np.ndarray
    sizes: np.ndarray
    owner: np.ndarray

    @classmethod
    def alike(cls, corners: np.ndarray, owner: np.ndarray) -> "Faces":
        """From an array with one face in each row."""
        return cls(corners.ravel(), np.full(len(corners), corners.shape[1]), owner)

    @classmethod
    def joined(cls, parts: Sequence["Faces"]) -> "Faces":
        arrays = zip(*((part.corners, part.sizes, part.owner) for part in parts), strict=True)
        return cls(*map(np.concatenate, arrays))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value of each face, at each of its corners."""
        return np.repeat(values, self.sizes, axis=0)

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each face, from those at its corners."""
        return operation.reduceat(values, self.starts)

    def following(self) -> np.ndarray:
        """The point that comes after each corner."""
        after = np.roll(self.corners, -1)
        after[self.starts + self.sizes - 1] = self.corners[self.starts]
        return after

    def take(self, chosen: np.ndarray) -> "Faces":
        """The faces with these indices, or for which this is true."""
        sizes = self.sizes[chosen]
        face, place = runs(sizes)
        return Faces(self.corners[self.starts[chosen][face] + place], sizes, self.owner[chosen])

    def renumbered(self, numbers: np.ndarray, least: int) -> "Faces":
        """With new numbers for the points. A face left with under `least` corners is dropped."""
        faces = Faces(numbers[self.corners], self.sizes, self.owner)
        differs = faces.corners != faces.following()
        if differs.all():
            return faces
        sizes = faces.reduce(np.add, differs)
        return Faces(faces.corners[differs], sizes, self.owner).take(sizes >= least)

    def from_lowest(self) -> "Faces":
        """The same polygons, each beginning at its point of the lowest number."""
        lowest = self.spread(self.reduce(np.minimum, self.corners))
        face, place = runs(self.sizes)
        shift = self.reduce(np.maximum, place * (self.corners == lowest))
        turned = self.corners[self.starts[face] + (place + shift[face]) % self.sizes[face]]
        return Faces(turned, self.sizes, self.owner)

    def sides(self) -> "Faces":
        """The segments around the polygons."""
        return Faces.alike(np.c_[self.corners, self.following()], self.spread(self.owner))

    def sides_among(self, is_kept: np.ndarray) -> "Faces":
        """The segments between kept points, of the polygons that have other points too."""
        sides = self.take(~self.reduce(np.logical_and, is_kept[self.corners])).sides()
        return sides.take(is_kept[sides.corners].reshape(-1, 2).all(axis=1))

    def keys(self, count: int) -> np.ndarray:
        """Numbers that are equal for faces with the same points, of the `count` that there are."""
        marks = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
        return self.reduce(np.add, marks[self.corners])

    def measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centroids, and the normals times the areas."""
        corners = points[self.corners]
        middle = self.reduce(np.add, corners) / self.sizes[:, None]
        if points.shape[1] == 2:
            return middle, facet_areas(points, self.corners.reshape(-1, 2))
        corners -= self.spread(middle)
        after = points[self.following()] - self.spread(middle)
        sectors = np.cross(corners, after) / 2
        area = self.reduce(np.add, sectors)
        weight = dot(sectors, self.spread(area))[:, None]
        moment, total = (self.reduce(np.add, v) for v in (weight * (corners + after) / 3, weight))
        return middle + moment / np.where(total > 0, total, 1), area
