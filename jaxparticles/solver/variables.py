"""The names, units and attributes that a result's arrays have in a dataset."""

import itertools
import json
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.scheme.outputs import FORCE

FORMAT_VERSION = 3

# Each vector's components in a dataset, with their units.
COMPONENTS = {
    "position": (("x", "y", "z"), "m"),
    "velocity": (("velocity_x", "velocity_y", "velocity_z"), "m s-1"),
    "slip": (("slip_x", "slip_y", "slip_z"), "m s-1"),
    "spin": (("spin_x", "spin_y", "spin_z"), "s-1"),
}
PER_PARTICLE = {
    "radius": ("radius", "m"),
    "density": ("density", "kg m-3"),
    "stop_time": ("time at which the particle stopped", "s"),
    "epsilon": ("largest a sqrt(s/nu)", "1"),
    "reynolds": ("largest slip Reynolds number a|u|/nu", "1"),
    "ratio": ("reynolds / epsilon", "1"),
    "step_error": ("estimated error of the steps, relative to the distance travelled", "1"),
}
WAKE = {
    "wake_ratio": ("largest size of the wake over the length in which the gradient changes", "1"),
    "wake_force": ("largest force of the wake over the largest drag", "1"),
    "wake_growth": ("growth of the wake's response that was not followed", "1"),
}
STOP_POSITION = ("stop_x", "stop_y", "stop_z")
# The shape and the units of the built-in records.
RECORDS = {
    "acceleration": ((3,), "m s-2"),
    "flow_acceleration": ((3,), "m s-2"),
    "gradient": ((3, 3), "s-1"),
    FORCE: ((3,), "N"),
}
NAME, INDEX = "recorded_name", "recorded_index"  # the attributes of a recorded variable

# Whatever a file may hold for itself, so that a record's variables do not depend on the output.
# Stored runs rely on these names: a change here needs a way to fill their files.
_OWN_NAMES = "|".join([*PER_PARTICLE, *WAKE, *STOP_POSITION, "wall"])
_RESERVED = re.compile(
    rf"{_OWN_NAMES}|((velocity|slip|spin|displacement|cube)_)?[xyz]|time|trajectory|obs|side|"
    r"status(_code)?|((status|pair|contact)_)?count|distance|rdf|(radial|settling)_speed|"
    r"collision_kernel|(carrier|largest|histogram|bins)(_.*)?|"
    r"file|allow_pickle"  # A checkpoint's sums are keywords of np.savez.
)
_DERIVED = ("_mean", "_variance", "_skewness", "_kurtosis", "_bounds")
_LONGEST = 100  # NetCDF allows 256 characters, and the names of bins add some


def coordinates_of(name: str) -> str:
    """The CF attribute `coordinates` of a variable with a value for each particle and save."""
    return "time" if name in COMPONENTS["position"][0] else "time x y z"


class Column(NamedTuple):
    """One number of a recorded array, which a dataset holds as one variable."""

    name: str
    place: tuple[int, ...]
    label: str
    units: str | None

    def of(self, recorded: Mapping[str, Numbers]) -> np.ndarray:
        place: tuple = (..., *self.place)
        return np.asarray(recorded[self.name])[place]

    @property
    def attributes(self) -> dict[str, object]:
        # NetCDF would drop some characters that cannot be printed.
        name = json.dumps(self.name, ensure_ascii=not self.name.isprintable())[1:-1]
        found: dict[str, object] = {"long_name": name + self.label, NAME: name}
        found |= {INDEX: np.array(self.place, np.int32)} if self.place else {}
        return found | with_units(self.units)


def with_units(units: str | None) -> dict[str, str]:
    """The attribute, which is left out if the units are unknown."""
    return {} if units is None else {"units": units}


def _units(name: str, shape: tuple[int, ...]) -> str | None:
    usual, units = RECORDS.get(FORCE if name.startswith(FORCE) else name, (None, None))
    return units if shape == usual else None


def _cleaned(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"\W+", "_", letters)[:_LONGEST].strip("_")


def _suffix(place: tuple[int, ...], shape: tuple[int, ...]) -> str:
    if shape in ((3,), (3, 3)):
        return "_" + "".join("xyz"[i] for i in place)
    return "".join(f"_{i}" for i in place)


def columns_of(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Column]:
    """The variables for recorded arrays that have these shapes at one particle and save."""
    found: dict[str, dict[str, Column]] = {}
    taken: set[str] = set()  # in lower case, since CF wants names to differ by more than that
    # Built-in records choose first, and then the names that need no cleaning.
    for name in sorted(shapes, key=lambda n: (not _units(n, shapes[n]), _cleaned(n) != n, n)):
        shape, stem = shapes[name], _cleaned(name)
        if not (places := {_suffix(place, shape): place for place in np.ndindex(shape)}):
            raise InputError(f"The record '{name}' is an empty array, which a file cannot hold.")
        if not stem[:1].isalpha() or any(_RESERVED.fullmatch(stem.lower() + s) for s in places):
            stem = f"recorded_{stem}".rstrip("_")
        for tried in itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2))):
            keys = {tried.lower() + suffix for suffix in places}
            if taken.isdisjoint(keys) and not any(key.endswith(_DERIVED) for key in keys):
                break
        taken |= keys
        found[name] = {
            tried + suffix: Column(name, place, suffix.replace("_", " "), _units(name, shape))
            for suffix, place in places.items()
        }
    return {key: column for name in shapes for key, column in found[name].items()}


def columns_in(recorded: Mapping[str, Numbers]) -> dict[str, Column]:
    """The variables for a result's `recorded`."""
    return columns_of({name: values.shape[2:] for name, values in recorded.items()})
