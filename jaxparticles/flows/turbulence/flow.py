"""The flow that a user hands to a run to have it solved."""

import copy
import math
import warnings
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows.base import Flow, Partials
from jaxparticles.flows.turbulence import modes, spectral
from jaxparticles.flows.turbulence.forcing import FORCED, RandomForcing
from jaxparticles.flows.turbulence.splines import snapshot
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_numbers,
    as_positive,
    is_traced,
    known_value,
)
from jaxparticles.numerics.slabs import AnyMesh, Slabs

FEWEST_CELLS = 4
MOST_CELLS = 1024  # on one device, since the splines' table is indexed with 32 bits
_NOTICEABLE = 1e-3  # of the field's root mean square


def as_split(split: object, cells: int) -> bool:
    if not isinstance(split, bool | np.bool_):
        raise InputError(f"split must be True or False, not {split!r:.60}.")
    if cells > MOST_CELLS and not split:
        raise InputError(
            f"A field with more than {MOST_CELLS} cells along a side needs split=True, and this "
            f"has {cells}."
        )
    return bool(split)


def require_slabs(cells: int, devices: int) -> None:
    """Refuse a number of devices among which a field cannot be split."""
    if cells % devices:
        fitting = [count for count in range(1, devices) if cells % count == 0]
        raise InputError(
            f"A split field needs as many planes on each device, and {cells} cells cannot be "
            f"shared evenly among {devices}. Use {fitting[-1]} of the devices, or "
            f"{-(-cells // devices) * devices} cells."
        )
    reach = sum(modes.REACH)
    if (cells // devices + reach) * (cells + reach) ** 2 > (MOST_CELLS + reach) ** 3:
        raise InputError(
            f"A device can hold at most {MOST_CELLS}³ points, so {cells} cells need more devices "
            f"than {devices}. Give them to the run as devices."
        )


def _as_field(velocity: ArrayLike) -> Numbers:
    field = as_numbers("velocity", velocity)
    cells = field.shape[0] if field.ndim else 0
    if field.shape != (cells, cells, cells, 3) or cells < FEWEST_CELLS:
        raise InputError(
            f"velocity must have shape (n, n, n, 3) with n from {FEWEST_CELLS} up, not "
            f"{field.shape}. Put the components last, and leave out the points at x = length."
        )
    return field


def _warn_of_losses(field: np.ndarray) -> None:
    """Say so if the solver cannot hold a noticeable part of the field."""
    cells, rough, divergent = len(field), 0.0, 0.0
    waves = np.fft.fftfreq(cells, 1 / cells)
    found, kept = np.fft.fftn(field, axes=(0, 1, 2)), np.abs(waves) <= modes.cutoff(cells)
    found[0, 0, 0] = 0
    total = np.vdot(found, found).real
    if total > (100 * np.finfo(field.dtype).eps * cells**3 * np.abs(field).max()) ** 2:
        found = found[np.ix_(kept, kept, kept)]
        vectors = np.stack(np.meshgrid(*[waves[kept]] * 3, indexing="ij"), axis=-1)
        along = (found * vectors).sum(-1) / np.maximum(np.linalg.norm(vectors, axis=-1), 1)
        rough, divergent = (
            1 - np.vdot(found, found).real / total,
            np.vdot(along, along).real / total,
        )
    for share, fault in (
        (
            rough,
            f"has more than {modes.cutoff(cells)} waves across the cube, or is not periodic",
        ),
        (divergent, "is not free of divergence; were its axes made with indexing='ij'?"),
    ):
        if share > _NOTICEABLE**2:
            message = f"The solver drops {100 * math.sqrt(share):.2g}% of velocity, which {fault}"
            warnings.warn(message if "?" in fault else message + ".", AccuracyWarning, stacklevel=4)


def _has_large_modes(field: np.ndarray) -> bool:
    """Whether the modes that are forced hold more than rounding."""
    waves = np.arange(-FORCED, FORCED + 1)
    phases = np.exp(-2j * np.pi * np.outer(waves, np.arange(len(field))) / len(field)) / len(field)
    found = np.einsum("ax,by,cz,xyzi->abci", phases, phases, phases, field, optimize=True)
    squared = sum(k**2 for k in np.ix_(waves, waves, waves))
    forced = found[(squared > 0) & (squared <= FORCED**2)]
    return bool(np.abs(forced).max() > 100 * np.finfo(field.dtype).eps * np.abs(field).max())


class NavierStokes(Flow):
    """An incompressible flow in a periodic cube, which is solved as the particles move.

    The solver is pseudo-spectral, and takes its viscosity from the run's `Fluid`. The object holds
    the flow at the start of a run, so `flow(x, t)` gives that state whatever `t` is.
    `result.carrier.flow` is the state at the end. `flows.isotropic` makes a turbulent one.

    Args:
        velocity: The velocity in m/s, with shape (n, n, n, 3), on the points i · length/n. The
            solver keeps the part that is free of divergence and has fewer than n/3 waves along
            each axis, and warns if much is lost.
        length: The side of the cube, in m.
        power: The power per unit mass, in m²/s³, that is put into the largest scales.
        parcel: The number of real particles as which each one pushes back on the flow. With 0 the
            flow does not feel them.
        split: Whether each of a run's `devices` holds only a slab of the field. Their number must
            divide n. Outside a run, the field waits in the host's memory.

    Example:
        >>> z = np.arange(8) * 2 * np.pi / 8
        >>> velocity = np.zeros((8, 8, 8, 3))
        >>> velocity[..., 0] = np.sin(z)
        >>> flow = jp.NavierStokes(velocity, length=2 * np.pi)
        >>> print(f"{flow(jnp.array([0, 0, np.pi / 2]), 0.0)[0]:.3f}")
        1.000
    """

    velocity: Numbers
    length: Numbers
    power: Numbers
    parcel: Numbers
    split: bool = eqx.field(default=False, static=True)
    _random: RandomForcing | None = eqx.field(default=None, repr=False)  # supplies the power
    # The kinematic one of the run that made this flow, if one did. Only `sample` reads it.
    _viscosity: Numbers = eqx.field(default=None, repr=False)
    _is_solved: ClassVar[bool] = True

    def __init__(
        self,
        velocity: ArrayLike,
        length: float,
        *,
        power: float = 0,
        parcel: float = 0,
        split: bool = False,
    ) -> None:
        self.velocity, self.length = _as_field(velocity), as_positive("length", length)
        self.power = as_positive("power", power, or_zero=True)
        self.parcel = as_positive("parcel", parcel, or_zero=True)
        self.split = as_split(split, len(self.velocity))
        self._random = self._viscosity = None
        if (field := known_value(self.velocity)) is not None:
            if self.split and not is_traced(self.velocity):
                self.velocity = field
            _warn_of_losses(field)
            if known_value(self.power) and not _has_large_modes(field):
                raise InputError(
                    "power strengthens the largest modes, those with at most two waves across the "
                    "cube, but velocity is uniform at that scale. Start from flows.isotropic, or "
                    "add a large wave."
                )

    def _with(self, **fields: object) -> Self:
        """A copy with other values, which are not checked."""
        flow = copy.copy(self)
        vars(flow).update(fields)
        return flow

    def _equations(self, viscosity: Numbers, dtype: np.dtype) -> spectral.Equations:
        constants = self.length, viscosity, self.power
        length, viscosity, power = (jnp.asarray(c, dtype) for c in constants)
        return spectral.Equations(length, viscosity, power, self._random)

    def _spectrum(self, dtype: np.dtype) -> Slabs:
        given = self.velocity
        values, mesh = (given.values, given.mesh) if isinstance(given, Slabs) else (given, None)
        field = jnp.moveaxis(jnp.asarray(values, dtype), -1, 0)
        return Slabs(modes.admissible(modes.to_spectrum(field)), modes.MODES_AXIS, mesh)

    def _snapshot(self, x: Array) -> Flow:
        dtype = jnp.result_type(jnp.asarray(x), 0.0)
        return snapshot(self._spectrum(dtype).values, jnp.asarray(self.length, dtype))

    def _change(self, dtype: np.dtype) -> Flow:
        """∂U/∂t, from the equations."""
        if self._viscosity is None:
            warnings.warn(
                "This NavierStokes flow does not know its viscosity, so its acceleration DU/Dt "
                "lacks the viscous term. The velocity and the gradient are right. For the whole "
                "DU/Dt, record 'flow_acceleration' in a run.",
                AccuracyWarning,
                stacklevel=4,
            )
        equations = self._equations(0.0 if self._viscosity is None else self._viscosity, dtype)
        rate = spectral.rate_of_change(self._spectrum(dtype).values, equations)
        return snapshot(rate, equations.length)

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self._snapshot(x)(x, t)

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        steady = self._snapshot(x).partials(x, t)
        change = self._change(steady.velocity.dtype)(x, t)
        return steady._replace(acceleration=steady.acceleration + change)

    def _frozen(self, dtype: np.dtype) -> Flow:
        return self._with(_viscosity=np.zeros((), dtype))  # A run takes that from its fluid.

    def _on(self, mesh: AnyMesh | None) -> Flow:
        if self.split:
            require_slabs(len(self.velocity), 1 if mesh is None else mesh.size)
        if not self.split or mesh is None or mesh.size == 1:
            return self
        return self._with(velocity=Slabs(self.velocity, modes.FIELD_AXIS, mesh))

    def _gradient_at(self, x: Float[Array, "3"], t: Float[Array, ""]) -> tuple[Array, Array]:
        return self._snapshot(x)._gradient_at(x, t)


def holding(**fields: object) -> NavierStokes:
    """A flow with a field that the solver made, which needs no check and may have failed."""
    return NavierStokes(np.zeros((FEWEST_CELLS,) * 3 + (3,)), 1.0)._with(**fields)
