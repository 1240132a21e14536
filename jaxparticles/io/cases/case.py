"""Case files: a flow, a fluid, particles and a run, in TOML."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import numpy as np

from jaxparticles import flows, models, settings
from jaxparticles.errors import InputError, require_version, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.io.cases.particles import read_particles
from jaxparticles.io.cases.solved import SOLVED, read_solved
from jaxparticles.io.sources.patterns import files_in
from jaxparticles.io.text.decoding import FilePath, read_text
from jaxparticles.io.velocity.reader import read_flow
from jaxparticles.kernels import Surrogate
from jaxparticles.matter import Fluid, Particles
from jaxparticles.scheme.outputs import BUILT_IN
from jaxparticles.scheme.timing import as_save_times, as_step
from jaxparticles.settings import Settings, within
from jaxparticles.solver.options import Options
from jaxparticles.solver.sizing import require_memory
from jaxparticles.solver.variables import RECORDS, columns_of
from jaxparticles.statistics.reductions import Output
from jaxparticles.walls import Wall

T = TypeVar("T")
FORMAT_VERSION = 1

_REQUIRED_TABLES = ("flow", "fluid", "particles", "run")
_TABLES = (*_REQUIRED_TABLES, "output", "fit", "tracks", "walls")


def _read_record(key: str, value: object) -> list[str]:
    if not isinstance(value, list):
        raise InputError(f'{key} must be a list such as ["acceleration"], not {value!r:.60}.')
    return [settings.choice("output", name, BUILT_IN) for name in value]


def _read_properties(key: str, value: object) -> dict[str, np.ndarray]:
    table = settings.as_table(key, value)
    return {name: settings.numbers(f"The property '{name}'", table[name]) for name in table}


# The optional keys of [run], each with the function that reads its value.
_RUN_OPTIONS: dict[str, Callable[[str, object], object]] = {
    "dt": lambda key, value: as_step(settings.number(key, value)),
    "tolerance": settings.number,
    "order": lambda key, value: settings.whole(key, value, 4),
    "accuracy": settings.number,
    "record": _read_record,
    "properties": _read_properties,
    "precision": lambda key, value: settings.choice(key, value, ("float64", "float32")),
    "devices": lambda key, value: settings.whole(key, value, 1),
}
_UNIT_CUBE = {"position": {"low": 0, "high": 1}}
_DEFAULT_SAVES = 101
_BYTES_PER_SAVE = 1000  # for the schedule, and the track of one particle


@dataclass(frozen=True)
class Case:
    """A case file, read and checked. A case for a fit may lack `times` and a position."""

    path: Path
    text: str
    tables: Settings  # as written
    flow: Flow
    fluid: Fluid
    particles: Particles  # at the origin unless `has_position`
    options: Options
    start: float
    times: np.ndarray | None
    precision: str | None
    devices: int | None  # how many; None for all
    output: Settings
    fit: Settings
    tracks: Settings

    @property
    def has_position(self) -> bool:
        return "position" in self.tables["particles"] or isinstance(self.flow, flows.NavierStokes)


def read_case(path: FilePath) -> Case:
    """Read and check a case. Paths in it are relative to its folder."""
    text, folder = read_text(path), Path(path).parent
    with within(path):
        tables = _checked_tables(settings.parse_toml(text))
    with within(f"{path}, [fluid]"):
        fluid = _read_fluid(tables["fluid"])
    with within(f"{path}, [run]"):
        run = _read_run(tables["run"], folder)
    solved = tables["flow"].get("kind") in SOLVED
    fills = solved and "position" not in tables["particles"]
    with within(f"{path}, [particles]"):
        particles = read_particles(tables["particles"] | (_UNIT_CUBE if fills else {}), folder)
    # A spin-up takes long, so what else may be wrong is found first. Only a plan knows the
    # names of the forces and the shapes of the properties.
    if solved and "forces" not in (record := run.get("record", ())) and "properties" not in run:
        with within(f"{path}, [output]"):
            recorded = columns_of({name: RECORDS[name][0] for name in record})
            Output.read(tables.get("output", {}), recorded=recorded)
    with within(f"{path}, [flow]"):
        flow = build_flow(tables["flow"], folder, fluid)
    position = particles.position
    if fills and isinstance(flow, flows.NavierStokes):
        position = flow.length * position
    if run.get("precision") == "float32":
        position = position.astype(np.float32)
    particles = eqx.tree_at(lambda p: p.position, particles, position)
    walls = []
    for number, table in enumerate(tables.get("walls", [])):
        with within(f"{path}, wall {number}"):
            walls.append(_read_wall(table))
    optional = {name: tables.get(name, {}) for name in ("output", "fit", "tracks")}
    with within(f"{path}, [run]"):
        options = Options.among(run | {"walls": walls})
    rest: Settings = {name: run.get(name) for name in ("start", "times", "precision", "devices")}
    return Case(Path(path), text, tables, flow, fluid, particles, options, **rest, **optional)


def _checked_tables(tables: Settings) -> Settings:
    version = settings.whole("version", tables.pop("version", FORMAT_VERSION), 1)
    require_version("The case", version, FORMAT_VERSION)
    for name, table in tables.items():
        if name not in _TABLES:
            if isinstance(table, dict):
                raise unknown("table", name, _TABLES)
            raise InputError(f"The key '{name}' must stand below a heading such as [run].")
        if name != "walls":
            settings.as_table(f"[{name}]", table)
        elif not isinstance(table, list) or not all(isinstance(wall, dict) for wall in table):
            raise InputError(
                "Give each wall a heading of its own, with double brackets: [[walls]]."
            )
    for name in _REQUIRED_TABLES:
        if name not in tables:
            raise InputError(f"The table [{name}] is missing.")
    return tables


def _call(function: Callable[..., T], keywords: Settings) -> T:
    """Call a function with a table's keys as its keywords, after checking their names."""
    parameters = inspect.signature(function).parameters
    needed = [name for name, one in parameters.items() if one.default is one.empty]
    settings.check_keys(keywords, parameters, needed)
    return function(**keywords)


def _read_fluid(table: Settings) -> Fluid:
    # "Did you mean 'viscosity'?" would lead the user to rename the key and keep a wrong value.
    if kinematic := [key for key in table if key.lower() == "nu" or "kinem" in key.lower()]:
        raise InputError(
            f"Unknown key '{kinematic[0]}'. Give the dynamic 'viscosity', which is the kinematic "
            "one times the density."
        )
    return _call(Fluid, {key: settings.numbers(key, value) for key, value in table.items()})


def _read_wall(table: Settings) -> Wall:
    settings.check_keys(table, ("point", "normal", "restitution"), ("point", "normal"))
    return _call(Wall, {key: settings.numbers(key, value) for key, value in table.items()})


def build_flow(table: Settings, folder: Path, fluid: Fluid | None = None) -> Flow:
    """The flow of a [flow] table. One that is solved needs the fluid."""
    kinds = [*flows.KINDS, "grid", "sum", *(() if fluid is None else SOLVED)]
    if "kind" not in table:
        typed = [key for key in table if difflib.get_close_matches(key.lower(), ["kind"])]
        slip = f" ('{typed[0]}' is unknown)" if typed else ""
        raise InputError(f"The key 'kind' is missing{slip}. Choose from: {', '.join(kinds)}.")
    kind = settings.choice("kind", table["kind"], kinds)
    keywords = {key: value for key, value in table.items() if key != "kind"}
    if fluid is not None and kind in SOLVED:
        return read_solved(kind, keywords, folder, fluid)
    if kind == "sum":
        settings.check_keys(keywords, ["flows"], ["flows"])
        first, *others = (_read_term(*term, folder) for term in enumerate(_terms(table)))
        return sum(others, first)
    if kind == "grid":
        options = list(inspect.signature(read_flow).parameters)[1:]
        settings.check_keys(keywords, ["file", *options], ["file"])
        return read_flow(files_in(folder, "file", keywords.pop("file")), **keywords)
    for key, value in keywords.items():
        if isinstance(value, list):
            keywords[key] = settings.numbers(key, value)
    return _call(flows.KINDS[kind], keywords)


def _terms(table: Settings) -> list[Settings]:
    terms = table.get("flows")
    if not isinstance(terms, list) or not terms or not all(isinstance(t, dict) for t in terms):
        raise InputError(
            "flows must be a list of tables. Give each flow a heading of its own, with double "
            "brackets: [[flow.flows]]."
        )
    return terms


def _read_term(number: int, table: Settings, folder: Path) -> Flow:
    with within(f"flow {number}"):
        if table.get("kind") in SOLVED:
            raise InputError("A solved flow would not feel the others, so it cannot be in a sum.")
        return build_flow(table, folder)


def flow_files(table: Settings, folder: Path, place: str = "flow") -> dict[str, list[Path]]:
    """The files of a [flow] table, under the dotted keys that name them."""
    if table.get("kind") == "sum":
        each = (flow_files(t, folder, f"{place}.flows.{i}") for i, t in enumerate(_terms(table)))
        return {key: paths for found in each for key, paths in found.items()}
    key = f"{place}.file"
    return {key: files_in(folder, key, table["file"])} if "file" in table else {}


def _read_run(table: Settings, folder: Path) -> Settings:
    """The times and the options that a [run] table gives."""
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
    # A force of the user's own is a Python function, which a case cannot hold.
    keys = [name for name in names if not name.startswith("_") and name != "forces"]
    with within("model"):
        settings.check_keys(options, keys)
        for key, option in options.items():
            if key == "surrogate":
                options[key] = _read_surrogate(option, folder)
            elif isinstance(option, list | dict):
                raise InputError(f"{key} must be one value, not {option!r:.60}.")
        return kind(**options)


def _read_surrogate(value: object, folder: Path) -> Surrogate | None:
    if isinstance(value, bool):
        return Surrogate.load() if value else None
    return Surrogate.load(settings.file_in(folder, "surrogate", value))
