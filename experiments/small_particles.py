"""Do diffusion and the drag near walls agree with closed forms, and at how long a step?"""

import sys
import warnings
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.special import erfc

import experiments.common  # noqa: F401
import jaxparticles as jp

COUNT = 2**15
STILL, UNIT = jp.flows.shear(0.0), jp.Fluid(1.0, 1.0)
EVEN = (np.arange(COUNT) + 0.5) / COUNT
Row = tuple[str, float, jp.Result]  # what is compared, the error, and the run


def walk(flow: jp.flows.Flow, start: np.ndarray, times: list, steps: int, **options) -> jp.Result:
    diffusion = jp.Diffusion(diffusivity=options.pop("diffusivity", 1.0))
    tracers, dt = jp.Tracers(np.broadcast_to(start, (COUNT, 3))), times[-1] / steps
    return jp.simulate(
        flow, UNIT, tracers, times, model="stokes", diffusion=diffusion, dt=dt, **options
    )


def unevenness(share: np.ndarray) -> float:
    """The largest error of the density, in eight bins that should hold equal shares."""
    return float(abs(np.histogram(share, 8, (0, 1))[0] * 8 / len(share) - 1).max())


def spreading(steps: int) -> Iterator[Row]:
    times = np.r_[0, 1e-4, 0.0131, 0.0135, 0.3, 0.305, 0.31, 1]
    result = walk(STILL, np.zeros(3), times, steps)
    position = np.asarray(result.position)
    ratios = [(position[:, 1:] ** 2).mean((0, 2)) / times[1:]]
    ratios += [(np.diff(position, axis=1) ** 2).mean((0, 2)) / np.diff(times)]
    yield "mean square displacement, relative", abs(np.array(ratios) / 2 - 1).max(), result


def first_passage(steps: int) -> Iterator[Row]:
    result = walk(
        STILL, np.array([0, 0, 1.0]), [0, 4], steps, walls=[jp.Wall((0, 0, 0), (0, 0, 1))]
    )
    times = np.geomspace(0.02, 4, 60)
    caught = (np.asarray(result.stop_time) <= times[:, None]).mean(axis=1)
    yield "first passage to a plane", abs(caught - erfc(1 / np.sqrt(4 * times))).max(), result


def gormley_kennedy(mu: float) -> float:
    """The penetration of a tube, for mu = D L / (mean speed × radius²)."""
    if mu < 0.0312:
        return 1 - 2.5638 * mu ** (2 / 3) + 1.2 * mu + 0.1767 * mu ** (4 / 3)
    return np.exp(-mu * np.array([3.6568, 22.305, 56.961])) @ [0.8191, 0.0975, 0.0325]


def tube(steps: int) -> Iterator[Row]:
    flow = jp.AnalyticFlow(lambda x, t: jnp.array([2 * (1 - x[1] ** 2 - x[2] ** 2), 0, 0]))
    start = np.outer(np.sqrt(1 - np.sqrt(EVEN)), [0, 1, 0])  # in proportion to the flux
    pipe = jp.Wall(distance=lambda x: 1 - jnp.hypot(x[1], x[2]))
    walls = [pipe, jp.Wall((1000, 0, 0), (-1, 0, 0), outlet=True)]
    for mu in (0.02, 0.1, 0.3):
        result = walk(flow, start, [0, 3000], steps, walls=walls, diffusivity=mu / 1000)
        error = abs(np.mean(result.status == jp.Status.ESCAPED) - gormley_kennedy(mu))
        yield f"penetration of a tube at mu = {mu}", error, result


def sink(steps: int) -> Iterator[Row]:
    ball = jp.Wall(distance=lambda x: jnp.linalg.norm(x) - 1)
    result = walk(STILL, np.array([0, 0, 1.5]), [0, 2], steps, walls=[ball])
    error = abs(np.mean(result.wall == 0) - erfc(0.5 / np.sqrt(8)) / 1.5)
    yield "capture by a sphere", error, result


def mixed_layer(steps: int) -> Iterator[Row]:
    walls = [jp.Wall((0, 0, z), (0, 0, 1 - 2 * z), restitution=1) for z in (0, 1)]
    for name, diffusivity in (
        ("parabolic", lambda x, t: 4 * x[2] * (1 - x[2])),
        ("wavy", lambda x, t: 0.55 + 0.45 * jnp.sin(2 * np.pi * x[2])),
    ):
        start = np.outer(EVEN, [0, 0, 1])
        result = walk(STILL, start, [0, 0.2], steps, walls=walls, diffusivity=diffusivity)
        yield f"density in a {name} diffusivity", unevenness(result.position[:, -1, 2]), result


def colloids(steps: int) -> Iterator[Row]:
    """Spheres of radius 1 µm in water, whose diffusivity in the open is 0.215 µm²/s."""
    water, heat = jp.Fluid(1000.0, 1e-3), jp.Diffusion(293.0)
    options = {"restitution": 1, "drag": True, "roughness": 1e-9}
    slit = [jp.Wall((0, 0, z * 4e-6), (0, 0, 1 - 2 * z), **options) for z in (0, 1)]
    pipe = [jp.Wall(distance=lambda x: 3e-6 - jnp.hypot(x[1], x[2]), **options)]
    for name, walls, height, share in (
        ("slit", slit, 1.001e-6 + 1.998e-6 * EVEN, lambda x: (x[:, 2] - 1.001e-6) / 1.998e-6),
        ("pipe", pipe, 1.999e-6 * EVEN**0.5, lambda x: (x[:, 1:] ** 2).sum(1) / 1.999e-6**2),
    ):
        beads = jp.Spheres(1e-6, 1000.0, np.outer(height, [0, 0, 1]))
        result = jp.simulate(
            STILL, water, beads, [0, 10], model="stokes", walls=walls, diffusion=heat, dt=10 / steps
        )
        yield f"density in a {name} with drag", unevenness(share(result.position[:, -1])), result


def brenner(gap: float) -> float:
    """The factor on the drag towards a plane, at this gap in radii, by his series."""
    alpha = np.arccosh(1 + gap)
    n = np.arange(1, 20 / alpha + 5)
    above = 2 * np.sinh((2 * n + 1) * alpha) + (2 * n + 1) * np.sinh(2 * alpha)
    below = 4 * np.sinh((n + 0.5) * alpha) ** 2 - ((2 * n + 1) * np.sinh(alpha)) ** 2
    terms = n * (n + 1) / ((2 * n - 1) * (2 * n + 3)) * (above / below - 1)
    return 4 / 3 * np.sinh(alpha) * terms.sum()


def settling(steps: int) -> Iterator[Row]:
    water, speed = jp.Fluid(1000.0, 1e-3, (0, 0, -9.81)), 2 / 9 * 1e-10 * 9810 / 1e-3
    floor = jp.Wall((0, 0, 0), (0, 0, 1), drag=True, roughness=1e-8)
    exact = 1e-5 / speed * quad(lambda s: brenner(np.exp(s)) * np.exp(s), *np.log([1e-3, 2]))[0]
    bead = jp.Spheres(1e-5, 2000.0, (0, 0, 3e-5))
    result = jp.simulate(
        STILL, water, bead, [0, 0.55], model="stokes", walls=[floor], dt=0.55 / steps
    )
    yield "time to settle onto a wall, relative", abs(result.stop_time[0] / exact - 1), result


def main() -> None:
    print(f"{COUNT:,} particles: a share is uncertain by 0.003, and a bin's density by 0.015.")
    checks = spreading, first_passage, tube, sink, mixed_layer, colloids, settling
    for check in (check for check in checks if check.__name__ in sys.argv or len(sys.argv) == 1):
        for steps in (50, 1200):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                for name, error, result in check(steps):
                    notes = [f"step_error {result.step_error.max():.0e}"] + ["warns"] * bool(said)
                    print(f"{name}, {steps} steps: {error:.4f} ({', '.join(notes)})", flush=True)
                    said.clear()


if __name__ == "__main__":
    main()
