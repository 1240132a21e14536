"""Whether particles are released on the fluid's side of the walls."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import Numbers, known_value, known_values, without_derivative
from jaxparticles.numerics.products import Vector
from jaxparticles.walls.distance import contact_distance, gap_rounding, gaps
from jaxparticles.walls.queries import FILE_ROUNDING, Nearest, first_contact, nearest, rounding_of
from jaxparticles.walls.surface import Surface
from jaxparticles.walls.wall import Wall, Walls

_RAY = (0.6123, 0.7457, 0.2627)  # along no edge that a surface is likely to have
_FLIP = "Give the wall flip=True to turn them round."


def overlaps(walls: Walls, position: Vector, radius: Array) -> Bool[Array, "wall n"]:
    """Whether a particle reaches into a wall, or its distance is undefined."""
    return jnp.stack([_overlaps(wall, position, radius)[0] for wall in walls])


def _overlaps(wall: Wall, position: Vector, radius: Array) -> tuple[Array, Array | None]:
    """Also the `facing` of a surface's nearest triangle, which is zero for a particle on it."""
    if wall.surface is None:
        return ~(gaps((wall,), position, radius)[0][0] >= -gap_rounding(position, radius)), None
    surface, position, reach = without_derivative(
        (wall.surface, position, contact_distance(wall, radius))
    )
    near = nearest(surface, position, jnp.inf)
    too_near, facing, asks = _sides(surface, near, reach)
    if (known := known_value(asks)) is not None and not known.any():
        return too_near, facing  # which spares a compilation
    return too_near | _is_shut_out(surface, position, near, asks), facing


@jax.jit
def _sides(surface: Surface, near: Nearest, reach: Array) -> tuple[Array, Array, Array]:
    """Who is too near, the `facing`, and who seems to be behind a closed surface."""
    size = jnp.asarray(surface.tree.size, reach.dtype)
    slack = jnp.maximum(FILE_ROUNDING * size, 2 * rounding_of(surface, reach.dtype))
    facing = jnp.where(near.distance > slack, near.facing, 0)
    return ~(near.distance >= reach - slack), facing, surface.is_closed & (facing < 0)


@jax.jit
def _is_shut_out(surface: Surface, position: Vector, near: Nearest, asks: Array) -> Array:
    """Beside a sharp edge, the nearest triangle may face away from the fluid. A ray settles it."""
    zero = jnp.zeros_like(position)
    length = 3 * (near.distance + jnp.asarray(surface.tree.size, position.dtype))
    ray = jnp.asarray(_RAY, position.dtype)[:, None] * length
    met = first_contact(surface, (position, ray, zero, zero), zero[0], zero[0], asks)[1]
    return asks & jnp.where(met.found, met.facing < 0, surface.holds_fluid)


def check_release(walls: Walls, position: Numbers, radius: Numbers, dtype: np.dtype) -> None:
    """Refuse particles that are released inside a wall, and warn of a surface that looks wrong.

    `position` is (3, n).
    """
    position, radius = jnp.asarray(position, dtype), jnp.asarray(radius, dtype)
    found = [_overlaps(wall, position, radius) for wall in walls]
    for number, (wall, (overlap, facing)) in enumerate(zip(walls, found, strict=True)):
        if (inside := known_value(overlap)) is None:
            continue
        surface = None if wall.surface is None else known_values(wall.surface)
        doubts = []
        if surface is not None:
            doubts = _of_units(number, surface, known_value(position))
            if not doubts and (inside.any() or not (wall.outlet or surface.is_closed)):
                doubts = _of_normals(number, surface, known_value(facing), inside)
        if inside.any():
            raise InputError(
                f"Particle {inside.argmax()} is released inside wall {number}, or where its "
                f"distance is NaN ({inside.sum():,} in all). A centre must be at least one radius "
                "from each wall, on the side to which the normal points." + " ".join(["", *doubts])
            )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)


def _of_normals(number: int, surface: Surface, facing: Numbers, inside: np.ndarray) -> list[str]:
    text = f"All particles are released behind wall {number}, so its normals seem to be turned. "
    if surface.is_closed:
        return [text + _FLIP] * bool(inside.all() and (facing < 0).any())
    # Beyond the rim of an open surface, no side is the wrong one.
    if (facing <= 0).all() and (facing < -0.9).mean() > 0.5:
        return [f"{text}{_FLIP} The run is the same either way, since both sides stop particles."]
    return []


def _of_units(number: int, surface: Surface, position: Numbers) -> list[str]:
    """A surface in millimetres is far too large, and no particle may ever come near it."""
    if surface.has_unit:
        return []
    points = np.asarray(surface.points, float)
    spans, extent = np.sort(np.ptp(points, axis=0)), abs(position[: points.shape[1]]).max()
    # A floor may well be wide, but a body or a duct is seldom far thicker than the release.
    is_flat = spans[0] < 1e-6 * spans[1]
    width = spans[1] / 5 if is_flat else spans[0]
    return [
        f"The surface of wall {number} spans {spans[-1]:.3g} m, but the particles start within "
        f"{extent:.3g} m of the origin. If it is in millimetres, give the wall length_unit='mm'. "
        "If it is in metres, say length_unit='m'."
    ] * bool(100 * extent < width < 3e4 * extent)
