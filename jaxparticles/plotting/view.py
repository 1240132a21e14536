"""A plane through a result, with the flow behind it."""

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.numerics.arrays import Numbers, is_traced
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.settings import choice
from jaxparticles.solver.result import Result
from jaxparticles.solver.variables import columns_in
from jaxparticles.walls import Walls

_PLANES = ("xy", "xz", "yx", "yz", "zx", "zy")
_NODES = 128
_MARGIN = 0.06
_DISTINCT = 10  # colours that can be told apart
_WIDEST = 4  # Surfaces are shown whole if that makes the box at most this many times as long.
MOST_STRETCH = 3  # beyond this ratio of its sides, a picture is not drawn to scale
UNDEFINED = "#e6d9bf"  # the colour of places without a flow
_SPEEDS = ListedColormap(np.linspace([1, 1, 1], [0.8, 0.83, 0.87], 64)).with_extremes(bad=UNDEFINED)
_PARTICLES = colormaps["viridis"].with_extremes(bad="0.5")


class _Metres(EngFormatter):
    # Lengths stop at kilometres, since megametres are unfamiliar.
    ENG_PREFIXES = {power: name for power, name in EngFormatter.ENG_PREFIXES.items() if power <= 3}


def length_text(length: float) -> str:
    """A length to two digits, such as "250 µm"."""
    return _Metres("m").format_data(float(f"{length:.2g}"))


def metres(axis: Axis, label: str) -> None:
    """Label an axis, with ticks such as "200 µm"."""
    axis.set_label_text(label)
    axis.set_major_formatter(_Metres("m"))
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def plane_axes(plane: str) -> list[int]:
    """The numbers of the horizontal and the vertical axis."""
    return ["xyz".index(name) for name in choice("plane", plane, _PLANES)]


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` indices, which include the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def last_finite(values: np.ndarray) -> np.ndarray:
    """Select each particle's last row without NaN from an array (particle, time, k)."""
    from_end = np.isfinite(values).all(axis=-1)[:, ::-1].argmax(axis=1)
    return values[np.arange(len(values)), -1 - from_end]


def require_one_run(result: Result) -> None:
    if not isinstance(result, Result) or is_traced(result) or np.ndim(result.position) != 3:
        raise InputError("Give the result of one run, from simulate or read_result.")


def up_to_the_walls(result: Result) -> np.ndarray:
    """The tracks, where the first save after a deposit or an escape holds its place."""
    position = np.array(result.position, float)
    if result.wall is not None:
        stopped = np.flatnonzero(np.asarray(result.wall) >= 0)
        save = np.searchsorted(np.asarray(result.time), np.asarray(result.stop_time)[stopped])
        save = np.minimum(save, position.shape[1] - 1)
        position[stopped, save] = np.asarray(result.stop_position)[stopped]
    return position


def labelled(name: str, units: str | None) -> str:
    """A label of any name, which matplotlib must not read as a formula."""
    return name.replace("$", r"\$") + (f" ({units})" if units else "")


def _recorded(result: Result, name: str) -> tuple[np.ndarray, str]:
    """A record's size, or one of its numbers, as (particle, time); and its label."""
    recorded = result.recorded
    if not (columns := columns_in(recorded)):
        raise InputError(f"The run recorded nothing, so there is no '{name}' to colour it by.")
    if choice("colour", name, dict.fromkeys([*recorded, *columns])) not in recorded:
        return columns[name].of(recorded), labelled(name, columns[name].units)
    values = np.asarray(recorded[name], float)
    units = next(column.units for column in columns.values() if column.name == name)
    if values.ndim == 2:
        return values, labelled(name, units)
    size = np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=-1)
    return size, labelled(f"size of {name}", units)


def species_colours(species: np.ndarray) -> np.ndarray:
    """A colour for each of these species. Past ten, they are shades from the first to the last."""
    if species.max(initial=0) < _DISTINCT:
        return colormaps["tab10"](species)
    return _PARTICLES(species / species.max())


class Colours:
    """The colours of the particles: by a record, or the species, radius or density that varies."""

    def __init__(self, result: Result, record: str | None = None) -> None:
        species = None if result.species is None else np.asarray(result.species)
        own = ("radius", *["species"] * (species is not None))
        self.follows_record = record is not None and (
            record in result.recorded or record not in own
        )
        if record is None and species is not None and np.ptp(species) > 0:
            record = "species"
        self._species = None
        if record == "species" and species is not None and not self.follows_record:
            self._species, values = np.unique(species, return_inverse=True)
            values, self.label = values[:, None], "species"
            limits = -0.5, len(self._species) - 0.5
        elif record is None or not self.follows_record:
            by_radius = record == "radius" or np.ptp(np.asarray(result.radius)) > 0
            values = np.asarray(result.radius if by_radius else result.density)[:, None]
            self.label = "radius" if by_radius else "density (kg/m³)"
            limits = values.min(), values.max()
            if not np.ptp(values) > 0:
                self.label, values, limits = "", np.full(values.shape, 0.3), (0, 1)
        else:
            values, self.label = _recorded(result, record)
            finite = values[np.isfinite(values)]
            # A spike at a release or a bounce would leave one colour for all the rest.
            limits = tuple(np.percentile(finite if finite.size else 0, [1, 99], method="nearest"))
            if finite.size and limits[0] == limits[1]:
                limits = finite.min(), finite.max()
        self._values = np.broadcast_to(values, result.position.shape[:2])
        shades = _PARTICLES
        if self._species is not None:
            shades = ListedColormap(species_colours(self._species))
        self._scale = ScalarMappable(Normalize(*limits), shades)
        if limits[0] == limits[1]:  # The bar would widen them, but only after the dots are drawn.
            margin = abs(limits[0]) / 10 or 1
            self._scale.set_clim(limits[0] - margin, limits[0] + margin)
        self.last = np.asarray(self._scale.to_rgba(last_finite(self._values[..., None])[:, 0]))

    def at(self, particles: np.ndarray | slice, saves: int | slice) -> np.ndarray:
        return np.asarray(self._scale.to_rgba(self._values[particles, saves]))

    def add_bar(self, ax: Axes) -> None:
        if self.label:
            extend = "both" if self.follows_record else "neither"
            bar = ax.figure.colorbar(self._scale, ax=ax, label=self.label, extend=extend)
            if self.label == "radius" and not self.follows_record:
                metres(bar.ax.yaxis, "radius")
            if self._species is not None:
                places = evenly(len(self._species), _DISTINCT)
                bar.set_ticks(places.tolist(), labels=list(map(str, self._species[places])))


@jit_afresh
def _velocities(flow: Flow, points: Numbers, time: Numbers) -> jax.Array:
    return jax.vmap(flow, (0, None))(points, time)


def _with_walls(
    low: np.ndarray, high: np.ndarray, radius: float, walls: Walls
) -> tuple[np.ndarray, np.ndarray]:
    """The tracks' box, widened to the walls that they touch, and to surfaces that are near."""
    box, longest = np.array([low, high]), (high - low).max()
    for wall in walls:
        if wall.normal is not None:
            normal = np.asarray(wall.normal, float) / np.linalg.norm(np.asarray(wall.normal, float))
            corner = np.where(normal > 0, low, high)
            distance = (corner - np.asarray(wall.point)) @ normal
            reach = max(2 * radius, (high - low) @ abs(normal))
            points = (corner - distance * normal)[None] if 0 < distance <= reach else box
        elif wall.surface is not None:
            points = np.asarray(wall.surface.points, float)
            points = np.insert(points, 2, low[2], axis=1) if wall.surface.is_planar else points
        else:
            continue
        both = np.vstack([box, points])
        if np.ptp(both, axis=0).max() <= _WIDEST * max(longest, radius):
            box = np.array([both.min(axis=0), both.max(axis=0)])
    return box[0], box[1]


class View:
    """A box around the tracks. The flow and the walls are cut in the plane through their middle."""

    def __init__(self, result: Result, plane: str | None, walls: Walls = ()) -> None:
        require_one_run(result)
        self.tracks, self.walls = up_to_the_walls(result), walls
        position = self.tracks[np.isfinite(self.tracks).all(axis=-1)]
        if not len(position):
            raise InputError("There is nothing to draw: every particle stopped at its release.")
        if plane is None:
            steps = np.diff(self.tracks, axis=1)
            motion = np.nansum(np.abs(steps), axis=(0, 1)) + 1e-9 * np.ptp(position, axis=0)
            axes = sorted(np.argsort(-motion, kind="stable")[:2].tolist())
        else:
            axes = plane_axes(plane)
        low, high = position.min(axis=0), position.max(axis=0)
        self.level = (low + high)[3 - sum(axes)] / 2
        if walls:
            low, high = _with_walls(low, high, float(np.max(result.radius)), walls)
        middle, size = (low + high) / 2, high - low
        longest = max(size[axes].max(), 1e-6 * np.abs(middle).max()) or 1.0
        size = np.where(size > 1e-9 * longest, size, longest)
        half = (0.5 + _MARGIN) * size
        self.axes, self.low, self.high = axes, middle - half, middle + half
        self.to_scale = size[axes].max() <= MOST_STRETCH * size[axes].min()

    def project(self, position: Numbers) -> np.ndarray:
        return np.asarray(position)[..., self.axes]

    def set_limits(self, ax: Axes) -> None:
        first, second = self.axes
        ax.set_xlim(self.low[first], self.high[first])
        ax.set_ylim(self.low[second], self.high[second])
        ax.set_aspect("equal" if self.to_scale else "auto")
        metres(ax.xaxis, "xyz"[first])
        metres(ax.yaxis, "xyz"[second])

    def _lines(self) -> list[np.ndarray]:
        return [np.linspace(self.low[axis], self.high[axis], _NODES) for axis in self.axes]

    def velocity(self, flow: Flow, time: float) -> np.ndarray:
        """The flow's two components in the plane, as (row, column, 2)."""
        if not isinstance(flow, Flow):
            raise InputError(f"flow must be a flow or None, not {type(flow).__name__}.")
        points = np.full((_NODES, _NODES, 3), self.level)
        points[..., self.axes] = np.stack(np.meshgrid(*self._lines()), axis=-1)
        velocity = _velocities(
            flow._during(time, time), points.reshape(-1, 3), np.asarray(time, float)
        )
        return self.project(velocity).reshape(_NODES, _NODES, 2)

    def shade(self, ax: Axes, velocity: np.ndarray) -> AxesImage:
        """Darker where the flow is faster, and sand-coloured where it is undefined."""
        (left, bottom), (right, top) = self.project(self.low), self.project(self.high)
        extent, speed = (left, right, bottom, top), np.linalg.norm(velocity, axis=-1)
        fastest = np.fmax.reduce(speed, axis=None, initial=0) or 1
        return ax.imshow(speed, _SPEEDS, vmin=0, vmax=fastest, origin="lower", extent=extent)

    def streamlines(self, ax: Axes, velocity: np.ndarray) -> None:
        u, v = np.ma.masked_invalid(np.moveaxis(velocity, -1, 0))
        if np.nan_to_num(velocity).any():
            x, y = self._lines()
            ax.streamplot(
                x, y, u, v, density=0.7, linewidth=0.6, color="0.6", arrowsize=0.8, zorder=1
            )
