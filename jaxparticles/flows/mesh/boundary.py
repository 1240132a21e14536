"""The boundary of a mesh: its faces, its named patches, and the holes that should not be there."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows.mesh.cells import NONE, Cells, as_indices, faces_of, keys_of, place

_TOUCHING = 1e-6  # a gap, over the width of the faces on its two sides
_NEAREST = 6  # faces, among which the other side of a crack is sought


def _normals(at: np.ndarray) -> np.ndarray:
    """Of faces given as (face, corner, axis). A segment's is on its left."""
    edge = at[:, 1] - at[:, 0]
    return edge[:, ::-1] * [-1, 1] if at.shape[2] == 2 else np.cross(edge, at[:, 2] - at[:, 0])


def boundary_of(points: np.ndarray, cells: Cells) -> np.ndarray:
    """The faces that have one cell, with their normals pointing into it."""
    cell, face = np.nonzero(cells.neighbours == NONE)
    faces = faces_of(cells.corners[cell])[np.arange(len(cell)), face]
    inward = points[cells.corners[cell, face]] - points[faces[:, 0]]
    is_right = (_normals(points[faces]) * inward).sum(1) > 0
    return np.where(is_right[:, None], faces, faces[:, ::-1])


def as_patches(patches: object, points: np.ndarray, boundary: np.ndarray) -> dict[str, np.ndarray]:
    """Each patch as rows of the boundary."""
    patches = {} if patches is None else patches
    if not isinstance(patches, Mapping) or not all(isinstance(name, str) for name in patches):
        raise InputError("patches must be a dict from names to arrays of faces.")
    given = {name: as_indices(f"Patch '{name}'", f, len(points)) for name, f in patches.items()}
    for name, faces in given.items():
        if faces.shape[1] != boundary.shape[1]:
            raise InputError(
                f"Patch '{name}' must have shape (face, {boundary.shape[1]}), not {faces.shape}."
            )
    keys = keys_of(np.sort(np.concatenate([boundary, *given.values()]), axis=1))
    own, *others = np.split(keys, np.cumsum([len(f) for f in (boundary, *given.values())])[:-1])
    order, found = np.argsort(own), {}
    for (name, faces), wanted in zip(given.items(), others, strict=True):
        rows = order[np.searchsorted(own, wanted, sorter=order).clip(max=len(own) - 1)]
        if (missing := own[rows] != wanted).any():
            face = faces[missing.argmax()]
            raise InputError(
                f"Patch '{name}' is not on the boundary: its face {face.tolist()}, at "
                f"{place(points[face])}, lies between two cells or belongs to none "
                f"({missing.sum():,} of {len(faces):,} faces). A quadrilateral must be split as "
                "its cell is, and a baffle needs its own points on each side."
            )
        found[name] = np.unique(rows).astype(np.int32)
    return found


def _refuse_cracks(at: np.ndarray, named: np.ndarray) -> None:
    """A crack is a face whose middle lies on another, back to back."""
    middle, normal, d = at.mean(1), _normals(at), at.shape[2]
    size = np.linalg.norm(normal, axis=1)
    normal, width = normal / size[:, None], size / np.ptp(at, axis=1).max(1) ** (d - 2)
    free = np.flatnonzero(~named)
    near = KDTree(middle).query(middle[free], min(_NEAREST, len(at)))[1]
    one, other = np.repeat(free, near.shape[1]), near.ravel()
    opposed = np.einsum("ij,ij->i", normal[one], normal[other]) < -0.999
    one, other = one[opposed], other[opposed]
    offset = middle[one] - at[other, 0]
    basis = np.concatenate([at[other, 1:] - at[other, :1], normal[other, None]], axis=1)
    *weights, gap = np.linalg.solve(basis.swapaxes(1, 2), offset[..., None])[..., 0].T
    within = np.min([*weights, 1 - sum(weights)], axis=0) > -_TOUCHING
    if (cracked := one[within & (abs(gap) < _TOUCHING * width[one])]).size:
        raise InputError(
            f"The mesh has a crack at {place(middle[cracked[0]])}: cells touch there but share no "
            f"face ({np.unique(cracked).size:,} faces in all). Merge duplicate points, and split "
            "neighbouring cells alike. If it is a baffle, name both its sides in patches."
        )


def _pieces(boundary: np.ndarray) -> np.ndarray:
    """Which connected piece each face belongs to. Pieces that only touch are kept apart."""
    d = boundary.shape[1]
    keys = keys_of(faces_of(np.sort(boundary, axis=1)).reshape(-1, d - 1))
    _, rim, counts = np.unique(keys, return_inverse=True, return_counts=True)
    joins = np.flatnonzero(counts[rim] == 2)
    one, other = (joins[np.argsort(rim[joins])] // d).reshape(-1, 2).T
    links = coo_array((np.ones(len(one)), (one, other)), shape=(len(boundary),) * 2)
    return connected_components(links, directed=False)[1]


def check_holes(points: np.ndarray, boundary: np.ndarray, patches: dict[str, np.ndarray]) -> None:
    """Refuse cracks and missing cells. What a patch names is meant to be there."""
    d = points.shape[1]
    named: np.ndarray = np.zeros(len(boundary), bool)
    for rows in patches.values():
        named[rows] = True
    at = points[boundary]
    _refuse_cracks(at, named)
    piece = _pieces(boundary)
    faces = np.bincount(piece)
    middle = np.stack([np.bincount(piece, x) for x in at.mean(1).T], 1) / faces[:, None]
    hollow = np.bincount(piece, (_normals(at) * (at[:, 0] - middle[piece])).sum(1)) > 0
    hollow &= np.bincount(piece, named) == 0
    advice = "If it is an obstacle, name its faces in patches."
    if (missing := hollow & (faces == d + 1)).any():
        raise InputError(
            f"The mesh has a hole at {place(middle[missing.argmax()])}, where a cell is missing "
            f"({missing.sum():,} in all). {advice}"
        )
    # A missing quadrilateral or hexahedron looks just like a small obstacle.
    if (small := hollow & (faces <= (4 if d == 2 else 12)) & (faces > d)).any():
        warnings.warn(
            f"The mesh has a hole at {place(middle[small.argmax()])}, so small that a cell may be "
            f"missing ({small.sum():,} in all). Particles stop there. {advice}",
            AccuracyWarning,
            stacklevel=5,
        )
