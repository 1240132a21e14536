"""The push of walls that particles rest on. It has no friction, and never pulls."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector
from jaxparticles.walls import Walls, along, gaps

_MOST_SWEEPS = 500  # enough for a groove of about 15°
_CONVERGED = 1e-6
_PARALLEL = 1e-4  # the squared sine of the angle below which two walls count as one


def reaction(
    normals: Float[Array, "wall 3 n"],
    excess: Float[Array, "wall n"],
    touching: Bool[Array, "wall n"],
    held: Bool[Array, "wall n"],
) -> tuple[Vector, Bool[Array, "wall n"]]:
    """The least change of a vector after which its `excess` along no touching normal is negative.

    Where a wall is `held`, the excess becomes zero. Also returns which walls push or hold.
    """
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
    return carry[1], touching & (held | (carry[2] > 0))


def tangential(
    vectors: Float[Array, "row 3 n"],
    normals: Float[Array, "wall 3 n"],
    touching: Bool[Array, "wall n"],
) -> Float[Array, "row 3 n"]:
    """The vectors without their parts along the touching normals."""
    axes: list[Vector] = []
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
    gap, normals = gaps(walls, position, radius)
    change, pushed = reaction(normals, gap, jnp.isfinite(gap), held)
    return position + change, normals, pushed
