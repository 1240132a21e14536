"""The force of the outer flow along a particle's path, as a state of the time loop.

It adds −6πμa (√τ c[u] + τ (B c[u] + c[B u + c[u]])) to Basset's history B u. Each step adds to the
particle's past, and every few steps c is evaluated anew: by quadrature, or by the surrogate.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxparticles.flows.base import Flow
from jaxparticles.forces import terms
from jaxparticles.forces.local import Local, around, square
from jaxparticles.forces.state import AddedForce, LinearForce, ModelState, Step
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.numerics.products import Vector, held
from jaxparticles.numerics.seldom import if_due
from jaxparticles.numerics.time_grid import STRIDES
from jaxparticles.wake import extent
from jaxparticles.wake.fading import Share, rates_of
from jaxparticles.wake.forecast import Parabola
from jaxparticles.wake.past import RATE, Sample, ratio, root
from jaxparticles.wake.quadrature import Quadrature

# Roughly a parabola's mean error over an interval, as a share of the change in its bend.
_ERROR_CONSTANT = 0.2


class WakeRule(NamedTuple):
    """What a model asks of the wake."""

    quadrature: Quadrature  # of which the surrogate takes only the interval
    surface: terms.Surface
    order: int
    finite_slip: bool
    sweep: Callable[[Array], Array] | None = None  # ψ(Re_p), if the wake drifts at ψu

    @property
    def fades(self) -> bool:
        """Whether the second order fades as the slip grows."""
        return self.order == 2 and self.finite_slip

    def slowing(self, slip_squared: Array, radius: Array, viscosity: Array) -> Array | float:
        """ψ."""
        if self.sweep is None:
            return 1.0
        return self.sweep(root(slip_squared * (radius / viscosity) ** 2))


class _Watch(NamedTuple):
    """The largest values so far; and the error of interpolating c, as a distance over dt."""

    gradient_change: Float[Array, " n"]  # across the wake
    rate: Float[Array, " n"]
    force: Float[Array, " n"]  # √τ |c|
    growth: Float[Array, " n"]
    error: Float[Array, " n"]


class _Evaluated(NamedTuple):
    """What changes only when c is evaluated."""

    past: PyTree
    response: Parabola
    watch: _Watch
    share: tuple[Array, Share] | None  # w at the interval's start, and at its end


class Outlook(NamedTuple):
    """What an evaluation finds for the end of the coming interval."""

    past: PyTree
    c: Float[Array, "vector 3 n"]
    gradients: Float[Array, "2 3 3 n"]  # the interval's mean, and its end
    slips: Float[Array, "2 3 n"]
    mean: Sample  # over the window that the wake is followed
    age: Float[Array, " n"]
    is_beyond: Array  # whether the release lies before that window
    oldest: Array | float = 0.0  # the size of what its oldest part adds to c[u]
    unfaded: Array | float = 0.0  # or that part's share of c[u], where it can only be guessed
    novelty: Array | float = 0.0  # past 1, the path has left what the method covers


class PathState(ModelState):
    """A particle's past, and the force that follows from it."""

    evaluated: _Evaluated
    elapsed: Float[Array, " n"]  # since the last evaluation
    total: Sample  # the integral since then
    newest: Sample
    histories: tuple[SteppedVector, ...]  # of u and of c[u], if the second order needs them

    rule: WakeRule = eqx.field(static=True)
    force_name: ClassVar[str] = "wake"

    @classmethod
    def _begun(
        cls, at: Local, rule: WakeRule, past: PyTree, now: Sample, histories: tuple = ()
    ) -> Self:
        zero, share = jnp.zeros_like(at.slip[0]), None
        none = jnp.zeros((rule.order, *at.slip.shape), zero.dtype)
        if rule.fades:
            first = Share.start(rates_of(at.flow.gradient, at.slip, at.viscosity))
            share = first.value, first
        evaluated = _Evaluated(
            past, Parabola(none, none, none, 1 + zero), _Watch(*[zero] * 5), share
        )
        return cls(evaluated, zero, 0 * now, now, histories, rule)

    @abstractmethod
    def _sampled(
        self, at: Local, step: Step, whole: Vector, c: Array
    ) -> tuple[Self, Sample, Vector | float]:
        """The state after a step, the rows to remember of it, and the second order's kernel.

        `c` is what was interpolated, and `whole` is c[u] with its prompt part.
        """

    @abstractmethod
    def _outlook(self, at: Local, ahead: Array) -> Outlook:
        """Take in the interval that has ended, and look at the one `ahead`."""

    def _prompt(self, slip: Vector, at: Local, dt: Array) -> tuple[Array | float, Array | float]:
        """The part of c[u] that a fast slip builds within one interval; at most Oseen's drag.

        Each step takes it implicitly, and only the rest is interpolated. It is k u, and its slope
        is k I + k′ u uᵀ. Returns k and k′.
        """
        if not self.rule.finite_slip:
            return 0.0, 0.0
        # Any rate near one over the interval serves, since the rest makes up the difference.
        slowest = 2.26 / (self.rule.quadrature.interval * dt)
        speed = held(square(slip))

        def sweep_at(speed: Array) -> Array:
            return (
                speed / at.viscosity * self.rule.slowing(speed, at.body.radius, at.viscosity) ** 2
            )

        sweep, slope = map(held, jax.jvp(sweep_at, (speed,), (jnp.ones_like(speed),)))
        whole = held(jnp.sqrt(sweep + slowest))
        return 3 / 8 * sweep / (whole + jnp.sqrt(slowest)), 3 / 8 * slope / whole

    def _steepness(self, slip: Vector, at: Local, ahead: Array) -> Array | float:
        """Where the slip sweeps the wake away within an interval, a steep guess feeds back."""
        if not self.rule.finite_slip:
            return 1.0
        drift = self.rule.slowing(square(slip), at.body.radius, at.viscosity) * slip
        return lax.rsqrt(1 + (square(drift) * ahead / at.viscosity / 4) ** 2)

    def _evaluate(self, at: Local, step: Step, ahead: Array) -> Self:
        _, old, _, share = self.evaluated
        ahead = step.dt * ahead * jnp.ones_like(self.elapsed)
        found = self._outlook(at, ahead)
        prompt = self._prompt(found.slips[1], at, step.dt)[0] * found.slips[1]
        new = old._replace(length=self.elapsed).continued(found.c.at[0].add(-prompt), ahead)
        if share is not None:
            rates = map(rates_of, found.gradients, found.slips, [at.viscosity] * 2)
            share = share[1].value, share[1].advanced(ahead, *rates)
        seen = found._replace(past=None), new.bend - old.bend, ahead, at
        watch = lax.stop_gradient(self._watched(step, *lax.stop_gradient(seen)))
        evaluated = _Evaluated(found.past, new, watch, share)
        elapsed, total = map(jnp.zeros_like, (self.elapsed, self.total))
        return replace(self, evaluated=evaluated, elapsed=elapsed, total=total)

    def _watched(self, step: Step, found: Outlook, miss: Array, ahead: Array, at: Local) -> _Watch:
        watch, mean, root_time = self.evaluated.watch, found.mean, at.body.root_time
        change = around(step.flow, at, extent.gradient_change)
        change *= extent.wake_size(mean, found.age, at.viscosity, self.rule.finite_slip)
        force, error = (root_time * jnp.sqrt(square(v[0])) for v in (found.c, miss))
        force = jnp.maximum(watch.force, force)
        unfaded = ratio(root_time * found.oldest, force) + found.unfaded
        growing, fading = extent.growth_rates(mean, unfaded)
        growth = (watch.growth + ahead * growing * found.is_beyond) / (1 + ahead * fading)
        return _Watch(
            jnp.maximum(watch.gradient_change, change),
            jnp.maximum(watch.rate, mean[RATE]),
            force,
            jnp.where(found.novelty > 1, jnp.maximum(growth, found.novelty), growth),
            watch.error + _ERROR_CONSTANT * ahead / step.dt * error,
        )

    def advanced(self, at: Local, step: Step) -> tuple[Self, AddedForce]:
        length, factors = step.dt * step.coeffs.length, terms.history(at.body, self.rule.surface)
        elapsed, (_, response, _, share) = self.elapsed + length, self.evaluated
        c = held(response.at(elapsed))
        prompt, slope = self._prompt(at.slip, at, step.dt)
        first = c[0] + prompt * at.slip
        new, now, second = self._sampled(at, step, first, c)
        force = -factors.second * second
        if share is not None:
            kept = share[0] + elapsed / response.length * (share[1].value - share[0])
            force = held(kept) * sum(terms.fading_terms(at).values(), force)
        force = held(force - factors.first * first)
        total = new.total + length / 2 * (new.newest + now)
        new = replace(new, elapsed=elapsed, total=total, newest=now)

        ahead = step.coeffs.ahead[STRIDES.index(self.rule.quadrature.interval)]
        new = if_due(ahead > 0, lambda state: state._evaluate(at, step, ahead), new)
        if not self.rule.finite_slip:
            return new, lambda at: force
        unit, along = jnp.eye(3, dtype=force.dtype)[:, :, None], held(slope * at.slip)
        resistance = factors.first * (prompt * unit + along[:, None] * at.slip)
        return new, LinearForce(at.slip, force, held(resistance))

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

    def at_release(self, at: Local, flow: Flow) -> tuple[Vector | float, None]:
        share = self.evaluated.share
        return 0.0 if share is None else share[0] * sum(terms.fading_terms(at).values()), None

    def stored(self) -> dict[str, Array | SteppedVector]:
        past, parabola, watch, share = self.evaluated
        leaves = jax.tree.leaves_with_path(past)
        named = {jax.tree_util.keystr(k, simple=True, separator="."): v for k, v in leaves}
        named |= parabola._asdict() | watch._asdict()
        named |= {"elapsed": self.elapsed, "total": self.total, "newest": self.newest}
        named |= dict(zip(("slip", "response"), self.histories, strict=False))
        if share is not None:
            named |= {
                "share": share[0],
                "share.memory": share[1].memory,
                "share.rates": share[1].rates,
            }
        return {f"wake.{name}": value for name, value in named.items()}
