"""A periodic field as Fourier modes: transforms, wavenumbers and means.

A field that is split has a slab of planes x = const on each device, and its modes a slab of waves
along y. Every function here tells such a slab from a whole cube by its shape.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxparticles.numerics import slabs

Spectrum = Complex[Array, "3 n rows half"]
Density = Float[Array, "n rows half"]

FIELD_AXIS, MODES_AXIS = -4, -2  # along which (x, y, z, 3) and a spectrum are split
REACH = 1, 2  # the nodes that a spline reads before and after the first corner of its cell


def cutoff(cells: int) -> int:
    """The most waves along an axis whose products do not alias."""
    return (cells - 1) // 3


def shells(cells: int) -> int:
    """How many whole numbers of waves there are, from none to the most that a mode has."""
    return round(3**0.5 * cutoff(cells)) + 1


def is_slab(values: Array) -> bool:
    return values.shape[-3] != values.shape[-2]


def _signed(cells: int) -> np.ndarray:
    return (np.arange(cells) + cells // 2) % cells - cells // 2


def waves(spectrum: Spectrum) -> list[Array]:
    """The number of waves along each axis, in shapes that broadcast to a component's."""
    (cells, rows, half), dtype = spectrum.shape[1:], spectrum.real.dtype
    x = _signed(cells).astype(dtype)
    y = lax.dynamic_slice_in_dim(x, slabs.number() * rows, rows) if is_slab(spectrum) else x
    return list(jnp.ix_(x, y, np.arange(half, dtype=dtype)))


def waves_squared(spectrum: Spectrum) -> Density:
    x, y, z = waves(spectrum)
    return x**2 + y**2 + z**2


def _summed(values: Array, like: Array) -> Array:
    return slabs.total(values) if is_slab(like) else values


def squared(spectrum: Spectrum) -> Density:
    return (spectrum.real**2 + spectrum.imag**2).sum(axis=0)


def total(density: Density) -> Float[Array, ""]:
    return _summed(density.sum(), density)


def average(density: Density) -> Float[Array, ""]:
    """The mean over the cube of a square, from its modes. Each stands for its mirror image too."""
    return _summed(2 * density.sum() - density[..., 0].sum(), density) / float(len(density)) ** 6


def mean_square(spectrum: Spectrum) -> Float[Array, ""]:
    return average(squared(spectrum))


def mean_velocity(spectrum: Spectrum) -> Float[Array, "3"]:
    first = jnp.where(waves(spectrum)[1][0, 0, 0] == 0, spectrum[:, 0, 0, 0].real, 0)
    return _summed(first, spectrum) / float(spectrum.shape[1]) ** 3


def energy_by_shell(spectrum: Spectrum) -> Float[Array, " shell"]:
    """That of the modes whose number of waves rounds to 0, 1, 2 and so on, per unit mass."""
    cells = spectrum.shape[1]
    kept = np.s_[..., : cutoff(cells) + 1]
    energy = squared(spectrum[kept]) * jnp.where(waves(spectrum)[2][kept] > 0, 1, 0.5)
    shell = jnp.rint(jnp.sqrt(waves_squared(spectrum)[kept]))
    # One shell after another, since a GPU would add up a scatter in a varying order.
    one = jax.checkpoint(lambda number: jnp.where(shell == number, energy, 0).sum())
    found = lax.map(one, np.arange(shells(cells), dtype=shell.dtype))
    return _summed(found, spectrum) / float(cells) ** 6


def projected(spectrum: Spectrum) -> Spectrum:
    """The part that is free of divergence and below the cutoff."""
    k, most = waves(spectrum), cutoff(spectrum.shape[1])
    along = sum(k[i] * spectrum[i] for i in range(3)) * (
        1 / jnp.maximum(waves_squared(spectrum), 1)
    )
    kept = (abs(k[0]) <= most) & (abs(k[1]) <= most) & (k[2] <= most)
    return jnp.stack([jnp.where(kept, spectrum[i] - k[i] * along, 0) for i in range(3)])


def admissible(spectrum: Spectrum) -> Spectrum:
    """The part that is real, free of divergence and below the cutoff."""
    plane, rows = spectrum[..., 0], spectrum.shape[2]
    whole = slabs.from_all(plane, 2) if is_slab(spectrum) else plane
    mirrored = jnp.roll(whole[:, ::-1, ::-1], (1, 1), (1, 2)).conj()
    if is_slab(spectrum):
        mirrored = lax.dynamic_slice_in_dim(mirrored, slabs.number() * rows, rows, axis=2)
    return projected(spectrum.at[..., 0].set((plane + mirrored) / 2))


def _planes(cells: int, each: int) -> np.ndarray:
    """Those of each device in turn, with the ones beside them that its splines reach."""
    own = np.arange(-REACH[0], each + REACH[1])
    return (np.arange(0, cells, each)[:, None] + own).ravel() % cells


def to_field(spectrum: Spectrum, with_reach: bool = False) -> Float[Array, "3 planes n n"]:
    """The values at the nodes. `with_reach` adds the planes beyond each end that a spline reads.

    The modes must be below the cutoff, since a slab does not send the others.
    """
    cells, rows = spectrum.shape[1:3]
    if not is_slab(spectrum):
        field = jnp.fft.irfftn(spectrum, (cells,) * 3, axes=(1, 2, 3))
        return jnp.pad(field, [(0, 0), REACH, (0, 0), (0, 0)], "wrap") if with_reach else field
    lines = jnp.fft.ifft(spectrum[..., : cutoff(cells) + 1], axis=1)
    lines = lines[:, _planes(cells, rows)] if with_reach else lines
    return jnp.fft.irfftn(slabs.exchanged(lines, 1, 2), (cells, cells), axes=(2, 3))


def to_spectrum(field: Float[Array, "3 planes n n"], with_reach: bool = False) -> Spectrum:
    """The inverse of `to_field`, for the modes below the cutoff.

    With `with_reach`, the planes beyond each end are added to those that they stand for.
    """
    cells = field.shape[2]
    each = field.shape[1] - sum(REACH) * with_reach

    def folded(planes: Array) -> Array:
        if not with_reach:
            return planes
        blank = jnp.zeros_like(planes, shape=(3, cells, *planes.shape[2:]))
        return blank.at[:, _planes(cells, each)].add(planes)

    if each == cells:
        return jnp.fft.rfftn(folded(field), axes=(1, 2, 3))
    kept = cutoff(cells) + 1
    planes = jnp.fft.fft(jnp.fft.rfft(field)[..., :kept], axis=2)
    lines = jnp.fft.fft(folded(slabs.exchanged(planes, 2, 1)), axis=1)
    return jnp.pad(lines, [(0, 0)] * 3 + [(0, cells // 2 + 1 - kept)])
