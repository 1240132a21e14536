"""A table of particles to release: their positions, and perhaps sizes, velocities and more."""

from collections.abc import Container
from pathlib import Path

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError
from jaxparticles.io.axes import role_names
from jaxparticles.io.roles import matching
from jaxparticles.io.roles.reading import Reading, geographic_error, open_reading
from jaxparticles.io.sources.contents import Variable
from jaxparticles.io.text.units import Scale, is_si, unit_kind
from jaxparticles.matter import is_species
from jaxparticles.settings import Settings

_ROLES = (*"xyzuvw", "radius", "diameter", "density", "species")
_KEYS = ("file", "length_unit", "velocity_unit", "columns", "sheet", "encoding")
# A density below this, without a unit, may be in g/cm³.
_LIGHT = 25.0


def read_starts(options: Settings, folder: Path, given: Container[str]) -> dict[str, np.ndarray]:
    """The file's "position", and any "radius", "density", "velocity" and "species", in SI.

    `given` holds the keys of [particles], which take precedence.
    """
    settings.check_keys(options, _KEYS)
    scale = Scale(
        length_unit=options.get("length_unit"), velocity_unit=options.get("velocity_unit")
    )
    chosen = role_names("columns", options.get("columns"), _ROLES)
    path = settings.file_in(folder, "file", options["file"])
    sheet, encoding = options.get("sheet"), options.get("encoding")
    with open_reading(path, scale, "columns", chosen, sheet=sheet, encoding=encoding) as reading:
        axes = _coordinates(reading)
        found = axes | _properties(reading, given)
        if odd := [
            v for v in found.values() if len(v.shape) != 1 or v.shape != found[min(axes)].shape
        ]:
            raise InputError(f"{reading.describe(odd[0])} must have one value for each particle.")
        numbers = reading.numbers([*found.values()], missing=False)
        columns = dict(zip(found, numbers.T, strict=True))
        for role, values in columns.items():
            if (
                bad := np.flatnonzero(reading.find_fills(found[role], values) | np.isnan(values))
            ).size:
                raise reading.contents.fault(
                    bad[0], found[role], "marks missing data. Remove the row."
                )
        species = _species(reading, given, found[min(axes)].shape)
        _doubt_unused(reading, axes)
        return _in_si(reading, found, columns) | species


def _species(
    reading: Reading, given: Container[str], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """A column of that name may hold something else, such as words, and is then left out."""
    if (column := reading.find("species").get("species")) is None:
        return {}
    try:
        values = reading.numbers([column], missing=False)[..., 0]
    except ValueError:
        values = np.array(np.nan)
    if "species" in given:
        reason = "[particles] gives species"
    elif values.shape == shape and is_species(values).all():
        return {"species": values}
    else:
        reason = "it does not hold a whole number from 0 for each particle"
        if "species" in reading.given:
            raise InputError(f"{reading.describe(column)} cannot be the species, since {reason}.")
    reading.leave(column, reason)
    ignore = reading.advice(species="none")
    reading.doubt(f"{reading.describe(column)} is not used, since {reason}. Confirm it: {ignore}.")
    return {}


def _coordinates(reading: Reading) -> dict[str, Variable]:
    columns = reading.contents.variables
    if not reading.contents.has_header and not reading.given:
        if len(columns) not in (2, 3):
            raise InputError(
                f"{reading.where} has {len(columns)} columns. Name x, y and z in a header, or give "
                "their indices, as in columns = {x = 0, y = 1, z = 2}."
            )
        return {axis: reading.take(v, axis) for axis, v in zip("xyz", columns, strict=False)}
    if len(axes := reading.find(*"xyz")) < 2:
        if any(map(matching.is_geographic, columns)):
            raise geographic_error(reading.where)
        raise InputError(
            f"Cannot find two of x, y and z in {reading.where}. {reading.contents.listing()} "
            "Name them, as in columns = {x = 'NAME', y = 'NAME'}."
        )
    return axes


def _properties(reading: Reading, given: Container[str]) -> dict[str, Variable]:
    """The columns beside the position. A key of the case wins over one, but never silently."""
    found: dict[str, Variable] = {}
    sizes = ["diameter", "radius"] if "diameter" in reading.given else ["radius", "diameter"]
    motion = "velocity" if "velocity" in given else "slip"
    for key, options in (("radius", sizes), ("density", ["density"]), (motion, ["u v w"])):
        for roles in map(str.split, options):
            pool = [
                v
                for v in reading.unused()
                if key not in given or any(matching.is_usual(v, role) for role in roles)
            ]
            if not (columns := reading.find(*roles, among=pool)):
                continue
            role, first = next(iter(columns.items()))
            is_vague = key == "radius" and not (
                matching.is_usual(first, role) or reading.unit(first, role)
            )
            if key in given:
                ignore = reading.advice(**dict.fromkeys(columns, "none"))
                reading.doubt(
                    f"{reading.describe(first)} is not used, since [particles] gives {key}. Remove "
                    f"that key to use it, or give {ignore}."
                )
            elif (is_vague or (key == motion and len(columns) < 2)) and role not in reading.chosen:
                advice = reading.advice(**{role: first})
                reading.doubt(
                    f"{reading.describe(first)} was read as {role}. Confirm it with {advice}."
                )
            found |= {} if key in given else columns
            break
    return found


def _doubt_unused(reading: Reading, axes: dict[str, Variable]) -> None:
    """Warn of a column that may be the coordinate which is set to zero, or a time of release."""
    lacking = min({*"xyz"} - axes.keys() - reading.chosen.keys(), default=None)
    for column in reading.unused():
        roles = matching.roles_by_name(column.label).keys()
        if "t" in roles or "release" in matching.key(column.label):
            if np.unique(column.load()).size > 1 and not matching.may_be_temperature(column):
                reading.doubt(f"{reading.describe(column)} is not used. Give times as `release`.")
        elif lacking and column.label and not roles and unit_kind(column.unit) in ("", "length"):
            try:
                is_index = matching.counts(reading.numbers([column]))
            except InputError:
                continue
            if not is_index:
                reading.doubt(
                    f"{reading.where} has no {lacking}, which was set to zero, and does not use "
                    f"{column.title}. Give {reading.advice(**{lacking: column})} or 'none'."
                )


def _in_si(
    reading: Reading, found: dict[str, Variable], columns: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """What has no unit is in SI, unless some length is in another unit."""
    scale = reading.scale
    units = {role: reading.unit(variable, role) for role, variable in found.items()}
    places = [units[axis] for axis in "xyz" if axis in units]
    if scale.length_unit:
        is_plain = is_si(scale.length_unit)
    else:
        is_plain = all(map(is_si, filter(None, places))) and not reading.has_unclear_title
    values = {}
    for role, variable in found.items():
        unit, what = units[role], reading.describe(variable)
        if role == "density":
            if not (unit or is_plain) and columns[role].max() < _LIGHT:
                reading.doubt(f"{what} was read in kg/m3. Add its unit to the header.")
            factor = scale.density(unit or "kg/m3", what)
        elif role in ("u", "v", "w"):
            factor = scale.speed(
                unit or ("m/s" if is_plain and not scale.velocity_unit else ""), what
            )
        else:
            # length_unit is for the positions, and for a size only if that has no unit.
            own = Scale() if unit and role in ("radius", "diameter") else scale
            factor = own.length(unit or ("m" if is_plain else ""), what)
        sign = reading.upward(variable, columns[role]) if role == "z" else reading.sign(role)
        values[role] = factor * (sign or 1.0) * columns[role] + 0.0
    if (
        "w" in values
        and not reading.sign("w")
        and "z" in found
        and (values["z"] * columns["z"] < 0).any()
    ):
        reading.doubt(f"{reading.describe(found['w'])} was read as upwards. Name it with + or -.")

    zeros = np.zeros_like(next(iter(values.values())))
    starts = {key: values[key] for key in values.keys() & {"radius", "density"}}
    if "diameter" in values:
        starts["radius"] = values["diameter"] / 2
    for key, roles in (("position", "xyz"), ("velocity", "uvw")):
        if values.keys() & {*roles}:
            starts[key] = np.column_stack([values.get(role, zeros) for role in roles])
    return starts
