"""Velocities listed point by point, as in PIV text and Tecplot, put back onto their grid."""

import math

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles import matching, names
from jaxparticles.io.roles.flags import flag_column
from jaxparticles.io.roles.masks import possible_masks
from jaxparticles.io.roles.reading import Reading, geographic_error
from jaxparticles.io.roles.times import is_dated, read_times, with_date
from jaxparticles.io.roles.values import as_unpacked
from jaxparticles.io.sources.contents import Variable
from jaxparticles.io.velocity.field import Found, require_room
from jaxparticles.io.velocity.steps import find_gaps


def from_points(reading: Reading, components: Found) -> Found:
    """Rearrange the points, in whatever order they come. Returns the coordinates and components."""
    first = next(iter(components.values()))
    pool = [v for v in reading.unused() if (v.shape, v.dims) == (first.shape, first.dims)]
    found = reading.find(*"xyz", among=pool)
    if len(found) < 2:
        raise not_found(reading)
    if odd := [v for v in (*found.values(), *components.values()) if v.shape != first.shape]:
        raise InputError(f"{reading.describe(odd[0])} is not as long as {first.title}.")
    # Read together, so that the vectors show whether a coordinate's comma is a decimal mark.
    values = reading.numbers([*found.values(), *components.values()])
    points = dict(zip(found, values.T, strict=False))
    vectors = values[:, len(found) :]
    _require_numbers(reading, found, points)
    if _is_a_scalar(reading, found, points):
        reading.leave(found.pop("z"), "it has one value at each x and y, so it is no axis")
        del points["z"]

    extent = max(np.ptp(along) for along in points.values())
    axes = {role: _nodes(along, 0) for role, along in points.items()}
    if _size(axes) > len(vectors):  # rounding may have split the nodes
        merged = {role: _nodes(along, 1e-5 * extent) for role, along in points.items()}
        is_same = np.unique(_flat(merged)).size == len(np.unique(values[:, : len(points)], axis=0))
        axes = merged if is_same else axes
    _doubt_indices(reading, found, points, axes, pool)
    lines = {role: points[role][rows] for role, (rows, _) in axes.items()}
    arranged: Found = dict(found)
    _check_lattice(reading, axes)
    if clock := _clock(reading, pool, _flat(axes)):
        dated = is_dated(clock)
        times = read_times(reading, clock).seconds if dated else reading.numbers([clock])[:, 0]
        _require_numbers(reading, {"t": clock}, {"t": times})
        axes["t"] = rows, _ = _nodes(times, 0)
        arranged["t"] = as_unpacked(clock, (clock.load() if dated else times)[rows], "t")

    for role, line in lines.items():
        full, places = _with_missing_nodes(reading, line)
        arranged[role] = as_unpacked(found[role], full, role)
        axes[role] = np.arange(full.size), places[axes[role][1]]
    shape, flat = tuple(rows.size for rows, _ in axes.values()), _flat(axes)
    require_room(reading.where, list(shape), len(components))
    _check_filled(reading, shape, flat, vectors, "t" in axes)

    def gridded(variable: Variable, column: np.ndarray) -> Variable:
        nodes = np.full(math.prod(shape), np.nan)
        nodes[flat] = column
        return as_unpacked(variable, nodes.reshape(shape), *axes)

    arranged |= {r: gridded(v, vectors[:, i]) for i, (r, v) in enumerate(components.items())}
    masks = [
        v for v, _ in possible_masks(reading, [*components.values()]) if v.shape == first.shape
    ]
    flags = [gridded(*flag_column(reading, variable)) for variable in masks]
    single = [variable for variable in reading.contents.variables if variable.size == 1]
    reading.rearrange([*single, *arranged.values(), *flags])
    return arranged


def not_found(reading: Reading) -> InputError:
    """The refusal of a source without coordinates or without components."""
    has_plane = sum(bool(reading.candidates(a, reading.listed)) for a in "xyz") > 1
    if any(map(matching.is_geographic, reading.listed)) and not has_plane:
        return geographic_error(reading.where)
    example = "names or indices, as in variables = {x = 0, y = 1, u = 2, v = 3}"
    if not reading.is_table:
        example = (
            "names, as in variables = {x = 'NAME', u = 'NAME'}, or 'NAME:0' for a component. If it "
            "has no coordinates, give `spacing` and `order`"
        )
    return InputError(
        f"Cannot find two coordinates and two velocity components in {reading.where}. "
        f"{reading.contents.listing()} Give their {example}."
    )


# The first row at each node of an axis, and the node of each row.
Nodes = tuple[np.ndarray, np.ndarray]


def _nodes(values: np.ndarray, slack: float) -> Nodes:
    distinct, rows, index = np.unique(values, return_index=True, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > slack
    return rows[is_new], (np.cumsum(is_new) - 1)[index]


def _size(axes: dict[str, Nodes]) -> int:
    return math.prod(rows.size for rows, _ in axes.values())


def _flat(axes: dict[str, Nodes]) -> np.ndarray:
    """The number of each row's node. It may wrap around for scattered points, which are refused."""
    flat = np.zeros(1, np.int64)
    for rows, index in axes.values():
        flat = flat * rows.size + index
    return flat


def _require_numbers(reading: Reading, found: Found, points: dict[str, np.ndarray]) -> None:
    for role, along in points.items():
        if (gaps := np.flatnonzero(np.isnan(along))).size:
            raise reading.contents.fault(gaps[0], found[role], "is not a coordinate. Correct it.")


def _is_a_scalar(reading: Reading, found: Found, points: dict[str, np.ndarray]) -> bool:
    """Whether a depth is that of the water, as in a model of a river, and not a coordinate."""
    if len(found) < 3 or "z" in reading.chosen or not matching.is_named(found["z"], names.VERTICAL):
        return False
    plane = _flat({role: _nodes(points[role], 0) for role in "xy"})
    return np.ptp(points["z"]) > 0 and np.unique(plane).size == plane.size


def _doubt_indices(
    reading: Reading,
    found: Found,
    points: dict[str, np.ndarray],
    axes: dict[str, Nodes],
    pool: list[Variable],
) -> None:
    """Warn if a coordinate only counts the nodes, and another column runs along the same axis."""
    for role, (rows, index) in axes.items():
        if role in reading.chosen or found[role].unit or not matching.counts(points[role]):
            continue
        for other in (variable for variable in reading.unused() if variable in pool):
            try:
                values = reading.numbers([other])[:, 0]
            except InputError:
                continue
            is_axis = (values[rows][index] == values).all() and np.unique(values).size == rows.size
            if is_axis and not matching.counts(values):
                reading.doubt(index_doubt(reading, role, found[role], other))


def index_doubt(reading: Reading, role: str, index: Variable, other: Variable) -> str:
    return (
        f"{reading.describe(index)} was read as {role}, but seems to count the nodes, while "
        f"{other.title} runs along the same axis. Choose with {reading.advice(**{role: other})}."
    )


def _clock(reading: Reading, pool: list[Variable], places: np.ndarray) -> Variable | None:
    """The column that tells several fields apart, or that dates the only one."""
    if named := reading.given.get("t") or reading.given.get("frame"):
        return named
    distinct = np.unique(places).size
    for role in [r for r in ("t", "frame") if not reading.chosen.keys() & {"t", r}]:
        for variable in reading.candidates(role, pool):
            cells = variable.load()
            if distinct == places.size:
                fits = (cells == cells[0]).all() and not matching.may_be_temperature(variable)
            elif variable.label == "ZONE":  # zones may also be the blocks of one grid
                fits = distinct == np.count_nonzero(cells == cells[0])
            else:
                fits = (cells != cells[0]).any()
            if fits and (
                distinct < places.size or role == "t" or matching.is_usual(variable, role)
            ):
                rivals = [v for v in pool if v is variable or matching.is_usual(v, role)]
                return with_date(reading, reading.find(role, among=rivals).get(role, variable))
    return None


def _check_lattice(reading: Reading, axes: dict[str, Nodes]) -> None:
    """Refuse scattered points. Those of a lattice have neighbours, however few they are."""
    places, stride, size = np.unique(_flat(axes)), 1, _size(axes)
    has_neighbours = np.ones(places.size, bool)
    for rows, _ in reversed(axes.values()) if size < 2**62 else ():
        if rows.size > 1:
            has_neighbours &= np.isin(places + stride, places) | np.isin(places - stride, places)
        stride *= rows.size
    # A mesh knows its boundary better than a mask does.
    is_lattice = stride == size and has_neighbours.mean() > 0.9 and not reading.contents.has_cells
    if size > 4 * places.size and not is_lattice:
        raise InputError(
            f"The {places.size} vectors of {reading.where} are not on a rectangular grid: their "
            f"coordinates take {' × '.join(str(rows.size) for rows, _ in axes.values())} values. "
            "Interpolate them onto one first."
        )


def _with_missing_nodes(reading: Reading, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An even axis with the nodes of a solid that spans the grid, and the places of the others."""
    steps, places = np.diff(line), np.arange(line.size)
    gaps = find_gaps(line)
    # A long step at an end, or on a short axis, is more likely meant, as with levels of depth.
    if not gaps.size or gaps[0] == 0 or gaps[-1] == steps.size - 1 or steps.size < 5:
        return line, places
    if (np.diff(gaps) == 1).any():  # So are two in a row, as in a coarser band.
        return line, places
    counts = steps / np.median(np.delete(steps, gaps))
    is_even = np.abs(np.delete(counts, gaps) - 1).max() < 0.02
    if not is_even or np.abs(counts[gaps] / np.round(counts[gaps]) - 1).max() > 0.02:
        return line, places
    if reading.contents.has_cells or counts.sum() > 100 * line.size:
        raise InputError(
            f"The grid of {reading.where} has no nodes between {line[gaps[0]]:g} and "
            f"{line[gaps[0] + 1]:g}. Correct those coordinates, or keep the points on one side."
        )
    places = np.cumsum([0, *np.round(counts)]).astype(int)
    return np.interp(np.arange(places[-1] + 1), places, line), places


def _check_filled(
    reading: Reading, shape: tuple[int, ...], flat: np.ndarray, vectors: np.ndarray, has_clock: bool
) -> None:
    size, count, where = math.prod(shape), len(flat), reading.where
    if has_clock and np.unique(flat // shape[-1]).size * shape[-1] > 4 * count:
        raise InputError(
            f"The {count} vectors of {where} are not on a rectangular grid: each time has other "
            "points. Interpolate them onto one first."
        )
    order = np.argsort(flat, kind="stable")
    repeats = np.flatnonzero(np.diff(flat[order]) == 0)
    count -= repeats.size
    if has_clock or any(variable.label == "ZONE" for variable in reading.listed):
        # Blocks share their edges, and a restarted run repeats its times.
        pairs = vectors[order[repeats]], vectors[order[repeats + 1]]
        repeats = repeats[~np.isclose(*pairs, rtol=1e-6, atol=0, equal_nan=True).all(axis=1)]
    if repeats.size:
        raise InputError(
            f"In {where}, {reading.contents.rows(*order[repeats[0] : repeats[0] + 2])} are at the "
            "same point. Keep one field in each file, or name the column that tells the fields "
            "apart, as in variables = {t = 'NAME'} or {z = 'NAME'}."
        )
    if count < size:
        reading.doubt(
            f"{where} has no line for {size - count} of the {size} nodes of its grid. "
            "They are masked; check that the file is complete."
            + " Set mesh to true to read its cells and their boundary."
            * reading.contents.has_cells
        )
