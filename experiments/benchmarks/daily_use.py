"""What does a user wait for besides the steps: in a notebook, in a new process, and under `jit`?"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxparticles as jp
from experiments.benchmarks import workloads
from experiments.benchmarks.measure import machine, once, race
from jaxparticles.numerics.resources import cores
from jaxparticles.solver import loop

CASES = Path(__file__).parent.parent / "cases"
COMMAND = sys.executable, "-m", "jaxparticles"
CHANGES = [
    *({"particles": count} for count in (2, 5, 20, 100)),
    *({"saves": count} for count in (11, 25, 60)),
    *({"amplitude": value} for value in (2.0, 0.5)),
]


def cell(particles: int = 1, saves: int = 4, amplitude: float = 1.0) -> jp.Result:
    flow = jp.AnalyticFlow(lambda x, t: amplitude * workloads.cellular_velocity(x, t))
    _, fluid, spheres, _, model = workloads.cellular(particles)
    return jp.simulate(flow, fluid, spheres, np.linspace(0, 5, saves), model=model)


def notebook() -> Iterator[tuple[dict, float, bool]]:
    """Each change in turn, with its seconds, and whether it compiled the loop again."""
    given: dict = {}
    with mock.patch.object(loop, "advance", wraps=loop.advance) as traced:
        for change in [{}, *CHANGES]:
            given |= change
            traced.reset_mock()
            yield change, once(partial(cell, **given))[0], traced.called


def new_processes(name: str) -> list[float]:
    """With imports and output. The first process finds an empty cache folder."""
    run = ["run", CASES / f"{name}.toml", "--out", "a.nc", "--no-progress"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": os.environ | {"XDG_CACHE_HOME": folder}}
        return [
            once(partial(subprocess.check_output, [*COMMAND, *words, "--overwrite"], **options))[0]
            for words in (run, run, ["plot", "a.nc", "--out", "a.png"])
        ]


def under_jit(devices: int) -> float:
    """In a new process, since JAX fixes the number of CPU devices when it starts."""
    jax.config.update("jax_num_cpu_devices", devices)
    work = workloads.cellular(4096)
    options = {"devices": jax.devices()} if devices > 1 else {}
    jitted = jax.jit(lambda spheres: work._replace(spheres=spheres).run(**options).position)
    plain, compiled = race({"plain": work.run, "jit": partial(jitted, work.spheres)}, 7).values()
    return compiled.seconds / plain.seconds


def main() -> None:
    print(machine())
    _, *changes = notebook()
    for change, seconds, compiled in changes:
        print(f"{change!s:20} {seconds:6.2f} s {'compiled again' * compiled}")
    print(f"{sum(compiled for *_, compiled in changes)} of {len(changes)} changes compile again.\n")
    for name, rounds in (("demo", 5), ("droplets", 1)):
        first, second, plot = np.min([new_processes(name) for _ in range(rounds)], axis=0)
        print(f"{name}: {first:.1f} s, then {second / first:.2f} of that; its plot {plot:.1f} s")
    if jax.default_backend() == "cpu":
        for devices in (1, cores()):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                ratio = pool.submit(under_jit, devices).result()
            print(f"On {devices} CPU devices, jit takes {ratio:.2f} times as long as a plain call.")


if __name__ == "__main__":
    main()
