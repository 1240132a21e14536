"""Files that each hold only some of the components, matched into sources that hold all."""

import re
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from jaxparticles.errors import InputError
from jaxparticles.io.axes import signed
from jaxparticles.io.roles import matching
from jaxparticles.io.roles.ledger import Chosen
from jaxparticles.io.roles.reading import known_roles
from jaxparticles.io.sources.contents import Contents
from jaxparticles.io.sources.joined import GRID, Joined, as_part
from jaxparticles.io.sources.listings import Listed
from jaxparticles.io.sources.opening import Openable, open_source


def matched(
    sources: list[Openable], chosen: Chosen, sheet: str | None, encoding: str | None
) -> list[Openable]:
    """The first file of each component joined, then the second, and so on; or else the sources."""

    @cache
    def survey(number: int) -> tuple[str, str, bool]:
        """A source's components, its name, and whether it is plainly a whole field."""
        # The reading that follows gives the warnings.
        with (
            warnings.catch_warnings(action="ignore"),
            open_source(sources[number], known_roles(chosen), sheet, encoding) as contents,
        ):
            held = _components(contents, chosen)
            is_whole = contents.has_cells or (contents.is_table and len(held) > 1)
            return held, contents.where, is_whole

    count = len(sources)
    if count < 2 or any(isinstance(source, Listed) for source in sources) or survey(0)[2]:
        return sources
    if survey(0)[0] == survey(1)[0] == survey(count - 1)[0]:
        return sources
    groups: dict[str, list[int]] = {}
    for number in range(count):
        groups.setdefault(survey(number)[0], []).append(number)
    others, letters = groups.pop("", []), "".join(groups)
    # Otherwise some files lack a component that the rest have, and reading them says which.
    if len(groups) < 2 or len(set(letters)) < len(letters):
        return sources
    if len(set(map(len, groups.values()))) > 1:
        listing = ", ".join(f"{len(files)} with {held}" for held, files in groups.items())
        raise InputError(
            f"Each component needs as many files as the others, but there are {listing}, from "
            f"{survey(0)[1]} on. Add the missing ones, or leave out their fellows."
        )
    if len(others) > 1:
        warnings.warn(
            f"{survey(others[0])[1]} and {len(others) - 1:,} more hold no velocity, and were left "
            "out. Only a single such file is read, as the grid.",
            stacklevel=3,
        )
    names = [[survey(number)[1] for number in files] for files in groups.values()]
    if len(set(map(_counters, names)) - {()}) > 1:
        warnings.warn(
            f"The files of the components are not numbered alike. They were joined in their order, "
            f"from {' with '.join(own[0] for own in names)} on. Check that none is missing.",
            stacklevel=3,
        )
    grid = [(GRID, others[0])] if len(others) == 1 else []
    rows = zip(*groups.values(), strict=True)
    return [_joined(sources, [*sorted(zip(groups, row, strict=True)), *grid]) for row in rows]


def _counters(names: list[str]) -> tuple:
    """The numbers in some names that change from one name to the next."""
    columns = zip(*(map(int, re.findall(r"\d+", Path(name).name)) for name in names), strict=False)
    return tuple(column for column in columns if len(set(column)) > 1)


def _joined(sources: Sequence, parts: list[tuple[str, int]]) -> Joined:
    return Joined(tuple((ending, sources[number]) for ending, number in parts))


def _components(contents: Contents, chosen: Chosen) -> str:
    """Those that a file holds: by the user's names, or else by the best that it has."""
    fits: dict[str, int] = {}
    if not (contents.table and contents.has_header):
        contents = as_part(contents, known_roles(chosen))
    for variable in (variable for variable in contents.variables if variable.size > 1):
        for role in "uvw":
            if role in chosen:
                name = matching.key(signed(str(chosen[role]))[0])
                if name in (matching.key(variable.label), *matching.keys(variable.label)):
                    fits[role] = matching.USUAL
            elif (fit := matching.match(variable, role)) and not matching.objection(variable, role):
                fits[role] = min(fit.tier, fits.get(role, fit.tier))
    return "".join(role for role in "uvw" if role in fits and fits[role] == min(fits.values()))
