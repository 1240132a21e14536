"""Forces that users write."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxparticles.errors import InputError, unknown
from jaxparticles.forces.local import Local
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import as_arguments
from jaxparticles.numerics.functions import Frozen, frozen
from jaxparticles.numerics.products import Vector


class _Properties(dict):
    """A dict that explains a name that it lacks."""

    def __missing__(self, name: object) -> None:
        if not self:
            raise InputError(f"A function reads the property '{name}', but the run has none.")
        raise unknown("property", name, self)


jax.tree_util.register_pytree_node(
    _Properties,
    lambda held: ([held[name] for name in sorted(held)], tuple(sorted(held))),
    lambda names, values: _Properties(zip(names, values, strict=True)),
)


class Particle(eqx.Module):
    """One particle at one instant, as a function of your own sees it.

    Attributes:
        time: The time, in s.
        position: The centre, in m.
        velocity: The velocity, in m/s.
        slip: The velocity relative to the fluid, in m/s.
        spin: The angular velocity, in rad/s.
        gradient: The flow's gradient ∂U_i/∂x_j at the centre, in 1/s.
        radius: The radius, in m.
        density: The density, in kg/m³.
        index: The particle's place in the ensemble, for looking up data of your own.
        fluid: The run's `Fluid`.
        properties: The values of the run's `properties`, by name.

    Example:
        >>> def spring(particle: jp.models.Particle):
        ...     return -1e-6 * particle.position
        >>> len(jp.models.MaxeyRiley(forces=[spring]).forces)
        1
    """

    time: Float[Array, ""]
    position: Float[Array, "3"]
    velocity: Float[Array, "3"]
    slip: Float[Array, "3"]
    spin: Float[Array, "3"]
    gradient: Float[Array, "3 3"]
    radius: Float[Array, ""]
    density: Float[Array, ""]
    index: Int[Array, ""]
    fluid: Fluid
    properties: dict[str, Array] = eqx.field(default_factory=dict, converter=_Properties)


Force = Callable[[Particle], Float[Array, "3"]]
Shapes = dict[str, tuple[int, ...]]


def as_forces(forces: Force | Iterable[Force]) -> tuple[Force, ...]:
    """One function, or several."""
    listed = tuple(forces) if isinstance(forces, Iterable) else (forces,)
    if not all(callable(force) for force in listed):
        raise InputError("forces must be functions force(particle) -> (3,).")
    return listed


def example_particle(fluid: Fluid, dtype: np.dtype, properties: Shapes) -> Particle:
    """One to trace a user's function with."""
    number, vector = np.zeros((), dtype), np.zeros(3, dtype)
    held = {name: np.zeros(shape, dtype) for name, shape in properties.items()}
    fluid = jax.tree.map(lambda x: np.zeros(np.shape(x), dtype), fluid)
    given: list = [number, *[vector] * 4, np.zeros((3, 3), dtype), number, number]
    return Particle(*given + [np.zeros((), np.int32), fluid, held])


def _checked(what: str, function: Force, particle: Particle) -> Array:
    try:
        value = function(particle)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{what} is compiled, so it must be written with jax.numpy: use jnp.where in "
            "place of if, and look up particle.index in JAX arrays."
        ) from error
    try:
        if not jnp.iscomplexobj(array := jnp.asarray(value)):
            return array.astype(particle.position.dtype)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must return a real number or array, not {value!r:.60}.")


def frozen_on(example: Particle, what: str, function: Callable) -> Frozen:
    """A user's function of a particle, as it behaves now. `what` names it in errors."""
    function = as_arguments(function, example.position.dtype)
    return frozen(eqx.Partial(_checked, what, function), example)


def frozen_forces(example: Particle, forces: Iterable[Force]) -> tuple[Frozen, ...]:
    found = tuple(frozen_on(example, "A force", force) for force in forces)
    for force in found:
        if force.shape != (3,):
            raise InputError(f"A force must return shape (3,), not {force.shape}.")
    return found


def reads(function: Frozen, example: Particle, attribute: str) -> bool:
    """Whether a function depends on this attribute of the particle."""
    return function.reads(replace(jax.tree.map(lambda _: False, example), **{attribute: True}))


def for_each(function: Callable[[Particle], PyTree], at: Local) -> PyTree:
    """A function of one particle, for all of them. Its arrays get the particle axis last."""
    body, count = at.body, at.slip.shape[-1]
    fields = (at.time, at.position, at.flow.velocity + at.slip, at.slip)
    more = (at.rotation + at.slip_spin, at.flow.gradient, body.radius, body.density, body.number)
    spread = jax.tree.map(
        lambda value: jnp.broadcast_to(value, (*value.shape[:-1], count)),
        (fields + more, dict(at.properties)),
    )
    return jax.vmap(lambda own, held: function(Particle(*own + (at.fluid, held))), -1, -1)(*spread)


def custom_force(force: Force, at: Local) -> Vector:
    """A user's force, per displaced mass."""
    radius = at.body.radius
    # Divided in two steps because a³ can underflow in float32.
    return for_each(force, at) / radius**2 / (4 / 3 * jnp.pi * at.fluid.density * radius)
