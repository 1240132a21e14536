"""Small meshes, made by splitting squares and cubes."""

import itertools

import numpy as np


def box(*shape, jitter=0.0, seed=0):
    """The unit square or cube. Its inner points move at random, by this share of a cell."""
    d, sizes = len(shape), np.add(shape, 1)
    points = np.indices(sizes).reshape(d, -1).T / shape
    moves = np.random.default_rng(seed).uniform(-jitter, jitter, points.shape) / shape
    points += moves * ((points > 0) & (points < 1))
    first = np.ravel_multi_index(np.indices(shape).reshape(d, -1), sizes)
    strides = np.ravel_multi_index(np.eye(d, dtype=int), sizes)
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return points, (first[:, None, None] + paths).reshape(-1, d + 1)


def graded(share, strength):
    """From 0 to 1, with the cells at 0 thinner by e^strength than those at 1."""
    return np.expm1(strength * share) / np.expm1(strength)


def bend(*shape, strength=8.0, turn=1.9 * np.pi):
    """Most of a ring between the radii 1 and 2, with very thin cells on the inner wall."""
    points, cells = box(*shape)
    radius, angle = 1 + graded(points[:, 1], strength), turn * points[:, 0]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]]), cells


def boundary(cells):
    count = cells.shape[1]
    faces = np.concatenate([np.sort(np.delete(cells, i, axis=1)) for i in range(count)])
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    return faces[counts == 1]


def within(points, cells, count, seed=0):
    """Random places in these cells or faces, as (place, axis); their rows; and their weights."""
    rng = np.random.default_rng(seed)
    rows = cells[rng.integers(len(cells), size=count)]
    weights = rng.dirichlet(np.ones(cells.shape[1]), count)
    return np.einsum("nk,nkd->nd", weights, points[rows]), rows, weights


def in_space(places):
    return np.pad(places, ((0, 0), (0, 3 - places.shape[1])))
