"""How fast are large ensembles on a GPU or a TPU? Name some of the parts to run only those.

A run under `jit` keeps its input and its result on the device. A plain call also checks the
input, and brings the result to the host.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import jax
import numpy as np
from jax import Array

import jaxparticles as jp
from experiments.benchmarks import grids, workloads
from experiments.benchmarks.against_diffrax import shear_velocity
from experiments.benchmarks.baseline import tsit5
from experiments.benchmarks.measure import machine, race
from experiments.benchmarks.workloads import STEPS, Workload
from jaxparticles.scheme import blocks

COUNT, FEWER = 2**20, 2**16


def table(title: str, runs: dict[str, Callable], work: int) -> None:
    print(f"\n{title:44} compile s    run s  ns/particle-step", flush=True)
    for name, (seconds, compilation, _) in race(runs, rounds=2).items():
        print(f"{name:44} {compilation:9.1f} {seconds:8.3f} {seconds / work * 1e9:17.3f}")


def jitted(work: Workload, loss: bool = False, **options: object) -> Callable[[], Array]:
    """The run with its particles on the device; or the gradient of a `loss` by them."""

    def run(*particles: Array) -> Array:
        position = work._replace(spheres=jp.Spheres(*particles)).run(**options).position
        return (position**2).mean() if loss else position

    given = jax.device_put((work.spheres.radius, work.spheres.density, work.spheres.position))
    return partial(jax.jit(jax.grad(run, (0, 1, 2)) if loss else run), *given)


def in_single_steps(work: Workload) -> Callable[[], Array]:
    with mock.patch.object(blocks, "_FEWEST_PARTICLES", np.inf):
        jax.clear_caches()
        run = jitted(work)
        compiled = run.func.lower(*run.args).compile()
    jax.clear_caches()
    return partial(compiled, *run.args)


def formulas(make: Callable[..., Workload], velocity: Callable) -> None:
    wide, single = make(COUNT), make(COUNT, np.float32)
    peer = partial(tsit5, velocity, wide.fluid, times=wide.times, dt=wide.dt, separately=False)
    runs = {
        "float32, under jit, in single steps": in_single_steps(single),
        "float32, under jit": jitted(single),
        "float32, a plain call": single.run,
        "float64, under jit": jitted(wide),
        "float64, diffrax without history": partial(jax.jit(peer), jax.device_put(wide.spheres)),
    }
    table(f"{wide.model}, {make.__name__}, {COUNT:,}", runs, COUNT * STEPS)


def grid() -> None:
    flow = jp.GridFlow([grids.AXIS] * 3, grids.abc_field(grids.AXIS), periodic=True)
    run = jitted(workloads.cellular(COUNT, np.float32)._replace(flow=flow))
    table(f"maxey-riley, float32, under jit, {COUNT:,}", {"a 64³ grid": run}, COUNT * STEPS)


def features() -> None:
    work, floor = workloads.cellular(COUNT, np.float32), jp.Wall((0, -1.0, 0), (0, 1.0, 0))
    runs = {
        "a wall that sticks": jitted(work, walls=[floor]),
        "tracers": partial(
            jax.jit(lambda x: work._replace(spheres=jp.Tracers(x)).run().position),
            jax.device_put(work.spheres.position),
        ),
    }
    table(f"maxey-riley, float32, under jit, {COUNT:,}", runs, COUNT * STEPS)


def gradient() -> None:
    work = workloads.cellular(FEWER, np.float32)
    runs = {"the run": jitted(work), "a gradient by every particle": jitted(work, loss=True)}
    table(f"maxey-riley, float32, under jit, {FEWER:,}", runs, FEWER * STEPS)


def wake() -> None:
    position = np.random.default_rng(0).uniform(0, 2 * np.pi, (FEWER, 3)).astype(np.float32)
    spheres = jp.Spheres(0.004, 2.0, position)
    work = Workload(jp.flows.abc(), jp.Fluid(1.0, 1e-3), spheres, np.linspace(0, 20, 11), None)
    runs = {name: jitted(work, model=name) for name in ("maxey-riley", "composite", "second-order")}
    table(f"ABC flow, float32, under jit, {FEWER:,}", runs, FEWER * STEPS)


def turbulence() -> None:
    air = jp.Fluid(1.0, 1.7e-5, (0, 0, -9.81))
    flow = jp.flows.isotropic(air, dissipation=0.04, cells=128)
    position = np.random.default_rng(0).uniform(0, flow.length, (COUNT, 3)).astype(np.float32)
    drops = jp.Spheres(20e-6, 1000.0, position)
    work = Workload(flow, air, drops, np.linspace(0, 0.25, 11), "maxey-riley")
    table(f"maxey-riley, float32, {COUNT:,}", {"128³, a plain call": work.run}, COUNT * STEPS)


PARTS = {
    "cellular": partial(formulas, workloads.cellular, workloads.cellular_velocity),
    "shear": partial(formulas, workloads.shear, shear_velocity),
    "grid": grid,
    "features": features,
    "gradient": gradient,
    "wake": wake,
    "turbulence": turbulence,
}


def main() -> None:
    if jax.default_backend() == "cpu":
        print("Skipped: this needs a GPU or a TPU.")
        return
    print(f"{STEPS:,} steps; {machine()}")
    warnings.simplefilter("ignore", jp.AccuracyWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
