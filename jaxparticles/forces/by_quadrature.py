"""The wake by quadrature, over a past that each particle keeps at a few dozen instants."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxparticles.forces.local import Local, square
from jaxparticles.forces.path import Outlook, PathState, WakeRule
from jaxparticles.forces.state import Step
from jaxparticles.history.memory import History, Memory
from jaxparticles.history.stepped import SteppedVector, history_force
from jaxparticles.numerics.products import Vector, materialised
from jaxparticles.wake.forecast import foreseen
from jaxparticles.wake.past import GRADIENT, PACE, RATE, SLIP, Past, Sample, sample
from jaxparticles.wake.response import response


def _basset(vector: SteppedVector, value: Vector, step: Step) -> tuple[SteppedVector, Vector]:
    """Step a vector to `value`. Returns its history (πt)^(−1/2) ∗ d/dt too."""
    memory, increment = step.coeffs.force, materialised(value - vector.value)
    assert memory is not None
    slope, past = history_force(vector, memory, History(1.0), None, step.dt)
    return vector.advanced(increment, step.coeffs, memory), materialised(slope * increment + past)


def _rows(at: Local, rule: WakeRule, *vectors: Vector) -> Sample:
    """A drift that differs from the slip comes before it."""
    if rule.sweep is not None:
        vectors = rule.slowing(square(at.slip), at.body.radius, at.viscosity) * at.slip, *vectors
    return sample(at.flow.gradient, *vectors)


class QuadratureState(PathState):
    """Its `past` is a `Past`, with the vectors u and, at second order, K u."""

    @classmethod
    def start(cls, at: Local, rule: WakeRule, memory: Memory | None) -> Self:
        vectors = [at.slip, jnp.zeros_like(at.slip)][: rule.order]
        now = _rows(at, rule, *vectors)
        histories = tuple(SteppedVector.start(v, memory) for v in vectors if rule.order == 2)
        return cls._begun(at, rule, Past.empty(rule.quadrature.nodes, now), now, histories)

    def _sampled(
        self, at: Local, step: Step, whole: Vector, c: Array
    ) -> tuple[Self, Sample, Vector | float]:
        if not self.histories:
            return self, _rows(at, self.rule, at.slip), 0.0
        pairs = zip(self.histories, (at.slip, whole), strict=True)
        histories, (of_slip, of_c) = zip(*(_basset(*pair, step) for pair in pairs), strict=True)
        now = _rows(at, self.rule, at.slip, of_slip + whole)
        return replace(self, histories=histories), now, of_c + c[1]

    def _outlook(self, at: Local, ahead: Array) -> Outlook:
        rule, skipped = self.rule, int(self.rule.sweep is not None)
        slip = slice(SLIP.start + 3 * skipped, SLIP.stop + 3 * skipped)
        past = self.evaluated.past.extended(self.elapsed, self.total).thinned()
        steepness = self._steepness(self.newest[slip], at, ahead)
        steepness = jnp.ones_like(self.newest).at[SLIP.start :].set(steepness)
        # A rate must stay positive, so it is held.
        steepness = steepness.at[jnp.array([RATE, PACE])].set(0)
        total, then = foreseen(past, self.newest, ahead, steepness)
        viscosity = at.viscosity if rule.finite_slip else None
        found = response(past.extended(ahead, total), then, rule.quadrature, viscosity, skipped)
        coming, age = jnp.stack([total / ahead, then]), past.ages[-1]
        path = coming[:, GRADIENT].reshape(2, 3, 3, -1), coming[:, slip]
        return Outlook(
            past, found.c, *path, found.mean, age, found.window < 0.999 * age, found.oldest
        )
