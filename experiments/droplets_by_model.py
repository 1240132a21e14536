"""What do the history and the wake do to the clustering and settling of droplets in turbulence?

Every model moves the same droplets through the same flow. So each is compared with Stokes drag
in the same stretches of time, whose scatter gives the error.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxparticles as jp
from experiments.ayala import (
    AIR,
    DISSIPATION,
    VISCOSITY,
    WATER,
    mean_and_error,
    rdf,
    turbulence,
)
from experiments.common import save

RADII, COUNT = np.array([20e-6, 40e-6]), 16384
MODELS = ("stokes", "maxey-riley", "composite")
KOLMOGOROV_LENGTH = (VISCOSITY**3 / DISSIPATION) ** 0.25
STRETCHES, SAVES, DT = 6, 16, 6.4e-4  # the first stretch is discarded
TIMES = np.linspace(0, 0.25 * STRETCHES, STRETCHES * SAVES + 1)
STILL_AIR = 2 / 9 * (WATER - 1) * 9.81 * RADII**2 / VISCOSITY


def measures(position: np.ndarray, box: float) -> np.ndarray:
    """(stretch, measure, radius): the clustering, and the settling speed over Stokes's."""
    kinds = position.reshape(len(RADII), COUNT, len(TIMES), 3)
    edges, found = np.array([0, KOLMOGOROV_LENGTH]), []
    for first in range(SAVES, STRETCHES * SAVES, SAVES):
        stretch = kinds[:, :, first : first + SAVES + 1]
        speed = (stretch[:, :, 0, 2] - stretch[:, :, -1, 2]).mean(axis=1) / TIMES[SAVES]
        found.append([[rdf(x[:, 1:], edges, box).mean() for x in stretch], speed / STILL_AIR])
    return np.array(found)


def main() -> None:
    flow, found = turbulence(), {}
    start = np.random.default_rng(0).uniform(0, flow.length, (len(RADII) * COUNT, 3))
    drops = jp.Spheres(np.repeat(RADII, COUNT), WATER, start)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6))
    for number, model in enumerate(MODELS):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = jp.simulate(flow, AIR, drops, TIMES, model=model, dt=DT)
        found[model] = measures(np.asarray(result.position), flow.length)
        value = mean_and_error(found[model])
        change = mean_and_error(100 * (found[model] / found["stokes"] - 1))
        print(f"{model}: largest Re_p {result.reynolds.max():.2f}, ε {result.epsilon.max():.2f}")
        for row, (name, ax) in enumerate(zip(("clustering", "settling"), axes, strict=True)):
            for i, radius in enumerate(RADII):
                own, more = (f"{m[row, i]:.3f} ± {e[row, i]:.3f}" for m, e in (value, change))
                print(f"    {name}, {1e6 * radius:.0f} µm: {own}; change in per cent {more}")
            if number:
                place = np.arange(len(RADII)) + (number - 1.5) / 4
                ax.bar(place, change[0][row], 0.22, yerr=change[1][row], capsize=3, label=model)
        for warning in caught:
            print(f"    {warning.message}", flush=True)
    titles = "Pairs within a Kolmogorov length", "Mean settling speed"
    for ax, title in zip(axes, titles, strict=True):
        ax.axhline(0, color="k", linewidth=0.8)
        ax.set_xticks(range(len(RADII)), [f"{1e6 * radius:.0f} µm" for radius in RADII])
        ax.set(title=title, xlabel="radius", ylabel="change from Stokes drag (%)")
    axes[1].legend()
    save(figure, "droplets_by_model")


if __name__ == "__main__":
    main()
