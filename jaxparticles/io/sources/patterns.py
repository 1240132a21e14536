"""The files that a list or a pattern such as "run/*.nc" stands for."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxparticles import settings
from jaxparticles.errors import InputError


def folder_format(path: str | os.PathLike[str]) -> str | None:
    """The format of a folder that counts as one file, if it is one."""
    if any(Path(path, mark).is_file() for mark in ("zarr.json", ".zgroup", ".zarray")):
        return "Zarr"
    return "Parquet" if os.path.isdir(path) and Path(path).suffix == ".parquet" else None


def matching_files(pattern: str, folder: Path | None = None) -> list[str]:
    """The files in the order of their numbers, so that 9 comes before 10; or a plain path."""
    path = os.path.join(folder or "", pattern)
    if os.path.lexists(path) or not re.search(r"[*?]|\[.+\]", pattern):
        return [path]
    found = [os.path.join(folder or "", name) for name in glob.glob(pattern, root_dir=folder)]
    if not (found := [name for name in found if not os.path.isdir(name) or folder_format(name)]):
        raise InputError(f"There is no file {path}, and none matches it. Check the path.")
    return sorted(found, key=_numbered)


def _numbered(name: str) -> list[str | float]:
    pieces = re.split(r"(\d+(?:\.\d+)?)", name)
    return [float(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def files_in(folder: Path, key: str, value: object) -> list[Path]:
    """The files that a case's key names: by a path, a pattern or a list of those."""
    listed: Iterable[object] = value if isinstance(value, list) and value else [value]
    patterns = (str(settings.file_in(Path(), key, item)) for item in listed)
    return [Path(name) for pattern in patterns for name in matching_files(pattern, folder)]
