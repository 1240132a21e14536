"""Random numbers that are a function of the seed, the particle and the step alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxparticles.numerics.products import materialised
from jaxparticles.numerics.trigonometry import sin_cos

# Each step has a stream of pairs of numbers. These are the first places of each use.
MOVE, WALLS, SAVES = 0, 2, 2**30
_LEVELS = 8  # of a bridge. Saves that are closer than 2⁻⁸ steps are too strongly correlated.


def threefry(key: tuple[Array, Array], x: Array, y: Array) -> tuple[Array, Array]:
    """Threefry-2x32 of Salmon et al. (2011), as JAX has it.

    JAX's own is a loop on a CPU, which is slower, and which fails under `vmap` over a key.
    """
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + keys[0], y + keys[1]
    for block in range(1, 6):
        for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ ((y << turn) | (y >> (32 - turn)))
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + np.uint32(block)
    return x, y


@partial(jax.jit, static_argnames="dtype")  # so that it is traced once
def uniform(
    seed: Array, particle: Int[Array, " n"], step: Array, place: Array | int, dtype: np.dtype
) -> Float[Array, "2 ... n"]:
    """Strictly between 0 and 1."""
    seed, particle, step, place = (jnp.asarray(v, np.uint32) for v in (seed, particle, step, place))
    dropped = 0 if dtype == np.float64 else 9  # or the largest would round to one
    bits = (word >> dropped for word in threefry((seed, particle), step, place))
    return jnp.stack([materialised((b.astype(dtype) + 0.5) * 2.0 ** (dropped - 32)) for b in bits])


def normal(
    seed: Array, particle: Int[Array, " n"], step: Array, place: Array | int, dtype: np.dtype
) -> Float[Array, "4 ... n"]:
    """Standard normal ones, from this `place` and the next, by Box and Muller's method."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, (particle, step, place)))
    places = place + jnp.arange(2, dtype=np.int32).reshape(2, *[1] * len(shape))
    size, turn = uniform(seed, particle, step, places, dtype)
    size = materialised(jnp.sqrt(-2 * jnp.log(size)))
    return jnp.concatenate([size * part for part in sin_cos(2 * np.pi * turn)])


def bridge(
    seed: Array, particle: Int[Array, " n"], step: Array, fraction: Float[Array, "save n"]
) -> Float[Array, "3 save n"]:
    """A Brownian path that is zero at both ends of a step, at this fraction of it.

    Lévy's halving makes all the saves within a step lie on one path.
    """

    def halved(level: Array, carry: tuple) -> tuple:
        node, share, early, late = carry
        drawn = normal(seed, particle, step, SAVES + 2 * node, fraction.dtype)[:3]
        drawn = drawn * jnp.exp2(-level.astype(fraction.dtype) / 2)
        # The last level goes straight to the save, so that its spread is exact.
        cut = jnp.where(level == _LEVELS, share, 0.5)
        middle = early + cut * (late - early) + jnp.sqrt(cut * (1 - cut)) * drawn
        is_late = share >= cut
        ends = jnp.where(is_late, middle, early), jnp.where(is_late, late, middle)
        return 2 * node + is_late, 2 * share - is_late, *ends

    zero = jnp.zeros((3, *fraction.shape), fraction.dtype)
    first = jnp.ones(fraction.shape, np.int32), fraction, zero, zero
    # Saves often lie on nodes.
    levels = jnp.where(((fraction > 0) & (fraction < 1)).any(), _LEVELS + 1, 0)
    return lax.fori_loop(0, levels.astype(np.int32), halved, first)[2]
