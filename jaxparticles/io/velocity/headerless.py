"""The roles of the columns in a table of vectors that has no header."""

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.axes import NONE
from jaxparticles.io.roles import names
from jaxparticles.io.roles.reading import Reading


def name_columns(reading: Reading) -> None:
    """Give the columns of a table without a header the roles that PIV programs give them."""
    columns = reading.contents.variables

    def assume(roles: dict[str, int]) -> None:
        for role, index in roles.items():
            is_free = role not in reading.given and columns[index] in reading.unused()
            if is_free and reading.chosen.get(role) != NONE:
                reading.given[role] = reading.take(columns[index], role)
                reading.note(f"There is no header, so column {index} was taken for {role}.")

    others = {v.column for role, v in reading.given.items() if role != "w"}
    after = min(set(range(4, len(columns) + 5)) - others)  # w may follow a mask
    for usual in ({"x": 0, "y": 1}, {"u": 2, "v": 3, "w": after}):
        moved = [r for r, v in reading.given.items() if v.column != usual.get(r, v.column)]
        if moved and {*list(usual)[:2]} - reading.given.keys():
            raise InputError(
                f"{reading.where} has no header, and {moved[0]} is not in its usual column, so the "
                "others may not be either. Name them all, as in variables = "
                "{x = 0, y = 1, z = 2, u = 3, v = 4, w = 5}."
            )
    is_assumed = not reading.given.keys() & {*"uvw"}
    assume({role: index for index, role in enumerate("xyuv"[: len(columns)])})
    is_explained = reading.chosen.keys() & {"z", "w", "t", "frame", *names.ROLES_OF_MASKS}
    if len(columns) > 4 and not is_explained:
        assume(_unnamed_masks(reading))
    elif is_assumed and len(columns) > 4 and columns[4] in reading.unused():
        third, fifth = reading.numbers([columns[2], columns[4]]).T
        if np.unique(third).size ** 2 <= third.size and (fifth % 1 > 0).any():
            _doubt_third(reading)


def _doubt_third(reading: Reading) -> None:
    reading.doubt(
        f"{reading.where} has no header. Column 2 was read as u, but is constant or takes few "
        "values, as z would. Name the columns, as in variables = {x = 0, y = 1, u = 2, v = 3}."
    )


def _unnamed_masks(reading: Reading) -> dict[str, int]:
    """What follows x, y, u and v. OpenPIV and PIVlab use opposite senses."""
    columns = reading.contents.variables
    values = reading.numbers(columns[2:6])
    is_absent, fifth = np.isnan(values[:, 0]), values[:, 2]
    is_code = np.isin(fifth, (0, 1, 2, 3)).all()
    if is_code and any("pivlab" in " ".join(row).lower() for row in reading.contents.titles):
        return {"valid": 4}
    if is_code and np.ptp(values[:, 0]) == 0 and "u" not in reading.chosen:
        _doubt_third(reading)
    if is_code and len(columns) <= 6 and np.isin(values[:, -1], (0, 1)).all():
        zero_is_valid = (fifth[~is_absent] == 0).sum() > (~is_absent).sum() / 2
        if zero_is_valid:
            return {"mask": 4} if len(columns) == 5 else {"flags": 4, "mask": 5}
    if is_code and is_absent[fifth == 0].all():
        return {"valid": 4}
    raise InputError(
        f"{reading.where} has no header, and the meaning of its columns after x, y, u and v is not "
        "clear. Give variables = {mask = 4} if that column (counted from 0) is 0 for good vectors, "
        "{valid = 4} if it is 0 for bad ones, {w = 4} for a third component, or {mask = 'none'}. "
        "If the columns are in another order, name them all."
    )
