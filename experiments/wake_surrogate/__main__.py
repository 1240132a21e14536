"""Make the data for the wake's surrogate, and train it: about an hour on one core.

    python -m experiments.wake_surrogate OUT.npz

To try the result, put it in the place of jaxparticles/wake/network.npz.
"""

import argparse
from pathlib import Path

import numpy as np

from experiments.wake_surrogate import paths
from experiments.wake_surrogate.examples import Examples, examples
from experiments.wake_surrogate.training import errors, first_weights, train
from jaxparticles.wake.network import Weights
from jaxparticles.wake.weights import save_weights

STEPS, LONG_STEPS, UPDATES = 64, 256, 60_000


def data(rng: np.random.Generator, size: float) -> dict[str, Examples]:
    """Turbulence from seeds 1 and 2 is used here, so tests of the surrogate must take others."""
    runs = paths.in_turbulence(1, 0.0), paths.in_turbulence(2, 2.0)
    runs += paths.in_vortices(1, 0.0), paths.in_vortices(2, 0.7)
    run = tuple(map(np.concatenate, zip(*runs, strict=True)))

    def count(whole: int) -> int:
        return max(round(size * whole), 16)

    kinds = {
        "random": paths.random_paths(rng, count(6144), STEPS),
        "recorded": paths.recorded_paths(rng, count(6144), STEPS, run),
        "coherent": paths.coherent_paths(rng, count(6144), STEPS),
        "long": paths.random_paths(rng, count(768), LONG_STEPS),
    }
    return {name: examples(each) for name, each in kinds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path, help="the file of weights to write")
    parser.add_argument("--size", type=float, default=1.0, help="a share of the data and updates")
    given = parser.parse_args()
    if given.out.exists() or not given.out.parent.is_dir():
        parser.error(f"{given.out} must be a new file in a folder that exists")
    rng, unseen, seen = np.random.default_rng(0), {}, {}
    for name, each in data(rng, given.size).items():
        parts = (np.split(values, [len(values) // 16]) for values in each)
        unseen[name], seen[name] = map(Examples._make, zip(*parts, strict=True))

    def report(done: int, weights: Weights) -> None:
        medians = (f"{name} {np.median(errors(weights, v)[0]):.1%}" for name, v in unseen.items())
        print(f"After {done:,} updates, on unseen paths: {', '.join(medians)}", flush=True)
        save_weights(given.out, weights)

    long = seen.pop("long")
    # The recorded paths are most like users' own, so they count twice.
    short = Examples(*map(np.concatenate, zip(*seen.values(), seen["recorded"], strict=True)))
    updates = 10 * max(round(given.size * UPDATES / 10), 1)
    sets = ([(short, 64, 0)] * 3 + [(short, 64, 1)]) * 4 + [(long, 32, 1)]
    train(first_weights(rng), sets, updates, report)


if __name__ == "__main__":
    main()
