"""Single triangles: the nearest point on one, and the first contact of a path with one."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector

_MOST_ADVANCES = 64  # A path that grazes an edge halves its way there each time.
_BLUR = 5  # roundings

# Vectors are kept as their components, since XLA fuses those best.
Triple = tuple[Array, Array, Array]


def dot(a: Triple | Array, b: Triple | Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


class Facet(NamedTuple):
    """A triangle in its own frame, with the corners (0, 0), (length, 0) and (foot, height)."""

    start: Triple
    axes: tuple[Triple, Triple, Triple]  # along its longest edge, across it, and its normal
    length: Array
    foot: Array
    height: Array

    @classmethod
    def of(cls, row: Float[Array, "12 ..."]) -> Self:
        start, u, n = ((row[i], row[i + 1], row[i + 2]) for i in (0, 3, 6))
        v = (n[1] * u[2] - n[2] * u[1], n[2] * u[0] - n[0] * u[2], n[0] * u[1] - n[1] * u[0])
        return cls(start, (u, v, n), row[9], row[10], row[11])

    def turned(self, vector: Triple | Vector) -> Triple:
        """A vector in this frame."""
        return dot(self.axes[0], vector), dot(self.axes[1], vector), dot(self.axes[2], vector)

    def local(self, point: Vector) -> Triple:
        x, y, z = self.start
        return self.turned((point[0] - x, point[1] - y, point[2] - z))

    def turned_back(self, vector: Triple) -> Triple:
        x, y, z = (dot(axis, vector) for axis in zip(*self.axes, strict=True))
        return x, y, z

    def offset(self, point: Triple, rounding: Array) -> tuple[Triple, Array]:
        """From the nearest point to this one, in the frame; and whether that is on the rim."""
        x, y, z = point
        length, foot, height = self.length, self.foot, self.height
        inside = (
            (y >= 0) & (y * foot <= height * x) & (y * (length - foot) <= height * (length - x))
        )
        inside &= (x >= 0) & (x <= length)
        dx, dy = x - jnp.clip(x, 0, length), y
        for ex, px in ((foot, x), (foot - length, x - length)):
            size = jnp.maximum(ex * ex + height * height, jnp.finfo(x.dtype).tiny)
            share = jnp.clip((px * ex + y * height) / size, 0, 1)
            ox, oy = px - share * ex, y - share * height
            nearer = ox * ox + oy * oy < dx * dx + dy * dy
            dx, dy = jnp.where(nearer, ox, dx), jnp.where(nearer, oy, dy)
        on_rim = ~inside & (dx * dx + dy * dy > rounding * rounding)
        return (jnp.where(on_rim, dx, 0), jnp.where(on_rim, dy, 0), z), on_rim

    def away(self, point: Triple, rounding: Array, front: Array) -> tuple[Array, Triple, Array]:
        """The distance, its gradient in the frame, and whether the nearest point is on the rim.

        A point that is no more than `front` behind the face counts as being in front of it.
        """
        (x, y, z), on_rim = self.offset(point, rounding)
        side = jnp.where(z < -front, -1, 1).astype(z.dtype)
        far = jnp.sqrt(jnp.where(on_rim, x * x + y * y + z * z, 1))
        normal = x / far, y / far, jnp.where(on_rim, z / far, side)
        return jnp.where(on_rim, far, side * z), normal, on_rim

    def met(self, point: Triple, rounding: Array, front: Array) -> tuple[Array, Triple, Array]:
        """The same at a contact. Very near a rim, its direction is noise, so the face's counts."""
        distance, normal, on_rim = self.away(point, rounding, front)
        face: tuple = 0, 0, jnp.where(point[2] < -front, -1, 1)
        x, y, z = (
            jnp.where(distance < _BLUR * rounding, *p) for p in zip(face, normal, strict=True)
        )
        return distance, (x, y, z), on_rim


class Sweep(NamedTuple):
    """A sphere that moves along a cubic, from the fraction `since` of it to its end."""

    path: tuple[Vector, Vector, Vector, Vector]  # the coefficients, from the constant upwards
    since: Float[Array, " n"]
    reach: Float[Array, " n"]  # the distance at contact
    back_reach: Float[Array, " n"]  # the same, from behind a triangle
    front: Float[Array, " n"]  # as in `Facet.away`
    rounding: Float[Array, " n"]


def first_touch(facet: Facet, sweep: Sweep, until: Array, wanted: Bool[Array, "k n"]) -> Array:
    """The fraction at which each sphere first touches each triangle; infinite after `until`.

    A triangle lies behind the plane through its nearest point, so the sphere can safely advance
    to that plane. For a face this is Newton's method, and it never steps across a contact.
    """
    terms = facet.local(sweep.path[0]), *map(facet.turned, sweep.path[1:])
    rounding = sweep.rounding

    def advance(carry: tuple) -> tuple:
        count, t, going = carry
        x, y, z = (a + t * (b + t * (c + t * d)) for a, b, c, d in zip(*terms, strict=True))
        distance, normal, on_rim = facet.away((x, y, z), rounding, sweep.front)
        is_behind = z < -sweep.front
        # A rim gives way by the rounding, so that seams are no bumps.
        gap = distance - jnp.where(is_behind, sweep.back_reach, sweep.reach) + on_rim * rounding
        is_there = gap <= rounding / 2
        # This close, the direction to a rim is noise. What counts is to cross the face's plane.
        blurred = is_there & (distance < _BLUR * rounding)
        face: tuple = 0, 0, jnp.where(is_behind, -1, 1)
        nx, ny, nz = (jnp.where(blurred, f, n) for f, n in zip(face, normal, strict=True))
        b, c, d = (dot((nx, ny, nz), term) for term in terms[1:])
        slope = b + t * (2 * c + 3 * t * d)
        bend = c + 3 * t * d + jnp.minimum(d, 0) * (1 - t)  # the least for the rest of the path
        square = slope * slope - 4 * bend * jnp.maximum(gap, 0)
        root = jnp.sqrt(jnp.maximum(square, 0))
        safe = jnp.where(
            slope < 0,
            jnp.where(square >= 0, 2 * gap / (root - slope), jnp.inf),
            jnp.where(bend < 0, (slope + root) / (-2 * bend), jnp.inf),
        )
        later = jnp.where((is_there & (slope < 0)) | ~going, t, t + safe)
        later = jnp.where(later <= until, later, jnp.inf)
        return count + 1, later, (later > t) & (later <= until)

    start = 0, jnp.where(wanted, sweep.since, jnp.inf), wanted
    return lax.while_loop(lambda c: c[2].any() & (c[0] < _MOST_ADVANCES), advance, start)[1]
