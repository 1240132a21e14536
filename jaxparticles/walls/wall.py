"""A wall, as the user describes it."""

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
from jaxparticles.walls.surface import Surface, SurfaceLike, as_surface

Distance = Callable[[Float[Array, "3"]], Float[Array, ""]]


class Wall(eqx.Module):
    """A fixed wall, on which particles stick or bounce, or through which they leave.

    A particle touches the wall when its centre is one radius, plus the roughness, from it. Until
    then it feels nothing, unless `drag` is set. The wall does not change the flow.

    Args:
        point: A point of a plane wall, in m.
        normal: The plane's normal, of any length, pointing into the fluid.
        distance: In place of a plane, a function `distance(x)` of one point, written with
            `jax.numpy`. It gives the distance to the wall in m, positive in the fluid.
        surface: In place of a plane, the path of an STL, OBJ or PLY file, or `(points, triangles)`
            with the shapes (p, 3) and (k, 3). Seen from the fluid, each triangle's corners run
            anticlockwise. The shapes (p, 2) and (k, 2) give a curve of segments, which extends
            along z and has the fluid on its left. A surface may be open, and both its sides
            stop particles.
        length_unit: The unit of the surface's points: "m", "cm", "mm", "um", "nm" or "in".
            Without it, they are in metres.
        flip: Whether to turn the surface's normals round.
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
    surface: Surface | None = None
    outlet: bool = eqx.field(static=True, default=False)
    drag: bool = eqx.field(static=True, default=False)
    roughness: Numbers = 0.0

    def __init__(
        self,
        point: ArrayLike | None = None,
        normal: ArrayLike | None = None,
        *,
        distance: Distance | None = None,
        surface: SurfaceLike | None = None,
        length_unit: str | None = None,
        flip: bool = False,
        restitution: ArrayLike | None = None,
        outlet: bool = False,
        drag: bool = False,
        roughness: ArrayLike = 0,
    ) -> None:
        shapes = sum(given is not None for given in (point, distance, surface))
        if shapes != 1 or (point is None) != (normal is None):
            raise InputError(
                "A wall needs either a point and a normal, or a distance function, or a surface."
            )
        if (_as_switch("flip", flip) or length_unit is not None) and surface is None:
            raise InputError("length_unit and flip apply only to a wall that is a surface.")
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
        self.surface = None if surface is None else as_surface(surface, length_unit, flip)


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
