"""The velocity field of one source: its components found, selected, masked and scaled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.axes import NONE
from jaxparticles.io.roles import matching, names
from jaxparticles.io.roles.masks import masked, possible_masks
from jaxparticles.io.roles.names import COMPONENT_ALONG
from jaxparticles.io.roles.reading import Reading, maybe_a_mesh
from jaxparticles.io.roles.values import unpacked
from jaxparticles.io.sources.contents import UNNAMED, Variable
from jaxparticles.io.text.units import FRAME
from jaxparticles.io.velocity import plausibility
from jaxparticles.io.velocity.arrays import forget_dimensions, from_arrays, squeeze
from jaxparticles.io.velocity.dimensions import (
    Dimension,
    counts_frames,
    dimensions,
    time_dimension,
    with_spacing,
)
from jaxparticles.io.velocity.field import Field, Found, Request, require_room
from jaxparticles.io.velocity.grid import Grid, Index, common_grid, off_grid
from jaxparticles.io.velocity.headerless import name_columns
from jaxparticles.io.velocity.points import from_points, not_found


def read_field(reading: Reading, request: Request) -> Field:
    """The field of one source."""
    with maybe_a_mesh(reading.contents):
        components, known = _find(reading, request)
    own = {role: dimensions(reading, v, known, request) for role, v in components.items()}
    for dim in (dim for dims in own.values() for dim in dims):
        if dim.coordinate and dim.role:
            reading.take(dim.coordinate, dim.role)
    grid = common_grid(reading, own, request)
    _check_named(reading, own, grid)
    dims = grid.kept
    require_room(reading.where, [dim.values.size for dim in dims], len(components))
    plausibility.check_third_component(reading, components, dims)

    stored = {}
    for role, variable in components.items():
        values = grid.sample(own[role], partial(_load, reading, variable))
        if values is None or values.shape != tuple(dim.values.size for dim in dims):
            raise off_grid(reading, own)
        stored[role] = values
    _mask(reading, stored, components, grid, own, known, request)
    plausibility.check_third_values(reading, stored, components, dims)

    coordinates, downward = _coordinates(reading, grid, request)
    scale, velocity = reading.scale, {}
    if not scale.pulse_separation and (gap := reading.contents.attrs.get("pulse_separation")):
        scale = replace(scale, pulse_separation=float(str(gap)))
    for role, values in stored.items():
        variable = components[role]
        factor = reading.factor(scale.speed, reading.unit(variable, role), variable)
        velocity[role] = values * (factor * _sign(reading, variable, role, downward))
    _fill_missing(reading, velocity, dims)
    if reading.is_table:
        plausibility.check_sign_of_v(reading, coordinates, velocity)

    clock = _clock(reading, grid, request)
    is_displacement = any(scale.is_displacement(reading.unit(components[r], r)) for r in stored)
    return Field(
        coordinates,
        velocity,
        start=clock.start if clock else None,
        select_time=grid.select_time,
        counts_frames=bool(
            clock
            and clock.start is not None
            and clock.coordinate
            and counts_frames(reading, clock.coordinate)
        ),
        is_displacement=is_displacement and scale is reading.scale,
    )


def _find(reading: Reading, request: Request) -> tuple[Found, Found]:
    """The components on named dimensions, and the coordinates whose roles are already known."""
    if not reading.contents.has_header:
        name_columns(reading)
    elif not reading.is_table:
        if request.order is not None and (request.spacing or "is_tree" in reading.contents.attrs):
            forget_dimensions(reading)
        squeeze(reading)
    components = reading.find(*"uvw", among=[v for v in reading.unused() if v.shape])
    ranks = {len(variable.shape) for variable in components.values()}
    if len(components) == 3 and "w" not in reading.chosen and len(ranks) > 1:
        reading.pass_over(components.pop("w"), "w", "it has other dimensions than u")
    if len(components) < 2:
        raise not_found(reading)
    if (
        len({tuple(np.ravel(cast(list, v.attrs.get("parts", [])))) for v in components.values()})
        > 1
    ):
        raise InputError(
            f"The components in {reading.where} are not numbered alike. Is one missing?"
        )
    _check_compass(reading, components)
    plausibility.check_wind(reading, components)
    first = next(iter(components.values()))
    _prefer_group(reading, first.label.rpartition("/")[0])
    if request.order is not None and (len(first.dims) < 2 or UNNAMED not in first.dims):
        raise InputError(f"`order` is for arrays without names; {reading.where} names its axes.")
    if len(first.dims) == 1:
        known = from_points(reading, components)
    elif UNNAMED in first.dims:
        known = from_arrays(reading, components, request)
    else:
        known = components | {r: v for r, v in reading.given.items() if r in (*"xyzt", "frame")}
        known |= with_spacing(reading, components, known, request)
    if request.spacing and not any("spacing" in variable.attrs for variable in known.values()):
        raise InputError(
            f"`spacing` is for arrays without coordinates, but no axis of {reading.where} seems to "
            "lack them. Leave it out, or say which axis is which with `order`, such as 'yx'."
        )
    if "t" in known and reading.roles.get(known["t"].identity) == "frame":
        known["t"] = replace(known["t"], attrs={**known["t"].attrs, "units": FRAME})
        reading.rearrange([*reading.contents.variables, known["t"]])
    return {role: known.pop(role) for role in components}, known


def _check_named(reading: Reading, own: dict[str, list[Dimension]], grid: Grid) -> None:
    """A coordinate that the user named must not be passed over for another."""
    used = {dim.coordinate.identity for dims in own.values() for dim in dims if dim.coordinate}
    for dim in grid.kept:
        role, variable = dim.role, reading.given.get(dim.role or "")
        if variable and dim.name in variable.dims and variable.identity not in used:
            raise InputError(
                f"{reading.describe(variable)} was named as {role}, but does not run along one "
                "dimension of the velocity alone, as a coordinate of a rectangular grid does."
            )


def _prefer_group(reading: Reading, group: str) -> None:
    """Leave out the variables of other groups that the velocity's own group has too."""
    places = {variable: variable.label.rpartition("/") for variable in reading.unused()}
    own = {leaf for place, _, leaf in places.values() if place == group}
    copies = [v for v, (place, _, leaf) in places.items() if place != group and leaf in own]
    if copies and not reading.is_table:
        reading.rearrange(v for v in reading.contents.variables if v not in copies)


def _check_compass(reading: Reading, components: Found) -> None:
    by_label = {variable.label: variable for variable in reading.contents.variables}
    for role, variable in components.items():
        is_compass = "ward_" in variable.text("standard_name") and role != "w"
        if is_compass and variable.text("grid_mapping") and role not in reading.chosen:
            mapping = by_label.get(variable.text("grid_mapping"))
            if mapping is None or mapping.text("grid_mapping_name") != "latitude_longitude":
                raise InputError(
                    f"{reading.describe(variable)} points east or north, but the grid is a map "
                    "projection whose axes may not. Rotate the components; or, if the axes do, "
                    f"confirm it with {reading.advice(**components)}."
                )


def _load(reading: Reading, variable: Variable, index: Index) -> np.ndarray:
    """A component in the file's unit. Infinity marks what seems to be a fill value."""
    values = unpacked(variable, reading.where, index)
    values[np.isinf(values)] = np.nan
    values[reading.find_fills(variable, values)] = np.inf
    return values


def _mask(
    reading: Reading,
    stored: dict[str, np.ndarray],
    components: Found,
    grid: Grid,
    own: dict[str, list[Dimension]],
    known: Found,
    request: Request,
) -> None:
    """Put NaN in every component of the nodes that have no vector."""
    empty = ~np.all([np.isfinite(values) for values in stored.values()], axis=0)
    zero = np.all([values == 0 for values in stored.values()], axis=0)
    shared = {dim.name: dim for dims in reversed(own.values()) for dim in dims}

    def spread(mask: Variable, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        is_shared = any(set(mask.dims) <= set(other.dims) for other in components.values())
        if UNNAMED in mask.dims or mask.is_text or not mask.dims:
            return None
        dims = (
            [shared[d] for d in mask.dims]
            if is_shared
            else dimensions(reading, mask, known, request)
        )
        if any(dim.values.size != size for dim, size in zip(dims, mask.shape, strict=True)):
            return None
        holds = grid.sample(
            dims, lambda at: 1.0 * test(unpacked(mask, reading.where, at)), exactly=not is_shared
        )
        return None if holds is None else np.broadcast_to(holds > 0, empty.shape)

    masks = [pair for pair in possible_masks(reading, [*components.values()]) if pair[0].shape]
    rejected = masked(reading, masks, spread, empty, zero)
    rejected |= np.any([np.isnan(values) for values in stored.values()], axis=0)
    if (empty & ~rejected).any():
        reading.doubt_fills()
    rejected |= empty

    has_valid = "valid" in reading.roles.values()
    is_davis = reading.contents.attrs.get("zero_is_missing") or (
        reading.is_table and "velocityu" in matching.keys(next(iter(components.values())).label)
    )
    if request.mask_zeros or (request.mask_zeros is None and is_davis and not has_valid):
        reading.note(
            f"{(zero & ~rejected).sum():,} vectors are exactly zero, and count as missing."
        )
        rejected |= zero
    for values in stored.values():
        values[rejected] = np.nan
    if request.mask_zeros is None and not has_valid:
        plausibility.check_zeros(reading, stored, zero & ~rejected, grid.kept)
    reading.note(f"In all, {rejected.sum():,} of {rejected.size:,} nodes are masked.")


def _coordinates(
    reading: Reading, grid: Grid, request: Request
) -> tuple[dict[str, np.ndarray], bool]:
    """The axes in seconds and metres, and whether the file measures depth downwards."""
    # A level that was selected, or noted beside the field, still tells which way w may point.
    levels = [dim.coordinate for dim in grid.dims if dim.role == "z" and dim.coordinate]
    levels += [variable for variable in reading.candidates("z") if not variable.shape]
    downward = any(
        level.text("positive").lower() == "down"
        or (matching.is_named(level, names.DEPTH) and not level.text("positive"))
        for level in levels
    )
    coordinates = {}
    for dim in grid.kept:
        role, line, values = dim.role, dim.coordinate, dim.values
        assert role and line
        unit = "s" if role == "t" else reading.unit(line, role)
        span = f"{values[0]:g} to {values[-1]:g} {unit}".strip()
        reading.note(f"Axis {role} has {values.size:,} nodes from {span}.")
        coordinates[role] = values
        if role != "t":
            sign = reading.sign(role) or 1.0
            if role == "z":
                sign = reading.upward(line, unpacked(line, reading.where))
                downward = sign < 0
                plausibility.check_heights(reading, dim, grid.kept)
            metres = reading.factor(reading.scale.length, unit, line)
            coordinates[role] = sign * (values - request.origin[role]) * metres + 0.0
    return coordinates, downward


def _clock(reading: Reading, grid: Grid, request: Request) -> Dimension | None:
    """The dimension of time, or for one file of a series, a single time noted beside the field."""
    clocks = [dim for dim in grid.dims if dim.role == "t"]
    if clocks or not request.is_series:
        return max(clocks, key=lambda dim: dim.values.size, default=None)
    return single_time(reading, request)


def single_time(reading: Reading, request: Request) -> Dimension | None:
    """The time that is noted beside the field in one file of a series."""
    single = [v for v in reading.contents.variables if v.size == 1]
    taken = [v for v in single if reading.roles.get(v.identity) == "t"]
    free = [v for v in single if not matching.may_be_temperature(v)]
    time = next(iter(taken or reading.candidates("t", free)), None)
    if time is None or reading.chosen.get("t") == NONE:
        return None
    return time_dimension(
        reading, reading.take(time, "t").holding(time.load().ravel(), "t"), request
    )


def _sign(reading: Reading, variable: Variable, role: str, downward: bool) -> float:
    """The factor that makes a component point along its axis, with w upwards."""
    if (given := reading.sign(role)) or role != "w":
        return given or 1.0
    said = " ".join(variable.text(name) for name in ("standard_name", "positive")).lower()
    said = said.strip() or variable.text("long_name").lower()
    if "down" in said:
        return -1.0
    if downward and "upward" not in said and "up" not in said.split():
        raise InputError(
            f"{reading.where} measures depth downwards and does not say which way {variable.title} "
            f"points. Give variables = {{w = '+{variable.label}'}} if it is upwards, or "
            f"'-{variable.label}' if it is downwards."
        )
    return 1.0


def _fill_missing(reading: Reading, velocity: dict[str, np.ndarray], dims: list[Dimension]) -> None:
    """A component along the grid is zero only if the user says so."""
    for dim in dims:
        role = COMPONENT_ALONG.get(dim.role or "")
        if role and role not in velocity:
            if reading.chosen.get(role) != NONE:
                kind = "vertical velocity w" if role == "w" else f"component {role}"
                level = f", take one level with select = {{{dim.name} = {dim.values[0]:.10g}}}"
                raise InputError(
                    f"{reading.where} varies along '{dim.name}' but has no {kind}. Name it with "
                    f"variables = {{{role} = 'NAME'}}{level if len(dims) > 2 else ''}, or set it "
                    f"to zero with variables = {{{role} = 'none'}}."
                )
            velocity[role] = np.zeros([dim.values.size for dim in dims])
