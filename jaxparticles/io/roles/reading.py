"""One reading of one source, which decides which variable gets each role."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from jaxparticles.errors import InputError, unknown
from jaxparticles.io.axes import NONE, signed
from jaxparticles.io.roles import matching
from jaxparticles.io.roles.ledger import Chosen, Ledger
from jaxparticles.io.roles.matching import USUAL, WEAK, key, keys, match, objection
from jaxparticles.io.sources.contents import Contents, NotAGrid, RolesOf, Variable
from jaxparticles.io.sources.opening import Openable, open_mesh, open_source
from jaxparticles.io.text.units import MissingUnit, Scale, is_pixel, split_label, unit_kind

_RECORD: ContextVar[list["Reading"] | None] = ContextVar("readings", default=None)


@contextmanager
def recorded() -> Iterator[list["Reading"]]:
    """Collect the readings that are begun inside, whether or not they succeed.

    They go on past a missing unit, to show the rest, so their results must not be used.
    """
    readings: list[Reading] = []
    token = _RECORD.set(readings)
    try:
        yield readings
    finally:
        _RECORD.reset(token)


def known_roles(chosen: Chosen) -> RolesOf:
    """The roles that a label usually has, or that the user gave it."""
    own = {key(signed(name)[0]): role for role, name in chosen.items() if isinstance(name, str)}

    def roles_of(label: str) -> set[str]:
        given = {own[form] for form in (*keys(label), key(label)) if form in own}
        fits = matching.roles_by_name(label)
        is_id = {"particle"} if key(label) in ("label", "name", "tag") else set()
        return given | is_id | {role for role, fit in fits.items() if fit.tier == USUAL}

    return roles_of


@contextmanager
def open_reading(
    source: Openable,
    scale: Scale,
    option: str,
    chosen: Chosen,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Iterator["Reading"]:
    """Begin to read a source. `chosen` holds the user's names, and `option` is its keyword."""
    with open_source(source, known_roles(chosen), sheet, encoding) as contents:
        wholes = {signed(str(name))[0].rpartition(":")[0] for name in chosen.values()}
        with maybe_a_mesh(contents):
            reading = Reading(matching.with_components(contents, wholes), scale, option, chosen)
        yield reading


def mesh_reading(source: Openable, scale: Scale, chosen: Chosen, sheet: str | None) -> "Reading":
    """Begin to read a source as a mesh."""
    contents = matching.with_components(open_mesh(source, sheet), ())
    return Reading(contents, scale, "variables", chosen)


@contextmanager
def maybe_a_mesh(contents: Contents) -> Iterator[None]:
    """What fails for a source's bare points may yet succeed with its cells."""
    try:
        yield
    except InputError as error:
        if contents.has_cells:
            raise NotAGrid(str(error)) from None
        raise


class Reading(Ledger):
    """A source whose variables get their roles: first those that the user named."""

    def __init__(self, contents: Contents, scale: Scale, option: str, chosen: Chosen) -> None:
        super().__init__(contents, scale, option, chosen)
        if (record := _RECORD.get()) is not None:
            record.append(self)
        found = {role: self._named(role, name) for role, name in chosen.items() if name != NONE}
        self.given = {role: self.take(v, role) for role, v in found.items() if v is not None}
        if len({variable.identity for variable in self.given.values()}) < len(self.given):
            raise InputError(f"{option} gives one column two roles: {dict(chosen)}.")
        for role, variable in self.given.items():
            if unit_kind(variable.unit) == "foreign" and objection(variable, role):
                self.doubt(
                    f"{self.describe(variable)} is in {variable.unit}, but is used as {role}."
                )

    def factor(self, convert: Callable[[str, str], float], unit: str, variable: Variable) -> float:
        """The factor to SI, from a method of a `Scale`."""
        try:
            return convert(unit, self.describe(variable))
        except MissingUnit as error:
            if _RECORD.get() is None:
                raise
            self.needs.setdefault(convert.__name__, str(error))
            return 1.0

    def candidates(self, role: str, among: Iterable[Variable] | None = None) -> list[Variable]:
        """The unused variables that could have a role, the likeliest first."""
        found = []
        for variable in self.unused() if among is None else among:
            if fit := match(variable, role):
                if reason := objection(variable, role):
                    self.reasons[variable.identity] = f"not {role}, since {reason}"
                else:
                    found.append(((fit.tier, self.unit_rank(variable), fit.rank), variable))
        return [variable for _, variable in sorted(found, key=lambda pair: pair[0])]

    def find(self, *roles: str, among: Iterable[Variable] | None = None) -> dict[str, Variable]:
        """The variables for one role, or for the members of one vector, as far as there are any."""
        found = {role: self.given[role] for role in roles if role in self.given}
        wanted = [role for role in roles if role not in self.chosen]
        pool = self.unused() if among is None else list(among)
        families = self._families(roles, [*found.values(), *pool], list(found.values()))
        leader = None
        for standing, family in families:
            members = [variable for options in family.values() for variable in options]
            has_named = any(v is found.get(role) for role in family for v in family[role])
            if leader and not has_named and not family.keys() <= set(wanted):
                if len(family) >= min(2, len(roles)) and not family.keys() & self.chosen.keys():
                    self._weigh_rival(found, leader, family, standing)
                continue
            if found and all(map(matching.is_wind, members)) and self._is_water(found):
                continue
            if leader and not has_named and (leader[1], standing[1]) == (USUAL, WEAK):
                for role in family:
                    self.pass_over(family[role][0], role, "its name is unlike its fellows'")
                continue
            leader = leader or standing
            for role in [role for role in wanted if role in family]:
                found[role] = self.take(self._only(role, family), role)
                wanted.remove(role)
        self._check_garbled([role for role in roles if role not in self.chosen], found, pool)
        return {role: found[role] for role in roles if role in found}

    def _check_garbled(
        self, roles: list[str], found: Mapping[str, Variable], pool: list[Variable]
    ) -> None:
        """A column whose header is damaged must not be left out, or replaced, without a word."""
        for variable in (v for v in pool if v.column is not None and v.identity not in self.roles):
            for role in (role for role in roles if matching.is_garbled(variable.label, role)):
                if role not in found:
                    raise InputError(
                        f"The header of {self.describe(variable)} seems damaged. Correct it, or "
                        f"give {self.advice(**{role: variable})} and its unit, or "
                        f"{{{role} = 'none'}}."
                    )
                self.pass_over(variable, role, "its header seems damaged")

    def pass_over(self, variable: Variable, role: str, reason: str) -> None:
        """Leave out a variable that may well have this role, and warn of it."""
        self.leave(variable, f"not {role}, since {reason}")
        self.doubt(
            f"{self.describe(variable)} was not read as {role}, since {reason}. Give "
            f"{self.advice(**{role: variable})} to read it, or {{{role} = 'none'}} to confirm this."
        )

    def _is_water(self, found: Mapping[str, Variable]) -> bool:
        return any("water" in variable.text("standard_name") for variable in found.values())

    def _families(
        self, roles: Sequence[str], pool: list[Variable], named: list[Variable]
    ) -> list[tuple[tuple[int, ...], dict[str, list[Variable]]]]:
        """Variables whose names follow one pattern and whose units are alike, the best first."""
        families: dict[tuple[int, ...], dict[str, list[Variable]]] = {}
        for role in roles:
            options = self.candidates(role, pool)
            for variable in options:
                fit = match(variable, role)
                assert fit
                is_index = len(options) > 1 and role in ("x", "y", "z") and self._is_index(variable)
                standing = is_index, fit.tier, self.unit_rank(variable), fit.rank
                families.setdefault(standing, {}).setdefault(role, []).append(variable)

        def order(standing: tuple[int, ...]) -> tuple[int, ...]:
            family = families[standing]
            has_named = any(v in named for options in family.values() for v in options)
            return not has_named, len(family) < 2, *standing

        return [(standing, families[standing]) for standing in sorted(families, key=order)]

    def _is_index(self, variable: Variable) -> bool:
        return (
            not variable.unit
            and variable.column is not None
            and matching.counts(self.numbers([variable]))
        )

    def unit_rank(self, variable: Variable) -> int:
        """A physical unit is better than none, and none than pixels, unless pixels are expected."""
        if (kind := unit_kind(variable.unit)) in ("", "unknown"):
            return 3 if kind else 1  # as in "u (fitted)", beside a plain "u"
        return 0 if is_pixel(variable.unit) == bool(self.scale.pixel_size) else 2

    def _only(self, role: str, family: Mapping[str, list[Variable]]) -> Variable:
        """The one variable for a role. Of "v" and "V", it is the one written like its fellows."""
        options = family[role]
        cases = {found[0].label[:1].islower() for found in family.values() if len(found) == 1}
        alike = [variable for variable in options if {variable.label[:1].islower()} == cases]
        first, *others = alike or options
        if not all(self._same(first, other) for other in others):
            noun = "columns" if self.is_table else "variables"
            shown = [v.title + f" (index {v.column})" * (v.column is not None) for v in options]
            choice = first.title if first.column is None else first.column
            raise InputError(
                f"{self.where} has several {noun} for {role}: {', '.join(shown)}. "
                f"Choose one, as in {self.option} = {{{role} = {choice}}}."
            )
        return first

    def _same(self, one: Variable, other: Variable) -> bool:
        """trackpy writes `frame` twice when it is also the index, which is harmless."""
        is_alike = one.shape == other.shape and one.unit == other.unit and len(one.shape) < 2
        return is_alike and np.array_equal(one.load(), other.load())

    def _weigh_rival(
        self,
        found: Mapping[str, Variable],
        leader: tuple[int, ...],
        family: Mapping[str, list[Variable]],
        standing: tuple[int, ...],
    ) -> None:
        """Warn if other variables have as good a claim to the roles."""
        rivals = {role: options[0] for role, options in family.items() if role in found}
        if not rivals or all(self._same(found[role], rival) for role, rival in rivals.items()):
            return
        is_wind = any(map(matching.is_wind, rivals.values())) and not self._is_water(found)
        in_pixels = any(is_pixel(v.unit) for v in (*rivals.values(), *found.values()))
        is_equal = standing[:2] == leader[:2] and not in_pixels and "particle" not in rivals
        if is_equal or (is_wind and not any(map(matching.is_wind, found.values()))):
            taken = {role: found[role] for role in rivals}
            self.doubt(
                f"{self.where} holds {_titles(rivals)} as well as {_titles(taken)}, which were "
                f"read. Confirm that with {self.advice(**taken)}, or name the others."
            )

    def _named(self, role: str, name: str | int) -> Variable | None:
        """The variable that the user means: the exact spelling first, then any like it."""
        variables = self.contents.variables
        if isinstance(name, int):
            if not self.is_table or not -len(variables) <= name < len(variables):
                raise InputError(f"{self.where} has no column {name}. {self.contents.listing()}")
            return variables[name]
        bare = signed(name)[0]
        for fits in (
            lambda label: label == name,
            lambda label: bare in (label, split_label(label)[0]),
            lambda label: bare.strip("/") in (label, label.rpartition("/")[2]),
            lambda label: key(bare) in (key(label), *keys(label)),
        ):
            if found := [variable for variable in variables if fits(variable.label)]:
                return self._only(role, {role: found})
        if bare == role and not self.contents.has_header:
            return None  # "-v" then refers to the usual column for v
        if self.is_table:
            raise InputError(f"{self.where} has no column {name!r}. {self.contents.listing()}")
        raise unknown(f"variable for {role}:", bare, [variable.label for variable in variables])


def _titles(variables: Mapping[str, Variable]) -> str:
    return ", ".join(variable.title for variable in variables.values())


def geographic_error(where: str) -> InputError:
    """The refusal to read degrees as metres."""
    return InputError(
        f"{where} is in longitude/latitude, and degrees are not lengths. "
        "Project it onto coordinates in metres first."
    )
