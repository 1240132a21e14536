"""Where the force comes from: the two tables of Candelier, Mehaddi, Mehlig & Magnaudet (2023).

Each column is the term of the Navier-Stokes equation that drives one part of the second-order
inner flow. With w the Stokes disturbance:

    unsteady         ∂w/∂t
    flow_advection   A·w + (A·r)·∇w
    slip_advection   −u·∇w
    self_advection   w·∇w

Entries multiply the Stokes force 6πμa u (a bubble's: 4πμa u), times the viscous time.
"""

from typing import NamedTuple

from jaxtyping import Array

from jaxparticles.forces import terms
from jaxparticles.forces.local import Local
from jaxparticles.numerics.products import Vector, apply, cross

# Of a force that a uniform stream causes: Stokes's drag, and both outer corrections.
VISCOUS_SHARE = 2 / 3
# Of the torque's S·ω term. The rest comes from self-advection.
_FLOW_SHARE_OF_STRAIN_TORQUE = 16 / 15


class Entry(NamedTuple):
    rate: float = 0.0  # u̇
    strain: float = 0.0  # S·u
    rotation: float = 0.0  # Ω × u
    spin: float = 0.0  # ω × u


# The viscous entry, then the pressure's.
_RIGID = {
    "unsteady": (Entry(rate=2 / 3), Entry(rate=2 / 9)),
    "flow_advection": (Entry(strain=2 / 5), Entry(strain=13 / 45, rotation=2 / 9)),
    "slip_advection": (Entry(), Entry(strain=-1 / 9, spin=1 / 9)),
    "self_advection": (Entry(strain=-1 / 15, spin=1 / 12), Entry(strain=1 / 360, spin=-1 / 36)),
}
_CLEAN = {
    "unsteady": (Entry(rate=4 / 9), Entry(rate=1 / 18)),
    "flow_advection": (Entry(strain=803 / 3100), Entry(strain=1423 / 6200)),
    "slip_advection": (Entry(strain=113 / 4650), Entry(strain=-169 / 3100)),
    "self_advection": (Entry(strain=-1 / 20), Entry(strain=-3 / 40)),
}


def inner_force(
    at: Local, slip_rate: Vector, surface: terms.Surface
) -> tuple[dict[str, Vector], dict[str, Vector]]:
    """The viscous and the pressure part of each column, per displaced mass."""
    scale = terms.continuum_drag(at.body, surface) / at.body.viscous_rate
    products = (
        slip_rate,
        apply(at.strain, at.slip),
        cross(at.rotation, at.slip),
        cross(at.slip_spin, at.slip),
    )

    def row(stress: int) -> dict[str, Array]:
        return {
            column: scale * sum(c * p for c, p in zip(entries[stress], products, strict=True))
            for column, entries in (_CLEAN if surface == terms.CLEAN else _RIGID).items()
        }

    return row(0), row(1)


def inner_torque(parts: dict[str, Vector]) -> dict[str, Vector]:
    """The torque's second-order terms by column. Pressure exerts no torque on a sphere."""
    from_flow = _FLOW_SHARE_OF_STRAIN_TORQUE * parts["strain"]
    return {
        "unsteady": parts["inertia"],
        "flow_advection": parts["stretching"] + from_flow,
        "self_advection": parts["strain"] - from_flow,
    }
