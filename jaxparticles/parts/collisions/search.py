"""The pairs of spheres that may touch while each moves along a straight line.

Particles are sorted by the cell that holds their centre, through a hash, so the cells need no
bounds. A pair is found by its larger member, which looks through all the cells within twice its own
extent. So cells of any size are right, and one large or fast particle costs the others nothing.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxparticles.forces.local import square
from jaxparticles.numerics.boxes import periods_in
from jaxparticles.numerics.products import Vector, materialised

_SAMPLE = 1024  # particles from which the cells' size is chosen
_OUTLIER = 16  # times the mean
_WIDTHS = (3, 4, 6, 8, 12, 16, 24)  # that a cell may have, in typical half extents
_OCCUPANCY = 0.15  # particles in a cell, which its width aims for
_MOST_CELLS = 2**29  # along an axis
_MOST_ENTRIES = 2e9  # of a loop, so that it counts in 32 bits
_HOPELESS = 16  # times the list's room. The search ends there, since it will be repeated.
_ODD = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F], np.uint32)


class Sweeps(NamedTuple):
    """Spheres of radius `reach` that move by `move`, and pass `centre` halfway."""

    centre: Vector
    move: Vector
    reach: Float[Array, " n"]
    present: Bool[Array, " n"]


class PairList(NamedTuple):
    """Pairs, the lower index first. The count goes on when there is no more room."""

    rows: Int[Array, "3 width"]  # the two particles, and the tag of the search that found them
    count: Int[Array, ""]
    is_crowded: Bool[Array, ""]  # whether there were too many to count

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(jnp.zeros((3, width), np.int32), jnp.zeros((), np.int32), jnp.array(False))

    @property
    def is_hopeless(self) -> Bool[Array, ""]:
        return self.is_crowded | (self.count // _HOPELESS > self.rows.shape[-1])

    def including(self, which: Array, one: Array, other: Array, tag: Array) -> Self:
        ends = self.count + jnp.cumsum(which, dtype=np.int32)
        new = jnp.stack([jnp.minimum(one, other), jnp.maximum(one, other), tag + 0 * one])
        places = jnp.where(which, ends - 1, self.rows.shape[-1])
        return self._replace(rows=self.rows.at[:, places].set(new, mode="drop"), count=ends[-1])


def take(values: Array, index: Array) -> Array:
    """Along the last axis, for indices that are known to lie within it."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def typical(values: Vector, present: Bool[Array, " n"]) -> Float[Array, "3 1"]:
    """The mean over a sample of those that are present, without any that dwarf the rest."""
    if len(present) > _SAMPLE:  # An even stride might meet only one kind of particle.
        chosen = np.random.default_rng(0).integers(len(present), size=_SAMPLE, dtype=np.int32)
        values, present = take(values, np.sort(chosen)), take(present, np.sort(chosen))

    def mean(values: Array, counts: Array) -> Array:
        number = jnp.maximum(counts.sum(axis=-1, keepdims=True, dtype=values.dtype), 1)
        return jnp.where(counts, values, 0).sum(axis=-1, keepdims=True) / number

    return mean(values, present & (abs(values) <= _OUTLIER * mean(abs(values), present)))


class _Cells(NamedTuple):
    """Where each particle lies, and where it must look."""

    own: Int[Array, "3 n"]
    low: Int[Array, "3 n"]
    span: Int[Array, "3 n"]
    period: Int[Array, "3 1"]  # zero along an axis that has none
    size: Float[Array, " n"]  # which says who is the larger of two

    @classmethod
    def of(cls, sweeps: Sweeps, box: Float[Array, "3 1"]) -> Self:
        centre, move, reach, present = sweeps
        half, is_periodic = abs(move) / 2 + reach, jnp.isfinite(box)
        # Cells take the shape of the typical sweep, which is long for particles that settle.
        unit = typical(half, present)
        unit = jnp.where(unit > 0, unit, jnp.where(present, reach, 0).max())
        unit = jnp.where(unit > 0, unit, 1)
        spread = 4 * typical(abs(centre - typical(centre, present)), present)
        widths = np.array(_WIDTHS, centre.dtype)
        shares = jnp.minimum(widths * unit / jnp.minimum(spread, box), 1).prod(axis=0)
        is_sparse = shares * present.sum(dtype=centre.dtype) <= _OCCUPANCY
        width = jnp.where(is_sparse, widths, widths[0]).max() * unit
        period = jnp.where(is_periodic, jnp.clip(jnp.floor(box / width), 1, 2**20), 0)
        density = jnp.where(is_periodic, period / box, 1 / width)

        size = materialised((half * (1 / unit)).max(axis=0))
        place = centre - jnp.where(is_periodic, box * jnp.floor(centre * (1 / box)), 0)
        own, low, high = (
            jnp.floor(jnp.clip((place + side * size * unit) * density, -_MOST_CELLS, _MOST_CELLS))
            for side in (0, -2.001, 2.001)
        )
        # Each loop that worked a cell out again might round to another.
        own, low, high, period = (
            materialised(v).astype(np.int32) for v in (own, low, high, period)
        )
        is_whole = is_periodic & (high - low >= period - 1)
        low, span = jnp.where(is_whole, 0, low), jnp.where(is_whole, period, high - low + 1)
        return cls(_wrapped(own, period), low, span, period, size)


def _wrapped(cell: Array, period: Array) -> Array:
    return cell + jnp.where(cell < 0, period, jnp.where(cell >= period, -period, 0))


def _slot(cell: Array | tuple[Array, ...], bits: int) -> Array:
    mixed = sum(cell[axis].astype(np.uint32) * _ODD[axis] for axis in range(3))
    return (((mixed ^ (mixed >> 15)) * _ODD[3]) >> (32 - bits)).astype(np.int32)


def _sorted(slot: Int[Array, " n"]) -> tuple[Array, Array]:
    """The slots in order, and whose they are."""
    number = jnp.arange(len(slot), dtype=np.int32)
    if not jax.enable_x64.value:
        return lax.sort((slot, number), num_keys=1)
    # A CPU sorts one array several times as fast as two.
    both = lax.sort(slot.astype(np.int64) << 32 | number, is_stable=False)
    return (both >> 32).astype(np.int32), both.astype(np.int32)


def _for_each_entry(
    counts: Int[Array, " k"], block: int, visit: Callable[..., PairList], pairs: PairList
) -> PairList:
    """Go through lists of these lengths, a block of entries at a time.

    `visit` gets the list that each entry is in, its place there, and whether it exists.
    """
    ends = jnp.cumsum(counts, dtype=np.int32)
    is_crowded = pairs.is_crowded | (counts.sum(dtype=np.float32) > _MOST_ENTRIES)

    def turn(carry: tuple[Array, PairList]) -> tuple[Array, PairList]:
        entry = carry[0] + jnp.arange(block, dtype=np.int32)
        owner = jnp.searchsorted(ends, entry, side="right").astype(np.int32)
        owner, exists = jnp.minimum(owner, len(ends) - 1), entry < ends[-1]
        place = jnp.where(exists, entry - take(ends, owner) + take(counts, owner), 0)
        return carry[0] + block, visit(owner, place, exists, carry[1])

    start = jnp.zeros((), np.int32), pairs._replace(is_crowded=is_crowded)
    return lax.while_loop(lambda c: (c[0] < ends[-1]) & ~c[1].is_hopeless, turn, start)[1]


def _comes_near(sweeps: Sweeps, box: Array, one: Array, other: Array) -> Array:
    apart, move = (take(v, other) - take(v, one) for v in (sweeps.centre, sweeps.move))
    apart, speed = apart - periods_in(apart, box), square(move)
    nearest = jnp.clip(-(apart * move).sum(axis=0) / jnp.where(speed > 0, speed, 1), -0.5, 0.5)
    reach = take(sweeps.reach, one) + take(sweeps.reach, other)
    return square(apart + nearest * move) <= reach**2


def near_pairs(sweeps: Sweeps, box: Float[Array, "3 1"], tag: Array, pairs: PairList) -> PairList:
    """The list, with each pair of sweeps that touch. None may extend over half of the box."""
    count, present, cells = len(sweeps.reach), sweeps.present, _Cells.of(sweeps, box)
    bits, block = min((4 * count).bit_length(), 30), max(count // 16, min(count, 256))
    slots, members = _sorted(jnp.where(present, _slot(cells.own, bits), 1 << bits))
    blank = jnp.zeros(1 << bits, np.int32)
    filled = blank.at[slots].add(1, mode="drop", indices_are_sorted=True)
    last = blank.at[slots].max(jnp.arange(count, dtype=np.int32), mode="drop")

    # Most particles have at most eight cells to look through, and are alone in them.
    corners, seen = [_wrapped(cells.low + k, cells.period) for k in (0, 1)], 0
    for sides in itertools.product((0, 1), repeat=3):
        slot = _slot(tuple(corners[side][axis] for axis, side in enumerate(sides)), bits)
        x, y, z = (cells.span[axis] > side for axis, side in enumerate(sides))
        seen += jnp.where(x & y & z, take(filled, slot), 0)
    looks = present & ((seen > 1) | (cells.span > 2).any(axis=0))
    # One with more cells than there are particles goes through the particles.
    is_vast = cells.span.astype(np.float32).prod(axis=0) > count
    everyone = present.sum(dtype=np.int32)

    def look(seeker: Array, place: Array, exists: Array, pairs: PairList) -> PairList:
        (nx, ny, _), takes_all = jnp.maximum(take(cells.span, seeker), 1), take(is_vast, seeker)
        row, layer = lax.div(place, nx), lax.div(place, jnp.where(takes_all, 1, nx * ny))
        steps = jnp.stack([place - row * nx, row - layer * ny, layer])
        cell = _wrapped(take(cells.low, seeker) + steps, cells.period)
        slot = _slot(cell, bits)
        number = jnp.where(exists, jnp.where(takes_all, everyone, take(filled, slot)), 0)
        end = jnp.where(takes_all, everyone - 1, take(last, slot))

        def meet(entry: Array, place: Array, exists: Array, pairs: PairList) -> PairList:
            one, other = take(seeker, entry), take(members, take(end, entry) - place * exists)
            # Two of the cells may share a slot.
            is_there = (take(cells.own, other) == take(cell, entry)).all(axis=0)
            size, other_size = take(cells.size, one), take(cells.size, other)
            is_smaller = (other_size < size) | ((other_size == size) & (other > one))
            found = exists & (is_there | take(takes_all, entry)) & is_smaller
            return pairs.including(found & _comes_near(sweeps, box, one, other), one, other, tag)

        return _for_each_entry(number, block, meet, pairs)

    number = jnp.where(is_vast, 1, cells.span.prod(axis=0, dtype=np.int32))
    return _for_each_entry(jnp.where(looks, number, 0), block, look, pairs)
