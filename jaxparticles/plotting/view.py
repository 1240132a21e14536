"""A plane through a result, with the flow behind it."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.settings import choice
from jaxparticles.solver.result import Result

_PLANES = ("xy", "xz", "yx", "yz", "zx", "zy")
_NODES = 128
_MARGIN = 0.06
MOST_STRETCH = 3  # beyond this ratio of its sides, a picture is not drawn to scale
UNDEFINED = "#e6d9bf"  # the colour of places without a flow
_SPEEDS = ListedColormap(np.linspace([1, 1, 1], [0.8, 0.83, 0.87], 64)).with_extremes(bad=UNDEFINED)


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


class Colours:
    """The particles' colours, which show their radius, or their density if only that varies."""

    def __init__(self, result: Result) -> None:
        self.name, values = "radius", np.asarray(result.radius)
        if not np.ptp(values) > 0:
            self.name, values = "density", np.asarray(result.density)
        limits = values.min(), values.max()
        if not np.ptp(values) > 0:
            self.name, values, limits = "", np.full(len(values), 0.3), (0, 1)
        self.scale = ScalarMappable(Normalize(*limits), "viridis")
        self.rgba = np.asarray(self.scale.to_rgba(values))

    def add_bar(self, ax: Axes) -> None:
        if self.name:
            bar = ax.figure.colorbar(self.scale, ax=ax, label="density (kg/m³)")
            if self.name == "radius":
                metres(bar.ax.yaxis, "radius")


@jit_afresh
def _velocities(flow: Flow, points: Numbers, time: Numbers) -> jax.Array:
    return jax.vmap(flow, (0, None))(points, time)


class View:
    """The box around the tracks. The flow is drawn in the plane through its middle."""

    def __init__(self, result: Result, plane: str | None) -> None:
        if not isinstance(result, Result) or np.ndim(result.position) != 3:
            raise InputError("Give the result of one run, from simulate or read_result.")
        position = np.asarray(result.position, float).reshape(-1, 3)
        position = position[np.isfinite(position).all(axis=1)]
        if not len(position):
            raise InputError("There is nothing to draw: every particle stopped at its release.")
        if plane is None:
            steps = np.diff(np.asarray(result.position), axis=1)
            motion = np.nansum(np.abs(steps), axis=(0, 1)) + 1e-9 * np.ptp(position, axis=0)
            axes = sorted(np.argsort(-motion, kind="stable")[:2].tolist())
        else:
            axes = plane_axes(plane)
        low, high = position.min(axis=0), position.max(axis=0)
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
        points = np.tile((self.low + self.high) / 2, (_NODES, _NODES, 1))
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
