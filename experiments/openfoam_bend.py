"""Deposits in a pipe bend that OpenFOAM solved, against those of its own particle tracker.

    python -m experiments.openfoam_bend [FOLDER]

The case is solved in FOLDER, or taken from there if it is solved already. Both programs follow the
same particles with Stokes's drag. Each halves its step until the deposits no longer change, and is
timed at the longest step that gives those deposits.
"""

import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxparticles as jp
from experiments.common import save
from experiments.openfoam import bend, parcels
from experiments.openfoam.bend import RADIUS, SPEED, VISCOSITY
from experiments.openfoam.parcels import Fates, Ring

STOKES = np.array([0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.6, 1.0])  # τ U over the pipe's radius
RINGS, AROUND = 25, 40
# OpenFOAM's parcels touch a wall with their centres, and ours with their surfaces. At the same
# Stokes number, particles this dense are so small that the two agree.
DENSITY = 1e9
DURATION = 0.04  # five times the mean passage
SETTLED = 0.005  # halving the step must change each deposited share by less
OURS, THEIRS = "jaxparticles", "OpenFOAM"
Runs = dict[float, Fates]  # by their steps


def release() -> list[Ring]:
    """Rings that each stand for an equal share of the air's flux, and move with it."""
    shares = np.sqrt(1 - np.sqrt(1 - (np.arange(RINGS) + 0.5) / RINGS))
    rings = []
    for diameter in np.sqrt(18 * VISCOSITY * STOKES * RADIUS / (DENSITY * SPEED)):
        for number, share in enumerate(shares):
            angles = 2 * np.pi * (np.arange(AROUND) + 0.618 * (number + 1)) / AROUND
            across = share * RADIUS * np.c_[np.cos(angles), np.sin(angles)]
            position = np.array([bend.place(-0.95 * bend.BEFORE, *point) for point in across])
            rings.append(Ring(diameter, 2 * SPEED * (1 - share**2), position))
    return rings


def track(flow: jp.MeshFlow, walls: list[jp.Wall], rings: list[Ring], dt: float) -> Fates:
    droplets = jp.Spheres(
        radius=np.repeat([ring.diameter / 2 for ring in rings], AROUND),
        density=DENSITY,
        position=np.concatenate([ring.position for ring in rings]),
        velocity=np.repeat([(ring.speed, 0, 0) for ring in rings], AROUND, axis=0),
    )
    air, start = jp.Fluid(bend.DENSITY, VISCOSITY, mean_free_path=0), time.process_time()
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
        result = jp.simulate(flow, air, droplets, [0, DURATION], model="stokes", walls=walls, dt=dt)
    wall, position = np.asarray(result.wall), np.asarray(result.stop_position)
    return Fates(wall == 0, wall == 1, position, time.process_time() - start)


def shares(holds: np.ndarray) -> np.ndarray:
    """For each Stokes number."""
    return holds.reshape(len(STOKES), -1).mean(axis=1)


def change(one: Fates, other: Fates) -> float:
    return np.abs(shares(one.deposited) - shares(other.deposited)).max().round(9)


def converge(name: str, run: Callable[[float], Fates], step: float, setup: float = 0) -> Runs:
    """Halve the step until the shares have settled. The last run but one then counts."""
    runs: Runs = {}
    while len(runs) < 2 or change(*[*runs.values()][-2:]) >= SETTLED:
        if len(runs) == 8:
            sys.exit(f"The deposits of {name} do not settle.")
        fates = run(step)
        runs[step] = fates = fates._replace(seconds=fates.seconds - setup)
        print(
            f"{name}, step {step:.3g}: {fates.seconds:.1f} s,", shares(fates.deposited), flush=True
        )
        step /= 2
    return runs


def measure(case: Path) -> dict[str, Runs]:
    rings, start = release(), time.process_time()
    flow = jp.read_flow(case / "bend.foam")
    walls = [flow.wall("pipe"), flow.wall("outlet", outlet=True)]
    reading = time.process_time() - start
    first = track(flow, walls, rings, 4e-4).seconds
    ours = converge(OURS, partial(track, flow, walls, rings), 4e-4)
    print(f"{OURS} reads in {reading:.1f} s, and compiles in {first - ours[4e-4].seconds:.1f} s.")
    setup = parcels.track(case, rings, DENSITY, 1e-9, 1).seconds
    print(f"{THEIRS} reads and injects in {setup:.1f} s. Its step is a Courant number.")
    theirs = converge(THEIRS, partial(parcels.track, case, rings, DENSITY, DURATION), 1 / 4, setup)
    return {OURS: ours, THEIRS: theirs}


def report(runs: dict[str, Runs]) -> None:
    ours, theirs = settled = [[*own.values()][-2] for own in runs.values()]
    print("Stokes number:", STOKES)
    for name, fates in zip(runs, settled, strict=True):
        print(f"{name} takes {fates.seconds:.1f} s of CPU time.")
        print("  deposited:", shares(fates.deposited))
        print("  still in the pipe:", shares(~fates.deposited & ~fates.escaped))
    apart = np.linalg.norm(ours.position - theirs.position, axis=1) / (2 * RADIUS)
    median, most = np.quantile(apart[ours.deposited & theirs.deposited], [0.5, 0.9])
    print(f"The shares differ by at most {change(ours, theirs):.3f}.")
    print(f"The same particle lands {median:.4f} diameters apart, and 9 in 10 within {most:.4f}.")


def draw(runs: dict[str, Runs]) -> None:
    figure, (plan, curve, cost) = plt.subplots(1, 3, figsize=(11.5, 3.8), width_ratios=[1.1, 1, 1])
    along = np.linspace(-bend.BEFORE, bend.BEND * np.pi / 2 + bend.AFTER, 100)
    inner, outer = (1e3 * np.array([bend.place(s, r, 0) for s in along]) for r in (-RADIUS, RADIUS))
    plan.fill(*np.r_[inner, outer[::-1]].T[:2], facecolor="0.95", edgecolor="0.6", linewidth=0.8)
    for start, end in ((-0.9 * bend.BEFORE, 0), (along[-1] - bend.BEFORE, along[-1] - 4e-4)):
        tail, head = (1e3 * bend.place(s, 0, 0)[:2] for s in (start, end))
        plan.annotate("", head, tail, arrowprops={"arrowstyle": "->", "color": "0.4"})
    looks = {
        OURS: {"color": "C0", "marker": "o", "markersize": 3, "zorder": 3},
        THEIRS: {"color": "C1", "marker": "o", "markersize": 7, "markerfacecolor": "none"},
    }
    is_shown = np.repeat(STOKES == 0.6, RINGS * AROUND)
    is_shown &= np.random.default_rng(0).random(is_shown.size) < 0.06
    for name, own in runs.items():
        *coarser, finest = own.values()
        fates, look = coarser[-1], looks[name]
        plan.plot(*1e3 * fates.position[is_shown & fates.deposited].T[:2], linestyle="", **look)
        line = "-" if name == OURS else ""
        curve.plot(STOKES, shares(fates.deposited), linestyle=line, label=name, **look)
        errors = [max(change(run, finest), 1 / (RINGS * AROUND)) for run in coarser]
        cost.loglog([run.seconds for run in coarser], errors, **look)
    plan.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)", title="Where they land, at St = 0.6")
    curve.set(xlabel="Stokes number", ylabel="Share deposited", title="How many land", xlim=0)
    curve.legend(loc="lower right")
    cost.set(xlabel="CPU time (s), once compiled", ylabel="Step's error in the share")
    cost.set(title=f"The cost of {len(is_shown):,} particles")
    cost.set_xticks(ticks := [2, 5, 10, 20], map(str, ticks))
    cost.tick_params(which="minor", labelbottom=False)
    save(figure, "openfoam_bend")


def main() -> None:
    if not all(map(shutil.which, ("blockMesh", "simpleFoam", "icoUncoupledKinematicParcelFoam"))):
        print("This needs OpenFOAM on the PATH. On Debian or Ubuntu: sudo apt install openfoam")
        return
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(sys.argv[1] if len(sys.argv) > 1 else scratch).resolve()
        if not any(case.glob("[1-9]*/U")):
            bend.solve(case)
        runs = measure(case)
    report(runs)
    draw(runs)


if __name__ == "__main__":
    main()
