"""What does a step of the solved flow cost beside exponax alone, and what do the particles add?"""

import warnings
from functools import partial

import exponax
import jax
import numpy as np
from jax import Array, lax

import jaxparticles as jp
from experiments.benchmarks.measure import machine, race
from jaxparticles.flows.turbulence import modes, spectral

AIR = jp.Fluid(1.0, 1.7e-5, (0, 0, -9.81))
DT, STEPS, COUNTS = 1e-3, 16, (10_000, 100_000)


def flow_alone(cells: int) -> None:
    """Unforced, and to fourth order. The cost does not depend on the field."""
    noise = np.random.default_rng(0).standard_normal((3, cells, cells, cells), np.float32)
    first = modes.admissible(modes.to_spectrum(noise))
    equations = spectral.Equations(np.float32(1), np.float32(0.01), None)

    def peer(dt: float | Array) -> exponax.BaseStepper:
        return exponax.stepper.NavierStokesVelocity(3, 1.0, cells, dt, diffusivity=0.01, order=4)

    fixed = peer(DT)
    steps = {
        "exponax, one dt": lambda spectrum, dt: fixed.step_fourier(spectrum),
        "exponax, any dt": lambda spectrum, dt: peer(dt).step_fourier(spectrum),
        "ours, any dt": lambda spectrum, dt: spectral.advanced(spectrum, equations, dt),
    }

    @partial(jax.jit, static_argnums=0)
    def run(name: str, spectrum: Array, lengths: Array) -> Array:
        return lax.scan(lambda s, dt: (steps[name](s, dt), None), spectrum, lengths)[0]

    times = race(
        {name: partial(run, name, first, np.full(STEPS, DT, np.float32)) for name in steps}
    )
    for name, (seconds, _, _) in times.items():
        ratio = seconds / times["exponax, one dt"].seconds
        print(f"{cells}³, {name:16} {1e3 * seconds / STEPS:6.1f} ms per step  {ratio:5.2f}")


def with_particles() -> None:
    """A run with one particle stands for the flow's share."""
    flow = jp.flows.isotropic(AIR, dissipation=0.04, cells=32)
    position = np.random.default_rng(0).uniform(0, flow.length, (max(COUNTS), 3))

    def run(count: int, model: str, parcel: float = 0) -> Array:
        carrier = jp.NavierStokes(flow.velocity, flow.length, power=flow.power, parcel=parcel)
        drops = jp.Spheres(20e-6, 1000.0, position[:count].astype(np.float32))
        return jp.simulate(carrier, AIR, drops, [0, 32 * DT], model=model, dt=DT).position

    runs = {"the flow, with one particle": partial(run, 1, "maxey-riley")}
    runs |= {f"{count:,} with history": partial(run, count, "maxey-riley") for count in COUNTS}
    runs[f"{COUNTS[0]:,}, and feedback"] = partial(run, COUNTS[0], "maxey-riley", 1)
    times = race(runs, rounds=2)
    alone = next(iter(times.values())).seconds
    for name, (seconds, _, _) in times.items():
        print(f"32³, {name:28} {seconds:6.2f} s, {1 - alone / seconds:4.0%} for the particles")


def main() -> None:
    print(f"In float32; {machine()}; exponax {exponax.__version__}")
    warnings.simplefilter("ignore", jp.RangeWarning)
    with jax.enable_x64(False):
        for cells in (32, 64):
            flow_alone(cells)
        with_particles()


if __name__ == "__main__":
    main()
