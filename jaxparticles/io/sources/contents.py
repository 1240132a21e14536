"""What every container gives: variables with their labels, units and attributes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxparticles.errors import InputError
from jaxparticles.io.text.tables import Table
from jaxparticles.io.text.units import FRAME, split_label

ROW = "row"  # the one dimension of a table
POINT, CELL = "point", "cell"  # those of a mesh
ON_CELLS = " on cells"  # ends the label of a variable that the points have too
PART = "part"  # runs along a file's cells, structs or numbered groups
ALIAS = "jaxparticles_alias"  # an attribute that stands in for the label
UNNAMED = ""  # a dimension that the file does not name
# The roles that a variable with this label could have. They tell a header from the text around it.
RolesOf = Callable[[str], set[str]]


class NotAGrid(InputError):
    """A source has cells, and no velocity on a rectangular grid. It may be read as a mesh."""


class Stored(Protocol):
    """An array that may still be on the disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: tuple[int | slice, ...], /) -> ArrayLike: ...


@dataclass(frozen=True)
class _Entry:
    """One entry along an axis of a stored array, which stays on the disk."""

    whole: Stored
    axis: int
    index: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape[: self.axis] + self.whole.shape[self.axis + 1 :]

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    def __getitem__(self, index: tuple[int | slice, ...], /) -> ArrayLike:
        full = index or (slice(None),) * len(self.shape)
        return self.whole[(*full[: self.axis], self.index, *full[self.axis :])]


@dataclass(frozen=True, eq=False)
class Variable:
    """A column or an array, as the file has it."""

    label: str  # as written, with its groups; "" for a column without a header
    data: Stored
    dims: tuple[str, ...]
    attrs: Mapping[str, object] = field(default_factory=dict)
    column: int | None = None
    undone: Mapping[str, object] = field(default_factory=dict)  # packing that xarray has undone

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def name(self) -> str:
        """The label under which its role is looked up."""
        return self.text(ALIAS) or self.label

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def identity(self) -> tuple[str, int | None]:
        """What stays the same when the values are rearranged."""
        return self.label, self.column

    @property
    def unit(self) -> str:
        """From the attributes or else the label; "" if there is none."""
        return self.text("units") or self.text("unit") or split_label(self.label)[1]

    @property
    def is_text(self) -> bool:
        return self.data.dtype.kind in "OSTU"

    @property
    def title(self) -> str:
        """For messages."""
        return repr(self.label) if self.label else str(self.column)

    def text(self, name: str) -> str:
        """An attribute as text; "" if there is none."""
        value = self.attrs.get(name, self.undone.get(name))
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        return "" if value is None else str(value).strip()

    def load(self, index: tuple[int | slice, ...] = ()) -> np.ndarray:
        """The stored values, or a part of them."""
        return np.asarray(self.data[index])

    def holding(self, values: Stored, *dims: str) -> "Variable":
        """The same variable with its stored values arranged in another way."""
        return replace(self, data=values, dims=dims)

    def known_as(self, name: str) -> "Variable":
        """The same variable, with its role looked up under this name."""
        return replace(self, attrs={**self.attrs, ALIAS: name})

    def component(self, axis: int, index: int, name: object) -> "Variable":
        """One entry along an axis of this variable, labelled as ParaView does: "U:0"."""
        stem = self.label if self.text("units") else split_label(self.label)[0]
        dims = self.dims[:axis] + self.dims[axis + 1 :]
        attrs = {**self.attrs, "units": self.unit}
        if self.text(ALIAS):
            attrs[ALIAS] = f"{self.name}:{name}"
        data = _Entry(self.data, axis, index)
        return replace(self, label=f"{stem}:{name}", data=data, dims=dims, attrs=attrs)


@dataclass(frozen=True)
class Patch:
    """A named part of a mesh's boundary."""

    name: str
    data: Any  # VTK's dataset of its faces
    values: Mapping[str, np.ndarray]  # on those faces, by the labels of the variables
    kind: str = ""  # OpenFOAM's word for it, such as "wall" or "cyclic"
    condition: str = ""  # and for its velocity, such as "noSlip"


@dataclass(frozen=True)
class Mesh:
    """The cells that a file's variables lie on."""

    data: Any  # VTK's unstructured grid
    patches: Sequence[Patch]
    complaint: str = ""  # about a part that could not be read


@dataclass(frozen=True)
class Contents:
    """All that one file, dataset or data frame holds."""

    where: str  # its name in messages
    variables: list[Variable]
    titles: tuple[tuple[str, ...], ...] = ()  # the rows above a table
    attrs: Mapping[str, object] = field(default_factory=dict)
    table: Table | None = None  # the cells, if the variables are columns of text
    has_cells: bool = False  # whether its points could be opened as a mesh instead
    mesh: Mesh | None = None  # if they were

    @property
    def is_table(self) -> bool:
        return all(variable.dims == (ROW,) for variable in self.variables)

    @property
    def has_header(self) -> bool:
        return any(variable.label for variable in self.variables)

    def describe(self, variable: Variable) -> str:
        if variable.column is None:
            return f"{variable.title} in {self.where}"
        return f"column {variable.title} of {self.where}"

    def listing(self) -> str:
        """A sentence that says what there is."""
        if not self.has_header:
            return f"It has {len(self.variables)} columns and no header."
        labels = ", ".join(variable.label for variable in self.variables if variable.label)
        return f"{'Its columns are' if self.is_table else 'It holds'}: {labels:.400}."

    def rows(self, *rows: int) -> str:
        """Where rows of a table stand, as in "lines 3 and 5"."""
        numbers = self.table.lines[list(rows)] if self.table else rows
        word = ("line" if self.table else "row") + "s" * (len(rows) > 1)
        return f"{word} {' and '.join(map(str, numbers))}"

    def fault(self, row: int, variable: Variable, problem: str) -> InputError:
        """The error for one cell of a table."""
        if self.table and variable.column is not None:
            return self.table.fault(row, variable.column, problem)
        cell = variable.load().flat[row]
        return InputError(f"Row {row}, {self.describe(variable)}: {cell!s:.60} {problem}")


def frames(label: str, numbers: np.ndarray, dim: str) -> Variable:
    """A clock for snapshots that the file only numbers."""
    return Variable(label, numbers, (dim,), {"units": FRAME})


def columns(labels: Sequence[str], arrays: Sequence[np.ndarray]) -> list[Variable]:
    """The variables of a table."""
    pairs = enumerate(zip(labels, arrays, strict=True))
    return [Variable(label, array, (ROW,), column=column) for column, (label, array) in pairs]
