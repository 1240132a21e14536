"""A user's function for the chance that a contact counts."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.errors import InputError
from jaxparticles.forces.custom import Particle, frozen_on
from jaxparticles.forces.local import Local
from jaxparticles.numerics.boxes import periods_in
from jaxparticles.numerics.functions import Frozen
from jaxparticles.numerics.products import Matrix, Vector
from jaxparticles.parts.collisions.contacts import Contacts, Paths
from jaxparticles.parts.collisions.search import take
from jaxparticles.scheme.part import Now


class Seen(NamedTuple):
    """What the function may read of a particle, at the end of the last step."""

    velocity: Vector
    slip: Vector
    spin: Vector
    gradient: Matrix
    radius: Array
    density: Array
    properties: dict[str, Array]

    @classmethod
    def of(cls, at: Local) -> Self:
        motion = at.flow.velocity + at.slip, at.slip, at.rotation + at.slip_spin
        seen = cls(*motion, at.flow.gradient, at.body.radius, at.body.density, dict(at.properties))
        return jax.tree.map(lambda values: values + jnp.zeros_like(at.position[0]), seen)

    def stored(self) -> dict[str, Array]:
        named = self._asdict()
        named |= {f"property.{name}": values for name, values in named.pop("properties").items()}
        return {f"seen.{name}": values for name, values in named.items()}


class _Pair(NamedTuple):
    """Two particles as one argument."""

    larger: Particle
    smaller: Particle

    @property
    def position(self) -> Array:
        return self.larger.position


def _of_pair(function: Callable, pair: _Pair) -> Array:
    try:
        return function(*pair)
    except jax.errors.JAXTypeError:
        raise
    except TypeError as error:
        raise InputError(f"efficiency(larger, smaller) must take two particles: {error}") from error


def _with_smaller_copy(function: Frozen, particle: Particle) -> Array:
    smaller = replace(particle, radius=0.6 * particle.radius, velocity=0.3 * particle.velocity)
    return function(_Pair(particle, smaller))


class Efficiency(eqx.Module):
    """The function, as it behaved when the run was planned."""

    function: Frozen
    probe: Frozen  # a function of one particle, by which a checkpoint recognises the other

    @classmethod
    def of(cls, function: Callable, example: Particle) -> Self:
        pair = _Pair(example, example)
        own = frozen_on(pair, "The efficiency", eqx.Partial(_of_pair, function))  # type: ignore[arg-type]
        if own.shape != ():
            raise InputError(f"The efficiency must return one number, not shape {own.shape}.")
        return cls(own, frozen_on(example, "The efficiency", eqx.Partial(_with_smaller_copy, own)))

    def at(
        self, now: Now, paths: Paths, contacts: Contacts, box: Array, time: Array, seen: Seen
    ) -> Float[Array, " k"]:
        """For each contact. The two are placed as they touch, at this `time` since the start."""
        problem, (one, other) = now.tile.problem, contacts.pair
        swaps = take(seen.radius, other) > take(seen.radius, one)
        numbers = jnp.where(swaps, other, one), jnp.where(swaps, one, other)
        (larger, here), (smaller, there) = (
            jax.tree.map(lambda v, number=number: take(v, number), (seen, paths))
            for number in numbers
        )
        here, there = here.at(contacts.fraction), there.at(contacts.fraction)
        places = here, there - periods_in(there - here, box)
        time = time + problem.start + (0 if problem.offset is None else problem.offset)

        def chance(time: Array, both: tuple) -> Array:
            def particle(own: Seen, position: Array, number: Array) -> Particle:
                return Particle(time, position, index=number, fluid=problem.fluid, **own._asdict())

            return self.function(_Pair(*map(particle, *both)))

        return jax.vmap(chance, -1)(time, ((larger, smaller), places, numbers))
