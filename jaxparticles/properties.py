"""Numbers that particles carry, such as a temperature."""

from collections.abc import Callable

import equinox as eqx

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers


class Evolving(eqx.Module):
    """A number or an array that each particle carries, and that changes at a given rate.

    Give it a name in the `properties` of a run. Forces and rates then read it as
    `particle.properties[name]`, and the result holds it as `result.recorded[name]`. Under the
    name "radius" it changes the particle's own radius.

    Args:
        rate: A function `rate(particle)` of a `models.Particle`, written with `jax.numpy`, that
            gives d/dt. It may make the properties relax far faster than a step.
        start: The value at the release: one for all, or one for each particle along a first axis.
            The radius takes none, since the particles give it.

    Example:
        >>> air = jp.Fluid(density=1.2, viscosity=1.8e-5)
        >>> drop = jp.Spheres(radius=1e-5, density=1000.0, position=(0, 0, 0))
        >>> heat = jp.Evolving(lambda p: (300 - p.properties["temperature"]) / 0.5, start=350.0)
        >>> options = {"model": "stokes", "properties": {"temperature": heat}}
        >>> result = jp.simulate(jp.flows.shear(), air, drop, [0, 1], **options)
        >>> print(f"{result.recorded['temperature'][0, -1]:.1f} K")
        306.8 K
    """

    rate: Callable[..., ArrayLike]
    start: Numbers

    def __init__(self, rate: Callable[..., ArrayLike], start: ArrayLike | None = None) -> None:
        if not callable(rate):
            raise InputError(f"rate must be a function rate(particle), not {rate!r:.60}.")
        self.rate, self.start = rate, None if start is None else as_numbers("start", start)
