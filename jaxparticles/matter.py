"""The fluid and the particles in it."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_numbers,
    as_positive,
    is_traced,
    known_value,
    namespace,
    require_positive,
)

_NO_SLIP = float("0")  # an object of its own, to tell the default from a zero that was given
_BOOL = np.dtype(bool)
_MOST_SPECIES = 2**24  # float32 holds every whole number up to this


class Fluid(eqx.Module):
    """A Newtonian fluid, and the gravity that acts on it and on the particles.

    Args:
        density: The fluid's density, in kg/m³.
        viscosity: Its dynamic viscosity, in Pa·s.
        gravity: The acceleration of gravity, as a vector in m/s². By default there is none.
        mean_free_path: That of a gas's molecules, in m: 66e-9 for air in a room. The drag is then
            divided by Cunningham's factor, which matters for a radius below about 2 µm.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> print(water.viscosity / water.density)
        1e-06
    """

    density: Numbers
    viscosity: Numbers
    gravity: Numbers
    mean_free_path: Numbers | None = None

    def __init__(
        self,
        density: ArrayLike,
        viscosity: ArrayLike,
        gravity: ArrayLike = (0.0, 0.0, 0.0),
        mean_free_path: ArrayLike | None = None,
    ) -> None:
        if mean_free_path is not None:
            mean_free_path = as_positive("mean_free_path", mean_free_path, or_zero=True)
        self.mean_free_path = mean_free_path
        self.density = as_positive("fluid density", density)
        self.viscosity = as_positive("viscosity", viscosity)
        self.gravity = as_numbers("gravity", gravity)
        if self.gravity.shape != (3,):
            raise InputError(
                "gravity must be a vector such as (0, 0, -9.81), "
                f"not of shape {self.gravity.shape}."
            )

    def _slip_factor(self, radius: Numbers) -> Numbers:
        """Cunningham's, with the constants of Davies (1945)."""
        if self.mean_free_path is None:
            return 1.0
        xp = namespace(self.mean_free_path, radius)
        knudsen = self.mean_free_path / xp.where(radius > 0, radius, xp.inf)
        # The bound keeps the derivative finite where the exponential is zero anyway.
        return 1 + knudsen * (1.257 + 0.4 * xp.exp(-1.1 / xp.maximum(knudsen, 0.01)))


def _scalars(name: str, value: ArrayLike) -> Numbers:
    array = as_numbers(name, value)
    if array.ndim > 1:
        raise InputError(f"{name} must be one number or have shape (n,), not {array.shape}.")
    return array


def _vectors(name: str, value: ArrayLike) -> Numbers:
    array = as_numbers(name, value)
    if array.ndim == 0 and not is_traced(array) and array == 0:
        return np.zeros(3, array.dtype)
    if array.ndim not in (1, 2) or array.shape[-1] != 3:
        raise InputError(f"{name} must have shape (3,) or (n, 3), not {array.shape}.")
    return array


def as_species(value: ArrayLike) -> Numbers:
    """Whole numbers from 0. They are held as floats, so that `grad` accepts the particles."""
    # A comparison such as `radius > 1e-5` gives two species.
    value = jax.tree.map(lambda x: 1 * x if getattr(x, "dtype", type(x)) == _BOOL else x, value)
    species = _scalars("species", value)
    known = known_value(species)
    if known is not None and (odd := known[~is_species(known)]).size:
        raise InputError(
            f"species must hold whole numbers from 0 to {_MOST_SPECIES:,}, not {odd[0]:g}."
        )
    return species


def is_species(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values)) & (values <= np.float64(_MOST_SPECIES))


class Particles(eqx.Module):
    """The base class of `Spheres`, `Bubbles` and `Tracers`, which describe its arguments."""

    radius: Numbers
    density: Numbers
    position: Numbers
    slip: Numbers
    slip_spin: Numbers
    # A tuple, so that release times stay concrete under `jit`, as the save times do.
    release: tuple[float, ...] | None = eqx.field(static=True, repr=False)
    velocity: Numbers | None = None  # if given, the slip follows from it and the flow
    species: Numbers | None = None

    def __init__(
        self,
        radius: ArrayLike,
        density: ArrayLike,
        position: ArrayLike,
        slip: ArrayLike = _NO_SLIP,
        slip_spin: ArrayLike = 0.0,
        *,
        release: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        species: ArrayLike | None = None,
    ) -> None:
        if slip is not _NO_SLIP and velocity is not None:
            raise InputError("Give the velocity or the slip at the release, not both.")
        self.velocity = None if velocity is None else _vectors("velocity", velocity)
        self.species = None if species is None else as_species(species)
        sizeless = not self._has_size
        self.radius = require_positive("radius", _scalars("radius", radius), or_zero=sizeless)
        self.density = require_positive("density", _scalars("density", density), or_zero=True)
        self.position = _vectors("position", position)
        self.slip = _vectors("slip", slip)
        self.slip_spin = _vectors("slip_spin", slip_spin)
        if is_traced(release):
            raise InputError("release must be concrete, like times: make it with NumPy.")
        self.release = (
            None if release is None else tuple(np.ravel(_scalars("release", release)).tolist())
        )
        counts = self._counts()
        if len(set(counts.values()) - {1}) > 1:
            listed = ", ".join(f"{name} has {n}" for name, n in counts.items() if n != 1)
            raise InputError(
                f"The particles' shapes do not match: {listed}. "
                "Give one value for all, or one per particle."
            )
        if 0 in counts.values():
            raise InputError("There are no particles: an array is empty.")

    def _counts(self) -> dict[str, int]:
        counts = {"radius": np.size(self.radius), "density": np.size(self.density)}
        vectors = {"position": self.position, "slip": self.slip, "slip_spin": self.slip_spin}
        vectors |= {} if self.velocity is None else {"velocity": self.velocity}
        counts |= {name: np.size(vector) // 3 for name, vector in vectors.items()}
        counts |= {} if self.species is None else {"species": np.size(self.species)}
        return counts | {"release": 1 if self.release is None else len(self.release)}

    def _species_of(self, members: Numbers) -> Numbers | None:
        """The species of the particles with these numbers, as integers."""
        if self.species is None:
            return None
        every = namespace(self.species, members).reshape(self.species, -1)
        return every[members % len(every)].astype(np.int32)

    @property
    def _has_size(self) -> bool:
        return True

    @property
    def count(self) -> int:
        """The number of particles."""
        return max(self._counts().values())


class Spheres(Particles):
    """Rigid spheres, and their state when they are released into the flow.

    Each argument is one value for all the particles, or one for each of the n particles.

    Args:
        radius: The radius, in m: a number or an array (n,).
        density: The density of the spheres, in kg/m³: a number or (n,). It may be zero.
        position: The position at the release, in m: (3,) or (n, 3).
        slip: The velocity relative to the fluid at the release, in m/s: (3,) or (n, 3). By default
            the particles start with the fluid's velocity.
        slip_spin: The angular velocity relative to the fluid's at the release, in rad/s: (3,) or
            (n, 3). By default the spheres start turning with the fluid.
        release: The time of the release, in s: a number or (n,). The default is the first of the
            run's times. It cannot be traced by `jit`, `vmap` or `grad`.
        velocity: The velocity at the release, in m/s, in place of `slip`: (3,) or (n, 3).
        species: A whole number from 0, or (n,), which sorts the particles into groups. It does not
            change their motion. The result keeps it, and statistics are also given for each group.

    Example:
        >>> beads = jp.Spheres(radius=[1e-4, 2e-4], density=2500.0, position=(0, 0, 0))
        >>> beads.count
        2
    """

    if TYPE_CHECKING:  # A checker would otherwise make one from the fields, without defaults.
        __init__ = Particles.__init__


class Bubbles(Particles):
    """Clean spherical bubbles, and their state when they are released into the flow.

    The fluid slips freely over their surface, so they have no spin of their own.
    Each argument is one value for all the particles, or one for each of the n particles.

    Args:
        radius: The radius, in m: a number or an array (n,).
        density: The density of the gas, in kg/m³: a number or (n,). It may be zero.
        position: The position at the release, in m: (3,) or (n, 3).
        slip: The velocity relative to the fluid at the release, in m/s: (3,) or (n, 3). By default
            the particles start with the fluid's velocity.
        slip_spin: Leave it out: any value but zero is refused.
        release: The time of the release, in s: a number or (n,). The default is the first of the
            run's times. It cannot be traced by `jit`, `vmap` or `grad`.
        velocity: The velocity at the release, in m/s, in place of `slip`: (3,) or (n, 3).
        species: A whole number from 0, or (n,), which sorts them into groups, as for `Spheres`.

    Example:
        >>> bubbles = jp.Bubbles(radius=5e-5, density=1.2, position=np.zeros((10, 3)))
        >>> bubbles.count
        10
    """

    if TYPE_CHECKING:
        __init__ = Particles.__init__

    def __check_init__(self) -> None:
        if is_traced(self.slip_spin) or np.any(self.slip_spin):
            raise InputError("A clean bubble has no spin of its own: leave slip_spin out.")


class Tracers(Particles):
    """Points that move with the fluid, and turn with it, under any model.

    They have no size and no mass, so no force acts on them and they push on no flow. They stick to
    a wall when they reach it.

    Args:
        position: The position at the release, in m: (3,) or (n, 3).
        release: The time of the release, in s: a number or (n,). The default is the first of the
            run's times. It cannot be traced by `jit`, `vmap` or `grad`.
        species: A whole number from 0, or (n,), which sorts them into groups, as for `Spheres`.

    Example:
        >>> water, dye = jp.Fluid(density=1000.0, viscosity=1e-3), jp.Tracers((0, 0, 0.5))
        >>> result = jp.simulate(jp.flows.shear(2.0), water, dye, [0, 3], model="maxey-riley")
        >>> print(f"{result.position[0, -1, 0]:.3f} m")
        3.000 m
    """

    def __init__(
        self,
        position: ArrayLike,
        release: ArrayLike | None = None,
        *,
        species: ArrayLike | None = None,
    ) -> None:
        super().__init__(0.0, 0.0, position, release=release, species=species)

    @property
    def _has_size(self) -> bool:
        return False
