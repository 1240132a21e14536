"""How accurate is the force along a path? Errors are shares of what it adds to `maxey-riley`."""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxparticles as jp
from experiments.clustering import swaying_cells

REFERENCE = Path(__file__).resolve().parent.parent / "tests/reference/path_trajectories.json"
FLOWS = {
    "still": jp.flows.shear(0.0),
    "cellular": jp.AnalyticFlow(swaying_cells),
    "abc": jp.flows.abc(a=1.0, b=0.8, c=0.5),
    "oscillating_shear": jp.AnalyticFlow(lambda x, t: jnp.array([1.5 * jnp.cos(t) * x[2], 0, 0])),
}


def linear(x: jax.Array, t: jax.Array, gradient: jax.Array) -> jax.Array:
    return (gradient * x).sum(axis=1)


def motion(result: jp.Result) -> np.ndarray:
    return np.array([result.position, result.slip])


def errors(found: np.ndarray, right: np.ndarray, without: np.ndarray) -> np.ndarray:
    """In per cent, for each particle: the worse of the position and the slip."""
    missed, added = (np.abs(other - right).max(axis=(-1, -2)) for other in (found, without))
    return 100 * (missed / added).max(axis=0)


def both_errors(*motions: np.ndarray) -> str:
    position, slip = (errors(*(v[i : i + 1] for v in motions))[0] for i in range(2))
    return f"position {position:.1f}%, slip {slip:.1f}%"


def against_collocation(wake: str = "quadrature") -> None:
    for name, case in json.loads(REFERENCE.read_text()).items():
        fluid = jp.Fluid(case["fluid_density"], case["viscosity"], case["gravity"])
        sphere = jp.Spheres(case["radius"], case["particle_density"], case["initial_position"])
        model = jp.models.BY_NAME[case["model"]](wake=wake)
        found = jp.simulate(FLOWS[case["flow"]], fluid, sphere, case["time"], model=model)
        right, without = (
            np.array([[case[f"{prefix}position"]], [case[f"{prefix}slip"]]])
            for prefix in ("", "maxey_riley_")
        )
        print(f"{name}: {both_errors(motion(found), right, without)}")


def against_the_exact_route(wake: str = "quadrature", end: int = 100) -> None:
    given = jp.Fluid(1.0, 1.0, (-1, -0.3, 0.5)), jp.Spheres(0.1, 1.05, np.zeros(3))
    for flow in (jp.flows.shear(), jp.flows.rotation()):
        times, formula = np.linspace(0, end, 51), jp.AnalyticFlow(linear, flow.gradient)
        runs = (
            (formula, jp.models.SecondOrder(wake=wake)),
            (flow, "second-order"),
            (flow, "maxey-riley"),
        )
        found = (motion(jp.simulate(f, *given, times, model=model)) for f, model in runs)
        print(f"{flow.name} to st = {end}: {both_errors(*found)}")


def against_a_higher_resolution() -> None:
    rng = np.random.default_rng(0)
    spheres = jp.Spheres(0.006, rng.choice([0.2, 2, 5, 30], 32), rng.uniform(0, 6, (32, 3)))
    for name, end in (("cellular", 10), ("cellular", 30), ("abc", 10), ("abc", 30)):
        given = FLOWS[name], jp.Fluid(1.0, 1e-3), spheres, np.linspace(0, end, 11)
        models = [jp.models.SecondOrder(resolution=r) for r in (0.7, 1.0, 2.0)]
        dt = float(jp.simulate(*given, model="second-order").dt)
        *found, right, without = (
            motion(jp.simulate(*given, model=model, dt=dt)) for model in (*models, "maxey-riley")
        )
        for model, own in zip(models, found, strict=False):
            median, most, worst = np.percentile(errors(own, right, without), [50, 90, 100])
            print(
                f"{name} to t = {end}, resolution {model.resolution}: median {median:.1f}%, "
                f"nine in ten {most:.1f}%, worst {worst:.1f}%"
            )


def main() -> None:
    warnings.simplefilter("ignore", jp.RangeWarning)
    against_collocation()
    against_the_exact_route()
    against_a_higher_resolution()


if __name__ == "__main__":
    main()
