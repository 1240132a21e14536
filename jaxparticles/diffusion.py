"""Brownian motion and eddy diffusion, as a user describes them."""

from collections.abc import Callable
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_positive, known_value

Diffusivity = Callable[[Float[Array, "3"], Float[Array, ""]], Float[Array, ""]]


class Diffusion(eqx.Module):
    """Random displacements: Brownian motion, and mixing by eddies that the flow leaves out.

    The particles have no inertia in this motion, so the step must be far longer than their
    relaxation time. A wall with a restitution reflects them, and any other stops them.

    Args:
        temperature: The fluid's temperature, in K. Each particle then diffuses with Boltzmann's
            constant times this times its own mobility, so all other input must be in SI units.
        diffusivity: An eddy diffusivity, in m²/s, which is added to that. It is a number; a
            function `diffusivity(x, t)` written with `jax.numpy`; or the name of a field of a
            `MeshFlow`, such as "eddy_viscosity".
        seed: A whole number from 0 to 2³² − 1. The random numbers depend only on it, on the
            particle's place in the ensemble, and on the number of the step.
        schmidt: The turbulent Schmidt number, by which `diffusivity` is divided. For an eddy
            viscosity, 0.7 is usual.

    Example:
        >>> air = jp.Fluid(density=1.2, viscosity=1.8e-5, mean_free_path=66e-9)
        >>> smoke = jp.Spheres(radius=5e-8, density=1000.0, position=np.zeros((4000, 3)))
        >>> still, heat = jp.flows.shear(0.0), jp.Diffusion(temperature=293.0)
        >>> result = jp.simulate(still, air, smoke, [0, 1], model="stokes", diffusion=heat)
        >>> print(f"{np.std(result.position[:, -1]) * 1e6:.0f} µm")
        37 µm
    """

    temperature: Numbers
    diffusivity: Numbers | Diffusivity | str
    seed: Numbers
    schmidt: Numbers

    def __init__(
        self,
        temperature: ArrayLike = 0.0,
        diffusivity: ArrayLike | Diffusivity | str = 0.0,
        seed: int | Array = 0,
        *,
        schmidt: ArrayLike = 1.0,
    ) -> None:
        self.temperature = as_positive("temperature", temperature, or_zero=True)
        if callable(diffusivity):
            self.diffusivity = _as_function(diffusivity)
        elif isinstance(diffusivity, str):
            self.diffusivity = diffusivity
        else:
            self.diffusivity = as_positive("diffusivity", diffusivity, or_zero=True)
        self.seed, self.schmidt = as_seed(seed), as_positive("schmidt", schmidt)


def _as_function(diffusivity: Diffusivity) -> Diffusivity:
    try:
        shape = jax.eval_shape(lambda *at: jnp.asarray(diffusivity(*at)), jnp.zeros(3), 0.0).shape
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "A diffusivity is compiled, so it must be written with jax.numpy: use jnp.where in "
            "place of if."
        ) from error
    except TypeError as error:
        raise InputError(f"diffusivity(x, t) must take a point and a time: {error}") from error
    if shape != ():
        raise InputError(f"diffusivity(x, t) must return one number, not shape {shape}.")
    return diffusivity


def as_seed(seed: int | Array) -> Numbers:
    """An array, so that another seed needs no new compilation, and `vmap` can vary it."""
    if isinstance(seed, jax.Array | np.ndarray):
        is_whole = seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer)
        if is_whole and known_value(seed) is None:
            return seed.astype(np.uint32)
    else:
        is_whole = isinstance(seed, Integral) and not isinstance(seed, bool)
    if not is_whole or not 0 <= int(seed) < 2**32:
        raise InputError(f"seed must be a whole number from 0 to {2**32 - 1}, not {seed!r:.60}.")
    return np.asarray(int(seed), np.uint32)
