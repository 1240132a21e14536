"""The end of a step among surfaces on which particles bounce, rest and slide.

A point behind a surface cannot be told from one in the fluid. So a move that no search for contacts
has followed to its end is checked here, as a straight line from a point that is known to be good.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc
from jaxparticles.parts.walls.reaction import reaction
from jaxparticles.scheme.node import length
from jaxparticles.walls import Wall, Walls, along, gaps
from jaxparticles.walls.distance import kept_distance
from jaxparticles.walls.queries import GENTLE, SUPPORTS, first_contact, rounding_of, supports

_MOST_CUTS = 24  # Each doubles the number of facets that a move can follow round a hollow.

# For each wall, the normals of the faces on which particles rest; None if it is no such surface.
Sliding = tuple[Float[Array, "support 3 n"] | None, ...]


def is_springy_surface(wall: Wall) -> bool:
    return wall.surface is not None and wall.restitution is not None


def sliding_on(
    walls: Walls, position: Vector, radius: Array, resting: Bool[Array, "wall n"]
) -> Sliding:
    return tuple(
        _faces(wall, position, radius, jnp.where(resting[i], 0, -jnp.inf).astype(position.dtype))[1]
        if is_springy_surface(wall)
        else None
        for i, wall in enumerate(walls)
    )


def with_face(normals: Float[Array, "support 3 n"], normal: Vector) -> Array:
    """One more normal, in the first row that is free."""
    rows = []
    for row in normals:
        is_free = ~row.any(axis=0)
        rows.append(jnp.where(is_free, normal, row))
        normal = jnp.where(is_free, 0, normal)
    return jnp.stack(rows)


def _faces(wall: Wall, position: Vector, radius: Array, within: Array) -> tuple[Array, Array]:
    """`supports`, of any wall. A surface that stops particles holds none up."""
    if wall.surface is not None and wall.restitution is not None:
        return supports(wall.surface, position, kept_distance(wall, radius), within)
    normals = jnp.zeros((SUPPORTS, *position.shape), position.dtype)
    if wall.surface is not None:
        return normals[:, 0], normals
    gap, normal = gaps((wall,), position, radius)
    return normals[:, 0].at[0].set(gap[0]), normals.at[0].set(normal[0])


def reachable(
    walls: Walls, origin: Vector, target: Vector, radius: Array, checked: Bool[Array, " n"]
) -> tuple[Vector, Bool[Array, "wall n"]]:
    """A point near the target that a straight line from `origin` reaches, and the walls in the way.

    Each face that blocks the line pushes the target onto its plane, and the line is tried again.
    """
    smooth = tuple(wall for wall in walls if wall.surface is None)
    zero = jnp.zeros_like(origin[0])

    def cut(carry: tuple) -> tuple:
        count, target, _, going, planes, blocked = carry
        line, fraction = Arc.straight(origin, target), zero + NO_CONTACT
        plane = jnp.zeros_like(planes[0])  # its normal, and its height above `origin`
        for i, wall in enumerate(walls):
            if wall.surface is None or wall.restitution is None:
                continue
            # A line that only runs along a face must pass.
            play = 2 * rounding_of(wall.surface, origin.dtype)
            own, met = first_contact(
                wall.surface, tuple(line), kept_distance(wall, radius) - play, zero, going
            )
            height = own * along(met.normal, line.linear) + play
            plane = jnp.where(own < fraction, jnp.vstack([met.normal, height]), plane)
            fraction, blocked = jnp.minimum(own, fraction), blocked.at[i].max(met.found)
        going, planes = fraction < NO_CONTACT, jnp.concatenate([plane[None], planes[:-1]])
        normals, excess = planes[:, :3], along(planes[:, :3], line.linear) - planes[:, 3]
        if smooth:
            gap, normal = gaps(smooth, target, radius)
            normals, excess = jnp.concatenate([normals, normal]), jnp.concatenate([excess, gap])
        acts = going & normals.any(axis=1)
        change, _ = reaction(normals, excess, acts, jnp.zeros_like(acts))
        reached = jnp.where(going, line.at(fraction), target)
        return count + 1, target + change, reached, going, planes, blocked

    planes = jnp.zeros((SUPPORTS, 4, len(zero)), zero.dtype)
    start = 0, target, target, checked, planes, jnp.zeros((len(walls), len(zero)), bool)
    _, _, reached, _, _, blocked = lax.while_loop(
        lambda carry: carry[3].any() & (carry[0] < _MOST_CUTS), cut, start
    )
    return reached, blocked


def slid(
    walls: Walls,
    origin: Vector,
    target: Vector,
    radius: Array,
    checked: Bool[Array, " n"],
    resting: Bool[Array, "wall n"],
    sliding: Sliding,
) -> tuple[Vector, Float[Array, "row 3 n"], Bool[Array, "wall n"], Bool[Array, "wall n"]]:
    """Like `outside`, with SUPPORTS rows of normals for each wall; also who still rests on each."""
    pushed = jnp.zeros_like(resting)
    for i, wall in enumerate(walls):
        if wall.surface is None:  # Their push may be long, so it comes before the check.
            gap, normal = gaps((wall,), target, radius)
            pushed = pushed.at[i].set(resting[i] | (gap[0] < 0))
            target = target - jnp.where(pushed[i], gap[0], 0) * normal[0]
    position, blocked = reachable(walls, origin, target, radius, checked | pushed.any(axis=0))
    springy = jnp.array([[wall.restitution is not None] for wall in walls])
    held = resting | ((blocked | pushed) & springy & resting.any(axis=0))
    within = jnp.where(held, length(position - origin), -jnp.inf)
    faces = [_faces(wall, position, radius, within[i]) for i, wall in enumerate(walls)]
    for i, before in enumerate(sliding):
        if before is not None:
            # A particle that has slid over an edge is not drawn back to it.
            gap, normals = faces[i]
            stays = blocked[i] | (along(before, normals[0]) > GENTLE).any(axis=0)
            stays &= normals[0].any(axis=0)
            held, faces[i] = held.at[i].min(stays), (gap, jnp.where(stays, normals, 0))
    gap, normals = (jnp.stack(rows, axis=1) for rows in zip(*faces, strict=True))
    gap, normals = gap.reshape(-1, gap.shape[-1]), normals.reshape(-1, *position.shape)
    change, pushed = reaction(normals, gap, jnp.isfinite(gap[: len(walls)]), held)
    return position + change, normals, pushed, resting & held
