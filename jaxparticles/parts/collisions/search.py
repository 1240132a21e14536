"""The pairs of spheres that may touch while each moves along a straight line.

Particles are sorted by the cell that holds their centre, through a hash, so the cells need no
bounds. A pair is found by its larger member, which looks through all the cells in which a smaller
one could touch it. So cells of any size are right, and one large or fast particle costs the others
nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxparticles.forces.local import square
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.boxes import periods_in
from jaxparticles.numerics.products import Vector, materialised

_SAMPLE = 1024  # particles from which the cells' size is chosen
_OUTLIER = 16  # times the mean
_WIDTHS = (3, 4, 6, 8, 12, 16, 24)  # that a cell may have, in typical half extents
_FALSE_ALARMS = 0.03  # the share of empty cells that the table cannot tell from full ones
_TICK_BITS, _MOST_TICKS = 6, 2**28  # of the ticks in a cell; and those from the origin
_MOST_ENTRIES = 2e9  # of a loop, so that it counts in 32 bits
_HOPELESS = 16  # times the list's room. The search ends there, since it will be repeated.
_FIRST_SIDES = 0b00001111, 0b00110011, 0b01010101  # of a cube's corners, along each axis
_ODD = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F], np.uint32)


class Sweeps(NamedTuple):
    """Spheres of radius `reach` that move by `move`, and pass `centre` halfway."""

    centre: Vector
    move: Vector
    reach: Float[Array, " n"]
    present: Bool[Array, " n"]


class PairList(NamedTuple):
    """Pairs, the lower index first. Their total goes on when there is no more room."""

    rows: Int[Array, "3 width"]  # the two particles, and the tag of the search that found them
    total: Int[Array, ""]
    is_crowded: Bool[Array, ""]  # whether there were too many to count

    @classmethod
    def empty(cls, width: int) -> Self:
        return cls(jnp.zeros((3, width), np.int32), jnp.zeros((), np.int32), jnp.array(False))

    @property
    def is_hopeless(self) -> Bool[Array, ""]:
        return self.is_crowded | (self.total // _HOPELESS > self.rows.shape[-1])

    def including(self, which: Array, one: Array, other: Array, tag: Array) -> Self:
        ends = self.total + jnp.cumsum(which, dtype=np.int32)
        new = jnp.stack([jnp.minimum(one, other), jnp.maximum(one, other), tag + 0 * one])
        places = jnp.where(which, ends - 1, self.rows.shape[-1])
        return self._replace(rows=self.rows.at[:, places].set(new, mode="drop"), total=ends[-1])


def _kept(values: Array) -> Array:
    return lax.platform_dependent(values, cpu=lax.optimization_barrier, default=lambda same: same)


def take(values: Array, index: Numbers) -> Array:
    """Along the last axis, for indices that are known to lie within it."""
    # A CPU does not vectorise a loop that gathers, so the barriers keep all else out of it.
    found = values.at[..., _kept(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return _kept(found)


def sample(tree: PyTree) -> PyTree:
    """Of the particles. An even stride might meet only one kind of them."""
    if (count := jax.tree.leaves(tree)[0].shape[-1]) <= _SAMPLE:
        return tree
    chosen = np.sort(np.random.default_rng(0).integers(count, size=_SAMPLE, dtype=np.int32))
    return jax.tree.map(lambda values: take(values, chosen), tree)


def typical(values: Vector, present: Bool[Array, " n"]) -> Float[Array, "3 1"]:
    """The mean over those that are present, without any that dwarf the rest."""

    def mean(values: Array, counts: Array) -> Array:
        number = jnp.maximum(counts.sum(axis=-1, keepdims=True, dtype=values.dtype), 1)
        return jnp.where(counts, values, 0).sum(axis=-1, keepdims=True) / number

    return mean(values, present & (abs(values) <= _OUTLIER * mean(abs(values), present)))


def crowding(
    sides: Float[Array, "3 k"], centre: Vector, present: Array, count: int, box: Array
) -> Float[Array, " k"]:
    """About how many of `count` particles lie in cuboids with these sides, from a sample."""
    spread = jnp.minimum(4 * typical(abs(centre - typical(centre, present)), present), box)
    share = math.prod(jnp.where(sides < spread, sides / spread, 1))
    return count * present.mean(dtype=centre.dtype) * share


def largest_of(vector: Vector) -> Array:
    return jnp.maximum(jnp.maximum(vector[0], vector[1]), vector[2])


class _Grid(NamedTuple):
    """Cells in the shape of the typical sweep, which is long for particles that settle.

    Places are whole numbers of ticks, each from one product. So the compiler, which works them
    out again in each of its loops, cannot round them in two ways.
    """

    unit: Float[Array, "3 1"]  # the typical half extent
    ticks: Float[Array, "3 1"]  # in a unit of length
    period: Int[Array, "3 1"]  # in cells; zero along an axis that has none

    @classmethod
    def of(cls, sweeps: Sweeps, box: Float[Array, "3 1"]) -> Self:
        (centre, move, reach, present), is_periodic = sample(sweeps), jnp.isfinite(box)
        unit = typical(half := abs(move) / 2 + reach, present)
        unit = jnp.where(unit > 0, unit, sweeps.reach.max())
        unit = jnp.where(unit > 0, unit, 1)
        # Take the width with the least work, in cells to look through and particles to meet.
        count, widths = len(sweeps.present), np.array(_WIDTHS, centre.dtype)
        occupancy = crowding(widths * unit, centre, present, count, box)
        across = 2 * (half / unit + largest_of(half / unit))[:, None] / widths[:, None]
        cells, is_small = math.prod(1 + across), math.prod(jnp.clip(2 - across, 0, 1))
        work = cells * (occupancy[:, None] * (1 + is_small) + 1 - is_small + _FALSE_ALARMS)
        work = jnp.where(present, jnp.minimum(work, count), 0).sum(axis=1)
        width = jnp.asarray(widths)[work.argmin()] * unit
        period = jnp.where(is_periodic, jnp.clip(jnp.floor(box / width), 1, 2**20), 0)
        ticks = 2**_TICK_BITS * jnp.where(is_periodic, period / box, 1 / width)
        return cls(materialised(unit), materialised(ticks), materialised(period).astype(np.int32))

    def _place(self, centre: Vector) -> Array:
        return jnp.floor(jnp.clip(centre * self.ticks, -_MOST_TICKS, _MOST_TICKS)).astype(np.int32)

    def wrapped(self, cell: Array) -> Array:
        period = self.period
        return cell + jnp.where(cell < 0, period, jnp.where(cell >= period, -period, 0))

    def cell(self, centre: Vector) -> Int[Array, "3 n"]:
        return self.wrapped(self._place(centre) >> _TICK_BITS)

    def region(self, centre: Vector, half: Vector, size: Array) -> tuple[Array, Array]:
        """The first cell, and their number along each axis, that hold all smaller ones in reach."""
        ticks, place = materialised(1.001 * self.ticks), self._place(centre)
        own, other = half * ticks, size * materialised(self.unit * ticks)
        reach = sum(jnp.minimum(v, 2 * _MOST_TICKS).astype(np.int32) for v in (own, other)) + 3
        low, high = (place - reach) >> _TICK_BITS, (place + reach) >> _TICK_BITS
        is_whole = (self.period > 0) & (high - low >= self.period - 1)
        return jnp.where(is_whole, 0, low), jnp.where(is_whole, self.period, high - low + 1)


def _hash(cell: Array | tuple[Array, ...]) -> Array:
    mixed = sum(cell[axis].astype(np.uint32) * _ODD[axis] for axis in range(3))
    return (mixed ^ (mixed >> 15)) * _ODD[3]


class _Table(NamedTuple):
    """For each slot: how many particles it holds, and above that the sum of their hashes' ends."""

    entries: Array
    count_bits: int

    @classmethod
    def of(cls, hashes: Array, present: Bool[Array, " n"]) -> Self:
        size = 1 << min((4 * len(hashes)).bit_length(), 30)
        table = cls(jnp.zeros(size, np.uint32), len(hashes).bit_length())
        marks = jnp.where(present, table.mark(hashes), 0)
        entries = table.entries.at[table.slot(hashes)].add(marks, mode="promise_in_bounds")
        return table._replace(entries=entries)

    def slot(self, hashes: Array) -> Array:
        return (hashes >> (33 - len(self.entries).bit_length())).astype(np.int32)

    def mark(self, hashes: Array) -> Array:
        return (hashes << self.count_bits) + 1

    def members(self, entry: Array) -> Array:
        return (entry & np.uint32((1 << self.count_bits) - 1)).astype(np.int32)

    def may_hold_another(self, hashes: Array, own: Array) -> Array:
        """Whether a cell may hold a particle beside the one that asks, whose hash is `own`."""
        entry = take(self.entries, self.slot(hashes))
        entry -= jnp.where(self.slot(hashes) == self.slot(own), self.mark(own), 0)
        return (self.members(entry) > 1) | (entry == self.mark(hashes))


def _sorted(slot: Int[Array, " n"]) -> tuple[Array, Array]:
    """The slots in order, and whose they are."""
    number = jnp.arange(len(slot), dtype=np.int32)
    if not jax.enable_x64.value:
        return lax.sort_key_val(slot, number)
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


def _nth_bit(bits: Array, number: Array) -> Array:
    """Which of the lowest eight is the one that has `number` set bits below it."""
    counts = (lax.population_count(bits & (2 << bit) - 1) for bit in range(7))
    return jnp.asarray(sum((count <= number).astype(np.int32) for count in counts))


def _comes_near(sweeps: Sweeps, box: Array, one: Array, other: Array) -> Array:
    apart, move = (take(v, other) - take(v, one) for v in (sweeps.centre, sweeps.move))
    apart, speed = apart - periods_in(apart, box), square(move)
    nearest = jnp.clip(-sum(apart * move) / jnp.where(speed > 0, speed, 1), -0.5, 0.5)
    reach = take(sweeps.reach, one) + take(sweeps.reach, other)
    return square(apart + nearest * move) <= reach**2


def near_pairs(sweeps: Sweeps, box: Float[Array, "3 1"], tag: Array, pairs: PairList) -> PairList:
    """The list, with each pair of sweeps that touch.

    Their centres lie within half a box of the origin, and none extends over half of the box.
    """
    centre, move, reach, present = sweeps
    grid, count = _Grid.of(sweeps, box), len(reach)
    half = materialised(abs(move) / 2 + reach)
    size = materialised(largest_of(half * (1 / grid.unit)))
    table = _Table.of(own := _kept(_hash(grid.cell(centre))), present)
    slots, members = _sorted(jnp.where(present, table.slot(own), len(table.entries)))
    firsts = jnp.full(len(table.entries), count, np.int32)
    firsts = firsts.at[slots].min(jnp.arange(count, dtype=np.int32), mode="drop")
    block, everyone = max(count // 16, min(count, 256)), present.sum(dtype=np.int32)

    def is_vast(span: Array) -> Array:
        """One with more cells to look through than there are particles takes the particles."""
        return jnp.asarray(math.prod(span.astype(np.float32)) > count)

    # Most particles have at most eight cells to look through, and are alone in them.
    low, span = grid.region(centre, half, size)
    x, y, z = _kept(jnp.stack([grid.wrapped(low), grid.wrapped(low + span - 1)], axis=1))
    corners = _kept(_hash((x[:, None, None], y[:, None], z)).reshape(8, count))
    flags = table.may_hold_another(corners, own)
    bits = sum(flag.astype(np.int32) << bit for bit, flag in enumerate(flags))
    for cells, first_side in zip(span, _FIRST_SIDES, strict=True):  # Two corners may be one cell.
        bits = jnp.where(cells > 1, bits, bits & first_side)
    bits = _kept(jnp.asarray(bits))
    cells = jnp.where(largest_of(span) > 2, math.prod(span), lax.population_count(bits))
    cells = jnp.where(present, jnp.where(is_vast(span), 1, cells), 0)

    def look(seeker: Array, place: Array, exists: Array, pairs: PairList) -> PairList:
        low, span = map(_kept, grid.region(*(take(v, seeker) for v in (centre, half, size))))
        takes_all, row = is_vast(span), _kept(lax.div(place, span[0]))
        layer = _kept(lax.div(row, span[1]))
        steps = jnp.stack([place - row * span[0], row - layer * span[1], layer])
        corner = _nth_bit(take(bits, seeker), place) >> np.array([[2], [1], [0]], np.int32) & 1
        cell = _kept(grid.wrapped(low + jnp.where(largest_of(span) > 2, steps, corner)))
        slot = table.slot(_hash(cell))
        number = jnp.where(takes_all, everyone, table.members(take(table.entries, slot)))
        first = jnp.where(takes_all, 0, take(firsts, slot))

        def meet(entry: Array, place: Array, exists: Array, pairs: PairList) -> PairList:
            one = take(seeker, entry)
            other = take(members, jnp.where(exists, take(first, entry) + place, 0))
            # Two of the cells may share a slot.
            is_there = (grid.cell(take(centre, other)) == take(cell, entry)).all(axis=0)
            own_size, other_size = take(size, one), take(size, other)
            is_smaller = (other_size < own_size) | ((other_size == own_size) & (other > one))
            found = exists & (is_there | take(takes_all, entry)) & is_smaller
            return pairs.including(found & _comes_near(sweeps, box, one, other), one, other, tag)

        return _for_each_entry(jnp.where(exists, number, 0), block, meet, pairs)

    return _for_each_entry(cells, block, look, pairs)
