"""NumPy, MATLAB and HDF5 files: trees of arrays whose axes have no names."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

import h5py
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.files import refuse_locked
from jaxparticles.io.sources.contents import PART, UNNAMED, Contents, Stored, Variable, columns

# The number of a cell, a struct or a group: "u/3", "tracks/3/x" or "step_3/u".
_NUMBER = re.compile(r"(?<=/)\d+$|\d+(?:\.\d+)?(?=/)")
_SNAPSHOT = re.compile(r"\b([uvwt]|time)_?(\d+)$", re.IGNORECASE)
_UNITS = re.compile(r"(.*/)?((length|time|velocity)_?)?units?", re.IGNORECASE)


def numpy_contents(where: str, path: str) -> Contents:
    arrays = {}
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return _contents(where, _leaves("array", loaded))
            for name in loaded.files:
                try:
                    arrays[name] = loaded[name]
                except ValueError as error:
                    if "pickle" not in str(error):  # such entries hold settings, not data
                        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{where} is a damaged NumPy file ({error}). Save it again.") from error
    return replace(_contents(where, _leaves("", arrays)), attrs={"is_npz": True})


def matlab_contents(where: str, path: str) -> Contents:
    from pymatreader import read_mat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects, which are listed but not read
            tree = read_mat(path)
    except Exception as error:  # SciPy passes on whatever goes wrong in a damaged file
        refuse_locked(path)
        raise InputError(f"{where} is a damaged MATLAB file ({error}). Save it again.") from error
    kept = {name: value for name, value in tree.items() if not name.startswith(("__", "#"))}
    return _contents(where, _leaves("", kept))


def hdf5_contents(where: str, file: h5py.File) -> Contents:
    """The arrays stay on the disk. A group's single-valued attributes count as its members."""
    found: list[Variable] = []

    def visit(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Group):
            single = {key: value for key, value in item.attrs.items() if np.size(value) == 1}
            found.extend(_leaves(name, single))
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            found.extend(_array_leaves(name, item, dict(item.attrs)))

    visit("", file)
    file.visititems(visit)
    return _contents(where, iter(found))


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
        yield from _array_leaves(path, np.asarray(node), {})


def _array_leaves(path: str, array: Stored, attrs: dict[str, object]) -> Iterator[Variable]:
    """An array, or each field of an array of records."""
    if array.dtype.names:
        records = np.asarray(array[()])
        for name in array.dtype.names:
            yield from _array_leaves(f"{path}/{name}", records[name], {})
    elif 0 not in array.shape:
        yield Variable(path, array, (UNNAMED,) * len(array.shape), attrs)


def _contents(where: str, leaves: Iterator[Variable]) -> Contents:
    """Numbered parts are stacked, and a file with one matrix is a table without a header."""
    parts: dict[str, dict[float, Variable]] = {}
    found = list(leaves)
    # "u_1" and "u_2" are snapshots beside "v_1" and "v_2", and components otherwise.
    stems = {match[1].lower() for leaf in found if (match := _SNAPSHOT.search(leaf.label))}
    for leaf in found:
        path = _SNAPSHOT.sub(r"\1/\2", leaf.label) if {*"uv"} <= stems else leaf.label
        number = _NUMBER.search(path)
        label = _NUMBER.sub("", path, count=1).replace("//", "/").strip("/")
        if number:
            parts.setdefault(label + "/", {})[float(number[0])] = leaf
        else:
            parts[label] = {0: leaf}
    variables = [_stacked(label.rstrip("/"), found) for label, found in parts.items()]
    notes = [v for v in variables if v.is_text and not v.shape and _UNITS.fullmatch(v.label)]
    titles = tuple((f"{v.label.replace('_', ' ')}:", str(v.load().astype(str))) for v in notes)
    arrays = [variable for variable in variables if variable.shape]
    if len(arrays) == 1 and arrays[0].dims == (UNNAMED, UNNAMED) and arrays[0].shape[1] < 1000:
        matrix = arrays[0].load()
        return Contents(where, columns([""] * matrix.shape[1], list(matrix.T)), titles)
    return Contents(where, variables, titles)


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
