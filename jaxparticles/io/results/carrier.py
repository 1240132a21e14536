"""A solved flow in a result file."""

from collections.abc import Mapping

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.turbulence.carrier import CARRIER_CONSTANTS, Carrier
from jaxparticles.flows.turbulence.flow import holding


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
    flow = holding(field, *map(values, CARRIER_CONSTANTS))
    return Carrier(values("energy"), values("dissipation"), mean, flow)
