"""The flow between two flat walls."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxparticles.flows.base import Flow
from jaxparticles.flows.parameters import FlowWithRates, cast, status_unless
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_positive, as_scalar
from jaxparticles.status import Status


class Channel(FlowWithRates):
    """U = speed · (1 − 4z²/width²) along x, between walls at z = ±width/2."""

    speed: Numbers
    width: Numbers

    def _inside(self, x: Array) -> Array:
        (width,) = cast(x, self.width)
        return 2 * abs(x[2]) <= width * (1 + 4 * jnp.finfo(width.dtype).eps)

    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        (speed, width), inside = cast(x, self.speed, self.width), self._inside(x)
        across = 2 * jnp.where(inside, x[2], 0) / width
        return jnp.where(inside, jnp.array([speed * (1 - across**2), 0, 0]), jnp.nan)

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        return status_unless(self._inside(x), Status.LEFT_DOMAIN)

    def _restarted(self, start: float) -> tuple[Flow, float]:
        return self, 0.0 if type(self) is Channel else start

    def _rates(self) -> list[Numbers]:
        return [4 * self.speed / self.width]


def channel(speed: ArrayLike = 1.0, width: ArrayLike = 1.0) -> Channel:
    """Plane Poiseuille flow: U = speed · (1 − 4z²/width²) along x.

    The walls are at z = ±width/2, and a particle beyond them stops with `Status.LEFT_DOMAIN`. For
    particles to stick or bounce there, give the run those walls too. For beads to focus, give the
    model `channel_lift`.

    Args:
        speed: The speed on the centre plane, in m/s. The mean speed is two thirds of it.
        width: The distance between the walls, in m.

    Returns:
        The flow. Each argument is an attribute of it, which can be differentiated and fitted.

    Example:
        >>> flow = jp.flows.channel(speed=0.2, width=1e-4)
        >>> print(f"{flow(jnp.array([0, 0, 2.5e-5]), 0.0)[0]:.2f} m/s")
        0.15 m/s
    """
    return Channel(as_scalar("speed", speed), as_positive("width", width))
