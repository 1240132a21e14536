"""The statistics that a streamed run keeps.

Moments and histograms are gathered a block of particles at a time, and pairs a save at a time.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.matter import Particles
from jaxparticles.numerics.arrays import Numbers, known_value
from jaxparticles.settings import Settings, within
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.result import Result
from jaxparticles.solver.variables import COMPONENTS, PER_PARTICLE, Column, with_units
from jaxparticles.statistics.saved_pairs import Pairs, read_pairs
from jaxparticles.statistics.sums import (
    BY_SPECIES,
    MOMENTS,
    OTHER_SPECIES,
    SPECIES,
    Bins,
    Sums,
    bin_variables,
    central_sums,
    counts_in,
    moments_of,
    pooled_sums,
    read_bins,
)

UNITS = (
    {name: units for names, units in COMPONENTS.values() for name in names}
    | {f"displacement_{axis}": "m" for axis in "xyz"}
    | {name: PER_PARTICLE[name][1] for name in ("radius", "density")}
    | {"settling_speed": "m s-1"}
)
_FATES = {"status": "status_code", "wall": "wall_number"}  # with their dimensions in a file


@dataclass(frozen=True)
class Output:
    """What a result file holds: the keys of a case's [output] table."""

    tracks: bool
    moments: tuple[str, ...]
    histograms: dict[str, dict[str, Bins]]
    pairs: Pairs | None
    reference_date: str | None  # of t = 0, in UTC
    recorded: Mapping[str, Column]  # the quantities that the run gives beside those of `UNITS`
    species: int | None = None  # how many there are, counted from 0 to the highest

    @classmethod
    def read(
        cls,
        table: Settings,
        flow: Flow | None = None,
        recorded: Mapping[str, Column] | None = None,
        particles: Particles | None = None,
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
            read_pairs(table["pairs"], flow) if "pairs" in table else None,
            None if date is None else settings.date("reference_date", date),
            recorded,
            _count_species(particles, recorded),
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
        if "radius" in plan.recording.functions and (self.pairs or "radius" in quantities):
            raise InputError(
                "The record 'radius' would be taken for the particles' size: rename it."
            )
        if self.pairs is not None:
            self.pairs.check(plan, self.species)

    @property
    def reduces(self) -> bool:
        return bool(self.moments or self.histograms or self.pairs)

    def _units(self, quantity: str) -> str | None:
        return UNITS[quantity] if quantity in UNITS else self.recorded[quantity].units

    @property
    def _endings(self) -> dict[str, tuple[int, ...]]:
        """How the names of the sums end, and the axes that those have after the saves."""
        return {"": ()} | ({} if self.species is None else {BY_SPECIES: (self.species,)})

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each sum at one save."""
        own: dict[str, tuple[int, ...]] = {"count": ()}
        own |= dict.fromkeys(self.moments, (len(MOMENTS),))
        own |= {
            f"histogram_{name}": tuple(axis.bins for axis in axes.values())
            for name, axes in self.histograms.items()
        }
        shapes = {k + end: (*axes, *own[k]) for end, axes in self._endings.items() for k in own}
        return shapes if self.pairs is None else shapes | self.pairs.shapes(self.species)

    def reduced_bytes(self, saves: int) -> int:
        return 8 * saves * sum(map(math.prod, self._shapes().values())) * self.reduces

    def no_sums(self, saves: int) -> Sums:
        """The sums over no particles.

        Those of a quantity are its mean, and the sums of the powers 2 to 4 of its deviations.
        """
        sums = {}
        for key, shape in self._shapes().items() if self.reduces else ():
            name = key.removesuffix(BY_SPECIES)
            is_count = name.endswith("count") or name.startswith("histogram_")
            is_count &= name not in self.moments and key not in self.moments
            sums[key] = np.zeros((saves, *shape), np.int64 if is_count else float)
        return sums

    def including(
        self, sums: Sums, result: Result, release_position: np.ndarray, gravity: np.ndarray
    ) -> Sums:
        """Add a block of particles to the sums. Each counts from its release until it stops."""
        present = np.asarray(np.isfinite(result.position).all(axis=-1))

        @cache
        def values(name: str) -> np.ndarray:
            if name in self.recorded:
                return self.recorded[name].of(result.recorded)
            return _quantity(result, release_position, gravity, name)

        new = sums | self._added(sums, values, slice(None), present)
        if self.species is None:
            return new
        species, names = np.asarray(result.species), ["count", *self.moments]
        names += [f"histogram_{name}" for name in self.histograms]
        new |= {name + BY_SPECIES: sums[name + BY_SPECIES].copy() for name in names}
        for kind in np.unique(species):
            own = {name: new[name + BY_SPECIES][:, kind] for name in names}
            for name, total in self._added(own, values, species == kind, present).items():
                own[name][...] = total
        for name in _FATES:
            fate = np.asarray(getattr(result, name))
            counts = self._fates(sums, name, int(fate.max()) + 1)
            np.add.at(counts, (species[fate >= 0], fate[fate >= 0]), 1)
            new[f"{name} counts"] = counts
        return new

    def _added(
        self, sums: Sums, values: Callable[[str], np.ndarray], rows: Numbers, present: np.ndarray
    ) -> Sums:
        present = present[rows]
        count = present.sum(axis=0)
        new = {"count": sums["count"] + count}
        for name in self.moments:
            added = central_sums(values(name)[rows].astype(float), present, count)
            new[name] = pooled_sums((sums[name], sums["count"]), (added, count))
        for name, axes in self.histograms.items():
            key, samples = f"histogram_{name}", [(values(q)[rows], b) for q, b in axes.items()]
            new[key] = sums[key] + counts_in(samples, present, sums[key].shape)
        return new

    def _fates(self, sums: Sums, name: str, least: int) -> np.ndarray:
        """How many of each species have each status, or each wall, up to at least this many."""
        counts = sums.get(f"{name} counts", np.zeros((self.species or 0, 0), np.int64))
        return np.pad(counts, ((0, 0), (0, max(least - counts.shape[1], 0))))

    def fates(self, sums: Sums, statuses: Sequence[int], walls: int) -> dict[str, tuple]:
        """The variables that count these statuses, and the stops at each wall, by species."""
        found: dict[str, tuple] = {}
        for (name, dim), listed in zip(_FATES.items(), (statuses, range(walls)), strict=True):
            if self.species is not None and listed:
                counts = self._fates(sums, name, max(listed) + 1)[:, list(listed)]
                about = {"long_name": f"{name}_count by species"}
                found[f"{name}_count{BY_SPECIES}"] = (SPECIES, dim), counts, about
        return found

    def variables(self, sums: Sums) -> dict[str, tuple]:
        """The variables of the result file, each as (dimensions, values, attributes)."""
        found: dict[str, tuple] = {}
        for end, axes in self._endings.items():
            found |= self._variables(sums, end, ("obs", *[SPECIES] * len(axes)))
        if self.species is not None:
            for dim in (SPECIES, OTHER_SPECIES) if self.pairs else (SPECIES,):
                numbers = np.arange(self.species, dtype=np.int32)
                found[dim] = (dim,), numbers, {"long_name": "species"}
        return found | (self.pairs.variables(sums, self.species is not None) if self.pairs else {})

    def _variables(self, sums: Sums, end: str, first: tuple[str, ...]) -> dict[str, tuple]:
        count, by = sums["count" + end], end.replace("_", " ")
        found: dict[str, tuple] = {}
        found["count" + end] = first, count, {"long_name": "particles present" + by}
        for name in self.moments:
            moments, own = moments_of(sums[name + end], count), self._units(name)
            units = own, own and _squared(own), "1", "1"
            for moment, values, unit in zip(MOMENTS, moments, units, strict=True):
                attributes = {"long_name": f"{moment} of {name}{by}"} | with_units(unit)
                found[f"{name}_{moment}{end}"] = first, values, attributes
        for name, axes in self.histograms.items():
            key = f"histogram_{name}{end}"
            dims = [f"bins_{name}_{quantity}" for quantity in axes]
            found[key] = (*first, *dims), sums[key], {"long_name": "particles in the bin" + by}
            for dim, (quantity, axis) in zip(dims, axes.items(), strict=True):
                found |= bin_variables(dim, axis.edges, quantity, self._units(quantity))
        return found


def _count_species(particles: Particles | None, recorded: Mapping[str, Column]) -> int | None:
    if particles is None or particles.species is None:
        return None
    for key, column in recorded.items():
        if key in (SPECIES, OTHER_SPECIES) or key.endswith(BY_SPECIES):
            raise InputError(
                f"A file with species needs the name '{column.name}': rename the record."
            )
    return int(np.asarray(known_value(particles.species)).max()) + 1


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
            found[quantity] = read_bins(quantity, axis)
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
    # The radius may change during a run, and mergers change the density too.
    may_change = name == "radius" or (name == "density" and result.collisions is not None)
    if may_change and {"radius", name} <= result.recorded.keys():
        return np.asarray(result.recorded[name])
    if name in PER_PARTICLE:
        return np.broadcast_to(fields[name][:, None], result.position.shape[:2])
    axis, vector = "xyz".index(name[-1]), name[:-2] or "position"
    if vector == "displacement":
        return np.asarray(result.position[..., axis] - release_position[:, axis, None])
    return np.asarray(fields[vector][..., axis])
