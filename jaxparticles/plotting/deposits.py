"""Where the walls caught the particles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.io.cases.walls import share, wall_name
from jaxparticles.plotting.tracks import draw_flow, draw_walls
from jaxparticles.plotting.view import (
    View,
    evenly,
    labelled,
    metres,
    require_one_run,
    up_to_the_walls,
)
from jaxparticles.plotting.walls import coarsened, lattice, triangles, wall_colour
from jaxparticles.solver.result import Result
from jaxparticles.walls import Wall, Walls, as_walls

_MOST_LINES, _MOST_DOTS = 40, 20_000
_FLAT = 1e-3  # the tracks' smallest extent, over their next
_THINNEST = 0.15  # A box with a shorter side, over its longest, is not drawn to scale.
_LIGHT = np.array([0.3, -0.5, 0.8])
_TRACKS: dict = {"colors": "0.35", "linewidths": 0.4, "alpha": 0.6, "zorder": 2}


def plot_deposits(
    result: Result,
    walls: Sequence[Wall] | None = None,
    flow: Flow | None = None,
    *,
    plane: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the walls, and the places where particles stuck or escaped, with a colour for each wall.

    The legend gives each wall's count, and up to 40 tracks are drawn in grey. The picture is flat
    if the tracks lie in a plane or one section shows the walls, and otherwise in perspective.

    Args:
        result: The result of one run, from `simulate` or `read_result`.
        walls: The run's walls, in the same order. Without them, only the deposits are drawn.
        flow: The flow to draw behind a flat picture.
        plane: The horizontal and the vertical axis of a flat picture, such as "xz". It shows all
            the deposits, and the walls and the flow in the plane through its middle.
        ax: The matplotlib axes to draw in. The picture is in perspective if they have
            `projection="3d"`, and flat if not. By default a new figure is made.

    Returns:
        The axes. Save the picture with `ax.figure.savefig("deposits.png")`.

    Example:
        >>> from jaxparticles.plotting import plot_deposits
        >>> air = jp.Fluid(density=1.2, viscosity=1.8e-5, gravity=(0, 0, -9.81))
        >>> drop = jp.Spheres(radius=1e-5, density=1000.0, position=(0, 0, 0.01))
        >>> floor = jp.Wall(point=(0, 0, 0), normal=(0, 0, 1))
        >>> result = jp.simulate(jp.flows.shear(), air, drop, [0, 1], model="stokes", walls=[floor])
        >>> plot_deposits(result, [floor]).get_legend().get_texts()[0].get_text()
        'wall 0: 1 (100%)'
    """
    require_one_run(result)
    if result.wall is None:
        raise InputError("This result is from a release that did not note each particle's wall.")
    listed = as_walls(walls)
    counts = np.bincount(np.asarray(result.wall) + 1, minlength=len(listed) + 1)[1:]
    if listed and len(counts) > len(listed):
        raise InputError(
            f"The run had at least {len(counts)} walls, but walls lists {len(listed)}. Give all of "
            "them, in the same order."
        )
    if not len(counts):
        raise InputError("No wall stopped a particle, and there is no wall to draw.")
    outlets = [wall.outlet for wall in listed] or [False] * len(counts)
    names = [wall_name(i, {"outlet": is_one}) for i, is_one in enumerate(outlets)]
    labels = [f"{n}: {share(c, len(result.status))}" for n, c in zip(names, counts, strict=True)]
    return draw_deposits(result, listed, flow, labels, plane, ax)


def draw_deposits(
    result: Result,
    walls: Walls,
    flow: Flow | None,
    labels: Sequence[str],
    plane: str | None,
    ax: Axes | None = None,
) -> Axes:
    """`labels` has a line of the legend for each wall."""
    curves = up_to_the_walls(result)
    if isinstance(ax, Axes3D) and plane is not None:
        raise InputError("plane is for a flat picture, but ax has three dimensions.")
    if plane is None and not isinstance(ax, Axes3D):
        plane = _own_plane(curves, walls)
    view = View(result, plane, walls)
    if ax is None:
        figure = Figure(figsize=(10, 5.5 if plane else 7.5), layout="compressed")
        ax = figure.add_subplot(projection=None if plane else "3d")
    curves = curves[evenly(len(curves), _MOST_LINES)]
    caught = np.flatnonzero(np.asarray(result.wall) >= 0)
    caught = caught[evenly(len(caught), _MOST_DOTS)]
    places = np.asarray(result.stop_position)[caught]
    look: dict = {"s": np.clip(6000 / max(len(caught), 1), 3, 24), "zorder": 4, "rasterized": True}
    look |= {"c": wall_colour(np.asarray(result.wall)[caught]), "linewidths": 0}
    if isinstance(ax, Axes3D):
        _draw_in_space(ax, view, curves)
        ax.scatter(*places.T, depthshade=False, **look)
    else:
        draw_flow(ax, result, flow, view, streamlines=False)
        draw_walls(ax, view, coloured=True)
        ax.add_collection(LineCollection(list(view.project(curves)), **_TRACKS))
        ax.scatter(*view.project(places).T, **look)
        view.set_limits(ax)
    marks = [Line2D([], [], color=tuple(wall_colour(i)), marker="o") for i in range(len(labels))]
    # A picture in perspective has room in its corner.
    place: dict = {"loc": "upper left", "bbox_to_anchor": (0 if isinstance(ax, Axes3D) else 1, 1)}
    ax.legend(marks, [labelled(label, None) for label in labels], frameon=False, **place)
    return ax


def _own_plane(curves: np.ndarray, walls: Walls) -> str | None:
    """The plane that shows all there is, if any does."""
    if any(wall.surface is not None and wall.surface.is_planar for wall in walls):
        return "xy"
    if walls and all(wall.normal is not None for wall in walls):
        (across,) = np.nonzero(np.array([wall.normal for wall in walls]).any(axis=0))
        if len(across) == 2:
            return "".join("xyz"[axis] for axis in across)
    points = curves[np.isfinite(curves).all(axis=-1)]
    extent = np.ptp(points, axis=0) if len(points) else np.zeros(3)
    # Of two axes without motion, y is left out, so that z points up.
    normal = min((1, 2, 0), key=lambda axis: extent[axis])
    is_flat = extent[normal] <= _FLAT * np.median(extent)
    return "xyz".replace("xyz"[normal], "") if is_flat else None


def _draw_in_space(ax: Axes3D, view: View, curves: np.ndarray) -> None:
    ax.computed_zorder = False  # The deposits must show through the walls.
    for number, wall in enumerate(view.walls):
        colour = wall_colour(number)[:3]
        if wall.surface is None:
            lines = lattice(wall, view.low, view.high)
            look: dict = {"colors": [colour], "linewidths": 0.5, "alpha": 0.5}
            ax.add_collection(Line3DCollection(lines, zorder=1, **look), autolim=False)
            continue
        corners = triangles(wall, view.low, view.high)
        seen = ((corners.max(axis=1) >= view.low) & (corners.min(axis=1) <= view.high)).all(axis=1)
        if not seen.any():
            continue
        corners = coarsened(corners[seen])
        normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        lit = abs(normal @ _LIGHT) / np.maximum(np.linalg.norm(normal, axis=1), 1e-300)
        # Smoothed edges would show as seams between translucent triangles.
        look = {"alpha": 0.15, "linewidths": 0, "antialiased": False, "rasterized": True}
        shades = np.outer(0.4 + 0.6 * lit, colour)
        ax.add_collection(Poly3DCollection(corners, facecolors=shades, **look), autolim=False)
    tracks = [curve[np.isfinite(curve).all(axis=1)] for curve in curves]
    ax.add_collection(Line3DCollection([t for t in tracks if len(t)], **_TRACKS), autolim=False)
    size = view.high - view.low
    sides = size / size.max()
    sides = sides if sides.min() >= _THINNEST else np.maximum(sides, 0.45)
    ax.set_box_aspect(sides)
    for name, low, high, side in zip("xyz", view.low, view.high, sides, strict=True):
        ax.set(**{f"{name}lim": (low, high)})
        metres(axis := getattr(ax, f"{name}axis"), name)
        axis.get_major_locator().set_params(nbins=4 if side > 0.5 else 2)
        axis.set_pane_color((1, 1, 1, 0))
        axis.labelpad = 12
    ax.tick_params(labelsize="small")
    ax.grid(False)
