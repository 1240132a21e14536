"""The flow that a user hands to a run to have it solved."""

import math
import warnings
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows.base import Flow, Partials
from jaxparticles.flows.turbulence import spectral
from jaxparticles.flows.turbulence.splines import Snapshot
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, as_positive, known_value

FEWEST_CELLS = 4
MOST_CELLS = 1024  # the splines' table is indexed with 32 bits
_NOTICEABLE = 1e-3  # of the field's root mean square


def _as_field(velocity: ArrayLike) -> Numbers:
    field = as_numbers("velocity", velocity)
    cells = field.shape[0] if field.ndim else 0
    if field.shape != (cells, cells, cells, 3) or not FEWEST_CELLS <= cells <= MOST_CELLS:
        raise InputError(
            f"velocity must have shape (n, n, n, 3) with n from {FEWEST_CELLS} to {MOST_CELLS}, "
            f"not {field.shape}. Put the components last, and leave out the points at "
            "x = length."
        )
    return field


def _warn_of_losses(field: np.ndarray) -> None:
    """Say so if the solver cannot hold a noticeable part of the field."""
    cells, rough, divergent = len(field), 0.0, 0.0
    waves = np.fft.fftfreq(cells, 1 / cells)
    modes, kept = np.fft.fftn(field, axes=(0, 1, 2)), np.abs(waves) <= spectral.cutoff(cells)
    modes[0, 0, 0] = 0
    total = np.vdot(modes, modes).real
    if total > (100 * np.finfo(field.dtype).eps * cells**3 * np.abs(field).max()) ** 2:
        modes = modes[np.ix_(kept, kept, kept)]
        vectors = np.stack(np.meshgrid(*[waves[kept]] * 3, indexing="ij"), axis=-1)
        along = (modes * vectors).sum(-1) / np.maximum(np.linalg.norm(vectors, axis=-1), 1)
        rough, divergent = (
            1 - np.vdot(modes, modes).real / total,
            np.vdot(along, along).real / total,
        )
    for share, fault in (
        (
            rough,
            f"has more than {spectral.cutoff(cells)} waves across the cube, or is not periodic",
        ),
        (divergent, "is not free of divergence; were its axes made with indexing='ij'?"),
    ):
        if share > _NOTICEABLE**2:
            message = f"The solver drops {100 * math.sqrt(share):.2g}% of velocity, which {fault}"
            warnings.warn(message if "?" in fault else message + ".", AccuracyWarning, stacklevel=4)


def _has_large_modes(field: np.ndarray) -> bool:
    """Whether the modes that are forced hold more than rounding."""
    waves = np.arange(-spectral.FORCED, spectral.FORCED + 1)
    phases = np.exp(-2j * np.pi * np.outer(waves, np.arange(len(field))) / len(field)) / len(field)
    modes = np.einsum("ax,by,cz,xyzi->abci", phases, phases, phases, field, optimize=True)
    squared = sum(k**2 for k in np.ix_(waves, waves, waves))
    forced = modes[(squared > 0) & (squared <= spectral.FORCED**2)]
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
    # Inside a run, either of these is None if it is known to be zero, which saves its work.
    power: Numbers
    parcel: Numbers
    # The kinematic one of the run that made this flow, if one did. Only `sample` reads it.
    _viscosity: Numbers = eqx.field(default=None, repr=False)
    _is_solved: ClassVar[bool] = True

    def __init__(
        self, velocity: ArrayLike, length: float, *, power: float = 0, parcel: float = 0
    ) -> None:
        self.velocity, self.length = _as_field(velocity), as_positive("length", length)
        self.power = as_positive("power", power, or_zero=True)
        self.parcel = as_positive("parcel", parcel, or_zero=True)
        self._viscosity = None
        if (field := known_value(self.velocity)) is not None:
            _warn_of_losses(field)
            if known_value(self.power) and not _has_large_modes(field):
                raise InputError(
                    "power strengthens the largest modes, those with at most two waves across the "
                    "cube, but velocity is uniform at that scale. Start from flows.isotropic, or "
                    "add a large wave."
                )

    def _with_viscosity(self, viscosity: Numbers) -> "NavierStokes":
        return eqx.tree_at(lambda f: f._viscosity, self, viscosity, is_leaf=lambda x: x is None)

    def _equations(self, viscosity: Numbers, dtype: np.dtype) -> spectral.Equations:
        constants = self.length, viscosity, self.power
        return spectral.Equations(*(c if c is None else jnp.asarray(c, dtype) for c in constants))

    def _spectrum(self, dtype: np.dtype) -> spectral.Spectrum:
        field = jnp.moveaxis(jnp.asarray(self.velocity, dtype), -1, 0)
        return spectral.admissible(spectral.to_spectrum(field))

    def _snapshot(self, x: Array) -> Snapshot:
        dtype = jnp.result_type(jnp.asarray(x), 0.0)
        return Snapshot(self._spectrum(dtype), jnp.asarray(self.length, dtype))

    def _change(self, dtype: np.dtype) -> Snapshot:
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
        return Snapshot(spectral.rate_of_change(self._spectrum(dtype), equations), equations.length)

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        return self._snapshot(x)(x, t)

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        steady = self._snapshot(x).partials(x, t)
        change = self._change(steady.velocity.dtype)(x, t)
        return steady._replace(acceleration=steady.acceleration + change)

    def _frozen(self, dtype: np.dtype) -> Flow:
        return self._with_viscosity(np.zeros((), dtype))  # A run takes that from its fluid.

    def _gradient_at(self, x: Float[Array, "3"], t: Float[Array, ""]) -> tuple[Array, Array]:
        return self._snapshot(x)._gradient_at(x, t)


def holding(
    velocity: Numbers, length: Numbers, power: Numbers, parcel: Numbers, viscosity: Numbers = None
) -> NavierStokes:
    """A flow with a field that the solver made, which needs no check and may have failed."""
    still = NavierStokes(np.zeros((FEWEST_CELLS,) * 3 + (3,)), 1.0)
    constants = (np.zeros(()) if value is None else value for value in (length, power, parcel))
    flow = jax.tree.unflatten(jax.tree.structure(still), [velocity, *constants])
    return flow._with_viscosity(viscosity)
