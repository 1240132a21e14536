"""A flow from a velocity file, in SI units and in the case's coordinates."""

import os
from collections.abc import Mapping, Sequence

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.grid.flow import GridFlow
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.flows.series import GridSeries
from jaxparticles.io.axes import axis_map, origin_point, role_names
from jaxparticles.io.meshes.reader import MeshReader
from jaxparticles.io.sources.contents import NotAGrid
from jaxparticles.io.sources.foam import foam_case
from jaxparticles.io.sources.listings import listed_in
from jaxparticles.io.sources.opening import Openable, Source
from jaxparticles.io.sources.patterns import matching_files
from jaxparticles.io.text.units import Scale
from jaxparticles.io.velocity.assembly import GridReader
from jaxparticles.io.velocity.field import Request
from jaxparticles.io.velocity.nodes import as_spacing
from jaxparticles.io.velocity.split import matched
from jaxparticles.numerics.arrays import ArrayLike, as_numbers

_ROLES = (*"xyztuvw", "frame", "mask", "valid", "flags", "status")
_SURFACES = (".stl", ".obj", ".ply")


def read_flow(
    source: "Source | Sequence[Source]",
    *,
    length_unit: str | None = None,
    pixel_size: float | None = None,
    time_unit: str | None = None,
    frame_rate: float | None = None,
    pulse_separation: float | None = None,
    times: ArrayLike | None = None,
    velocity_unit: str | None = None,
    axes: Sequence[str] | None = None,
    origin: Sequence[float] | None = None,
    variables: Mapping[str, str | int] | None = None,
    select: Mapping[str, object] | None = None,
    periodic: bool | Sequence[bool] = False,
    period: float | Sequence[float | None] | None = None,
    order: str | None = None,
    mask_zeros: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    mesh: bool | None = None,
    spacing: float | Sequence[float] | None = None,
) -> GridFlow | GridSeries | MeshFlow:
    """Read a measured or computed velocity field, to release particles in it.

    The source may be NetCDF, Zarr, HDF5, MATLAB, npz, VTK, Tecplot, an OpenFOAM case or a table of
    points such as PIV programs export. Units come from the file, and you must give them where it
    has none. The command `jaxparticles inspect` shows how a file is understood.

    Args:
        source: A path, an `xarray.Dataset` or a `pandas.DataFrame`. A list of those, or a pattern
            such as "run/*.nc", is a series in time, and so is a PVD file. The components may be
            in separate files. An OpenFOAM case is given by its folder, or by any name in it that
            ends in ".foam".
        length_unit: The unit of the coordinates, such as "mm".
        pixel_size: Metres per pixel, for coordinates or displacements in pixels.
        time_unit: The unit of the times, such as "ms".
        frame_rate: Frames per second, for times that count frames and for a series of files that
            tell no time. Without `pulse_separation`, it also turns displacements into velocities.
        pulse_separation: The time between the two images of a PIV pair, in s.
        times: The time of each snapshot, in s, in place of what the files say.
        velocity_unit: Such as "m/s" or "px/frame". Where the file has none either, it is the
            given length over the given time.
        axes: The file's coordinates that become x, y and z, such as ["x", "-y"]. The velocity
            components follow.
        origin: The point that becomes (0, 0, 0), in the file's own coordinates and units.
        variables: Names or column indices for any of "x", "y", "z", "t", "frame", "u", "v", "w",
            "mask", "valid", "flags" and "status". "-NAME" reverses a sign, and "none" leaves a
            role out.
        select: For each coordinate, one value or a range [low, high] to keep, in the file's own
            units; times in seconds from the first.
        periodic: Whether the flow repeats, for all axes or for each, after `axes` is applied.
        period: The length in metres after which it repeats, as for `GridFlow`. Halo cells,
            which repeat those at the other end, are left out.
        order: The axes of the arrays in an npz, MATLAB or HDF5 file, such as "yx" or "txyz".
        mask_zeros: Whether vectors that are exactly zero are masked. They are for DaVis.
        sheet: The name of the sheet, in a workbook that has numbers on several.
        encoding: The encoding of a text file that is not Unicode, such as "cp1251".
        mesh: Whether to read the cells of a VTK file as a mesh. By default they are, unless their
            points or centres lie on a rectangular grid.
        spacing: The distance between nodes, for arrays without coordinates: one for all axes, or
            one for each of the file's x, y and z. It is in metres, unless you give `length_unit` or
            `pixel_size`. The first node is at zero.

    Returns:
        A `GridFlow` in SI units. Its times are seconds from the file's first time, a depth has
        become z = -depth, and invalid vectors have become masked nodes. A series of over 16 MiB
        stays in its files, and a run reads it a few snapshots at once. That flow has the same
        `axes` and `times`, and its `window(first, last)` is the `GridFlow` between two times.
        A mesh gives a `MeshFlow`, with the file's patches, and its scalars as `fields`.

    Example:
        >>> import xarray as xr
        >>> nodes = np.arange(5.0)
        >>> shear = np.outer(nodes, np.ones(5))
        >>> field = xr.Dataset(
        ...     {"u": (("y", "x"), shear), "v": (("y", "x"), 0 * shear)}, {"x": nodes, "y": nodes}
        ... )
        >>> flow = jp.read_flow(field, length_unit="mm", velocity_unit="cm/s")
        >>> round(float(flow(np.array([0.002, 0.003, 0.0]), 0.0)[0]), 4)
        0.03
    """
    scale = Scale(
        length_unit=length_unit,
        pixel_size=pixel_size,
        time_unit=time_unit,
        frame_rate=frame_rate,
        velocity_unit=velocity_unit,
        pulse_separation=pulse_separation,
    )
    mapping, zero = axis_map(axes), origin_point(origin)
    chosen = role_names("variables", variables, _ROLES)
    for name, flag in (("mask_zeros", mask_zeros), ("mesh", mesh)):
        if not isinstance(flag, bool | None):
            raise InputError(f"{name} must be true or false, not {flag!r}.")
    if not isinstance(select, Mapping | None):
        raise InputError(f"select must be a table, such as {{depth = 10}}, not {select!r:.60}.")
    given = None if times is None else np.asarray(as_numbers("times", times), float)
    sources = _sources(source)
    cases = [case for s in sources if isinstance(s, str) and (case := foam_case(s))]
    if not (cases or mesh):
        sources = matched(sources, chosen, sheet, encoding)
    wraps = np.resize(np.asarray(periodic, object), 3)
    request = Request(
        select or {},
        zero,
        order,
        mask_zeros,
        frozenset(name for (name, _), flag in zip(mapping, wraps, strict=True) if np.any(flag)),
        is_series=len(sources) > 1,
        has_times=given is not None,
        spacing=as_spacing(spacing),
    )

    meshes = MeshReader(scale, chosen, request, sheet, mapping, period)
    if request.spacing and (cases or mesh):
        raise InputError("spacing is for arrays without coordinates, and this is a mesh.")
    if cases and (len(sources) > 1 or mesh is False):
        raise InputError(
            f"{cases[0].where} is an OpenFOAM case, which is read alone and as a mesh."
        )
    if cases:
        return meshes.case(cases[0], given)
    if not mesh:
        grids = GridReader(scale, chosen, request, sheet, encoding, mapping, periodic, period)
        try:
            return grids.series(sources, given) if request.defers_time else grids.single(sources[0])
        except NotAGrid:
            if mesh is False or request.spacing:
                raise
        except InputError as error:
            if isinstance(sources[0], str) and sources[0].lower().endswith(_SURFACES):
                raise InputError(
                    f"{sources[0]} is only a surface, with no velocity. Give it to Wall(surface=)."
                ) from error
            raise
    return meshes.series(sources, given)


def _sources(source: "Source | Sequence[Source]") -> list[Openable]:
    sources: list[Openable] = []
    for one in source if isinstance(source, list | tuple) else [source]:
        if isinstance(one, str | os.PathLike):
            for path in matching_files(os.fspath(one)):
                sources += listed_in(path) or [path]
        else:
            sources.append(one)
    if not sources:
        raise InputError("The list of files is empty.")
    return sources
