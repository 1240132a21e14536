"""Users' functions, as they behave now.

JAX reuses a compilation for the same function object, even if a global that it reads has changed,
and compiles again for an equal function that is a new object. So each call traces users' functions
anew. What they do picks the compilation, and the numbers that they read become its arguments.
"""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jaxparticles.numerics.arrays import at_full_precision, is_traced

T = TypeVar("T")
Place = tuple[int, int]  # of a number that is written in a formula: its equation, and its operand

# Plain numbers become arguments of these alone. An exponent, for one, lets XLA simplify.
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "max", "min", "lt", "le", "gt", "ge", "jit"}
_ARITHMETIC |= {"sin", "cos", "exp", "log", "sqrt", "broadcast_in_dim", "convert_element_type"}
_OWN_RULES = ("custom_jvp_call", "custom_vjp_call")


def _bound(jaxpr: Jaxpr, equation: JaxprEqn, operands: list) -> list[Array]:
    """JAX's own interpreter, on this one equation, knows every kind of primitive."""
    pairs = zip(equation.invars, operands, strict=True)
    named = {name: value for name, value in pairs if not isinstance(name, Literal)}
    single = jaxpr.replace(
        constvars=[],
        invars=list(named),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(single, [], *named.values())


def interpreted(
    jaxpr: Jaxpr, inputs: list, rule: Callable[[int, JaxprEqn, list], list[Array] | None]
) -> list[Array]:
    """The outputs of a traced function. `rule` may give an equation's results in its place."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(name: Var | Literal) -> Any:
        return name.val if isinstance(name, Literal) else values[name]

    for number, equation in enumerate(jaxpr.eqns):
        operands = [read(name) for name in equation.invars]
        results = rule(number, equation, operands)
        results = _bound(jaxpr, equation, operands) if results is None else results
        values.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()  # equal to nothing else
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()


def is_key(value: object) -> bool:
    """Whether this is one of JAX's random keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _setting(value: Any) -> Hashable:
    """What one parameter of an equation is compared by."""
    if hasattr(value, "eqns"):
        constants = tuple(map(_digest, getattr(value, "consts", ())))
        return _structure(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _digest(value)
    try:
        return hash(value), value
    except TypeError:
        return object()


def _structure(jaxpr: Jaxpr, skipped: tuple[Place, ...] = ()) -> Hashable:
    """Equal for two traces that do the same, apart from the `skipped` numbers."""
    numbers = {name: i for i, name in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    found: list[Hashable] = [tuple(name.aval for name in numbers)]

    def operand(name: Var | Literal, place: Place | None = None) -> Hashable:
        if not isinstance(name, Literal):
            return numbers[name]
        return name.aval, None if place in skipped else _digest(name.val)

    for i, equation in enumerate(jaxpr.eqns):
        settings = equation.params
        if equation.primitive.name in _OWN_RULES:  # each trace wraps their rules anew
            settings = {k: v for k, v in settings.items() if hasattr(v, "eqns")}
        operands = tuple(operand(name, (i, j)) for j, name in enumerate(equation.invars))
        found.append((equation.primitive, operands, _setting(sorted(settings.items()))))
        numbers |= {name: len(numbers) + j for j, name in enumerate(equation.outvars)}
    return *found, tuple(map(operand, jaxpr.outvars))


def _has_own_rule(equation: JaxprEqn) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive.name in _OWN_RULES or any(map(_has_own_rule, inner))


def _rule(jaxpr: Jaxpr, equation: JaxprEqn) -> Hashable:
    """A rule of one's own for a derivative shows only in the trace of that derivative."""

    def slope(operands: list) -> PyTree:
        varied, fixed = eqx.partition(operands, eqx.is_inexact_array)
        bound = partial(_bound, jaxpr, equation)
        return jax.jvp(lambda varied: bound(eqx.combine(varied, fixed)), (varied,), (varied,))[1]

    try:
        return _setting(jax.make_jaxpr(slope)([name.aval for name in equation.invars]))
    except (TypeError, ValueError, NotImplementedError):
        return None  # It has no derivative that a run could use.


@dataclass(frozen=True)
class _Formula:
    """What a function does with its numbers. Equal formulas share a compilation."""

    structure: Hashable = field(repr=False)
    outputs: Any  # their tree
    places: tuple[Place, ...]
    jaxpr: Jaxpr = field(compare=False, repr=False)
    cached_hash: int = field(compare=False, repr=False)

    def __hash__(self) -> int:
        return self.cached_hash


class Frozen(eqx.Module):
    """A function as it was when it was traced, for arguments of the same shapes."""

    written: list  # the numbers that stand in its formula
    held: list  # the arrays that it holds or reads
    formula: _Formula = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        jaxpr, given = self.formula.jaxpr, [*self.held, *jax.tree.leaves(arguments)]
        written = dict(zip(self.formula.places, self.written, strict=True))

        def rule(i: int, equation: JaxprEqn, operands: list) -> list[Array] | None:
            if not any((i, j) in written for j in range(len(operands))):
                return None
            operands = [written.get((i, j), value) for j, value in enumerate(operands)]
            results = equation.primitive.bind(*operands, **equation.params)
            return results if equation.primitive.multiple_results else [results]

        pairs = zip(given, jaxpr.invars, strict=True)
        inputs = [v if is_key(v) else jnp.asarray(v, name.aval.dtype) for v, name in pairs]  # type: ignore[attr-defined]
        outputs = map(jnp.asarray, interpreted(jaxpr, inputs, rule))
        return jax.tree.unflatten(self.formula.outputs, outputs)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result, if that is one array."""
        return self.formula.jaxpr.outvars[0].aval.shape  # type: ignore[attr-defined]

    def reads(self, *marks: PyTree) -> bool:
        """Whether the result depends on an argument that is True in `marks`."""
        jaxpr = self.formula.jaxpr
        used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][len(self.held) :]
        return any(a and b for a, b in zip(used, jax.tree.leaves(marks), strict=True))


def _is_parameter(equation: JaxprEqn, name: Var | Literal) -> bool:
    """Zeros and ones stay in a formula, since they let XLA drop work. An amplitude does not."""
    if not isinstance(name, Literal) or equation.primitive.name not in _ARITHMETIC:
        return False
    value = np.asarray(name.val)
    plain = (0,) if equation.primitive.name == "mul" else (0, 1)
    return value.dtype.kind == "f" and value.ndim == 0 and abs(value) not in plain


@at_full_precision
def frozen(function: Callable, *examples: PyTree, is_differentiated: bool = True) -> Frozen:
    """The function as it behaves now. The `examples` need only shapes and dtypes."""
    arrays, static = eqx.partition(function, eqx.is_array)

    def call(arrays: PyTree, examples: tuple) -> PyTree:
        return eqx.combine(arrays, static)(*examples)

    traced, shapes = jax.make_jaxpr(call, return_shape=True)(arrays, examples)
    jaxpr = traced.jaxpr.replace(
        constvars=[],
        invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars],
        debug_info=traced.jaxpr.debug_info.with_unknown_names(),
    )
    written = {
        (i, j): np.array(name.val, name.aval.dtype)  # type: ignore[union-attr]
        for i, equation in enumerate(jaxpr.eqns)
        for j, name in enumerate(equation.invars)
        if _is_parameter(equation, name)
    }
    structure = _structure(jaxpr, places := tuple(written))
    if is_differentiated:
        structure = structure, *(_rule(jaxpr, e) for e in jaxpr.eqns if _has_own_rule(e))
    formula = _Formula(structure, jax.tree.structure(shapes), places, jaxpr, hash(structure))
    # Copies, since a NumPy array can be changed in place.
    held = [*traced.consts, *jax.tree.leaves(arrays)]
    held = [c if isinstance(c, jax.Array) else np.array(c) for c in held]
    return Frozen(list(written.values()), held, formula)


def _as_array(function: Callable, x: Array) -> Array:
    return jnp.asarray(function(x), x.dtype)


def frozen_array(function: Callable, example: np.ndarray) -> Frozen:
    """For a function of one array, whose result becomes an array of the same dtype."""
    return frozen(eqx.Partial(_as_array, function), example)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Fingerprint:
    """Equal for two calls only if they do the same, with the same numbers from outside."""

    key: Hashable = field(repr=False)
    reads_tracers: bool = False


def fingerprint(function: Callable, *arguments: PyTree) -> Fingerprint:
    """For methods of users' classes, which cannot be replaced by `frozen` ones."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    now = frozen(
        lambda arrays: function(*eqx.combine(arrays, static)), arrays, is_differentiated=False
    )
    return Fingerprint((now.formula, tuple(map(_digest, now.written + now.held))), is_traced(now))


def has_users_code(tree: PyTree) -> bool:
    """Whether a tree holds a function that is not `Frozen`, or an object of a user's class."""

    def is_foreign(node: object) -> bool:
        return isinstance(node, eqx.Module) and not type(node).__module__.startswith(
            "jaxparticles."
        )

    return any(is_foreign(x) or callable(x) for x in jax.tree.leaves(tree, is_leaf=is_foreign))


_called = eqx.filter_jit(lambda function: function())


def jit_afresh(function: Callable[..., T]) -> Callable[..., T]:
    """`filter_jit` for a small function whose arguments may hold users' code."""
    compiled = eqx.filter_jit(function)

    @wraps(function)
    def call(*arguments: PyTree) -> T:
        if has_users_code(arguments):
            return _called(frozen(eqx.Partial(function, *arguments), is_differentiated=False))
        return compiled(*arguments)

    return call
