"""The dimensions of an array: the coordinate of each, and whether it is x, y, z or t."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles import matching, names
from jaxparticles.io.roles.matching import USUAL, Match, match, objection
from jaxparticles.io.roles.reading import Reading, geographic_error
from jaxparticles.io.roles.times import is_dated, read_times
from jaxparticles.io.roles.values import unpacked
from jaxparticles.io.sources.contents import Variable, frames
from jaxparticles.io.text.units import unit_kind
from jaxparticles.io.velocity.field import Found, Request
from jaxparticles.io.velocity.nodes import (
    are_fellows,
    axis_of,
    carried_over,
    index_along,
    is_called_index,
    is_index,
    spaced,
)
from jaxparticles.io.velocity.points import index_doubt


@dataclass(frozen=True, eq=False)
class Dimension:
    """One dimension of the velocity arrays."""

    name: str
    role: str | None  # x, y, z or t
    coordinate: Variable | None  # along this dimension alone
    values: np.ndarray  # the file's numbers; seconds for a time; indices without a coordinate
    start: Fraction | None = None  # of a time


def dimensions(
    reading: Reading, variable: Variable, known: Found, request: Request
) -> list[Dimension]:
    """The dimensions of a variable. `known` holds the coordinates whose roles are settled."""
    found = []
    for name, size in zip(variable.dims, variable.shape, strict=True):
        if size == 0:
            raise InputError(f"{reading.where} holds no data: its dimension '{name}' is empty.")
        role, line, is_true = _coordinate(reading, variable, name, known)
        if not is_true and size > 1 and (fellow := _from_fellow(reading, variable, name, known)):
            role, line = fellow
        is_clock = matching.roles_by_name(name).keys() & {"t", "frame"}
        if line is None and is_clock and size > 1:
            role, line = "t", frames(name, np.arange(size), name)
        if line is not None and role == "t":
            found.append(time_dimension(reading, line, request))
        elif line is None or line.data.dtype.kind not in "fiu":
            found.append(Dimension(name, None, None, np.arange(size)))
        else:
            found.append(Dimension(name, role, line, unpacked(line, reading.where)))
    return found


def time_dimension(reading: Reading, line: Variable, request: Request) -> Dimension:
    """A single time needs no unit, unless it dates one file of a series."""
    name = line.dims[0]
    if request.has_times or (line.size == 1 and not request.is_series):
        return Dimension(name, "t", line, np.arange(float(line.size)))
    times = read_times(reading, line)
    if counts_frames(reading, line) and (unpacked(line, reading.where) % 1).any():
        reading.doubt(
            f"{reading.describe(line)} was read as a number of frames, but holds fractions. "
            "If it is a time, give time_unit."
        )
    return Dimension(name, "t", line, times.seconds, times.start)


def counts_frames(reading: Reading, clock: Variable) -> bool:
    """Whether frame_rate turns this variable into seconds."""
    scale, unit = reading.scale, reading.unit(clock, "t")
    return bool(scale.frame_rate) and not is_dated(clock) and scale.counts_frames(unit)


def _coordinate(
    reading: Reading, variable: Variable, dim: str, known: Found
) -> tuple[str | None, Variable | None, bool]:
    """The best coordinate, its role, and whether it holds true positions.

    One that only counts the nodes, or is no length, gives way to others.
    """
    fallback: tuple[str | None, Variable | None] = None, None
    for role, candidate, is_known in _candidates(reading, variable, dim, known):
        if (line := _line(candidate, dim)) is None:
            continue
        is_poor = not role or matching.is_geographic(line) or _is_level(line) or is_index(line)
        if is_known or not is_poor:
            return role, line, True
        fallback = fallback if fallback[1] else (role, line)
    return *fallback, False


def _from_fellow(
    reading: Reading, variable: Variable, dim: str, known: Found
) -> tuple[str, Variable] | None:
    """On a staggered grid, the true coordinate may be stored for the centres alone."""
    size, found = variable.shape[variable.dims.index(dim)], []
    holders = {d: v for v in reading.contents.variables for d in v.dims if d not in variable.dims}
    for other, holder in holders.items():
        if other and are_fellows(reading, dim, other):
            role, line, is_true = _coordinate(reading, holder, other, known)
            if line and is_true and role in ("x", "y", "z"):
                if moved := carried_over(reading, line, dim, size):
                    found.append((role, moved))
                elif role in known:
                    raise InputError(
                        f"Nothing in {reading.where} shows where the nodes of '{dim}' lie among "
                        f"those of '{other}'. Give '{dim}' a coordinate, and pass that dataset."
                    )
    return found[0] if found else None


def with_spacing(reading: Reading, components: Found, known: Found, request: Request) -> Found:
    """The coordinates that `spacing` gives to named dimensions without any."""
    made: Found = {}
    for role in request.spacing:
        # The centres are the nodes of a component that does not point along the axis.
        across = next(v for r, v in components.items() if r != names.COMPONENT_ALONG[role])
        for dim, size in zip(across.dims, across.shape, strict=True):
            is_free = size > 1 and axis_of(reading, dim) == role
            if is_free and not _coordinate(reading, across, dim, known)[2]:
                index = index_along(reading, dim, size)
                index = np.arange(size) if index is None else index - index.min()
                made[role] = spaced(reading, request.spacing, role, index, dim)
    reading.rearrange([*reading.contents.variables, *made.values()])
    return made


def _candidates(
    reading: Reading, variable: Variable, dim: str, known: Found
) -> Iterator[tuple[str | None, Variable, bool]]:
    """The variables along a dimension that are known, have a role, or share its name."""
    settled = {other.identity: role for role, other in known.items()}
    # The user's name for a coordinate holds in each of several joined files.
    for other in reading.contents.variables:
        if (named := reading.given.get(other.name)) and other.label.startswith(f"{named.label}_"):
            settled[other.identity] = other.name
    listed, found = variable.text("coordinates").split(), []
    own = matching.roles_by_name(dim).keys() & {*"xyzt"}
    group = variable.label.rpartition("/")[0]
    for other in reading.contents.variables:
        if dim not in other.dims:
            continue
        place, _, leaf = other.label.rpartition("/")
        if other.shape[other.dims.index(dim)] != variable.shape[variable.dims.index(dim)]:
            continue  # a dimension of the same name in another group
        fit, role = _best_role(other)
        role = settled.get(other.identity, role)
        role = "t" if role == "frame" else role
        is_known, is_own = other.identity in settled, leaf == dim
        is_field = len(other.dims) > 1 and (role == "t" or (role == "z" and len(other.dims) < 3))
        may_be = role and (not own or role in own) and not (is_field and fit.tier != USUAL)
        if is_known or is_own or may_be:
            rank = (
                not is_known,
                not set(other.dims) <= set(variable.dims),
                place != group,
                leaf not in listed,
                not is_own,
                fit,
                len(other.dims),
            )
            found.append((rank, role, other, is_known))
    return (entry[1:] for entry in sorted(found, key=lambda entry: entry[0]))


def _best_role(variable: Variable) -> tuple[Match, str | None]:
    roles = (role for role in (*"xyzt", "frame") if not objection(variable, role))
    fits = [(fit, role) for role in roles if (fit := match(variable, role))]
    return min(fits) if fits else (Match(USUAL, 0), None)


def _line(variable: Variable, dim: str) -> Variable | None:
    """A coordinate along one dimension, if it does not change along the others."""
    if len(variable.dims) == 1:
        return variable
    at = variable.dims.index(dim)
    if variable.data.dtype.kind not in "fiu" or variable.shape[at] < 2:
        return None
    values = np.moveaxis(variable.load(), at, -1).reshape(-1, variable.shape[at])
    line = values[0].astype(float)
    is_line = np.abs(values - line).max() < 1e-3 * np.abs(np.diff(line)).min()
    return variable.holding(values[0], dim) if is_line else None


def _is_level(line: Variable) -> bool:
    """Whether a vertical coordinate is no height: a sigma, a pressure or a model's level."""
    is_named = matching.is_named(line, names.LEVELS) or names.LEVELS.fullmatch(line.unit.lower())
    return bool(line.text("formula_terms") or (is_named and unit_kind(line.unit) != "length"))


def check_dimensions(reading: Reading, dims: list[Dimension]) -> None:
    """Refuse what is not a rectangular grid of lengths."""
    where = reading.where
    for dim in dims:
        _check_lengths(reading, dim)
    for dim in dims:
        if dim.role is None:
            raise InputError(
                f"Cannot tell whether the dimension '{dim.name}' of {where} is x, y, z or t: it "
                "has no coordinate that says so, or the grid is curvilinear or unstructured. Name "
                f"its coordinate, as in variables = {{x = 'NAME'}}; give `spacing` and `order` "
                "if it has none; or keep one entry with "
                f"select = {{{dim.name} = {dim.values[0]:.10g}}}."
            )
    roles = [dim.role for dim in dims]
    listing = ", ".join(f"'{dim.name}' ({dim.role})" for dim in dims) or "no dimension"
    if len(set(roles)) < len(roles) or len(set(roles) - {"t"}) < 2:
        raise InputError(
            f"The velocity of {where} varies along {listing}. A flow needs a grid along two or "
            "three of x, y and z, each once."
        )


def _check_lengths(reading: Reading, dim: Dimension) -> None:
    line, role = dim.coordinate, dim.role
    if role == "t":
        return
    is_named = role in reading.chosen
    beside = [variable for variable in reading.unused() if dim.name in variable.dims]
    if line and (matching.in_degrees(line) or (matching.is_geographic(line) and not is_named)):
        raise geographic_error(reading.where)
    if line and matching.is_geographic(line) and unit_kind(line.unit) != "length":
        reading.doubt(f"{reading.describe(line)} was read as a length, though named as an angle.")
    if line and _is_level(line) and (not is_named or line.text("standard_name")):
        raise InputError(
            f"{reading.describe(line)} holds sigma, pressure or other levels of a model, which are "
            "not heights and may follow the terrain. Interpolate the field to fixed heights first, "
            f"or keep one level with select = {{{dim.name} = {dim.values[0]:.10g}}}. If they are "
            f"heights after all, give {reading.advice(z=line)}."
        )
    is_given = line and role in reading.given and line.identity == reading.given[role].identity
    if is_given or (line and role and ("spacing" in line.attrs or not is_index(line))):
        return
    # The dimension only counts the nodes, so the true positions may be stored beside it.
    if role != "z" and any(map(matching.is_geographic, beside)):
        raise geographic_error(reading.where)
    if not (line and role):
        return
    for other in (variable for variable in reading.contents.variables if variable.size > 1):
        is_length = unit_kind(other.unit) == "length"
        is_stored = role != "z" and is_length and matching.match(other, role)
        if is_stored or (other is reading.given.get(role) and not is_index(other)):
            raise InputError(
                f"{reading.describe(line)} only counts the nodes, and the positions in "
                f"{other.title} do not run along it alone, as on a curvilinear or turned grid. "
                "Interpolate the field onto a rectangular grid. If the counts are lengths after "
                f"all, give {reading.advice(**{role: line})}."
            )
        if is_length and other in beside and len(other.dims) < 3 and _line(other, dim.name):
            reading.doubt(index_doubt(reading, role, line, other))
    if is_called_index(line):
        reading.doubt(
            f"{reading.describe(line)} only counts the nodes, but is read as {role}. Name the true "
            f"coordinate, give `spacing`, or confirm it with {reading.advice(**{role: line})}."
        )
