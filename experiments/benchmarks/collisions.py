"""What do collisions cost, against a run without them, and against a tenth of the particles?

The droplets are equally dilute in every run, so the box grows with their number.
"""

import sys
import time
from functools import partial

import jax
import numpy as np

import jaxparticles as jp
from experiments.benchmarks.measure import machine

AIR = jp.Fluid(density=1.0, viscosity=1.7e-5, gravity=(0, 0, -9.81))
COUNTS, DT, STEPS, ROUNDS = (20_000, 200_000), 1e-3, 64, 2
CELLS = {20_000: 22, 200_000: 48}  # of the turbulence, so that its cube has ten times the volume


def inputs(kind: str, count: int) -> tuple:
    """About 400 droplets in each cm³, with radii from 10 to 20 µm."""
    box = (count / 4e8) ** (1 / 3)
    if kind == "turbulence":
        flow = jp.flows.isotropic(AIR, dissipation=0.04, cells=CELLS[count])
        box = float(flow.length)
    else:
        waves = 2 * np.pi * round(box / 0.018) / box
        flow = jp.flows.abc(a=0.05, b=0.05, c=0.05, wavenumber=waves)
    rng = np.random.default_rng(0)
    drops = jp.Spheres(rng.uniform(1e-5, 2e-5, count), 1000.0, rng.uniform(0, box, (count, 3)))
    return flow, drops, box


def seconds(run: partial) -> np.ndarray:
    """By the clock, and of all cores together: the best of some rounds, once it is compiled."""
    found = []
    for _ in range(1 + ROUNDS):
        start = np.array([time.perf_counter(), time.process_time()])
        jax.block_until_ready(run())
        found.append([time.perf_counter(), time.process_time()] - start)
    return np.min(found[1:], axis=0)


def main(kinds: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"maxey-riley with history, float64, {STEPS} steps of dt after the start; {machine()}")
    print("Seconds by the clock, and of the processor in brackets")
    for kind in kinds:
        found = {}
        for count in COUNTS:
            flow, drops, box = inputs(kind, count)
            run = partial(
                jp.simulate, flow, AIR, drops, [0, STEPS * DT], model="maxey-riley", dt=DT
            )
            for name, merge in (("none", None), ("contacts", False), ("mergers", True)):
                collisions = None if merge is None else jp.Collisions(merge, box)
                own = found[name, count] = seconds(partial(run, collisions=collisions))
                line = f"{kind:10} {count:7,} {name:8} {own[0]:6.2f} ({own[1]:6.2f})"
                for what, other in (("none", ("none", count)), ("20,000", (name, COUNTS[0]))):
                    if other != (name, count):
                        line += "   {:4.1f} ({:4.1f}) times ".format(*own / found[other]) + what
                print(line, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["vortices", "turbulence"])
