"""Sums over short axes, written out so that they fuse, and so do their derivatives."""

import itertools
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from jaxparticles.numerics.products import bilinear, held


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


def _transposed(which: int, cotangent: Array, other: Array, shape: tuple, *, spec: str) -> Array:
    *given, kept = _letters(spec)
    return held(contract(f"{kept},{given[1 - which]}->{given[which]}", held(cotangent), other))


_contract = bilinear(_written_out, partial(_transposed, 0), partial(_transposed, 1))


def contract(spec: str, a: Array, b: Array) -> Array:
    """`jnp.einsum` for each particle. The `spec` leaves out the particle's axis, which is last."""
    return _contract(a, b, spec=spec)
