"""How much faster do droplets grow by collisions in turbulence than in still air?"""

import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxparticles as jp
from experiments.common import save
from jaxparticles import cli
from jaxparticles.io.cases.case import read_case

CASE = Path(__file__).with_name("cases") / "coalescence.toml"


def both(folder: Path) -> dict[str, xr.Dataset]:
    """The case, and the same droplets in a tall box of still air with the same volume."""
    start = np.array([time.perf_counter(), time.process_time()])
    assert cli.main(["run", str(CASE), "--out", str(folder / "case.nc"), "--no-progress"]) == 0
    clock, processor = [time.perf_counter(), time.process_time()] - start
    print(f"The case took {clock:.0f} s by the clock, and {processor:.0f} s of the processor.")
    case = read_case(CASE)
    # In the cube, a drop would fall through the column that it has emptied, again and again.
    stretch = np.array([1 / 8, 1 / 8, 64])
    given, box = case.particles, float(case.flow.length) * stretch
    drops = jp.Spheres(given.radius, given.density, given.position * stretch)
    jp.simulate_to_file(
        folder / "still.nc",
        *(jp.flows.shear(0.0), case.fluid, drops, case.times),
        model=case.options.model,
        dt=4 * case.options.dt,
        collisions=jp.Collisions(merge=True, box=box),
        output=case.output,
    )
    names = {"still air": "still.nc", "turbulence": "case.nc"}
    return {label: xr.load_dataset(folder / name) for label, name in names.items()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = both(Path(folder))
    figure, (spectrum, width) = plt.subplots(1, 2, figsize=(10, 3.8))
    for (label, run), colour in zip(runs.items(), ("C0", "C3"), strict=True):
        bounds, counts = 1e6 * run["bins_sizes_radius_bounds"].values, run["histogram_sizes"].values
        edges, spread = np.r_[bounds[:, 0], bounds[-1, 1]], 1e6 * np.sqrt(run["radius_variance"])
        if label == "still air":
            spectrum.stairs(counts[0], edges, fill=True, color="0.85", label="at the release")
        spectrum.stairs(counts[-1], edges, color=colour, lw=1.5, label=label)
        width.plot(run["time"], spread, color=colour, label=label)
        mergers, large = run.sizes["collision"], counts[-1, bounds[:, 0] > 29.5].sum()
        print(f"{label}: {mergers} mergers, {large} above 30 µm, deviation {spread[-1]:.2f} µm")
        assert counts[-1].sum() == counts[0].sum() - mergers
    end = float(run["time"][-1])
    spectrum.set(title=f"The spectrum after {end:g} s", yscale="log", ylim=(0.7, None))
    spectrum.set(xlabel="radius (µm)", ylabel="droplets in each µm")
    width.set(title="Its width", xlabel="time (s)", ylabel="standard deviation of the radius (µm)")
    spectrum.legend()
    width.legend()
    save(figure, "coalescence")


if __name__ == "__main__":
    main()
