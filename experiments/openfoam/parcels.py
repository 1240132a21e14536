"""Particles in the solved bend, followed by OpenFOAM's icoUncoupledKinematicParcelFoam."""

import re
import resource
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.openfoam.bend import VISCOSITY, listed, run, write

# Its drag is Stokes's times 1 + Re^(2/3) / 6. Air this thin, of the same viscosity, removes that.
_THIN = 1e-9


class Ring(NamedTuple):
    """Particles that start alike, as those of one injector must."""

    diameter: float
    speed: float  # along x
    position: np.ndarray


class Fates(NamedTuple):
    """What became of each particle."""

    deposited: np.ndarray
    escaped: np.ndarray
    position: np.ndarray  # of those deposited
    seconds: float  # of CPU time


def _cloud(rings: list[Ring], density: float, courant: float) -> str:
    injectors = "\n".join(
        f"""ring{number} {{
            type manualInjection; SOI 0; massTotal 0; parcelBasisType fixed; nParticle 1;
            positionsFile "ring{number}"; U0 ({ring.speed} 0 0);
            sizeDistribution {{
                type fixedValue; fixedValueDistribution {{ value {ring.diameter}; }}
            }}
        }}"""
        for number, ring in enumerate(rings)
    )
    return f"""solution {{
            active true; coupled false; transient yes; cellValueSourceCorrection off;
            maxCo {courant};
            interpolationSchemes {{ rho cell; mu cell; U cellPoint; }}
            integrationSchemes {{ U analytical; }}
        }}
        constantProperties {{ rho0 {density}; }}
        subModels {{
            particleForces {{ sphereDrag; }}
            injectionModels {{ {injectors} }}
            patchInteractionModel standardWallInteraction;
            standardWallInteractionCoeffs {{ type stick; }}
            dispersionModel none; surfaceFilmModel none;
            collisionModel none; stochasticCollisionModel none;
        }}"""


def _column(path: Path) -> np.ndarray:
    """A list of numbers, or of vectors, in a file of parcels."""
    count, body = re.search(r"\n(\d+)\s*([({].*[)}])", path.read_text(), re.DOTALL).groups()
    numbers = np.array(re.sub("[(){}]", " ", body).split(), float)
    return np.repeat(numbers, int(count)) if body[0] == "{" else numbers.reshape(int(count), -1)


def track(
    solved: Path, rings: list[Ring], density: float, duration: float, courant: float
) -> Fates:
    """A parcel's steps end at each face, and after `courant` times the size of its cell."""
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder)
        for name in ("constant", "system"):
            shutil.copytree(solved / name, case / name)
        last = max(solved.glob("[1-9]*"), key=lambda path: float(path.name))
        shutil.copytree(last, case / "0")
        write(
            case,
            "system/controlDict",
            f"""application icoUncoupledKinematicParcelFoam; startFrom startTime; startTime 0;
            stopAt endTime; endTime {duration}; deltaT {duration};
            writeControl timeStep; writeInterval 1; writePrecision 9;""",
        )
        schemes = case / "system/fvSchemes"
        schemes.write_text(schemes.read_text().replace("steadyState", "Euler"))
        air = f"transportModel Newtonian; rhoInf {_THIN}; nu {VISCOSITY / _THIN};"
        write(case, "constant/transportProperties", air)
        gravity = "dimensions [0 1 -2 0 0 0 0]; value (0 0 0);"
        write(case, "constant/g", gravity, "uniformDimensionedVectorField")
        write(case, "constant/kinematicCloudProperties", _cloud(rings, density, courant))
        for number, ring in enumerate(rings):
            write(case, f"constant/ring{number}", listed(ring.position), "vectorField")

        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        run(case, "icoUncoupledKinematicParcelFoam")
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        cloud = next(case.glob("*/lagrangian/kinematicCloud"))
        left, active = (_column(cloud / name).ravel().astype(int) for name in ("origId", "active"))
        position = np.full((sum(len(ring.position) for ring in rings), 3), np.nan)
        position[left[active == 0]] = _column(cloud / "positions")[active == 0, :3]
    escaped = ~np.isin(np.arange(len(position)), left)
    return Fates(np.isfinite(position[:, 0]), escaped, position, seconds)
