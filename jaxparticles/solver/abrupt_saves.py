"""Saves near a halt or a kick, or on a random path, where the motion is not smooth."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxparticles.history.coefficients import node_time
from jaxparticles.scheme.jumps import KICKS, Kick
from jaxparticles.scheme.outputs import SQUARED_RADIUS, Layout, can_jump
from jaxparticles.scheme.part import Between
from jaxparticles.scheme.state import Halt, Tile
from jaxparticles.solver.saves import STENCIL, Stencil, pick_node


def halted_in(tile: Tile, halt: Halt, before: Array, taken: Array) -> Bool[Array, " n"]:
    """Who halted in this chunk, straight after the steps `taken` and before the run's end."""
    node = before + taken.astype(jnp.int32) + 1
    time = tile.since_start(node_time(tile.problem.multistep, node) - halt.lag)
    # After a late release, the run ends between two of the particle's nodes.
    in_time = (node <= tile.initial.last_step) | (time <= tile.problem.duration)
    return ~halt.is_free & (halt.place == taken) & in_time


class Abrupt(NamedTuple):
    """The halts and the trails of a chunk."""

    tile: Tile
    layout: Layout
    halted: Bool[Array, " n"] | None
    stop: Int[Array, " n"]
    lag: Float[Array, " n"] | None  # from the halt to the node `stop`
    recent: dict[str, Float[Array, "5 row n"]]  # the trails before the chunk
    trails: dict[str, Float[Array, "32 row n"]]

    def saves(self, stencil: Stencil) -> tuple[Float[Array, "save row n"], Bool[Array, "save n"]]:
        """Their values, and which of them are valid."""
        multistep = self.tile.problem.multistep
        end = node_time(multistep, stencil.node)
        # Times are counted from the save. One that is extrapolated may follow a later step's kick.
        times = [
            node_time(multistep, jnp.maximum(stencil.node + k + 1 - STENCIL, 0)) - end + stencil.lag
            for k in range(STENCIL + 1)
        ]
        if self.halted is not None:
            stencil = self._until_halt(stencil, end, times)
        if not self.trails:
            return stencil.interpolated, stencil.valid
        values = (
            self._across_kicks(stencil, times) if KICKS in self.trails else stencil.interpolated
        )
        outputs, parts = self.layout.split(values, axis=1), self.tile.problem.parts
        for part in (part for part in parts if part.leaves_trail):
            between = Between(self._trail(part.name, stencil), times, stencil.weights, stencil.node)
            outputs |= {k: outputs[k] + v for k, v in part.amended(self.tile, between).items()}
        origin = stencil.nodes[0][:, :3]  # the last node before the save
        for time, node in zip(times[1:], stencil.nodes[1:], strict=False):
            origin = jnp.where((time < 0)[:, None], node[:, :3], origin)
        saved = outputs["position"], origin, outputs.get(SQUARED_RADIUS)
        outputs["position"] = jax.vmap(self._placed)(*saved)
        rows = (v.reshape(len(v), -1, v.shape[-1]) for v in outputs.values())
        return jnp.hstack(list(rows)), stencil.valid

    def _placed(self, position: Array, origin: Array, squared_radius: Array | None) -> Array:
        tile = self.tile
        if squared_radius is not None:
            radius = jnp.sqrt(jnp.where(squared_radius > 0, squared_radius, tile.body.radius**2))
            tile = tile.resized(radius, tile.body.density)
        for part in tile.problem.parts:
            position = part.saved_position(tile, position, origin)
        return position

    def _trail(self, name: str, stencil: Stencil) -> list[Float[Array, "save row n"]]:
        both = self.recent[name], (self.trails[name],)
        return [pick_node(*both, stencil.first + k) for k in range(STENCIL + 1)]

    def _until_halt(self, stencil: Stencil, end: Array, times: list[Array]) -> Stencil:
        """A track goes on up to its halt. There may be no flow at the node after that, so the
        last saves are extrapolated from the four nodes before."""
        assert self.halted is not None and self.lag is not None
        ahead = node_time(self.tile.problem.multistep, jnp.where(self.halted, self.stop, 0)) - end
        earlier = (stencil.node <= self.stop) & (stencil.lag + ahead >= self.lag)
        is_last = self.halted & (stencil.node == self.stop)
        older, weights = range(STENCIL - 1), []
        for k in older:
            gaps = [(times[i], times[i] - times[k]) for i in older if i != k]
            weights.append(math.prod(time / jnp.where(gap == 0, 1, gap) for time, gap in gaps))
        weights = jnp.stack([*weights, jnp.zeros_like(times[0])], axis=1)  # type: ignore[assignment]
        *nodes, newest = stencil.nodes
        return stencil._replace(
            nodes=[*nodes, jnp.where(is_last[:, None], 0, newest)],
            weights=jnp.where(is_last[:, None], weights, stencil.weights),  # type: ignore[call-overload]
            valid=jnp.where(self.halted, earlier, stencil.valid),
        )

    def _across_kicks(self, stencil: Stencil, times: list[Array]) -> Float[Array, "save row n"]:
        """Take each kick out of the interpolation, and add it back exactly."""
        values, dt, kicks = stencil.interpolated, self.tile.problem.dt, self._trail(KICKS, stencil)
        moved = faster = jnp.zeros_like(values[:, :3])
        is_near = jnp.zeros(values[:, :1].shape, bool)
        for j in range(1, STENCIL + 1):
            jump, shift, bend, lag, earlier = Kick.of_rows(kicks[j])
            left = times[j][:, None]  # from the save to the end of the kick's step
            after = (left < lag).astype(jump.dtype)
            share, span = after, -after * left
            for k in range(j, STENCIL):
                weight = stencil.weights[:, k, None]
                share, span = share - weight, span - weight * (times[k] - times[j])[:, None]
            way, speed = share * shift + dt * span * jump, share * (jump + lag * bend) + span * bend
            for one in jnp.split(earlier, earlier.shape[1] // 4, axis=1):
                between = jnp.where((left >= lag) & (left < one[:, 3:]), one[:, :3], 0)
                way, speed = way + dt * (one[:, 3:] - left) * between, speed + between
            counts = (stencil.node > 0)[:, None] & ((j < STENCIL) | (stencil.lag < 0))[:, None]
            moved, faster = moved + jnp.where(counts, way, 0), faster + jnp.where(counts, speed, 0)
            is_kicked = counts & jump.any(axis=1, keepdims=True)
            is_near |= is_kicked
            if j == STENCIL - 1:
                # The weight of the newest node in a straight line that does not cross a kick.
                gap = left - times[j - 1][:, None]
                newest = jnp.where(
                    is_kicked, after, jnp.clip(1 - left / jnp.maximum(gap, 1e-30), 0, 1)
                )
                newest = jnp.where(stencil.weights[:, j, None] == 0, 0, newest)
        straight = (1 - newest) * stencil.nodes[-2] + newest * stencil.nodes[-1]

        def amended(name: str, rows: slice) -> Array:
            if name == "position":
                return values[:, rows] + moved
            if name in ("velocity", "slip"):
                return values[:, rows] + faster
            return jnp.where(is_near & can_jump(name), straight[:, rows], values[:, rows])

        return jnp.hstack([amended(name, rows) for name, rows in self.layout.rows.items()])
