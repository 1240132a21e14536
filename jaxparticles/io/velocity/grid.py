"""The nodes on which the field is wanted: common to the components, and selected by the user."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.grid.periodic import overlap
from jaxparticles.io.roles.names import COMPONENT_ALONG
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.velocity.dimensions import Dimension, check_dimensions
from jaxparticles.io.velocity.field import Request
from jaxparticles.io.velocity.steps import SAME_TIME, find_repeats
from jaxparticles.numerics.arrays import as_numbers

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Grid:
    """The dimensions of the field before the selection, and what is kept of each."""

    dims: list[Dimension]
    picks: dict[str, int | slice]
    periodic: frozenset[str]
    select_time: object  # a selection that is left for later

    @property
    def kept(self) -> list[Dimension]:
        """The dimensions that remain, with their selected values."""
        picks = ((dim, self.picks[dim.name]) for dim in self.dims)
        return [replace(d, values=d.values[at]) for d, at in picks if isinstance(at, slice)]

    def sample(
        self, own: list[Dimension], load: Callable[[Index], np.ndarray], *, exactly: bool = False
    ) -> np.ndarray | None:
        """An array on its `own` dimensions, brought to the kept nodes by linear interpolation.

        None if it does not cover them, or if `exactly` is set and it lacks some of the nodes.
        """
        index: list[int | slice] = []
        targets: list[str] = []
        between = []
        for dim in own:
            target = _counterpart(dim, self.dims)
            if dim.values.size == 1 and (target is None or target.values.size == 1):
                index.append(0)
                continue
            if target is None:
                return None
            at = self.picks[target.name]
            at = at if isinstance(at, slice) else slice(at, at + 1)
            if not _same_nodes(dim, target):
                if dim.role in ("t", None):
                    return None
                place = _places(dim, target.values[at], target.role in self.periodic)
                if np.isnan(place).any() or (exactly and (place % 1).any()):
                    return None
                low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
                wraps = low.min() < 0 or high.max() >= dim.values.size
                at = slice(0, None) if wraps else slice(low.min(), high.max() + 1)
                between.append((len(targets), low - at.start, high - at.start, place % 1))
            index.append(at)
            targets.append(target.name)
        values = load(tuple(index))
        for axis, low, high, share in between:
            size = values.shape[axis]
            if low.min() < 0 or high.max() >= size:  # The node beyond is a period from one within.
                period = size - overlap(np.moveaxis(values, axis, 0))
                low, high = (end + period * (1 * (end < 0) - (end >= size)) for end in (low, high))
            below, above = (np.moveaxis(values, axis, -1)[..., end] for end in (low, high))
            with np.errstate(invalid="ignore"):
                mixed = np.where(share == 0, below, (1 - share) * below + share * above)
            values = np.moveaxis(mixed, -1, axis)
        kept = self.kept
        order = [targets.index(dim.name) for dim in kept if dim.name in targets]
        values = np.transpose(values, [*order, *(i for i in range(len(targets)) if i not in order)])
        return values.reshape([dim.values.size if dim.name in targets else 1 for dim in kept])


def _counterpart(dim: Dimension, others: list[Dimension]) -> Dimension | None:
    alike = [other for other in others if other.name == dim.name]
    alike = alike or [other for other in others if dim.role and other.role == dim.role]
    return max(alike, key=lambda other: other.values.size, default=None)


def _same_nodes(one: Dimension, other: Dimension) -> bool:
    return np.array_equal(one.values, other.values, equal_nan=True) and one.start == other.start


def _places(dim: Dimension, wanted: np.ndarray, is_periodic: bool) -> np.ndarray:
    """The index, with a fraction, of each wanted value along a dimension; NaN beyond its ends."""
    nodes, steps = dim.values, np.diff(dim.values)
    if not steps.size or not ((steps > 0).all() or (steps < 0).all()):
        return np.full(wanted.shape, np.nan)
    nodes = np.concatenate([[nodes[0] - steps[0]], nodes, [nodes[-1] + steps[-1]]])
    sign = np.sign(steps[0])
    place = np.interp(sign * wanted, sign * nodes, np.arange(nodes.size) - 1.0, np.nan, np.nan)
    place = np.where(np.abs(place - np.round(place)) < 1e-3, np.round(place), place)
    wraps = is_periodic and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return place if wraps else np.where((place >= 0) & (place <= steps.size), place, np.nan)


def common_grid(reading: Reading, own: Mapping[str, list[Dimension]], request: Request) -> Grid:
    """The grid for components with these dimensions."""
    dims = [_common(reading, dim, own, request) for dim in next(iter(own.values()))]
    picks = {dim.name: 0 if dim.values.size == 1 else slice(None) for dim in dims}
    by_name = {dim.role: dim for dim in dims if dim.role}
    by_name |= {dim.coordinate.label: dim for dim in dims if dim.coordinate}
    by_name |= {dim.name: dim for dim in dims}
    clocks = {"t", "time"} - by_name.keys() | {name for name, d in by_name.items() if d.role == "t"}
    select_time = None
    for name, wanted in request.select.items():
        if request.defers_time and name in clocks:
            select_time = wanted
        elif name in clocks and name in by_name and _is_untidy(clock := by_name[name]):
            # The repeats are sorted out first, among those that may be wanted.
            inside = _inside(clock, name, wanted, reading.where)
            if inside.size > 1:
                picks[clock.name], select_time = slice(inside[0], inside[-1] + 1), wanted
            else:
                picks[clock.name] = pick(clock, name, wanted, reading.where)
        elif name not in by_name:
            raise unknown("coordinate to select", name, by_name)
        else:
            picks[by_name[name].name] = pick(by_name[name], name, wanted, reading.where)
    grid = Grid(dims, picks, request.periodic, select_time)
    check_dimensions(reading, grid.kept)
    return grid


def _is_untidy(clock: Dimension) -> bool:
    """Whether times go back, or repeat."""
    steps = np.diff(clock.values)
    return bool((steps < 0).any() or find_repeats(clock.values, SAME_TIME).size)


def _common(
    reading: Reading, dim: Dimension, own: Mapping[str, list[Dimension]], request: Request
) -> Dimension:
    """On a staggered grid, the centres of the cells that have every component on both sides."""
    each = {role: found for role, dims in own.items() if (found := _counterpart(dim, dims))}
    is_single = all(other.values.size == 1 for other in each.values())
    if is_single or dim.role in ("t", None) or all(_same_nodes(dim, d) for d in each.values()):
        return dim
    assert dim.role
    if len({other.coordinate.unit for other in each.values() if other.coordinate}) > 1:
        raise InputError(f"The staggered {dim.role} axes of {reading.where} differ in their units.")
    centres = next(other for role, other in each.items() if role != COMPONENT_ALONG[dim.role])
    others = [other for other in each.values() if not _same_nodes(other, centres)]
    is_periodic = dim.role in request.periodic
    covered = np.isfinite([_places(d, centres.values, is_periodic) for d in others]).all(axis=0)
    if not covered.any() or (is_periodic and not covered.all()):
        raise off_grid(reading, own)
    reading.note(f"The grid is staggered along {dim.role}, and was interpolated to the centres.")
    return replace(centres, values=centres.values[covered])


def off_grid(reading: Reading, own: Mapping[str, list[Dimension]]) -> InputError:
    listing = "; ".join(f"{r} on {', '.join(dim.name for dim in dims)}" for r, dims in own.items())
    return InputError(
        f"The components in {reading.where} are on different nodes ({listing}), as on a staggered "
        "grid, and their coordinates do not show how to join them. Interpolate them to common "
        "nodes first, and pass that dataset."
    )


def _inside(dim: Dimension, name: str, wanted: object, where: str) -> np.ndarray:
    limits = as_numbers(f"select.{name}", wanted)
    if limits.shape not in ((), (2,)):
        raise InputError(f"select.{name} must be one value or [low, high], not {wanted!r:.60}.")
    values = dim.values
    steps = np.delete(np.diff(ordered := np.sort(values)), find_repeats(ordered, SAME_TIME))
    slack = 1e-3 * steps.min() if steps.size else 1e-6 * abs(values[0])
    inside = np.flatnonzero((values >= limits.min() - slack) & (values <= limits.max() + slack))
    if not inside.size:
        nearest = np.sort(values[np.argsort(np.abs(values - limits.mean()))[:6]])
        unit = " (seconds from the first time)" if dim.role == "t" else ""
        raise InputError(
            f"{where} has no {name} {'in' if limits.ndim else 'equal to'} {wanted}. The nearest "
            f"values{unit} are {', '.join(f'{value:.10g}' for value in nearest)}."
        )
    return inside


def pick(dim: Dimension, name: str, wanted: object, where: str) -> int | slice:
    """The index of one value, or the indices within a range."""
    inside, values = _inside(dim, name, wanted, where), dim.values
    if inside.size == 1 and as_numbers(name, wanted).ndim and values.size > 1:
        raise InputError(
            f"select.{name} = {wanted} holds only one value of {where}. Widen the range, or "
            f"select {values[inside[0]]:.10g} itself for a flow that does not vary along {name}."
        )
    return int(inside[0]) if inside.size == 1 else slice(inside[0], inside[-1] + 1)
