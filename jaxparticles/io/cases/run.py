"""The [run] table of a case: the model, the times and the other options of `simulate`."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxparticles import models, settings
from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.flows.poiseuille import Channel
from jaxparticles.forces.base import Model
from jaxparticles.forces.channel.lift import channel_lift
from jaxparticles.kernels import Surrogate
from jaxparticles.matter import Fluid
from jaxparticles.scheme.outputs import BUILT_IN
from jaxparticles.scheme.timing import as_save_times, as_step
from jaxparticles.settings import Settings, within
from jaxparticles.solver.sizing import require_memory

_DEFAULT_SAVES = 101
_BYTES_PER_SAVE = 1000  # for the schedule, and the track of one particle
_LIFT = "channel-lift"


def _read_record(key: str, value: object) -> list[str]:
    if not isinstance(value, list):
        raise InputError(f'{key} must be a list such as ["acceleration"], not {value!r:.60}.')
    return [settings.choice("output", name, BUILT_IN) for name in value]


def _read_properties(key: str, value: object) -> dict[str, np.ndarray]:
    table = settings.as_table(key, value)
    return {name: settings.numbers(f"The property '{name}'", table[name]) for name in table}


def _read_diffusion(key: str, value: object) -> Diffusion:
    if not isinstance(value, dict):
        raise InputError(
            f"{key} must be a table such as {{ temperature = 293 }}, not {value!r:.60}."
        )
    with within(key):
        settings.check_keys(value, ("temperature", "diffusivity", "seed", "schmidt"))
        if value.keys().isdisjoint(("temperature", "diffusivity")):
            raise InputError("Give a temperature, a diffusivity or both.")
        options: Settings = {"seed": settings.whole("seed", value.get("seed", 0), 0)}
        for name, given in value.items():
            is_field = name == "diffusivity" and isinstance(given, str)
            options.setdefault(name, given if is_field else settings.number(name, given))
        return Diffusion(**options)


def read_collisions(table: Settings) -> Collisions:
    """From the table [collisions], which may be empty."""
    settings.check_keys(table, ("merge", "box", "efficiency", "seed"))
    efficiency = settings.number("efficiency", table.get("efficiency", 1))
    seed = settings.whole("seed", table.get("seed", 0), 0)
    return Collisions(table.get("merge", False), table.get("box"), efficiency, seed=seed)


# The optional keys of [run], each with the function that reads its value.
_RUN_OPTIONS: dict[str, Callable[[str, object], object]] = {
    "dt": lambda key, value: as_step(settings.number(key, value)),
    "tolerance": settings.number,
    "order": lambda key, value: settings.whole(key, value, 4),
    "accuracy": settings.number,
    "record": _read_record,
    "properties": _read_properties,
    "diffusion": _read_diffusion,
    "precision": lambda key, value: settings.choice(key, value, ("float64", "float32")),
    "devices": lambda key, value: settings.whole(key, value, 1),
}


def read_run(table: Settings, folder: Path) -> Settings:
    """The times and the options that a [run] table gives. The model lacks its `forces`."""
    keys = "model", "start", "end", "saves", "times", *_RUN_OPTIONS
    settings.check_keys(table, keys, ["model"])
    start, times = _read_times(table)
    run: Settings = {"model": _read_model(table["model"], folder), "start": start, "times": times}
    return run | {key: read(key, table[key]) for key, read in _RUN_OPTIONS.items() if key in table}


def _read_times(table: Settings) -> tuple[float, np.ndarray | None]:
    if "times" in table:
        if others := [key for key in ("start", "end", "saves") if key in table]:
            raise InputError(f"Give times or {others[0]}, not both.")
        times = as_save_times(settings.numbers("times", table["times"]))
        return float(times[0]), times
    start = settings.number("start", table.get("start", 0.0))
    saves = settings.whole("saves", table.get("saves", _DEFAULT_SAVES), 2)
    if "end" not in table:
        return start, None
    if (end := settings.number("end", table["end"])) <= start:
        raise InputError(f"end must be later than the start, {start:g}, not {end:g}.")
    require_memory(f"A case of {saves:,} saves", saves * _BYTES_PER_SAVE, "Lower saves.")
    return start, as_save_times(np.linspace(start, end, saves))


def _read_model(value: object, folder: Path) -> Model:
    """The model for a name, or for a table with `name` and the model's options."""
    options: Settings = dict(value) if isinstance(value, dict) else {"name": value}
    if "name" not in options:
        raise InputError('model needs a name, as in { name = "maxey-riley", history = false }.')
    kind = models.BY_NAME[settings.choice("model", options.pop("name"), models.BY_NAME)]
    names = [field.name for field in dataclasses.fields(kind) if field.init]
    keys = [name for name in names if not name.startswith("_")]
    with within("model"):
        settings.check_keys(options, keys)
        _check_forces(options.pop("forces", []))
        for key, option in options.items():
            if key == "surrogate":
                options[key] = _read_surrogate(option, folder)
            elif isinstance(option, list | dict):
                raise InputError(f"{key} must be one value, not {option!r:.60}.")
        return kind(**options)


def _check_forces(value: object) -> None:
    """A force of the user's own is a Python function, which a case cannot hold."""
    if not isinstance(value, list):
        raise InputError(f'forces must be a list such as ["{_LIFT}"], not {value!r:.60}.')
    for name in value:
        settings.choice("force", name, [_LIFT])
    if len(value) > 1:
        raise InputError(f"forces lists '{_LIFT}' more than once.")


def with_forces(model: Model, table: Settings, flow: Flow, fluid: Fluid) -> Model:
    """The model of a [run] table with the forces that it names, which depend on the flow."""
    if not (isinstance(table["model"], dict) and table["model"].get("forces")):
        return model
    if not isinstance(flow, Channel):
        raise InputError(f"The force '{_LIFT}' needs a flow with kind = \"channel\".")
    return dataclasses.replace(model, forces=[channel_lift(flow, fluid)])


def _read_surrogate(value: object, folder: Path) -> Surrogate | None:
    if isinstance(value, bool):
        return Surrogate.load() if value else None
    return Surrogate.load(settings.file_in(folder, "surrogate", value))
