"""One function per physical term, per displaced mass m_f (torques: per m_f a²).

The second-order coefficients are those of Candelier, Mehaddi, Mehlig & Magnaudet,
J. Fluid Mech. 954, A25 (2023).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxparticles.flows.base import Flow
from jaxparticles.forces.local import Body, Local
from jaxparticles.history.memory import History
from jaxparticles.history.shaped import Shape
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.products import Vector, apply, cross

ADDED_MASS = 1 / 2
MOMENT_OF_INERTIA = 2 / 5
SPIN_INERTIA = 2.0  # what is left of the history torque after a few viscous times
FAXEN_DRAG = 1 / 6
FAXEN_MASS = 1 / 10
_FAR = 50.0


def yang_leal_shape(x: Numbers) -> Numbers:
    """A bubble's kernel, exp(x) erfc(√x), over its Basset-like tail."""
    if not isinstance(x, jax.Array):
        return (np.pi * x) ** 0.5 * scipy.special.erfcx(x**0.5)
    # The oldest JAX has no erfcx. Its asymptotic series takes over before exp overflows.
    near, far = jnp.where(x < _FAR, x, _FAR), jnp.where(x < _FAR, _FAR, x)
    series = jnp.ones_like(far)
    for odd in range(31, 0, -2):
        series = 1 - odd * series / (2 * far)
    product = (np.pi * near) ** 0.5 * jnp.exp(near) * jax.scipy.special.erfc(near**0.5)
    return jnp.where(x < _FAR, product, series)


def feuillebois_lasek_shape(x: Numbers) -> Numbers:
    """The torque's kernel, 1/√(πx) − exp(x) erfc(√x), over Basset's."""
    return 1 - yang_leal_shape(x)


class Surface(NamedTuple):
    """What the boundary condition changes."""

    drag_share: float  # of Stokes's drag
    strain_coefficient: float
    history_shape: Shape | None


RIGID = Surface(1.0, 37 / 16, None)
CLEAN = Surface(2 / 3, 1.0, yang_leal_shape)


def continuum_drag(body: Body, surface: Surface) -> Array:
    """6πμa, or 4πμa for a bubble."""
    return 9 / 2 * surface.drag_share * body.viscous_rate


def stokes_drag(body: Body, surface: Surface) -> Array:
    """The same, over Cunningham's factor."""
    return continuum_drag(body, surface) / body.slip_factor


def history(body: Body, surface: Surface) -> History:
    """−6πμa (√τ κ + τ M)∗u̇. For a bubble each κ carries ⅔, and the exact kernel fades in τ/9."""
    drag, root_time = continuum_drag(body, surface), surface.drag_share * body.root_time
    return History(drag * root_time, drag * root_time**2, body.root_time**2 / 9)


def advective_added_mass(at: Local) -> Vector:
    """Turns the added mass −½ u̇ into −½ (dv/dt − DU/Dt)."""
    return -ADDED_MASS * apply(at.flow.gradient, at.slip)


def strain_force(at: Local, surface: Surface) -> Vector:
    """(37/16) S·u, or S·u for a bubble."""
    return surface.strain_coefficient * apply(at.strain, at.slip)


def rotation_lift(at: Local) -> Vector:
    """Ω × u, written with the gradient's antisymmetric part. Auton's lift has the same form."""
    return apply(at.flow.gradient - at.strain, at.slip)


def spin_lift(at: Local) -> Vector:
    """Rubinow and Keller's ¾ ω × u."""
    return 3 / 4 * cross(at.slip_spin, at.slip)


def fading_terms(at: Local) -> dict[str, Vector]:
    """What the second order adds to Maxey-Riley's force in the local gradient, for a rigid sphere.

    That is (37/16) S·u + Ω × u, and ½ A·u, since it has no advective added mass.
    """
    strain = apply(at.strain, at.slip)
    turned = apply(at.flow.gradient, at.slip) - strain
    on_strain, on_turned = RIGID.strain_coefficient + ADDED_MASS, 1 + ADDED_MASS
    return {"strain": on_strain * strain, "rotation_lift": on_turned * turned}


def spin_drag(body: Body) -> Array:
    """8πμa³."""
    return 6 * body.viscous_rate


def spin_history(body: Body) -> History:
    """Feuillebois and Lasek's −(8π/3) μa³ [1/√(πx) − exp(x) erfc(√x)]∗ω̇, with x = t/τ."""
    return History(spin_drag(body) * body.root_time / 3, None, body.root_time**2)


def stretching_torque(at: Local) -> Vector:
    """−2 S·Ω. The undisturbed flow adds −(2/5) S·Ω, which makes the paper's 12/5."""
    return -2 * apply(at.strain, at.rotation)


def strain_torque(at: Local) -> Vector:
    """¾ S·ω."""
    return 3 / 4 * apply(at.strain, at.slip_spin)


def undisturbed_torque(at: Local, rotation_rate: Vector) -> Vector:
    """The moment of DU/Dt over the sphere: (2/5) (dΩ/dt − S·Ω)."""
    return MOMENT_OF_INERTIA * (rotation_rate - apply(at.strain, at.rotation))


def laplacian(flow: Flow, x: Array, t: Array) -> Array:
    """∇²U at one point, for the Faxén terms."""
    return jax.jacfwd(lambda y: flow.sample(y, t).gradient)(x).trace(axis1=1, axis2=2)
