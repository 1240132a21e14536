"""What makes two runs the same, apart from their save times: one entry for each named input."""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, FlowSample
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.flows.turbulence.isotropic import recipe_of
from jaxparticles.forces.custom import for_each
from jaxparticles.io.cases.case import Case, flow_files
from jaxparticles.io.cases.walls import wall_files
from jaxparticles.io.sources.foam import foam_case
from jaxparticles.io.sources.listings import files_behind
from jaxparticles.matter import Fluid
from jaxparticles.numerics.functions import has_users_code
from jaxparticles.scheme.state import Tile
from jaxparticles.settings import Settings, file_in
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import Plan
from jaxparticles.walls import as_walls, distance_to

# A short value is held as text. A long one, or a file, is held as a table with its digest.
Entry = str | bool | None | Settings
Identity = dict[str, Entry]

_FREE_KEYS = ("run.end", "run.saves", "run.times", "run.start", "run.devices", "run.precision")
_FILE_KEYS = ("particles.position", "particles.position.file", "run.model.surrogate")
_SHOWN_NUMBERS = 9
_SAMPLES = "the flow's velocity"
_RECIPE = "the arguments of flows.isotropic"
_NEWER = "the value of the "  # begins the entries that version 2 lacks
_LATER = (3.7e-4, 0.037, 3.7)  # after the start, since the run's own times may be extended
_SHOWN_DIFFERENCES = 5
# An option's default is listed beside its value, for checkpoints that are older than the option.
_DEFAULT = "the default of "
# Private fields follow from the options and the other inputs, and a grid's evenness
# follows from its nodes.
_IGNORED: tuple[str, ...] = (_DEFAULT, _RECIPE, "model._", "flow._", "flow.grid.0.even")
_IGNORED += ("flow.split",)  # like the devices
_FROM_THE_DIGEST = ".snapshots.speeds"  # which version 2 lacks


def files_digest(paths: list[Path]) -> str:
    """The digest of one file, or of the digests of a series and of all that it refers to."""
    digests = [_file_digest(file) for path in paths for file in files_behind(path)]
    # The names of an OpenFOAM case's folders are its times.
    digests += [repr((case.times, case.is_steady)) for case in map(foam_case, paths) if case]
    joined = "".join(digests)
    return joined if len(digests) == 1 else hashlib.sha256(joined.encode()).hexdigest()


def _file_digest(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _entries(name: str, value: object) -> Iterator[tuple[str, Entry]]:
    """The entries of a value and of all that it holds, under dotted names."""
    if dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        fields = dataclasses.fields(value)
        if isinstance(value, MeshFlow):  # Its tables are large, and each machine rounds its own.
            fields = tuple(field for field in fields if not field.name.startswith("_"))
        for field in fields:
            if field.default is not dataclasses.MISSING:
                yield from _entries(f"{_DEFAULT}{name}.{field.name}", field.default)
        value = {field.name: getattr(value, field.name) for field in fields}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _entries(f"{name}.{key}" if name else key, item)
    elif value is None or isinstance(value, str | bool):
        yield name, value
    elif callable(value):
        yield name, getattr(value, "__qualname__", type(value).__name__)
    elif (array := _as_array(value)) is not None:
        if array.size <= _SHOWN_NUMBERS:
            yield name, json.dumps(array.astype(float).tolist())
        else:
            digest = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
            yield name, {"sha256": digest, "shape": list(array.shape)}
    elif isinstance(value, list | tuple):
        yield from _entries(name, dict(enumerate(value)))
    else:
        yield name, type(value).__name__


def _as_array(value: object) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "biuf":
        return None
    return array.astype(float) if isinstance(value, list | tuple) else array


def input_files(case: Case) -> list[Path]:
    """The files that a case names, and those that they stand for."""
    named = [path for paths in _files_by_key(case).values() for path in paths]
    return list(dict.fromkeys(file for path in named for file in (path, *files_behind(path))))


def _files_by_key(case: Case) -> dict[str, list[Path]]:
    found = flow_files(case.tables["flow"], case.path.parent)
    found |= wall_files(case.tables.get("walls", []), case.path.parent)
    for key in _FILE_KEYS:
        value: object = case.tables
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if isinstance(value, str):
            found[key] = [file_in(case.path.parent, key, value)]
    return found


def case_identity(case: Case) -> Identity:
    """A file counts by its contents, so a case may be moved."""
    tables = {name: case.tables[name] for name in ("flow", "fluid", "particles", "run")}
    tables |= {"walls": case.tables["walls"]} if case.options.walls else {}
    identity = {key: value for key, value in _entries("", tables) if key not in _FREE_KEYS}
    for key, paths in _files_by_key(case).items():
        name = paths[0].absolute().name + " and the files after it" * (len(paths) > 1)
        identity[key] = {"sha256": files_digest(paths), "file": name}
    return identity


def _samples(values: PyTree, axis: int = -1) -> Entry:
    """`axis` is that of the particles."""
    return {"values": np.nan_to_num(np.asarray(values, float)).tolist(), "axis": axis}


def arguments_identity(flow: Flow, fluid: Fluid, options: Options, plan: Plan) -> Identity:
    """Functions cannot be compared, so they are also sampled at a few particles."""
    particles, walls, start = plan.particles, as_walls(options.walls), plan.timing.start
    given = {name: getattr(options, name) for name in ("model", "dt", "tolerance", "accuracy")}
    given |= {"walls": dict(enumerate(walls)), "properties": dict(options.properties or {})}
    # Checkpoints that are older than an option do not list it.
    given |= {"order": None if options.order == 4 else options.order}
    given |= {"diffusion": options.diffusion}
    recorded = sorted([*plan.recording.shown, *(f"{name}()" for name in plan.recording.functions)])
    given |= {"record": ", ".join(recorded) or None, "precision": plan.dtype.name}
    identity = identity_of(flow=flow, particles=particles, fluid=fluid, **given)
    identity[_RECIPE] = recipe_of(flow)
    identity["the forcing"] = "random" if getattr(flow, "_random", None) else None

    points = jnp.asarray(np.reshape(particles.position, (-1, 3))[:8])
    with warnings.catch_warnings(action="ignore"):  # The run gives any warning that applies to it.
        sample = jax.vmap(flow, (0, None))
        if not flow._is_solved:  # whose field is listed, and may not fit on one device
            identity[_SAMPLES] = _samples(sample(points, jnp.asarray(start)), -2)
        if has_users_code(flow):
            # A flow may vanish at the release, so it is also sampled around it, near and far.
            sample, away = jax.vmap(flow._during(start, start), (0, None)), np.cos([1, 2, 3])
            later = [
                sample(points + (shift * away).astype(points.dtype), jnp.asarray(start + lag))
                for lag in _LATER
                for shift in (0, lag)
            ]
            identity[f"{_NEWER}flow, later on"] = _samples(later, -2)
    for i, wall in enumerate(walls):
        if wall.distance is not None:
            identity[f"the distance to wall {i}"] = _samples(distance_to(wall, points.T)[0])
    if options.diffusion is not None and callable(diffusivity := options.diffusion.diffusivity):
        times = jnp.asarray(start + np.resize(_LATER, len(points)), points.dtype)
        identity["the diffusivity"] = _samples(jax.vmap(diffusivity)(points + _LATER[0], times))
    return identity | _functions_identity(plan)


def _functions_identity(plan: Plan) -> Identity:
    """What users' functions and models give for particles in a state with no zeros in it."""
    if not (functions := plan.functions) and not has_users_code(plan.problem.model):
        return {}
    members = np.linspace(0, plan.particles.count - 1, 8).astype(int)
    initial = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], 8)), plan.initial(members))
    tile, model = Tile.of(plan.problem, initial), plan.problem.model
    odd = jnp.cos(jnp.arange(96, dtype=plan.dtype)).reshape(4, 3, 8) / 100
    size = jnp.where(initial.radius > 0, initial.radius, 1)
    at = tile.in_still_fluid(initial.position + odd[0] * size, odd[1])
    # A property may start at its equilibrium, where any rate is zero.
    at = at._replace(properties={k: 1.001 * v + 1e-3 for k, v in dict(at.properties).items()})
    time = jnp.asarray(plan.timing.start + np.resize(_LATER, 8), plan.dtype)
    at = at._replace(time=time, slip_spin=odd[2], flow=FlowSample(odd[3], odd[1:], odd[0]))
    found = {name: for_each(function, at) for name, function in functions.items()}
    if has_users_code(model):
        for name, load in (("force", model.force(at)), ("torque", model.moment(at))):
            found[f"model's {name}"] = sum(
                load.terms.values(), -(load.drag + load.inertia) * at.slip
            )
    return {f"{_NEWER}{name}": _samples(values) for name, values in found.items()}


def identity_of(**inputs: object) -> Identity:
    return dict(_entries("", inputs))


def _same(old: Entry, new: Entry) -> bool:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old == new
    if "values" in old and np.shape(old["values"]) == np.shape(new.get("values", [])):
        # Another machine may round differently, and more so a component that nearly cancels.
        before = np.asarray(old["values"])
        own = abs(before).max(new.get("axis", -1), keepdims=True)
        allowed = np.minimum(1e-6 * own.max(), 1e-4 * own + 1e-14 * own.max())
        return bool((abs(before - new["values"]) <= allowed).all())
    return old | {"file": None} == new | {"file": None}


def differences(old: Identity, new: Identity) -> str:
    """How two runs differ, in words. The text is empty if they are the same."""
    found, ignored = [], _IGNORED
    if old.get(_RECIPE) and old[_RECIPE] == new.get(_RECIPE):  # The run keeps its own field.
        ignored += ("flow.velocity",)
    if new.get("flow") == "NavierStokes":  # which earlier versions sampled too
        ignored += (_SAMPLES,)
    for key in old | new:
        before, now = old.get(key, new.get(_DEFAULT + key)), new.get(key)
        is_newer = key.startswith(_NEWER) and key not in old
        if (
            is_newer
            or key.startswith(ignored)
            or key.endswith(_FROM_THE_DIGEST)
            or _same(before, now)
        ):
            continue
        if isinstance(now, dict) and "file" in now:
            found.append(f"the contents of {now['file']} ({key}) differ")
        elif isinstance(before, dict) or isinstance(now, dict):
            found.append(f"{key} differs")
        else:
            before, now = ("not given" if value is None else value for value in (before, now))
            found.append(f"{key} was {before} and is now {now}")
    more = ["and more"] * (len(found) > _SHOWN_DIFFERENCES)
    return "; ".join(found[:_SHOWN_DIFFERENCES] + more)
