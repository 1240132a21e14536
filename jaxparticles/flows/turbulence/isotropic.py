"""Forced isotropic turbulence, spun up from a random field."""

import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from jaxparticles.errors import InputError, as_count, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence import modes, spectral
from jaxparticles.flows.turbulence.flow import NavierStokes, as_split, holding, require_slabs
from jaxparticles.flows.turbulence.forcing import FORCINGS, RandomForcing
from jaxparticles.flows.turbulence.scales import stable_step
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import as_positive, default_platform, is_traced
from jaxparticles.numerics.resources import device_memory, host_memory
from jaxparticles.numerics.slabs import Slabs, on_slabs

RESOLUTION = 1.2  # the largest wavenumber times the Kolmogorov length
_FEWEST_CELLS = 16
_SPIN_UP = 2.5  # in units of ∛(length²/power), each of which is about three eddy turnovers
_RECIPES: dict[bytes, str] = {}  # of the fields that were made here, by their digests


def _spun_up(
    noise: Slabs, viscosity: Array, random: RandomForcing, dt: Array, steps: Array
) -> Array:
    """In a cube of length 2π with unit power."""
    equations = spectral.Equations(2 * np.pi, viscosity, 1.0, random)
    spectrum = modes.to_spectrum(noise.values.astype(dt.dtype))
    squared = modes.waves_squared(spectrum)
    spectrum = modes.admissible(spectrum * (squared > 0) * jnp.exp(-squared / 6))
    spectrum *= spectral.measures(spectrum, equations)[0] ** -0.5

    def step(number: Array, spectrum: Array) -> Array:
        return spectral.advanced(spectrum, equations, dt, None, number * dt)

    return jnp.moveaxis(modes.to_field(lax.fori_loop(0, steps, step, spectrum)), 0, -1)


def _sharing(cells: int) -> Mesh | None:
    """As many devices as can share the field evenly. Several processes must all take part."""
    devices = jax.devices(default_platform())
    fitting = max(count for count in range(1, len(devices) + 1) if cells % count == 0)
    count = len(devices) if jax.process_count() > 1 else fitting
    require_slabs(cells, count)
    return Mesh(np.array(devices[:count]), ("slabs",)) if count > 1 else None


def _require_memory(cells: int, mesh: Mesh | None, dtype: np.dtype) -> None:
    each = device_memory(jax.local_devices(backend=default_platform())[0])
    needed: float = dtype.itemsize * spectral.NUMBERS * cells**3
    if mesh is not None:
        needed *= (1 if each else len(mesh.local_devices)) / mesh.size
    if needed > (room := each or host_memory().total):
        raise InputError(
            f"{cells} cells need {needed / 1e9:.3g} GB, more than the memory here, "
            f"{room / 1e9:.3g} GB."
            + " With split=True, devices share it."
            * bool(each and not mesh)
        )


def isotropic(
    fluid: Fluid,
    *,
    dissipation: float,
    cells: int,
    seed: int = 0,
    parcel: float = 0,
    forcing: str = "steady",
    split: bool = False,
) -> NavierStokes:
    """Homogeneous, isotropic turbulence that is forced and already statistically steady.

    The cube is as large as `cells` can resolve, so they set the Reynolds number. The flow is
    solved for several eddy turnovers, which takes 16 times as long for twice the cells.

    Args:
        fluid: The fluid, whose viscosity sets the Kolmogorov length. Run with the same one.
        dissipation: The mean dissipation per unit mass in m²/s³, which the forcing supplies.
        cells: The number of grid points along each side, from 16 up. 32 give a Taylor Reynolds
            number of about 23.
        seed: Chooses the random field from which the turbulence grows, and any random forcing.
        parcel: As in `NavierStokes`. The spin-up has no particles.
        forcing: "steady" pushes the largest modes along themselves, at a constant power. "random"
            is Eswaran and Pope's forcing, whose power varies around that mean.
        split: As in `NavierStokes`. The spin-up is split too, among all of JAX's devices.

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
    parcel = as_positive("parcel", parcel, or_zero=True)
    if not isinstance(forcing, str) or forcing not in FORCINGS:
        raise unknown("forcing", str(forcing), FORCINGS)
    # In JAX's precision, so that in float64 the field hardly depends on the devices.
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    mesh = _sharing(cells) if as_split(split, 0) else None
    _require_memory(cells, mesh, dtype)
    split = as_split(split, cells)
    # In Kolmogorov's units there is only one such flow, so it is solved once and then scaled.
    small = RESOLUTION / (cells / 3)
    viscosity = fluid.viscosity / fluid.density
    length = 2 * np.pi / small * (viscosity**3 / power) ** 0.25
    noise = np.random.default_rng(seed).standard_normal((3, cells, cells, cells), np.float32)
    dt = stable_step(np.zeros((cells, 1, 1, 3)), 2 * np.pi, 1.0)
    steps = math.ceil(_SPIN_UP * (2 * np.pi) ** (2 / 3) / dt)
    random = RandomForcing.of(seed) if forcing == "random" else None
    constants = (
        np.asarray(small ** (4 / 3), dtype),
        random,
        np.asarray(dt, dtype),
        np.asarray(steps),
    )
    field = on_slabs(_spun_up, mesh, Slabs(noise, -3, mesh), *constants)
    field = field if is_traced(field) else np.asarray(field, float)
    velocity = (power * length / (2 * np.pi)) ** (1 / 3) * field
    if not is_traced(velocity):
        recipe = f"{cells} cells, seed {seed}, {power:.12g}, {viscosity:.12g}"
        _RECIPES[_digest(velocity)] = recipe + ", random" * bool(random)
    return holding(
        velocity=velocity,
        length=as_positive("length", length),
        power=power,
        parcel=parcel,
        split=split,
        _random=random and random.later(steps * dt, 2 * np.pi, 1.0),
        _viscosity=viscosity,
    )


def _digest(velocity: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(velocity).data).digest()


def recipe_of(flow: Flow) -> str | None:
    """The arguments from which `isotropic` made this flow's field, if it did."""
    return _RECIPES.get(_digest(flow.velocity)) if isinstance(flow, NavierStokes) else None
