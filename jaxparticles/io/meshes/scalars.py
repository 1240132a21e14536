"""A mesh's scalars at its points, and the eddy viscosity that follows from them."""

import numpy as np

from jaxparticles.io.meshes.averaging import Averaging
from jaxparticles.io.meshes.boundary import own_values
from jaxparticles.io.meshes.domain import Domain
from jaxparticles.io.meshes.splitting import Split
from jaxparticles.io.roles.matching import key, stem
from jaxparticles.io.roles.names import TURBULENCE
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.sources.contents import CELL, ON_CELLS, Variable

EDDY_VISCOSITY = "eddy_viscosity"
_C_MU = 0.09
# The turbulence is divided by, so it stays above this share of the mean of the cells around.
_FLOOR = 0.25


def read_scalars(
    reading: Reading, domain: Domain, split: Split, metres: float, speed: float
) -> dict[str, np.ndarray]:
    """The fields by the file's names. `metres` and `speed` are its units of length and velocity."""
    variables = [v for v in reading.unused() if _is_field(v) and v.identity not in reading.reasons]
    turbulence = _turbulence(variables)
    fields = {}
    for variable in variables:
        values = _at_points(reading, domain, split, variable, variable in turbulence.values())
        if np.isfinite(values).all():
            fields[reading.take(variable, "field").label] = values
        else:
            reading.leave(variable, "it is not finite everywhere")
    found = {role: v.label for role, v in turbulence.items() if v.label in fields}
    if speed == 1 and metres != 1:  # a solver in SI units, of which only the lengths were changed
        metres = 1.0
    for role, label in found.items():
        if not turbulence[role].unit:
            fields[label] *= speed ** TURBULENCE[role][1] * metres ** TURBULENCE[role][2]
            reading.note(f"'{label}' is taken to be in the units of the velocity.")
    if EDDY_VISCOSITY not in fields:
        fields |= _eddy_viscosity(reading, {role: fields[label] for role, label in found.items()})
    return fields


def _is_field(variable: Variable) -> bool:
    is_part = variable.label.rpartition(":")[2].isdigit() or variable.label.endswith(ON_CELLS)
    return bool(variable.dims) and variable.data.dtype.kind == "f" and not is_part


def _turbulence(variables: list[Variable]) -> dict[str, Variable]:
    found = {}
    for role, (names, _, _) in TURBULENCE.items():
        named = [v for v in variables if stem(v.label) in names.split()]
        # OpenFOAM's K is the kinetic energy of the mean flow, and a signed omega is a vorticity.
        named = [v for v in named if v.label != "K" and np.mean(v.load() < 0) < 0.1]
        if named:
            found[role] = min(named, key=lambda v: key(v.label) != role)
    return found


def _at_points(
    reading: Reading, domain: Domain, split: Split, variable: Variable, is_turbulence: bool
) -> np.ndarray:
    stored = variable.load().astype(float)
    if variable.dims != (CELL,):
        return _extended(split, domain.from_points @ stored, None, stored.min() >= 0)
    on_cells, floor = stored[domain.mesh.rows], _FLOOR * is_turbulence

    def kept_positive(averaging: Averaging, values: np.ndarray) -> np.ndarray:
        found = averaging(values)
        return np.maximum(found, floor * (averaging.mean @ values)) if values.min() >= 0 else found

    values = kept_positive(domain.averaging, on_cells)
    assert reading.contents.mesh
    for patch in sorted(reading.contents.mesh.patches, key=lambda patch: patch.kind == "wall"):
        if (border := domain.borders.get(patch.name)) and variable.label in patch.values:
            own = own_values(domain, border, patch.values[variable.label].astype(float), on_cells)
            if own is not None:
                values[border.averaging.points] = kept_positive(border.averaging, own)
    return _extended(split, values, on_cells, values.min() >= 0)


def _extended(
    split: Split, on_points: np.ndarray, on_cells: np.ndarray | None, is_positive: bool
) -> np.ndarray:
    values = split.extended(on_points, on_cells)
    least = _FLOOR * max(on_points.min(), 0)
    return np.maximum(values, least) if is_positive else values


def _eddy_viscosity(reading: Reading, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if "nut" in found:
        formula, above, below = "nut", found["nut"], np.ones(())
    elif found.keys() >= {"k", "epsilon"}:
        formula, above, below = f"{_C_MU} k²/epsilon", _C_MU * found["k"] ** 2, found["epsilon"]
    elif found.keys() >= {"k", "omega"}:
        formula, above, below = "k/omega", found["k"], found["omega"]
    else:
        return {}
    reading.note(f"The field '{EDDY_VISCOSITY}' is {formula}.")
    return {EDDY_VISCOSITY: np.maximum(above, 0) / np.where(below > 0, below, np.inf)}
