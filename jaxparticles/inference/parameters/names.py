"""From names such as "flow.gradient.xz" to the numbers that they stand for."""

import inspect
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from numbers import Real
from types import EllipsisType
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows import AnalyticFlow, Flow, GridFlow, LinearFlow, MeshFlow
from jaxparticles.flows.fourier import RandomFourier
from jaxparticles.flows.linear import AnyLinearFlow, NamedFlow
from jaxparticles.flows.parameters import NON_NEGATIVE, POSITIVE, FlowWithRates
from jaxparticles.forces.custom import Force
from jaxparticles.matter import Bubbles, Fluid, Particles, Tracers
from jaxparticles.numerics.functions import is_key

POSITION = "particles.position"
# Each number costs one more pass over the tracks in every iteration.
MOST_NUMBERS = 200
_POSITIVE = (
    "fluid.density",
    "fluid.viscosity",
    "fluid.mean_free_path",
    "particles.radius",
    "particles.density",
)
_PARTIALS = jax.tree_util.Partial, eqx.Partial


class Setup(NamedTuple):
    """Everything that can be fitted."""

    flow: Flow
    forces: tuple[Force, ...]  # the model's, of the user's own
    fluid: Fluid
    particles: Particles

    @property
    def inputs(self) -> tuple[Flow, Fluid, Particles]:
        return self.flow, self.fluid, self.particles


class Slot(NamedTuple):
    """One fitted number, such as the z component of gravity, and where a `Setup` holds it."""

    path: str  # of its array, such as "fluid.gravity"
    leaf: int  # the position of that array among the leaves of the setup
    entry: tuple[int, ...]  # its index in that array, for one particle
    label: str  # what messages call it

    @property
    def place(self) -> tuple[EllipsisType | int, ...]:
        """Indexes the number in its leaf, for every track."""
        return ..., *self.entry


class Parameter(NamedTuple):
    """A name that the user gave, and the numbers that it stands for."""

    name: str
    slots: tuple[Slot, ...]
    shape: tuple[int, ...]
    per_track: bool
    asked: bool = True  # false for starting positions, which are estimated unasked


def as_names(option: str, names: Sequence[str] | str) -> list[str]:
    listed: list = list(names) if isinstance(names, list | tuple) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f'{option} must list names, as in ["flow.rate"], not {names!r}.')
    return listed


def terms_of(flow: Flow) -> dict[str, Flow]:
    """The flow, or each term of a sum, under its path."""
    if flow._terms()[0] is flow:
        return {"flow": flow}
    return {f"flow.terms.{i}": term for i, term in enumerate(flow._terms())}


def flow_field(setup: Setup, path: str) -> tuple[Flow | None, str]:
    """The flow or the term that holds this path as a field, if any; and the field's name."""
    owner, _, field = path.rpartition(".")
    return terms_of(setup.flow).get(owner), field


def _plain(name: str) -> str:
    """One spelling for the place of a force or of a term."""
    name = re.sub(r"^(model\.)?forces?\b", "forces", name)
    return re.sub(r"^(forces|flow\.terms)\[(\d+)\]", r"\1.\2", name)


def with_fields(flow: Flow, names: Iterable[str]) -> Flow:
    """The same flow, in a form that holds the named numbers."""
    paths, plain = iter(terms_of(flow)), [_plain(name) for name in names]

    def holding(term: Flow) -> Flow:
        path = next(paths) + "."
        fields = {re.split(r"[.\[]", n.removeprefix(path))[0] for n in plain if n.startswith(path)}
        if isinstance(term, NamedFlow) and "gradient" in fields:
            if "rate" in fields:
                raise InputError(f"{path}gradient includes {path}rate: fit one or the other.")
            term = LinearFlow(term.gradient, term.uniform)
        if isinstance(term, AnyLinearFlow) and "uniform" in fields and term.uniform is None:
            return eqx.tree_at(lambda f: f.uniform, term, np.zeros(3), is_leaf=lambda x: x is None)
        return term

    return flow._map(holding)


def _bound(partial: PyTree) -> list[tuple[str, PyTree]]:
    """What a `Partial` holds, in the order of its leaves and by its function's own names."""
    names = [f"args.{i}" for i in range(len(partial.args))]
    with suppress(TypeError, ValueError):  # Not every function tells its signature.
        for i, one in enumerate(inspect.signature(partial.func).parameters.values()):
            if i < len(names) and one.kind <= one.POSITIONAL_OR_KEYWORD:
                names[i] = one.name
    held = [*zip(names, partial.args, strict=True), *sorted(partial.keywords.items())]
    function = [("", partial.func)] if isinstance(partial, eqx.Partial) else []
    return function + [(f".{name}", value) for name, value in held]


def _leaves(tree: PyTree, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Each leaf with its path, in JAX's order."""
    for keys, node in jax.tree.leaves_with_path(tree, lambda x: isinstance(x, _PARTIALS)):
        path = ".".join(
            filter(None, [prefix, jax.tree_util.keystr(keys, simple=True, separator=".")])
        )
        if isinstance(node, _PARTIALS):
            for name, value in _bound(node):
                yield from _leaves(value, path + name)
        else:
            yield path, node


def _shapes(setup: Setup) -> dict[str, tuple[int, tuple[int, ...]]]:
    """The leaf and the shape behind each path."""
    hidden: tuple[str, ...] = ("particles.slip_spin",) * isinstance(setup.particles, Bubbles)
    hidden += ("particles.species",)
    if isinstance(setup.particles, Tracers):
        hidden += ("forces.", "fluid.", "particles.radius", "particles.density", "particles.slip")
    for path, term in terms_of(setup.flow).items():
        if isinstance(term, GridFlow | MeshFlow):
            hidden += (f"{path}.",)
        if isinstance(term, RandomFourier):
            hidden += (f"{path}.direction", f"{path}.polarisation", f"{path}.phase")
    shapes = {}
    for leaf, (path, value) in enumerate(_leaves(setup)):
        numeric = isinstance(value, Real | np.ndarray | jax.Array) and not is_key(value)
        if numeric and np.asarray(value).dtype.kind in "fiu" and not path.startswith(hidden):
            shape = np.shape(value)  # type: ignore[call-overload,arg-type]
            if path.startswith("particles."):
                shape = () if path in _POSITIVE else (3,)
            shapes[path] = leaf, shape
    return shapes


def _slots(path: str, leaf: int, shape: tuple[int, ...], name: str = "") -> Iterable[Slot]:
    return (Slot(path, leaf, i, component_label(name or path, shape, i)) for i in np.ndindex(shape))


def component_label(name: str, shape: tuple[int, ...], index: tuple[int, ...]) -> str:
    lettered = shape in ((3,), (3, 3))
    return name + ("." + "".join("xyz"[i] for i in index) if lettered else _brackets(index))


def _brackets(index: tuple[int, ...]) -> str:
    return "".join(f"[{i}]" for i in index)


def _spellings(setup: Setup, name: str) -> Iterator[list[str]]:
    """The paths that a name may stand for. Those of one list are equally likely."""
    plain, terms = _plain(name), terms_of(setup.flow)
    head, _, rest = plain.partition(".")
    owners = {"flow": list(terms), "forces": [f"forces.{i}" for i in range(len(setup.forces))]}
    analytic = [f"{path}." for path, term in terms.items() if isinstance(term, AnalyticFlow)]
    for paths in ([plain], [f"{owner}.{rest}" for owner in owners.get(head, ())]):
        inner = [
            path.replace(owner, owner + "parameters.", 1)
            for path in paths
            for owner in analytic
            if path.startswith(owner)
        ]
        yield from [paths + inner] if len(paths) > 1 else [paths, inner]


def _matches(shapes: dict, full: str, name: str, per_track: bool) -> list[Parameter]:
    """What lies at the path `full`, which the user calls `name`."""
    if below := [path for path in shapes if "." in full and path.startswith(full + ".")]:
        pairs = [(path, name + path.removeprefix(full)) for path in below]
        return [param for pair in pairs for param in _matches(shapes, *pair, per_track)]
    for path, (leaf, shape) in shapes.items():
        if full == path:
            if np.prod(shape) > MOST_NUMBERS:
                raise InputError(
                    f"{name} holds {np.prod(shape)} numbers, and the limit is {MOST_NUMBERS}. "
                    "For more, optimise log_likelihood with its gradient."
                )
            return [Parameter(name, tuple(_slots(path, leaf, shape, name)), shape, per_track)]
        if full.startswith((path + ".", path + "[")):
            for slot in _slots(path, leaf, shape):
                if full in (slot.label, path + _brackets(slot.entry)):
                    return [Parameter(name, (slot._replace(label=name),), (), per_track)]
    return []


def _shown(path: str) -> str:
    return f"model.{path}" if path.startswith("forces.") else path


def _resolve(setup: Setup, name: str, per_track: bool) -> list[Parameter]:
    shapes = _shapes(setup)
    for paths in _spellings(setup, name):
        found = {p: params for p in paths if (params := _matches(shapes, p, name, per_track))}
        if len(found) > 1:
            raise InputError(f"{name} may be {' or '.join(map(_shown, found))}. Name one of them.")
        if found:
            return found.popitem()[1]
    plain, terms = _plain(name), terms_of(setup.flow)
    known = list(shapes) + [
        slot.label
        for path, (leaf, shape) in shapes.items()
        if plain.startswith(path) and 1 < np.prod(shape) <= 9
        for slot in _slots(path, leaf, shape)
    ]
    for path, term in terms.items():
        if isinstance(term, AnyLinearFlow):
            known = sorted({*known, f"{path}.gradient", f"{path}.uniform"})
    advice = ""
    if name.startswith("flow."):
        if any(isinstance(term, AnalyticFlow) for term in terms.values()):
            advice = " A flow's own are those of AnalyticFlow(velocity, parameters)."
    elif isinstance(setup.particles, Tracers):
        advice = " Tracers feel only the flow."
    elif plain.startswith(("forces", "model")) or (setup.forces and "." not in name):
        advice = (
            " To give a force parameters, make them the fields of an equinox.Module, or bind "
            "them as in jax.tree_util.Partial(force, stiffness=1.0)."
        )
    raise InputError(f"{unknown('parameter', name, map(_shown, known))}{advice}")


def _estimated_axes(estimate_position: object) -> str:
    if isinstance(estimate_position, bool | np.bool_):
        return "xyz" if estimate_position else ""
    if not isinstance(estimate_position, str) or set(estimate_position) - set("xyz"):
        raise InputError(
            f'estimate_position must be true, false or axes such as "xz", not '
            f"{estimate_position!r}."
        )
    return estimate_position


def choose(
    setup: Setup, shared: list[str], per_track: list[str], estimate_position: bool | str
) -> list[Parameter]:
    """The named parameters, and then the starting positions that no name covers."""
    params = [
        param
        for names, own in ((shared, False), (per_track, True))
        for name in names
        for param in _resolve(setup, name, own)
    ]
    uses = Counter((slot.leaf, slot.entry) for param in params for slot in param.slots)
    for slot in (slot for param in params for slot in param.slots):
        if uses[slot.leaf, slot.entry] > 1:
            raise InputError(f"{slot.label} is listed twice. Name it once, shared or per track.")
    (whole,) = _resolve(setup, POSITION, True)
    left = [
        slot
        for slot in whole.slots
        if slot.label[-1] in _estimated_axes(estimate_position) and not uses[slot.leaf, slot.entry]
    ]
    if len(left) == 3:
        params.append(whole._replace(asked=False))
    else:
        params += [Parameter(slot.label, (slot,), (), True, asked=False) for slot in left]
    if not params:
        raise InputError('There is nothing to fit: name a parameter, as in ["flow.rate"].')
    return params


def positive_slots(setup: Setup, params: list[Parameter], declared: list[str]) -> set[Slot]:
    """The slots that must stay above zero, by their physics or because the user says so."""
    paths = list(_POSITIVE)
    for path, term in terms_of(setup.flow).items():
        if isinstance(term, FlowWithRates):
            paths += [f"{path}.{field}" for field in POSITIVE + NON_NEGATIVE]
    fitted = {slot[:3]: slot for param in params for slot in param.slots}
    positive = {slot for slot in fitted.values() if slot.path in paths}
    for name in declared:
        named = []  # It may be spelt otherwise than where it is fitted.
        with suppress(InputError):
            named = [slot[:3] for param in _resolve(setup, name, False) for slot in param.slots]
        if not named or not fitted.keys() >= set(named):
            raise unknown("fitted parameter in `positive`", name, [p.name for p in params])
        positive.update(fitted[key] for key in named)
    return positive
