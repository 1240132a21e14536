"""Case files: a flow, a fluid, particles and a run, in TOML."""

import difflib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import numpy as np

from jaxparticles import flows, settings
from jaxparticles.errors import InputError, require_version, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.io.cases.particles import gives_position, read_particles
from jaxparticles.io.cases.run import read_collisions, read_run, with_forces
from jaxparticles.io.cases.solved import SOLVED, read_solved
from jaxparticles.io.cases.walls import check_wall, read_wall
from jaxparticles.io.sources.patterns import files_in
from jaxparticles.io.text.decoding import FilePath, read_text
from jaxparticles.io.velocity.reader import read_flow
from jaxparticles.matter import Fluid, Particles
from jaxparticles.settings import Settings, within
from jaxparticles.solver.options import Options
from jaxparticles.solver.variables import RECORDS, columns_of
from jaxparticles.statistics.reductions import Output

T = TypeVar("T")
FORMAT_VERSION = 1

_REQUIRED_TABLES = ("flow", "fluid", "particles", "run")
_TABLES = (*_REQUIRED_TABLES, "output", "fit", "tracks", "walls", "collisions")
_UNIT_CUBE = {"position": {"low": 0, "high": 1}}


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
        return gives_position(self.tables["particles"]) or isinstance(self.flow, flows.NavierStokes)


def read_case(path: FilePath) -> Case:
    """Read and check a case. Paths in it are relative to its folder."""
    text, folder = read_text(path), Path(path).parent
    with within(path):
        tables = _checked_tables(settings.parse_toml(text))
    with within(f"{path}, [fluid]"):
        fluid = _read_fluid(tables["fluid"])
    with within(f"{path}, [run]"):
        run = read_run(tables["run"], folder)
    if "collisions" in tables:
        with within(f"{path}, [collisions]"):
            run["collisions"] = read_collisions(tables["collisions"])
    for number, table in enumerate(tables.get("walls", [])):
        with within(f"{path}, wall {number}"):
            check_wall(table)
    solved = tables["flow"].get("kind") in SOLVED
    fills = solved and not gives_position(tables["particles"])
    with within(f"{path}, [particles]"):
        particles = read_particles(tables["particles"] | (_UNIT_CUBE if fills else {}), folder)
    # A spin-up takes long, so what else may be wrong is found first. Only a plan knows the
    # names of the forces and the shapes of the properties.
    is_plain = run.keys().isdisjoint(("properties", "collisions"))
    if solved and "forces" not in (record := run.get("record", ())) and is_plain:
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
            walls.append(read_wall(table, folder, flow))
    optional = {name: tables.get(name, {}) for name in ("output", "fit", "tracks")}
    with within(f"{path}, [run]"):
        model = with_forces(run["model"], tables["run"], flow, fluid)
        options = Options.among(run | {"model": model, "walls": walls})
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


def build_flow(table: Settings, folder: Path, fluid: Fluid | None = None) -> Flow:
    """The flow of a [flow] table. One that is solved needs the fluid."""
    kinds = [*flows.KINDS, "grid", "mesh", "sum", *(() if fluid is None else SOLVED)]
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
    if kind in ("grid", "mesh"):
        fixed: Settings = {"mesh": True} if kind == "mesh" else {}
        options = [key for key in inspect.signature(read_flow).parameters if key not in fixed][1:]
        settings.check_keys(keywords, ["file", *options], ["file"])
        return read_flow(files_in(folder, "file", keywords.pop("file")), **keywords | fixed)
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
