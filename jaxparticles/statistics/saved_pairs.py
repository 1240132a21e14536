"""The statistics of pairs that a streamed run keeps, which are counted a save at a time."""

import warnings
from dataclasses import dataclass

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.numerics.arrays import known_value
from jaxparticles.numerics.boxes import LARGEST, as_box
from jaxparticles.settings import within
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.result import Result
from jaxparticles.statistics.pairs import (
    Contacts,
    PairStatistics,
    as_edges,
    contact_reach,
    count_pairs,
    is_huge,
    pooled,
    possible_pairs,
    require_room,
)
from jaxparticles.statistics.sums import (
    BY_SPECIES,
    OTHER_SPECIES,
    SPECIES,
    Sums,
    bin_variables,
    read_bins,
)
from jaxparticles.status import Status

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


@dataclass(frozen=True)
class Pairs:
    """The keys of [output.pairs]."""

    edges: np.ndarray
    box: np.ndarray

    def check(self, plan: Plan, species: int | None) -> None:
        if 2 * contact_reach(_radii(plan)) > self.box.min():
            raise InputError(
                f"The box of the pairs, {self.box.min():g}, is too small for particles of "
                f"radius {_radii(plan).max():g}. Both are in metres."
            )
        if species is not None:
            require_room(species, len(self.edges) - 1)

    def shapes(self, species: int | None) -> dict[str, tuple[int, ...]]:
        """The shape of each statistic at one save."""
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_BY_DISTANCE, (len(self.edges) - 1,))
        shapes |= dict.fromkeys(_AT_CONTACT, ())
        if species is None:
            return shapes
        return shapes | {k + BY_SPECIES: (species, species, *shape) for k, shape in shapes.items()}

    @staticmethod
    def motion_of(result: Result) -> np.ndarray:
        """The position, the velocity and any radius that changes, as (particle, save, number)."""
        radius = [result.recorded["radius"][..., None]] if "radius" in result.recorded else []
        return np.concatenate([result.position, result.velocity, *radius], axis=-1)

    def at(self, motion: np.ndarray, plan: Plan) -> Sums:
        """The statistics at one save, from every particle's row of `motion_of`."""
        if (huge := is_huge(motion)).any():  # The run is over by now, and should not be lost.
            message = f"The pairs leave out particles whose motion has grown beyond {LARGEST:g}."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            motion = np.where(huge[:, None], np.nan, motion)
        radius = motion[:, 6].astype(float) if motion.shape[1] > 6 else _radii(plan)
        species = plan.particles._species_of(np.arange(len(motion)))
        species = None if species is None else np.asarray(known_value(species))
        merging = Status.MERGED in plan.problem.halts_as
        given = motion[:, :3], motion[:, 3:6], self.edges, self.box, radius, species, merging
        found = count_pairs(*given)
        if species is None:
            return _named(*found)
        present = np.isfinite(motion[:, :6]).all(axis=1)
        possible = possible_pairs(species[present], len(found[0].count))
        return _named(*pooled(*found, possible)) | _named(*found, BY_SPECIES)

    def variables(self, sums: Sums, by_species: bool) -> dict[str, tuple]:
        found = bin_variables("distance", self.edges, "distance between centres", "m")
        for ending, species in (("", ()), *[(BY_SPECIES, (SPECIES, OTHER_SPECIES))] * by_species):
            for name, (long_name, units) in (_BY_DISTANCE | _AT_CONTACT).items():
                dims = "obs", *species, *["distance"] * (name in _BY_DISTANCE)
                about = {"long_name": long_name + ending.replace("_", " "), "units": units}
                found[name + ending] = dims, sums[name + ending], about
        found["rdf"][2]["box"] = self.box
        return found


def _named(found: PairStatistics, contacts: Contacts, ending: str = "") -> Sums:
    values = found.count, found.rdf, found.radial_speed, *contacts
    return {name + ending: v for name, v in zip(_BY_DISTANCE | _AT_CONTACT, values, strict=True)}


def _radii(plan: Plan) -> np.ndarray:
    """The radius of each particle at its release."""
    radius = np.asarray(known_value(plan.particles.radius), float)
    return np.broadcast_to(radius, plan.particles.count)


def read_pairs(value: object, flow: Flow | None) -> Pairs:
    table = settings.as_table("pairs", value)
    with within("pairs"):
        settings.check_keys(table, ("edges", "box"), ("edges",))
        cube = flow.length if isinstance(flow, NavierStokes) else None
        edges, box = table["edges"], as_box(table.get("box", cube))
        if isinstance(edges, dict):
            if (bins := read_bins("edges", edges)).bins > _MOST_PAIR_BINS:
                raise InputError(f"bins must be at most {_MOST_PAIR_BINS:,}, not {bins.bins:,}.")
            edges = bins.edges
        return Pairs(as_edges(edges, box), box)
