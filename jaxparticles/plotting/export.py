"""A result for ParaView."""

from pathlib import Path

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.files import free_path, replacing
from jaxparticles.io.text.decoding import FilePath
from jaxparticles.plotting.view import require_one_run
from jaxparticles.solver.result import Result


def write_vtk(path: FilePath, result: Result, *, overwrite: bool = False) -> None:
    """Write a result for ParaView. This needs the extra `vtk`.

    Each point has the particle's number, radius, density, final `status` and `wall`, and the time,
    velocity, slip, spin and recorded arrays. At a stop, `stopped` is 1, and the motion and the
    records are NaN.

    Args:
        path: A name that ends in ".vtp" gives each track as a line, and each stop as a point. One
            that ends in ".vtkhdf" gives the particles at each save, which ParaView animates. Those
            that have stopped then stay in their places.
        result: The result of one run, from `simulate` or `read_result`.
        overwrite: Replace an existing file, once the new one is complete.

    Example:
        >>> from jaxparticles.plotting import write_vtk
        >>> flow, water = jp.flows.rotation(), jp.Fluid(1000.0, 1e-3)
        >>> bead = jp.Spheres(radius=1e-5, density=2500.0, position=(0.01, 0, 0))
        >>> result = jp.simulate(flow, water, bead, np.linspace(0, 1, 5), model="stokes")
        >>> write_vtk("tracks.vtp", result)
    """
    out = free_path(path, overwrite)
    if (suffix := Path(path).suffix.lower()) not in (".vtp", ".vtkhdf"):
        raise InputError(f"{path} must end in .vtp for tracks, or in .vtkhdf for an animation.")
    require_one_run(result)
    if not np.size(result.position):
        raise InputError("There is nothing to write: the result holds no particle.")
    try:
        from jaxparticles.io.results import paraview
    except ImportError as error:
        raise InputError(
            f"Writing {path} needs the package vtk ({error}). "
            "Install it with: pip install 'jaxparticles[vtk]'"
        ) from error
    with replacing(out) as scratch:
        paraview.write(scratch, result, animated=suffix == ".vtkhdf")
