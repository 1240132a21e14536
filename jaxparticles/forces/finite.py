"""A rigid sphere beyond small slip. The terms come from separate theories and fits, added up."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.forces import terms
from jaxparticles.forces.base import SMALL, Extremes, Model
from jaxparticles.forces.local import Load, Local, square
from jaxparticles.history.memory import Kernel
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import Vector, cross

SAFFMAN = 6.46

# Each law's drag over Stokes's, and the last Re = 2a|u|/ν at which it holds.
DRAG_LAWS = {
    "schiller-naumann": (lambda reynolds: 1 + 0.15 * reynolds**0.687, 1000.0),
    "oseen": (lambda reynolds: 1 + 3 / 16 * reynolds, 1.0),
}
_HISTORY_REYNOLDS = 100.0
_LIFT_REYNOLDS = 10.0


def _size(vector: Vector) -> Array:
    """The length of a dimensionless vector, with a floor that keeps its derivatives finite."""
    return jnp.sqrt(square(vector) + float(jnp.finfo(vector.dtype).eps) ** 3)


def reynolds_number(at: Local) -> Array:
    """Re = 2a|u|/ν. The fits are written with the diameter."""
    return _size(at.slip * (2 / (at.body.viscous_rate * at.body.radius)))


def mei_adrian_shape(x: Numbers) -> Numbers:
    """Their kernel over Basset's, which turns the tail from 1/√t into 1/t²."""
    return (1 + x**0.75) ** -2


def wake_time(at: Local, reynolds: Array) -> Array:
    """When Mei and Adrian's kernel leaves Basset's: (4/π)^⅓ (0.75 + 0.105 Re)² ν/|u|²."""
    return 4 * (4 / np.pi) ** (1 / 3) * ((0.75 / reynolds + 0.105) * at.body.root_time) ** 2


def shear_lift(at: Local, reynolds: Array | None) -> Vector:
    """Saffman's 6.46 a² √(ρμ/|ζ|) ζ × u, with ζ = curl U.

    Given Re, it is multiplied by Legendre and Magnaudet's fit of McLaughlin's correction,
    (1 + 0.2 |u|²/(ν|ζ|))^(−3/2).
    """
    vorticity = at.rotation * (2 / at.body.viscous_rate)
    shear = _size(vorticity)
    factor = 1 / jnp.sqrt(shear)
    if reynolds is not None:
        share = shear / (shear + 0.2 * (reynolds / 2) ** 2)
        factor = factor * share * jnp.sqrt(share)
    return 3 * SAFFMAN / (4 * np.pi) * at.body.viscous_rate * factor * cross(vorticity, at.slip)


class FiniteRe(Model):
    """Empirical laws for a rigid sphere at Reynolds numbers Re = 2a|u|/ν up to several hundred.

    It adds up a nonlinear drag, added mass, Mei and Adrian's history, and two lifts.

    Args:
        drag: "schiller-naumann", or "oseen" for Re below 1.
        history: Whether to keep the history force.
        shear_lift: Whether to keep Saffman's lift.
        slip_correction: Whether to reduce that lift at large slip, as McLaughlin found.
        spin_lift: Whether to keep Rubinow and Keller's lift.
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "stokes" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.FiniteRe(drag="oseen").name
        'finite-re'
    """

    name: ClassVar[str] = "finite-re"
    stiff_terms: ClassVar[bool] = True

    drag: str = eqx.field(default="schiller-naumann", kw_only=True, static=True)
    history: bool = eqx.field(default=True, kw_only=True, static=True)
    shear_lift: bool = eqx.field(default=True, kw_only=True, static=True)
    slip_correction: bool = eqx.field(default=True, kw_only=True, static=True)
    spin_lift: bool = eqx.field(default=True, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.drag not in tuple(DRAG_LAWS):
            raise unknown("drag", self.drag, DRAG_LAWS)

    @property
    def _has_lift(self) -> bool:
        return self.shear_lift or self.spin_lift

    @property
    def kernel(self) -> Kernel | None:
        return Kernel(mei_adrian_shape, follows_slip=True) if self.history else None

    def force(self, at: Local) -> Load:
        reynolds, (law, _) = reynolds_number(at), DRAG_LAWS[self.drag]
        history = terms.history(at.body, self.surface)._replace(time_scale=wake_time(at, reynolds))
        others = {"advective_added_mass": terms.advective_added_mass(at)}
        if self.shear_lift:
            others["shear_lift"] = shear_lift(at, reynolds if self.slip_correction else None)
        if self.spin_lift:
            others["spin_lift"] = terms.spin_lift(at)
        return Load(
            drag=terms.stokes_drag(at.body, self.surface) * law(reynolds),
            inertia=terms.ADDED_MASS,
            history=history if self.history else None,
            terms=others,
        )

    def prepared(self, flow: Flow, bubbles: bool) -> Self:
        if bubbles:
            raise InputError(
                "The laws of 'finite-re' are a rigid sphere's. For clean bubbles use "
                "'composite'; for contaminated ones, which move as rigid spheres, use Spheres."
            )
        return self

    def range_problems(self, run: Extremes) -> list[str]:
        reynolds, problems = 2 * run.reynolds, []
        reached = f"Re = 2a|u|/ν reaches {reynolds:.3g}, but"
        if reynolds > (limit := DRAG_LAWS[self.drag][1]):
            advice = " Use drag='schiller-naumann'." if self.drag == "oseen" else ""
            problems.append(f"{reached} the '{self.drag}' drag holds only up to {limit:g}.{advice}")
        if self.history and reynolds > _HISTORY_REYNOLDS:
            problems.append(f"{reached} the history kernel has been tried only up to several tens.")
        sheared = run.epsilon > 0
        lifted = (self.shear_lift and sheared) or (self.spin_lift and (sheared or run.spin > 0))
        if lifted and reynolds > _LIFT_REYNOLDS:
            problems.append(
                f"{reached} the lift forces come from theories for small Re. Compare with a run "
                "that has shear_lift=False and spin_lift=False."
            )
        if self.shear_lift and not self.slip_correction and run.ratio > SMALL:
            problems.append(
                f"The slip Reynolds number a|u|/ν reaches {run.ratio:.2g} times ε, where "
                "Saffman's lift is too high. Set slip_correction=True."
            )
        if run.epsilon > SMALL:
            problems.append(self._too_large(run))
        return problems + self._spin_problems(run)
