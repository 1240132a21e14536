"""The Gauss-Newton information JᵀJ, in time and memory proportional to the number of tracks.

A track's own parameters touch no other track, so the matrix has the shape of an arrow. It is
kept as a square root, because forming JᵀJ would hide the difference between weak and null
directions in rounding.
"""

from typing import NamedTuple

import numpy as np

from jaxparticles.inference.parameters.coordinates import Point

# A direction is null if a natural unit along it moves the tracks by less than this share of
# their extent, or of what the strongest direction does.
_NULL_BESIDE_EXTENT, _NULL_BESIDE_STRONGEST = 1e-9, 1e-12


class _Inverse(NamedTuple):
    own: np.ndarray  # (track, own, own), with the shared parameters held
    follow: np.ndarray  # (track, own, shared): how a track's own answer a shared change
    shared: np.ndarray  # (shared, shared), with each track's own left free
    rank: int


def _triangle(rows: np.ndarray) -> np.ndarray:
    """A square R with RᵀR = rowsᵀ rows."""
    missing = max(rows.shape[-1] - rows.shape[-2], 0)
    padded = np.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, missing), (0, 0)])
    return np.asarray(np.linalg.qr(padded, "r"))


class Information:
    """From a whitened Jacobian (track, row, coordinate) whose first `shared` columns are shared.

    `reach` is the whitened size, for each track, of a shift by the tracks' extent.
    """

    def __init__(self, jacobian: np.ndarray, shared: int, reach: np.ndarray) -> None:
        own = jacobian.shape[-1] - shared
        root = _triangle(np.roll(jacobian, own, axis=-1))
        left, singular, self._axes = np.linalg.svd(root[:, :own, :own])
        self._coupling = left.mT @ root[:, :own, own:]
        self._rest = root[:, own:, own:]
        strongest = np.abs(root).max(axis=(1, 2))
        null = np.maximum(_NULL_BESIDE_EXTENT * reach, _NULL_BESIDE_STRONGEST * strongest)
        self._singular = np.where(singular > null[:, None], singular, 0)
        self._null = float(np.linalg.norm(null))

    def _inverse(self, shared: float, own: np.ndarray | float, keep_null: bool) -> _Inverse:
        """With `shared` and `own` added to the diagonal."""
        added = np.reshape(own, (-1, 1))
        inverse = 1 / (self._singular**2 + added)
        follow = -self._axes.mT @ ((self._singular * inverse)[..., None] * self._coupling)
        rows = np.concatenate([self._rest, np.sqrt(added * inverse)[..., None] * self._coupling], 1)
        rows = rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])
        _, singular, axes = np.linalg.svd(_triangle(rows))
        singular = np.where(singular > self._null, singular, 0)
        outer = 1 / (singular**2 + shared)
        if not keep_null:
            inverse, outer = inverse * (self._singular > 0), outer * (singular > 0)
        return _Inverse(
            self._axes.mT @ (inverse[..., None] * self._axes),
            follow,
            axes.T @ (outer[:, None] * axes),
            int(np.count_nonzero(self._singular) + np.count_nonzero(singular)),
        )

    def rank(self) -> int:
        return self._inverse(1.0, 1e-30, False).rank

    def solve(self, gradient: Point, shared: float, own: np.ndarray | float) -> Point:
        """(JᵀJ + damping)⁻¹ gradient, with no part along a null direction."""
        inverse = self._inverse(shared, own, keep_null=False)
        step = inverse.shared @ (
            gradient.shared + np.einsum("tos,to->s", inverse.follow, gradient.own)
        )
        return Point(step, (inverse.own @ gradient.own[..., None])[..., 0] + inverse.follow @ step)

    def covariance(self, prior: float) -> np.ndarray:
        """For each track, that of the shared coordinates and its own, under a normal prior."""
        own, follow, shared, _ = self._inverse(prior**-2, prior**-2, keep_null=True)
        cross = follow @ shared
        shared = np.broadcast_to(shared, (len(own), *shared.shape))
        return np.block([[shared, cross.mT], [cross, own + cross @ follow.mT]])
