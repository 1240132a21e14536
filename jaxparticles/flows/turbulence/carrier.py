"""A solved flow's share of a result."""

import equinox as eqx
import numpy as np

from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.flows.turbulence.modes import shells
from jaxparticles.numerics.arrays import Numbers, namespace

CARRIER_CONSTANTS = {
    "length": ("side of the cube", "m"),
    "power": ("power of the forcing per unit mass", "m2 s-3"),
    "parcel": ("real particles for each one that pushes on it", "1"),
}
CARRIER_FORCING = {
    "key": "key of the random forcing",
    "node": "last instant at which the random forcing was drawn",
    "phase": "intervals since that instant",
}
_SCALES = {
    "kolmogorov_length": ("Kolmogorov length", "m"),
    "kolmogorov_time": ("Kolmogorov time", "s"),
    "taylor_reynolds": ("Taylor Reynolds number", "1"),
}
_CUBE = ("cube_x", "cube_y", "cube_z")


class Carrier(eqx.Module):
    """What a `NavierStokes` flow did during a run.

    The spectrum and the three scales are None for a file from before they were stored.

    Attributes:
        energy: The kinetic energy per unit mass at each save, in m²/s², the mean flow's included.
        dissipation: The dissipation per unit mass at each save, in m²/s³.
        mean_velocity: The mean over the cube at each save, in m/s, as (time, 3).
        flow: The state at the end, from which another run can go on.
        spectrum: The energy spectrum E(k) at each save, in m³/s², as (time, wavenumber). Its sum
            times 2π/length is `energy`, and its first column holds the mean flow.
    """

    energy: Numbers
    dissipation: Numbers
    mean_velocity: Numbers
    flow: NavierStokes
    spectrum: Numbers = None

    @property
    def wavenumber(self) -> Numbers:
        """The middle k of each of the spectrum's shells, in 1/m: 0, 1, 2, ... times 2π/length."""
        return (
            2 * np.pi / _per_run(self.flow.length) * np.arange(shells(self.flow.velocity.shape[-2]))
        )

    @property
    def kolmogorov_time(self) -> Numbers:
        """√(ν/dissipation) at each save, in s. It is infinite for a fluid at rest."""
        if (viscosity := self.flow._viscosity) is None:
            return None
        with np.errstate(all="ignore"):
            return (_per_run(viscosity) / self.dissipation) ** 0.5

    @property
    def kolmogorov_length(self) -> Numbers:
        """The size of the smallest eddies, (ν³/dissipation)^¼, at each save, in m."""
        time = self.kolmogorov_time
        return None if time is None else (_per_run(self.flow._viscosity) * time) ** 0.5

    @property
    def taylor_reynolds(self) -> Numbers:
        """u′²√(15/(ν dissipation)) at each save. u′² is a component's variance about the mean."""
        if self.spectrum is None:
            return None
        variance = (
            2 / 3 * self.spectrum[..., 1:].sum(axis=-1) * 2 * np.pi / _per_run(self.flow.length)
        )
        time = namespace(variance).where(variance == 0, 0, self.kolmogorov_time)
        return 15**0.5 * variance * time / _per_run(self.flow._viscosity)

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
        if self.spectrum is not None:
            shell = ("carrier_wavenumber",)
            found["wavenumber"] = shell, self.wavenumber, "wavenumber", "m-1"
            found["spectrum"] = ("obs", *shell), self.spectrum, "energy spectrum", "m3 s-2"
            found["viscosity"] = (), self.flow._viscosity, "kinematic viscosity", "m2 s-1"
            found |= {k: (("obs",), getattr(self, k), *about) for k, about in _SCALES.items()}
        for name, text in CARRIER_FORCING.items() if self.flow._random else ():
            found[f"forcing_{name}"] = (), vars(self.flow._random)[name], text, "1"
        variables = {
            f"carrier_{name}": (
                dims,
                np.asarray(values),
                {"long_name": f"flow: {text}", "units": u},
            )
            for name, (dims, values, text, u) in found.items()
        }
        if self.flow.split:
            variables["carrier_length"][2]["split"] = "true"
        return variables


def _per_run(constant: Numbers) -> Numbers:
    """With an axis for the saves, since `vmap` gives each of its runs a constant."""
    return namespace(constant).asarray(constant)[..., None]
