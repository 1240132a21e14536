"""A surface of triangles, or a curve of segments, from a user's arrays or file."""

import os
import warnings

import equinox as eqx
import numpy as np

from jaxparticles.errors import InputError, unknown
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, is_traced
from jaxparticles.walls.defects import is_closed, where
from jaxparticles.walls.tree import Tree, tree_of

SurfaceLike = str | os.PathLike | tuple[ArrayLike, ArrayLike]

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9, "in": 0.0254}
_THINNEST = 1e-12  # a triangle's height over its length


class Surface(eqx.Module):
    points: Numbers  # (point, 3) in m, or (point, 2) in the plane
    faces: Numbers  # (triangle, 3), or (segment, 2) in the plane
    tree: Tree
    # These are arrays, so that another surface of the same size needs no new compilation.
    is_closed: Numbers
    holds_fluid: Numbers  # whether a closed surface has its normals inwards
    has_unit: Numbers  # whether the user has named its unit of length

    @property
    def is_planar(self) -> bool:
        return self.points.shape[1] == 2


def as_surface(given: SurfaceLike, length_unit: str | None, flip: bool) -> Surface:
    if length_unit is not None and str(length_unit) not in _METRES:
        raise unknown("length_unit", length_unit, _METRES)
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        points, faces = _checked(name, *_read(name))
    elif isinstance(given, tuple | list) and len(given) == 2:
        name = "The surface"
        points, faces = _checked(name, *given)
    else:
        raise InputError(
            "surface must be the path of an STL, OBJ or PLY file, or (points, triangles), not "
            f"{given!r:.60}."
        )
    points, faces = _merged(points * _METRES[length_unit or "m"], faces[:, ::-1] if flip else faces)
    corners = _corners(points, faces)
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    longest = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2).max(axis=1)
    sound = np.linalg.norm(areas, axis=1) > _THINNEST * longest
    if not sound.all():
        kind = "segments have no length" if faces.shape[1] == 2 else "triangles have no area"
        if not sound.any():
            raise InputError(f"{name} is degenerate: all its {kind}.")
        warnings.warn(
            f"{name} has degenerate faces, which are left out: {(~sound).sum():,} of its {kind}. "
            f"The first is number {sound.argmin()}, at {where(points[faces[sound.argmin()]])}.",
            stacklevel=4,
        )
    # A triangle whose corners lie on one line still joins its neighbours.
    joins = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
    closed = is_closed(name, points, faces[joins], areas[joins])
    volume = np.einsum("ti,ti->", areas, corners[:, 0] - corners[0, 0])
    if faces.shape[1] == 2:
        volume = np.einsum("ti,ti->", points[faces[:, 0]], points[faces[:, 1]][:, ::-1] * [-1, 1])
    flags = map(np.asarray, (closed, volume < 0, length_unit is not None))
    return Surface(points, faces[sound], tree_of(corners[sound]), *flags)


def _read(path: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        from jaxparticles.walls.files import read_triangles
    except ImportError as error:
        raise InputError(
            f"Reading the surface {path} needs the package vtk ({error}). "
            "Install it with: pip install 'jaxparticles[vtk]'"
        ) from error
    return read_triangles(path)


def _checked(name: str, points: object, faces: object) -> tuple[np.ndarray, np.ndarray]:
    if is_traced((points, faces)):
        raise InputError(
            "A surface is prepared with NumPy, so make its Wall outside jit, vmap and grad. There "
            "are no derivatives by its points."
        )
    xyz = np.asarray(as_numbers(f"{name}'s array of points", points), float)
    indices = np.asarray(as_numbers(f"{name}'s array of faces", faces))
    if not xyz.size or not indices.size:
        raise InputError(f"{name} is empty: it needs points, and at least one triangle.")
    if xyz.shape[1:] not in ((2,), (3,)) or indices.shape[1:] != xyz.shape[1:]:
        raise InputError(
            "A surface needs points (p, 3) and triangles (k, 3), or in the plane points (p, 2) and "
            f"segments (k, 2), not the shapes {xyz.shape} and {indices.shape}."
        )
    if (bad := (indices < 0) | (indices >= len(xyz)) | (indices % 1 != 0)).any():
        raise InputError(
            f"{name} has a bad index: face {np.argwhere(bad)[0, 0]} names point "
            f"{indices[bad][0]:.10g}, but the points are numbered from 0 to {len(xyz) - 1}."
        )
    return xyz, indices.astype(np.int32)


def _merged(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Only the points that are used, and each of them once."""
    used = np.flatnonzero(np.bincount(faces.ravel(), minlength=len(points)))
    # A seam's two sides may differ by rounding, as sin 0 and sin 2π do.
    keys = np.round(points[used] / (1e-13 * abs(points[used]).max() or 1))
    order = np.lexsort(keys.T)
    is_new = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)]
    numbers = np.zeros(len(points), np.int32)
    numbers[used[order]] = np.cumsum(is_new) - 1
    return points[used[order[is_new]]], numbers[faces]


def _corners(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(triangle, corner, 3). A segment becomes an upright triangle, which it cuts in half."""
    if points.shape[1] == 3:
        return points[faces]
    start, end = np.pad(points, ((0, 0), (0, 1)))[faces.T]
    rise = np.linalg.norm(end - start, axis=1, keepdims=True) * [0, 0, 0.5]
    return np.stack([start - rise, start + rise, end], axis=1)
