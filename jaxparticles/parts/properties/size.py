"""A radius that changes: smoothly by a rate, or by the jumps that another part asks for.

Its square is stepped and saved in its place. A droplet's radius falls to zero like a square root,
which no polynomial follows, while the square falls along a straight line.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxparticles.errors import RangeWarning
from jaxparticles.forces.custom import for_each
from jaxparticles.forces.local import Local
from jaxparticles.numerics.seldom import if_due
from jaxparticles.parts.properties.part import Carried, Properties
from jaxparticles.parts.walls.contact import Arc
from jaxparticles.scheme.outputs import PROPERTY, SQUARED_RADIUS
from jaxparticles.scheme.part import Between, Now
from jaxparticles.scheme.state import InitialConditions, Problem, Tile
from jaxparticles.status import Status

RADIUS, DENSITY = "radius", "density"
_LONG = 4.0  # steps of dt: a life that is surely longer than the next step
_SHRINK = 1 / 16  # of the square, in place of a trial value that is not positive
_LADDER, _TRIALS = 0.8, 64  # the search for a radius at rest goes down by this ratio, then halves
_STEEP = 0.25  # of the square: after a step that lost more, the next may overshoot a radius at rest
_SLOW = 0.1  # of the radius, in one viscous time


class Resizing(Properties):
    """Properties among which is the radius, and the density too if both may jump."""

    grows: bool = eqx.field(static=True)  # whether the user gave a rate
    jumps: bool = eqx.field(static=True)

    @property
    def halts_as(self) -> tuple[Status, ...]:
        return (Status.EVAPORATED,) * self.grows

    @property
    def leaves_trail(self) -> bool:
        return self.jumps

    def goes_in_blocks(self, state: PyTree) -> bool:
        return False

    def _row(self, name: str = RADIUS) -> int:
        return self.layout.rows[name].start

    def _given(self, initial: InitialConditions) -> dict[str, Array]:
        return initial.properties | {RADIUS: initial.radius**2, DENSITY: initial.density}

    def _resize(self, now: Now, rows: Array) -> None:
        density = rows[self._row(DENSITY)] if self.jumps else now.tile.body.density
        now.tile = now.tile.resized(jnp.sqrt(rows[self._row()]), density)

    def _show(self, now: Now, rows: Array | None) -> None:
        assert rows is not None
        super()._show(now, rows)
        self._resize(now, rows)
        now.outputs[SQUARED_RADIUS] = now.outputs.pop(PROPERTY + RADIUS)
        held = {**now.at.properties, RADIUS: now.body.radius}
        now.at = now.at._replace(body=now.body, properties=held)

    def _change(self, now: Now, rows: Array, slip: Array) -> Array:
        change = super()._change(now, rows, slip)
        return change.at[self._row()].multiply(2 * now.body.radius)

    def _allowed(self, now: Now, increment: Array, last: Array) -> Array:
        carried, row = now.parts[self.name], self._row()
        if not self.grows:
            return increment
        square, least = carried.values.value[row], carried.more["rest"] ** 2
        smaller = jnp.where(least > 0, least, _SHRINK * (square + last[row])) - square
        allowed = jnp.where(square + increment[row] <= least, smaller, increment[row])
        return increment.at[row].set(allowed)

    def placed(self, now: Now) -> None:
        self._resize(now, self._start(now))

    def released(self, now: Now) -> None:
        super().released(now)
        zero = jnp.zeros_like(now.position[0])
        more = {"life": zero + _LONG, "rest": zero, "pace": zero} if self.grows else None
        now.parts[self.name] = now.parts[self.name]._replace(more=more)
        if self.jumps:
            now.trail[self.name] = jnp.stack([zero] * 3)

    def displaced(self, now: Now) -> None:
        self._resize(now, now.parts[self.name].values.value)

    def sampled(self, now: Now) -> None:
        if self.grows:
            self._vanish(now)
        if self.jumps:
            self._jump(now)
        super().sampled(now)

    def _jump(self, now: Now) -> None:
        carried, zero = now.parts[self.name], jnp.zeros_like(now.position[0])
        wider, denser = (now.jumps.get(name, zero) for name in (RADIUS, DENSITY))
        larger = wider * (2 * now.body.radius + wider)
        value = carried.values.value.at[self._row()].add(larger).at[self._row(DENSITY)].add(denser)
        now.parts[self.name] = carried._replace(values=carried.values._replace(value=value))
        lag = zero if now.kick is None else now.kick.lag[0]
        now.trail[self.name] = jnp.stack([larger, denser, lag])

    def _vanish(self, now: Now) -> None:
        """Stop those whose life ends in this step, unless they come to rest at a smaller size."""
        carried, coeffs, row = now.parts[self.name], now.coeffs, self._row()
        assert now.halt is not None
        rest, fraction = carried.more["rest"], carried.more["life"] / coeffs.length
        (value, store), ends = carried.values[:2], fraction <= 1
        ends |= (rest > 0) & (value[row] + carried.values.predicted(coeffs)[row] < rest**2)
        if RADIUS in now.jumps:
            ends &= now.jumps[RADIUS] == 0
        fraction = jnp.where(ends, fraction, 0)
        arc = Arc.of_step(now.before.position, now.before.velocities, coeffs, now.tile.problem.dt)
        position = arc.at(fraction) + fraction * (now.position - arc.at(1.0))
        halts = ends & (rest == 0) & now.halt.is_after(fraction, coeffs)
        now.halt = now.halt.including(halts, position, fraction, coeffs, Status.EVAPORATED)
        values = carried.values._replace(
            value=value.at[row].set(jnp.where(ends & (rest > 0), rest**2, value[row])),
            store=store.at[:, row].set(jnp.where(ends, 0, store[:, row])),
        )
        more = carried.more | {"rest": jnp.where(ends, 0, rest)}
        now.parts[self.name] = carried._replace(values=values, more=more)

    def _foreseen(self, now: Now, increment: Array, change: Array, slopes: Array) -> dict | None:
        """The time that is left, by Schröder's formula, which is exact for any power law."""
        if not self.grows:
            return None
        row, rows, problem = self._row(), now.parts[self.name].values.value, now.tile.problem
        loss = rows[row] * slopes[row, row] - change[row]
        is_short = (change[row] < 0) & (_LONG * loss > rows[row])
        life = jnp.where(is_short, rows[row] / jnp.where(is_short, loss, 1), _LONG)
        self._show(now, rows)
        at = lax.stop_gradient(now.at)
        due = (life <= 1) | (-increment[row] > _STEEP * rows[row])
        due = due if now.moving is None else due & now.moving
        rest = if_due(due.any(), lambda _: self._rest(at), jnp.zeros_like(life))
        rest = jnp.where(due, rest, 0)
        pace = abs(change[row]) / (2 * problem.dt * at.viscosity)
        return {"life": life, "rest": lax.stop_gradient(rest), "pace": lax.stop_gradient(pace)}

    def _rest(self, at: Local) -> Array:
        """The largest radius below this one at which the rate changes sign, or zero.

        A solute stops the evaporation, but shows in the rate only just before it does.
        """
        rate = lax.stop_gradient(self.rates[list(self.layout.rows).index(RADIUS)])

        def narrowed(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            trial = jnp.where(low > 0, (low + high) / 2, _LADDER * high)
            body, held = at.body._replace(radius=trial), {**at.properties, RADIUS: trial}
            found = for_each(rate, at._replace(body=body, properties=held))
            grows = (found > 0) & jnp.isfinite(found)
            return jnp.where(grows, trial, low), jnp.where(grows, high, trial)

        return lax.fori_loop(0, _TRIALS, narrowed, (0 * at.body.radius, at.body.radius))[0]

    def monitored(self, state: Carried | None, elapsed: Array | float) -> dict[str, Array]:
        assert state is not None
        found = {SQUARED_RADIUS: state.values.value[self._row()]}
        found |= {} if state.more is None else {"growth_pace": state.more["pace"]}
        return super().monitored(state, elapsed) | found

    def extremes(self, peaks: dict[str, Array]) -> dict[str, Array]:
        found = {RADIUS: jnp.sqrt(peaks[SQUARED_RADIUS])}
        return found | ({"growth_pace": peaks["growth_pace"]} if self.grows else {})

    def range_problems(self, problem: Problem, extremes: Mapping[str, float]) -> list[Warning]:
        pace, model = extremes.get("growth_pace", 0), problem.model
        if not pace > _SLOW or (model.kernel is None and not model._follows_wake(problem.flow)):
            return []
        return [
            RangeWarning(
                f"A radius changes by {pace:.2g} of itself in one viscous time a²/ν. The history "
                f"force of '{model.name}' is that of a sphere of constant radius, and needs a "
                "slower change."
            )
        ]

    def amended(self, tile: Tile, between: Between) -> dict[str, Array]:
        """Take each jump out of the interpolation, and add it back at its own time."""
        trail, times, weights, node = between
        total = jnp.zeros_like(trail[0][:, :2])
        for k in range(1, len(trail) - 1):
            share = (times[k] < trail[k][:, 2]) | (times[k] <= 0)
            share = jnp.where(node > 0, share - weights[:, k:].sum(axis=1), 0)
            total += share[:, None] * trail[k][:, :2]
        return {SQUARED_RADIUS: total[:, 0], PROPERTY + DENSITY: total[:, 1]}
