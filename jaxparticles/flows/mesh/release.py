"""What can be said of a release before the run: particles outside the mesh, and slips of units."""

import warnings

import jax
import numpy as np

from jaxparticles.errors import InputError, RangeWarning, StoppedWarning
from jaxparticles.flows.mesh.cells import NONE, Cells, place
from jaxparticles.flows.mesh.search import Tree, find
from jaxparticles.numerics.arrays import in_new_thread

_BATCH = 1024  # points; a fixed size is compiled once
_MILLI = 1e-3


def _cells_of(cells: Cells, tree: Tree, points: np.ndarray) -> np.ndarray:
    padded = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))

    def search() -> np.ndarray:
        with jax.enable_x64(points.dtype == np.float64):
            placed = jax.device_put((cells, tree))
            return np.concatenate([find(*placed, list(batch.T)) for batch in padded])

    return in_new_thread(search)[: len(points)]


def check_release(cells: Cells, tree: Tree, position: np.ndarray, radius: float) -> None:
    low, high = np.asarray(tree.boxes[1], float)
    points = np.asarray(position[:, : len(low)], np.promote_types(position.dtype, np.float32))
    found, some = _cells_of(cells, tree, points), points[:: -(-len(points) // _BATCH)]
    inside = found != NONE
    spans = f"The mesh spans {place(low)} to {place(high)}"

    def fits(factor: float) -> bool:
        """Whether most particles would be inside, were their positions this many times larger."""
        return bool(np.mean(_cells_of(cells, tree, some * some.dtype.type(factor)) != NONE) > 0.5)

    size, reach = (high - low).max(), abs(points).max()
    # A mesh that is meant to be so large has small cells where the particles are.
    edges = np.linalg.inv(np.asarray(cells.frames)[found[inside][:_BATCH], 1:])
    is_tiny = 10 * _MILLI**2 * size < reach < min(2 * _MILLI * size, 4 * abs(edges).max(initial=0))
    is_cornered = is_tiny and fits(1 / _MILLI)
    in_millimetres = (
        " They would fit if the mesh were 1,000 times smaller: is it in millimetres? Lengths must "
        "be in metres."
    )
    if inside.mean() <= 0.5 and fits(_MILLI) and reach > 2 * abs(np.array([low, high])).max():
        hint = (
            " They would fit if their positions were 1,000 times smaller: are those in "
            "millimetres? Lengths must be in metres."
        )
    else:
        hint = in_millimetres * bool(is_cornered or not inside.any() and fits(1 / _MILLI))
    if not inside.all():
        first = inside.argmin()
        message = (
            f"Particle {first} is released outside the mesh, at {place(points[first])} "
            f"({(~inside).sum():,} of {len(inside):,} particles). {spans}.{hint}"
        )
        if not inside.any():
            raise InputError(message)
        warnings.warn(message, StoppedWarning, stacklevel=6)
    elif is_cornered and (np.ptp(points, axis=0).any() or np.count_nonzero(points[0]) > 1):
        warnings.warn(
            f"All the particles are released within {reach:.3g} of the origin. {spans}.{hint}",
            RangeWarning,
            stacklevel=6,
        )
    elif 2 * radius > size:
        warnings.warn(
            f"A particle of radius {radius:g} is larger than the mesh. {spans}. Is the radius in "
            "millimetres or micrometres? Lengths must be in metres.",
            RangeWarning,
            stacklevel=6,
        )
