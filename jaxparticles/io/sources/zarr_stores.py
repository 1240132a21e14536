"""Zarr stores, with or without the names of their dimensions."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zarr

from jaxparticles.errors import InputError
from jaxparticles.io.sources.arrays import array_leaves, tree_contents
from jaxparticles.io.sources.contents import UNNAMED, Contents, RolesOf, Variable
from jaxparticles.io.sources.labelled import named_contents


@contextmanager
def open_zarr(where: str, roles_of: RolesOf) -> Iterator[Contents]:
    """The arrays stay on the disk, so a damaged chunk shows only while the store is in use."""
    try:
        root = zarr.open(Path(where), mode="r")
        members = [("array", root)] if isinstance(root, zarr.Array) else root.members(None)
        arrays = {name: item for name, item in members if isinstance(item, zarr.Array)}
        variables = [_named(name, arrays[name]) for name in sorted(arrays)]
        if any(any(variable.dims) for variable in variables):
            yield named_contents(where, variables, dict(root.attrs))
        else:
            leaves = (array_leaves(v.label, v.data, dict(v.attrs)) for v in variables)
            yield tree_contents(where, (leaf for found in leaves for leaf in found), roles_of)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, KeyError, EOFError) as error:
        raise InputError(f"{where} is a damaged Zarr store ({error}). Copy it again.") from error


def _named(label: str, array: zarr.Array) -> Variable:
    """With the dimensions and the fill value where xarray puts them in each version of Zarr."""
    attrs: dict = dict(array.attrs)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    elif array.metadata.zarr_format == 2 and array.dtype.kind in "fiu" and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)  # Zero is only the library's default.
    names = tuple(name or UNNAMED for name in dims or [None] * array.ndim)
    return Variable(label, array, names, attrs)
