"""The [particles] table of a case: numbers, lists, distributions and files."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

from jaxparticles import settings
from jaxparticles.errors import InputError
from jaxparticles.io.cases.starts import read_starts
from jaxparticles.matter import Bubbles, Particles, Spheres, Tracers
from jaxparticles.settings import Settings, within
from jaxparticles.solver.sizing import require_memory

_KINDS = {"spheres": Spheres, "bubbles": Bubbles, "tracers": Tracers}
_TRACER_KEYS = ("position", "release", "species")
# A key's place here chooses its random stream, so new keys go at the end.
_KEYS = ("radius", "density", "position", "slip", "slip_spin", "release", "velocity", "species")
_VECTORS = ("position", "slip", "slip_spin", "velocity")
_DISTRIBUTIONS = {
    "uniform": ("low", "high"),
    "log-uniform": ("low", "high"),
    "normal": ("mean", "std"),
    "log-normal": ("median", "geometric_std"),
}
_BYTES_PER_DRAW = 48  # the number, and the copies made while it is drawn and checked


def gives_position(table: Settings) -> bool:
    return "position" in table or any("position" in own for own in _own_tables(table))


def _own_tables(table: Settings) -> list[Settings]:
    """The tables [[particles.species]], if there are any."""
    listed = table.get("species")
    return [own for own in listed if isinstance(own, dict)] if isinstance(listed, list) else []


def read_particles(table: Settings, folder: Path) -> Particles:
    """Without a position, which a fit does not need, the particles are at the origin."""
    _check_keys(table, ("kind", "count", "seed", *_KEYS))
    kind = _KINDS[settings.choice("kind", table.get("kind", "spheres"), _KINDS)]
    if isinstance(table.get("species"), dict):
        raise InputError(
            "Give each species a heading of its own, with double brackets: [[particles.species]]."
        )
    return _read_mixture(kind, table, folder) if _own_tables(table) else _read(kind, table, folder)


def _check_keys(table: Settings, allowed: tuple[str, ...]) -> None:
    if "diameter" in table:
        raise InputError("Unknown key 'diameter'. Give half of it as 'radius'.")
    settings.check_keys(table, allowed)


def _read_mixture(kind: type[Particles], table: Settings, folder: Path) -> Particles:
    """One species after another. Each takes from [particles] the keys that it does not give."""
    if "count" in table:
        raise InputError("Give a count for each species, and none for all of them.")
    shared = {key: value for key, value in table.items() if key != "species"}
    tables = [settings.as_table("Each species", own) for own in table["species"]]
    for key in ("position", "release", "velocity"):  # Their defaults are not numbers.
        if key not in shared and 0 < sum(key in own for own in tables) < len(tables):
            raise InputError(f"Give {key} for every species, or for all of them in [particles].")
    groups = []
    for number, own in enumerate(tables):
        with within(f"species {number}"):
            _check_keys(own, ("count", *_KEYS[:-1]))
            position = (keys := shared | own).get("position")
            if isinstance(position, str) or (isinstance(position, dict) and "file" in position):
                raise InputError("A file of particles gives their species in a column 'species'.")
            groups.append(_read(kind, keys | {"species": number}, folder, (number + 1,)))
    joined: Settings = {}
    for key in _TRACER_KEYS if kind is Tracers else _KEYS:
        if getattr(groups[0], key) is not None and (key != "slip" or groups[0].velocity is None):
            shape = (3,) * (key in _VECTORS)
            each = [np.broadcast_to(getattr(one, key), (one.count, *shape)) for one in groups]
            joined[key] = np.concatenate(each)
    return kind(**joined)


def _read(
    kind: type[Particles], table: Settings, folder: Path, stream: tuple[int, ...] = ()
) -> Particles:
    """`stream` keeps the random draws of one species apart from those of another."""
    if kind is Tracers and (extra := [k for k in _KEYS if k in table and k not in _TRACER_KEYS]):
        raise InputError(f"Tracers are points that move with the fluid: leave out '{extra[0]}'.")
    seed = settings.whole("seed", table.get("seed", 0), 0)
    values: Settings = {"position": np.zeros(3)}
    drawn = []
    for key in filter(table.__contains__, _KEYS):
        value = table[key]
        if key == "position" and isinstance(value, str):
            value = {"file": value}
        if not isinstance(value, dict):
            values[key] = settings.numbers(key, value)
        elif key == "position" and "file" in value:
            with within(key):
                values |= read_starts(value, folder, table)
        else:
            drawn.append(key)

    if kind is Tracers:  # The same file may also serve a run of spheres.
        values = {key: value for key, value in values.items() if key in _TRACER_KEYS}
    else:
        settings.check_keys(dict.fromkeys([*values, *drawn]), _KEYS, ("radius", "density"))
    count = _count(table, values, drawn)
    draws = count * (1 + sum(3 if key in _VECTORS else 1 for key in drawn))
    require_memory(f"A case of {count:,} particles", draws * _BYTES_PER_DRAW, "Lower count.")
    for key in drawn:
        shape = (count, 3) if key in _VECTORS else (count,)
        bits = np.random.PCG64([seed, _KEYS.index(key), *stream])
        uniform = np.random.Generator(bits).random(shape)
        with within(key), np.errstate(over="ignore"):
            values[key] = _draw(table[key], uniform)
    if values["position"].shape in ((3,), (1, 3)):
        values["position"] = np.broadcast_to(values["position"], (count, 3))
    return kind(**values)


def _count(table: Settings, values: dict[str, np.ndarray], drawn: list[str]) -> int:
    lengths = {
        key: len(array)
        for key, array in values.items()
        if array.ndim == 1 + (key in _VECTORS) and len(array) != 1
    }
    if "count" not in table:
        if drawn and not lengths:
            raise InputError(f"{drawn[0]} is drawn at random, so give the count of particles.")
        return next(iter(lengths.values()), 1)
    count = settings.whole("count", table["count"], 1)
    for key, length in lengths.items():
        if length != count:
            raise InputError(
                f"The shapes do not match: count is {count}, but {key} has {length} values. "
                "Give one value for all, or one per particle."
            )
    return count


def _draw(table: Settings, uniform: np.ndarray) -> np.ndarray:
    """By the inverse of the distribution function, which also truncates exactly."""
    if "distribution" not in table:
        settings.check_keys(table, ("distribution", "low", "high", *["file"] * (uniform.ndim - 1)))
    name = settings.choice("distribution", table.get("distribution", "uniform"), _DISTRIBUTIONS)
    needed = _DISTRIBUTIONS[name]
    settings.check_keys(table, dict.fromkeys(("distribution", *needed, "low", "high")), needed)
    logarithmic = name.startswith("log")

    def parameter(key: str, default: float = np.nan) -> np.ndarray:
        if key not in table:
            return np.array(default)
        value = settings.numbers(key, table[key])
        if value.shape not in ((), uniform.shape[1:]):
            wanted = "one number" if uniform.ndim == 1 else "one number or [x, y, z]"
            raise InputError(f"{key} must be {wanted}, not of shape {value.shape}.")
        if logarithmic and np.any(value <= 0):
            raise InputError(f"{key} must be positive in a {name} distribution.")
        return np.log(value) if logarithmic else value

    low, high = parameter("low", -np.inf), parameter("high", np.inf)
    if np.any(low > high):
        raise InputError("low must not be above high.")
    if name.endswith("uniform"):
        values = low + (high - low) * uniform
    else:
        centre, width = map(parameter, needed)
        if np.any(width < 0):
            raise InputError(f"{needed[1]} must be at least {int(logarithmic)}.")
        first, last = (ndtr((end - centre) / np.where(width > 0, width, 1)) for end in (low, high))
        if np.any(np.where(width > 0, last - first < 1e-9, (centre < low) | (centre > high))):
            raise InputError(f"Between low and high this {name} distribution holds nothing.")
        share = np.clip(first + (last - first) * uniform, 2.0**-60, 1 - 2.0**-53)
        values = np.clip(centre + width * ndtri(share), low, high)
    return np.exp(values) if logarithmic else values
