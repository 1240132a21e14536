"""The picture of a result with tracks."""

import numpy as np
from matplotlib.figure import Figure

from jaxparticles.flows.base import Flow
from jaxparticles.numerics.arrays import ArrayLike
from jaxparticles.plotting.drift import cross_stream_drift
from jaxparticles.plotting.tracks import dots, draw_tracks, lines, plot_tracks
from jaxparticles.plotting.view import Colours, View, last_finite, metres
from jaxparticles.solver.result import Result
from jaxparticles.walls import Walls


def overview_figure(
    result: Result,
    flow: Flow | None,
    gradient: ArrayLike | None,
    plane: str | None,
    title: str,
    colour: str | None = None,
    walls: Walls = (),
) -> Figure:
    """Draw the tracks. Given a linear flow's gradient, add the drift against time and size."""
    if gradient is None or not np.asarray(gradient).any():
        figure = Figure(figsize=(7, 5), layout="compressed")
        ax = figure.subplots(subplot_kw={"title": title})
        plot_tracks(result, flow, walls=walls, plane=plane, colour=colour, ax=ax)
        return figure

    view, colours = View(result, plane, walls), Colours(result, colour)
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    tracks, by_time, by_size = figure.subplots(1, 3, width_ratios=[1.3, 1, 1])
    figure.set_layout_engine("constrained", w_pad=0.12)
    figure.suptitle(title)
    draw_tracks(tracks, result, flow, view, colours)
    tracks.set_title("Tracks and last positions", fontsize="medium")

    drift = cross_stream_drift(result, np.asarray(gradient).reshape(3, 3))
    curves = np.stack(np.broadcast_arrays(result.time, drift), axis=-1)
    lines(by_time, curves, colours)
    by_time.autoscale_view()
    by_time.set_xlabel("time (s)")
    by_time.set_title("Drift in time", fontsize="medium")

    last = last_finite(curves)[:, 1]
    by_density = np.ptp(result.radius) == 0 and np.ptp(result.density) > 0
    size = result.density if by_density else result.radius
    dots(by_size, np.column_stack([size, last]), colours.last)
    by_size.set_xlabel("density (kg/m³)")
    if not by_density:
        metres(by_size.xaxis, "radius")
    by_size.set_title("Drift at the end", fontsize="medium")
    for ax in (by_time, by_size):
        metres(ax.yaxis, "drift across the streamlines")
        ax.spines[["top", "right"]].set_visible(False)
    colours.add_bar(by_size)
    return figure
