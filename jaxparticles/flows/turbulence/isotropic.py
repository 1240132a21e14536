"""Forced isotropic turbulence, spun up from a random field."""

import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxparticles.errors import InputError, as_count
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence import spectral
from jaxparticles.flows.turbulence.flow import MOST_CELLS, NavierStokes
from jaxparticles.flows.turbulence.scales import stable_step
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import as_positive, default_platform, is_traced
from jaxparticles.numerics.resources import device_memory, host_memory

RESOLUTION = 1.2  # the largest wavenumber times the Kolmogorov length
_FEWEST_CELLS = 16
_SPIN_UP = 2.5  # in units of ∛(length²/power), each of which is about three eddy turnovers
_RECIPES: dict[bytes, str] = {}  # of the fields that were made here, by their digests


@jax.jit
def _spun_up(noise: Array, viscosity: Array, dt: Array, steps: Array) -> Array:
    """In a cube of length 2π with unit power."""
    equations = spectral.Equations(2 * np.pi, viscosity, 1.0)
    spectrum = spectral.to_spectrum(noise)
    squared = spectral.waves_squared(spectrum)
    spectrum = spectral.admissible(spectrum * (squared > 0) * jnp.exp(-squared / 6))
    spectrum *= spectral.measures(spectrum, equations)[0] ** -0.5
    spectrum = lax.fori_loop(0, steps, lambda _, s: spectral.advanced(s, equations, dt), spectrum)
    return jnp.moveaxis(spectral.to_field(spectrum), 0, -1)


def isotropic(
    fluid: Fluid, *, dissipation: float, cells: int, seed: int = 0, parcel: float = 0
) -> NavierStokes:
    """Homogeneous, isotropic turbulence that is forced and already statistically steady.

    The cube is as large as `cells` can resolve, so they set the Reynolds number. The flow is
    solved for several eddy turnovers, which takes 16 times as long for twice the cells.

    Args:
        fluid: The fluid, whose viscosity sets the Kolmogorov length. Run with the same one.
        dissipation: The mean dissipation per unit mass in m²/s³, which the forcing supplies.
        cells: The number of grid points along each side, from 16 up. 32 give a Taylor Reynolds
            number of about 23.
        seed: Chooses the random field from which the turbulence grows.
        parcel: As in `NavierStokes`. The spin-up has no particles.

    Returns:
        A `NavierStokes`, whose `length` is the side of the cube in m.

    Example:
        >>> air = jp.Fluid(density=1.2, viscosity=2e-5)
        >>> flow = jp.flows.isotropic(air, dissipation=0.04, cells=16)
        >>> print(f"{flow.length:.3f} m")
        0.016 m
    """
    if not isinstance(fluid, Fluid):
        raise InputError(f"fluid must be a Fluid, not {type(fluid).__name__}.")
    cells, seed = as_count("cells", cells, _FEWEST_CELLS), as_count("seed", seed, 0)
    power = as_positive("dissipation", dissipation)
    as_positive("parcel", parcel, or_zero=True)
    room = device_memory(jax.local_devices(backend=default_platform())[0]) or host_memory().total
    if (needed := 4 * spectral.NUMBERS * cells**3) > room:
        raise InputError(
            f"{cells} cells need {needed / 1e9:.3g} GB, more than the memory here, "
            f"{room / 1e9:.3g} GB."
        )
    if cells > MOST_CELLS:
        raise InputError(f"cells must be at most {MOST_CELLS}, not {cells}.")
    # In Kolmogorov's units there is only one such flow, so it is solved once and then scaled.
    small = RESOLUTION / (cells / 3)
    viscosity = fluid.viscosity / fluid.density
    length = 2 * np.pi / small * (viscosity**3 / power) ** 0.25
    noise = np.random.default_rng(seed).standard_normal((3, cells, cells, cells), np.float32)
    dt = stable_step(np.zeros((cells, 1, 1, 3)), 2 * np.pi, 1.0)
    steps = math.ceil(_SPIN_UP * (2 * np.pi) ** (2 / 3) / dt)
    field = _spun_up(noise, np.float32(small ** (4 / 3)), np.float32(dt), steps)
    field = field if is_traced(field) else np.asarray(field, float)
    velocity = (power * length / (2 * np.pi)) ** (1 / 3) * field
    flow = NavierStokes(velocity, length, power=power, parcel=parcel)
    if not is_traced(velocity):
        _RECIPES[_digest(velocity)] = f"{cells} cells, seed {seed}, {power:.12g}, {viscosity:.12g}"
    return flow._with_viscosity(viscosity)


def _digest(velocity: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(velocity).data).digest()


def recipe_of(flow: Flow) -> str | None:
    """The arguments from which `isotropic` made this flow's field, if it did."""
    return _RECIPES.get(_digest(flow.velocity)) if isinstance(flow, NavierStokes) else None
