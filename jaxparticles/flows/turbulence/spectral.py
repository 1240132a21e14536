"""The incompressible Navier-Stokes equations in a periodic cube, in Fourier space.

A run's first steps all differ in length. So the time step is the classical Runge-Kutta one with
an integrating factor, which costs nothing to set up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxparticles.flows.turbulence import forcing, modes
from jaxparticles.flows.turbulence.forcing import Block, RandomForcing
from jaxparticles.flows.turbulence.modes import Spectrum, to_field, to_spectrum
from jaxparticles.numerics.arrays import Numbers

NUMBERS = 70  # that a run holds for each point of the grid: copies, stages and transforms
# Each stage's number, its weight in the step, and how far the next stage reaches with it.
_TABLEAU = np.array([[0, 1, 2, 3], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1, 0]])
_STAGE_TIMES = np.array([0, 1 / 2, 1 / 2, 1])


class Equations(NamedTuple):
    """The constants of the equations."""

    length: Numbers
    viscosity: Numbers  # kinematic
    power: Numbers
    random: RandomForcing | None = None  # supplies that power, in place of the steady push

    def stirring(self, times: Array) -> Block | None:
        return None if self.random is None else self.random.at(times, self.length, self.power)


def _cross(a: Sequence[Array] | Array, b: Array) -> Array:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _convection(spectrum: Spectrum) -> Spectrum:
    """U × Ω in a cube of length 2π, with the pressure's gradient, and without aliases."""
    vorticity = to_field(1j * _cross(modes.waves(spectrum), spectrum))
    return modes.projected(to_spectrum(_cross(to_field(spectrum), vorticity)))


def measures(spectrum: Spectrum, equations: Equations) -> Float[Array, "5"]:
    """The energy and the dissipation per unit mass, then the mean velocity."""
    density, squared = modes.squared(spectrum), modes.waves_squared(spectrum)
    rate = equations.viscosity * (2 * np.pi / equations.length) ** 2
    totals = jnp.stack([modes.average(density) / 2, rate * modes.average(squared * density)])
    return jnp.concatenate([totals, modes.mean_velocity(spectrum)])


def _forced(
    rate: Spectrum, spectrum: Spectrum, power: Numbers, block: Block | None, dt: Numbers = 0.0
) -> Spectrum:
    if block is not None:
        return forcing.with_block(rate, block)
    return rate if power is None else rate + forcing.steady(spectrum, power, dt)


def rate_of_change(spectrum: Spectrum, equations: Equations) -> Spectrum:
    """∂U/∂t, at the instant from which the forcing counts its time."""
    scale = 2 * np.pi / equations.length
    rate = scale * _convection(spectrum)
    rate -= equations.viscosity * scale**2 * modes.waves_squared(spectrum) * spectrum
    blocks = equations.stirring(jnp.zeros(1, spectrum.real.dtype))
    return _forced(rate, spectrum, equations.power, None if blocks is None else blocks[0])


def advanced(
    spectrum: Spectrum,
    equations: Equations,
    dt: Array,
    push: Spectrum | None = None,
    time: Numbers = 0.0,
) -> Spectrum:
    """The flow `dt` after `time`. `push` is a further acceleration, constant during the step."""
    scale, dtype = 2 * np.pi / equations.length, spectrum.real.dtype
    # Viscosity and transport by the mean flow are integrated exactly, so neither limits the step.
    mean = modes.mean_velocity(spectrum)
    mean += 0 if push is None else dt / 2 * modes.mean_velocity(push)
    x, y, z = (
        jnp.exp(-dt / 2 * scale * k * (equations.viscosity * scale * k + 1j * speed))
        for k, speed in zip(modes.waves(spectrum), mean, strict=True)
    )
    half, fluctuating = x * y * z, modes.waves_squared(spectrum) > 0

    def one(carry: tuple[Spectrum, Spectrum], row: tuple) -> tuple[tuple, None]:
        (stage, total), (number, weight, reach, block) = carry, row

        def decayed(values: Spectrum, when: int) -> Spectrum:
            return jnp.where(number == when, half, 1) * values

        rate = scale * fluctuating * _convection(fluctuating * stage)
        rate = _forced(rate, stage, equations.power, block, dt)
        change = dt * decayed(rate if push is None else rate + push, 0)
        return (decayed(middle + reach * change, 2), decayed(total, 3) + weight * change), None

    # The four stages are a loop, so that the transforms are compiled only once.
    middle, blocks = (
        half * spectrum,
        equations.stirring(time + dt * jnp.asarray(_STAGE_TIMES, dtype)),
    )
    (_, new), _ = lax.scan(one, (spectrum, middle), (*_TABLEAU.astype(dtype), blocks))
    # The forcing would amplify the parts that rounding leaves and that no velocity field has.
    return modes.admissible(new)
