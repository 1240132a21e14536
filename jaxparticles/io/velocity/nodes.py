"""Coordinates for dimensions that only count their nodes: from a fellow, or from `spacing`."""

import re
from collections.abc import Mapping

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles import matching, names
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.roles.values import as_unpacked, unpacked
from jaxparticles.io.sources.contents import Variable
from jaxparticles.io.text.units import unit_kind
from jaxparticles.numerics.arrays import as_numbers

_SHIFT = "c_grid_axis_shift"  # how far a staggered dimension lies from the centres, in cells
_SAME_NODES = {("xi_rho", "xi_v"), ("eta_rho", "eta_u")}  # in ROMS
_ENDING = re.compile(r"_([^\W_]{1,3}|stag|face|left|right|inner|outer)$")


def as_spacing(spacing: object) -> dict[str, float]:
    """The option, by the file's axes."""
    if spacing is None:
        return {}
    steps = np.asarray(as_numbers("spacing", spacing), float)
    if steps.shape not in ((), (2,), (3,)) or not (steps > 0).all():
        raise InputError(
            f"spacing must be a positive length, or one for each axis, not {spacing!r}."
        )
    return dict(
        zip("xyz", np.resize(steps, steps.size if steps.ndim else 3).tolist(), strict=False)
    )


def spaced(
    reading: Reading, spacing: Mapping[str, float], role: str, index: np.ndarray, dim: str
) -> Variable:
    """A coordinate for the nodes with these numbers."""
    unit = "" if reading.scale.length_unit or reading.scale.pixel_size else "m"
    reading.note(f"The nodes along {role} are `spacing` apart.")
    attrs = {"units": unit, "axis": role, "spacing": spacing[role]}
    return Variable(f"spacing along {role}", spacing[role] * index, (dim,), attrs)


def is_index(line: Variable) -> bool:
    """Whether a coordinate only counts the nodes. Faces are often counted in halves."""
    if unit_kind(line.unit) not in ("", "unknown") or line.data.dtype.kind not in "fiu":
        return False
    if is_called_index(line):
        return True
    values = np.unique(line.load())
    return values.size > 1 and not 2 * float(values[0]) % 1 and bool((np.diff(values) == 1).all())


def is_called_index(line: Variable) -> bool:
    """Whether the file says that a coordinate counts, whatever part of the grid was kept."""
    is_named = (
        _ENDING.sub("", line.label) in ("xi", "eta", *"ijk") and not (line.load() % 0.5).any()
    )
    return is_named or _SHIFT in line.attrs or "index" in line.text("standard_name")


def axis_of(reading: Reading, dim: str) -> str | None:
    """The axis that a dimension counts along, by its own coordinate or by its name."""
    index = _index(reading, dim)
    marked = (role for role in "xyz" if index and matching.match(index, role))
    keys = {matching.key(dim), matching.key(_ENDING.sub("", dim))}
    named = (role for role, words in names.DIMENSIONS.items() if keys & {*words.split()})
    return next(marked, None) or next(named, None)


def are_fellows(reading: Reading, dim: str, other: str) -> bool:
    """Whether two dimensions count the centres and the faces of the same cells."""
    axis = axis_of(reading, dim)
    is_alike = _ENDING.sub("", dim) == _ENDING.sub("", other)
    return other != dim and (is_alike or (axis is not None and axis == axis_of(reading, other)))


def index_along(reading: Reading, dim: str, size: int) -> np.ndarray | None:
    """The file's own numbers for the nodes, in which a face lies halfway between two centres."""
    index = _index(reading, dim)
    if index is None or index.size != size or not is_index(index):
        return None
    values = unpacked(index, reading.where)
    return values if (values % 1).any() else values + float(index.text(_SHIFT) or 0)


def _index(reading: Reading, dim: str) -> Variable | None:
    found = (v for v in reading.contents.variables if v.label.rpartition("/")[2] == dim)
    return next((variable for variable in found if variable.dims == (dim,)), None)


def carried_over(reading: Reading, line: Variable, dim: str, size: int) -> Variable | None:
    """A coordinate on the nodes of a fellow dimension; None if nothing shows where those lie."""
    if size == line.size and (line.dims[0], dim) in _SAME_NODES:
        return line.holding(line.data, dim)
    known, wanted = index_along(reading, line.dims[0], line.size), index_along(reading, dim, size)
    if (
        known is None
        or wanted is None
        or (size != line.size and not ((wanted - known[0]) % 1).any())
    ):
        # One node more or fewer lies on the two sides of the others.
        known, wanted = np.arange(line.size), np.arange(size) - (size - line.size) / 2
    if line.size < 2 or abs(size - line.size) > 1 or not ((wanted - known[0]) % 1).all():
        return None
    return as_unpacked(line, at_places(unpacked(line, reading.where), known, wanted), dim)


def at_places(nodes: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Coordinates at other places along an axis, continued in a straight line past its ends."""
    from scipy.interpolate import make_interp_spline

    order = np.argsort(known)
    return make_interp_spline(known[order], nodes[order], k=1, check_finite=False)(wanted)
