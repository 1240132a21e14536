"""Walls of no thickness inside a mesh. Each of their sides needs points of its own."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def cut_along(
    simplices: np.ndarray, baffles: dict[str, np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Part the simplices at these facets, in a mesh of `count` points.

    Returns the new simplices, the point that each point is a copy of, and both sides of each wall.
    """
    on_baffle = np.bincount(np.concatenate([*baffles.values()]).ravel(), minlength=count) > 0
    near = np.flatnonzero(on_baffle[simplices].any(axis=1))
    corners, size = np.sort(simplices[near], axis=1), simplices.shape[1]
    # Each facet of those simplices, as places in the flat array of their corners.
    others = [[j for j in range(size) if j != i] for i in range(size)]
    places = np.arange(corners.size).reshape(corners.shape)[:, others].reshape(-1, size - 1)
    lists = [corners.ravel()[places], *(np.sort(facets, axis=1) for facets in baffles.values())]
    numbers = np.unique(np.concatenate(lists), axis=0, return_inverse=True)[1].ravel()
    own, *walls = np.split(numbers, np.cumsum([len(facets) for facets in lists])[:-1])

    order = np.argsort(own)
    is_open = (np.diff(own[order]) == 0) & ~np.isin(own[order[1:]], np.concatenate(walls))
    pairs = places[order[:-1][is_open]].ravel(), places[order[1:][is_open]].ravel()
    joints = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(corners.size,) * 2)
    side = connected_components(joints, directed=False)[1]

    flat, origins = corners.ravel(), np.arange(count)
    is_cut = on_baffle[flat]
    _, first, copy = np.unique(side[is_cut], return_index=True, return_inverse=True)
    kept = origins[~on_baffle]
    origins, renumbered = np.r_[kept, flat[is_cut][first]], np.cumsum(~on_baffle) - 1
    flat, simplices = renumbered[flat], renumbered[simplices]
    flat[is_cut] = len(kept) + copy
    simplices[near] = flat.reshape(corners.shape)
    sides = {
        name: flat[places[np.isin(own, wall)]] for name, wall in zip(baffles, walls, strict=True)
    }
    return simplices, origins, sides
