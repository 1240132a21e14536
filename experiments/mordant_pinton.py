"""How close is a settling bead to that of Mordant & Pinton (2000), which reaches Re = 41?

    python -m experiments.mordant_pinton MEASURED.csv

The file has one line of header, and two columns: time over √(d/g), and vertical velocity over
√(gd), for the diameter d. The bead has a density ratio of 2.56 and a Galileo number of 49.14.
Nothing is fitted.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxparticles as jp
from experiments.common import save

RATIO, GALILEO = 2.56, 49.14
# The diameter, gravity and the fluid's density are 1.
FLUID = jp.Fluid(1.0, (RATIO - 1) ** 0.5 / GALILEO, (0, 0, -1))
MODELS = {
    "finite-re, no history": (jp.models.FiniteRe(history=False), {"color": "C3", "ls": "--"}),
    "finite-re": ("finite-re", {"color": "C3"}),
    "finite-slip": ("finite-slip", {"color": "C2"}),
    "maxey-riley": ("maxey-riley", {"color": "C0"}),
    "composite": ("composite", {"color": "k"}),
}
SETTLED, UNDER_WAY = 30.0, 2.0  # the first points are too fast for a start from rest


def main(path: Path | None = None) -> None:
    if path is None:
        print("Skipped: run `python -m experiments.mordant_pinton MEASURED.csv`.")
        return
    try:
        time, velocity = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path} as rows of time,velocity: {error}") from error
    times, final = time.max() * np.linspace(0, 1, 300) ** 2, -velocity[time > SETTLED].mean()
    figure, ax = plt.subplots(figsize=(6, 3.8))
    ax.plot(time, -velocity, "o", color="0.55", ms=3.5, label="Mordant & Pinton (2000)")
    for label, (model, style) in MODELS.items():
        with warnings.catch_warnings(action="ignore", category=jp.RangeWarning):
            bead = jp.Spheres(0.5, RATIO, (0, 0, 0))
            result = jp.simulate(jp.flows.shear(0.0), FLUID, bead, times, model=model)
        ax.plot(times, speed := -np.asarray(result.velocity[0, :, 2]), label=label, **style)
        miss = (np.interp(time, times, speed) + velocity) / final
        late, most = miss[time > SETTLED].mean(), abs(miss[time > UNDER_WAY]).max()
        print(f"{label}: final speed {late:+.1%}; largest miss {most:.1%} of it")
    ax.set(xlabel="t / √(d/g)", ylabel="settling speed / √(gd)", ylim=(0, 1.3))
    ax.set(title="A glass bead in water; nothing is fitted")
    ax.legend(loc="lower right", ncols=2, fontsize=9)
    save(figure, "mordant_pinton")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, nargs="?", help="the measurement, as CSV")
    main(parser.parse_args().path)
