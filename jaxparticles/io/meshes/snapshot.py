"""One time of a mesh: its velocity found, masked and scaled, and brought to the points."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxparticles.errors import InputError, unknown
from jaxparticles.io.axes import NONE
from jaxparticles.io.meshes.boundary import check_patches, impose_velocity
from jaxparticles.io.meshes.cells import cell_lists
from jaxparticles.io.meshes.domain import Domain, Placement, flat_axis
from jaxparticles.io.meshes.scalars import read_scalars
from jaxparticles.io.meshes.splitting import Split
from jaxparticles.io.roles.masks import masked, possible_masks
from jaxparticles.io.roles.names import COMPONENT_ALONG
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.roles.values import HUGE
from jaxparticles.io.sources.contents import CELL, ON_CELLS, POINT, Variable
from jaxparticles.io.sources.vtk_meshes import cell_dimensions
from jaxparticles.io.text.units import MissingUnit
from jaxparticles.io.velocity.field import Found, Request
from jaxparticles.numerics.arrays import as_numbers


@dataclass(frozen=True)
class Geometry:
    """What the snapshots of a series share."""

    digest: bytes
    where: str
    domain: Domain
    split: Split


@dataclass(frozen=True)
class Snapshot:
    """Values in SI units at the points of the simplices."""

    geometry: Geometry
    velocity: np.ndarray
    fields: dict[str, np.ndarray]
    is_displacement: bool


def read_snapshot(
    reading: Reading, request: Request, mapping: list[tuple[str, float]], known: Geometry | None
) -> Snapshot:
    """`known` is the geometry of the earlier snapshots, which this one must have too."""
    source = reading.contents.mesh
    assert source
    axes = reading.find(*"xyz", among=[v for v in reading.unused() if v.dims == (POINT,)][:3])
    if len(axes) < 3 or any(variable.dims != (POINT,) for variable in axes.values()):
        raise InputError(f"The x, y and z of {reading.where} must be values on its points.")
    points = np.stack([variable.load() for variable in axes.values()], axis=-1).astype(float)
    if not np.isfinite(points).all():
        raise InputError(f"Some points of {reading.where} have coordinates that are not finite.")
    dimensions = cell_dimensions(source.data)
    flat = flat_axis(reading, points, dimensions.max())
    along = _along(reading, mapping, flat)
    components = _components(reading, along)
    stored = np.stack([variable.load() for variable in components.values()], -1).astype(float)
    is_on_cells = next(iter(components.values())).dims == (CELL,)

    is_kept = (dimensions == dimensions.max()) & ~_masked(reading, request, components, stored)
    rows = np.flatnonzero(is_kept & _selected(reading, request, points))
    if not rows.size:
        raise InputError(f"No cell of {reading.where} is left: all are masked, or not selected.")
    metres = _metres(reading, axes["x"], points)
    turn = np.array([[sign * (name == axis) for name, sign in along] for axis in "xyz"])
    turn *= metres * np.array([[reading.sign(axis) or 1.0] for axis in "xyz"])
    lists = cell_lists(source.data)
    digest = hashlib.sha256(b"".join(a.tobytes() for a in (points, lists.corners, rows))).digest()
    if known is None:
        place = Placement(np.array([request.origin[axis] for axis in "xyz"]), turn)
        domain = Domain(reading, rows, place, flat, refine=not is_on_cells)
        check_patches(reading, domain, is_on_cells)
        at_rest = None if is_on_cells else ~(domain.from_points @ stored).any(axis=1)
        split = Split(domain.mesh, domain.baffles, at_rest)
        known = Geometry(digest, reading.where, domain, split)
    elif digest != known.digest:
        raise InputError(
            f"{reading.where} is on another mesh than {known.where}, or masks other cells. A mesh "
            "that moves or adapts cannot be read as a series; read one time of it."
        )

    scale, domain = reading.scale, known.domain
    speeds = [reading.factor(scale.speed, reading.unit(v, r), v) for r, v in components.items()]
    to_case = np.array(
        [
            [sign * (COMPONENT_ALONG.get(name) == role) for name, sign in mapping]
            for role in components
        ]
    )
    to_case *= np.array([[(reading.sign(r) or 1.0)] for r in components]) * np.c_[speeds]
    on_cells = stored[domain.mesh.rows] @ to_case if is_on_cells else None
    labels = [variable.label.replace(ON_CELLS, "") for variable in components.values()]
    on_patches = []
    for patch in (patch for patch in source.patches if patch.name in domain.borders):
        if patch.values.keys() >= set(labels):
            on_faces = np.stack([patch.values[label] for label in labels], -1).astype(float)
            on_patches.append((patch, on_faces @ to_case))
        elif is_on_cells:
            raise InputError(
                f"The patch '{patch.name}' of {reading.where} has no velocity, so the file may be "
                f"damaged or incomplete. {source.complaint}".strip()
            )
    impose = partial(impose_velocity, reading, domain, on_cells, on_patches)
    if on_cells is None:
        velocity = domain.from_points @ stored @ to_case
    else:
        velocity = domain.sharply(on_cells, impose)
    impose(velocity)
    if source.complaint:
        reading.doubt(f"A part of {reading.where} could not be read. {source.complaint}")
    fields = read_scalars(reading, domain, known.split, metres, speeds[0])
    is_displacement = any(scale.is_displacement(reading.unit(v, r)) for r, v in components.items())
    return Snapshot(known, known.split.extended(velocity, on_cells), fields, is_displacement)


def _along(
    reading: Reading, mapping: list[tuple[str, float]], flat: int | None
) -> list[tuple[str, float]]:
    """The file's axes that the mesh extends along, in the case's order."""
    spatial = [name for axis, name in enumerate("xyz") if axis != flat]
    along = mapping[: len(spatial)]
    if sorted(name for name, _ in along) != spatial:
        example = [*spatial, *(name for name in "xyz" if name not in spatial)]
        raise InputError(
            f"The mesh of {reading.where} runs along {' and '.join(spatial)}, so `axes` must begin "
            f"with those, as in axes = {example}."
        )
    return along


def _components(reading: Reading, along: list[tuple[str, float]]) -> Found:
    """A file that has the velocity on both its points and its cells is read from the points."""
    assert reading.contents.mesh
    components = reading.find(*"uvw", among=[v for v in reading.unused() if v.dims])
    if len(components) < 2:
        if complaint := reading.contents.mesh.complaint:
            raise InputError(f"{reading.where} is damaged or incomplete. {complaint}")
        raise InputError(
            f"Cannot find a velocity in {reading.where}. {reading.contents.listing()} Name its "
            "components, as in variables = {u = 'NAME:0', v = 'NAME:1', w = 'NAME:2'}."
        )
    if len({variable.dims for variable in components.values()}) > 1:
        raise InputError(f"Only some components of the velocity of {reading.where} are on points.")
    for role in (COMPONENT_ALONG[name] for name, _ in along):
        if role not in components and reading.chosen.get(role) != NONE:
            raise InputError(
                f"{reading.where} has no component {role}. Name it with variables = "
                f"{{{role} = 'NAME'}}, or set it to zero with variables = {{{role} = 'none'}}."
            )
    return components


def _metres(reading: Reading, x: Variable, points: np.ndarray) -> float:
    try:
        return reading.factor(reading.scale.length, reading.unit(x, "x"), x)
    except MissingUnit as error:
        size = " × ".join(f"{span:.4g}" for span in np.ptp(points, axis=0))
        raise MissingUnit(f"{error} The mesh measures {size} of that unit.") from None


def _masked(
    reading: Reading, request: Request, components: Found, stored: np.ndarray
) -> np.ndarray:
    """The cells that have no velocity, or that have a point without one."""
    assert reading.contents.mesh
    lists = cell_lists(reading.contents.mesh.data)

    def on_cells(holds: np.ndarray, variable: Variable) -> np.ndarray:
        if variable.dims == (CELL,):
            return holds
        return np.bincount(lists.spread(lists.owner), holds[lists.corners], len(lists.sizes)) > 0

    first = next(iter(components.values()))
    empty = on_cells(~(np.abs(stored) < HUGE).all(axis=1), first)
    if empty.all():
        raise InputError(
            f"The velocity of {reading.where} is nowhere finite. Did the solver diverge?"
        )
    zero = ~on_cells(stored.any(axis=1), first)
    masks = [pair for pair in possible_masks(reading, [*components.values()]) if pair[0].dims]
    rejected = masked(reading, masks, lambda v, test: on_cells(test(v.load()), v), empty, zero)
    if (empty & ~rejected).any():
        reading.doubt(
            f"{(empty & ~rejected).sum():,} cells of {reading.where} have no finite velocity, and "
            "were left out. The boundary runs round them."
        )
    return rejected | empty | (zero & bool(request.mask_zeros))


def _selected(reading: Reading, request: Request, points: np.ndarray) -> np.ndarray:
    """The cells that reach into the user's ranges."""
    assert reading.contents.mesh
    lists = cell_lists(reading.contents.mesh.data)
    is_kept = np.ones(len(lists.sizes), bool)
    for name, wanted in request.select.items():
        if name in ("t", "time"):
            continue
        if name not in ("x", "y", "z"):
            raise unknown("coordinate to select", name, [*"xyz", "time"])
        if (limits := as_numbers(f"select.{name}", wanted)).shape != (2,):
            raise InputError(f"On a mesh, select.{name} must be [low, high], not {wanted!r:.60}.")
        along = points[lists.corners, "xyz".index(name)]
        for is_within in (along > limits.min(), along < limits.max()):
            is_kept &= np.bincount(lists.spread(lists.owner), is_within, len(is_kept)) > 0
    return is_kept
