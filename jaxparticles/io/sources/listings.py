"""Files that only list others with their times: ParaView's .pvd and .series."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from jaxparticles.errors import InputError
from jaxparticles.io.sources.foam import foam_case
from jaxparticles.io.sources.patterns import folder_format
from jaxparticles.io.text.decoding import read_bytes

_PVD = re.compile(rb"<VTKFile[^>]*type\s*=\s*.Collection")
_SERIES = re.compile(rb'\s*\{.*"(file-series-version|files)"\s*:', re.DOTALL)
_PARTS = re.compile(rb"<VTKFile[^>]*type\s*=\s*.(P(?!oly)|vtkMultiBlock|vtkPartitioned)")


@dataclass(frozen=True)
class Listed:
    """One time of a listing, as a source. Several files are the parts of one mesh."""

    paths: tuple[str, ...]
    time: float | None


def listed_in(path: str) -> list[Listed] | None:
    """What a listing holds, or None for any other file."""
    if not os.path.isfile(path):
        return None
    start = read_bytes(path, 1000)
    try:
        if _PVD.search(start):
            found = ElementTree.fromstring(read_bytes(path)).iter("DataSet")
            entries = [(entry.attrib["file"], entry.get("timestep")) for entry in found]
        elif _SERIES.match(start):
            entries = [(e["name"], e.get("time")) for e in json.loads(read_bytes(path))["files"]]
        else:
            return None
        by_time: dict[float | None, dict[str, None]] = {}
        for name, time in entries:
            file = os.path.abspath(os.path.join(os.path.dirname(path), name.replace("\\", "/")))
            by_time.setdefault(None if time in (None, "") else float(time), {})[file] = None
    except (ElementTree.ParseError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}).") from error
    if not by_time:
        raise InputError(f"{path} lists no files.")
    return [Listed(tuple(paths), time) for time, paths in by_time.items()]


def files_behind(path: Path) -> list[Path]:
    """The files that hold a source's numbers: itself, and any that it stands for."""
    if case := foam_case(path):
        return case.files()
    if folder_format(path):
        return sorted(filter(Path.is_file, path.rglob("*")))
    names = [name for listed in listed_in(str(path)) or () for name in listed.paths]
    if path.is_file() and _PARTS.search(read_bytes(path, 1000)):
        found = re.findall(rb"""\b(?:Source|file)\s*=\s*["'](.+?)["']""", read_bytes(path))
        names = [str(path.parent / os.fsdecode(name)) for name in found]
    return [path, *(file for name in names for file in files_behind(Path(name)))]
