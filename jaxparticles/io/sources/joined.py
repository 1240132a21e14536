"""Several files as one source, as when each holds one component of the velocity."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.sources.contents import PART, ROW, UNNAMED, Contents, RolesOf, Variable

GRID = "grid"  # the part that holds no component
_CLOCKS = {"t", "frame"}


@dataclass(frozen=True)
class Joined:
    """The files of one stretch of time, by the components that they hold."""

    parts: tuple[tuple[str, Any], ...]  # each with a source that `open_source` takes


def as_part(contents: Contents, roles_of: RolesOf) -> Contents:
    """A file that is one bare array is known by a word of its name, as "run_u_001.npy" is."""
    variables, table = contents.variables, contents.table
    words = [
        str(contents.attrs.get("matrix", "")),
        *re.findall(r"[^\W\d_]+", Path(contents.where).stem),
    ]
    name = next((word for word in words if roles_of(word) & {*"uvw"}), "array")
    if not contents.has_header and len(variables) > 1:
        columns = [variable.load() for variable in variables]
        matrix = table.numbers(range(len(columns))) if table else np.column_stack(columns)
        variables = [Variable(name, matrix, (UNNAMED, UNNAMED))]
    elif [variable.label for variable in variables] == ["array"]:
        variables = [replace(variables[0], label=name)]
    elif table:
        variables = list(variables)
        for column, variable in enumerate(variables):
            with suppress(InputError):  # A column of text may never be needed.
                variables[column] = variable.holding(table.numbers([column])[:, 0], ROW)
    return replace(contents, variables=variables, table=None)


def joined_contents(parts: Sequence[tuple[str, Contents]], roles_of: RolesOf) -> Contents:
    """What the parts share is kept once. The rest gets the ending of its part, as "x_u" has."""
    where = " with ".join(contents.where for _, contents in parts)
    parts = [(end, _timeless(part, roles_of) if end == GRID else part) for end, part in parts]
    own = [variable for _, contents in parts for variable in contents.variables]
    first = {variable.label: variable for variable in reversed(own)}
    unlike = [variable for variable in own if not _is_same(variable, first[variable.label])]
    for variable in unlike:
        if _is_clock(variable, roles_of):
            raise InputError(
                f"The components in {where} are not for the same times: {variable.title} differs."
            )
        if variable.dims == (ROW,) and roles_of(variable.name) & {*"xyz"}:
            raise InputError(
                f"The rows of {where} are not at the same points: {variable.title} differs. "
                "Join the components into one table."
            )
    # A staggered model calls the dimensions of each file alike, though their nodes differ.
    sizes = {pair for variable in own for pair in zip(variable.dims, variable.shape, strict=True)}
    apart = {dim for dim, count in Counter(dim for dim, _ in sizes).items() if count > 1}
    apart = (apart | {dim for v in unlike for dim in v.dims}) - {ROW, PART, UNNAMED}
    apart = {dim for dim in apart if not roles_of(dim) & _CLOCKS}
    renamed = {variable.label for variable in unlike}
    counts = Counter(variable.label for variable in own)
    renamed |= {v.label for v in own if apart & {*v.dims} and counts[v.label] > 1}

    variables: dict[str, Variable] = {}
    for ending, contents in parts:
        for v in contents.variables:
            v = v.holding(v.data, *(f"{d}_{ending}" if d in apart else d for d in v.dims))
            if v.label in renamed:
                axis = min(roles_of(v.name) & {*"xyz"}, default="")
                v = replace(v, attrs={**v.attrs, "units": v.unit}).known_as(axis or v.name)
                # The user may have named the coordinate, so one keeps its label.
                if not axis or UNNAMED in v.dims or v.label in variables:
                    v = replace(v, label=f"{v.label}_{ending}")
            variables.setdefault(v.label, v)
    return replace(parts[0][1], where=where, variables=list(variables.values()))


def _is_clock(variable: Variable, roles_of: RolesOf) -> bool:
    is_dated = " since " in variable.unit or variable.data.dtype.kind in "mM"
    return is_dated or variable.text("axis") == "T" or bool(roles_of(variable.name) & _CLOCKS)


def _timeless(grid: Contents, roles_of: RolesOf) -> Contents:
    """A grid holds at all times, whichever single one its file was written at."""
    clocks = [v for v in grid.variables if v.size == 1 and _is_clock(v, roles_of)]
    dims = {dim for clock in clocks for dim in clock.dims if dim}
    variables = [
        v.holding(v.load()[0], *v.dims[1:]) if dims & {*v.dims[:1]} else v
        for v in grid.variables
        if v not in clocks
    ]
    return replace(grid, variables=variables)


def _is_same(one: Variable, other: Variable) -> bool:
    if one is other:
        return True
    if (one.shape, one.dims, one.unit) != (other.shape, other.dims, other.unit):
        return False
    are_floats = one.data.dtype.kind == other.data.dtype.kind == "f"
    return np.array_equal(one.load(), other.load(), equal_nan=are_floats)
