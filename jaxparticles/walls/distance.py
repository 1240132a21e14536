"""How far particles are from walls."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.numerics.products import Vector, materialised
from jaxparticles.walls.queries import SKIN, nearest, rounding_of
from jaxparticles.walls.wall import Wall, Walls


def along(vector: Array, direction: Array) -> Array:
    """The scalar product over the components, which are the last axis but one."""
    return sum(
        (vector[..., i, :] * direction[..., i, :] for i in (1, 2)),
        vector[..., 0, :] * direction[..., 0, :],
    )


def distance_to(
    wall: Wall, position: Vector, within: Array | float = np.inf
) -> tuple[Float[Array, " n"], Vector]:
    """The distance, and its gradient.

    It is negative behind a plane or a function, but never behind a surface, which may have fluid on
    both sides: only `contacts` tells whether a move has crossed one. A surface is far cheaper if
    only distances `within` some length matter. Beyond, it gives that length and no gradient.
    """
    if wall.surface is not None:
        return nearest(wall.surface, position, jnp.asarray(within, position.dtype))[:2]
    dtype, function = position.dtype, wall.distance
    if function is None:
        point, normal = (jnp.asarray(v, dtype)[:, None] for v in (wall.point, wall.normal))
        normal = normal / abs(normal).max()  # so that its square cannot underflow
        normal = normal / jnp.sqrt(along(normal, normal))
        return along(position - point, normal), jnp.broadcast_to(normal, position.shape)
    # The gradients of max and hypot compare numbers, which XLA must not compute in two ways.
    one = jax.value_and_grad(lambda x: jnp.asarray(function(x), dtype))
    distance, gradient = jax.vmap(one, 1, (0, 1))(materialised(position))
    # On the axis of a pipe, for one, the distance has no gradient.
    return distance, jnp.where(jnp.isfinite(gradient), gradient, 0)


def contact_distance(wall: Wall, radius: Array) -> Array:
    """How far from the wall a particle's centre is when it touches, or escapes."""
    if wall.outlet:
        return jnp.zeros_like(radius)
    return radius + jnp.asarray(wall.roughness, jnp.result_type(radius))


def kept_distance(wall: Wall, radius: Array) -> Array:
    """The same, except that even a point stays clear of a surface's rounding."""
    reach = contact_distance(wall, radius)
    if wall.surface is None:
        return reach
    return jnp.maximum(reach, SKIN * rounding_of(wall.surface, reach.dtype))


def gaps(
    walls: Walls, position: Vector, radius: Array, within: Array | float = np.inf
) -> tuple[Float[Array, "wall n"], Float[Array, "wall 3 n"]]:
    """From each wall to the particles' surfaces, along the wall's unit normal; and that normal.

    A surface's gap is right only `within` that length, and its normal is zero beyond.
    """
    reaches = [kept_distance(wall, radius) for wall in walls]
    found = [distance_to(w, position, r + within) for w, r in zip(walls, reaches, strict=True)]
    distances, gradients = zip(*found, strict=True)
    gradient = jnp.stack(gradients)
    size = jnp.sqrt(along(gradient, gradient))
    size = jnp.where(size > 0, size, 1)
    gap = [distance - reach for distance, reach in zip(distances, reaches, strict=True)]
    return jnp.stack(gap) / size, gradient / size[:, None]


def gap_rounding(position: Vector, radius: Array) -> Float[Array, " n"]:
    """A gap smaller than this may be due to rounding alone."""
    return 4 * float(np.finfo(position.dtype).eps) * (abs(position).sum(axis=0) + radius)
