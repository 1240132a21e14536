"""A look at a run before its step is chosen, for the parts that have a say in it."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.flows.base import Flow, FlowSample
from jaxparticles.forces.base import Model
from jaxparticles.forces.local import Body, Load, Local
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import Numbers, as_arguments, namespace
from jaxparticles.scheme.state import Problem
from jaxparticles.walls import Walls

_SAMPLE = 64


class Preview(NamedTuple):
    """A sample of the particles at their release, with the smallest and the slowest to relax."""

    flow: Any
    fluid: Fluid
    model: Model
    walls: Walls
    radius: Numbers
    density: Numbers
    position: Numbers
    time: Numbers
    flow_time: Numbers

    @classmethod
    def of(
        cls,
        inputs: tuple[Flow, Fluid, Particles],
        model: Model,
        parts: tuple,
        clocks: tuple[Numbers, Numbers],
        dtype: np.dtype,
    ) -> Self:
        """`clocks` are the run's and the flow's, at the start."""
        flow, fluid, particles = inputs
        count, xp = particles.count, namespace(*vars(particles).values(), fluid.density)
        radius, density = (xp.broadcast_to(v, count) for v in (particles.radius, particles.density))
        position = xp.broadcast_to(particles.position, (count, 3))
        extremes = xp.stack([radius.argmin(), (radius**2 * (2 * density + fluid.density)).argmax()])
        chosen = xp.concatenate([extremes, np.linspace(0, count - 1, _SAMPLE - 2).astype(np.int32)])
        sample = (v.astype(dtype) for v in (radius[chosen], density[chosen], position[chosen].T))
        model = eqx.tree_at(lambda m: m.forces, model, ()) if model.forces else model
        walls = tuple(wall for part in parts for wall in part.boundaries)
        given = as_arguments((flow, fluid, model.in_loop(), walls), dtype)
        return cls(*given, *sample, *(namespace(t).asarray(t, dtype) for t in clocks))

    @classmethod
    def of_problem(cls, problem: Problem, particles: Particles) -> Self:
        time = problem.start if problem.offset is None else problem.start + problem.offset
        inputs, clocks = (problem.flow, problem.fluid, particles), (time, problem.start)
        return cls.of(inputs, problem.model, problem.parts, clocks, problem.dt.dtype)

    def at_rest(self) -> tuple[Local, Load]:
        """In still fluid."""
        body = Body.immersed(self.fluid, self.radius, self.density, jnp.zeros(1, np.int32))
        zero = jnp.zeros_like(self.position)
        still = FlowSample(zero, jnp.stack([zero] * 3), zero)
        at = Local(body, self.fluid, zero[0], self.position, zero, zero, still)
        return at, self.model.force(at)

    def relaxation(self) -> Array:
        """Zero for particles that have no size."""
        at, load = self.at_rest()
        return jnp.where(self.radius > 0, (at.body.density_ratio + load.inertia) / load.drag, 0)
