"""The incompressible Navier-Stokes equations in a periodic cube, in Fourier space.

exponax gives the dealiased convection and the pressure's projection. Its integrators are built
for one step length, whereas the particles' first steps all differ. So the time step here is the
classical Runge-Kutta one with an integrating factor, which costs nothing to set up.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxparticles.numerics.arrays import Numbers

if TYPE_CHECKING:
    from exponax.nonlin_fun import ProjectedConvection3d

Spectrum = Complex[Array, "3 n n half"]

NUMBERS = 70  # that a run holds for each point of the grid: copies, stages and transforms
FORCED = 2  # the modes with up to this many waves across the cube are forced
# Each stage's number, its weight in the step, and how far the next stage reaches with it.
_TABLEAU = np.array([[0, 1, 2, 3], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1, 0]])
_SPACE = (1, 2, 3)
_FLOOR = 0.25  # of the forced modes' mean energy; a weaker mode is pushed less than the others


class Equations(NamedTuple):
    """The constants of the equations."""

    length: Numbers
    viscosity: Numbers  # kinematic
    power: Numbers


def cutoff(cells: int) -> int:
    """The most waves along an axis whose products do not alias."""
    return (cells - 1) // 3


def waves(spectrum: Spectrum) -> list[Array]:
    """The number of waves along each axis, in shapes that broadcast to a component's."""
    cells, dtype = spectrum.shape[1], spectrum.real.dtype
    signed = ((np.arange(cells) + cells // 2) % cells - cells // 2).astype(dtype)
    return list(jnp.ix_(signed, signed, np.arange(cells // 2 + 1, dtype=dtype)))


def waves_squared(spectrum: Spectrum) -> Float[Array, "n n half"]:
    x, y, z = waves(spectrum)
    return x**2 + y**2 + z**2


def _squared(values: Array) -> Array:
    return (values.real**2 + values.imag**2).sum(axis=0)


def average(density: Float[Array, "n n half"]) -> Float[Array, ""]:
    """The mean over the cube of a square, from its modes. Each stands for its mirror image too."""
    return (2 * density.sum() - density[..., 0].sum()) / float(len(density)) ** 6


def mean_square(spectrum: Spectrum) -> Float[Array, ""]:
    return average(_squared(spectrum))


def derivative(spectrum: Spectrum) -> Spectrum:
    """The factors that differentiate along each axis, in a cube of length 2π."""
    return 1j * jnp.stack(jnp.broadcast_arrays(*waves(spectrum)))


def _convection(spectrum: Spectrum) -> "ProjectedConvection3d":
    from exponax.nonlin_fun import ProjectedConvection3d  # slow to import

    cells = spectrum.shape[1]
    # exponax keeps the modes up to one less than this share of half the cells.
    share = (cutoff(cells) + 1.5) / (cells // 2)
    operator = derivative(spectrum)
    return ProjectedConvection3d(3, cells, derivative_operator=operator, dealiasing_fraction=share)


def admissible(spectrum: Spectrum) -> Spectrum:
    """The part that is real, free of divergence and below the cutoff."""
    plane = spectrum[..., 0]
    mirrored = jnp.roll(plane[:, ::-1, ::-1], (1, 1), (1, 2)).conj()
    convection = _convection(spectrum)
    real = spectrum.at[..., 0].set((plane + mirrored) / 2)
    return convection.dealias(convection.leray_projection(real))


def to_spectrum(field: Float[Array, "3 n n n"]) -> Spectrum:
    return jnp.fft.rfftn(field, axes=_SPACE)


def to_field(spectrum: Spectrum) -> Float[Array, "3 n n n"]:
    return jnp.fft.irfftn(spectrum, (spectrum.shape[1],) * 3, axes=_SPACE)


def mean_velocity(spectrum: Spectrum) -> Float[Array, "3"]:
    return spectrum[:, 0, 0, 0].real / float(spectrum.shape[1]) ** 3


def measures(spectrum: Spectrum, equations: Equations) -> Float[Array, "5"]:
    """The energy and the dissipation per unit mass, then the mean velocity."""
    density, squared = _squared(spectrum), waves_squared(spectrum)
    rate = equations.viscosity * (2 * np.pi / equations.length) ** 2
    totals = jnp.stack([average(density) / 2, rate * average(squared * density)])
    return jnp.concatenate([totals, mean_velocity(spectrum)])


def _forcing(spectrum: Spectrum, power: Array, dt: Array | float = 0.0) -> Spectrum:
    """A push along each of the largest modes, which does work at the rate `power`.

    The pushes are of about equal strength. Were they in proportion to the modes, as is common,
    a few modes would take all the energy at low Reynolds numbers, and the flow would turn laminar.
    """
    squared = waves_squared(spectrum)
    forced = (squared > 0) & (squared <= FORCED**2)
    density = jnp.where(forced, _squared(spectrum), 0)
    typical = density.sum() / jnp.sum(forced)
    gain = forced * (density / jnp.where(typical > 0, typical, 1) + _FLOOR) ** -0.5
    work = jnp.where((typical > 0) & (average(density) > 0), average(gain * density), 1)
    # Modes that hold less than a step's work would overshoot, so their growth is limited.
    return power / jnp.maximum(work, power * dt * _FLOOR**-0.5) * gain * spectrum


def rate_of_change(spectrum: Spectrum, equations: Equations) -> Spectrum:
    """∂U/∂t."""
    scale = 2 * np.pi / equations.length
    rate = scale * _convection(spectrum)(spectrum)
    rate -= equations.viscosity * scale**2 * waves_squared(spectrum) * spectrum
    return rate if equations.power is None else rate + _forcing(spectrum, equations.power)


def advanced(
    spectrum: Spectrum, equations: Equations, dt: Array, push: Spectrum | None = None
) -> Spectrum:
    """The flow a time `dt` later. `push` is a further acceleration, constant during the step."""
    convection, scale = _convection(spectrum), 2 * np.pi / equations.length
    # Viscosity and transport by the mean flow are integrated exactly, so neither limits the step.
    mean = mean_velocity(spectrum) + (0 if push is None else dt / 2 * mean_velocity(push))
    x, y, z = (
        jnp.exp(-dt / 2 * scale * k * (equations.viscosity * scale * k + 1j * speed))
        for k, speed in zip(waves(spectrum), mean, strict=True)
    )
    half, fluctuating = x * y * z, waves_squared(spectrum) > 0

    def one(carry: tuple[Spectrum, Spectrum], row: tuple) -> tuple[tuple, None]:
        (stage, total), (number, weight, reach) = carry, row

        def decayed(values: Spectrum, when: int) -> Spectrum:
            return jnp.where(number == when, half, 1) * values

        rate = scale * fluctuating * convection(fluctuating * stage)
        if equations.power is not None:
            rate += _forcing(stage, equations.power, dt)
        change = dt * decayed(rate if push is None else rate + push, 0)
        return (decayed(middle + reach * change, 2), decayed(total, 3) + weight * change), None

    # The four stages are a loop, so that the transforms are compiled only once.
    middle, tableau = half * spectrum, _TABLEAU.astype(spectrum.real.dtype)
    (_, new), _ = lax.scan(one, (spectrum, middle), tuple(tableau))
    # The forcing would amplify the parts that rounding leaves and that no velocity field has.
    return admissible(new)
