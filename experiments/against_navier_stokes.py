"""How far is each model from the Navier-Stokes equations, against ε and against Re_p?

A sphere slips to and fro along a strain that swings, or through still fluid. The error is the
largest in the force, over the largest force. With `--stored`, the solver is checked against
the tables that the tests use, and `composite` against each of their cases.
"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from experiments.common import save
from experiments.resolved.cases import Case, error, modelled, resolved

REFERENCE = Path(__file__).resolve().parent.parent / "tests/reference"
SWINGING, STILL, SLIP = (0, 1.5, 1.3), (0, 0, 0), (0.5, 1.7)
SPHERES = (0.2, 0.5), (0.2, 2.5), (0.4, 5.0), (1.0, 10.0), (3.0, 10.0)  # radius and speed
PANELS = {
    "A strain that swings, vanishing slip": [
        Case(radius, 6, SLIP, strain=SWINGING) for radius in (0.05, 0.1, 0.2, 0.4)
    ],
    "A strain that swings": [Case(a, 6, SLIP, speed, SWINGING) for a, speed in SPHERES[:-1]],
    "Still fluid": [Case(a, 6, SLIP, speed, STILL) for a, speed in SPHERES],
}
STYLES = {
    "stokes": {"color": "0.6"},
    "maxey-riley": {"color": "C0"},
    "second-order": {"color": "C1"},
    "finite-slip": {"color": "C2"},
    "finite-re": {"color": "C3"},
    "composite": {"color": "k", "linewidth": 2.2},
}


def against_the_tables() -> None:
    for kind in ("loads", "lift"):
        for name, table in json.loads((REFERENCE / f"resolved_{kind}.json").read_text()).items():
            case, right = Case.of(table), np.array(table["force"])
            solver, model = (error(f, right) for f in (resolved(case), modelled(case, "composite")))
            print(f"{name}: solver {solver:.3%}, composite {model:.2%}", flush=True)


def main() -> None:
    if "--stored" in sys.argv:
        return against_the_tables()
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), sharey=True)
    for ax, (title, cases) in zip(axes, PANELS.items(), strict=True):
        right, slips = [resolved(case) for case in cases], bool(cases[0].speed)
        largest_rate = SWINGING[1] * 1.5**0.5
        x = [case.reynolds if slips else case.radius * largest_rate**0.5 for case in cases]
        print(f"{title}, at {'Re_p' if slips else 'ε'} = {np.round(x, 2)}")
        for model, style in STYLES.items():
            pairs = zip(cases, right, strict=True)
            found = [100 * error(modelled(case, model), force) for case, force in pairs]
            print(f"    {model}: {', '.join(f'{v:.2g}%' for v in found)}", flush=True)
            ax.loglog(x, found, "o-", markersize=4, label=model, **style)
        ax.set(title=title, xlabel="largest Re_p" if slips else "largest ε")
        ax.set_xticks(x, [f"{v:.2g}" for v in x])
        ax.set_xticks([], minor=True)
        ax.grid(axis="y", color="0.9")
    axes[0].set(ylabel="error in the force (%)")
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[2].legend(loc="lower right", ncols=2)
    save(figure, "against_navier_stokes")


if __name__ == "__main__":
    main()
