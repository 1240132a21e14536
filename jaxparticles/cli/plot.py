"""Draw a result file."""

import argparse
import math
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles import settings
from jaxparticles.cli import console, machine, pictures
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.io.cases.case import build_flow, flow_files
from jaxparticles.io.files import replacing
from jaxparticles.io.results.carrier import read_carrier
from jaxparticles.io.results.reader import is_reduction, open_result, read_result, require_layout
from jaxparticles.jobs.identity import files_digest

if TYPE_CHECKING:
    import xarray as xr

# Of a larger result, every n-th particle is drawn.
_MOST_PARTICLES = 20_000
_MOST_POINTS = 2 * 10**6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.nc")
    formats = "also pdf, svg or jpg; gif animates"
    parser.add_argument("--out", required=True, metavar="PICTURE.png", help=formats)
    parser.add_argument("--plane", help="such as xz; by default, the one with the most motion")
    shown = "by default, the statistics if there are pairs, a solved flow or no tracks"
    parser.add_argument("--show", choices=("tracks", "statistics", "vorticity"), help=shown)
    recorded = "colour the tracks by a record, such as acceleration or gradient_xz"
    parser.add_argument("--colour", metavar="NAME", help=recorded)


def _stored_flow(path: Path, attributes: settings.Settings) -> Flow | None:
    """The flow of the stored case, if its file is still where and what it was."""
    if "case" not in attributes:
        return None
    folder = (path.resolve().parent / attributes.get("case_file", path.name)).parent
    try:
        table = settings.parse_toml(attributes["case"]).get("flow", {})
        digests = attributes.get("flow_file_sha256", "").split()
        for files, digest in zip(flow_files(table, folder).values(), digests, strict=False):
            if files_digest(files) != digest:
                which = " or a file after it" * (len(files) > 1)
                raise InputError(f"{files[0]}{which} has changed since the run.")
        return build_flow(table, folder)
    except InputError as error:
        warnings.warn(f"The flow is left out of the picture. {error}", stacklevel=1)
        return None


def main(arguments: argparse.Namespace) -> int:
    machine.use_widest_precision()
    path = Path(arguments.result)
    out = pictures.picture_path(arguments.out, arguments.overwrite, [path], gif=True)
    moving = Path(arguments.out).suffix.lower() == ".gif"

    with open_result(path) as dataset:
        colour = arguments.colour
        if colour is not None and arguments.show not in (None, "tracks"):
            raise InputError(f"--colour is for tracks. Leave it out to draw the {arguments.show}.")
        asked = arguments.show if colour is None else "tracks"
        if _what_to_show(path, dataset, asked, moving) == "tracks":
            _draw_tracks(path, dataset, arguments.plane, colour, out, moving)
        else:
            _draw_panels(path, dataset, arguments.plane, out, arguments.show)
    console.say(f"Wrote {arguments.out}")
    return 0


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
    return asked or ("statistics" if has_panels and not moving else "tracks")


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

    attributes, count = dataset.attrs, dataset.sizes.get("trajectory", 1)
    most = max(min(_MOST_PARTICLES, _MOST_POINTS // dataset.sizes.get("obs", 1)), 1)
    result = read_result(path, slice(None, None, math.ceil(count / most)))
    # Of a solved flow only the last state is kept, which would misplace the earlier tracks.
    flow = _stored_flow(path, attributes) if result.carrier is None else None
    if moving:
        with replacing(out) as scratch:
            animate(result, flow, plane=plane, colour=colour).save(scratch, "pillow", dpi=80)
    else:
        shown = "" if len(result.status) == count else f"{len(result.status):,} of "
        has_size = np.any(result.radius)
        title = f"{shown}{count:,} {'particle' if has_size else 'tracer'}{'s' * (count > 1)}"
        title += f", {attributes['model']} model" if has_size and "model" in attributes else ""
        gradient = attributes.get("gradient") if has_size else None  # Tracers do not drift.
        pictures.save(overview_figure(result, flow, gradient, plane, title, colour), out)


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
        flow = _stored_flow(path, dataset.attrs) if carrier is None else carrier.flow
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
