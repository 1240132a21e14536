"""Tracks over a flow, still and moving."""

from collections.abc import Sequence

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

from jaxparticles.flows.base import Flow
from jaxparticles.plotting.view import Colours, View, evenly, last_finite
from jaxparticles.plotting.walls import section, wall_colour
from jaxparticles.solver.result import Result
from jaxparticles.walls import Wall, as_walls

MOST_LINES = 60
_MOST_FRAMES = 120
_FRAME_MILLISECONDS = 60


def axes_or_new(ax: Axes | None) -> Axes:
    return Figure(figsize=(7, 5), layout="compressed").subplots() if ax is None else ax


def dots(ax: Axes, points: np.ndarray, colours: np.ndarray) -> PathCollection:
    size, (x, y) = np.clip(8000 / len(points), 2, 20), points.T
    return ax.scatter(x, y, s=size, c=colours, linewidths=0, zorder=3, rasterized=True)


def lines(ax: Axes, curves: np.ndarray, colours: Colours) -> None:
    """Draw an even selection of the curves, which have shape (particle, time, 2)."""
    shown = evenly(len(curves), MOST_LINES)
    curves, rgba = curves[shown], colours.last[shown]
    if colours.follows_record:  # Each stretch between two saves has the colour of its end.
        curves = np.stack([curves[:, :-1], curves[:, 1:]], axis=2).reshape(-1, 2, 2)
        rgba = colours.at(shown, slice(1, None)).reshape(-1, 4)
    ax.add_collection(LineCollection(list(curves), colors=rgba, linewidths=0.8))


def draw_flow(
    ax: Axes, result: Result, flow: Flow | None, view: View, streamlines: bool = True
) -> None:
    if flow is not None:
        velocity = view.velocity(flow, result.time[-1])
        if np.isnan(velocity).all():  # the run outlasts the flow's time range
            velocity = view.velocity(flow, result.time[0])
        view.shade(ax, velocity)
        if streamlines:
            view.streamlines(ax, velocity)


def draw_walls(ax: Axes, view: View, coloured: bool = False) -> None:
    for number, wall in enumerate(view.walls):
        segments = view.project(section(wall, view.low, view.high, view.axes, view.level))
        # It is paler than the deposits on it.
        colour = (1 + wall_colour(number)) / 2 if coloured else "black"
        look: dict = {"linewidths": 0.6 if wall.outlet else 1.2, "capstyle": "round", "zorder": 2}
        ax.add_collection(LineCollection(list(segments), colors=[colour], **look))


def draw_tracks(ax: Axes, result: Result, flow: Flow | None, view: View, colours: Colours) -> None:
    draw_flow(ax, result, flow, view)
    draw_walls(ax, view)
    curves = view.project(view.tracks)
    lines(ax, curves, colours)
    dots(ax, last_finite(curves), colours.last)
    view.set_limits(ax)


def plot_tracks(
    result: Result,
    flow: Flow | None = None,
    *,
    walls: Sequence[Wall] | None = None,
    plane: str | None = None,
    colour: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw up to 60 tracks and every particle's last position, over the flow at the last time.

    By default the colours show the species, or else the radius, or the density if only that varies.

    Args:
        result: The result of one run, from `simulate` or `read_result`.
        flow: The flow to draw behind the particles, in the plane through the middle of the tracks.
        walls: The walls to draw, as lines in that plane.
        plane: The horizontal and the vertical axis, such as "xz". The default is the plane with the
            most motion.
        colour: A name in `result.recorded` to colour by; an array shows its size. One component
            goes by its name in a file, such as "acceleration_z".
            "radius" and "species" need no record.
        ax: The matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The axes. Save the picture with `ax.figure.savefig("tracks.png")`.

    Example:
        >>> from jaxparticles.plotting import plot_tracks
        >>> flow, water = jp.flows.rotation(), jp.Fluid(1000.0, 1e-3)
        >>> bead = jp.Spheres(radius=1e-5, density=2500.0, position=(0.01, 0, 0))
        >>> result = jp.simulate(flow, water, bead, np.linspace(0, 1, 5), model="stokes")
        >>> plot_tracks(result, plane="xy").get_xlabel()
        'x'
    """
    view = View(result, plane, as_walls(walls))
    colours, ax = Colours(result, colour), axes_or_new(ax)
    draw_tracks(ax, result, flow, view, colours)
    colours.add_bar(ax)
    return ax


def animate(
    result: Result,
    flow: Flow | None = None,
    *,
    walls: Sequence[Wall] | None = None,
    plane: str | None = None,
    colour: str | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate the particles at up to 120 of the saved times, over the flow's speed at each.

    Args:
        result: The result of one run, from `simulate` or `read_result`.
        flow: The flow to draw behind the particles, in the plane through the middle of the tracks.
        walls: The walls to draw, as lines in that plane.
        plane: The horizontal and the vertical axis, such as "xz". The default is the plane with the
            most motion.
        colour: A name in `result.recorded` to colour by; an array shows its size. One component
            goes by its name in a file, such as "acceleration_z".
            "radius" and "species" need no record.
        ax: The matplotlib axes to draw in. By default a new figure is made.

    Returns:
        A matplotlib animation. Write it with `.save("tracks.gif")`, or show it in a notebook
        through `.to_jshtml()`.

    Example:
        >>> from jaxparticles.plotting import animate
        >>> flow, water = jp.flows.rotation(), jp.Fluid(1000.0, 1e-3)
        >>> bead = jp.Spheres(radius=1e-5, density=2500.0, position=(0.01, 0, 0))
        >>> result = jp.simulate(flow, water, bead, np.linspace(0, 1, 5), model="stokes")
        >>> page = animate(result).to_jshtml()
    """
    view = View(result, plane, as_walls(walls))
    colours, ax = Colours(result, colour), axes_or_new(ax)
    curves, times = view.project(result.position), np.asarray(result.time)
    image = None if flow is None else view.shade(ax, view.velocity(flow, times[0]))
    draw_walls(ax, view)
    points = dots(ax, np.nan_to_num(curves[:, 0]), colours.last)
    view.set_limits(ax)
    colours.add_bar(ax)

    def show(save: int) -> list:
        points.set_offsets(curves[:, save])
        points.set_color(colours.at(slice(None), save))  # type: ignore[arg-type]
        if flow is not None and image is not None:
            image.set_data(np.linalg.norm(view.velocity(flow, times[save]), axis=-1))
        ax.set_title(f"t = {times[save]:.4g} s")
        return []

    figure, saves = ax.get_figure(root=True), evenly(len(times), _MOST_FRAMES).tolist()
    assert figure is not None
    show(0)
    # Laid out once, so that the frames do not jitter.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, show, saves, interval=_FRAME_MILLISECONDS)
