"""How far is a step from what this machine's arithmetic and memory allow?

The arithmetic floor is the history's multiplications and additions at the rate of a large matrix
product. The traffic floor is a loop that only reads and rewrites a state of the same size, in the
same tiles; "untiled" is that loop over the whole ensemble. All run as one JAX computation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import jaxparticles as jp
from experiments.benchmarks import workloads
from experiments.benchmarks.measure import machine, race
from experiments.benchmarks.workloads import Workload
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.solver.layout import CPU_TILE
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan

COUNT, SIDE = 16_384, 1024


def sizes(work: Workload) -> tuple[int, int, int, int]:
    """The steps taken; and for one particle the modes, the numbers kept and the operations."""
    plan = make_plan(*work[:4], Options(model=work.model, dt=work.dt))
    modes = len(plan.history.force.basis.rates)
    stepper = jp.Stepper(*work[:3], 0, work.times[-1], model=work.model, dt=work.dt)
    kept = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(stepper.init)._inner)) // COUNT
    # Each mode is read by one weight, or by two 3 × 3 kernels, and then decays and gains.
    read = 2 * (6 if work.model == "second-order" else 1) * 3 * (modes + WINDOW)
    return plan.timing.steps, modes, kept, read + 4 * 3 * modes


def report(make: Callable[[int], Workload]) -> None:
    work = make(COUNT)
    steps, modes, kept, operations = sizes(work)
    tile = CPU_TILE if jax.default_backend() == "cpu" else COUNT

    def rewrite(state: Array) -> Array:
        return jax.lax.fori_loop(0, steps, lambda _, x: 0.999 * x + 0.001, state)

    def run(position: Array) -> Array:
        spheres = jp.Spheres(work.spheres.radius, work.spheres.density, position)
        return work._replace(spheres=spheres).run().position

    tiled, untiled = jax.jit(lambda x: jax.lax.map(rewrite, x)), jax.jit(rewrite)
    product, compiled = jax.jit(jnp.matmul), jax.jit(run)
    state, matrix = jnp.zeros((COUNT // tile, kept, tile)), jnp.ones((SIDE, SIDE))
    times = race(
        {
            "arithmetic": lambda: product(matrix, matrix),
            "traffic": lambda: tiled(state),
            "traffic, untiled": lambda: untiled(state),
            "simulate under jit": lambda: compiled(work.spheres.position),
            "simulate": work.run,
        }
    )
    each = {name: timed.seconds / (COUNT * steps) for name, timed in times.items()}
    each["arithmetic"] = operations * times["arithmetic"].seconds / (2 * SIDE**3)
    print(f"\n{make.__name__}: {modes} modes, {8 * kept} bytes, {operations} history operations")
    for name, seconds in each.items():
        print(f"  {name:20} {seconds * 1e9:6.1f} ns per particle and step taken")


def main() -> None:
    print(machine())
    report(workloads.cellular)
    report(workloads.shear)


if __name__ == "__main__":
    main()
