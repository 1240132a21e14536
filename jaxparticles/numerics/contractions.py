"""Sums over short axes, written out so that they fuse, and so do their derivatives."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxparticles.numerics.products import held


def _letters(spec: str) -> list[str]:
    return spec.replace("->", ",").split(",")


def _written_out(a: Array, b: Array, *, spec: str) -> Array:
    left, right, kept = _letters(spec)
    sizes = dict(zip(left, a.shape, strict=False)) | dict(zip(right, b.shape, strict=False))
    summed = [axis for axis in left if axis not in kept]

    def part(values: Array, own: str, places: tuple[int, ...]) -> Array:
        at = dict(zip(summed, places, strict=True))
        values = values[tuple(at.get(axis, slice(None)) for axis in own)]
        own = "".join(axis for axis in own if axis in kept)
        order = [own.index(axis) for axis in kept if axis in own]
        values = values.transpose(*order, *range(len(own), values.ndim))
        return jnp.expand_dims(values, [i for i, axis in enumerate(kept) if axis not in own])

    places = itertools.product(*(range(sizes[axis]) for axis in summed))
    first, *others = (part(a, left, at) * part(b, right, at) for at in places)
    return sum(others, first)


def _shaped(*arguments: jax.core.ShapedArray, spec: str) -> jax.core.ShapedArray:
    specs = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments)
    result = jax.eval_shape(partial(_written_out, spec=spec), *specs)
    return jax.core.ShapedArray(result.shape, result.dtype)


def _transposed(which: int, cotangent: Array, *arguments: Any, spec: str) -> Array:
    *given, kept = _letters(spec)
    spec = f"{kept},{given[1 - which]}->{given[which]}"
    return held(contract(spec, held(cotangent), arguments[1 - which]))


def _batched(arguments: tuple, axes: tuple, *, spec: str) -> tuple[Array, int]:
    return jax.vmap(partial(_written_out, spec=spec), tuple(axes))(*arguments), 0


_contract_p = Primitive("contract")
_contract_p.def_impl(_written_out)
_contract_p.def_abstract_eval(_shaped)
ad.defbilinear(_contract_p, partial(_transposed, 0), partial(_transposed, 1))
batching.primitive_batchers[_contract_p] = _batched
mlir.register_lowering(_contract_p, mlir.lower_fun(_written_out, multiple_results=False))


def contract(spec: str, a: Array, b: Array) -> Array:
    """`jnp.einsum` for each particle. The `spec` leaves out the particle's axis, which is last."""
    return _contract_p.bind(a, b, spec=spec)
