"""From the `properties` of a call to the part that carries them."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Array

from jaxparticles.errors import InputError
from jaxparticles.forces.custom import Particle, Shapes, example_particle, frozen_on
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import Numbers, as_numbers
from jaxparticles.parts.properties.part import Properties
from jaxparticles.parts.properties.size import DENSITY, RADIUS, Resizing
from jaxparticles.properties import Evolving
from jaxparticles.scheme.outputs import Layout

_MOST_READINGS = 256  # of the starts' shapes that are tried


def _readings(start: Numbers, count: int, evolves: bool) -> Iterator[Numbers]:
    """What a start may mean, the likeliest first, with the particle axis last."""
    by_particle = start.ndim and len(start) in (count, *[1] * (start.ndim > 1))
    plain = [start.transpose(*range(1, start.ndim), 0)] if by_particle else []
    plain += [start[..., None]]
    yield from plain
    if evolves and plain[0].ndim == 1:  # one number for every component, as in start=0
        yield from (plain[0] * np.ones((*shape, 1), start.dtype) for shape in ((3,), (3, 3)))


def _unchanged(particle: Particle) -> Array:
    return 0 * particle.time


def _check_size(given: Mapping[str, object], particles: Particles) -> None:
    if DENSITY in given:
        raise InputError("A particle's density cannot change. Give the property another name.")
    if RADIUS not in given:
        return
    if not isinstance(radius := given[RADIUS], Evolving) or radius.start is not None:
        raise InputError(
            "The property 'radius' is the particle's own, which cannot change but by a rate: give "
            "Evolving(rate) without a start, and give the first radius to the particles."
        )
    if not particles._has_size:
        raise InputError("Tracers have no radius that could change. Use Spheres.")


def as_properties(
    given: Mapping[str, object] | None,
    fluid: Fluid,
    particles: Particles,
    dtype: np.dtype,
    resized: bool = False,
) -> tuple[Properties | None, dict[str, Numbers]]:
    """The part, and the values at the release with the particle axis last.

    The shapes that the rates return say whether a start has an axis of particles. With `resized`,
    another part may make the radius and the density jump.
    """
    given, count = {} if given is None else given, particles.count
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError(f"properties must be a dict from names to Evolving, not {given!r:.60}.")
    _check_size(given, particles)
    grows = RADIUS in given
    if resized:
        given = {RADIUS: Evolving(_unchanged), DENSITY: Evolving(_unchanged), **given}
    if not given:
        return None, {}
    starts, rates = {}, {}
    for name, value in sorted(given.items()):
        if isinstance(value, Evolving):
            rates[name], value = value.rate, value.start
        if name in (RADIUS, DENSITY):  # The part takes these from the particles.
            starts[name] = [np.zeros(1, dtype)]
            continue
        if callable(value) or (value is None and name in rates):
            raise InputError(f"The property '{name}' needs a start: give Evolving(rate, start).")
        start = as_numbers(f"The property '{name}'", value).astype(dtype)
        if not math.prod(start.shape):
            raise InputError(f"The property '{name}' is an empty array.")
        starts[name] = list(_readings(start, count, name in rates))

    first_failure: Exception | None = None
    for chosen in itertools.islice(itertools.product(*starts.values()), _MOST_READINGS):
        values = dict(zip(starts, chosen, strict=True))
        try:
            functions, layout = _frozen(rates, shapes_of(values), fluid, count, dtype)
            if grows or resized:
                return Resizing(functions, layout, grows, resized), values
            return Properties(functions, layout), values
        except (TypeError, ValueError, IndexError) as failure:
            first_failure = first_failure or failure
    assert first_failure is not None
    raise first_failure


def shapes_of(values: Mapping[str, Numbers]) -> Shapes:
    return {name: value.shape[:-1] for name, value in values.items()}


def _frozen(rates: dict, shapes: Shapes, fluid: Fluid, count: int, dtype: np.dtype) -> tuple:
    example, found = example_particle(fluid, dtype, shapes), []
    for name, function in rates.items():
        found.append(rate := frozen_on(example, f"The rate of '{name}'", function))
        if name == RADIUS and rate.shape:
            raise InputError(f"The rate of 'radius' must be a number, not shape {rate.shape}.")
        if rate.shape != shapes[name]:
            raise InputError(
                f"The rate of '{name}' returns shape {rate.shape}, but its start has shape "
                f"{shapes[name]}. Give one value for all, or one for each of the {count} particles."
            )
    return tuple(found), Layout(tuple((name, shapes[name]) for name in rates))
