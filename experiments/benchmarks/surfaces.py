"""What does a surface cost, from 10² to 10⁶ triangles, seen from inside a pipe?"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxparticles as jp
from experiments.benchmarks.measure import machine, race
from jaxparticles.walls import distance_to

TILES, TILE, STEPS, LENGTH = 16, 256, 200, 4.0
# Rectangles around and along the pipe, of two triangles each. CAD programs write a single row.
SHAPES = (10, 5), (100, 50), (1000, 500), (5000, 1), (500_000, 1)


def pipe(around: int, along: int) -> tuple[np.ndarray, np.ndarray]:
    """Of radius 1, along x."""
    turn = 2 * np.pi * np.arange(around) / around
    x, turn = np.meshgrid(np.linspace(0, LENGTH, along + 1), turn, indexing="ij")
    left = np.arange(x.size).reshape(x.shape)
    right = np.roll(left, -1, axis=1)
    triangles = np.stack([left[:-1], left[1:], right[1:], left[:-1], right[1:], right[:-1]], -1)
    return np.stack([x, np.cos(turn), np.sin(turn)], -1).reshape(-1, 3), triangles.reshape(-1, 3)


@jax.jit
def distances(wall: jp.Wall, tiles: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.lax.map(lambda position: distance_to(wall, position), tiles)


def main() -> None:
    warnings.simplefilter("ignore", jp.RangeWarning)  # Only the cost matters here.
    random = np.random.default_rng(0)
    x, area, turn = random.uniform(0, [1, 0.88, 2 * np.pi], (TILES * TILE, 3)).T
    position = np.c_[x, np.sqrt(area) * np.cos(turn), np.sqrt(area) * np.sin(turn)]
    tiles = jnp.asarray(position.reshape(TILES, TILE, 3).swapaxes(1, 2))
    # Dust drifts along the pipe, and a fifth of it settles.
    fluid = jp.Fluid(1.0, 2.2e-3, gravity=(0, 0, -4))
    dust = jp.Spheres(1e-3, 1000.0, position, velocity=(20.0, 0, 0))
    formula = jp.Wall(distance=lambda x: 1 - jnp.hypot(x[1], x[2]))

    def run(wall: jp.Wall) -> jp.Result:
        still = jp.flows.shear(0.0)
        return jp.simulate(still, fluid, dust, [0, 1], model="stokes", walls=wall, dt=1 / STEPS)

    print(f"{len(position):,} particles, {STEPS} steps, Stokes's drag; {machine()}")
    print("triangles  rows  build s  step ns  over a formula  deposited  formula's  distance ns")
    for around, along in SHAPES:
        start = time.perf_counter()
        wall = jp.Wall(surface=pipe(around, along))
        build, placed = time.perf_counter() - start, jax.device_put(wall)
        timed = race(
            {
                "surface": lambda w=wall: run(w),
                "formula": lambda: run(formula),
                "distance": lambda w=placed: distances(w, tiles),
            }
        )
        own, other, distance = timed.values()
        print(
            f"{2 * around * along:9,} {along:5} {build:8.1f} "
            f"{own.seconds / len(position) / STEPS * 1e9:8.0f} {own.seconds / other.seconds:15.1f} "
            f"{np.mean(own.result.wall == 0):10.3f} {np.mean(other.result.wall == 0):10.3f} "
            f"{distance.seconds / len(position) * 1e9:12.0f}"
        )


if __name__ == "__main__":
    main()
