"""Tecplot's ASCII format, which DaVis, Insight and many solvers write, as one table of points."""

import math
import re
from collections.abc import Callable
from itertools import product

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.sources.contents import Contents, columns

_START = re.compile(r"(\s*#.*\n)*\s*(TITLE|FILETYPE|VARIABLES)\s*=", re.IGNORECASE)
_QUOTED = r'"(?:\\"(?![\s,]|$)|[^"])*"'
_HEADER_LINES = re.compile(r"((?:^[ \t,]*+(?!nan|inf)[^\d\s.+-].*\n\s*?)+)", re.I | re.M)
_LIST = r"\([^)]*\)|(?:\[[^\]]*\](?:\s*=\s*\w+)?[ ,]*)+"
_SETTING = re.compile(rf"(\w+)\s*=\s*({_QUOTED}|{_LIST}|[^\s,]+)|{_QUOTED}|\b(ZONE)\b", re.I)
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_NAMES = re.compile(
    rf"\bVARIABLES\s*=((?:[\s,]*(?:{_QUOTED}|(?!ZONE\b|\w*AUXDATA\b|\w+\s*=)[^\s,\"]+))+)", re.I
)


def is_tecplot(text: str) -> bool:
    return bool(_START.match(text, 0, 10_000) and _NAMES.search(text, 0, 10_000))


def tecplot_contents(where: str, text: str, is_velocity: Callable[[str], bool]) -> Contents:
    """The points of all zones, with columns for the zone's number and time if they tell any."""
    text = re.sub(r"(?m)^[ \t]*#.*\n", "", text + "\n")
    _, *pieces = _HEADER_LINES.split(text)
    listed = _NAMES.search(text)
    words = re.findall(rf"{_QUOTED}|[^\s,]+(?:\s*[(\[][^)\]]*[)\]])?", listed[1] if listed else "")
    labels = [word.strip("\"' ") for word in words]
    zones: list[list[np.ndarray]] = []
    tables, times, attrs = [], [], {}
    for header, body in zip(pieces[::2], pieces[1::2], strict=True):
        found = _SETTING.findall(header)
        settings = {name.upper(): value.strip('"') for name, value, _ in found if name}
        if zones and not any(is_zone for *_, is_zone in found):
            if re.match(r"\s*(TEXT|GEOMETRY|CUSTOMLABELS|\w*AUXDATA)\b", header, re.IGNORECASE):
                continue
            raise InputError(f"{where} has text among its numbers: {header.strip():.60}")
        try:
            zone, table = _zone(settings, body, labels, zones, is_velocity)
            times.append(float(settings.get("SOLUTIONTIME", "nan").upper().replace("D", "E")))
            if microseconds := float(settings.get("MICROSECONDSPERDELTAT", 0)):  # from Insight
                attrs["pulse_separation"] = 1e-6 * microseconds
        except (ValueError, IndexError) as error:
            raise InputError(
                f"Zone {len(zones) + 1} of {where} is damaged or incomplete: {error}."
            ) from error
        zones.append(zone)
        tables.append(table)
    arrays = [np.concatenate(parts) for parts in zip(*tables, strict=True)]
    counts = [len(table[0]) for table in tables]
    if np.isfinite(times).all() and (len(zones) == 1 or np.ptp(times)):
        labels, arrays = [*labels, "SOLUTIONTIME"], [*arrays, np.repeat(times, counts)]
    if len(zones) > 1:
        labels, arrays = [*labels, "ZONE"], [*arrays, np.repeat(range(len(zones)), counts)]
    return Contents(where, columns(labels, arrays), attrs=attrs)


def _numbers(body: str) -> np.ndarray:
    """Fortran writes 1.0D+00, and 3*0.5 stands for three values."""
    body = re.sub(r"(?<=[\d.])[dD]", "e", body.replace(",", " "))
    if "*" in body:
        body = re.sub(r"(\d{1,8})\*(\S+)", lambda match: f"{match[2]} " * int(match[1]), body)
    return np.array(body.split(), float)


def _listed(ranges: str) -> list[int]:
    """The variables in "1,3-5", counted from 0."""
    pairs = re.findall(r"(\d+)(?:\s*-\s*(\d{1,4}))?", ranges)
    return [i for first, last in pairs for i in range(int(first) - 1, int(last or first))]


def _zone(
    settings: dict[str, str],
    body: str,
    labels: list[str],
    earlier: list[list[np.ndarray]],
    is_velocity: Callable[[str], bool],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """A zone's variables as stored, and again on the nodes or cells on which the velocity is."""
    values = _numbers(body)
    sharing = re.findall(r"\[([^\]]*)\](?:\s*=\s*(\d+))?", settings.get("VARSHARELIST", ""))
    given = {
        i: earlier[int(zone or 0) - 1][i]
        for ranges, zone in [*sharing, (settings.get("D", ""), "")]
        for i in _listed(ranges)
    }
    passive = _listed(settings.get("PASSIVEVARLIST", ""))
    own = [i for i in range(len(labels)) if i not in given and i not in passive]
    location = settings.get("VARLOCATION", "").upper()
    centred = _listed(",".join(re.findall(r"\[([^\]]*)\]\s*=\s*CELL", location)))
    if "[" not in location:
        centred = [i for i, word in enumerate(re.findall(r"\w+", location)) if "CELL" in word]

    elements = int(settings.get("E") or settings.get("ELEMENTS") or 0)
    first = settings.get("NODES") or settings.get("N") or settings.get("I")
    shape = [int(settings.get(name, 1)) for name in "KJ"]
    shape.append(int(first) if first else len(values) // max(len(own) * math.prod(shape), 1))
    nodes, cells = math.prod(shape), elements or math.prod(max(n - 1, 1) for n in shape)
    sizes = [cells if i in centred else nodes for i in own]
    needed = sum(sizes)
    # What follows the values must be the corners of the cells, unless an earlier zone has them.
    kind = (settings.get("ZONETYPE") or settings.get("ET", "")).upper().removeprefix("FE")
    rest, listed = values[needed:], elements * _CORNERS.get(kind, 0)
    is_mesh = rest.size == listed if listed else elements and not (rest % 1).any()
    if not nodes or len(values) < needed or (rest.size and not is_mesh):
        raise ValueError(
            f"it has {len(values)} numbers, but its header announces {needed + listed}"
        )

    packing = (settings.get("DATAPACKING") or settings.get("F", "")).upper()
    # The default has changed between versions, so the first line decides.
    is_row = len(_numbers(body.lstrip().partition("\n")[0])) == len(own)
    if "POINT" in packing or (not packing and is_row and not centred):
        stored = list(values[:needed].reshape(nodes, -1).T)
    else:
        stored = np.split(values[:needed], np.cumsum(sizes)[:-1])
    given |= dict(zip(own, stored, strict=True))
    zone = [given.get(i, np.zeros(cells if i in centred else nodes)) for i in range(len(labels))]
    if not any(is_velocity(labels[i]) for i in centred):
        return zone, [np.full(nodes, np.nan) if i in centred else a for i, a in enumerate(zone)]
    if elements:
        corners = rest.astype(int).reshape(elements, -1).T - 1
    else:
        ends = [(slice(1, None), slice(-1)) if n > 1 else (slice(None),) for n in shape]
        corners = np.array([np.arange(nodes).reshape(shape)[at].ravel() for at in product(*ends)])
    return zone, [a if i in centred else a[corners].mean(axis=0) for i, a in enumerate(zone)]
