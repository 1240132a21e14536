"""A linear gravity wave on water."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.errors import InputError, RangeWarning
from jaxparticles.flows.base import Flow
from jaxparticles.flows.parameters import FlowWithRates, as_parameter, build, cast, status_unless
from jaxparticles.numerics.arrays import ArrayLike, Numbers, known_value
from jaxparticles.numerics.trigonometry import sin_cos
from jaxparticles.status import Status

# Wave height over wavelength at which a wave breaks in deep water.
BREAKING_STEEPNESS = 1 / 7


class WaterWave(FlowWithRates):
    """The flow under the surface z = amplitude · cos(kx − ωt), over a bed at z = −depth."""

    amplitude: Numbers
    wavelength: Numbers
    depth: Numbers | None
    gravity: Numbers

    @property
    def frequency(self) -> Numbers:
        """ω in rad/s, from ω² = gk tanh(k · depth)."""
        k = 2 * np.pi / self.wavelength
        xp = np if isinstance(k * (1 if self.depth is None else self.depth), np.generic) else jnp
        return (self.gravity * k * (1 if self.depth is None else xp.tanh(k * self.depth))) ** 0.5

    def _phase(self, x: Array, t: Array) -> Array:
        wavelength, frequency = cast(x, self.wavelength, self.frequency)
        return 2 * np.pi * x[0] / wavelength - frequency * t

    def _submerged(self, x: Array, t: Array) -> Array:
        amplitude, wavelength = cast(x, self.amplitude, self.wavelength)
        slack = 4 * jnp.finfo(amplitude.dtype).eps
        inside = x[2] <= amplitude * sin_cos(self._phase(x, t))[1] + slack * wavelength
        if self.depth is not None:
            inside &= x[2] >= -cast(x, self.depth)[0] * (1 + slack)
        return inside

    def _velocity(self, x: Array, t: Array) -> Array:
        amplitude, wavelength, frequency = cast(x, self.amplitude, self.wavelength, self.frequency)
        k, (sin, cos) = 2 * np.pi / wavelength, sin_cos(self._phase(x, t))
        horizontal = vertical = amplitude * frequency * jnp.exp(k * x[2])
        if self.depth is not None:
            # cosh and sinh of k(z + h) over sinh kh, written so that nothing overflows.
            (depth,) = cast(x, self.depth)
            image, scale = jnp.expm1(-2 * k * (x[2] + depth)), jnp.expm1(-2 * k * depth)
            horizontal, vertical = -horizontal * (2 + image) / scale, vertical * image / scale
        return jnp.array([horizontal * cos, 0, vertical * sin])

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        inside = self._submerged(x, t)
        velocity = self._velocity(jnp.where(inside, x, 0), jnp.where(inside, t, 0))
        return jnp.where(inside, velocity, jnp.nan)

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        return status_unless(self._submerged(x, t), Status.LEFT_DOMAIN)

    def _restarted(self, start: float) -> tuple[Flow, float]:
        exact = self._in_float64(WaterWave)
        return self, start if exact is None else math.fmod(start, 2 * np.pi / exact.frequency)

    def _rates(self) -> list[Numbers]:
        return [self.frequency]


def water_wave(
    *,
    amplitude: ArrayLike = 0.02,
    wavelength: ArrayLike = 1.0,
    depth: ArrayLike | None = None,
    gravity: ArrayLike = 9.81,
) -> WaterWave:
    """The flow under a linear (Airy) gravity wave that travels along x, with z pointing up.

    The surface is at z = amplitude · cos(kx − ωt), with k = 2π/wavelength and
    ω² = gravity · k tanh(k · depth). A particle above the surface or under the bed stops with
    `Status.LEFT_DOMAIN`. A wave that is steep enough to break gives a `RangeWarning`.

    Args:
        amplitude: The height of a crest above the mean level, in m. The theory needs it to be small
            beside both the wavelength and the depth.
        wavelength: The distance between crests, in m.
        depth: The depth of the bed below the mean level, in m. None or infinity means deep water.
        gravity: The acceleration of gravity, in m/s². It sets only the wave's frequency: the
            particles' weight comes from the gravity of the `Fluid`.

    Returns:
        The flow. Each argument is an attribute of it, which can be differentiated and fitted, and
        its `frequency` is ω in rad/s.

    Example:
        >>> wave = jp.flows.water_wave(amplitude=0.02, wavelength=1.0)
        >>> print(f"{wave.frequency:.2f} rad/s, {wave(jnp.zeros(3), 0.0)[0]:.3f} m/s")
        7.85 rad/s, 0.157 m/s
    """
    known = known_value(depth)
    deep = depth is None or (known is not None and known.shape == () and known == np.inf)
    depth = None if deep else as_parameter("depth", depth)
    gravity = as_parameter("gravity", gravity)
    wave = build(WaterWave, amplitude, wavelength, depth=depth, gravity=gravity)
    a, length, bed = map(known_value, (wave.amplitude, wave.wavelength, wave.depth))
    if a is not None and bed is not None and abs(a) >= bed:
        raise InputError(f"amplitude ({a:g}) must be less than depth ({bed:g}).")
    if a is not None and length is not None and 2 * abs(a) > BREAKING_STEEPNESS * length:
        warnings.warn(
            f"A wave of amplitude {a:g} and wavelength {length:g} is steep enough to break; "
            "linear theory needs a much smaller amplitude.",
            RangeWarning,
            stacklevel=2,
        )
    return wave
