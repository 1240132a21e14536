"""All that follows from a mesh's points and cells, whatever flows in it."""

import hashlib
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.mesh.boundary import as_patches, boundary_of, check_holes
from jaxparticles.flows.mesh.cells import Cells, build_cells
from jaxparticles.flows.mesh.recovery import Recovery, build_recovery
from jaxparticles.flows.mesh.search import Tree, build_tree
from jaxparticles.walls import Wall

_SAMPLE = 4096  # cells, for a median
_COARSEST = 0.01  # the share of a typical cell's height that rounding may take


class Geometry(NamedTuple):
    cells: Cells
    tree: Tree
    boundary: np.ndarray  # faces, with their normals into the fluid
    recovery: Recovery
    shares: np.ndarray  # of the volume, by point
    length: float  # of a typical cell
    needs_float64: bool


# The newest one is kept, so that another velocity on the same mesh costs little.
_newest: dict[bytes, Geometry] = {}
_walls: dict[bytes, Wall] = {}  # that were made since


def digest(*arrays: np.ndarray) -> bytes:
    found = hashlib.sha256()
    for array in arrays:
        found.update(f"{array.shape}{array.dtype}".encode())
        found.update(np.ascontiguousarray(array).data)
    return found.digest()


def _build(given: np.ndarray, indices: np.ndarray) -> Geometry:
    cells, volumes = build_cells(given, indices)
    points: np.ndarray = given.astype(float)
    boundary = boundary_of(points, cells)
    recovery = build_recovery(points, cells, volumes, boundary)
    shares = np.mean([np.bincount(corner, volumes, len(points)) for corner in cells.corners.T], 0)
    some = np.linspace(0, len(indices) - 1, _SAMPLE).astype(int)
    at, frames = points[cells.corners[some]], cells.frames[some]
    rounded = np.finfo(np.float32).eps * abs(at).max((1, 2)) * abs(frames[:, 1:]).max((1, 2))
    typical = float(np.median(np.ptp(at, axis=1).max(1))), bool(np.median(rounded) > _COARSEST)
    return Geometry(cells, build_tree(points, cells.corners), boundary, recovery, shares, *typical)


def geometry_of(
    points: np.ndarray, cells: np.ndarray, patches: object
) -> tuple[Geometry, dict[str, np.ndarray]]:
    """The checked geometry, and each patch as rows of its boundary."""
    if (geometry := _newest.get(key := digest(points, cells))) is None:
        _newest.clear()
        _walls.clear()
        geometry = _newest[key] = _build(points, cells)
    points = points.astype(float)
    named = as_patches(patches, points, geometry.boundary)
    check_holes(points, geometry.boundary, named)
    return geometry, named


def wall_of(points: np.ndarray, boundary: np.ndarray, rows: Any, /, **options: Any) -> Wall:
    """A wall on these rows of the boundary. Its surface is prepared once, whatever the options."""
    if taken := sorted(options.keys() & {"surface", "flip", "length_unit"}):
        raise InputError(f"A mesh's wall is where the mesh is, so it takes no {taken[0]}.")
    used, faces = np.unique(np.asarray(boundary)[rows], return_inverse=True)
    points = np.asarray(points)[used]
    wall = Wall(surface=(points, faces[:1]), **options)
    if (key := digest(points, faces)) not in _walls:
        # The mesh has been checked, and a patch has holes where other patches lie.
        with warnings.catch_warnings(action="ignore"):
            _walls[key] = Wall(surface=(points, faces), length_unit="m")
    return eqx.tree_at(lambda each: each.surface, wall, _walls[key].surface)
