"""The warning for small particles in a gas that was given no mean free path."""

from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import known_value

_GAS_VISCOSITY = (7e-6, 6e-5)  # Pa·s, from cold hydrogen to air in a flame
_DENSEST_GAS = 100.0  # kg/m³
_MOLECULAR_SPEED = 460.0  # m/s, the mean for air in a room
_NOTICED = 1.1  # Cunningham's factor


def rarefaction_problems(particles: Particles, fluid: Fluid) -> list[str]:
    """Nothing is said unless the fluid looks like a gas in SI units."""
    density, viscosity, (low, high) = float(fluid.density), float(fluid.viscosity), _GAS_VISCOSITY
    radius = known_value(particles.radius)
    is_gas = low <= viscosity <= high and density < _DENSEST_GAS
    if fluid.mean_free_path is not None or not is_gas or radius is None:
        return []
    path, least = 2 * viscosity / (density * _MOLECULAR_SPEED), radius.min()
    factor = float(Fluid(density, viscosity, mean_free_path=path)._slip_factor(least))
    if factor < _NOTICED:
        return []
    return [
        f"A radius of {least:.2g} m is not large against the mean free path of a gas such as this, "
        f"about {path:.2g} m, so the drag is {factor:.2g} times too high. Give the Fluid its "
        "mean_free_path, for Cunningham's factor, or 0 to do without. Such particles also diffuse: "
        "see Diffusion."
    ]
