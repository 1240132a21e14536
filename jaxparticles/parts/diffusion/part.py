"""What diffusion does to a step, and to the saves between steps."""

from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow, at_points
from jaxparticles.matter import Particles
from jaxparticles.numerics.arrays import Numbers, as_arguments, is_transforming, known_value
from jaxparticles.numerics.functions import Frozen, frozen
from jaxparticles.numerics.products import Matrix, Vector, apply, materialised
from jaxparticles.parts.diffusion import draws, limits
from jaxparticles.parts.diffusion.tensor import Tensor, root
from jaxparticles.scheme.node import length
from jaxparticles.scheme.noise import Noise
from jaxparticles.scheme.part import Between, Now, Part
from jaxparticles.scheme.preview import Preview
from jaxparticles.scheme.state import InitialConditions, Problem, Tile
from jaxparticles.walls import along, can_bounce

BOLTZMANN = 1.380649e-23  # J/K
# Errors that are as random as the path mostly cancel. The bias that is left is of second order,
# and about this many times smaller than their square.
_CANCELLING = 30
_ON_NODE = 1e-6  # of a step
_CURVED = 0.1  # the bias of the density, over the misfit of a linear diffusivity


class Walk(NamedTuple):
    """What a particle remembers of its random walk."""

    steps: Int[Array, " n"]
    tensor: Tensor
    eddy: Float[Array, "4 n"] | None  # the eddy diffusivity and its gradient, if it varies
    gradient: Matrix  # of the flow
    owed: Vector  # a displacement that became known only after its step
    travel: Float[Array, " n"]  # the sum of the displacements' lengths, over dt
    misfit: Float[Array, " n"]  # the same, weighted by how far the diffusivity was from linear


def _as_number(function: Frozen, x: Array, t: Array) -> Array:
    return jnp.asarray(function(x, t), x.dtype)


class Diffusing(Part):
    """A `Diffusion`, as the time loop takes it."""

    name: ClassVar[str] = "diffusion"

    temperature: Numbers
    diffusivity: Numbers | Frozen | None
    field: str | None = eqx.field(static=True)  # of the flow, in place of that
    schmidt: Numbers
    seed: Numbers
    is_thermal: bool = eqx.field(static=True)  # whether the particles have a mobility

    @classmethod
    def of(cls, given: Diffusion, flow: Flow, lacks: str | None, dtype: np.dtype) -> Self:
        """`lacks` says why the particles have no mobility, if they have none."""
        given = as_arguments(given, dtype)
        if lacks and known_value(given.temperature):
            raise InputError(
                f"{lacks}, so a temperature gives no Brownian motion. Give a diffusivity instead."
            )
        diffusivity, field = given.diffusivity, None
        if isinstance(diffusivity, str):
            if not (names := flow._scalar_names()):
                raise InputError(
                    f"The diffusivity '{diffusivity}' names a field, but this flow has none. "
                    "Only a MeshFlow can. Give a number, or a function diffusivity(x, t)."
                )
            if diffusivity not in names:
                raise unknown("field", diffusivity, names)
            diffusivity, field = None, diffusivity
        elif callable(diffusivity):
            examples = np.zeros(3, dtype), np.zeros((), dtype)
            diffusivity = frozen(eqx.Partial(_as_number, diffusivity), *examples)
        return cls(given.temperature, diffusivity, field, given.schmidt, given.seed, not lacks)

    @property
    def leaves_trail(self) -> bool:
        return True

    @property
    def needs_short_start(self) -> bool:
        return False

    def thermal(self, radius: Array, density: Array, drag: Array) -> Array:
        """Einstein's kT over the resistance, from the fluid's density and a `Load`'s drag."""
        if not self.is_thermal:
            return jnp.zeros_like(radius)
        # In this order nothing underflows in float32.
        return (
            BOLTZMANN / radius * self.temperature / (4 / 3 * np.pi * density * (drag * radius**2))
        )

    def eddy(self, flow: Flow, position: Vector, flow_time: Array, time: Array) -> tuple:
        """The eddy diffusivity; and its gradient, or None if it is uniform."""
        if self.field is not None:
            value, gradient = flow._scalar(self.field, position, flow_time)
        elif callable(self.diffusivity):
            value, gradient = at_points(jax.value_and_grad(self.diffusivity), position, time)
        else:
            return self.diffusivity / self.schmidt + jnp.zeros_like(position[0]), None
        gradient = jnp.where((value >= 0) & jnp.isfinite(gradient), gradient, 0)
        return value / self.schmidt, gradient / self.schmidt

    def _thermal(self, now: Now) -> Array:
        at = now.tile.in_still_fluid(now.position, jnp.zeros_like(now.position))
        return self.thermal(at.body.radius, at.fluid.density, now.tile.problem.model.force(at).drag)

    def _local(self, now: Now) -> tuple[Tensor, Array | None]:
        at, tile, thermal = now.at, now.tile, self._thermal(now)
        value, slope = jax.tree.map(now.masked, self.eddy(now.flow, at.position, now.time, at.time))
        value = jnp.maximum(value, 0)
        eddy = None if slope is None else jnp.concatenate([value[None], slope])
        if now.mobility is None:
            return Tensor(thermal + value, slope, thermal + 0 * value), eddy
        drift = thermal * now.mobility.divergence
        # The mobility levels off within a radius of a wall, so a longer step would overshoot.
        reach = tile.problem.dt * thermal * along(*[now.mobility.divergence] * 2) / 2
        drift = drift * jax.lax.rsqrt(1 + reach) + (0 if slope is None else slope)
        matrix = thermal * now.mobility.matrix + value * np.eye(3, dtype=value.dtype)[..., None]
        return Tensor(matrix, drift, 0 * value), eddy

    def released(self, now: Now) -> None:
        zero, steps = jnp.zeros_like(now.position), jnp.zeros(now.position.shape[-1], np.int32)
        gradient = now.at.flow.gradient + zero
        now.parts[self.name] = Walk(steps, *self._local(now), gradient, zero, zero[0], zero[0])
        now.trail[self.name] = jnp.concatenate([zero] * 4)

    def displaced(self, now: Now) -> None:
        walk, duration = now.parts[self.name], now.tile.problem.dt * now.coeffs.length
        where, dtype = (self.seed, now.tile.body.number, walk.steps + 1), now.position.dtype
        drawn = draws.normal(*where, draws.MOVE, dtype)
        free = walk.tensor.displacement(drawn, duration) + walk.owed
        if walk.eddy is not None:  # A particle stops where its diffusivity is undefined.
            free = jnp.where(jnp.isfinite(walk.eddy[0]), free, jnp.nan)
        free = materialised(free)
        before, now.position = now.position, materialised(now.position + free)
        # Float32 may drop much of a small displacement.
        now.parts[self.name] = walk._replace(owed=free - (now.position - before))
        reach = walk.tensor.reach(now.tile.problem.dt)
        at_wall = partial(self._at_wall, now, walk, reach)
        now.noise = Noise(
            free,
            free,
            reach,
            partial(walk.tensor.spread, duration),
            lambda place: draws.uniform(*where, draws.WALLS + place, dtype),
            at_wall=None if walk.tensor.divergence is None else at_wall,
        )

    def _at_wall(
        self, now: Now, walk: Walk, reach: Array, gap: Array, normal: Vector, rounding: Array
    ) -> Array:
        """The spread that this step would have at a wall, where the diffusivity may be tiny."""
        tensor, gap = walk.tensor, jnp.where(gap < reach, gap, 0)
        assert tensor.divergence is not None
        here = tensor.along(normal)
        there = here - gap * along(normal, tensor.divergence)
        if walk.eddy is not None:
            # Eddies die away at a wall, and no extrapolation finds the little that is left.
            guess = walk.eddy[0] - gap * along(normal, walk.eddy[1:])
            foot = now.before.position - (gap - rounding) * normal
            offset = now.tile.problem.offset
            time = now.time if offset is None else now.time + offset
            value, slope = self.eddy(now.flow, foot, now.time, time)
            value -= jax.lax.stop_gradient(3 * rounding * length(slope))
            thermal = tensor.least if tensor.value.ndim == 1 else jnp.maximum(there - guess, 0)
            there = thermal + jnp.maximum(jnp.where(jnp.isfinite(value), value, guess), 0)
        there = jnp.clip(there, tensor.least, 4 * here)
        return root(2 * now.tile.problem.dt * now.coeffs.length * there)

    def sampled(self, now: Now) -> None:
        """Rewrite the past velocities, as if the particle had always been on its new path."""
        assert now.noise is not None
        gradient = (now.parts[self.name].gradient + now.at.flow.gradient) / 2
        change = now.masked(apply(gradient, now.noise.taken))
        now.velocities, now.noise = now.velocities + change, now.noise._replace(velocity=change)

    def finished(self, now: Now) -> None:
        walk, noise, dt = now.parts[self.name], now.noise, now.tile.problem.dt
        assert noise is not None and noise.velocity is not None
        duration, (tensor, eddy) = dt * now.coeffs.length, self._local(now)
        # On average, the particle has felt the changed flow for half of the step.
        owed = walk.owed + duration / 2 * noise.velocity
        if now.mobility is not None:  # Fixman's way to the drift from the walls' curvature
            owed += apply(now.mobility.turn, walk.tensor.over(self._thermal(now), noise.taken)) / 2
        travel, misfit = length(noise.free) / dt, walk.misfit
        if eddy is not None:
            linear = walk.eddy[0] + along(walk.eddy[1:], now.position - now.before.position)
            size = (walk.tensor.diagonal + tensor.diagonal).sum(axis=0) / 3
            misfit += travel * abs(eddy[0] - linear) / jnp.where(size > 0, size, jnp.inf)
        gradient = now.at.flow.gradient + jnp.zeros_like(owed)
        new = Walk(walk.steps + 1, tensor, eddy, gradient, owed, walk.travel + travel, misfit)
        now.parts[self.name] = jax.tree.map(now.masked, new)
        spread = root(2 * duration * walk.tensor.diagonal)
        # A save may need these from a step that ended where there is no flow.
        rows = jnp.concatenate([noise.free, noise.taken, spread, noise.velocity])
        now.trail[self.name] = jnp.nan_to_num(rows)

    def amended(self, tile: Tile, between: Between) -> dict[str, Array]:
        """Take the displacements out of the interpolation, and put a Brownian bridge in."""
        trail, times, weights, node = between
        moved = faster = spread = jnp.zeros_like(trail[0][:, :3])
        within, step = jnp.zeros_like(moved[:, 0]), jnp.zeros(moved[:, 0].shape, np.int32)
        for k in range(1, len(trail)):
            free, taken, width, change = jnp.split(trail[k], 4, axis=1)
            span = times[k] - times[k - 1]
            passed = jnp.clip(-times[k - 1] / jnp.where(span > 0, span, jnp.inf), 0, 1)
            passed = jnp.where(node > 0, jnp.where(times[k] < _ON_NODE * span, 1, passed), 0)
            inside = (passed > _ON_NODE) & (passed < 1)
            share = (passed - jnp.where(node > 0, weights[:, k:].sum(axis=1), 0))[:, None]
            # Within its step a path is free, and a wall mirrors it afterwards.
            way = share * taken + jnp.where(inside, passed, 0)[:, None] * (free - taken)
            # The step after the fifth node is known only to a save that lies in it.
            counts = ((k < len(trail) - 1) | inside)[:, None]
            moved += jnp.where(counts, way, 0)
            faster += jnp.where(counts, share * change, 0)
            spread = jnp.where(inside[:, None], width, spread)
            within, step = jnp.where(inside, passed, within), jnp.where(inside, node + k - 4, step)
        within = jax.lax.stop_gradient(within)
        bridge = draws.bridge(self.seed, tile.body.number, step, within).swapaxes(0, 1)
        return {"position": moved + spread * bridge, "velocity": faster}

    def monitored(self, state: Walk, elapsed: Array | float) -> dict[str, Array]:
        return {"random_travel": state.travel, "diffusivity_misfit": state.misfit}

    def weighed(
        self, peaks: dict[str, Array], error: Array, distance: Array
    ) -> tuple[Array, Array]:
        travel = peaks["random_travel"]
        lasting = error / jnp.where(error > 0, error + _CANCELLING * travel, 1)
        return error * lasting + _CURVED * peaks["diffusivity_misfit"], distance + travel

    def resolves(self, run: Preview, step: float) -> bool:
        return limits.resolves_walls(self, run, step)

    def invalid(self, problem: Problem, initial: InitialConditions) -> Numbers:
        if not is_transforming():  # a plain call has checked these
            return False
        invalid = (self.temperature < 0) | (self.schmidt <= 0)
        invalid |= (self.temperature > 0) & (not self.is_thermal)
        if self.diffusivity is not None and not callable(self.diffusivity):
            invalid |= self.diffusivity < 0
        if any(can_bounce(part.boundaries) for part in problem.parts):
            given = initial.radius, initial.density, initial.position, problem.start, problem.start
            invalid |= (
                Preview(None, problem.fluid, problem.model, (), *given).relaxation() > problem.dt
            )
        return invalid

    def doubts(self, problem: Problem, particles: Particles) -> list[Warning]:
        return limits.doubts(self, Preview.of_problem(problem, particles), float(problem.dt))
