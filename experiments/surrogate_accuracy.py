"""How close is the wake's surrogate to the theory? Errors are shares of what the wake adds."""

import json
import warnings

import jax.numpy as jnp
import numpy as np

import jaxparticles as jp
from experiments import wake_accuracy
from experiments.wake_surrogate import paths
from experiments.wake_surrogate.examples import examples
from experiments.wake_surrogate.training import errors
from jaxparticles.wake.weights import shipped_weights

UNSEEN_SEED, PATHS, STEPS = 7, 256, 64


def _varying(x: jnp.ndarray, t: jnp.ndarray, gradients: jnp.ndarray) -> jnp.ndarray:
    gradient = gradients[0] + gradients[1] * jnp.cos(0.5 * t) + gradients[2] * jnp.sin(0.8 * t)
    return (gradient * x).sum(axis=1)


def against_brute_force() -> None:
    cases = json.loads(wake_accuracy.REFERENCE.with_name("path_loads.json").read_text())
    for name, case in cases.items():
        kind, slips = (
            jp.models.FiniteSlip if case["finite_slip"] else jp.models.FirstOrder,
            case["slips"],
        )
        found = jp.loads(
            jp.AnalyticFlow(_varying, np.array(case["gradients"])),
            jp.Fluid(1.0, 1.0),
            1.0,
            case["time"],
            slip=lambda t, u=jnp.array(slips): u[0] * jnp.tanh(t) + u[1] * jnp.sin(0.6 * t),  # noqa: B008
            model=kind(wake="surrogate"),
        )
        c, right = found.terms["first_order_kernel"] / (-6 * np.pi), np.array(case["c"])
        print(f"{name}: {abs(c - right).max() / abs(right).max():.1%}")


def in_turbulence() -> None:
    """The root mean square error of c over a path of 5 to 18 Kolmogorov times."""
    rng, run = np.random.default_rng(UNSEEN_SEED), paths.in_turbulence(UNSEEN_SEED, 1.0)
    unseen = examples(paths.recorded_paths(rng, PATHS, STEPS, run))
    found = np.asarray(errors(shipped_weights(np.dtype("float32")), unseen)[0])
    swept = (unseen.end[:, 9:12] ** 2).sum(axis=1).max(axis=-1) > 1e-3
    for name, own in (("vanishing", found[~swept]), ("finite", found[swept]), ("any", found)):
        median, most, worst = np.percentile(own, [50, 90, 100])
        print(f"{name} slip: median {median:.1%}, nine in ten {most:.1%}, worst {worst:.1%}")


def main() -> None:
    warnings.simplefilter("ignore", jp.RangeWarning)
    against_brute_force()
    wake_accuracy.against_collocation("surrogate")
    wake_accuracy.against_the_exact_route("surrogate", 150)
    in_turbulence()


if __name__ == "__main__":
    main()
