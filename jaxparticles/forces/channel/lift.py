"""The lift as a force for `forces=`."""

import warnings

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.errors import InputError, RangeWarning
from jaxparticles.flows.parameters import cast
from jaxparticles.flows.poiseuille import Channel
from jaxparticles.forces.channel.outer import MOST_REYNOLDS, lift_coefficient
from jaxparticles.forces.custom import Particle
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import Numbers, known_value

_LAMINAR = 2000.0


class ChannelLift(eqx.Module):
    """What `channel_lift` returns. It holds the numbers that it was made for."""

    speed: Numbers
    width: Numbers
    density: Numbers
    viscosity: Numbers

    @property
    def reynolds(self) -> Numbers:
        """UH/ν."""
        return abs(self.speed) * self.width * self.density / self.viscosity

    def __call__(self, particle: Particle) -> Float[Array, "3"]:
        x = particle.position
        speed, width, density, reynolds = cast(
            x, self.speed, self.width, self.density, self.reynolds
        )
        # Squared last, because a⁴ can underflow in float32.
        scale = density * (speed * particle.radius / width * particle.radius) ** 2
        return jnp.array([0, 0, scale * lift_coefficient(x[2] / width, reynolds)])


def channel_lift(flow: Channel, fluid: Fluid) -> ChannelLift:
    """The inertial lift on a small, neutrally buoyant sphere in a channel, which makes beads focus.

    It solves the problem of Schonberg and Hinch (1989), with nothing fitted. The first call takes
    about a second, and serves every channel. The theory needs a radius a that is far below the
    width H, and a small Ua²/(νH). It holds up to UH/ν = 2,000, and is refused past 3,000. Under
    `jit` it is then NaN.

    Args:
        flow: The run's `flows.channel`.
        fluid: The run's `Fluid`. For a derivative by the speed, the width or the viscosity, make
            the force inside the function that is differentiated.

    Returns:
        A force for the `forces` of a model that has no lift of its own: `Stokes` or `MaxeyRiley`.

    Example:
        >>> flow, water = jp.flows.channel(speed=0.2, width=1e-4), jp.Fluid(1000.0, 1e-3)
        >>> model = jp.models.Stokes(forces=jp.channel_lift(flow, water))
        >>> bead = jp.Spheres(radius=4e-6, density=1000.0, position=(0, 0, 1e-5))
        >>> result = jp.simulate(flow, water, bead, [0, 3], model=model, dt=0.01)
        >>> print(f"{result.position[0, -1, 2] / 5e-5:.2f} half-widths from the centre")
        0.64 half-widths from the centre
    """
    if not isinstance(flow, Channel):
        raise InputError(
            f"channel_lift needs a flows.channel(speed, width), not {type(flow).__name__}."
        )
    if not isinstance(fluid, Fluid):
        raise InputError(f"fluid must be a Fluid, not {type(fluid).__name__}.")
    lift = ChannelLift(flow.speed, flow.width, fluid.density, fluid.viscosity)
    if (reynolds := known_value(lift.reynolds)) is not None and reynolds > _LAMINAR * (1 + 1e-6):
        reached = f"The channel's Reynolds number UH/ν is {reynolds:,.0f}"
        if reynolds > MOST_REYNOLDS * (1 + 1e-6):
            raise InputError(
                f"{reached}, but channel_lift is solved only up to {MOST_REYNOLDS:,.0f}, since "
                "such a flow is turbulent. Are the speed, the width and the viscosity in SI units?"
            )
        warnings.warn(
            f"{reached}. Past {_LAMINAR:,.0f} a real channel may be turbulent, but channel_lift "
            "assumes a laminar flow.",
            RangeWarning,
            stacklevel=2,
        )
    return lift
