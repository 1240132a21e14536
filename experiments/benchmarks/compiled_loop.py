"""What an in-house code would do: classical Runge-Kutta in numba, on Maxey-Riley without history.

The flow is that of `workloads.cellular_velocity`, with its derivatives worked out by hand. Each
particle is taken through its whole track in registers, and the particles are shared by all cores.
"""

import numba
import numpy as np

import jaxparticles as jp

Triple = tuple[float, float, float]
State = tuple[float, float, float, float, float, float]


@numba.njit(fastmath=True, inline="always")
def _slope(s: State, sway: np.ndarray, rate: float, share: float, pull: Triple) -> State:
    """`sway` holds the shift of the cells and its rate of change."""
    x, y, _, vx, vy, vz = s
    sx, cx, sy, cy = np.sin(x + sway[0]), np.cos(x + sway[0]), np.sin(y), np.cos(y)
    u, v = sx * cy, -cx * sy
    du, dv = (u + sway[1]) * cx * cy - v * sx * sy, (u + sway[1]) * sx * sy - v * cx * cy
    ax, ay = share * du + rate * (u - vx), share * dv + rate * (v - vy)
    return vx, vy, vz, ax + pull[0], ay + pull[1], pull[2] - rate * vz


@numba.njit(fastmath=True, inline="always")
def _plus(s: State, h: float, k: State) -> State:
    a, b, c = s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2]
    return a, b, c, s[3] + h * k[3], s[4] + h * k[4], s[5] + h * k[5]


@numba.njit(fastmath=True, parallel=True)
def _tracks(
    start: np.ndarray,
    rates: np.ndarray,
    share: float,
    pull: Triple,
    sway: np.ndarray,
    h: float,
    saves: int,
) -> np.ndarray:
    found, between = np.empty((len(start), saves, 3)), len(sway) // 2 // (saves - 1)
    for i in numba.prange(len(start)):
        (x, y, z), rate = start[i], rates[i]
        s = x, y, z, np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0.0
        for save in range(saves):
            for step in range(max(save - 1, 0) * between, save * between):
                a = _slope(s, sway[2 * step], rate, share, pull)
                b = _slope(_plus(s, h / 2, a), sway[2 * step + 1], rate, share, pull)
                c = _slope(_plus(s, h / 2, b), sway[2 * step + 1], rate, share, pull)
                d = _slope(_plus(s, h, c), sway[2 * step + 2], rate, share, pull)
                s = _plus(_plus(_plus(_plus(s, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
            found[i, save, 0], found[i, save, 1], found[i, save, 2] = s[0], s[1], s[2]
    return found


def runge_kutta(fluid: jp.Fluid, spheres: jp.Spheres, times: np.ndarray, steps: int) -> np.ndarray:
    """The positions at even `times` from zero, whose intervals must divide the `steps`."""
    mass = float(spheres.density / fluid.density) + 0.5
    rates = 4.5 * float(fluid.viscosity / fluid.density) / spheres.radius**2 / mass
    pull, clock = tuple((1 - 1.5 / mass) * fluid.gravity), np.linspace(0, times[-1], 2 * steps + 1)
    sway = np.stack([0.3 * np.sin(2 * clock), 0.6 * np.cos(2 * clock)], axis=1)
    return _tracks(spheres.position, rates, 1.5 / mass, pull, sway, times[-1] / steps, len(times))
