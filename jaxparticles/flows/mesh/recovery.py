"""The gradient at each point, from a quadratic that is fitted to the values round it.

The fit is linear in the values, so it is worked out once, as weights on differences.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from jaxparticles.flows.mesh.cells import Cells
from jaxparticles.numerics.arrays import Numbers

# A curvature that the points determine less well than this is left out, or they are widened.
_WEAK = 0.02
_HEAVIEST = 1e4  # of the weights in a fit
_BATCH = 2**14  # neighbours at once, which stay in the cache


class Recovery(NamedTuple):
    """The gradient at a point is the sum of `weights` times (value at `other` − its own)."""

    point: np.ndarray
    other: np.ndarray
    weights: np.ndarray  # (pair, axis)

    def gradient(self, values: Numbers) -> Numbers:
        """From (point, column) to (point, column, axis)."""
        count = len(values)
        if isinstance(values, jax.Array):
            terms = (values[self.other] - values[self.point])[..., None] * self.weights[:, None]
            return jax.ops.segment_sum(terms.astype(values.dtype), self.point, count)
        values = values - values.mean(0, dtype=float)
        found = np.empty((*values.shape, self.weights.shape[1]))
        for axis, weights in enumerate(self.weights.T):
            matrix = csr_array((weights, (self.point, self.other)), shape=(count, count))
            found[..., axis] = matrix @ values - matrix.sum(1)[:, None] * values
        return found


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))


def _flattest(normal: np.ndarray, stretch: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An inverse that takes the least curvature in space wherever the points leave it open.

    Across a mesh that is one cell thick, the field is then linear.
    """
    strength, modes = np.linalg.eigh(normal)
    weak = (strength < _WEAK)[:, None]
    inverse = np.where(weak, 0, modes / np.maximum(strength, _WEAK)[:, None]) @ _transposed(modes)
    stretch = stretch / abs(stretch).max((1, 2), keepdims=True)
    in_space = stretch.swapaxes(1, 2)[:, None] @ basis @ stretch[:, None]
    in_space = _transposed(in_space.reshape(len(normal), len(basis), -1))
    free = modes * weak
    return inverse - free @ np.linalg.pinv(in_space @ free, 1e-13) @ in_space @ inverse


def _fit(offsets: np.ndarray, metric: np.ndarray, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
    """From offsets (point, axis, neighbour) to weights of that shape, and which fits are sound."""
    _, d, count = offsets.shape
    # In these coordinates the neighbours spread alike in every direction, however flat the cells.
    stretch = np.linalg.inv(np.linalg.qr(offsets.swapaxes(1, 2), "r")).swapaxes(1, 2) * count**0.5
    even = stretch @ offsets
    # In a curved boundary layer, only the points straight across it show the slope. They are
    # near both in space and in cells. Either measure alone would favour others by chance.
    squares = [abs(np.einsum("pik,pik->pk", offsets, v)) for v in (offsets, metric @ offsets)]
    far = np.maximum(*(each / each.max(1, keepdims=True) for each in squares))
    weight = 1 / np.maximum(np.sqrt(far), 1 / _HEAVIEST)[:, None]
    i, j = np.array(list(itertools.combinations_with_replacement(range(d), 2))).T
    scale = np.where(i == j, 1, np.sqrt(2))
    linear, square = even * weight, even[:, i] * even[:, j] * scale[:, None] * weight
    slope = np.linalg.inv(linear @ _transposed(linear)) @ linear
    leak = slope @ _transposed(square)  # the slope that each curvature would feign
    rest = square - _transposed(leak) @ linear
    normal = rest @ _transposed(rest) / count
    ridge = 1e-9 + 1e-14 * np.trace(normal, axis1=1, axis2=2)[:, None, None]
    inverse = np.linalg.inv(normal + ridge * np.eye(len(i)))
    inverse += ridge * (inverse @ inverse)
    sound = abs(np.trace(inverse, axis1=1, axis2=2)) < 1 / _WEAK
    if is_last and not sound.all():
        basis = np.zeros((len(i), d, d))
        basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1 / scale
        inverse[~sound] = _flattest(normal[~sound], stretch[~sound], basis)
    weights = (slope - leak @ inverse @ rest / count) * weight
    # This takes out what rounding did to the slope of a linear field.
    weights = np.linalg.inv(weights @ _transposed(even)) @ weights
    return _transposed(stretch) @ weights, sound | is_last


def _metrics(frames: np.ndarray, volumes: np.ndarray, touches: csr_array) -> np.ndarray:
    """At each point, the matrix that measures a squared distance in the cells round it."""
    slopes = frames[:, 1:]
    first = np.einsum("cij->cj", slopes)
    each = slopes.swapaxes(1, 2) @ slopes + first[:, :, None] * first[:, None]
    summed = touches.T @ (volumes[:, None] * each.reshape(len(each), -1))
    return summed.reshape(-1, *each.shape[1:])


def build_recovery(
    points: np.ndarray, cells: Cells, volumes: np.ndarray, boundary: np.ndarray
) -> Recovery:
    """Each point takes its neighbours, then theirs too, until they determine a quadratic."""
    corners = cells.corners
    (count, d), starts = (
        points.shape,
        np.arange(0, corners.size + 1, corners.shape[1], dtype=np.int32),
    )
    touches = csr_array(
        (np.ones(corners.size, bool), corners.ravel(), starts), (len(corners), count)
    )
    adjacent, metrics = touches.T.tocsr() @ touches, _metrics(cells.frames, volumes, touches)
    unknowns, on_boundary = d * (d + 3) // 2, np.bincount(boundary.ravel(), minlength=count) > 0
    left = np.flatnonzero(np.diff(adjacent.indptr))
    reach, found = adjacent[left], []
    for ring in (1, 2, 3):
        sizes = np.diff(reach.indptr) - 1
        done: np.ndarray = np.zeros(len(left), bool)
        due = (ring == 3) | (sizes > unknowns) & ((ring == 2) | ~on_boundary[left])
        for size in np.unique(sizes[due]):
            alike = np.flatnonzero(due & (sizes == size))
            for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * size // _BATCH)):
                own = left[rows, None]
                others = reach.indices[reach.indptr[rows, None] + np.arange(size + 1)]
                others = others[others != own].reshape(len(rows), size)
                is_last = ring == 3 or (ring == 2 and size > 2 * unknowns)
                offsets = _transposed(points[others] - points[own])
                weights, sound = _fit(offsets, metrics[left[rows]], is_last)
                done[rows] = sound
                pairs = np.repeat(own[sound], size).astype(np.int32), others[sound].ravel()
                found.append((*pairs, _transposed(weights[sound]).reshape(-1, d)))
        left, reach = left[~done], reach[np.flatnonzero(~done)] @ adjacent
    return Recovery(*map(np.concatenate, zip(*found, strict=True)))
