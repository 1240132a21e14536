"""At equal error, is an ensemble with history faster here than without it elsewhere?

The baselines solve Maxey-Riley without history: Tsit5 in diffrax, with fixed or adaptive steps,
whichever is faster, and a loop in numba. Each solver takes the cheapest settings at which nine
particles in ten stay within the error of its own converged tracks. Our times are of whole calls.
"""

import bisect
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import jax
import numpy as np
from jax import Array

import jaxparticles as jp
from experiments.benchmarks.baseline import tsit5
from experiments.benchmarks.compiled_loop import runge_kutta
from experiments.benchmarks.measure import machine, once, race
from experiments.benchmarks.workloads import cellular_velocity
from jaxparticles.numerics.resources import cores

COUNT, MORE = 8192, 65536  # against diffrax, and against the compiled loop
BATCH = 512  # the settings are sought on this many, and a thread of diffrax takes as many
# For each error in the position, where a cell is π wide, the loosest tolerance that does not add
# to it. The history is a small part of the force. The printed errors include its share.
HISTORY_TOLERANCES = {1e-3: 1e-2, 1e-6: 1e-4}
TIMES = np.linspace(0, 10, 11)
FLOW, FLUID = jp.AnalyticFlow(cellular_velocity), jp.Fluid(1.0, 1.0, (0, -0.5, 0))
KINDS = {"stiff": (2.0, 0.1, 0.3), "heavy": (1000.0, 0.03, 0.07)}  # density ratio and radii
STEP_COUNTS = np.unique(np.round(16 * 2 ** (np.arange(100) / 16)).astype(int)).tolist()
TOLERANCES = (10 ** -(np.arange(8, 72) / 8)).tolist()


def ensemble(kind: str, count: int) -> jp.Spheres:
    """A smaller ensemble is the first part of a larger one."""
    density, smallest, largest = KINDS[kind]
    random = np.random.default_rng(0).uniform(size=(count, 4))
    radius = smallest + (largest - smallest) * random[:, 0]
    return jp.Spheres(radius, density, 2 * np.pi * random[:, 1:])


def ours(spheres: jp.Spheres, steps: int, tolerance: float) -> Array:
    options = {"dt": TIMES[-1] / steps, "tolerance": tolerance, "order": 5}
    return jp.simulate(FLOW, FLUID, spheres, TIMES, model="maxey-riley", **options).position


_solve = jax.jit(
    partial(tsit5, cellular_velocity, FLUID, times=TIMES), static_argnames="separately"
)


def theirs(spheres: jp.Spheres, threads: bool = False, **options: float) -> np.ndarray:
    """One call, as it is usually written; or batches in `threads`, which leaves no core idle."""

    def batch(first: int) -> np.ndarray:
        radius, position = (v[first : first + BATCH] for v in (spheres.radius, spheres.position))
        return np.asarray(_solve(jp.Spheres(radius, spheres.density, position), **options))

    if not threads:
        return np.asarray(_solve(spheres, **options))
    with ThreadPoolExecutor(cores()) as pool:
        return np.concatenate(list(pool.map(batch, range(0, spheres.count, BATCH))))


def fixed(spheres: jp.Spheres, steps: int, threads: bool = False) -> np.ndarray:
    return theirs(spheres, threads, separately=False, dt=TIMES[-1] / steps)


def adaptive(spheres: jp.Spheres, tolerance: float, threads: bool = False) -> np.ndarray:
    return theirs(spheres, threads, separately=True, tolerance=tolerance)


@np.errstate(over="ignore")  # a step that is too long is unstable
def error(found: Array | np.ndarray, converged: Array | np.ndarray) -> float:
    """The flow is chaotic, so the very worst particle would be a matter of luck."""
    worst = np.linalg.norm(np.asarray(found)[:BATCH] - converged, axis=-1).max(axis=1)
    return float(np.quantile(np.nan_to_num(worst, nan=np.inf), 0.9, method="higher"))


def cheapest(
    settings: Sequence, run: Callable, converged: Array | np.ndarray, goal: float
) -> float:
    """The first of the settings that is accurate enough, by bisection."""
    return settings[bisect.bisect(settings, False, key=lambda s: error(run(s), converged) <= goal)]


def compare(kind: str) -> None:
    few, spheres, more = (ensemble(kind, count) for count in (BATCH, COUNT, MORE))
    in_numba = partial(runge_kutta, FLUID, times=TIMES)
    our_limit, their_limit = ours(few, 8192, 1e-9), adaptive(few, 1e-11)
    for goal, tolerance in HISTORY_TOLERANCES.items():
        count = cheapest(STEP_COUNTS, partial(ours, few, tolerance=tolerance), our_limit, goal)
        steps = cheapest(STEP_COUNTS, partial(fixed, few), their_limit, goal)
        loosest = cheapest(TOLERANCES, partial(adaptive, few), their_limit, goal)
        runs = {f"ours, {count} steps": partial(ours, spheres, count, tolerance)}
        for threads, how in enumerate(("one call", "threads")):
            runs[f"Tsit5, {steps} steps, {how}"] = partial(fixed, spheres, steps, threads)
            runs[f"Tsit5, atol {loosest:.1e}, {how}"] = partial(adaptive, spheres, loosest, threads)
        times = race(runs, rounds=3)
        print(f"\n{f'{kind}, to {goal:.0e}':30}    error    run s")
        for name, (seconds, _, found) in times.items():
            limit = our_limit if name.startswith("ours") else their_limit
            print(f"{name:30}  {error(found, limit):.1e}  {seconds:7.3f}")
        mine, *others = (timed.seconds for timed in times.values())
        plain, tuned = min(others[:2]) / mine, min(others) / mine
        print(f"Speed-up: {plain:.1f} over one call, {tuned:.1f} over the fastest")

        steps = cheapest(range(10, 5000, 10), lambda n: in_numba(few, steps=n), their_limit, goal)
        runs = {"ours": partial(ours, more, count, tolerance)}
        own, loop = race(runs | {"loop": partial(in_numba, more, steps=steps)}, rounds=7).values()
        print(
            f"{MORE:,} particles take {own.seconds:.3f} s, and {loop.seconds:.3f} s in numba with "
            f"{steps} steps. Speed-up: {loop.seconds / own.seconds:.2f}",
            flush=True,
        )


def first_call(solver: Callable, *settings: float) -> float:
    warnings.simplefilter("ignore", jp.AccuracyWarning)
    return once(partial(solver, ensemble("heavy", COUNT), *settings))[0]


def compare_first_calls() -> None:
    """Each in a new process, after its imports. The runs are short, so compilation decides."""
    calls = [(ours, 128, 1e-2), (fixed, 21)] * 2
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        mine, other = np.reshape([pool.apply(first_call, call) for call in calls], (-1, 2)).min(0)
    print(f"\nA first call takes {mine:.1f} s, which is {mine / other:.2f} times diffrax's.")


def main() -> None:
    print(f"{COUNT:,} particles; {machine()}; diffrax {diffrax.__version__}")
    warnings.simplefilter("ignore", jp.AccuracyWarning)  # the search tries steps that are too long
    for kind in KINDS:
        compare(kind)
    compare_first_calls()


if __name__ == "__main__":
    main()
