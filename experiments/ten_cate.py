"""How close is a settling sphere to case E1 of ten Cate et al. (2002), at Re = 1.5?

    python -m experiments.ten_cate MEASURED.csv

The file has no header, and two columns: time in s and vertical velocity in m/s. Nothing is fitted.
The measurement was made in a tank of 100 × 100 × 160 mm. Its walls slow the sphere and its floor
stops it, and no model here has either.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxparticles as jp
from experiments.common import save

OIL = jp.Fluid(density=970.0, viscosity=0.373, gravity=(0, 0, -9.81))
SPHERE = jp.Spheres(radius=7.5e-3, density=1120.0, position=(0, 0, 0))
PLATEAU, NEAR_THE_FLOOR = (1.5, 2.6), 2.9  # in s
MODELS = {
    "stokes": ("stokes", {"color": "C4"}),
    "maxey-riley": ("maxey-riley", {"color": "C0"}),
    "finite-slip": ("finite-slip", {"color": "C2"}),
    "finite-re, no history": (jp.models.FiniteRe(history=False), {"color": "C3", "ls": "--"}),
    "finite-re": ("finite-re", {"color": "C3"}),
    "composite": ("composite", {"color": "k"}),
}


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the settling speeds in mm/s."""
    try:
        time, velocity = np.loadtxt(path, delimiter=",", encoding="utf-8-sig", ndmin=2).T
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path} as rows of time,velocity: {error}") from error
    return time, -1e3 * velocity


def main(path: Path | None = None) -> None:
    if path is None:
        print("Skipped: run `python -m experiments.ten_cate MEASURED.csv` with the measurement.")
        return
    time, measured = read(path)
    level = (time > PLATEAU[0]) & (time < PLATEAU[1])
    if not level.any():
        raise SystemExit(f"{path} has no time between {PLATEAU[0]} and {PLATEAU[1]} s.")
    plateau, times = measured[level].mean(), time.max() * np.linspace(0, 1, 300) ** 2
    print(f"Measured from {PLATEAU[0]} to {PLATEAU[1]} s: {plateau:.1f} mm/s")

    figure, (whole, start) = plt.subplots(1, 2, figsize=(9.5, 3.8), sharey=True)
    for label, (model, style) in MODELS.items():
        # The first three are outside their range here, which the figure is to show.
        with warnings.catch_warnings(action="ignore", category=jp.RangeWarning):
            result = jp.simulate(jp.LinearFlow(np.zeros((3, 3))), OIL, SPHERE, times, model=model)
        speed = -1e3 * np.asarray(result.velocity[0, :, 2])
        for ax in (whole, start):
            ax.plot(times, speed, label=label, **style)
        mean = np.interp(time[level], times, speed).mean()
        print(f"{label}: {mean:.1f} mm/s, {mean / plateau - 1:+.0%}")
    for ax in (whole, start):
        ax.plot(time, measured, "o", color="0.55", ms=3.5, label="ten Cate et al. (2002)")
    whole.axvspan(NEAR_THE_FLOOR, time.max(), color="0.93", zorder=0)
    whole.text(NEAR_THE_FLOOR + 0.08, 2, "near the\nfloor", color="0.3")
    whole.set(
        title="No model has the tank's walls; nothing is fitted", xlabel="t, s", ylim=(0, None)
    )
    whole.set(ylabel="settling speed, mm/s")
    start.set(title="The start", xlabel="t, s", xlim=(0, 0.7))
    start.legend(loc="lower right")
    save(figure, "ten_cate")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, nargs="?", help="the measurement, as CSV")
    main(parser.parse_args().path)
