"""Paths with their responses by quadrature, which are what the surrogate learns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from experiments.wake_surrogate.paths import PARTS, Paths, sample_times
from jaxparticles.wake.past import Past, sample
from jaxparticles.wake.quadrature import Quadrature
from jaxparticles.wake.response import response

FINE, COARSE = Quadrature.at(2), Quadrature.at(0.8)


class Examples(NamedTuple):
    """Each array has the path first, and most have the step last."""

    mean: np.ndarray  # (path, 15, step): the gradient, the drift and the slip over each step
    end: np.ndarray  # and at its end
    response: np.ndarray  # (path, 2, 3, step): c[u], and B c[u] + c[K u]


def _basset(t: np.ndarray) -> np.ndarray:
    """The matrix of B, for values that are linear between the times and begin with an impulse."""
    roots = np.sqrt(np.maximum(t - t[:, None], 0))
    sums = roots[:-1] + roots[1:]
    on_changes = 2 / np.sqrt(np.pi) / np.where(sums > 0, sums, np.inf)
    matrix = -np.diff(on_changes, axis=0, prepend=0, append=0)
    # The first value makes Simpson's rule exact for the impulse over the first cell.
    matrix[0] += np.r_[5.343 / np.sqrt(2 * t[1]), t[1:] ** -0.5] / np.sqrt(np.pi)
    return matrix


def _cells(values: np.ndarray) -> np.ndarray:
    """Means over pairs of intervals, by Simpson's rule."""
    return (values[..., :-1:2] + 4 * values[..., 1::2] + values[..., 2::2]) / 6


@jax.jit
def _example(gradient: jax.Array, slip: jax.Array, drift: jax.Array) -> jax.Array:
    steps = slip.shape[-1] // PARTS
    t = sample_times(steps)
    spread = CubicSpline(np.sqrt(t[::PARTS]), np.eye(steps + 1), axis=1)(np.sqrt(t))[1:]
    basset, gaps = _basset(t).astype(slip.dtype), np.diff(t[::2]).astype(slip.dtype)
    back = PARTS // 2 * np.arange(1, steps + 1) - np.arange(1, len(gaps) + 1)[:, None]

    def since(cells: jax.Array) -> jax.Array:
        """From each cell's start to each step's end, with the cell first."""
        sums = jnp.where(back >= 0, cells[..., np.maximum(back, 0)], 0).cumsum(axis=-2)
        sums = jnp.moveaxis(sums, -2, 0)
        return jnp.concatenate([0 * sums[:1], sums])

    def responses(quadrature: Quadrature, *vectors: jax.Array) -> jax.Array:
        samples = sample(gradient, drift, *vectors)
        past = Past(since(jnp.asarray(gaps)), since(_cells(samples) * gaps))
        return response(past, samples[:, PARTS::PARTS], quadrature, 1.0, skipped=1).c

    spread = spread.astype(slip.dtype)
    c, of_history = responses(FINE, slip, slip @ basset + responses(COARSE, slip)[0] @ spread)
    return jnp.stack([c, (c @ spread @ basset)[:, PARTS::PARTS] + of_history])


def examples(paths: Paths) -> Examples:
    gradient, slip, drift = (np.asarray(v, np.float32) for v in paths)
    found = np.array([_example(*path) for path in zip(gradient, slip, drift, strict=True)])
    rows = np.concatenate([gradient.reshape(len(slip), 9, -1), drift, slip], axis=1)
    mean = _cells(rows).reshape(*rows.shape[:2], -1, PARTS // 2).mean(axis=-1)
    return Examples(mean, rows[..., PARTS::PARTS], found)
