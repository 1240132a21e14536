"""The [flow] table of a case whose flow is solved."""

from pathlib import Path

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError
from jaxparticles.flows import NavierStokes, isotropic
from jaxparticles.flows.turbulence.carrier import CARRIER_CONSTANTS
from jaxparticles.io.results.carrier import read_carrier
from jaxparticles.io.results.reader import open_result
from jaxparticles.io.text.decoding import binary_format
from jaxparticles.matter import Fluid
from jaxparticles.settings import Settings

SOLVED = ("isotropic", "navier-stokes")


def read_solved(kind: str, table: Settings, folder: Path, fluid: Fluid) -> NavierStokes:
    if kind == "isotropic":
        needed = "dissipation", "cells"
        settings.check_keys(table, (*needed, "seed", "parcel", "forcing", "split"), needed)
        return isotropic(fluid, **table)
    settings.check_keys(table, ("file", *CARRIER_CONSTANTS, "split"), ("file",))
    given: Settings = {
        key: settings.number(key, value) if key in CARRIER_CONSTANTS else value
        for key, value in table.items()
        if key != "file"
    }
    stored = _read_field(settings.file_in(folder, "file", table["file"]))
    if "length" not in stored | given:
        raise InputError("The key 'length' is missing: give the side of the cube, in m.")
    random = stored.pop("_random", None)
    flow = NavierStokes(**stored | given)
    return flow._with(_random=random if flow.power else None)


def _read_field(path: Path) -> Settings:
    """The arguments of `NavierStokes` that a file holds, and any random forcing."""
    wanted = "a .npy array of shape (n, n, n, 3), or the result of a run in a solved flow"
    if binary_format(path) == "NetCDF":
        with open_result(path) as dataset:
            if (carrier := read_carrier(dataset)) is None:
                raise InputError(f"{path} holds no solved flow. Give {wanted}.")
            keys = "velocity", *CARRIER_CONSTANTS, "split", "_random"
            return {key: vars(carrier.flow)[key] for key in keys}
    try:
        with open(path, "rb") as file:
            return {"velocity": np.lib.format.read_array(file, allow_pickle=False)}
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} ({error}). Give {wanted}.") from error
