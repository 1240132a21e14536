"""What a merger does to a step: one particle halts, and the other is kicked and grows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxparticles.forces.local import Body
from jaxparticles.numerics.products import Vector, apply, materialised
from jaxparticles.parts.collisions.contacts import Contacts
from jaxparticles.parts.collisions.mergers import EARLIER, mergers
from jaxparticles.parts.collisions.part import Searched, Touching, of_everyone
from jaxparticles.parts.walls.bounce import damping
from jaxparticles.parts.walls.contact import NO_CONTACT, Arc
from jaxparticles.scheme.balance import rate_without_history
from jaxparticles.scheme.jumps import Kick, SmoothPast
from jaxparticles.scheme.node import length
from jaxparticles.scheme.outputs import PROPERTY, SQUARED_RADIUS
from jaxparticles.scheme.part import Between, Now
from jaxparticles.scheme.state import Stored, Tile
from jaxparticles.status import Status

_TRAIL = 4 + 3 * EARLIER  # rows: the jump in the flow, the last lag, and the earlier gains


class _Gain(NamedTuple):
    """What the later hooks of a step need of its mergers."""

    gains: Bool[Array, " n"]
    drift: Vector  # what the jump in the velocity has added to the position
    flow: Vector  # the flow's velocity at the end of the path without them, extrapolated
    earlier: Array
    body: Body  # before them


class Merging(Touching):
    """The larger of two keeps its history, its spin and its properties. The other's are lost."""

    @property
    def only_watches(self) -> bool:
        return False

    @property
    def kicks(self) -> bool:
        return True

    @property
    def leaves_trail(self) -> bool:
        return True

    @property
    def halts_as(self) -> tuple[Status, ...]:
        return (Status.MERGED,)

    def released(self, now: Now) -> None:
        super().released(now)
        now.parts[self.name] = now.parts[self.name]._replace(past=SmoothPast.start(now.position))
        now.kick = Kick.none(now.position)
        now.trail[self.name] = jnp.zeros_like(now.position, shape=(_TRAIL, now.position.shape[-1]))

    def _met(self, now: Now, arc: Arc, contacts: Contacts) -> Bool[Array, " k"]:
        problem, coeffs, body, count = now.tile.problem, now.coeffs, now.body, arc.origin.shape[-1]
        last = now.parts[self.name].radius  # as the search expects it at the end
        growth = (last - body.radius) * (last + body.radius)
        arcs, sizes = of_everyone(now, (arc, (body.radius, growth, body.density)))
        merged, done = mergers(contacts, arcs, sizes, self.box[:, None])
        if problem.axes:
            first = lax.axis_index(problem.axes) * count
            merged = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, first, count, -1), merged)

        assert now.halt is not None
        halts, fraction = merged.absorbed < NO_CONTACT, jnp.minimum(merged.absorbed, 1)
        position = merged.motion(arc, fraction)[0]
        now.halt = now.halt.including(halts, position, fraction, coeffs, Status.MERGED)
        now.position = jnp.where(now.halt.is_free, now.position + merged.offset, now.position)

        per_second, gains = 1 / (problem.dt * coeffs.length), merged.gains > 0
        jumps, sizes, lags = jnp.split(merged.earlier, [3, 5], axis=1)
        lags, velocity = lags * coeffs.length, merged.velocity * per_second
        earlier = jnp.hstack([jumps * per_second, lags]).reshape(-1, count)
        lag, state = merged.lag[None] * coeffs.length, now.parts[self.name]
        now.kick, now.past = Kick(velocity, merged.offset, 0 * velocity, lag, earlier), state.past
        now.increment = materialised(state.past.predicted(now.before.slip, now.kick, coeffs))
        wider = jnp.where(gains, merged.radius - body.radius, 0)
        now.jumps = {"radius": wider, "density": jnp.where(gains, merged.density - body.density, 0)}
        if state.grown_from is not None:
            now.parts[self.name] = state._replace(grown_from=state.grown_from.at[0].add(wider))
        earlier = jnp.hstack([sizes, lags]).reshape(-1, count)
        unkicked = now.true_slip(now.before.slip.value + now.increment - velocity)
        flow = materialised(arc.tangent(1.0) * per_second - unkicked)
        now.notes[self.name] = _Gain(gains, merged.offset - merged.shift, flow, earlier, body)
        return done

    def sampled(self, now: Now) -> None:
        """The flow differs at the centre of mass, which changes the slip but not the velocity."""
        gain: _Gain = now.notes[self.name]
        # Many loops now read the gradient, and each would compute it again.
        flow = now.at.flow
        now.at = now.at._replace(flow=flow._replace(gradient=materialised(flow.gradient)))
        change = now.at.flow.velocity - gain.flow - apply(now.at.flow.gradient, gain.drift)
        now.flow_jump = change = materialised(jnp.where(gain.gains, change, 0))
        now.increment, now.at = now.increment - change, now.at._replace(slip=now.at.slip - change)
        assert now.kick is not None
        # A save may need this from a step that ended where there is no flow.
        now.trail[self.name] = jnp.concatenate([jnp.nan_to_num(change), now.kick.lag, gain.earlier])

    def loaded(self, now: Now) -> None:
        """Rewrite the past, as if the particle had always been the merged one."""
        gain, state = now.notes[self.name], now.parts[self.name]
        kick, change = now.kick, now.flow_jump
        assert kick is not None and change is not None
        tile, at, dt, coeffs = now.tile, now.at, now.tile.problem.dt, now.coeffs
        of_slip = kick._replace(velocity=kick.velocity - change)
        before = at._replace(body=gain.body, slip=at.slip - of_slip.velocity)
        bend = dt * (rate_without_history(tile, at) - rate_without_history(tile, before))
        load = tile.problem.model.force(at)
        damped = damping(load, at.body.density_ratio + load.inertia, dt * coeffs.length)
        bend = materialised(jnp.where(gain.gains & (damped <= 1), bend, 0))
        stretch = materialised(
            jnp.where(gain.gains, dt * apply(at.flow.gradient, kick.velocity), 0)
        )
        velocities = now.velocities + change
        past, now.velocities, slope = state.past.kicked(velocities, of_slip, bend, stretch, coeffs)
        now.parts[self.name] = state._replace(past=past)
        now.slip_rates.append(materialised(slope / dt))
        # The move was made before the jump in the acceleration was known.
        now.errors.append(kick.lag[0] ** 2 / 2 * length(bend + stretch))
        now.kick = kick._replace(acceleration=jnp.nan_to_num(bend + stretch))
        denser = at.body.density_ratio - gain.body.density_ratio
        own = denser * (at.flow.velocity + at.slip) + gain.body.density_ratio * kick.velocity
        now.received = jnp.where(gain.gains, own - change, 0)

    def amended(self, tile: Tile, between: Between) -> dict[str, Array]:
        """The slip's own share of each jump; and the size between two mergers of one step."""
        trail, times, weights, node = between
        slip, size = jnp.zeros_like(trail[0][:, :3]), jnp.zeros_like(trail[0][:, :2])
        for k in range(1, len(trail) - 1):
            change, lag, left = trail[k][:, :3], trail[k][:, 3], times[k]
            share = ((left < lag) | (left <= 0)) - weights[:, k:].sum(axis=1)
            slip -= jnp.where(node > 0, share, 0)[:, None] * change
            for gain in jnp.split(trail[k][:, 4:], EARLIER, axis=1):
                is_between = (node > 0) & (left > 0) & (left >= lag) & (left < gain[:, 2])
                size += jnp.where(is_between[:, None], gain[:, :2], 0)
        return {"slip": slip, SQUARED_RADIUS: size[:, 0], PROPERTY + "density": size[:, 1]}

    def stored(self, state: Searched) -> Stored:
        assert state.past is not None
        past = {f"collisions.{name}": values for name, values in state.past._asdict().items()}
        return super().stored(state) | past
