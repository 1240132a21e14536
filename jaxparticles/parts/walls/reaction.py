"""The push of walls that particles rest on. It has no friction, and never pulls."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector
from jaxparticles.walls import Walls, along, gaps

_MOST_SWEEPS = 500  # enough for a groove of about 15°
_CONVERGED = 1e-6
_PARALLEL = 1e-4  # the squared sine of the angle below which two walls count as one


def _by_row(flags: Bool[Array, "wall n"], normals: Float[Array, "row 3 n"]) -> Array:
    """In a corner of a surface, one wall has several normals: row i belongs to wall i mod walls."""
    if len(flags) == len(normals):
        return flags
    return jnp.tile(flags, (len(normals) // len(flags), 1)) & normals.any(axis=1)


def reaction(
    normals: Float[Array, "row 3 n"],
    excess: Float[Array, "row n"],
    touching: Bool[Array, "wall n"],
    held: Bool[Array, "wall n"],
) -> tuple[Vector, Bool[Array, "wall n"]]:
    """The least change of a vector after which its `excess` along no touching normal is negative.

    Where a wall is `held`, the excess becomes zero. Also returns which walls push or hold.
    """
    walls, touching, held = len(touching), _by_row(touching, normals), _by_row(held, normals)
    excess = jnp.where(touching, excess, 0)

    def sweep(carry: tuple) -> tuple:
        count, change, old, _ = carry
        pushes = []
        for i, normal in enumerate(normals):
            push = old[i] - excess[i] - along(change, normal)
            push = jnp.where(touching[i] & (held[i] | (push > 0)), push, 0)
            change = change + (push - old[i]) * normal
            pushes.append(push)
        new = jnp.stack(pushes)
        return count + 1, change, new, (abs(new - old) > _CONVERGED * abs(new).max(axis=0)).any()

    carry = sweep((0, jnp.zeros_like(normals[0]), jnp.zeros_like(excess), True))
    if len(normals) > 1:  # in a corner, each wall's push changes the others'
        carry = lax.while_loop(lambda c: c[3] & (c[0] < _MOST_SWEEPS), sweep, carry)
    acts = touching & (held | (carry[2] > 0))
    return carry[1], acts.reshape(-1, walls, acts.shape[-1]).any(axis=0)


def tangential(
    vectors: Float[Array, "k 3 n"],
    normals: Float[Array, "row 3 n"],
    touching: Bool[Array, "wall n"],
) -> Float[Array, "k 3 n"]:
    """The vectors without their parts along the touching normals."""
    axes: list[Vector] = []
    touching = _by_row(touching, normals)
    for i, normal in enumerate(normals):
        for axis in axes:
            normal = normal - along(normal, axis) * axis
        size = along(normal, normal)
        axes.append(jnp.where(touching[i] & (size > _PARALLEL), normal * lax.rsqrt(size), 0))
        vectors = vectors - along(vectors, axes[-1])[:, None] * axes[-1]
    return vectors


def outside(
    walls: Walls, position: Vector, radius: Array, held: Bool[Array, "wall n"]
) -> tuple[Vector, Float[Array, "wall 3 n"], Bool[Array, "wall n"]]:
    """The nearest position that is in no wall and on those `held`, the normals, and who pushed."""
    gap, normals = gaps(walls, position, radius, within=jnp.where(held.any(axis=0), jnp.inf, 0))
    change, pushed = reaction(normals, gap, jnp.isfinite(gap), held)
    return position + change, normals, pushed
