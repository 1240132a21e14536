"""What does a run on a mesh cost beside the formula that it samples, and what does the mesh take?

The flow is a closed three-dimensional cell. Its meshes are cubes split into tetrahedra, with their
points moved at random. A graded one is 100 times finer at the walls than in the middle. The
ratios are to its own formula, and to the built-in ABC flow, whose sines are quicker.
"""

import itertools
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxparticles as jp
from experiments.benchmarks import workloads
from experiments.benchmarks.measure import machine, race

COUNT, END, STEPS, SNAPSHOTS = 8192, 2.0, 256, 9
SIDES = 26, 55  # cubes along an edge, for 10⁵ and 10⁶ tetrahedra


def velocity(x: Array | np.ndarray, t: object = None) -> Array:
    s, c = jnp.sin(x), jnp.cos(x)
    return jnp.stack([s[0] * c[1] * c[2], c[0] * s[1] * c[2], -2 * c[0] * c[1] * s[2]])


def builder(side: int, is_graded: bool, times: np.ndarray | None) -> Callable[[], jp.MeshFlow]:
    shape = (side + 1,) * 3
    points = np.indices(shape).reshape(3, -1).T / side
    moves = np.random.default_rng(0).uniform(-0.15, 0.15, points.shape) / side
    points += moves * ((points > 0) & (points < 1))
    points = np.pi * ((1 + np.tanh(6 * points - 3) / np.tanh(3)) / 2 if is_graded else points)
    first = np.ravel_multi_index(np.indices((side,) * 3).reshape(3, -1), shape)
    edges = itertools.permutations([1, side + 1, (side + 1) ** 2])
    cells = (first[:, None, None] + [np.cumsum([0, *way]) for way in edges]).reshape(-1, 4)
    field = np.array(velocity(points.T)).T
    field = field if times is None else np.stack([field] * len(times))
    return partial(jp.MeshFlow, points, cells, field, times)


def ends(flow: jp.flows.Flow) -> Array:
    start = np.random.default_rng(0).uniform(0.1, np.pi - 0.1, (COUNT, 3))
    spheres, times = jp.Spheres(0.01, 2.0, start), np.linspace(0, END, 3)
    work = workloads.Workload(flow, jp.Fluid(1.0, 0.01), spheres, times, "maxey-riley")
    return work.run(dt=END / STEPS).position[:, -1]


def main() -> None:
    cases = {"even": (False, None), "graded": (True, None)}
    cases |= {f"{SNAPSHOTS} snapshots": (False, np.linspace(0, END, SNAPSHOTS))}
    print(f"{COUNT:,} particles with history, {STEPS} steps, float64; {machine()}")
    print("mesh             cells  build s  peak MB  held MB  ns per step  /formula  /ABC    error")
    for (name, options), side in itertools.product(cases.items(), SIDES):
        build = builder(side, *options)
        tracemalloc.start()
        start, flow = time.process_time(), build()
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(flow))
        flows = {"formula": jp.AnalyticFlow(velocity), "abc": jp.flows.abc(), "mesh": flow}
        exact, abc, found = race({k: partial(ends, f) for k, f in flows.items()}).values()
        print(
            f"{name:12} {len(flow.cells):9,} {seconds:8.1f} {peak / 1e6:8.0f} {held / 1e6:8.0f} "
            f"{found.seconds / COUNT / STEPS * 1e9:12.0f} {found.seconds / exact.seconds:9.1f} "
            f"{found.seconds / abc.seconds:5.1f} "
            f"{np.abs(found.result - exact.result).max():8.1e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
