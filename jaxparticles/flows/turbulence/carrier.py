"""A solved flow's share of a result."""

import equinox as eqx
import numpy as np

from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.numerics.arrays import Numbers

CARRIER_CONSTANTS = {
    "length": ("side of the cube", "m"),
    "power": ("power of the forcing per unit mass", "m2 s-3"),
    "parcel": ("real particles for each one that pushes on it", "1"),
}
_CUBE = ("cube_x", "cube_y", "cube_z")


class Carrier(eqx.Module):
    """What a `NavierStokes` flow did during a run.

    Attributes:
        energy: The kinetic energy per unit mass at each save, in m²/s², the mean flow's included.
        dissipation: The dissipation per unit mass at each save, in m²/s³.
        mean_velocity: The mean over the cube at each save, in m/s, as (time, 3).
        flow: The state at the end, from which another run can go on.
    """

    energy: Numbers
    dissipation: Numbers
    mean_velocity: Numbers
    flow: NavierStokes

    def _variables(self) -> dict[str, tuple]:
        """For a dataset: each variable's dimensions, values and attributes."""
        found: dict[str, tuple] = {
            "energy": (("obs",), self.energy, "kinetic energy per unit mass", "m2 s-2"),
            "dissipation": (("obs",), self.dissipation, "dissipation per unit mass", "m2 s-3"),
        }
        for i, axis in enumerate("xyz"):
            mean, last = self.mean_velocity[:, i], self.flow.velocity[..., i]
            found[f"mean_velocity_{axis}"] = ("obs",), mean, f"mean velocity along {axis}", "m s-1"
            found[f"velocity_{axis}"] = _CUBE, last, f"last velocity along {axis}", "m s-1"
        for name, (long_name, units) in CARRIER_CONSTANTS.items():
            found[name] = (), vars(self.flow)[name], long_name, units
        return {
            f"carrier_{name}": (
                dims,
                np.asarray(values),
                {"long_name": f"flow: {text}", "units": u},
            )
            for name, (dims, values, text, u) in found.items()
        }
