"""Draw a result file, or write it for ParaView."""

import argparse
import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles.cli import console, machine, pictures
from jaxparticles.cli.stored import StoredCase, catches
from jaxparticles.errors import InputError
from jaxparticles.io.cases.walls import share
from jaxparticles.io.files import free_path, replacing
from jaxparticles.io.results.carrier import read_carrier
from jaxparticles.io.results.reader import is_reduction, open_result, read_result, require_layout
from jaxparticles.solver.result import Result

if TYPE_CHECKING:
    import xarray as xr

# Of a larger result, every n-th particle is drawn.
_MOST_PARTICLES = 20_000
_MOST_POINTS = 2 * 10**6
_FOR_PARAVIEW = (".vtp", ".vtkhdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.nc")
    formats = "also pdf, svg or jpg; gif animates; vtp and vtkhdf are for ParaView"
    parser.add_argument("--out", required=True, metavar="PICTURE.png", help=formats)
    parser.add_argument("--plane", help="such as xz; by default, the one with the most motion")
    shown = "by default, the statistics if there are pairs, a solved flow or no tracks; or else "
    shown += "the deposits if a wall stopped a particle"
    kinds = "tracks", "deposits", "statistics", "vorticity"
    parser.add_argument("--show", choices=kinds, help=shown)
    recorded = "colour the tracks by a record, such as acceleration or gradient_xz"
    parser.add_argument("--colour", metavar="NAME", help=recorded)


def main(arguments: argparse.Namespace) -> int:
    machine.use_widest_precision()
    path = Path(arguments.result)
    suffix = Path(arguments.out).suffix.lower()
    if suffix in _FOR_PARAVIEW:
        _export(path, arguments)
    else:
        others = (".gif", *_FOR_PARAVIEW)
        out = pictures.picture_path(arguments.out, arguments.overwrite, [path], others)
        _draw(path, arguments, out, moving=suffix == ".gif")
    console.say(f"Wrote {arguments.out}")
    return 0


def _export(path: Path, arguments: argparse.Namespace) -> None:
    from jaxparticles.plotting import write_vtk

    for option in ("plane", "show", "colour"):
        if getattr(arguments, option) is not None:
            raise InputError(f"--{option} is for pictures. A file for ParaView holds everything.")
    with open_result(path) as dataset:
        inputs = [path, *StoredCase(path, dataset.attrs).files()]
    free_path(arguments.out, arguments.overwrite, inputs=inputs)
    write_vtk(arguments.out, read_result(path), overwrite=arguments.overwrite)


def _draw(path: Path, arguments: argparse.Namespace, out: Path, moving: bool) -> None:
    with open_result(path) as dataset:
        colour = arguments.colour
        if colour is not None and arguments.show not in (None, "tracks"):
            raise InputError(f"--colour is for tracks. Leave it out to draw the {arguments.show}.")
        asked = arguments.show if colour is None else "tracks"
        shown = _what_to_show(path, dataset, asked, moving)
        if shown == "tracks":
            _draw_tracks(path, dataset, arguments.plane, colour, out, moving)
        elif shown == "deposits":
            _draw_deposits(path, dataset, arguments.plane, out)
        else:
            _draw_panels(path, dataset, arguments.plane, out, arguments.show)


def _what_to_show(path: Path, dataset: "xr.Dataset", asked: str | None, moving: bool) -> str:
    if is_reduction(dataset):
        if moving:
            raise InputError(f"{path} holds no tracks to animate. Draw it as a .png instead.")
        if asked not in (None, "statistics"):
            raise InputError(f"{path} holds no tracks. Run its case again with tracks = true.")
        return "statistics"
    if asked == "statistics" and "count" not in dataset and "carrier_energy" not in dataset:
        raise InputError(f"{path} holds no statistics. Ask for them in its case's [output].")
    if moving and asked not in (None, "tracks"):
        raise InputError(f"Only tracks can be animated. Draw the {asked} as a .png instead.")
    has_panels = "rdf" in dataset or "carrier_energy" in dataset
    if asked or moving:
        return asked or "tracks"
    return "statistics" if has_panels else "deposits" if catches(dataset, []) else "tracks"


def _thinned(path: Path, dataset: "xr.Dataset") -> tuple[Result, str]:
    """As many particles as can be drawn, and a title that says so."""
    count = dataset.sizes.get("trajectory", 1)
    most = max(min(_MOST_PARTICLES, _MOST_POINTS // dataset.sizes.get("obs", 1)), 1)
    result = read_result(path, slice(None, None, math.ceil(count / most)))
    shown = "" if len(result.status) == count else f"{len(result.status):,} of "
    has_size, model = np.any(result.radius), dataset.attrs.get("model")
    title = f"{shown}{count:,} {'particle' if has_size else 'tracer'}{'s' * (count > 1)}"
    return result, title + (f", {model} model" if has_size and model else "")


def _draw_deposits(path: Path, dataset: "xr.Dataset", plane: str | None, out: Path) -> None:
    from jaxparticles.plotting.deposits import draw_deposits

    case = StoredCase(path, dataset.attrs)
    if not (counts := catches(dataset, case.tables.get("walls", []))):
        raise InputError(f"{path} does not say that a wall stopped any particle. Draw its tracks.")
    result, title = _thinned(path, dataset)
    labels = [f"{name}: {share(n, dataset.sizes['trajectory'])}" for name, n in counts.items()]
    flow = case.flow if result.carrier is None else None
    ax = draw_deposits(result, case.walls, flow, labels, plane)
    ax.set_title(title)
    figure = ax.get_figure(root=True)
    assert figure is not None
    pictures.save(figure, out, tight=True)


def _draw_tracks(
    path: Path,
    dataset: "xr.Dataset",
    plane: str | None,
    colour: str | None,
    out: Path,
    moving: bool,
) -> None:
    # Matplotlib is slow to import, so the other commands go without it.
    from jaxparticles.plotting import animate
    from jaxparticles.plotting.overview import overview_figure

    (result, title), case = _thinned(path, dataset), StoredCase(path, dataset.attrs)
    # Of a solved flow only the last state is kept, which would misplace the earlier tracks.
    flow = case.flow if result.carrier is None else None
    if moving:
        with replacing(out) as scratch:
            film = animate(result, flow, walls=case.walls, plane=plane, colour=colour)
            film.save(scratch, "pillow", dpi=80)
    else:
        # Tracers do not drift.
        gradient = dataset.attrs.get("gradient") if np.any(result.radius) else None
        figure = overview_figure(result, flow, gradient, plane, title, colour, case.walls)
        pictures.save(figure, out)


def _draw_panels(
    path: Path, dataset: "xr.Dataset", plane: str | None, out: Path, asked: str | None
) -> None:
    """The statistics or the vorticity. If neither was asked for, all that the file can give."""
    from matplotlib.figure import Figure

    from jaxparticles.plotting import plot_vorticity
    from jaxparticles.plotting.reductions import reduction_figure

    wants_flow = asked != "statistics" and not is_reduction(dataset)
    flow, carrier = None, read_carrier(dataset)
    if wants_flow:
        flow = StoredCase(path, dataset.attrs).flow if carrier is None else carrier.flow
    at_hand = dataset if carrier is None else dataset.isel(obs=[-1])
    last = None if flow is None else _last_positions(path, at_hand)
    vorticity = None
    if flow is not None and last is not None:
        box = dataset["rdf"].attrs.get("box") if "rdf" in dataset else None
        vorticity = partial(plot_vorticity, flow, *last, plane=plane, box=box)
    if asked != "vorticity":
        first = None if vorticity is None else lambda ax: vorticity(ax=ax)
        figure = reduction_figure(dataset.drop_dims("trajectory", errors="ignore").load(), first)
    elif vorticity is not None:
        figure = Figure(figsize=(7, 5.6), layout="compressed")
        vorticity(ax=figure.subplots())
    elif flow is not None:
        raise InputError("There is nothing to draw: every particle stopped too early.")
    else:
        raise InputError(
            f"The vorticity needs the flow, but {path} has no case that gives it. From Python, "
            "pass the flow to jaxparticles.plotting.plot_vorticity."
        )
    pictures.save(figure, out)


def _last_positions(path: Path, dataset: "xr.Dataset") -> tuple[float, np.ndarray] | None:
    """The last time at which any particle is present, and the positions then."""
    require_layout(path, dataset, {"time": {"obs"}} | dict.fromkeys("xyz", {"trajectory", "obs"}))
    every = slice(None, None, math.ceil(dataset.sizes["trajectory"] / _MOST_POINTS))
    for save in reversed(range(dataset.sizes["obs"])):
        instant = dataset.isel(obs=save, trajectory=every)
        if np.isfinite(instant["x"].values).any():
            return float(instant["time"]), np.stack([instant[name].values for name in "xyz"], 1)
    return None
