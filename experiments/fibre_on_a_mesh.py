"""Does a fibre catch the same share of drops on a mesh as in the formula for its potential flow?

The mesh is a ring of hexahedra, graded towards the fibre and split into tetrahedra. The fibre is
first the mesh's own boundary, and then an STL file with other facets.
"""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import experiments.common  # noqa: F401
import jaxparticles as jp

RADIUS, SPEED, OUTER, THICKNESS = 1e-3, 1.0, 8e-3, 1e-3
AIR, DENSITY = jp.Fluid(1.2, 1.8e-5), 1000.0
AROUND, OUTWARDS, ALONG, FACETS = 96, 40, 2, 150
STOKES, COUNT, LIMIT = (0.25, 0.5, 1.0, 2.0, 4.0, 16.0), 1000, 0.015


def potential(x: np.ndarray, t: object = None) -> jnp.ndarray:
    conjugate = SPEED * (1 - RADIUS**2 / (x[0] + 1j * x[1]) ** 2)
    return jnp.stack([conjugate.real, -conjugate.imag, 0 * x[2]])


def mesh_flow() -> jp.MeshFlow:
    shape = OUTWARDS + 1, AROUND, ALONG + 1
    layer, turn, level = np.indices(shape).reshape(3, -1)
    radius = RADIUS + (OUTER - RADIUS) * np.expm1(5 * layer / OUTWARDS) / np.expm1(5)
    angle = 2 * np.pi * turn / AROUND
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), THICKNESS * level / ALONG])
    # Each way along the three edges from a hexahedron's first corner to its last is a tetrahedron.
    ways = [np.cumsum([[0, 0, 0], *edges], 0) for edges in itertools.permutations(np.eye(3))]
    corners = np.indices((OUTWARDS, AROUND, ALONG)).reshape(3, -1).T[:, None, None] + ways
    cells = np.ravel_multi_index(corners.astype(int).reshape(-1, 4, 3).T, shape, mode="wrap").T
    inner = layer[cells] == 0
    faces = cells[inner & (inner.sum(1, keepdims=True) == 3)].reshape(-1, 3)
    return jp.MeshFlow(points.T, cells, np.array(potential(points)).T, patches={"fibre": faces})


def write_stl(path: Path) -> None:
    rim = RADIUS * np.exp(2j * np.pi * (np.arange(FACETS + 1) % FACETS) / FACETS)
    lines = ["solid fibre"]
    for a, b in itertools.pairwise(rim):
        for triangle in (((a, 0), (b, 0), (b, 1)), ((a, 0), (b, 1), (a, 1))):
            lines += ["facet normal 0 0 0", "outer loop"]
            lines += [f"vertex {at.real} {at.imag} {top * THICKNESS}" for at, top in triangle]
            lines += ["endloop", "endfacet"]
    path.write_text("\n".join([*lines, "endsolid fibre\n"]))


def caught(flow: jp.flows.Flow, wall: jp.Wall) -> np.ndarray:
    """The share of the drops in the fibre's shadow that it catches, at each Stokes number."""
    radius = np.sqrt(4.5 * np.array(STOKES) * AIR.viscosity * RADIUS / (DENSITY * SPEED))
    offset = np.tile((np.arange(COUNT) + 0.5) / COUNT * RADIUS, len(STOKES))
    start = np.column_stack([0 * offset - 5 * RADIUS, offset, 0 * offset + 0.4 * THICKNESS])
    drops = jp.Spheres(np.repeat(radius, COUNT), DENSITY, start)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.RangeWarning)  # Stokes's drag is the case's own.
        result = jp.simulate(flow, AIR, drops, [0, 0.011], model="stokes", walls=[wall])
    assert np.isin(result.status, [jp.Status.OK, jp.Status.DEPOSITED]).all()
    return (result.status == jp.Status.DEPOSITED).reshape(-1, COUNT).mean(axis=1)


def main() -> None:
    flow, fibre = mesh_flow(), jp.Wall(distance=lambda x: jnp.hypot(x[0], x[1]) - RADIUS)
    with tempfile.TemporaryDirectory() as folder:
        write_stl(path := Path(folder) / "fibre.stl")
        walls = flow.wall("fibre"), jp.Wall(surface=path)
    exact, *found = caught(jp.AnalyticFlow(potential), fibre), *(caught(flow, w) for w in walls)
    print(f"{len(flow.cells):,} tetrahedra, and {COUNT:,} drops of each size")
    print("Stokes number  formula  mesh's boundary    STL")
    for row in zip(STOKES, exact, *found, strict=True):
        print("{:13g} {:8.3f} {:16.3f} {:6.3f}".format(*row))
    if (worst := abs(np.array(found) - exact).max()) > LIMIT:
        sys.exit(f"The largest difference is {worst:.3f}, and the limit is {LIMIT}.")


if __name__ == "__main__":
    main()
