"""The wake by its surrogate, which runs one interval ahead of the particle.

It steps along the extrapolated path, and makes up in the next interval for what that missed. So
an interval costs one step of the network.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.forces.local import Local, square
from jaxparticles.forces.path import Outlook, PathState, WakeRule
from jaxparticles.forces.state import Step
from jaxparticles.numerics.products import Vector, held
from jaxparticles.wake.extent import Window
from jaxparticles.wake.forecast import foreseen
from jaxparticles.wake.network import Filters, Inputs, advance, novelty
from jaxparticles.wake.past import GRADIENT, Past, Sample, sample
from jaxparticles.wake.weights import shipped_weights

_SLIP = slice(9, 12)  # the rows after the gradient's


class _Recalled(NamedTuple):
    """What changes when the network steps. Checkpoints store it under these names."""

    filters: Filters
    window: Window
    last_length: Float[Array, " n"]  # of the interval before this one
    last_total: Sample
    expected: Sample  # the total that the network took for this one


def inputs_of(
    gradient: Array, slip: Vector, rule: WakeRule, radius: Array, viscosity: Array
) -> Inputs:
    """Like the quadrature, the network sees only the part of the gradient that keeps volumes."""
    trace = (gradient[0, 0] + gradient[1, 1] + gradient[2, 2]) / 3
    gradient = held(gradient - trace * jnp.eye(3, dtype=slip.dtype)[:, :, None])
    if not rule.finite_slip:
        return Inputs(gradient, None, slip)
    factor = rule.slowing(square(slip), radius, viscosity) / jnp.sqrt(viscosity)
    return Inputs(gradient, held(held(factor) * slip), slip)


def swept_sample(at: Inputs, viscosity: Array) -> Sample:
    """What the estimates of the wake's extent read."""
    return sample(at.gradient, at.slip if at.drift is None else at.drift * jnp.sqrt(viscosity))


def _rows(at: Local) -> Sample:
    gradient = jnp.broadcast_to(at.flow.gradient, (3, *at.slip.shape))
    return jnp.concatenate([*gradient, at.slip])


def _inputs(rows: Sample, rule: WakeRule, at: Local) -> Inputs:
    gradient = rows[GRADIENT].reshape(3, 3, -1)
    return inputs_of(gradient, rows[_SLIP], rule, at.body.radius, at.viscosity)


class SurrogateState(PathState):
    """Its `past` is a few filters, so it needs no smooth path and may bounce."""

    @classmethod
    def start(cls, at: Local, rule: WakeRule) -> Self:
        now = _rows(at)
        first = _inputs(now, rule, at)
        window = Window.start(sample(first.gradient, first.slip))
        past = _Recalled(Filters.start(first), window, 0 * now[0], 0 * now, 0 * now)
        return cls._begun(at, rule, past, now)

    def _sampled(
        self, at: Local, step: Step, whole: Vector, c: Array
    ) -> tuple[Self, Sample, Vector | float]:
        new = self if step.jump is None else self._jumped(step.jump)
        return new, _rows(at), c[1] if self.rule.order == 2 else 0.0

    def _jumped(self, jump: Vector) -> Self:
        """As if the slip had always been on its new path, which can then be extrapolated.

        The total that was expected moves too, so the network still learns the true one.
        """
        past, jump = self.evaluated.past, jnp.pad(jump, ((_SLIP.start, 0), (0, 0)))
        last, expected = (
            past.last_total + past.last_length * jump,
            past.expected + self.elapsed * jump,
        )
        evaluated = self.evaluated._replace(past=past._replace(last_total=last, expected=expected))
        total, newest = self.total + self.elapsed * jump, self.newest + jump
        return replace(self, evaluated=evaluated, total=total, newest=newest)

    def _outlook(self, at: Local, ahead: Array) -> Outlook:
        old, rule, now = self.evaluated.past, self.rule, self.newest
        recent = Past(
            jnp.stack([0 * ahead, self.elapsed, self.elapsed + old.last_length]),
            jnp.stack([0 * now, self.total, self.total + old.last_total]),
        )
        is_slip = jnp.arange(len(now))[:, None] >= _SLIP.start
        steepness = jnp.where(is_slip, held(self._steepness(now[_SLIP], at, ahead) + 0 * ahead), 1)
        total, then = map(held, foreseen(recent, now, ahead, steepness))
        # The first interval was not foreseen, so the network takes it with the second.
        length = ahead + self.elapsed * (old.last_length == 0)
        made_up = held((total + self.total - old.expected) * (1 / length))
        mean, end = (_inputs(rows, rule, at) for rows in (made_up, then))
        filters, c = advance(shipped_weights(now.dtype), old.filters, length, mean, end)
        seen = swept_sample(mean, at.viscosity)
        window = old.window.advanced(length, filters.age, filters.memory, seen)
        return Outlook(
            _Recalled(filters, window, self.elapsed, self.total, total),
            c[: rule.order],
            jnp.stack([mean.gradient, end.gradient]),
            jnp.stack([mean.slip, end.slip]),
            window.mean,
            filters.age,
            window.is_full,
            unfaded=window.unfaded,
            novelty=novelty(length, mean),
        )
