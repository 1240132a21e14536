"""Do settling droplets cluster as in the simulations of Ayala, Rosa and Wang?

O. Ayala, B. Rosa and L.-P. Wang, New J. Phys. 10, 075016 (2008), figure 16, give the radial
distribution at contact of equal water droplets in air. The particula project digitised it.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxparticles as jp
from experiments.common import save

VISCOSITY, DISSIPATION, WATER = 1.7e-5, 0.04, 1000.0
AIR = jp.Fluid(density=1.0, viscosity=VISCOSITY, gravity=(0, 0, -9.81))
RADII, PUBLISHED = np.array([20e-6, 30e-6, 40e-6, 50e-6]), [3.2, 8.2, 8.7, 7.2]
NONLINEAR = jp.models.FiniteRe(history=False, shear_lift=False, spin_lift=False)
RUNS: dict[str, tuple[str, str | jp.models.Model]] = {
    "Steady forcing": ("steady", "stokes"),
    "Random forcing": ("random", "stokes"),
    "Random, nonlinear drag": ("random", NONLINEAR),
}
COUNTS = np.array([24_000, 10_000, 7_000, 5_000])  # Small droplets touch more seldom.
SHELL = np.array([0.75, 1.25])  # of the distance at contact
TIMES, RELEASES = np.linspace(0, 4, 161), 4  # each release has its own turbulence
TURNOVER = 23 / 15**0.5 * (VISCOSITY / DISSIPATION) ** 0.5  # u′²/ε, at their Reynolds number
# The second window was chosen after seeing the data.
WINDOWS = {"from 2 to 4 s": (2.0, 4.0), "from 3 to 6 turnovers": (3 * TURNOVER, 6 * TURNOVER)}


def turbulence(forcing: str = "steady", seed: int = 0) -> jp.NavierStokes:
    return jp.flows.isotropic(AIR, dissipation=DISSIPATION, cells=32, forcing=forcing, seed=seed)


def rdf(position: np.ndarray, edges: np.ndarray, box: float) -> np.ndarray:
    """In one bin, at each save of positions (particle, save, 3)."""
    saves = np.asarray(position).swapaxes(0, 1)
    return np.array([jp.pair_statistics(x, 0 * x, edges, box=box).rdf[0] for x in saves])


def release(name: str, seed: int) -> np.ndarray:
    """By save: each radius's radial distribution at contact, then Re_λ and the dissipation."""
    forcing, model = RUNS[name]
    flow = turbulence(forcing, seed)
    start = np.random.default_rng(seed).uniform(0, flow.length, (COUNTS.sum(), 3))
    drops = jp.Spheres(np.repeat(RADII, COUNTS), WATER, start.astype(np.float32))
    result = jp.simulate(flow, AIR, drops, TIMES, model=model)
    position, carrier = np.split(np.asarray(result.position), COUNTS.cumsum()[:-1]), result.carrier
    kinds = zip(position, 2 * RADII[:, None] * SHELL, strict=True)
    contact = [rdf(*kind, flow.length) for kind in kinds]
    return np.column_stack([*contact, carrier.taylor_reynolds, carrier.dissipation / DISSIPATION])


def mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5


def within(found: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """Each release's mean."""
    return found[:, (window[0] <= TIMES) & (window[1] >= TIMES)].mean(axis=1)


def shown(samples: np.ndarray) -> str:
    return ", ".join(f"{m:.2f} ± {e:.2f}" for m, e in zip(*mean_and_error(samples), strict=True))


def draw_course(ax: plt.Axes, found: dict[str, np.ndarray]) -> None:
    """Means over the releases, and over each fifth of a second."""
    time = TIMES[1:].reshape(-1, 8).mean(axis=1)
    for name, style in (("Steady forcing", "-"), ("Random forcing", "--")):
        course = found[name][:, 1:].mean(axis=0).reshape(len(time), 8, -1).mean(axis=1)
        for i, colour in enumerate(plt.cm.viridis(np.linspace(0, 0.85, len(RADII)))):
            label = f"{1e6 * RADII[i]:.0f} µm" if style == "-" else None
            ax.plot(time, course[:, i], style, color=colour, label=label)
    for window in WINDOWS.values():
        ax.axvspan(*window, color="0.92")
    ax.set(xlabel="time (s)", xlim=(0, TIMES[-1]), title="Steady (solid) and random (dashed)")
    ax.legend(ncols=4, loc="lower right", columnspacing=0.8, handlelength=1)


def report(found: dict[str, np.ndarray]) -> None:
    figure, (*panels, course) = plt.subplots(1, 3, figsize=(12, 4), sharey=True)
    for ax, (title, window) in zip(panels, WINDOWS.items(), strict=True):
        print(f"{title}: 20, 30, 40 and 50 µm; Reynolds number; dissipation over its aim")
        means = {name: within(values, window) for name, values in found.items()}
        ax.plot(1e6 * RADII, PUBLISHED, "ks", label="Ayala, Rosa and Wang (2008)", zorder=3)
        for name, samples in means.items():
            mean, error = mean_and_error(samples[:, : len(RADII)])
            ax.errorbar(1e6 * RADII, mean, error, marker="o", capsize=3, label=name)
            print(f"    {name}: {shown(samples)}")
        # The two laws of drag meet the same flows, so their ratio has a smaller error.
        ratio = means["Random, nonlinear drag"] / means["Random forcing"]
        print(f"    nonlinear over Stokes drag: {shown(ratio[:, : len(RADII)])}")
        ax.set(xlabel="radius (µm)", xticks=1e6 * RADII, title=f"Means {title}")
    draw_course(course, found)
    panels[0].set(ylabel="radial distribution at contact", ylim=(0, None))
    panels[1].legend(loc="upper left")
    save(figure, "ayala")


def main() -> None:
    # The larger droplets fall too fast for Stokes drag, hence the second law.
    warnings.simplefilter("ignore", jp.RangeWarning)
    report({name: np.array([release(name, seed) for seed in range(RELEASES)]) for name in RUNS})


if __name__ == "__main__":
    main()
