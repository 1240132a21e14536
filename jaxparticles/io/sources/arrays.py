"""NumPy, MATLAB and HDF5 files: trees of arrays whose axes have no names."""

import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import cast

import h5py
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.files import refuse_locked
from jaxparticles.io.sources.contents import (
    ALIAS,
    PART,
    UNNAMED,
    Contents,
    RolesOf,
    Stored,
    Variable,
    columns,
)

# The number of a cell, a struct or a group: "u/3", "tracks/3/x" or "step_3/u".
_NUMBER = re.compile(r"((?<=/)\d+$|\d+(?:\.\d+)?(?=/))")
_SNAPSHOT = re.compile(r"(.*?[^\W\d_])[-_ .]?(\d+)")
_MASKS = {"valid", "invalid", "mask"}
_UNITS = re.compile(r"(.*/)?((length|time|velocity)_?)?units?", re.IGNORECASE)


def numpy_contents(where: str, path: str, roles_of: RolesOf) -> Contents:
    arrays = {}
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return tree_contents(where, _leaves("array", loaded), roles_of)
            for name in loaded.files:
                try:
                    arrays[name] = loaded[name]
                except ValueError as error:
                    if "pickle" not in str(error):  # such entries hold settings, not data
                        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{where} is a damaged NumPy file ({error}). Save it again.") from error
    return replace(tree_contents(where, _leaves("", arrays), roles_of), attrs={"is_npz": True})


def matlab_contents(where: str, path: str, roles_of: RolesOf) -> Contents:
    from pymatreader import read_mat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects, which are listed but not read
            tree = read_mat(path)
    except Exception as error:  # SciPy passes on whatever goes wrong in a damaged file
        refuse_locked(path)
        raise InputError(f"{where} is a damaged MATLAB file ({error}). Save it again.") from error
    kept = {name: value for name, value in tree.items() if not name.startswith(("__", "#"))}
    return tree_contents(where, _leaves("", kept), roles_of)


def hdf5_contents(where: str, file: h5py.File, roles_of: RolesOf) -> Contents:
    """The arrays stay on the disk. A group's single-valued attributes count as its members."""
    found: list[Variable] = []

    def visit(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Group):
            single = {k: np.reshape(v, ()) for k, v in item.attrs.items() if np.size(v) == 1}
            found.extend(_leaves(name, single))
        elif isinstance(item, h5py.Dataset) and item.shape == (0,) and not item.dtype.names:
            found.append(Variable(name, item, (UNNAMED,)))  # a step without particles
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            found.extend(array_leaves(name, item, dict(item.attrs)))

    visit("", file)
    file.visititems(visit)
    return tree_contents(where, _with_scales(found, roles_of), roles_of)


def _with_scales(variables: list[Variable], roles_of: RolesOf) -> Iterator[Variable]:
    """The variables with their axes named after the dimension scales that are attached to them."""
    dims: dict[str, tuple[str, ...]] = {}  # by label, as are the next
    aliases: dict[str, str] = {}
    for variable in (v for v in variables if "DIMENSION_LIST" in v.attrs):
        names = []
        for axis, size in zip(cast(h5py.Dataset, variable.data).dims, variable.shape, strict=True):
            scales = {s.name.lstrip("/"): name for name, s in axis.items() if s.shape == (size,)}
            known = [dims[label][0] for label in scales if label in dims]
            name = known[0] if known else axis.label or next(iter(scales), UNNAMED)
            while name and not known and (name,) in dims.values():
                name += "'"  # another grid under the same label
            for label, own in scales.items():
                # Of several scales, such as a time and a count of steps, none is the axis itself.
                words = label, own, axis.label * (len(scales) == 1)
                dims[label], aliases[label] = (name,), next(filter(roles_of, words), "")
            names.append(name if scales else UNNAMED)
        dims[variable.label] = tuple(names)
    shaped = {(v.shape, dims[v.label]) for v in variables if v.label in dims}
    for variable in variables:
        # An array without scales lies like the others of its shape, if they agree.
        rank = len(variable.shape)
        alike = {names[-rank:] for shape, names in shaped if shape[-rank:] == variable.shape}
        usual = alike.pop() if len(alike) == 1 else variable.dims
        variable = replace(variable, dims=dims.get(variable.label, usual))
        yield variable.known_as(alias) if (alias := aliases.get(variable.label)) else variable


def _leaves(path: str, node: object) -> Iterator[Variable]:
    if isinstance(node, np.ndarray) and node.dtype == object:
        node = list(node.ravel())
    if isinstance(node, Mapping):
        for name, child in node.items():
            yield from _leaves(f"{path}/{name}".lstrip("/"), child)
    elif isinstance(node, list):
        for number, child in enumerate(node, 1):
            yield from _leaves(f"{path}/{number}", child)
    else:
        yield from array_leaves(path, np.asarray(node), {})


def array_leaves(path: str, array: Stored, attrs: dict[str, object]) -> Iterator[Variable]:
    """An array, or each field of an array of records."""
    if array.dtype.names:
        records = np.asarray(array[()])
        for name in array.dtype.names:
            yield from array_leaves(f"{path}/{name}", records[name], {})
    elif 0 not in array.shape:
        yield Variable(path, array, (UNNAMED,) * len(array.shape), attrs)


def tree_contents(where: str, leaves: Iterable[Variable], roles_of: RolesOf) -> Contents:
    """Numbered parts are stacked, and a file with one matrix is a table without a header."""
    found = list(leaves)
    paths = _snapshots_as_cells([leaf.label for leaf in found], roles_of)
    variables = [v for v in _grouped(dict(zip(paths, found, strict=True))) if v.size]
    notes = [v for v in variables if v.is_text and not v.shape and _UNITS.fullmatch(v.label)]
    titles = tuple((f"{v.label.replace('_', ' ')}:", str(v.load().astype(str))) for v in notes)
    arrays = [variable for variable in variables if variable.shape]
    if len(arrays) == 1 and arrays[0].dims == (UNNAMED, UNNAMED) and arrays[0].shape[1] < 1000:
        table = columns([""] * arrays[0].shape[1], list(arrays[0].load().T))
        return Contents(where, table, titles, {"matrix": arrays[0].label})
    return Contents(where, variables, titles, {"is_tree": True})


def _snapshots_as_cells(labels: list[str], roles_of: RolesOf) -> list[str]:
    """Beside "v_1" and "v_2", "u_1" and "u_2" are snapshots. Otherwise they are components.

    They become "u/1" and "u/2", and so does whatever has the same numbers, such as their masks.
    """
    found = list(filter(None, map(_SNAPSHOT.fullmatch, labels)))
    # Only the user gives both "u_2" and "v_2" the roles of their stems, and so picks that pair.
    own = {(role, m[2]) for m in found for role in roles_of(m[0]) & roles_of(m[1])}
    if any(role == "u" and ("v", number) in own for role, number in own):
        return labels
    counts = Counter(match[1] for match in found)
    roles = {stem: roles_of(stem) for stem in counts}
    numbers = {int(match[2]) for match in found if roles[match[1]] & {*"uvw"}}
    if len(numbers) < 2 or not {*"uv"} <= set().union(*roles.values()):
        return labels
    # A lone "x0" is no snapshot, but a lone mask may be meant for all.
    paths = {
        match[0]: f"{match[1]}/{match[2]}"
        for match in found
        if int(match[2]) in numbers and (counts[match[1]] > 1 or roles[match[1]] & _MASKS)
    }
    return [paths.get(label, label) for label in labels]


def _grouped(leaves: dict[str, Variable]) -> Iterator[Variable]:
    """Those whose paths differ only in a number are stacked. Of several, the last counts."""
    alike: dict[tuple[str, ...], list[list[str]]] = {}
    for path in leaves:
        pieces = _NUMBER.split(path)
        alike.setdefault(tuple(pieces[::2]), []).append(pieces)
    for paths in alike.values():
        places = range(1, len(paths[0]), 2)
        at = max((i for i in places if len({pieces[i] for pieces in paths}) > 1), default=0)
        if not at:
            only = leaves[path := "".join(paths[0])]
            name, _, last = path.rpartition("/")
            is_cell = last.isdigit() and not only.text(ALIAS)
            yield only.known_as(name) if is_cell else only
            continue
        parts: dict[str, dict[float, Variable]] = {}
        for pieces in paths:
            label = re.sub(r"\W+$", "", "".join(pieces[:at])) + "".join(pieces[at + 1 :])
            parts.setdefault(label.strip("/"), {})[float(pieces[at])] = leaves["".join(pieces)]
        yield from (_stacked(label, numbered) for label, numbered in parts.items())


def _stacked(label: str, parts: dict[float, Variable]) -> Variable:
    """One array with the parts along its first axis. Short parts are padded with NaN."""
    numbers = sorted(parts)
    first = parts[numbers[0]]
    if len(parts) == 1:
        return first
    if any(part.data.dtype.kind not in "biuf" for part in parts.values()):
        return replace(first, label=label, data=np.array(""), dims=())
    rank = max(len(part.shape) for part in parts.values())
    shapes = [(1,) * (rank - len(parts[n].shape)) + parts[n].shape for n in numbers]
    stack = np.full((len(parts), *map(max, zip(*shapes, strict=True))), np.nan)
    for index, (number, shape) in enumerate(zip(numbers, shapes, strict=True)):
        stack[index, ...][tuple(slice(size) for size in shape)] = parts[number].load()
    attrs = {**first.attrs, "parts": np.array(numbers)}
    return Variable(label, stack, (PART, *[UNNAMED] * rank), attrs)
