"""Statistics of the pairs of particles at one instant."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.matter import as_species
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, is_traced, known_value
from jaxparticles.numerics.boxes import LARGEST, as_box
from jaxparticles.solver.sizing import require_memory
from jaxparticles.statistics.neighbours import Neighbours, neighbours
from jaxparticles.statistics.scatter import Region

SHELL = 0.1  # pairs count as touching within this part of the sum of their radii
_COARSE = 0.2  # of the narrowest bin: a rounding of the positions that distorts the counts
_BYTES = 100  # for each bin of each pair of species


@dataclass(frozen=True)
class PairStatistics:
    """What `pair_statistics` returns. Each array has one entry for each bin of distance.

    With `species`, each has the shape (species, species, bin), and is symmetric. The entry [i, j]
    is for the pairs with one particle of species i and one of species j.

    Attributes:
        count: The number of unordered pairs.
        rdf: The radial distribution function: `count` over its mean for a uniform scatter of as
            many particles. It is NaN where such a scatter has no pairs.
        radial_speed: The mean of the absolute radial relative velocity, in m/s. It is NaN in an
            empty bin.

    Example:
        >>> position, velocity = [[0, 0, 0], [1, 0, 0]], [[2, 0, 0], [0, 5, 0]]
        >>> pairs = jp.pair_statistics(position, velocity, edges=[0, 0.5, 1.5])
        >>> print(pairs.count, pairs.radial_speed)
        [0 1] [nan  2.]
    """

    count: np.ndarray
    rdf: np.ndarray
    radial_speed: np.ndarray


class Contacts(NamedTuple):
    """The number of pairs that nearly touch, and the geometric collision kernel that they give."""

    pairs: Numbers
    kernel: Numbers


def pair_statistics(
    position: ArrayLike,
    velocity: ArrayLike,
    edges: ArrayLike,
    *,
    box: ArrayLike | None = None,
    species: ArrayLike | None = None,
) -> PairStatistics:
    """Measure how particles cluster, and how fast they approach each other, at one instant.

    The time grows with the number of particles and of pairs within the last edge. The memory grows
    only with the number of particles. The work is done in float64 on the host.

    `rdf` compares the particles with a uniform scatter in the box. Without a box, the scatter
    fills the smallest cuboid along the axes that holds them. If they lie in a plane of constant
    x, y or z, so does the scatter.

    Args:
        position: The positions in m, with shape (particle, 3). They need not be wrapped into the
            box. A particle with NaN here or in `velocity`, such as a stopped one, is left out.
        velocity: The velocities in m/s, with the same shape.
        edges: The increasing edges of the bins of distance, in m, up to half of the box. As in
            `numpy.histogram`, only the last bin includes its upper edge.
        box: The periodic length in m, or one for each axis. `inf` marks an axis that is not
            periodic.
        species: A whole number from 0 for each particle, such as `result.species`. All species
            are compared with a scatter in the same region, that of the whole cloud.

    Returns:
        The `count` of pairs, the `rdf` and the `radial_speed` in each bin. With `species`, each is
        a symmetric array (species, species, bin), up to the highest species that is given.

    Example:
        >>> position, velocity = np.random.default_rng(0).uniform(size=(2, 5000, 3))
        >>> pairs = jp.pair_statistics(position, velocity, [0.02, 0.05, 0.1], box=1.0)
        >>> print(pairs.rdf.round(1))
        [1. 1.]
        >>> left = position[:, 0] < 0.5
        >>> pairs = jp.pair_statistics(position, velocity, [0, 0.1], box=1.0, species=left)
        >>> pairs.rdf[..., 0].round()
        array([[2., 0.],
               [0., 2.]])
    """
    if is_traced((position, velocity, edges, box, species)):
        raise InputError("pair_statistics works on the host: call it outside jit, vmap and grad.")
    points, speeds = as_vectors("position", position), as_vectors("velocity", velocity)
    if len(points) != len(speeds):
        raise InputError(f"position has {len(points)} particles, but velocity has {len(speeds)}.")
    lengths = as_box(box)
    bins, kind = as_edges(edges, lengths), None
    if species is not None:
        kind = np.asarray(known_value(as_species(species))).astype(int)
        if kind.size not in (1, len(points)):
            raise InputError(f"position has {len(points)} particles, but species has {kind.size}.")
        require_room(int(kind.max(initial=0)) + 1, len(bins) - 1)
        kind = np.broadcast_to(kind, len(points))
    return count_pairs(points, speeds, bins, lengths, species=kind)[0]


def _as_array(name: str, value: object, finite: bool = False) -> np.ndarray:
    return np.asarray(known_value(as_numbers(name, value, finite=finite)))


def as_vectors(name: str, value: object) -> np.ndarray:
    """One vector for each particle, with NaN for those to leave out."""
    array = _as_array(name, value)
    if array.ndim != 2 or array.shape[1] != 3:
        hint = f" Take one instant, such as result.{name}[:, -1]." * (array.ndim == 3)
        raise InputError(f"{name} must have the shape (particle, 3), not {array.shape}.{hint}")
    if np.isinf(array).any():
        raise InputError(f"{name} holds infinity. Mark a particle to leave out with NaN.")
    array = np.where(np.ma.getmask(value), np.nan, array) if np.ma.isMA(value) else array
    if (huge := np.flatnonzero(is_huge(array))).size:
        raise InputError(
            f"The {name} of particle {huge[0]} is {array[huge[0]].tolist()}, which is too large to "
            f"compute with: the limit is {LARGEST:g}. Mark a particle to leave out with NaN."
        )
    return array


def is_huge(rows: np.ndarray) -> np.ndarray:
    return (abs(rows) > np.float64(LARGEST)).any(axis=1)


def as_edges(edges: object, box: np.ndarray) -> np.ndarray:
    found = _as_array("edges", edges, finite=True).astype(float)
    if found.ndim != 1 or len(found) < 2:
        raise InputError(f"edges must be a list of at least two distances, not {edges!r:.60}.")
    if found[0] < 0 or (np.diff(found) <= 0).any():
        raise InputError("edges must increase, and start at zero or above.")
    # Half of a length that was rounded to float32 must pass.
    if found[-1] > box.min() / 2 * (1 + 1e-6):
        raise InputError(
            f"edges reach {found[-1]:g}, but must end within half of the box, {box.min() / 2:g}. "
            "Beyond that, a pair has more than one distance."
        )
    return found


def contact_reach(radius: np.ndarray) -> float:
    """The largest distance at which two of these particles count as touching."""
    return 2 * (1 + SHELL) * float(radius.max())


def possible_pairs(species: np.ndarray, kinds: int) -> np.ndarray:
    """How many unordered pairs these particles form, as (species, species)."""
    sizes = np.bincount(species, minlength=kinds).astype(float)
    return np.outer(sizes, sizes) - np.diag(sizes * (sizes + 1) / 2)


def require_room(kinds: int, bins: int) -> None:
    advice = "Number the species from 0 without gaps, or use fewer of them."
    require_memory(f"The count of pairs of {kinds:,} species", _BYTES * kinds**2 * bins, advice)


def count_pairs(
    position: np.ndarray,
    velocity: np.ndarray,
    edges: np.ndarray,
    box: np.ndarray,
    radius: np.ndarray | None = None,
    species: np.ndarray | None = None,
    merging: bool = False,
) -> tuple[PairStatistics, Contacts]:
    """The statistics of checked input. Contacts are sought only if there is a `radius`.

    With `species`, every array begins with two axes of species. With `merging`, pairs may vanish
    when they touch, so the kernel comes from those that have yet to do so.
    """
    present = np.isfinite(position).all(axis=1) & np.isfinite(velocity).all(axis=1)
    kinds, bins = 1 if species is None else int(species.max(initial=-1)) + 1, len(edges) - 1
    kind = np.zeros(present.sum(), int) if species is None else species[present].astype(int)
    position, velocity, cells = position[present], velocity[present], kinds**2
    count, speeds, shares = np.zeros(cells * bins, np.int64), np.zeros(cells * bins), np.zeros(bins)
    touching, flux, found = np.zeros(cells, np.int64), np.zeros(cells), iter(list[Neighbours]())
    if len(position) > 1:
        _check_rounding(position, edges)
        position = position.astype(float, copy=False)
        region = Region.around(position, box, edges[-1])
        radius = None if radius is None else radius[present]
        contact = 0 if radius is None else contact_reach(radius)
        has_volume, shares = bool((region.sides >= 2 * contact).all()), region.shares(edges)
        flux += 0 if has_volume else np.nan
        found = neighbours(position, max(edges[-1], contact), box)

    for first, second, separation in found:
        distance = np.sqrt(np.einsum("pi,pi->p", separation, separation))
        radial = _radial_velocity(
            velocity[second].astype(float) - velocity[first], separation, distance
        )
        cell = np.zeros(len(first), int) if kinds == 1 else kind[first] * kinds + kind[second]
        binned = (distance >= edges[0]) & (distance <= edges[-1])
        number = cell[binned] * bins + np.searchsorted(edges[1:-1], distance[binned], "right")
        count += np.bincount(number, minlength=len(count))
        speeds += np.bincount(number, abs(radial[binned]), len(count))
        if radius is None:
            continue
        touch = radius[first] + radius[second]
        near = abs(distance - touch) < SHELL * touch
        if merging:
            near &= (distance >= touch) & (radial < 0)
        touching += np.bincount(cell[near], minlength=cells)
        if has_volume:
            # Each pair is scaled to the sphere of contact. Without merging, half of the radial
            # flux is inward, and the shell is twice as thick.
            inward = abs(radial[near]) * (touch[near] / distance[near]) ** 2
            inward /= SHELL * touch[near] * (1 if merging else 4)
            volume = region.volume_per_pair(separation[near])
            flux += (
                inward @ volume if kinds == 1 else np.bincount(cell[near], inward * volume, cells)
            )

    def symmetric(sums: np.ndarray, *rest: int) -> np.ndarray:
        ordered = sums.reshape(kinds, kinds, *rest)
        both, own = ordered + ordered.swapaxes(0, 1), np.arange(kinds)
        both[own, own] = ordered[own, own]
        return both

    pairs, count = possible_pairs(kind, kinds), symmetric(count, bins)
    rdf, speed = _ratio(count, pairs[..., None] * shares), _ratio(symmetric(speeds, bins), count)
    at = (0, 0) if species is None else ()
    contacts = Contacts(symmetric(touching)[at], _ratio(symmetric(flux), pairs)[at])
    return PairStatistics(count[at], rdf[at], speed[at]), contacts


def pooled(
    found: PairStatistics, contacts: Contacts, possible: np.ndarray
) -> tuple[PairStatistics, Contacts]:
    """The statistics of a whole mixture, from those by species and its `possible_pairs`."""
    once = np.nonzero(np.triu(possible))
    count, share = found.count[once], possible[once] / possible[once].sum()
    speeds = np.where(count > 0, found.radial_speed[once] * count, 0).sum(axis=0)
    blank = 0 if len(share) else np.nan
    return (
        PairStatistics(count.sum(0), share @ found.rdf[once] + blank, _ratio(speeds, count.sum(0))),
        Contacts(contacts.pairs[once].sum(), share @ contacts.kernel[once] + blank),
    )


def _radial_velocity(
    relative: np.ndarray, separation: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    speed = _ratio(np.einsum("pi,pi->p", relative, separation), distance)
    # Two particles at one point part along their relative velocity.
    speed[distance == 0] = np.linalg.norm(relative[distance == 0], axis=1)
    return speed


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _check_rounding(position: np.ndarray, edges: np.ndarray) -> None:
    if np.spacing(abs(position).max()) > _COARSE * np.diff(edges).min():
        way = "leave out those that ran away" if position.itemsize == 8 else "run in float64"
        warnings.warn(
            f"The positions are in {position.dtype}, and so far from the origin that their "
            f"rounding distorts the narrowest bin of pairs. Use wider bins, or {way}.",
            AccuracyWarning,
            stacklevel=4,
        )
