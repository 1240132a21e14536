"""Input that may be concrete or traced: conversion, inspection and checks."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from jaxparticles.errors import InputError
from jaxparticles.numerics.gathering import gathered

P = ParamSpec("P")
T = TypeVar("T")

# A NumPy array, which keeps float64 whatever JAX's setting is, or a JAX array or tracer.
# Their union would fail every check on the operators that both have, so it stays open.
Numbers: TypeAlias = Any
# What a user may give for an array: a number, nested lists of numbers, or an array.
ArrayLike: TypeAlias = float | np.generic | np.ndarray | jax.Array | Sequence["ArrayLike"]


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_new_thread(function: Callable[[], T]) -> T:
    """Call a function outside any trace and any context, which JAX keeps by thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


_NO_TRACE = in_new_thread(get_opaque_trace_state)


def is_transforming() -> bool:
    """Whether `jit`, `vmap` or a derivative is at work, perhaps on a value in some closure."""
    return get_opaque_trace_state() != _NO_TRACE


def known_value(value: Numbers) -> np.ndarray | None:
    """The value, which `grad` and `jacfwd` leave readable; None under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    if isinstance(value, jax.Array):
        return gathered(value)
    return None if value is None else np.asarray(value)


def known_values(tree: PyTree) -> PyTree:
    """The tree with NumPy's arrays in place of tracers; None if any of them cannot be read."""
    leaves, structure = jax.tree.flatten(tree)
    known = [known_value(x) if isinstance(x, jax.core.Tracer) else x for x in leaves]
    return None if any(x is None for x in known) else jax.tree.unflatten(structure, known)


def as_arguments(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Python floats become arrays, so that new values need no new compilation."""

    def one(leaf: Numbers) -> Numbers:
        wide = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.float64
        return np.asarray(leaf, dtype) if wide or isinstance(leaf, float) else leaf

    return jax.tree.map(one, tree)


def without_derivative(tree: PyTree) -> PyTree:
    """`lax.stop_gradient` for a tree that also holds functions and other constants."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def is_zero(value: Numbers) -> bool:
    """Whether this is a plain zero, which stands for a term that is absent."""
    return isinstance(value, int | float) and value == 0


def namespace(*arrays: Numbers) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def contract(subscripts: str, *arrays: Numbers) -> Numbers:
    """An einsum that accelerators may not round to half precision."""
    dtypes = [array.dtype for array in arrays if isinstance(array, jax.Array)]
    if not dtypes:
        return np.einsum(subscripts, *arrays, optimize=max(a.size for a in arrays) > 1000)
    return jnp.einsum(subscripts, *(jnp.asarray(a, dtypes[0]) for a in arrays), precision="highest")


def as_numbers(name: str, value: object, *, finite: bool = True) -> Numbers:
    """A floating-point array from user input. Concrete input stays on the host."""
    try:
        if is_traced(value):
            array: Numbers = jnp.asarray(value)
        elif isinstance(value, jax.Array) and len(value.devices()) > 1:
            array = value  # its sharding tells the solver which devices to use
        else:
            array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a rectangular array of numbers.") from error
    if not jnp.issubdtype(array.dtype, jnp.floating):
        if not jnp.issubdtype(array.dtype, jnp.integer):
            raise InputError(f"{name} must hold real numbers, not {value!r:.60}.")
        array = array.astype(float)
    known = known_value(array)
    if finite and known is not None and not np.isfinite(known).all():
        where = np.argwhere(~np.isfinite(known))[0].tolist() if known.ndim else None
        raise InputError(f"{name} holds NaN or infinity" + (f" at {where}." if where else "."))
    return array


def as_scalar(name: str, value: object) -> Numbers:
    """One finite number."""
    array = as_numbers(name, value)
    if array.shape != ():
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return array


def require_positive(name: str, value: Numbers, *, or_zero: bool = False) -> Numbers:
    """Refuse a value below zero, or at it. A value that cannot be read passes."""
    known = known_value(value)
    if known is not None and np.any(known < 0 if or_zero else known <= 0):
        bound = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {bound}, but holds {known.min():g}.")
    return value


def as_positive(name: str, value: object, *, or_zero: bool = False) -> Numbers:
    """One finite, positive number."""
    return require_positive(name, as_scalar(name, value), or_zero=or_zero)


def at_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """The function, with matrix products that accelerators may not round to half precision.

    This reaches the users' own functions that it calls, unless they name a precision themselves.
    """

    @wraps(function)
    def precise(*args: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **keywords)

    return precise


def default_platform() -> str:
    """Where JAX computes unless it is told otherwise, such as "cpu", "gpu" or "tpu"."""
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def host_device() -> jax.Device | None:
    """The CPU, unless JAX_PLATFORMS leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_host(function: Callable[..., T], *args: object) -> T:
    """Call with concrete arguments, in float64, outside any trace and on the CPU if JAX has it."""
    device = host_device()
    if device is None and jax.default_backend() == "tpu":
        raise InputError(
            "This flow's kernel is computed in float64, which a TPU does not have. Let JAX use "
            "the CPU too, with JAX_PLATFORMS=tpu,cpu."
        )

    def call() -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return function(*args)

    return in_new_thread(call)
