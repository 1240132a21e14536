"""Walls as lines and triangles to draw."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxparticles.walls import Wall, distance_to

_NODES = 128
_SECTIONS = 7  # across each axis, for a wall without triangles that is drawn in space
_MOST_TRIANGLES = 20_000
_COLOURS = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # Grey is for the tracks.


def wall_colour(number: int | np.ndarray) -> np.ndarray:
    return _COLOURS[number % len(_COLOURS)]


def triangles(wall: Wall, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A surface as (triangle, corner, 3). A curve in the plane spans the box along z."""
    assert wall.surface is not None
    corners = np.asarray(wall.surface.points, float)[np.asarray(wall.surface.faces)]
    if not wall.surface.is_planar:
        return corners
    bottom, top = (np.insert(corners, 2, z, axis=2) for z in (low[2], high[2]))
    return np.concatenate([np.hstack([bottom, top[:, 1:]]), np.hstack([top, bottom[:, :1]])])


def section(
    wall: Wall, low: np.ndarray, high: np.ndarray, axes: Sequence[int], level: float
) -> np.ndarray:
    """Where a wall meets the plane of two axes at this level, as (segment, end, 3)."""
    normal = 3 - sum(axes)
    if wall.surface is not None:
        start = triangles(wall, low, high)
        end = np.roll(start, -1, axis=1)
        is_above = start[..., normal] > level
        crosses = is_above != np.roll(is_above, -1, axis=1)  # two edges of a triangle, or none
        start, edge = start[crosses], (end - start)[crosses]
        share = (level - start[:, [normal]]) / edge[:, [normal]]
        return (start + share * edge).reshape(-1, 2, 3)
    lines = [np.linspace(low[axis], high[axis], _NODES) for axis in axes]
    points = np.full((3, _NODES, _NODES), level)
    points[list(axes)] = np.meshgrid(*lines)
    distance = np.asarray(distance_to(wall, jnp.asarray(points.reshape(3, -1)))[0], float)
    (curves,) = Figure().subplots().contour(*lines, distance.reshape(_NODES, _NODES), [0]).allsegs
    flat = np.concatenate([np.zeros((0, 2, 2)), *(np.stack([c[:-1], c[1:]], 1) for c in curves)])
    segments = np.full((len(flat), 2, 3), level)
    segments[..., list(axes)] = flat
    return segments


def lattice(wall: Wall, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Sections across each axis of a box, as (segment, end, 3)."""
    return np.concatenate(
        [
            section(wall, low, high, np.delete(range(3), normal).tolist(), level)
            for normal in range(3)
            for level in np.linspace(low[normal], high[normal], _SECTIONS)
        ]
    )


def coarsened(corners: np.ndarray) -> np.ndarray:
    """Few enough triangles to draw, by merging the corners within the cells of a lattice."""
    points, cells, kept = corners.reshape(-1, 3), 128, corners
    scaled = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    while len(kept) > _MOST_TRIANGLES:
        keys = np.round(scaled * cells).astype(int) @ (cells + 1) ** np.arange(3)
        _, merged, counts = np.unique(keys, return_inverse=True, return_counts=True)
        means = np.stack([np.bincount(merged, x) / counts for x in points.T], axis=1)
        faces = np.sort(merged.reshape(-1, 3), axis=1)
        faces = np.unique(faces[np.diff(faces, axis=1).all(axis=1)], axis=0)
        kept, cells = means[faces], cells * 2 // 3
    return kept
