"""The values on a mesh's boundary, which are its patches' own and not those of their cells."""

from collections.abc import Sequence

import numpy as np

from jaxparticles.io.meshes.domain import Border, Domain
from jaxparticles.io.meshes.faces import sums
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.sources.contents import Patch

_SLIPPING = ("slip", "partialSlip", "fixedNormalSlip", "symmetry", "symmetryPlane")
# Normals that differ by more than about 25° meet in an edge, and do not belong to one curved wall.
_EDGE = 0.05


def own_values(
    domain: Domain, border: Border, on_faces: np.ndarray, on_cells: np.ndarray | None
) -> np.ndarray | None:
    """A patch's values, or None if they repeat its cells', as in VTK where none are stored."""
    values = on_faces[border.rows]
    if on_cells is None:
        return values
    mesh = domain.mesh
    is_copy = np.array_equal(values, on_cells[mesh.faces.owner[border.faces]])
    is_two_sided = not mesh.is_outer[border.faces].all()
    return None if is_copy or (is_two_sided and values.any()) else values


def impose_velocity(
    reading: Reading,
    domain: Domain,
    on_cells: np.ndarray | None,
    on_patches: Sequence[tuple[Patch, np.ndarray]],
    velocity: np.ndarray,
) -> None:
    """Set the velocity at the patches' points. Where patches meet, a wall at rest wins.

    Values that the file has on its points are kept, except on such a wall.
    """
    open_ends: list[tuple[Border, np.ndarray]] = []
    moving: list[tuple[Border, np.ndarray]] = []
    slipping, resting = [], []
    for patch, on_faces in on_patches:
        border, is_wall = domain.borders[patch.name], patch.kind.lower().endswith("wall")
        values = own_values(domain, border, on_faces, on_cells)
        if patch.condition == "fixedValue":
            values = on_faces[border.rows]
        if patch.condition == "noSlip" or (values is not None and not values.any()):
            resting.append(border)
            said = "is at rest"
        elif on_cells is None:
            said = "has the velocity of its points"
        elif patch.condition in _SLIPPING or patch.kind in _SLIPPING:
            slipping.append(border)
            said = "slips"
        elif values is not None:
            (moving if is_wall else open_ends).append((border, values))
            said = "has its own velocity"
        else:
            said = "takes its velocity from the cells"
        is_unclear = is_wall and values is None and patch.condition not in ("noSlip", *_SLIPPING)
        if patch.condition == "partialSlip" or (is_unclear and patch.condition != "zeroGradient"):
            reading.doubt(
                f"The wall '{patch.name}' of {reading.where} stores no velocity for its condition "
                f"{patch.condition or 'of an unknown type'}, so it {said}. foamToVTK works it out."
            )
        kind = f" ({', '.join(filter(None, (patch.kind, patch.condition)))})" * bool(patch.kind)
        reading.note(f"Patch '{patch.name}'{kind} has {len(border.faces):,} faces, and {said}.")
    for border, values in open_ends:
        velocity[border.averaging.points] = border.averaging(values)
    if slipping:
        _remove_normal(domain, velocity, np.concatenate([border.faces for border in slipping]))
    for border, values in moving:
        velocity[border.averaging.points] = border.averaging(values)
    for border in resting:
        velocity[border.averaging.points] = 0


def _remove_normal(domain: Domain, velocity: np.ndarray, chosen: np.ndarray) -> None:
    """Leave what is along these faces. On an edge between them, that is along the edge."""
    mesh = domain.mesh
    faces, areas = mesh.faces.take(chosen), mesh.areas[chosen]
    normals = faces.spread(areas / np.linalg.norm(areas, axis=1, keepdims=True))
    points, row = np.unique(faces.corners, return_inverse=True)
    moments = np.stack([sums(row, normals * n[:, None], len(points)) for n in normals.T], axis=-1)
    shares, directions = np.linalg.eigh(moments)
    directions *= (shares > _EDGE * shares[:, -1:])[:, None]
    part = points, slice(mesh.dimension)
    velocity[part] -= np.einsum("pik,pjk,pj->pi", directions, directions, velocity[part])


def check_patches(reading: Reading, domain: Domain, has_cell_velocity: bool) -> None:
    """Warn of what the boundary means to the solver, and cannot mean here."""
    assert reading.contents.mesh
    where = reading.where
    patches = [patch for patch in reading.contents.mesh.patches if patch.name in domain.borders]
    if has_cell_velocity and not patches:
        reading.doubt(
            f"{where} has its velocity on the cells and no patches, so the boundary's velocity "
            "was extrapolated from the cells. It is not exactly zero on a wall. For deposits, "
            "read the OpenFOAM case itself, or export values on the points."
        )
    if cyclic := [repr(patch.name) for patch in patches if "cyclic" in patch.kind.lower()]:
        reading.doubt(
            f"The cyclic patches {', '.join(cyclic)} of {where} are not joined: a particle that "
            "reaches one leaves the flow, and does not come back through the other."
        )
    if wedge := [repr(patch.name) for patch in patches if patch.kind == "wedge"]:
        reading.doubt(
            f"{where} is a wedge of an axisymmetric flow, and only that wedge was read: a particle "
            f"that reaches {' or '.join(wedge)} leaves the flow. Release particles in its middle "
            "plane, without swirl or diffusion, or solve the whole domain."
        )
