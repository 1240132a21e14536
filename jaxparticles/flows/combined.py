"""The sum of flows."""

from collections.abc import Callable, Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxparticles.flows.base import Flow, FlowSample, Partials
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import Vector, apply
from jaxparticles.status import Status


class Sum(Flow):
    """What `flow + flow` gives. It is defined where all its `terms` are."""

    terms: tuple[Flow, ...]
    # What each term's clock reads when this one reads zero, once they were set back.
    _origins: tuple[Numbers, ...] | None = eqx.field(default=None, repr=False)

    def _at(self, time: Numbers) -> Iterator[tuple[Flow, Numbers]]:
        """Each term, with the time on its own clock."""
        for i, term in enumerate(self.terms):
            yield term, time if self._origins is None else time + self._origins[i]

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return _total([term(x, time) for term, time in self._at(t)])

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        each = [term.partials(x, time) for term, time in self._at(t)]
        total = Partials._make(map(_total, zip(*each, strict=True)))
        # Each term is also carried along by the others.
        crossed = [
            column * (total.velocity - one.velocity)[j]
            for one in each
            for j, column in enumerate(one[1:4])
        ]
        return total._replace(acceleration=_total([total.acceleration, *crossed]))

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        each = [term.sample_particles(position, own) for term, own in self._at(time)]
        velocity, gradient, acceleration = map(_total, zip(*each, strict=True))
        crossed = [apply(one.gradient, velocity - one.velocity) for one in each]
        gradient = jnp.broadcast_to(gradient, (3, *position.shape))
        return FlowSample(velocity, gradient, _total([acceleration, *crossed]))

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        found = jnp.asarray(Status.OK.value, jnp.int32)
        for term, time in self._at(t):
            found = jnp.where(found == Status.OK.value, term.status(x, time), found)
        return found

    def time_scale(self) -> float | None:
        return min(filter(None, (term.time_scale() for term in self.terms)), default=None)

    def _terms(self) -> tuple[Flow, ...]:
        return self.terms

    def _map(self, function: Callable[[Flow], Flow]) -> Self:
        return type(self)(tuple(map(function, self.terms)), self._origins)

    def _restarted(self, start: float) -> tuple[Flow, float]:
        terms, origins = zip(*(term._restarted(start) for term in self.terms), strict=True)
        if len(set(origins)) == 1:
            return Sum(terms), origins[0]
        return Sum(terms, origins), 0.0

    def _clocks(self, start: float) -> list[tuple[Flow, float]]:
        return [pair for term, time in self._at(start) for pair in term._clocks(float(time))]

    def _frozen(self, dtype: np.dtype) -> Self:
        return self._map(lambda term: term._frozen(dtype))

    def _stopped_short(self, old: Vector, new: Vector, time: Array) -> Vector:
        for term, own in self._at(time):
            new = term._stopped_short(old, new, own)
        return new

    def _check_release(self, position: np.ndarray, radius: Numbers) -> None:
        for term in self.terms:
            term._check_release(position, radius)

    def _scalar_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term._scalar_names()))

    def _scalar(self, name: str, position: Vector, time: Array) -> tuple[Array, Vector]:
        """From the first term that has it."""
        for term, own in self._at(time):
            if name in term._scalar_names():
                return term._scalar(name, position, own)
        return super()._scalar(name, position, time)


def _total(values: PyTree) -> Array:
    return sum(values[1:], values[0])


Flow._sum_of = Sum
