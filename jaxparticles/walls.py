"""Walls, and how far particles are from them."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_arguments,
    as_numbers,
    as_positive,
    as_scalar,
    known_value,
)
from jaxparticles.numerics.functions import frozen_array
from jaxparticles.numerics.products import Vector, materialised

Distance = Callable[[Float[Array, "3"]], Float[Array, ""]]


class Wall(eqx.Module):
    """A fixed wall, on which particles stick or bounce.

    A particle touches the wall when its centre is one radius, plus the roughness, from it. Until
    then it feels nothing, unless `drag` is set. The wall does not change the flow.

    Args:
        point: A point of a plane wall, in m.
        normal: The plane's normal, of any length, pointing into the fluid.
        distance: In place of a plane, a function `distance(x)` of one point, written with
            `jax.numpy`. It gives the distance to the wall in m, positive in the fluid.
        surface: In place of a plane, a surface of triangles.
        restitution: The share of its normal velocity with which a particle bounces back, from 0
            to 1. Without it, particles stick, and get the status `DEPOSITED`.
        outlet: Whether this is an opening. A particle whose centre crosses it stops there, with
            the status `ESCAPED`.
        drag: Whether the drag rises near the wall, as it does near a plane. It needs a roughness.
        roughness: The gap between particle and wall at which they touch, in m.

    Example:
        >>> air = jp.Fluid(density=1.2, viscosity=1.8e-5, gravity=(0, 0, -9.81))
        >>> drop = jp.Spheres(radius=1e-5, density=1000.0, position=(0, 0, 0.01))
        >>> floor = jp.Wall(point=(0, 0, 0), normal=(0, 0, 1))
        >>> result = jp.simulate(jp.flows.shear(), air, drop, [0, 1], model="stokes", walls=[floor])
        >>> print(jp.Status(int(result.status[0])).name, f"after {result.stop_time[0]:.2f} s")
        DEPOSITED after 0.83 s
    """

    point: Numbers | None
    normal: Numbers | None
    distance: Distance | None
    restitution: Numbers | None
    surface: None = None
    outlet: bool = eqx.field(static=True, default=False)
    drag: bool = eqx.field(static=True, default=False)
    roughness: Numbers = 0.0

    def __init__(
        self,
        point: ArrayLike | None = None,
        normal: ArrayLike | None = None,
        *,
        distance: Distance | None = None,
        surface: object = None,
        restitution: ArrayLike | None = None,
        outlet: bool = False,
        drag: bool = False,
        roughness: ArrayLike = 0,
    ) -> None:
        if surface is not None:
            raise InputError("A wall cannot be a surface yet.")
        self.surface = None
        if not (point is None) == (normal is None) == (distance is not None):
            raise InputError("A wall needs either a point and a normal, or a distance function.")
        self.point = None if point is None else _as_vector("point", point)
        self.normal = None if normal is None else _as_vector("normal", normal)
        if (known := known_value(self.normal)) is not None and not known.any():
            raise InputError("A wall's normal must not be zero.")
        self.distance = None if distance is None else _as_distance(distance)
        self.restitution = None if restitution is None else as_scalar("restitution", restitution)
        if (known := known_value(self.restitution)) is not None and not 0 <= known <= 1:
            raise InputError(f"restitution must be from 0 to 1, not {known:g}.")
        self.outlet, self.drag = _as_switch("outlet", outlet), _as_switch("drag", drag)
        self.roughness = as_positive("roughness", roughness, or_zero=True)
        known = known_value(self.roughness)
        if self.outlet and (restitution is not None or self.drag or bool(known)):
            raise InputError(
                "An outlet is an opening, so it takes no restitution, drag or roughness."
            )
        if self.drag and known is not None and known == 0:
            raise InputError(
                "drag=True needs a roughness above 0, such as a thousandth of the radius. The drag "
                "grows without bound as the gap closes, so nothing would reach a smooth wall."
            )


Walls: TypeAlias = tuple[Wall, ...]


def _as_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"A wall's {name} must be True or False, not {value!r:.60}.")
    return bool(value)


def _as_vector(name: str, value: ArrayLike) -> Numbers:
    vector = as_numbers(name, value)
    if vector.shape != (3,):
        raise InputError(f"A wall's {name} must have shape (3,), not {vector.shape}.")
    return vector


def _as_distance(distance: Distance) -> Distance:
    if not callable(distance):
        raise InputError(f"distance must be a function distance(x), not {distance!r:.60}.")
    try:
        shape = jax.eval_shape(lambda x: jnp.asarray(distance(x)), jnp.zeros(3)).shape
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "A wall's distance is compiled, so it must be written with jax.numpy: use jnp.where "
            "in place of if."
        ) from error
    if shape != ():
        raise InputError(f"A wall's distance must return one number, not shape {shape}.")
    return distance


def as_walls(walls: Wall | Iterable[Wall] | None) -> Walls:
    """None, one wall, or several."""
    listed = () if walls is None else tuple(walls) if isinstance(walls, Iterable) else (walls,)
    if not all(isinstance(wall, Wall) for wall in listed):
        raise InputError(f"walls must be a list of Wall objects, not {walls!r:.60}.")
    return listed


def frozen_wall(wall: Wall, dtype: np.dtype) -> Wall:
    """The wall as the time loop takes it, with its function as it behaves now."""
    wall = as_arguments(wall, dtype)
    if wall.distance is None:
        return wall
    distance = frozen_array(wall.distance, np.zeros(3, dtype))
    return eqx.tree_at(lambda wall: wall.distance, wall, distance)


def can_bounce(walls: Walls) -> bool:
    return any(wall.restitution is not None for wall in walls)


def along(vector: Array, direction: Array) -> Array:
    """The scalar product over the components, which are the last axis but one."""
    return sum(
        (vector[..., i, :] * direction[..., i, :] for i in (1, 2)),
        vector[..., 0, :] * direction[..., 0, :],
    )


def distance_to(wall: Wall, position: Vector) -> tuple[Float[Array, " n"], Vector]:
    """The signed distance, and its gradient."""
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


def gaps(
    walls: Walls, position: Vector, radius: Array
) -> tuple[Float[Array, "wall n"], Float[Array, "wall 3 n"]]:
    """From each wall to the particles' surfaces, along the wall's unit normal; and that normal."""
    distances, gradients = zip(*(distance_to(wall, position) for wall in walls), strict=True)
    gradient = jnp.stack(gradients)
    size = jnp.sqrt(along(gradient, gradient))
    size = jnp.where(size > 0, size, 1)
    gap = [d - contact_distance(wall, radius) for wall, d in zip(walls, distances, strict=True)]
    return jnp.stack(gap) / size, gradient / size[:, None]


def gap_rounding(position: Vector, radius: Array) -> Float[Array, " n"]:
    """A gap smaller than this may be due to rounding alone."""
    return 4 * float(np.finfo(position.dtype).eps) * (abs(position).sum(axis=0) + radius)


def overlaps(walls: Walls, position: Vector, radius: Array) -> Array:
    """(wall, particle): whether a particle reaches into a wall, or its distance is undefined."""
    return ~(gaps(walls, position, radius)[0] >= -gap_rounding(position, radius))
