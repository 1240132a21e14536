"""Particles over a slice of a flow's vorticity."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_positive, as_scalar
from jaxparticles.numerics.boxes import as_box
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.plotting.tracks import axes_or_new
from jaxparticles.plotting.view import (
    MOST_STRETCH,
    UNDEFINED,
    evenly,
    length_text,
    metres,
    plane_axes,
)
from jaxparticles.statistics.neighbours import wrapped
from jaxparticles.statistics.pairs import as_vectors

_PIXELS = 160
_SLAB = 0.05  # of the picture's longer side
_MARGIN = 0.06
_MOST_DOTS = 20_000
_COLOURS = colormaps["RdBu_r"].with_extremes(bad=UNDEFINED)
_PALE = 1.4  # the scale reaches beyond the values, so that black dots show everywhere


@jit_afresh
def _vorticity(flow: Flow, time: Numbers, points: Numbers) -> jax.Array:
    def curl(x: jax.Array) -> jax.Array:
        velocity, d = flow._gradient_at(x, time)
        spin = jnp.stack([d[2, 1] - d[1, 2], d[0, 2] - d[2, 0], d[1, 0] - d[0, 1]])
        return jnp.where(jnp.isfinite(velocity).all(), spin, jnp.nan)

    return jax.vmap(curl)(points)


def plot_vorticity(
    flow: Flow,
    time: float,
    position: ArrayLike,
    *,
    plane: str | None = None,
    box: ArrayLike | None = None,
    thickness: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a slice of the vorticity at one time, and the particles that lie close to it.

    The slice passes through the median particle. Its colours show the component of the vorticity
    that is normal to it.

    Args:
        flow: The flow.
        time: The time in s.
        position: The particles' positions at that time, in m, with shape (particle, 3). Those
            with NaN are left out.
        plane: The horizontal and the vertical axis, such as "xz". The default is the plane in
            which the particles lie, or else the one in which the flow turns most.
        box: The periodic length in m, or three, as in `pair_statistics`. The particles are then
            wrapped into the box, and the picture shows all of it. A `NavierStokes` flow gives its
            own.
        thickness: The thickness in m of the slab whose particles are drawn. The default is a
            twentieth of the picture's longer side, or no limit if the vorticity is the same in
            every slice.
        ax: The matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The axes. Save the picture with `ax.figure.savefig("vorticity.png")`.

    Example:
        >>> from jaxparticles.plotting import plot_vorticity
        >>> position = np.random.default_rng(0).uniform(size=(100, 3))
        >>> plot_vorticity(jp.flows.shear(), 0.0, position).get_ylabel()
        'z'
    """
    if not isinstance(flow, Flow):
        raise InputError(f"flow must be a flow, not {type(flow).__name__}.")
    box = flow.length if box is None and isinstance(flow, NavierStokes) else box
    lengths, points = as_box(box), as_vectors("position", position)
    points = wrapped(points[np.isfinite(points).all(axis=1)], lengths)
    if not len(points):
        raise InputError("There is nothing to draw: position holds no particle without NaN.")
    instant = np.asarray(as_scalar("time", time), float)
    flow = flow._during(float(instant), float(instant))

    def vorticity(at: np.ndarray) -> np.ndarray:
        return np.asarray(_vorticity(flow, instant, at.reshape(-1, 3))).reshape(at.shape)

    if plane is None:
        # As many points as the picture has, so that one compilation serves both.
        normal = _normal(points, vorticity(np.resize(points, (_PIXELS**2, 3))))
        axes = [axis for axis in range(3) if axis != normal]
    else:
        axes = plane_axes(plane)
        normal = 3 - sum(axes)
    low, high = _limits(points, lengths, axes)
    level, size = np.sort(points[:, normal])[len(points) // 2], high - low
    pixels = np.full((_PIXELS, _PIXELS, 3), level)
    middles = low + np.outer(np.arange(_PIXELS) + 0.5, size) / _PIXELS
    pixels[..., axes] = np.stack(np.meshgrid(*middles.T), axis=-1)
    vectors = vorticity(pixels)
    values = vectors[..., normal]
    strongest = np.fmax.reduce(abs(values), axis=None, initial=0)
    if thickness is not None:
        slab = float(as_positive("thickness", thickness))
    else:
        pixels[..., normal] = np.resize(points[:, normal], values.shape)
        same = np.allclose(
            vorticity(pixels), vectors, rtol=0, atol=1e-4 * strongest, equal_nan=True
        )
        slab = np.inf if same else _SLAB * size.max()
    near = points[abs(points[:, normal] - level) <= slab / 2]

    ax, name, limit = axes_or_new(ax), "xyz"[normal], _PALE * strongest or 1
    extent = low[0], high[0], low[1], high[1]
    image = ax.imshow(values, _COLOURS, vmin=-limit, vmax=limit, origin="lower", extent=extent)
    ax.figure.colorbar(image, ax=ax, label=f"vorticity along {name} (1/s)")
    x, y = near[evenly(len(near), _MOST_DOTS)][:, axes].T
    ax.scatter(x, y, np.clip(3000 / len(x), 0.5, 12), "black", linewidths=0, rasterized=True)
    ax.set_aspect("equal" if size.max() <= MOST_STRETCH * size.min() else "auto")
    metres(ax.xaxis, "xyz"[axes[0]])
    metres(ax.yaxis, "xyz"[axes[1]])
    where = f", in a slab of {length_text(slab)}" if len(near) < len(points) else ""
    ax.set_title(f"t = {float(instant):.4g} s{where}")
    return ax


def _normal(points: np.ndarray, vorticity: np.ndarray) -> int:
    extent = np.ptp(points, axis=0)
    if (flat := extent <= 1e-6 * extent.max()).sum() == 1:
        return int(flat.argmax())
    # Unless another plane is clearly better, z points up.
    turning = np.nansum(vorticity**2, axis=0)
    return int(turning.argmax()) if turning.max() > 2 * turning[1] else 1


def _limits(points: np.ndarray, box: np.ndarray, axes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the picture: the box where it is periodic, or else around the particles."""
    low, high, box = points[:, axes].min(axis=0), points[:, axes].max(axis=0), box[axes]
    middle, size, periodic = (low + high) / 2, high - low, np.isfinite(box)
    longest = max(size.max(), 1e-6 * abs(middle).max()) or 1.0
    half = (0.5 + _MARGIN) * np.where(size > 1e-9 * longest, size, longest)
    return np.where(periodic, 0, middle - half), np.where(periodic, box, middle + half)
