"""Laminar flow through a 90° pipe bend, meshed and solved by OpenFOAM.

The air enters along x, with Poiseuille's profile, and leaves along y. The bend is centred on the
z axis.
"""

import os
import subprocess
from pathlib import Path

import numpy as np

RADIUS = 2e-3  # of the pipe, in m
BEND = 5.7 * RADIUS
BEFORE, AFTER = 2 * RADIUS, 4 * RADIUS  # the straight lengths
DENSITY, VISCOSITY = 1.2, 1.8e-5
REYNOLDS = 1000
SPEED = REYNOLDS * VISCOSITY / DENSITY / (2 * RADIUS)  # the mean

_AROUND, _OUTWARDS, _ALONG = 14, 11, (6, 44, 12)  # cells


def write(case: Path, name: str, text: str, kind: str = "dictionary") -> None:
    """Write one of OpenFOAM's files, with its header."""
    path = case / name
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
    path.write_text(f"{header}\n{text}\n")


def run(case: Path, program: str) -> str:
    """Run one of OpenFOAM's programs, and return its log."""
    # Debian's programs need this variable, and nothing sets it.
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ, "PWD": str(case)}
    log = case / f"log.{program}"
    with log.open("w") as file:
        done = subprocess.run([program], cwd=case, env=environment, stdout=file, stderr=file)
    if done.returncode:
        raise RuntimeError(f"{program} failed:\n{log.read_text()[-2000:]}")
    return log.read_text()


def listed(values: object) -> str:
    """Numbers, or lists of them, in OpenFOAM's brackets."""
    if np.ndim(values) == 0:
        return f"{values:.12g}"
    return f"({' '.join(map(listed, values))})"


def place(along: float, outwards: float, up: float) -> np.ndarray:
    """The point at a distance along the pipe's axis from the start of the bend, and across it."""
    angle = np.clip(along / BEND, 0, np.pi / 2)
    normal, tangent = (np.sin(angle), -np.cos(angle), 0), (np.cos(angle), np.sin(angle), 0)
    beyond = along - BEND * angle
    return (BEND + outwards) * np.array(normal) + beyond * np.array(tangent) + [0, 0, up]


def _blocks() -> str:
    """A square core and four curved blocks, for each layer of cells along the pipe."""
    ends = np.cumsum([-BEFORE, BEFORE, BEND * np.pi / 2, AFTER])
    parts = zip(ends, ends[1:], _ALONG, strict=False)
    stations = np.unique(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in parts]))

    def at(along: float, share: float, eighths: int) -> str:
        angle = -eighths * np.pi / 4
        return listed(place(along, share * RADIUS * np.cos(angle), share * RADIUS * np.sin(angle)))

    sides = [(i, (i + 1) % 4) for i in range(4)]
    section = [(0, 1, 2, 3), *((i, i + 4, j + 4, j) for i, j in sides)]
    vertices, edges, blocks, pipe = [], [], [], []
    for layer, along in enumerate(stations):
        first = 8 * layer
        vertices += [at(along, share, 2 * i + 1) for share in (0.62, 1) for i in range(4)]
        for ring, share in ((first, 0.53), (first + 4, 1)):
            edges += [f"arc {ring + i} {ring + j} {at(along, share, 2 * i + 2)}" for i, j in sides]
        for number, quad in enumerate(section if layer else ()):
            corners = listed(first + np.concatenate([np.subtract(quad, 8), quad]))
            across, grading = (_OUTWARDS, 0.25) if number else (_AROUND, 1)
            blocks.append(f"hex {corners} ({across} {_AROUND} 1) simpleGrading ({grading} 1 1)")
        pipe += [first + np.array([i - 4, j - 4, j + 4, i + 4]) for i, j in sides if layer]
    lines = "\n".join
    return f"""vertices ({lines(vertices)}); edges ({lines(edges)}); blocks ({lines(blocks)});
        boundary (
            inlet {{ type patch; faces {listed(section)}; }}
            outlet {{ type patch; faces {listed(np.add(section, first))}; }}
            pipe {{ type wall; faces {listed(pipe)}; }}
        );"""


def solve(case: Path) -> None:
    """Mesh the bend and solve for its flow, in a new folder."""
    write(case, "system/blockMeshDict", _blocks())
    write(
        case,
        "system/controlDict",
        """application simpleFoam; startFrom startTime; startTime 0; stopAt endTime; endTime 2000;
        deltaT 1; writeControl timeStep; writeInterval 2000; writeFormat binary;""",
    )
    write(
        case,
        "system/fvSchemes",
        """ddtSchemes { default steadyState; }
        gradSchemes { default Gauss linear; }
        divSchemes { default Gauss linear; div(phi,U) bounded Gauss linearUpwind grad(U); }
        laplacianSchemes { default Gauss linear corrected; }
        interpolationSchemes { default linear; }
        snGradSchemes { default corrected; }""",
    )
    write(
        case,
        "system/fvSolution",
        """solvers {
            p { solver GAMG; smoother DICGaussSeidel; tolerance 1e-10; relTol 0.05; }
            U { solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0.05; }
        }
        SIMPLE { consistent yes; residualControl { p 1e-5; U 1e-6; } }
        relaxationFactors { equations { U 0.9; } }""",
    )
    write(
        case, "constant/transportProperties", f"transportModel Newtonian; nu {VISCOSITY / DENSITY};"
    )
    write(case, "constant/turbulenceProperties", "simulationType laminar;")
    across = f"(sqr(pos().y() + {BEND}) + sqr(pos().z()))/{RADIUS**2:.12f}"
    write(
        case,
        "0/U",
        f"""dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
        boundaryField {{
            inlet {{
                type exprFixedValue; valueExpr "vector({2 * SPEED}*(1 - {across}), 0, 0)";
                value uniform (0 0 0);
            }}
            outlet {{ type zeroGradient; }}
            pipe {{ type noSlip; }}
        }}""",
        "volVectorField",
    )
    write(
        case,
        "0/p",
        """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
        boundaryField {
            outlet { type fixedValue; value uniform 0; }
            "(inlet|pipe)" { type zeroGradient; }
        }""",
        "volScalarField",
    )
    run(case, "blockMesh")
    if "SIMPLE solution converged" not in run(case, "simpleFoam"):
        raise RuntimeError(f"The flow did not converge. See {case / 'log.simpleFoam'}.")
