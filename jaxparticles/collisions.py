"""Collisions between particles, as a user asks for them and gets them back."""

from collections.abc import Callable
from numbers import Integral

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxparticles.diffusion import as_seed
from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_scalar, known_value
from jaxparticles.numerics.boxes import as_box

MOST_EVENTS = 2**30  # so that their count has 32 bits


class Collisions(eqx.Module):
    """Find where two particles touch, from their paths within each step.

    A pair counts once each time that it comes into contact. Particles that overlap at the release
    count only if they part and meet again. The contacts are in `result.collisions`.

    Args:
        merge: Whether two that touch become one. The smaller stops as `Status.MERGED`, and the
            other goes on with their mass and momentum. Otherwise they pass through each other.
        box: The periodic length in m, or one for each axis, with `inf` for an axis that is not
            periodic. A solved flow gives its own.
        efficiency: The chance that a contact counts: a number from 0 to 1, or a function
            `efficiency(larger, smaller)` of two `models.Particle`, written with `jax.numpy`.
        seed: A whole number from 0 to 2³² − 1. Whether a contact counts depends only on it, on
            the pair, and on the number of the step.
        capacity: The number of contacts for which there is room at first. A plain call makes
            more as it needs it, but a run under `jit` or `vmap` cannot.

    Example:
        >>> air = jp.Fluid(density=1.2, viscosity=1.8e-5, gravity=(0, 0, -9.81))
        >>> drops = jp.Spheres([2e-5, 1e-5], 1000.0, position=[[0, 0, 0.01], [0, 0, 0]])
        >>> still, touch = jp.flows.shear(0.0), jp.Collisions()
        >>> result = jp.simulate(still, air, drops, [0, 1], model="stokes", collisions=touch)
        >>> print(result.collisions.pair, f"{result.collisions.time[0]:.3f} s")
        [[0 1]] 0.281 s
    """

    merge: bool = eqx.field(static=True)
    box: np.ndarray | None
    efficiency: Numbers | Callable
    seed: Numbers
    capacity: int | None = eqx.field(static=True)

    def __init__(
        self,
        merge: bool = False,
        box: ArrayLike | None = None,
        efficiency: ArrayLike | Callable = 1.0,
        *,
        seed: int | Array = 0,
        capacity: int | None = None,
    ) -> None:
        if not isinstance(merge, bool | np.bool_):
            raise InputError(f"merge must be true or false, not {merge!r:.60}.")
        if not callable(efficiency):
            efficiency = as_scalar("efficiency", efficiency)
            if (chance := known_value(efficiency)) is not None and not 0 <= chance <= 1:
                raise InputError(f"efficiency is a chance, from 0 to 1, and cannot be {chance}.")
        if capacity is not None:
            is_whole = isinstance(capacity, Integral) and not isinstance(capacity, bool)
            if not is_whole or not 1 <= capacity <= MOST_EVENTS:
                raise InputError(
                    f"capacity must be a whole number from 1 to 2³⁰, not {capacity!r:.60}."
                )
        self.merge, self.box = bool(merge), None if box is None else as_box(box)
        self.efficiency, self.seed = efficiency, as_seed(seed)
        self.capacity = None if capacity is None else int(capacity)


class CollisionEvents(eqx.Module):
    """The contacts of a run, in order of time, as `result.collisions` holds them.

    Under `jit` or `vmap` the arrays keep the length of the run's `capacity`. The places that are
    left over come last, and hold NaN and −1.

    Attributes:
        time: When the two touched, in s, as (event,).
        pair: Their places in the ensemble, the lower first, as (event, 2).
    """

    time: Numbers
    pair: Numbers

    def _variables(self) -> dict[str, tuple]:
        """As a result file holds them."""
        time, pair = (np.asarray(known_value(values)) for values in (self.time, self.pair))
        time, pair = time[pair[:, 0] >= 0], pair[pair[:, 0] >= 0]
        about = {"long_name": "time at which two particles touched", "units": "s"}
        found = {"collision_time": ((EVENT,), time, about)}
        for name, word, numbers in zip(PAIR, ("lower", "higher"), pair.T, strict=True):
            found[name] = (EVENT,), numbers, {"long_name": f"the {word} number of the two"}
        return found


EVENT, PAIR = "collision", ("collision_lower", "collision_higher")  # names in a result file
