"""Cellular flows and a line vortex, in closed form."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.flows.base import Flow
from jaxparticles.flows.parameters import FlowWithRates, build, cast, status_unless
from jaxparticles.numerics.arrays import ArrayLike, Numbers
from jaxparticles.numerics.trigonometry import sin_cos
from jaxparticles.status import Status


class TaylorGreen(FlowWithRates):
    """U = amplitude · exp(−2νk²t) · (sin kx cos ky, −cos kx sin ky, 0)."""

    amplitude: Numbers
    wavenumber: Numbers
    kinematic_viscosity: Numbers

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        amplitude, k, viscosity = cast(x, self.amplitude, self.wavenumber, self.kinematic_viscosity)
        sin, cos = zip(sin_cos(k * x[0]), sin_cos(k * x[1]), strict=True)
        speed = amplitude * jnp.exp(-2 * viscosity * k**2 * t)
        return speed * jnp.array([sin[0] * cos[1], -cos[0] * sin[1], 0])

    def _clocks(self, start: float) -> list[tuple[Flow, float]]:
        """It changes more slowly the older it is, so it needs the time only to its own digits."""
        return [] if type(self) is TaylorGreen else super()._clocks(start)

    def _rates(self) -> list[Numbers]:
        return [self.amplitude * self.wavenumber, 2 * self.kinematic_viscosity * self.wavenumber**2]


def taylor_green(
    *, amplitude: ArrayLike = 1.0, wavenumber: ArrayLike = 1.0, kinematic_viscosity: ArrayLike = 0.0
) -> TaylorGreen:
    """The plane Taylor-Green flow, a periodic array of counter-rotating vortices.

    U = amplitude · exp(−2νk²t) · (sin kx cos ky, −cos kx sin ky, 0).

    Args:
        amplitude: The largest speed at t = 0, in m/s.
        wavenumber: k, in 1/m. Each vortex fills a square of side π/k.
        kinematic_viscosity: ν, in m²/s, which is not taken from the `Fluid`. At zero the flow is
            steady, and otherwise it decays as the Navier-Stokes equations require.

    Returns:
        The flow. Each argument is an attribute of it, which can be differentiated and fitted.

    Example:
        >>> flow = jp.flows.taylor_green(amplitude=0.1, wavenumber=50.0)
        >>> print(f"{flow(jnp.array([np.pi / 100, 0.0, 0.0]), 0.0)[0]:.3f}")
        0.100
    """
    return build(TaylorGreen, amplitude, wavenumber, kinematic_viscosity)


class ArnoldBeltramiChildress(FlowWithRates):
    """U = (a sin kz + c cos ky, b sin kx + a cos kz, c sin ky + b cos kx)."""

    a: Numbers
    b: Numbers
    c: Numbers
    wavenumber: Numbers

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        a, b, c, k = cast(x, self.a, self.b, self.c, self.wavenumber)
        sin, cos = zip(*(sin_cos(k * coordinate) for coordinate in x), strict=True)
        return jnp.array(
            [a * sin[2] + c * cos[1], b * sin[0] + a * cos[2], c * sin[1] + b * cos[0]]
        )

    def _rates(self) -> list[Numbers]:
        return [self.wavenumber * np.linalg.norm([self.a, self.b, self.c])]


def abc(
    *, a: ArrayLike = 1.0, b: ArrayLike = 1.0, c: ArrayLike = 1.0, wavenumber: ArrayLike = 1.0
) -> ArnoldBeltramiChildress:
    """The Arnold-Beltrami-Childress flow, a steady Euler flow with chaotic streamlines.

    U = (a sin kz + c cos ky, b sin kx + a cos kz, c sin ky + b cos kx).

    Args:
        a: The amplitude of the wave along z, in m/s.
        b: The amplitude of the wave along x, in m/s.
        c: The amplitude of the wave along y, in m/s.
        wavenumber: k, in 1/m. The flow has the period 2π/k along each axis.

    Returns:
        The flow. Each argument is an attribute of it, which can be differentiated and fitted.

    Example:
        >>> print(jp.flows.abc(a=1.0, b=2.0, c=3.0)(jnp.zeros(3), 0.0))
        [3. 1. 2.]
    """
    return build(ArnoldBeltramiChildress, a, b, c, wavenumber)


class DoubleGyre(FlowWithRates):
    """U = π · amplitude · (−sin πf cos πη, f′ cos πf sin πη, 0), with (ξ, η) = (x, y)/length.

    f = ξ + epsilon · sin(2πt/period) · ξ(ξ − 2).
    """

    amplitude: Numbers
    epsilon: Numbers
    period: Numbers
    length: Numbers

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        amplitude, epsilon, period, length = cast(
            x, self.amplitude, self.epsilon, self.period, self.length
        )
        xi, eta = x[0] / length, x[1] / length
        sway = epsilon * jnp.sin(2 * np.pi * t / period)
        f, stretch = xi + sway * xi * (xi - 2), 1 + 2 * sway * (xi - 1)
        sin, cos = zip(sin_cos(np.pi * f), sin_cos(np.pi * eta), strict=True)
        return np.pi * amplitude * jnp.array([-sin[0] * cos[1], stretch * cos[0] * sin[1], 0])

    def _restarted(self, start: float) -> tuple[Flow, float]:
        exact = self._in_float64(DoubleGyre)
        return self, start if exact is None else math.fmod(start, exact.period)

    def _rates(self) -> list[Numbers]:
        strain = self.amplitude / self.length * (np.pi * (1 + 2 * abs(self.epsilon))) ** 2
        return [strain, 2 * np.pi / self.period if self.epsilon else 0]


def double_gyre(
    *,
    amplitude: ArrayLike = 0.1,
    epsilon: ArrayLike = 0.25,
    period: ArrayLike = 10.0,
    length: ArrayLike = 1.0,
) -> DoubleGyre:
    """Two gyres side by side, whose dividing line sways to and fro.

    U = π · amplitude · (−sin πf cos πη, ∂f/∂ξ cos πf sin πη, 0), with (ξ, η) = (x, y)/length and
    f = ξ + epsilon · sin(2πt/period) · ξ(ξ − 2). The gyres fill 0 ≤ ξ ≤ 2 and 0 ≤ η ≤ 1. There
    are no walls: the formula carries on outside.

    Args:
        amplitude: The scale of the velocity, in m/s. Steady gyres reach π times this speed.
        epsilon: Roughly how far the dividing line sways, as a fraction of `length`.
        period: The period of the swaying, in s.
        length: The side of one gyre, in m.

    Returns:
        The flow. Each argument is an attribute of it, which can be differentiated and fitted.

    Example:
        >>> flow = jp.flows.double_gyre(amplitude=0.1)
        >>> print(f"{flow(jnp.array([1.0, 0.5, 0.0]), 0.0)[1]:.3f}")
        -0.314
    """
    return build(DoubleGyre, amplitude, epsilon, period, length)


def _core_profile(s: Array) -> Array:
    """(1 − exp(−s))/s, by its series near the axis, where the quotient's derivatives cancel."""
    near = s < 0.1
    small, large = jnp.where(near, s, 0), jnp.where(near, 1, s)
    series = jnp.ones_like(s)
    for n in range(11, 1, -1):
        series = 1 - small / n * series
    return jnp.where(near, series, -jnp.expm1(-large) / large)


class LambOseen(FlowWithRates):
    """U_θ = circulation/(2πr) · (1 − exp(−r²/R²)), with R² = core_radius² + 4νt."""

    circulation: Numbers
    core_radius: Numbers
    kinematic_viscosity: Numbers

    def _core_squared(self, x: Array, t: Array) -> Array:
        radius, viscosity = cast(x, self.core_radius, self.kinematic_viscosity)
        return radius**2 + 4 * viscosity * t

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        (circulation,) = cast(x, self.circulation)
        core = self._core_squared(x, t)
        exists = core > 0
        x, core = jnp.where(exists, x, 0), jnp.where(exists, core, 1)
        rate = circulation / (2 * np.pi * core) * _core_profile((x[0] ** 2 + x[1] ** 2) / core)
        return jnp.where(exists, rate * jnp.array([-x[1], x[0], 0]), jnp.nan)

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        return status_unless(self._core_squared(x, t) > 0, Status.LEFT_TIME_RANGE)

    def _clocks(self, start: float) -> list[tuple[Flow, float]]:
        """It changes more slowly the older it is, so it needs the time only to its own digits."""
        return [] if type(self) is LambOseen else super()._clocks(start)

    def _rates(self) -> list[Numbers]:
        core = self.core_radius**2
        return [self.circulation / (2 * np.pi) / core, 4 * self.kinematic_viscosity / core]


def lamb_oseen(
    *,
    circulation: ArrayLike = 1.0,
    core_radius: ArrayLike = 1.0,
    kinematic_viscosity: ArrayLike = 0.0,
) -> LambOseen:
    """The Lamb-Oseen vortex: a line vortex along the z axis with a Gaussian core.

    At a distance r from the axis, the speed is circulation/(2πr) · (1 − exp(−r²/R²)), with
    R² = core_radius² + 4νt.

    Args:
        circulation: The circulation far from the axis, in m²/s. A positive one turns x towards y.
        core_radius: R at t = 0, in m.
        kinematic_viscosity: ν, in m²/s, which is not taken from the `Fluid`. At zero the vortex is
            steady, and otherwise it spreads as the Navier-Stokes equations require.

    Returns:
        The flow. Each argument is an attribute of it, which can be differentiated and fitted.

    Example:
        >>> vortex = jp.flows.lamb_oseen(circulation=2 * np.pi, core_radius=0.1)
        >>> print(f"{vortex(jnp.array([2.0, 0.0, 0.0]), 0.0)[1]:.3f}")
        0.500
    """
    return build(LambOseen, circulation, core_radius, kinematic_viscosity)
