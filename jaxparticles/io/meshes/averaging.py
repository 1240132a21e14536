"""From values on cells or faces to values at their points, exactly for a linear field.

A point first takes the mean of the cells around it, weighted by the inverse of their volumes. That
is the value at the same mean of their centres, which on a graded box is the point itself. A
gradient, fitted to the neighbours' means, then carries it the rest of the way. A fit to the cells
alone would not do: in thin layers on a curved wall it extrapolates by many layers.
"""

import numpy as np
from scipy import sparse

from jaxparticles.io.meshes.faces import Faces, dot, runs, sums
from jaxparticles.io.meshes.polytopes import links

_REACH = 4  # how many times the spread of its data a fit may be extended


def _slope_weights(
    arms: np.ndarray, row: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights that turn differences along `arms` into that along the offset of their row.

    Also returns which rows have a direction that their arms do not span. It is left out.
    """
    moments = np.stack([sums(row, arms * arm[:, None], len(offsets)) for arm in arms.T], axis=-1)
    spreads, directions = np.linalg.eigh(moments)
    along = np.einsum("ijk,ij->ik", directions, offsets)
    least = 1e-13 * spreads[:, -1:]
    is_known = (spreads > least) & (along**2 < _REACH**2 * spreads)
    solved = np.einsum("ijk,ik->ij", directions, along / np.where(is_known, spreads, np.inf))
    return dot(arms, solved[row]), (~is_known & (along**2 > least)).any(axis=1)


def blending(points: np.ndarray, corners: sparse.csr_array, places: np.ndarray) -> sparse.csr_array:
    """Gives the value at each place from those at its corners, exactly if they are linear."""
    counts = np.diff(corners.indptr)
    row, means = runs(counts)[0], corners @ points / counts[:, None]
    slopes = _slope_weights(points[corners.indices] - means[row], row, places - means)[0]
    weights = 1 / counts[row] + slopes
    return sparse.csr_array((weights, corners.indices, corners.indptr), shape=corners.shape)


class Averaging:
    """Takes values on some cells or faces to the points that those have."""

    def __init__(
        self,
        points: np.ndarray,
        members: sparse.csr_array,
        centres: np.ndarray,
        sizes: np.ndarray,
        faces: Faces,
    ) -> None:
        """`members` links each cell to its points. The sides of `faces` join the neighbours."""
        self.points = np.flatnonzero(members.sum(axis=0))
        weights = sparse.csr_array((sparse.diags_array(1 / sizes) @ members).T)[self.points]
        self.mean = sparse.diags_array(1 / weights.sum(axis=1)) @ weights
        places = self.mean @ centres
        offsets = points[self.points] - places
        sides = links(faces.corners, faces.following(), (len(points),) * 2)
        near = (sides + sides.T)[self.points][:, self.points]
        self._slope, is_poor = _slope(near, places, offsets)
        if is_poor.any():  # in a corner, the neighbours' neighbours are needed too
            wider = sparse.diags_array(1.0 * is_poor) @ near @ near
            self._slope, _ = _slope(near + wider, places, offsets)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        means = self.mean @ values
        return means + self._slope @ means


def _slope(
    near: sparse.csr_array, places: np.ndarray, offsets: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    row, column = near.nonzero()
    weights, is_poor = _slope_weights(places[column] - places[row], row, offsets)
    matrix = sparse.csr_array((weights, (row, column)), shape=near.shape)
    return matrix - sparse.diags_array(matrix.sum(axis=1)), is_poor
