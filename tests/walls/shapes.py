"""Surfaces whose distances are known, for the tests."""

import numpy as np
from scipy.spatial.transform import Rotation

# Faces along the axes would hide rounding.
TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def sheet(nodes):
    """Triangles through a grid of points (i, j, 3). The normals are along i × j."""
    number = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    a, b, c, d = number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]
    return nodes.reshape(-1, 3), np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)


def joined(*surfaces):
    first = np.cumsum([0, *(len(points) for points, _ in surfaces)])
    faces = [faces + first[i] for i, (_, faces) in enumerate(surfaces)]
    return np.vstack([points for points, _ in surfaces]), np.vstack(faces)


def plate(corner, u, v, cells=(1, 1)):
    s, t = np.meshgrid(*(np.linspace(0, 1, n + 1) for n in cells), indexing="ij")
    return sheet(np.asarray(corner) + s[..., None] * u + t[..., None] * v)


def box(cells=2):
    """The unit cube, with the fluid inside."""
    x, y, z = np.eye(3)
    sides = [(0 * x, x, y), (0 * x, y, z), (0 * x, z, x), (z, y, x), (x, z, y), (y, x, z)]
    return joined(*(plate(*side, (cells, cells)) for side in sides))


def pipe(around, along, length=4.0):
    """Of radius 1, along x, open at both ends and with the fluid inside."""
    x, turn = np.meshgrid(
        np.linspace(0, length, along + 1), np.linspace(0, 2 * np.pi, around + 1), indexing="ij"
    )
    return sheet(np.stack([x, np.cos(turn), np.sin(turn)], axis=-1))


def circle(count):
    """Of radius 1, with the fluid outside."""
    turn = -2 * np.pi * np.arange(count) / count
    number = np.arange(count)
    return np.c_[np.cos(turn), np.sin(turn)], np.c_[number, np.roll(number, -1)]
