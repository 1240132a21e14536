"""Guesses at a slip of units, for a run that has left its model's range."""

import numpy as np

from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import Numbers

_GRAVITY = 9.81
_LIQUID = 400.0  # kg/m³: liquid methane is denser, and few gases are
_THINNEST_LIQUID = 1e-4  # Pa·s: less than liquid nitrogen, more than any gas
_GRAMS_PER_CM3 = (0.6, 23.0)  # from light liquids to osmium
_LARGE_RADIUS = 0.01  # m


def _slips(fluid: Fluid, radius: float, density: float | None) -> list[str]:
    liquid, viscosity = float(fluid.density) > _LIQUID, float(fluid.viscosity)
    gravity = float(0 if fluid.gravity is None else np.linalg.norm(fluid.gravity)) / _GRAVITY
    # Any consistent units are allowed, so there is no guess without a sign that SI was meant.
    # Heavy spheres are none in a fluid of density 1, as in a simulation's own units.
    is_heavy = (density or 0) > _LIQUID and float(fluid.density) != 1
    if not (liquid or abs(gravity - 1) < 0.01 or is_heavy):
        return []
    slips, (low, high) = [], _GRAMS_PER_CM3
    if liquid and viscosity <= _THINNEST_LIQUID:
        slips.append(
            f"The viscosity, {viscosity:g}, looks like a kinematic one: the dynamic viscosity "
            f"would be {viscosity * fluid.density:g} Pa·s."
        )
    # A density of 1 is also that of air, but no gas is as viscous as a liquid.
    in_grams = {"fluid's": float(fluid.density)} if viscosity > _THINNEST_LIQUID else {}
    in_grams |= {"spheres'": density} if density and (liquid or in_grams) else {}
    slips += [
        f"The {whose} density, {value:g}, may be in g/cm³, which would be {1000 * value:g} kg/m³."
        for whose, value in in_grams.items()
        if low <= value <= high
    ]
    if radius >= _LARGE_RADIUS:
        slips.append(
            f"The radius, {radius:g}, may be in millimetres or micrometres, which would be "
            f"{radius * 1e-3:g} m or {radius * 1e-6:g} m."
        )
    for unit, factor in (("cm/s²", 100), ("mm/s²", 1000)):
        if abs(gravity / factor - 1) < 0.01:
            slips.append(f"Gravity looks as if it were in {unit}, and not in m/s².")
    return slips


def with_unit_hints(
    problems: list[str], fluid: Fluid, radius: Numbers, density: Numbers | None = None
) -> list[str]:
    """Add the likely slips to the first problem. `density` is that of rigid spheres, if known."""
    largest = None if density is None else float(np.max(density))
    if problems and (slips := _slips(fluid, float(np.max(radius)), largest)):
        return [" ".join([problems[0], "Check the units.", *slips]), *problems[1:]]
    return problems
