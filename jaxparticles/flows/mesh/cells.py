"""The cells of a mesh: their checks, their neighbours and their own coordinates.

Face i of a cell lies opposite its corner i, and a cell's corners are kept in rising order.
"""

from typing import NamedTuple

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import Numbers, as_numbers, known_value

NONE = -1  # in place of a cell
_FLAT = 16 * np.finfo(float).eps  # a height, over the size of the coordinates


class Cells(NamedTuple):
    """In d dimensions, a point's weights on corners 1 to d are `frame[1:] @ (x - frame[0])`."""

    corners: Numbers  # (cell, d + 1)
    neighbours: Numbers  # (cell, d + 1): across each face, or NONE
    frames: Numbers  # (cell, d + 1, d)
    precision: Numbers  # the relative rounding of the points as they were given


def place(points: np.ndarray) -> str:
    """The middle of some points, for a message."""
    return "(" + ", ".join(f"{x:.4g}" for x in np.atleast_2d(points).mean(0)) + ")"


def as_points(points: object) -> np.ndarray:
    known = known_value(array := as_numbers("points", points))
    if known is None or not isinstance(array, np.ndarray):
        raise InputError("points must be concrete: make them with NumPy, outside jit and grad.")
    if known.ndim != 2 or known.shape[1] not in (2, 3):
        raise InputError(f"points must have shape (point, 2) or (point, 3), not {known.shape}.")
    return known.astype(np.promote_types(known.dtype, np.float32))


def as_indices(name: str, value: object, count: int) -> np.ndarray:
    """Rows of indices into `count` points."""
    try:
        indices = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a concrete, rectangular array of indices.") from error
    if indices.ndim != 2 or not indices.size:
        raise InputError(
            f"{name} must have one or more rows of indices, not shape {indices.shape}."
        )
    if indices.dtype.kind not in "iu":
        raise InputError(f"{name} must hold whole numbers that index points, not {indices.dtype}.")
    low, high = indices.min(), indices.max()
    if low < 0 or high >= count:
        hint = " Indices count from 0, so subtract 1." if (low, high) == (1, count) else ""
        raise InputError(
            f"{name} holds the index {low if low < 0 else high}, but the points are numbered from "
            f"0 to {count - 1}.{hint}"
        )
    return indices.astype(np.int32)


def as_cells(cells: object, points: np.ndarray) -> np.ndarray:
    indices, d = as_indices("cells", cells, len(points)), points.shape[1]
    if indices.shape[1] != d + 1:
        kind = "triangles" if d == 2 else "tetrahedra"
        plane = " For triangles in a plane, give points[:, :2]." * (indices.shape[1] == 3)
        raise InputError(
            f"With points in {d}-D, cells must be {kind}, of shape (cell, {d + 1}), not "
            f"{indices.shape}.{plane} read_flow splits cells of other shapes."
        )
    return indices


def faces_of(corners: np.ndarray) -> np.ndarray:
    """(cell, face, corner of the face), each face in rising order."""
    count = corners.shape[1]
    return corners[:, [[j for j in range(count) if j != i] for i in range(count)]]


def keys_of(rows: np.ndarray) -> np.ndarray:
    """One integer for each row of indices, equal where the rows are."""
    base = int(rows.max()) + 1
    keys: np.ndarray = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max()) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _frames(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames, and d! times the signed volumes."""
    d = points.shape[1]
    frames, volumes = np.empty((len(corners), d + 1, d)), np.empty(len(corners))
    flat: np.ndarray = np.empty(len(corners), bool)
    for start in range(0, len(corners), 2**13):  # These stay in the cache.
        part = slice(start, start + 2**13)
        first, *others = at = points.T[:, corners[part].T].swapaxes(0, 1)
        edges = [other - first for other in others]
        if d == 2:
            normals = np.array([edges[1][::-1] * [[1], [-1]], edges[0][::-1] * [[-1], [1]]])
        else:
            normals = np.array([np.cross(edges[i - 2], edges[i - 1], axis=0) for i in range(3)])
        volume = (normals[0] * edges[0]).sum(0)
        flat[part] = abs(volume) <= _FLAT * abs(at).max((0, 1)) * abs(normals).max((0, 1))
        volumes[part], frames[part, 0] = volume, first.T
        frames[part, 1:] = np.moveaxis(normals / np.where(flat[part], 1, volume), -1, 0)
    if flat.any():
        cell = flat.argmax()
        raise InputError(
            f"Cell {cell}, at {place(points[corners[cell]])}, is degenerate: its points "
            f"{corners[cell].tolist()} enclose no {'area' if d == 2 else 'volume'} "
            f"({flat.sum():,} such cells in all). Mend the mesh there."
        )
    return frames, volumes


def _refuse_duplicates(corners: np.ndarray) -> None:
    keys = keys_of(corners)
    order = np.argsort(keys, kind="stable")
    if (same := np.flatnonzero(np.diff(keys[order]) == 0)).size:
        raise InputError(
            f"Cells {order[same[0]]} and {order[same[0] + 1]} are duplicates: they have the same "
            f"points ({same.size:,} repeats in all). Keep one of each."
        )


def _neighbours(points: np.ndarray, corners: np.ndarray, handed: np.ndarray) -> np.ndarray:
    count = corners.shape[1]
    faces = faces_of(corners).reshape(-1, count - 1)
    keys = keys_of(faces)
    order = np.argsort(keys)
    shared = np.diff(keys[order]) == 0
    one, other = order[:-1][shared], order[1:][shared]
    # Whatever the order of their corners, two neighbours lie on opposite sides of their face.
    side = (handed[:, None] ^ (np.arange(count) % 2 == 1)).ravel()
    folded, crowded = side[one] == side[other], shared[:-1] & shared[1:]
    if crowded.any() or folded.any():
        _refuse_duplicates(corners)
    if crowded.any():
        first = crowded.argmax()
        raise InputError(
            f"Cells {sorted((order[first : first + 3] // count).tolist())} overlap: all share the "
            f"face at {place(points[faces[order[first]]])}, which can have only two."
        )
    if folded.any():
        cell = np.bincount(np.concatenate([one[folded], other[folded]]) // count).argmax()
        raise InputError(
            f"Cell {cell}, at {place(points[corners[cell]])}, is inverted: it is folded over its "
            f"neighbours, so the mesh is tangled ({folded.sum():,} folded faces in all). Move its "
            "points back, or mesh that region again."
        )
    neighbours: np.ndarray = np.full(corners.size, NONE, np.int32)
    neighbours[one], neighbours[other] = other // count, one // count
    return neighbours.reshape(corners.shape)


def build_cells(points: np.ndarray, cells: np.ndarray) -> tuple[Cells, np.ndarray]:
    """With each cell's share of the volume. Refuses degenerate, repeated or inverted cells."""
    precision = np.asarray(max(float(np.finfo(points.dtype).eps), 1e-14))
    points, corners = points.astype(float), np.sort(cells, axis=1)
    frames, volumes = _frames(points, corners)
    neighbours = _neighbours(points, corners, volumes > 0)
    return Cells(corners, neighbours, frames, precision), abs(volumes) / abs(volumes).sum()
