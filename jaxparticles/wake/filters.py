"""The operations of the wake's surrogate on channels of vectors or tensors.

The channel is the first axis and the particle the last. Each operation commutes with rotations
and reflections.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.numerics.contractions import contract
from jaxparticles.numerics.products import Matrix, Vector, dot, held
from jaxparticles.wake.fading import filter_shares

# B f = (πt)^(−1/2) [f + Σ share · (f − filter of f)], for filters with these rates in ln t.
LOG_RATES = 6.0 ** np.arange(8)
_SHARES = np.log(6) * np.sqrt(LOG_RATES / np.pi)
_SHARES[0] = 2 * (1 - (_SHARES / (1 + LOG_RATES))[1:].sum())  # which is exact for f = t


def identity(like: Array) -> Matrix:
    return jnp.eye(3, dtype=like.dtype)[:, :, None]


def mixed_with_transposes(weights: Array, tensors: Array) -> Array:
    plain, other = jnp.split(dot(weights, tensors), 2)
    return held(plain + other.swapaxes(1, 2))


def scaled(factors: Array, channels: Array) -> Array:
    axes = "cij"[: channels.ndim - 1]
    return contract(f"c,{axes}->{axes}", factors, channels)


def overlaps(channels: Array) -> Array:
    """The scalar products of each channel with itself and with its next two neighbours."""
    axes, twice = "cij"[: channels.ndim - 1], jnp.concatenate([channels, channels[:2]])
    others = (twice[k : k + len(channels)] for k in range(3))
    return jnp.stack([held(contract(f"{axes},{axes}->c", channels, v)) for v in others])


def _each(factors: Array, value: Array) -> Array:
    axes = "ij"[: value.ndim - 1]
    return contract(f"c,{axes}->c{axes}", factors, value)


def filtered(old: Array, z: Array, mean: Array, end: Array) -> Array:
    """A step of filters that all follow one value, each by its own `z`."""
    kept, on_mean, on_end = map(held, filter_shares(z))
    return held(scaled(kept, old) + _each(on_mean, mean) + _each(on_end, end))


def turning(old: Array, z: Array, mean: Array, end: Array, turn: Array, spin: Matrix) -> Array:
    """The same, while each turns by `turn` times the fluid's `spin` in this step.

    Such filters can hold inertial waves. The rotation is Cayley's, which keeps every length.
    """
    old, half = held(old + _each(z / 2, mean)), turn[:, None] / 2
    angle_squared = held(contract("ij,ij->", spin, spin) / 2)
    once = held(2 * half / (1 + half**2 * angle_squared))
    if mean.ndim == spin.ndim:
        square = held(contract("ij,jk->ik", spin, spin))
        rotation = held(identity(z) + _each(once, spin) + _each(once * half, square))
        old = held(contract("cij,cjk->cik", rotation, old))
        old = contract("cij,ckj->cik", old, rotation)
    else:
        moved = held(contract("ij,cj->ci", spin, old))
        old += scaled(once, moved) + scaled(once * half, contract("ij,cj->ci", spin, moved))
    return filtered(held(old), z, mean / 2, end)


def stretched(shapes: Array, tensors: Array, z: Array) -> tuple[Array, Array, Array]:
    """A step of shapes P of trace 1, which these `tensors` deform and which grow round again.

    Also returns each deformation over its growth, and about the logarithm of that growth. A vector
    that it carries cannot outgrow P, so it stays bounded. Yet it does not fade along P's longest
    axis, just as an old wake does not.
    """
    step = held(identity(z) + tensors + contract("cij,cjk->cik", tensors, tensors) / 2)
    half = held(contract("cij,cjk->cik", step, shapes))
    shrink = held(1 / contract("cij,cij->c", half, step))
    moved = scaled(held(shrink / (1 + z)), contract("cij,ckj->cik", half, step))
    shapes = moved + held(z / (1 + z))[:, None, None] * (identity(z) / 3)
    step = scaled(held(jnp.sqrt(shrink)), step)
    return held(shapes), held(step), 2 * (1 - shrink) / (1 + shrink)


def exchanged(groups: Array, angle: Array) -> Array:
    """Turn the first two channels of each group into one another, by about this `angle`.

    So a memory can fade and come back, as an old wake does when a deformation is undone.
    """
    scale = held(1 / (1 + angle**2 / 4))
    cosine, sine, zero = 2 * scale - 1, scale * angle, 0 * scale
    rows = (cosine, sine, zero), (-sine, cosine, zero), (zero, zero, 1 + zero)
    turn = held(jnp.stack([jnp.stack(row, axis=1) for row in rows], axis=1))
    return held(contract("cjk,cki->cji", turn, groups))


def basset_tail(filters: Array, slip: Vector, kept: Array, rate: Array) -> Vector:
    """√θ times the part of Basset's history that is much older than θ. `kept` is θ/t."""
    lost, unit = rate * (1 - kept) ** 2 / kept, jnp.sqrt(kept / np.pi)
    rates, shares = (v.astype(kept.dtype)[:, None] for v in (LOG_RATES, _SHARES))
    shares = held(shares * (lost / (lost + rates)) ** 2 * unit)
    slowest = unit * (lost / (lost + 0.5)) ** 2 * slip
    return held(slowest + contract("c,ci->i", shares, slip - filters))
