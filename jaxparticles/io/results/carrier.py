"""A solved flow in a result file."""

from collections.abc import Mapping

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.turbulence.carrier import CARRIER_CONSTANTS, CARRIER_FORCING, Carrier
from jaxparticles.flows.turbulence.flow import holding
from jaxparticles.flows.turbulence.forcing import RandomForcing


def read_carrier(dataset: Mapping) -> Carrier | None:
    """The inverse of `Carrier._variables`; None for a run in any other flow."""
    if "carrier_energy" not in dataset:
        return None

    def values(name: str) -> np.ndarray:
        if f"carrier_{name}" not in dataset:
            raise InputError(f"The result is damaged: it has no 'carrier_{name}'.")
        return np.asarray(dataset[f"carrier_{name}"])

    mean, field = (
        np.stack([values(f"{name}_{axis}") for axis in "xyz"], axis=-1)
        for name in ("mean_velocity", "velocity")
    )
    flow = holding(velocity=field, **{name: values(name) for name in CARRIER_CONSTANTS})
    flow = flow._with(split="split" in getattr(dataset["carrier_length"], "attrs", ()))
    if any(f"carrier_forcing_{name}" in dataset for name in CARRIER_FORCING):
        flow = flow._with(_random=RandomForcing(*(values(f"forcing_{k}") for k in CARRIER_FORCING)))
    spectrum = None
    if "carrier_spectrum" in dataset:  # which earlier versions lack
        flow, spectrum = flow._with(_viscosity=values("viscosity")), values("spectrum")
    return Carrier(values("energy"), values("dissipation"), mean, flow, spectrum)
