"""The integral over the past that gives c."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.wake.modes import follow
from jaxparticles.wake.past import GRADIENT, RATE, SLIP, VECTORS, Past, Sample, ratio, twist
from jaxparticles.wake.quadrature import Quadrature

# After this many flow times a steady strain has squeezed its response between the directions.
_LONGEST_STRAIN = 25.0


class Response(NamedTuple):
    """c, and what shows whether the window of the births was long enough."""

    c: Float[Array, "vector 3 n"]
    oldest: Float[Array, " n"]  # the size of what the oldest quarter of the births add to c[u]
    window: Float[Array, " n"]
    mean: Sample  # over the window


def _ages(births: int, spread: Array) -> tuple[Array, Array]:
    """The ages of the births, and of the old edges of their sources, as a share of the window.

    They are even in √age at first, which removes the integrand's singularity. Then they are nearly
    even in the age, or in its logarithm if `spread` is large.
    """
    x = np.arange(1, 2 * births + 1)[:, None] / (2 * births)
    x = (x * np.sqrt(2 / (1 + x))).astype(spread.dtype)
    ages = (jnp.sinh(x * spread) / jnp.sinh(spread)) ** 2
    return ages[::2], ages[1::2]


def _at_centres(cells: Array) -> Array:
    """Values at the cells' centres, from their means. Unlike samples, means cannot alias."""
    change = jnp.diff(cells, axis=0, prepend=-cells[:1])
    return cells - jnp.diff(change, axis=0, append=change[-1:]) / 24


def steadiness(mean: Sample) -> Array:
    """One if the gradient has not changed over the window, and near zero if it has no mean."""
    # An extrapolated gradient can exceed the rate, which is held.
    return jnp.minimum(ratio((mean[GRADIENT] ** 2).sum(axis=0), mean[RATE] ** 2), 1)


# A derivative traces a run several times, and then finds this part ready.
@partial(jax.jit, static_argnames=("quadrature", "skipped"))
def response(
    past: Past, now: Sample, quadrature: Quadrature, viscosity: Array | None, skipped: int = 0
) -> Response:
    """c[f] for each of the past's vectors, but for the first `skipped`.

    With the kinematic `viscosity` the first vector sweeps the wake away; without, nothing does.
    """
    births, count = quadrature.births, now.shape[-1]
    window = past.age_at_window(quadrature.window)
    mean = past.integrals(window[None], now, slice(None))[0] / window
    # Beyond the window, a steady shear's response goes on as a power of the age, with the
    # coefficient of the oldest births. In other flows it has faded or it oscillates.
    steady, kind = steadiness(mean), twist(mean[GRADIENT].reshape(3, 3, count))
    lasting = steady * (1 - kind**2)
    # Where that holds, few births are better spent on a shorter window.
    reach = quadrature.window * (1 - min(8 / births, 0.45) * lasting**4)
    reach -= (steady * jnp.maximum(kind, 0)) ** 2 * max(quadrature.window - _LONGEST_STRAIN, 0)
    window = past.age_at_window(reach)
    # A fast slip sweeps the wake away in a time ν/u², which the youngest cells must resolve.
    swept = 0 * window if viscosity is None else (now[SLIP] ** 2).sum(axis=0) * window / viscosity
    ages, edges = _ages(births, jnp.arcsinh(jnp.sqrt(0.01 + swept / 30)))

    def between(ages: Array, rows: slice) -> Array:
        return jnp.diff(past.integrals(ages * window, now, rows), axis=0, prepend=0)

    middles = ages - jnp.diff(ages, axis=0, prepend=0) / 2
    halves = jnp.stack([middles, ages], axis=1).reshape(-1, count)
    strain, drift = between(halves, GRADIENT).reshape(births, 2, 3, 3, count), None
    if viscosity is not None:
        drift = between(halves, SLIP).reshape(births, 2, 3, count) / jnp.sqrt(viscosity * window)
    wanted = slice(VECTORS.start + 3 * skipped, None)
    sources = _at_centres(between(edges, wanted)) / (window * ages**1.5)[:, None]
    tail = past.tail(window, wanted)

    shares = np.clip(np.arange(births) + 1 - 0.85 * births, 0, 1).astype(now.dtype)
    shed = sources + (shares / shares.sum())[:, None, None] * lasting * tail
    shed = shed.reshape(births, -1, 3, count).swapaxes(1, 2)
    felt = follow(ages, strain, drift, shed, quadrature.degree).swapaxes(1, 2)
    still = (sources.sum(axis=0) + tail).reshape(felt.shape[1:])
    unit, oldest = 2 * jnp.sqrt(np.pi * window), felt[3 * births // 4 :, 0].sum(axis=0)
    oldest = jnp.linalg.norm(jax.lax.stop_gradient(oldest / unit), axis=0)
    return Response((still - felt.sum(axis=0)) / unit, oldest, window, mean)
