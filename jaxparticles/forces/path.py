"""The force of the outer flow along a particle's path, as a state of the time loop.

It adds −6πμa (√τ c[u] + τ (B c[u] + c[B u + c[u]])) to Basset's history B u. Each step adds to the
particle's past, and every few steps c is evaluated anew.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxparticles.forces import terms
from jaxparticles.forces.local import Local, around, square
from jaxparticles.forces.state import AddedForce, ModelState, Step
from jaxparticles.history.memory import History, Memory
from jaxparticles.history.stepped import SteppedVector, history_force
from jaxparticles.numerics.products import Vector, materialised
from jaxparticles.numerics.time_grid import STRIDES
from jaxparticles.wake import extent
from jaxparticles.wake.forecast import Parabola, foreseen
from jaxparticles.wake.past import RATE, SLIP, Past, Sample, ratio, sample
from jaxparticles.wake.quadrature import Quadrature
from jaxparticles.wake.response import Response, response

# Roughly a parabola's mean error over an interval, as a share of the change in its bend.
_ERROR_CONSTANT = 0.2


class _Watch(NamedTuple):
    """The largest values so far; and the error of interpolating c, as a distance over dt."""

    gradient_change: Float[Array, " n"]  # across the wake
    rate: Float[Array, " n"]
    force: Float[Array, " n"]  # √τ |c|
    growth: Float[Array, " n"]
    error: Float[Array, " n"]


class _Evaluated(NamedTuple):
    """What changes only when c is evaluated."""

    past: Past
    response: Parabola
    watch: _Watch


def _basset(vector: SteppedVector, value: Vector, step: Step) -> tuple[SteppedVector, Vector]:
    """Step a vector to `value`. Returns its history (πt)^(−1/2) ∗ d/dt too."""
    memory, increment = step.coeffs.force, materialised(value - vector.value)
    assert memory is not None
    slope, past = history_force(vector, memory, History(1.0), None, step.dt)
    return vector.advanced(increment, step.coeffs, memory), materialised(slope * increment + past)


class PathState(ModelState):
    """A particle's past, and the force that follows from it."""

    evaluated: _Evaluated
    elapsed: Float[Array, " n"]  # since the last evaluation
    total: Sample  # the integral since then
    newest: Sample
    histories: tuple[SteppedVector, ...]  # at second order: of u, and of c[u]

    quadrature: Quadrature = eqx.field(static=True)
    surface: terms.Surface = eqx.field(static=True)
    finite_slip: bool = eqx.field(static=True)
    force_name: ClassVar[str] = "wake"

    @classmethod
    def start(
        cls,
        at: Local,
        memory: Memory | None,
        quadrature: Quadrature,
        surface: terms.Surface,
        order: int,
        finite_slip: bool,
    ) -> Self:
        vectors = [at.slip, jnp.zeros_like(at.slip)][:order]
        now, zero = sample(at.flow.gradient, *vectors), jnp.zeros_like(at.slip[0])
        none = jnp.zeros((order, *at.slip.shape), zero.dtype)
        parabola, watch = Parabola(none, none, none, 1 + zero), _Watch(*[zero] * 5)
        evaluated = _Evaluated(Past.empty(quadrature.nodes, now), parabola, watch)
        histories = tuple(SteppedVector.start(v, memory) for v in vectors if order == 2)
        return cls(evaluated, zero, 0 * now, now, histories, quadrature, surface, finite_slip)

    def _prompt(self, slip: Vector, at: Local, dt: Array) -> Vector | float:
        """The part of c[u] that a fast slip builds within one interval; at most Oseen's drag.

        Each step takes it implicitly, and only the rest is interpolated.
        """
        if not self.finite_slip:
            return 0.0
        # Any rate near one over the interval serves, since the rest makes up the difference.
        slowest = 2.26 / (self.quadrature.interval * dt)
        sweep = square(slip) * at.fluid.density / at.fluid.viscosity
        return 3 / 8 * sweep / (jnp.sqrt(sweep + slowest) + jnp.sqrt(slowest)) * slip

    def _evaluate(self, at: Local, step: Step) -> _Evaluated:
        (past, old, _), interval = self.evaluated, self.quadrature.interval
        viscosity = at.fluid.viscosity / at.fluid.density
        ahead = step.dt * step.coeffs.ahead[STRIDES.index(interval)] * jnp.ones_like(self.elapsed)
        past = past.extended(self.elapsed, self.total).thinned()
        steepness = jnp.ones_like(self.newest)
        if self.finite_slip:
            # Where the slip sweeps the wake away within an interval, a steep guess feeds back.
            sweeps = square(self.newest[SLIP]) * ahead / viscosity
            steepness = steepness.at[SLIP].set(lax.rsqrt(1 + (sweeps / 4) ** 2))
        future, then = foreseen(past, self.newest, ahead, steepness)
        found = response(future, then, self.quadrature, viscosity if self.finite_slip else None)
        new = old._replace(length=self.elapsed)
        new = new.continued(found.c - self._prompt(then[SLIP], at, step.dt), ahead)
        seen = found, new.bend - old.bend, past.ages[-1], ahead, at
        watch = lax.stop_gradient(self._watched(step, *lax.stop_gradient(seen)))
        return _Evaluated(past, new, watch)

    def _watched(
        self, step: Step, found: Response, miss: Array, age: Array, ahead: Array, at: Local
    ) -> _Watch:
        watch, mean, root_time = self.evaluated.watch, found.mean, at.body.root_time
        change = around(step.flow, at, extent.gradient_change)
        change *= extent.wake_size(
            mean, age, at.fluid.viscosity / at.fluid.density, self.finite_slip
        )
        force, error = (root_time * jnp.sqrt(square(v[0])) for v in (found.c, miss))
        force = jnp.maximum(watch.force, force)
        growing, fading = extent.growth_rates(mean, ratio(root_time * found.oldest, force))
        beyond = found.window < 0.999 * age
        return _Watch(
            jnp.maximum(watch.gradient_change, change),
            jnp.maximum(watch.rate, mean[RATE]),
            force,
            (watch.growth + ahead * growing * beyond) / (1 + ahead * fading),
            watch.error + _ERROR_CONSTANT * ahead / step.dt * error,
        )

    def advanced(self, at: Local, step: Step) -> tuple[Self, AddedForce]:
        length, factors = step.dt * step.coeffs.length, terms.history(at.body, self.surface)
        elapsed = self.elapsed + length
        c = materialised(self.evaluated.response.at(elapsed))
        vectors, histories, force = [at.slip], self.histories, -factors.first * c[0]
        if histories:
            pairs = zip(histories, (at.slip, c[0]), strict=True)
            histories, (of_slip, of_c) = zip(*(_basset(*pair, step) for pair in pairs), strict=True)
            vectors.append(of_slip + c[0])
            force -= factors.second * (of_c + c[1])
        now = sample(at.flow.gradient, *vectors)
        total = self.total + length / 2 * (self.newest + now)
        new = replace(self, elapsed=elapsed, total=total, newest=now, histories=histories)

        due = step.coeffs.ahead[STRIDES.index(self.quadrature.interval)] > 0
        evaluate = jax.checkpoint(lambda: new._evaluate(at, step))
        evaluated = lax.cond(due, evaluate, lambda: self.evaluated)
        elapsed, total = (jnp.where(due, 0, v) for v in (elapsed, total))
        new = replace(new, evaluated=evaluated, elapsed=elapsed, total=total)
        return new, lambda at: force - factors.first * self._prompt(at.slip, at, step.dt)

    def monitored(self) -> dict[str, Array]:
        watch = self.evaluated.watch
        return {f"wake_{name}": value for name, value in watch._asdict().items()}

    def error(self, peaks: dict[str, Array]) -> Array:
        return peaks["wake_error"]

    def checks(self, peaks: dict[str, Array]) -> dict[str, Array]:
        return {
            "wake_ratio": ratio(peaks["wake_gradient_change"], peaks["wake_rate"]),
            "wake_force": ratio(peaks["wake_force"], jnp.sqrt(peaks["slip_squared"])),
            "wake_growth": peaks["wake_growth"],
        }

    def stored(self) -> dict[str, Array | SteppedVector]:
        (ages, totals), parabola, watch = self.evaluated
        named = {"ages": ages, "totals": totals} | parabola._asdict() | watch._asdict()
        named |= {"elapsed": self.elapsed, "total": self.total, "newest": self.newest}
        named |= dict(zip(("slip", "response"), self.histories, strict=False))
        return {f"wake.{name}": value for name, value in named.items()}
