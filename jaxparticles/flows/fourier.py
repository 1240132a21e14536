"""Synthetic turbulence: a sum of random, solenoidal Fourier modes."""

from dataclasses import replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import InputError, as_count
from jaxparticles.flows.base import Flow, Partials
from jaxparticles.flows.parameters import FlowWithRates, build, cast
from jaxparticles.numerics.arrays import ArrayLike, Numbers, known_value
from jaxparticles.numerics.trigonometry import sin_cos


class RandomFourier(FlowWithRates):
    """U = Σ uₙ eₙ cos(kₙ·x + ωₙt + φₙ), with each eₙ at right angles to its kₙ."""

    rms_speed: Numbers
    largest_scale: Numbers
    smallest_scale: Numbers
    slope: Numbers
    unsteadiness: Numbers
    direction: Numbers  # (mode, 3): unit vectors along kₙ
    polarisation: Numbers  # (mode, 3): eₙ
    phase: Numbers

    def _modes(self, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers]:
        """Each mode's |k|, amplitude and ω, worked out here so that they follow the parameters."""
        count = self.phase.size
        # Each mode stands at the middle of a band, and the bands are equal in log k.
        middle = (np.arange(count, dtype=self.phase.dtype) + 0.5) / count
        ratio = self.largest_scale / self.smallest_scale
        wavenumber = 2 * np.pi / self.largest_scale * ratio**middle
        share = ratio ** (middle * (1 + self.slope))  # E(k) Δk, with Δk ∝ k
        unit = xp.sqrt(share / share.sum())
        frequency = self.rms_speed * wavenumber * unit * xp.sqrt(count / (2 * xp.log(ratio)))
        return wavenumber, 2**0.5 * self.rms_speed * unit, self.unsteadiness * frequency

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self.partials(x, t).velocity

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        wavenumber, amplitude, frequency, direction, polarisation, phase = cast(
            x, *self._modes(jnp), self.direction, self.polarisation, self.phase
        )
        k, u = wavenumber[:, None] * direction, amplitude[:, None] * polarisation
        angle = k[:, 0] * x[0] + k[:, 1] * x[1] + k[:, 2] * x[2] + (frequency * t + phase)
        sin, cos = sin_cos(angle)
        # Derivatives along x, y, z and t in one product. Full precision: accelerators cut it.
        rates = -u[:, :, None] * jnp.concatenate([k, frequency[:, None]], 1)[:, None]
        derivatives = jnp.tensordot(sin, rates, 1, precision="highest")
        velocity = jnp.matmul(cos, u, precision="highest")
        gradient = derivatives[:, :3]
        acceleration = derivatives[:, 3] + sum(gradient[:, j] * velocity[j] for j in range(3))
        return Partials._make([velocity, *gradient.T, acceleration])

    def _restarted(self, start: float) -> tuple[Flow, float]:
        if (exact := self._in_float64(RandomFourier)) is None:
            return self, start
        return replace(exact, phase=(exact.phase + exact._modes(np)[2] * start) % (2 * np.pi)), 0.0

    def _rates(self) -> list[Numbers]:
        wavenumber, amplitude, frequency = self._modes(np)
        # The large eddies sweep particles through the small ones.
        sweeping = self.rms_speed * wavenumber[-1] / 3**0.5
        return [np.linalg.norm(wavenumber * amplitude), np.abs(frequency).max(), sweeping]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def random_fourier(
    *,
    rms_speed: ArrayLike = 1.0,
    largest_scale: ArrayLike = 1.0,
    smallest_scale: ArrayLike = 0.1,
    slope: ArrayLike = -5 / 3,
    unsteadiness: ArrayLike = 0.5,
    modes: int = 64,
    dimensions: int = 3,
    seed: int = 0,
) -> RandomFourier:
    """Synthetic turbulence: a sum of random, divergence-free Fourier modes.

    The modes have random directions and phases, and wavelengths that are spaced geometrically
    between two scales. The flow is neither periodic nor a solution of the Navier-Stokes equations.

    Args:
        rms_speed: The square root of the mean of |U|², in m/s.
        largest_scale: The wavelength at which the spectrum begins, in m.
        smallest_scale: The wavelength at which it ends, in m.
        slope: The exponent of the energy spectrum, E(k) ∝ k^slope.
        unsteadiness: A pure number that sets each mode's frequency, ω = unsteadiness · √(k³E(k)).
            At zero the flow is steady.
        modes: The number of modes.
        dimensions: 3, or 2 for a flow that lies in the xy plane and does not depend on z.
        seed: The seed of the random numbers. The same seed gives the same flow.

    Returns:
        The flow. The first five arguments are attributes of it, which can be differentiated and
        fitted.

    Example:
        >>> flow = jp.flows.random_fourier(rms_speed=0.1, modes=16, seed=1)
        >>> gradient = flow.sample(jnp.zeros(3), 0.0).gradient
        >>> print(abs(jnp.trace(gradient)) < 1e-5)
        True
    """
    if as_count("dimensions", dimensions, 2) > 3:
        raise InputError(f"dimensions must be 2 or 3, not {dimensions}.")
    modes = as_count("modes", modes, 1)
    random = np.random.default_rng(as_count("seed", seed, 0))
    direction, other = random.normal(size=(2, modes, 3))
    if dimensions == 2:
        direction[:, 2], other[:, :2] = 0, 0
    scalars = rms_speed, largest_scale, smallest_scale, slope, unsteadiness
    vectors = {"direction": _unit(direction), "polarisation": _unit(np.cross(direction, other))}
    flow = build(RandomFourier, *scalars, **vectors, phase=random.uniform(0, 2 * np.pi, modes))
    upper, lower = known_value(flow.largest_scale), known_value(flow.smallest_scale)
    if upper is not None and lower is not None and lower >= upper:
        raise InputError(f"smallest_scale ({lower:g}) must be less than largest_scale ({upper:g}).")
    return flow
