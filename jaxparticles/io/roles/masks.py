"""Which masks and flags of a source apply to its data, and in which sense."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles import names
from jaxparticles.io.roles.flags import UNSURE, explained, mask_role, rejects
from jaxparticles.io.roles.matching import is_usual, is_wind, stem
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.sources.contents import Variable
from jaxparticles.io.text.units import split_label

# Takes a mask and a test of its values. It says where on the data the test holds, or gives None
# if the mask lies elsewhere.
Spread = Callable[[Variable, Callable[[np.ndarray], np.ndarray]], np.ndarray | None]
_NUMBERED = re.compile(r"[-_ .]?(\d+)$")


def possible_masks(reading: Reading, data: Sequence[Variable]) -> Iterator[tuple[Variable, str]]:
    """The masks that the user named, and those that may apply to the data, with their roles."""
    yield from ((reading.given[r], r) for r in names.ROLES_OF_MASKS if r in reading.given)
    named = reading.chosen.keys() & set(names.ROLES_OF_MASKS)
    linked = {name for variable in data for name in variable.text("ancillary_variables").split()}
    others = [v for v in reading.unused() if v.label and not mask_role(v)]
    number = _number(data[0].label) if len({_number(v.label) for v in data}) == 1 else None
    for variable in reading.unused():
        # Beside "u_2" and "v_2", "valid_2" is their mask, and "valid_1" that of another field.
        own = _number(variable.label) if number is not None else None
        bare = variable if own is None else variable.known_as(_NUMBERED.sub("", variable.label))
        if not (role := mask_role(bare)):
            continue
        owners = (
            other.title
            for other in others
            if variable.label in other.text("ancillary_variables").split()
            or variable.label.lower().startswith(f"{other.label.lower()}_")
        )
        is_coast = role in ("valid", "invalid") and (
            not is_usual(bare, role) or variable.text("standard_name")
        )
        if named and (not reading.is_table or role in (*named, UNSURE, "invalid")):
            reading.leave(variable, f"{reading.option} settles the masks")
        elif own not in (None, number):
            reading.leave(variable, "it has another number than the data")
        elif variable.label not in linked and (owner := next(owners, None)):
            reading.leave(variable, f"it belongs to {owner}")
        elif is_coast and all(map(is_wind, data)):
            reading.leave(variable, "a coast does not stop the wind")
        else:
            yield variable, role


def _number(label: str) -> int | None:
    found = _NUMBERED.search(split_label(label)[0])
    return int(found[1]) if found else None


def masked(
    reading: Reading,
    masks: Sequence[tuple[Variable, str]],
    spread: Spread,
    empty: np.ndarray,
    zero: np.ndarray,
) -> np.ndarray:
    """Where the masks reject the data. `empty` and `zero` say where those are NaN, and all zero."""
    rejected, elsewhere = np.zeros(empty.shape, bool), []
    for variable, role in masks:
        marked = spread(variable, lambda values: np.nan_to_num(values) != 0)
        if marked is None:
            if reading.given.get(role) is variable:
                raise InputError(f"{reading.describe(variable)} is not on the grid of the data.")
            reading.leave(variable, "it is not on the grid of the data")
            elsewhere += [variable] * (role != UNSURE)
            continue
        bad = _rejected(reading, variable, role, spread, marked, empty | rejected, zero)
        if bad is not None:
            reading.take(variable, "mask" if role == UNSURE else role)
            reading.note(f"{variable.title} rejects {bad.sum():,} of {bad.size:,} points.")
            rejected |= bad
    if elsewhere and not (rejected | empty).any():
        reading.doubt(
            f"{reading.describe(elsewhere[0])} is not on the grid of the data, so it was not "
            f"applied. Give {reading.advice(mask='none')} to confirm that."
        )
    return rejected


def _rejected(
    reading: Reading,
    variable: Variable,
    role: str,
    spread: Spread,
    marked: np.ndarray,
    empty: np.ndarray,
    zero: np.ndarray,
) -> np.ndarray | None:
    """The user decides, then the mask's own legend, then its name, and last the data."""
    if reading.given.get(role) is variable:
        return spread(variable, lambda values: rejects(role, values))
    if explained(variable, np.zeros(0)):
        return spread(variable, lambda values: _by_legend(reading, variable, values))

    live, what = ~empty & ~zero, reading.describe(variable)
    advice = (
        f"Give {reading.advice(mask=variable)} if it is 0 for good data, "
        f"{{valid = {variable.title}}} if it is 0 for bad data, or "
        f"{{{'mask' if role in (UNSURE, 'invalid') else role} = 'none'}} to ignore it."
    )
    # Only the tables of PIV programs give words such as "mask" and "status" a fixed sense.
    is_piv = reading.is_table and "u" in reading.roles.values()
    if role in ("valid", "invalid") or (is_piv and role != UNSURE):
        bad = spread(variable, lambda values: rejects(role, values))
        assert bad is not None
        share = bad[live].mean() if live.any() else 0
        if share == 1 and role != "status":
            raise InputError(f"By its name, {what} would reject all the data. {advice}")
        if share <= 0.5 or role != "status":
            if share > 0.5:
                reading.doubt(f"By its name, {what} rejects {share:.0%} of the data. {advice}")
            return bad
    sides = [side for side in (marked, ~marked) if not live[side].any()]
    if sides:
        return min(sides, key=np.count_nonzero)
    problem = f"{reading.where} does not say what {variable.title} means"
    if not reading.is_table and stem(variable.label).endswith(("mask", "flag", "flags")):
        raise InputError(f"{problem}. {advice}")
    reading.leave(variable, "its meaning is not known")
    reading.doubt(f"{problem}, so it was not applied. {advice}")
    return None


def _by_legend(reading: Reading, variable: Variable, values: np.ndarray) -> np.ndarray:
    verdict = explained(variable, values)
    assert verdict
    bad, unclear = verdict
    if unclear:
        reading.doubt(
            f"{reading.describe(variable)} marks data as {', '.join(unclear):.200}. Those were "
            f"kept. Set them to NaN if they are bad, or name a mask in {reading.option}."
        )
    return bad
