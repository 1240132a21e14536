"""How a surface's faces are joined: its holes, and normals that disagree."""

import warnings

import numpy as np

_LARGEST_HOLE = 12  # edges; a longer rim is taken for an opening that is meant
_WIDEST_BREAK = 3.5  # in a curve, as a multiple of the segments beside it


def where(points: np.ndarray) -> str:
    """The middle of some points, for a message."""
    middle = points.mean(axis=0)
    middle = np.where(abs(middle) < 1e-9 * abs(points).max(), 0, middle)
    return f"({', '.join(f'{x:.4g}' for x in middle)})"


def is_closed(name: str, points: np.ndarray, faces: np.ndarray, normals: np.ndarray) -> bool:
    """Whether the surface has an inside. Warns of the defects for which it has none."""
    # A joint is an edge between triangles, or a point between segments.
    start, end = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    if faces.shape[1] == 3:
        joint = np.minimum(start, end).astype(np.int64) * len(points) + np.maximum(start, end)
        sense = np.where(start < end, 1, -1)
    else:
        joint, sense = start, np.resize([1, -1], faces.size)
    _, joint, sharing = np.unique(joint, return_inverse=True, return_counts=True)
    balance, sharing = np.bincount(joint, sense)[joint], sharing[joint]
    if (turned := np.flatnonzero((sharing == 2) & (balance != 0))).size:
        first = where(points[[start[turned[0]], end[turned[0]]]])
        warnings.warn(
            f"{name} has inconsistent normals: neighbours face opposite ways in "
            f"{turned.size // 2:,} places, such as {first}. "
            "It stops particles all the same, but a release on its wrong side cannot be detected.",
            stacklevel=5,
        )
    elif (rim := np.flatnonzero(sharing == 1)).size:
        if faces.shape[1] == 3:
            holes = _holes(points, start[rim], end[rim], normals[rim // 3])
        else:
            holes = _breaks(points[start[rim]], points[end[rim]], sense[rim] < 0)
        if holes:
            count = "a hole" if len(holes) == 1 else f"{len(holes):,} holes"
            warnings.warn(
                f"{name} has {count}, where faces seem to be missing: at "
                f"{', '.join(map(where, holes[:3]))}{' and elsewhere' * (len(holes) > 3)}. "
                "Particles can pass through. Repair the surface, unless that is meant.",
                stacklevel=5,
            )
    # The two sides of a baffle share all their points, and enclose nothing.
    if not (sharing == 2).all() or turned.size:
        return False
    neighbours = np.bincount(joint, np.arange(faces.size) // faces.shape[1])[joint]
    return bool(np.ptp(neighbours.reshape(faces.shape), axis=1).all())


def _holes(
    points: np.ndarray, start: np.ndarray, end: np.ndarray, normals: np.ndarray
) -> list[np.ndarray]:
    """The points of each short rim whose filling would continue the surface around it.

    That does not hold for the end of a pipe, or for the outline of a plate.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(start)), (start, end)), (len(points),) * 2)
    rim = np.unique(connected_components(links, directed=False)[1][start], return_inverse=True)[1]

    def summed(vectors: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(rim, v) for v in vectors.T], axis=1)

    edges = np.bincount(rim)
    middle = (summed(points[start]) / edges[:, None])[rim]
    filling = summed(np.cross(points[end] - middle, points[start] - middle))
    around = summed(normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300))
    area = np.linalg.norm(filling, axis=1)
    outline = np.bincount(rim, np.linalg.norm(points[end] - points[start], axis=1))
    is_hole = (edges <= _LARGEST_HOLE) & ((filling * around).sum(axis=1) > 0.25 * area * edges)
    # A point in the middle of its neighbour's edge leaves a rim too, but no gap.
    is_hole &= area > 1e-7 * outline**2
    order = np.argsort(rim, kind="stable")
    rims = np.split(start[order], np.cumsum(edges)[:-1])
    return [points[rims[i]] for i in np.flatnonzero(is_hole)]


def _breaks(tips: np.ndarray, roots: np.ndarray, is_end: np.ndarray) -> list[np.ndarray]:
    """The pairs of loose ends of a curve that point at each other across a short gap."""
    from scipy.spatial import KDTree

    if is_end.all() or not is_end.any():
        return []
    ends, starts = np.flatnonzero(is_end), np.flatnonzero(~is_end)
    width, partner = KDTree(tips[starts]).query(tips[ends])
    starts = starts[partner]
    gap, is_break = tips[starts] - tips[ends], np.ones(len(ends), bool)
    for heading in (tips[ends] - roots[ends], roots[starts] - tips[starts]):
        length = np.linalg.norm(heading, axis=1)
        is_break &= (heading * gap).sum(axis=1) > 0.5 * length * width
        is_break &= width < _WIDEST_BREAK * length
    return list(np.stack([tips[ends], tips[starts]], axis=1)[is_break])
