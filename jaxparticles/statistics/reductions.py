"""The statistics that a streamed run keeps.

Moments and histograms are gathered a block of particles at a time, and pairs a save at a time.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.numerics.arrays import known_value
from jaxparticles.settings import Settings, within
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.result import Result
from jaxparticles.solver.variables import COMPONENTS, PER_PARTICLE, Column, with_units
from jaxparticles.statistics.pairs import as_box, as_edges, contact_reach, count_pairs

Sums = dict[str, np.ndarray]

UNITS = (
    {name: units for names, units in COMPONENTS.values() for name in names}
    | {f"displacement_{axis}": "m" for axis in "xyz"}
    | {name: PER_PARTICLE[name][1] for name in ("radius", "density")}
    | {"settling_speed": "m s-1"}
)
MOMENTS = ("mean", "variance", "skewness", "kurtosis")
# The long name and the units of each statistic of pairs.
_BY_DISTANCE = {
    "pair_count": ("unordered pairs in the bin", "1"),
    "rdf": ("radial distribution function", "1"),
    "radial_speed": ("mean of the absolute radial relative velocity", "m s-1"),
}
_AT_CONTACT = {
    "contact_count": ("pairs that nearly touch", "1"),
    "collision_kernel": ("geometric collision kernel", "m3 s-1"),
}
_MOST_PAIR_BINS = 10**6


class Bins(NamedTuple):
    low: float
    high: float
    bins: int

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.bins + 1)


@dataclass(frozen=True)
class Pairs:
    """The keys of [output.pairs]."""

    edges: np.ndarray
    box: np.ndarray

    def at(self, motion: np.ndarray, radius: np.ndarray) -> dict[str, np.ndarray | float]:
        """The statistics at one save, from every particle's position and velocity side by side."""
        found, contacts = count_pairs(motion[:, :3], motion[:, 3:], self.edges, self.box, radius)
        values = found.count, found.rdf, found.radial_speed, *contacts
        return dict(zip(_BY_DISTANCE | _AT_CONTACT, values, strict=True))

    def variables(self, sums: Sums) -> dict[str, tuple]:
        found = _axis("distance", self.edges, "distance between centres", "m")
        for name, (long_name, units) in (_BY_DISTANCE | _AT_CONTACT).items():
            dims = ("obs", "distance") if name in _BY_DISTANCE else ("obs",)
            found[name] = dims, sums[name], {"long_name": long_name, "units": units}
        found["rdf"][2]["box"] = self.box
        return found


@dataclass(frozen=True)
class Output:
    """What a result file holds: the keys of a case's [output] table."""

    tracks: bool
    moments: tuple[str, ...]
    histograms: dict[str, dict[str, Bins]]
    pairs: Pairs | None
    reference_date: str | None  # of t = 0, in UTC
    recorded: Mapping[str, Column]  # the quantities that the run gives beside those of `UNITS`

    @classmethod
    def read(
        cls, table: Settings, flow: Flow | None = None, recorded: Mapping[str, Column] | None = None
    ) -> "Output":
        settings.check_keys(table, ("tracks", "moments", "histograms", "pairs", "reference_date"))
        moments, histograms = table.get("moments", ()), table.get("histograms", {})
        date, recorded = table.get("reference_date"), recorded or {}
        if not isinstance(moments, list | tuple):
            raise InputError(f'moments must be a list such as ["x", "z"], not {moments!r:.60}.')
        output = cls(
            settings.flag("tracks", table.get("tracks", True)),
            tuple(dict.fromkeys(_read_quantity(name, recorded) for name in moments)),
            {
                name: _read_histogram(name, axes, recorded)
                for name, axes in settings.as_table("histograms", histograms).items()
            },
            _read_pairs(table["pairs"], flow) if "pairs" in table else None,
            None if date is None else settings.date("reference_date", date),
            recorded,
        )
        if not (output.tracks or output.reduces):
            raise InputError(
                "Without tracks there is nothing to save: add moments, histograms or pairs."
            )
        return output

    def check(self, plan: Plan) -> None:
        """Refuse what this run cannot give."""
        quantities = set(self.moments).union(*self.histograms.values())
        if "settling_speed" in quantities and not np.any(plan.problem.fluid.gravity):
            raise InputError("settling_speed is measured along gravity, but the fluid has none.")
        if self.pairs is not None and 2 * contact_reach(radii(plan)) > self.pairs.box.min():
            raise InputError(
                f"The box of the pairs, {self.pairs.box.min():g}, is too small for particles of "
                f"radius {radii(plan).max():g}. Both are in metres."
            )

    @property
    def reduces(self) -> bool:
        return bool(self.moments or self.histograms or self.pairs)

    def _units(self, quantity: str) -> str | None:
        return UNITS[quantity] if quantity in UNITS else self.recorded[quantity].units

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each sum at one save."""
        counts = {
            f"histogram_{name}": tuple(axis.bins for axis in axes.values())
            for name, axes in self.histograms.items()
        }
        if self.pairs is not None:
            counts |= dict.fromkeys(_BY_DISTANCE, (len(self.pairs.edges) - 1,))
            counts |= dict.fromkeys(_AT_CONTACT, ())
        return {"count": ()} | dict.fromkeys(self.moments, (len(MOMENTS),)) | counts

    def reduced_bytes(self, saves: int) -> int:
        return 8 * saves * sum(map(math.prod, self._shapes().values()))

    def no_sums(self, saves: int) -> Sums:
        """The sums over no particles.

        Those of a quantity are its mean, and the sums of the powers 2 to 4 of its deviations.
        """
        counts = [name for name in self._shapes() if _is_count(name) and name not in self.moments]
        return {
            name: np.zeros((saves, *shape), np.int64 if name in counts else float)
            for name, shape in self._shapes().items()
        }

    def including(
        self, sums: Sums, result: Result, release_position: np.ndarray, gravity: np.ndarray
    ) -> Sums:
        """Add a block of particles to the sums. Each counts from its release until it stops."""
        present = np.asarray(np.isfinite(result.position).all(axis=-1))
        count = present.sum(axis=0)

        def values(name: str) -> np.ndarray:
            if name in self.recorded:
                return self.recorded[name].of(result.recorded)
            return _quantity(result, release_position, gravity, name)

        new = sums | {"count": sums["count"] + count}
        for name in self.moments:
            added = _central_sums(values(name).astype(float), present, count)
            new[name] = _pooled((sums[name], sums["count"]), (added, count))
        for name, axes in self.histograms.items():
            key, samples = f"histogram_{name}", [(values(q), axis) for q, axis in axes.items()]
            new[key] = sums[key] + _counts(samples, present, sums[key].shape)
        return new

    def variables(self, sums: Sums) -> dict[str, tuple]:
        """The variables of the result file, each as (dimensions, values, attributes)."""
        count = sums["count"]
        found: dict[str, tuple] = {"count": (("obs",), count, {"long_name": "particles present"})}
        for name in self.moments:
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = np.where(count > 0, sums[name][:, 0], np.nan)
                second, third, fourth = sums[name][:, 1:].T / count
                # Skewness and kurtosis mean nothing if the spread is only rounding.
                spread = np.where(np.sqrt(second) > 1e-14 * np.abs(mean), second, np.nan)
                moments = mean, second, third / spread**1.5, fourth / spread**2
            own = self._units(name)
            units = own, own and _squared(own), "1", "1"
            for moment, values, unit in zip(MOMENTS, moments, units, strict=True):
                attributes = {"long_name": f"{moment} of {name}"} | with_units(unit)
                found[f"{name}_{moment}"] = ("obs",), values, attributes
        for name, axes in self.histograms.items():
            key = f"histogram_{name}"
            dims = [f"bins_{name}_{quantity}" for quantity in axes]
            found[key] = ("obs", *dims), sums[key], {"long_name": "particles in the bin"}
            for dim, (quantity, axis) in zip(dims, axes.items(), strict=True):
                found |= _axis(dim, axis.edges, quantity, self._units(quantity))
        return found if self.pairs is None else found | self.pairs.variables(sums)


def radii(plan: Plan) -> np.ndarray:
    """The radius of each particle of a run."""
    radius = np.asarray(known_value(plan.particles.radius), float)
    return np.broadcast_to(radius, plan.particles.count)


def _is_count(name: str) -> bool:
    return name.endswith("count") or name.startswith("histogram_")


def _axis(dim: str, edges: np.ndarray, long_name: str, units: str | None) -> dict[str, tuple]:
    """The variables that hold the middles and the bounds of bins."""
    bounds = np.stack([edges[:-1], edges[1:]], axis=1)
    about = {"long_name": long_name, **with_units(units), "bounds": f"{dim}_bounds"}
    return {dim: ((dim,), bounds.mean(axis=1), about), f"{dim}_bounds": ((dim, "side"), bounds, {})}


def _read_bins(name: str, value: object) -> Bins:
    settings.check_keys(table := settings.as_table(name, value), Bins._fields, Bins._fields)
    low, high = (settings.number(key, table[key]) for key in ("low", "high"))
    if low >= high:
        raise InputError("low must be below high.")
    return Bins(low, high, settings.whole("bins", table["bins"], 1))


def _read_pairs(value: object, flow: Flow | None) -> Pairs:
    table = settings.as_table("pairs", value)
    with within("pairs"):
        settings.check_keys(table, ("edges", "box"), ("edges",))
        cube = flow.length if isinstance(flow, NavierStokes) else None
        edges, box = table["edges"], as_box(table.get("box", cube))
        if isinstance(edges, dict):
            if (bins := _read_bins("edges", edges)).bins > _MOST_PAIR_BINS:
                raise InputError(f"bins must be at most {_MOST_PAIR_BINS:,}, not {bins.bins:,}.")
            edges = bins.edges
        return Pairs(as_edges(edges, box), box)


def _read_quantity(name: object, recorded: Mapping[str, Column]) -> str:
    choices = [*UNITS, *recorded]
    if isinstance(name, str) and name in choices:
        return name
    hint = ""
    if keys := [key for key, column in recorded.items() if column.name == name]:
        hint = f"In a file, the record '{name}' is {', '.join(keys[:9])}. "
    elif built_in := re.match("(flow_)?acceleration|gradient|force", str(name)):
        wanted = built_in[0].replace("force", "forces")
        if not any(key.startswith(built_in[0]) for key in recorded):
            hint = f'The run does not record that: add "{wanted}" to record. '
    raise InputError(f"{hint}{unknown('quantity', name, choices)}")


def _read_histogram(name: str, axes: object, recorded: Mapping[str, Column]) -> dict[str, Bins]:
    if not re.fullmatch("[A-Za-z][A-Za-z0-9]{0,60}", str(name)):
        raise InputError(f"A histogram's name must be of letters and digits, not '{name}'.")
    if not (table := settings.as_table(f"The histogram '{name}'", axes)):
        raise InputError(f"The histogram '{name}' needs an axis: z = {{ low, high, bins }}.")
    found = {}
    for quantity, axis in table.items():
        with within(f"histogram '{name}'"):
            _read_quantity(quantity, recorded)
            found[quantity] = _read_bins(quantity, axis)
    return found


def _squared(units: str) -> str:
    return re.sub(r"([A-Za-z]+)(-?\d+)?", lambda u: f"{u[1]}{2 * int(u[2] or 1)}", units)


def _quantity(
    result: Result, release_position: np.ndarray, gravity: np.ndarray, name: str
) -> np.ndarray:
    """The values of a quantity, as (particle, save)."""
    fields = vars(result)
    if name == "settling_speed":
        return np.asarray(result.velocity, float) @ (gravity / np.linalg.norm(gravity))
    if name in PER_PARTICLE:
        return np.broadcast_to(fields[name][:, None], result.position.shape[:2])
    axis, vector = "xyz".index(name[-1]), name[:-2] or "position"
    if vector == "displacement":
        return np.asarray(result.position[..., axis] - release_position[:, axis, None])
    return np.asarray(fields[vector][..., axis])


def _central_sums(values: np.ndarray, present: np.ndarray, count: np.ndarray) -> np.ndarray:
    # The mean is measured from one of the values, so that equal values have no spread at all.
    anchor = np.where(count > 0, values[present.argmax(axis=0), np.arange(len(count))], 0)
    mean = anchor + np.where(present, values - anchor, 0).sum(axis=0) / np.maximum(count, 1)
    deviation = np.where(present, values - mean, 0)
    square = deviation * deviation
    powers = square, square * deviation, square * square
    return np.stack([mean, *(power.sum(axis=0) for power in powers)], axis=1)


def _pooled(old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Move each group's sums to the common mean by the binomial theorem, and add them."""
    share = new[1] / np.maximum(old[1] + new[1], 1)
    mean = old[0][:, 0] + share * (new[0][:, 0] - old[0][:, 0])
    total = np.zeros((3, len(mean)))
    for sums, count in (old, new):
        own, second, third, fourth = sums.T
        shift = np.where(count > 0, own - mean, 0)
        total += [
            second + count * shift**2,
            third + 3 * shift * second + count * shift**3,
            fourth + 4 * shift * third + 6 * shift**2 * second + count * shift**4,
        ]
    return np.stack([mean, *total], axis=1)


def _counts(
    samples: list[tuple[np.ndarray, Bins]], present: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The bins are those of `numpy.histogram`: only the last one includes its upper edge."""
    cell, inside = np.arange(shape[0]), present
    for values, axis in samples:
        edges = axis.edges
        inside = inside & (values >= edges[0]) & (values <= edges[-1])
        cell = cell * axis.bins + np.searchsorted(edges[1:-1], values, "right")
    return np.bincount(cell[inside], minlength=math.prod(shape)).reshape(shape)
