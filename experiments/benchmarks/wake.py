"""What does the force along a path cost, against Maxey-Riley, in time and in memory?"""

import jax
import numpy as np

import jaxparticles as jp
from experiments.benchmarks.measure import machine, race
from experiments.benchmarks.workloads import Workload

COUNT, STEPS, END = 8192, 2000, 40.0
MODELS = {
    "maxey-riley": "maxey-riley",
    "composite": "composite",
    "second-order, surrogate": jp.models.SecondOrder(wake="surrogate"),
}
# The quadrature is timed on fewer particles, or it would take many minutes.
FEWER = 512
BY_QUADRATURE = {
    "composite, quadrature": jp.models.Composite(wake="quadrature"),
    "second-order": "second-order",
    "finite-slip": "finite-slip",
}


def state_bytes(work: Workload) -> float:
    """What one particle carries from step to step."""
    stepper = jp.Stepper(*work[:3], 0.0, END, model=work.model, dt=END / STEPS)
    state = jax.eval_shape(stepper.init)
    return sum(v.size * v.dtype.itemsize for v in jax.tree.leaves(state)) / work.spheres.count


def main() -> None:
    flow, fluid = jp.flows.abc(a=1.0, b=0.8, c=0.5), jp.Fluid(1.0, 1e-3)
    position, works = np.random.default_rng(0).uniform(0, 2 * np.pi, (COUNT, 3)), {}
    for name, model in (MODELS | BY_QUADRATURE).items():
        spheres = jp.Spheres(0.004, 2.0, position[: FEWER if name in BY_QUADRATURE else COUNT])
        works[name] = Workload(flow, fluid, spheres, np.linspace(0, END, 11), model)
    timed = race({name: lambda w=w: w.run(dt=END / STEPS) for name, w in works.items()}, rounds=2)
    each = {name: timed[name].seconds / work.spheres.count / STEPS for name, work in works.items()}
    print(f"{COUNT:,} particles in the ABC flow, {STEPS:,} steps, float64; {machine()}")
    print(f"{'model':25} ns a step  times maxey-riley  compile s  bytes per particle")
    for name, work in works.items():
        cost = f"{1e9 * each[name]:10.0f} {each[name] / each['maxey-riley']:18.1f}"
        print(f"{name:25}{cost} {timed[name].compilation:10.1f} {state_bytes(work):19,.0f}")
    print("For the kernels and bytes of a step on a GPU, run the benchmark gpu_program.")


if __name__ == "__main__":
    main()
