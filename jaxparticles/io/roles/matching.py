"""How well one variable fits one role, by its label, unit and attributes."""

import re
import unicodedata
import warnings
from collections.abc import Container, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxparticles.io.roles import names
from jaxparticles.io.sources.contents import ALIAS, PART, UNNAMED, Contents, Variable
from jaxparticles.io.text.units import split_label, unit_kind

USUAL, WEAK = 0, 1
_LAST = 10**6
# "x_0" and "x_1" are more often two particles than two components.
_NUMBERED = re.compile(r"(?![xyzXYZ][\W_])(.+?)\s*(?:[:_ .]([012])|[\[(]([012ijk])[\])])")
_COUNTED = re.compile(r"(.+?)\s*[:_ .\[(]([0-3])[\])]?")
_AXIS_OF = dict(zip("012ijk", "xyzxyz", strict=True))


class Match(NamedTuple):
    """Smaller is better. The components of one vector have the same rank."""

    tier: int
    rank: int


def key(name: str) -> str:
    """A name without letter case and separators."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[^\w|'′’`^*+<>]|_", "", plain)


@lru_cache(maxsize=10_000)
def keys(label: str) -> tuple[str, ...]:
    """The forms under which a label is looked up. "velocity/x" is tried whole before "x"."""
    *groups, leaf = re.split(r"(?<=\w)/(?=[^\W\d])", split_label(label)[0][:200])
    forms = []
    joined = "".join(groups[-1:]) + leaf if len(leaf) == 1 else leaf
    for name in (joined, leaf, split_label(leaf)[0], label):
        if numbered := _NUMBERED.fullmatch(name):
            forms.append(key(numbered[1]) + _AXIS_OF[numbered[2] or numbered[3]])
        forms.append(key(name))
    if numbered := _NUMBERED.fullmatch(label):  # the bracket of "U[0]" holds no unit
        forms = [key(numbered[1].rpartition("/")[2]) + _AXIS_OF[numbered[2] or numbered[3]]]
    return tuple(forms)


def stem(label: str) -> str:
    """The key of a label without its groups and its unit."""
    return key(split_label(label)[0].rpartition("/")[2])


def is_named(variable: Variable, pattern: re.Pattern[str]) -> bool:
    """Whether its name or its standard name is of this kind."""
    return any(map(pattern.fullmatch, (*keys(variable.label), key(variable.text("standard_name")))))


@cache
def _lookup() -> dict[str, dict[str, Match]]:
    table: dict[str, dict[str, Match]] = {}
    for role, found in names.ROLES.items():
        for tier, words in ((USUAL, found.usual), (WEAK, found.weak)):
            for rank, word in enumerate(words.split()):
                table.setdefault(word, {}).setdefault(role, Match(tier, rank))
    return table


def roles_by_name(label: str) -> dict[str, Match]:
    return next(filter(None, map(_lookup().get, keys(label))), {})


def match(variable: Variable, role: str) -> Match | None:
    """The fit by what the variable is called. See `objection` for what may speak against it."""
    standard, by_name = variable.text("standard_name"), roles_by_name(variable.name).get(role)
    if axis := (variable.text("axis") or variable.text("cartesian_axis")).lower():
        return Match(USUAL, -1) if axis == role else None
    if standard and re.fullmatch(names.ROLES[role].standard, standard):
        return Match(USUAL, -1 - (role in "uv" and "ward" not in standard))
    if role == "particle" and variable.text("cf_role") == "trajectory_id":
        return Match(USUAL, -1)
    if role == "t" and may_be_temperature(variable):
        return Match(WEAK, _LAST)
    if by_name and (by_name.tier == USUAL or not is_wind(variable)):
        return by_name
    is_hinted = {
        "t": variable.data.dtype.kind in "mM" or " since " in variable.unit,
        "z": variable.text("positive"),
    }.get(role) or re.fullmatch(names.WIND.get(role, "-"), standard)
    return Match(WEAK, _LAST - 1) if is_hinted else None


def is_garbled(label: str, role: str) -> bool:
    """Whether a label is a role's name and unit with damaged marks, as "y mm)" is."""
    is_open = sum(map(label.count, "([")) != sum(map(label.count, ")]"))
    is_odd = is_open or (re.search(r"[^\w\s]", label) and not roles_by_name(label))
    if role not in names.QUANTITIES or not is_odd:
        return False
    for cut in range(1, min(len(label), 60)):
        name, rest = label[:cut], label[cut:]
        if rest[0] in "'′’*+" and not is_open:  # another quantity, as the fluctuation u' is
            return False
        has_unit = unit_kind(re.sub(r"^\W+|\W+$", "", rest)) in names.QUANTITIES[role][1]
        if (has_unit or (is_open and not rest[0].isalnum())) and role in roles_by_name(name):
            return True
    return False


def is_usual(variable: Variable, role: str) -> bool:
    fit = match(variable, role)
    return fit is not None and fit.tier == USUAL


def may_be_temperature(variable: Variable) -> bool:
    is_time = unit_kind(variable.unit) == "time" or variable.data.dtype.kind in "mM"
    return split_label(variable.label)[0].rpartition("/")[2] == "T" and not is_time


def is_wind(variable: Variable) -> bool:
    return bool(
        re.search("wind|air_", f"{variable.text('standard_name')} {variable.label}".lower())
    )


def objection(variable: Variable, role: str) -> str:
    """Why a variable cannot have a role, whatever it is called; "" if it can."""
    if role not in names.QUANTITIES:
        return ""
    kind, fitting = unit_kind(variable.unit), names.QUANTITIES[role][1]
    if kind not in (*fitting, "", "unknown") or names.OTHER_QUANTITY.fullmatch(key(variable.unit)):
        return f"its unit is {variable.unit}"
    for attribute in ("standard_name", "long_name")[: 1 if kind in fitting else 2]:
        said = variable.text(attribute).lower()
        is_other = any(map(names.OTHER_QUANTITY.fullmatch, re.findall("[a-z]+", said)))
        is_scalar = attribute == "standard_name" and not names.VELOCITY_WORDS.search(said)
        if is_other or (role == "w" and is_scalar):
            return f"its {attribute} is {said!r}"
    if role == "w" and re.search("magnitude|^speed|vorticity", variable.text("long_name").lower()):
        return f"its long_name is {variable.text('long_name')!r}"
    return ""


def in_degrees(variable: Variable) -> bool:
    return bool(re.fullmatch("(°|deg(rees?)?)[_ ]?(east|north|e|n)?", variable.unit.lower()))


def is_geographic(variable: Variable) -> bool:
    """Whether this is a longitude or a latitude."""
    has_compass_unit = re.fullmatch("degrees?_?(east|north|e|n)", variable.unit.lower())
    return bool(has_compass_unit) or is_named(variable, names.GEOGRAPHIC)


def counts(values: np.ndarray) -> bool:
    """Whether numbers look like the indices of nodes: 0, 1, 2, ... or 1, 2, 3, ..."""
    distinct = np.unique(values)
    return distinct.size > 1 and distinct[0] in (0, 1) and bool((np.diff(distinct) == 1).all())


def with_components(contents: Contents, wanted: Container[str]) -> Contents:
    """The contents with each array of vectors or of points split into its components.

    `wanted` holds the labels of arrays to split whatever they are called.
    """
    variables = [
        part
        for whole in contents.variables
        for part in _split(whole, contents, whole.label in wanted)
    ]
    counted = [
        _COUNTED.fullmatch(v.label) or _COUNTED.fullmatch(split_label(v.label)[0])
        for v in variables
    ]
    from_zero = {found[1] for found in counted if found and found[2] == "0"}
    for index, (variable, found) in enumerate(zip(variables, counted, strict=True)):
        if found and found[1] not in from_zero:  # MATLAB and Fortran count from 1
            alias = f"{found[1]}:{int(found[2]) - 1}"
            variables[index] = variable.known_as(variable.text(ALIAS) or alias)
    return replace(contents, variables=variables)


def _split(variable: Variable, contents: Contents, is_wanted: bool) -> Iterator[Variable]:
    """The components lie along a short axis that is not one of space or time."""
    if len(variable.shape) < 2:
        yield variable
        return
    by_label = {other.label: other for other in contents.variables}
    name = stem(variable.label)
    has_partner = name in ("u", "v") and len({stem(label) for label in by_label} & {*"uvw"}) > 1
    is_vector = {"x", "u"} & roles_by_name(f"{name}x").keys() and name not in ("x", "c", "")
    rank, dims = len(variable.shape), variable.dims
    # Between other axes, a few levels of a lone "u" must not pass for its components.
    inner = [i for i in range(1, rank - 1) if len(name) > 1 or (dims[0] and not dims[i])]
    for axis in (rank - 1, 0, *inner) if is_wanted or (is_vector and not has_partner) else ():
        dim = variable.dims[axis]
        is_free = dim == UNNAMED or (dim != PART and not roles_by_name(dim))
        if variable.shape[axis] in (2, 3) and is_free:
            if (
                axis == 0
                and rank > 3
                and variable.shape[1] in (2, 3)
                and not (any(dims) or is_wanted)
            ):
                warnings.warn(
                    f"The first two axes of {variable.title} {variable.shape} in "
                    f"{contents.where} could each hold its components. The first was taken. "
                    "If that is wrong, save it with the components last.",
                    stacklevel=2,
                )
            labels = by_label.get(dim)
            suffixes = labels.load().astype(str) if labels and labels.is_text else range(3)
            for index, suffix in zip(range(variable.shape[axis]), suffixes, strict=False):
                yield variable.component(axis, index, suffix)
            return
    yield variable
