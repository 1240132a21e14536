"""A gridded flow that goes on past its data, up to the walls of a run."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxparticles.flows.base import Flow, Partials
from jaxparticles.flows.grid.axis import BEYOND, Location
from jaxparticles.flows.grid.fill import filled
from jaxparticles.numerics.arrays import Numbers, without_derivative
from jaxparticles.numerics.products import Vector
from jaxparticles.status import Status
from jaxparticles.walls import Walls, distance_to

_NEAR = 2  # cells: one that a wall cuts, and one that borders on it


class WalledGrid(Flow):
    """Where the grid has data, this is the same flow.

    The walls are asked at each point and not at each node. So they may be traced, and a periodic
    image of a mask, which has no wall in it, still stops particles.
    """

    grid: Any  # a GridFlow, whose table is extrapolated into the mask
    reached: Numbers | None  # the nodes that have entries in it
    walls: Walls

    @classmethod
    def of(cls, grid: Any, walls: Walls) -> Self:
        if grid.valid is None:
            return cls(grid, None, walls)
        table, reached = filled(grid.table, grid.valid, grid.grid, grid.stored)
        return cls(eqx.tree_at(lambda flow: flow.table, grid, table), reached, walls)

    def _is_before_wall(self, x: Array, places: list[Location]) -> Array:
        """Whether a point is near a wall if it is masked, and has one ahead if it is outside."""
        x, places, walls = without_derivative((x, places, self.walls))
        has_time, point = (
            self.grid.times is not None,
            jnp.asarray(x, places[0].width.dtype)[:, None],
        )
        within = (_NEAR + BEYOND) * sum(place.width for place in places[has_time:])
        found = [distance_to(wall, point, within) for wall in walls]
        distance, gradient = (jnp.stack(each)[..., 0] for each in zip(*found, strict=True))
        reach, is_reached = jnp.zeros_like(distance), jnp.asarray(True)
        for i, place in enumerate(places[has_time:]):
            # Distances are counted in cells along the wall's normal, since cells may be flat.
            rise = gradient[:, i] * place.width
            reach += abs(rise)
            approach = jnp.where(place.fraction < 0.5, rise, -rise)
            room = BEYOND + 0.5 - abs(place.fraction - 0.5)
            is_ahead = (approach > 0) & (distance <= approach * room)
            is_reached &= place.inside | (place.kept & is_ahead.any())
        if has_time:
            is_reached &= places[0].inside
        if self.reached is None:
            return is_reached
        whole = [place._replace(slack=jnp.full_like(place.slack, -jnp.inf)) for place in places]
        is_filled = self.grid._has_corners(self.reached, whole)
        is_near = (abs(distance) <= _NEAR * reach).any()
        return is_reached & is_filled & is_near

    def _status(self, x: Array, places: list[Location]) -> Int[Array, ""]:
        return jnp.where(
            self._is_before_wall(x, places), Status.OK.value, self.grid._status(places)
        )

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        return self._status(x, self.grid._locate(x, t, beyond=True))

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self.partials(x, t).velocity

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        places = self.grid._locate(x, t, beyond=True)
        return self.grid._interpolated(places, self._status(x, places))

    def time_scale(self) -> float | None:
        return self.grid.time_scale()

    def _stopped_short(self, old: Vector, new: Vector, time: Array) -> Vector:
        return self.grid._followed(self.status, old, new, time)
