"""Each container and layout gives the same field."""

import bz2
import gzip
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxparticles import InputError, read_flow
from tests.io.layouts import (
    HOLE,
    METRES,
    PX,
    PY,
    SI,
    SPEED,
    T,
    U,
    V,
    W,
    X,
    Y,
    Z,
    assert_flow,
    plane,
    spoilt,
    text,
    velocity,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VX, VY, VZ = np.meshgrid(X, Y, Z, indexing="ij")
VOLUME = np.stack(velocity(VX, VY, VZ), axis=-1)
FACES = [np.append(a - (a[1] - a[0]) / 2, a[-1] + (a[1] - a[0]) / 2) for a in (X, Y, Z)]
SNAPSHOTS = [velocity(PX, PY, t=t)[:2] for t in T]


def block(*arrays):
    values = [f"{value:.9E}".replace("E", "D") for array in arrays for value in np.ravel(array)]
    return "".join(" ".join(values[i : i + 5]) + "\n" for i in range(0, len(values), 5))


def points(*columns):
    return text("", *columns, delimiter=" ").lstrip()


NAMES = 'VARIABLES = "X" "Y" "U" "V"\n'
TECPLOT = {
    "point": NAMES + "ZONE I=7, J=5, F=POINT\n" + points(PX, PY, U, V),
    "bare names": "variables=x,y,u,v\nzone i=7 j=5\n" + points(PX, PY, U, V),
    "block": '# by a solver\nTITLE = "a, b"\nVARIABLES = "X"\n"Y"\n"U"\n"V"\nZONE T="zone 1"\n'
    " STRANDID=0, SOLUTIONTIME=0\n I=7, J=5, K=1, ZONETYPE=Ordered\n DATAPACKING=BLOCK\n"
    " DT=(SINGLE SINGLE SINGLE SINGLE )\n" + block(PX, PY, U, V),
    "repeats": NAMES
    + "ZONE I=7, J=5, F=BLOCK\n"
    + block(PX)
    + " ".join(f"7*{y}" for y in Y)
    + "\n"
    + block(U, V),
    "cells": NAMES
    + "ZONE I=8, J=6, DATAPACKING=BLOCK, VARLOCATION=([3-4]=CELLCENTERED)\n"
    + block(*np.meshgrid(*FACES[:2]), U, V),
    "elements": NAMES
    + "ZONE NODES=48, ELEMENTS=35, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK\n"
    + "VARLOCATION=([3,4]=CELLCENTERED)\n"
    + block(*np.meshgrid(*FACES[:2]), U, V)
    + points(*(np.arange(48).reshape(6, 8)[:-1, :-1] + corner for corner in (1, 2, 10, 9))),
    "passive": 'VARIABLES = "X" "Y" "P" "RHO" "U" "V"\n'
    + "ZONE PASSIVEVARLIST=[3, 4], NODES=35, ELEMENTS=24, ZONETYPE=FEQuadrilateral, F=BLOCK\n"
    + block(PX, PY, U, V)
    + points(*(np.arange(35).reshape(5, 7)[:-1, :-1] + corner for corner in (1, 2, 9, 8))),
    "blocks": NAMES
    + "".join(
        f"ZONE I=4, J=5, F=POINT\n{points(*(a[:, at] for a in (PX, PY, U, V)))}"
        for at in (slice(4), slice(3, 7))
    ),
}


@pytest.mark.parametrize("form", TECPLOT)
def test_tecplot(saved, form):
    assert_flow(read_flow(saved(TECPLOT[form]), **SI))
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_flow(saved(TECPLOT[form].rstrip().rpartition("\n")[0]), **SI)


def test_tecplot_zones_in_time(saved):
    zones = [
        f"ZONE I=7, J=5, DATAPACKING=BLOCK, SOLUTIONTIME={5 + t}"
        + (f", VARSHARELIST=([1,2]=1)\n{block(*uv)}" if t else f"\n{block(PX, PY, *uv)}")
        for t, uv in zip(T, SNAPSHOTS, strict=True)
    ]
    assert_flow(read_flow(saved(NAMES + "".join(zones)), time_unit="s", **SI), t=True)
    untimed = NAMES + "".join(f"ZONE I=7, J=5, F=POINT\n{points(PX, PY, *uv)}" for uv in SNAPSHOTS)
    assert_flow(read_flow(saved(untimed), frame_rate=2, **SI), t=True)


def test_insight_states_its_pulse_separation_in_one_line(saved):
    header = (
        'TITLE="C:\\runs\\a.vec" VARIABLES="X pixel", "Y pixel", "U pixel", "V pixel", "CHC", '
        'DATASETAUXDATA MicrosecondsPerDeltaT="2000.0" DATASETAUXDATA TimeUnit="deltaT" '
        "ZONE I=7, J=5, F=POINT"
    )
    columns = 100 * PX, 100 * PY, *(0.2 * c for c in spoilt(9)), 1 - 2 * HOLE
    assert_flow(
        read_flow(saved(text(header, *columns, delimiter=", ")), pixel_size=0.01), hole=True
    )


def test_davis_10_and_pivlab_without_names(saved):
    header = '#DaVis 10.2 2C vector field 16 5 7 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"'
    davis = text(header, 1e3 * PX, 1e3 * PY, *spoilt(0), delimiter=";")
    assert_flow(read_flow(saved(davis)), hole=True)
    header = (
        "PIVlab by W.Th. & E.J.S., ASCII chart output - 02-Feb-2020\nFRAME: 3, filenames: A: 5.tif "
        "& B: 6.tif, conversion factor xy (px -> m): 0.002, conversion factor uv "
        "(px/frame -> m/s): 4"
    )
    assert_flow(read_flow(saved(text(header, PX, PY, *spoilt(np.nan))), **SI), hole=True)


def test_nodes_that_rounding_has_split(saved):
    noise = 1e-8 * np.random.default_rng(0).normal(size=(3, *U.shape))
    assert_flow(read_flow(saved(text("x,y,z,u,v", *(noise + [PX, PY, 0 * PX]), U, V)), **SI))


def test_compressed_files_and_data_frames(saved):
    table = text("x,y,u,v", PX, PY, U, V)
    assert_flow(read_flow(saved(gzip.compress(table.encode())), **SI))
    assert_flow(read_flow(saved(bz2.compress(saved(plane(), "f.nc").read_bytes()))))
    assert_flow(read_flow(plane().to_dataframe(), **SI))
    assert_flow(read_flow(pd.read_csv(saved(table)), **SI))
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_flow(saved(gzip.compress(table.encode())[:-30]), **SI)


def cells(arrays):
    column = np.empty((len(arrays), 1), object)
    for row, array in enumerate(arrays):
        column[row, 0] = array
    return column


US, VS = zip(*SNAPSHOTS, strict=True)
IN_TIME = {"t": True}
ARRAYS = {
    "meshes.mat": (dict(X=PX, Y=PY, U=U, V=V), {}, {}),
    "struct.mat": ({"piv": dict(x=X, y=Y[:, None], vx=U.T, vy=V.T, note="run 3")}, {}, {}),
    "columns.mat": (dict(x=PX.ravel(), y=PY.ravel(), u=U.ravel(), v=V.ravel()), {}, {}),
    "matrix.mat": ({"data": np.reshape([PX, PY, U, V], (4, -1)).T}, {}, {}),
    "stack.mat": (
        dict(x=PX, y=PY, t=T, u=np.dstack(US), v=np.dstack(VS)),
        {"time_unit": "s"},
        IN_TIME,
    ),
    "untimed.mat": (
        dict(x=X, y=Y, u=np.dstack(US), v=np.dstack(VS)),
        {"order": "yxt", "frame_rate": 2},
        IN_TIME,
    ),
    "pivlab.mat": (
        dict(x=cells([PX] * 3), y=cells([PY] * 3), u_original=cells(US), v_original=cells(VS))
        | {"typevector_original": cells([1 - HOLE] * 3), "calxy": 0.1},
        {"frame_rate": 2},
        IN_TIME | {"hole": True},
    ),
    "groups.h5": ({"mesh/x": X, "mesh/y": Y, "flow/velocity/x": U, "flow/velocity/y": V}, {}, {}),
    "last.h5": (dict(x=X, y=Y, z=Z, U=VOLUME), {}, {"z": True}),
    "first.h5": (dict(x=X, y=Y, z=Z, velocity=VOLUME.T), {}, {"z": True}),
    "points.h5": (
        dict(coordinates=np.stack([VX, VY, VZ], -1).reshape(-1, 3), vel=VOLUME.reshape(-1, 3)),
        {},
        {"z": True},
    ),
    "steps.h5": (
        dict(x=X, y=Y)
        | {
            f"step_{8 + i}/{name}": values
            for i in range(3)
            for name, values in dict(u=US[i], v=VS[i], time=T[i]).items()
        },
        {"time_unit": "s"},
        IN_TIME,
    ),
    "numbered.h5": (
        dict(x=X, y=Y)
        | {f"{c}_{i}": SNAPSHOTS[i][k] for i in range(3) for k, c in enumerate("uv")},
        {"frame_rate": 2},
        IN_TIME,
    ),
    "named.h5": (dict(x=X, y=Y, f=np.dstack([V, U])), {"variables": dict(u="f:1", v="f:0")}, {}),
    "two.mat": (
        {"a": dict(x=2 * PX, y=PY, u=W, v=W), "b": dict(x=PX, y=PY, z=0 * PX, u=U, v=V)},
        {"variables": dict(u="b/u", v="b/v")},
        {},
    ),
    "solid.npz": (dict(x=X, y=Y, u=spoilt(7)[0], v=spoilt(7)[1], solid=HOLE), {}, {"hole": True}),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_without_named_axes(saved, name):
    arrays, options, expected = ARRAYS[name]
    assert_flow(read_flow(saved(arrays, name), **SI, **options), **expected)


def test_matlab_73_stores_a_struct_transposed(tmp_path):
    with h5py.File(path := tmp_path / "f.mat", "w", userblock_size=512) as file:
        file.create_group("piv").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, values in dict(x=X[None], y=Y[None], u=U, v=V).items():
            file.create_dataset(f"piv/{name}", data=values.T).attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_flow(read_flow(path, order="yx", **SI))


@pytest.mark.parametrize("name", ["meshes.mat", "last.h5"])
def test_containers_cut_short(saved, name):
    path = saved(ARRAYS[name][0], name)
    with pytest.raises(InputError, match="damaged"):
        read_flow(saved(path.read_bytes()[:-300]), **SI)


def test_netcdf_with_groups_or_one_array_of_vectors(tmp_path):
    plane().to_netcdf(tmp_path / "f.nc", group="run/fields")
    assert_flow(read_flow(tmp_path / "f.nc"))
    vectors = plane(u=None, v=None).assign(velocity=(("c", "y", "x"), [V, U], SPEED))
    assert_flow(read_flow(vectors.assign_coords(c=["y", "x"])))


def vtk_grid(kind, on_cells):
    from vtkmodules import vtkCommonDataModel as model
    from vtkmodules.util.numpy_support import numpy_to_vtk

    axes = FACES if on_cells else (X, Y, Z)
    grid = getattr(model, f"vtk{kind}")()
    grid.SetDimensions(*map(len, axes))
    if kind == "ImageData":
        grid.SetOrigin(*(axis[0] for axis in axes))
        grid.SetSpacing(*(axis[1] - axis[0] for axis in axes))
    else:
        for name, axis in zip("XYZ", axes, strict=True):
            getattr(grid, f"Set{name}Coordinates")(numpy_to_vtk(axis, deep=True))
    valid = np.broadcast_to(~HOLE, (Z.size, *HOLE.shape)).astype(np.uint8).ravel()
    vectors = VOLUME.transpose(2, 1, 0, 3).reshape(-1, 3)
    for name, values in (("vorticity", 2 * vectors), ("U", vectors), ("vtkValidPointMask", valid)):
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        (grid.GetCellData() if on_cells else grid.GetPointData()).AddArray(array)
    return grid


@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "UnstructuredGrid"])
@pytest.mark.parametrize("is_xml", [False, True])
@pytest.mark.parametrize("on_cells", [False, True])
def test_vtk_as_its_own_library_writes_it(tmp_path, kind, is_xml, on_cells):
    from vtkmodules import vtkFiltersCore, vtkIOLegacy, vtkIOXML

    grid = vtk_grid(kind.replace("Unstructured", "Rectilinear"), on_cells)
    if kind == "UnstructuredGrid":
        joiner = vtkFiltersCore.vtkAppendFilter()
        joiner.AddInputData(grid)
        joiner.Update()
        grid = joiner.GetOutput()
    writer = vtkIOXML.vtkXMLDataSetWriter() if is_xml else vtkIOLegacy.vtkDataSetWriter()
    if not is_xml:
        writer.SetFileTypeToBinary()
    writer.SetFileName(str(path := tmp_path / "field"))
    writer.SetInputData(grid)
    writer.Write()
    assert_flow(read_flow(path, **SI), z=True, hole=True)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match="damaged"):
        read_flow(path, **SI)


@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "UnstructuredGrid"])
@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("as_scalars", [False, True])
def test_vtk_with_other_arrays_on_the_other_places(tmp_path, kind, on_cells, as_scalars):
    from vtkmodules import vtkFiltersCore, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

    def add(place, name, values):
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        place.AddArray(array)

    grid = vtk_grid(kind.replace("Unstructured", "Rectilinear"), on_cells)
    own, other = (grid.GetPointData(), grid.GetCellData())[:: -1 if on_cells else 1]
    count = grid.GetNumberOfPoints() if on_cells else grid.GetNumberOfCells()
    add(other, "p", np.ones(count))
    add(other, "normals", np.ones((count, 3)))
    if as_scalars:
        for name, values in zip("uvw", vtk_to_numpy(own.GetArray("U")).T.copy(), strict=True):
            add(own, name, values)
        own.RemoveArray("U")
        own.RemoveArray("vorticity")
    if kind == "UnstructuredGrid":
        joiner = vtkFiltersCore.vtkAppendFilter()
        joiner.AddInputData(grid)
        joiner.Update()
        grid = joiner.GetOutput()
    writer = vtkIOXML.vtkXMLDataSetWriter()
    writer.SetFileName(str(path := tmp_path / "field"))
    writer.SetInputData(grid)
    writer.Write()
    assert_flow(read_flow(path, mesh=False, **SI), z=True, hole=True)


def test_without_vtk_the_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxparticles.io.sources.vtk", None)
    with pytest.raises(InputError, match=r"jaxparticles\[vtk\]"):
        read_flow(saved("# vtk DataFile Version 2.0\n"))


def on_faces():
    """Each component at the faces that it crosses, as (z, y, x)."""
    for axis in range(3):
        nodes = [FACES[i] if i == axis else centres for i, centres in enumerate((X, Y, Z))]
        yield velocity(*np.meshgrid(*nodes, indexing="ij"))[axis].T


def test_a_staggered_dataset_with_its_masks():
    dims = [("zC", "yC", "xF"), ("zC", "yF", "xC"), ("zF", "yC", "xC")]
    coords = {f"{a}C": (f"{a}C", v, METRES) for a, v in zip("xyz", (X, Y, Z), strict=True)}
    coords |= {f"{a}F": (f"{a}F", v, METRES) for a, v in zip("xyz", FACES, strict=True)}
    fields = {n: (d, v, SPEED) for n, d, v in zip("uvw", dims, on_faces(), strict=True)}
    dataset = xr.Dataset(fields | {"wet": (("yC", "xC"), 1 - HOLE)}, coords)
    assert_flow(read_flow(dataset), z=True, hole=True)
    assert_flow(
        read_flow(dataset.isel(xF=slice(1, -1), yF=slice(None, None, -1))), z=True, hole=True
    )
    assert_flow(read_flow(dataset, select={"z": 0, "x": [0.5, 1.3]}), w=True, hole=True)


def test_staggered_arrays(saved):
    u, v, w = on_faces()
    for x, y, z in ((X, Y, Z), FACES):
        assert_flow(read_flow(saved(dict(x=x, y=y, z=z, u=u, v=v, w=w), "f.npz"), **SI), z=True)
    named = dict(x_u=FACES[0][1:], y_u=Y, x_v=X, y_v=FACES[1][1:], u=u[-1, :, 1:], v=v[-1, 1:])
    assert_flow(read_flow(saved(named, "f.npz"), **SI))
    with pytest.warns(UserWarning, match="If the grid is staggered"):
        read_flow(saved(dict(x=X, y=Y, xf=FACES[0][1:], u=U, v=V), "f.npz"), **SI)


def test_a_periodic_staggered_axis_keeps_its_period():
    faces = np.arange(16) * 2 * np.pi / 16
    half = faces[1] / 2
    u, v = np.tile(np.sin(faces), (5, 1)), np.ones((5, 16))
    coords = {"xf": faces, "xc": faces + half, "y": Y}
    dataset = xr.Dataset({"u": (("y", "xf"), u), "v": (("y", "xc"), v)}, coords)
    flow = read_flow(dataset, periodic=[True, False], **SI)
    assert_allclose(flow.velocity[:, 0, 0], np.cos(half) * np.sin(faces + half), atol=1e-12)


def snapshot(index, **time):
    u, v = SNAPSHOTS[index]
    return plane(u=(u, SPEED), v=(v, SPEED)).assign_coords(**time)


def test_a_series_follows_the_dates_in_its_files(saved, tmp_path):
    for index, (name, value, unit) in enumerate(
        [
            ("c", 60, "s since 2020-01-01"),
            ("a", 500, "ms since 2020-01-01 00:01"),
            ("b", 61, "s since 2020-01-01"),
        ]
    ):
        saved(snapshot(index, time=((), value, {"units": unit})), f"{name}.nc")
    assert_flow(read_flow(tmp_path / "*.nc"), t=True)
    assert_flow(read_flow(str(tmp_path / "*.nc"), select={"time": 0}))
    assert read_flow(tmp_path / "?.nc", select={"t": [0.4, 1]}).times.tolist() == [0.5, 1]


def test_a_restart_may_repeat_a_snapshot_but_not_change_it():
    whole = xr.concat([snapshot(i, t=((), T[i], {"units": "s"})) for i in range(3)], "t")
    early, late = whole.isel(t=[0, 1]), whole.isel(t=[1, 2]).transpose("x", "t", "y")
    assert_flow(read_flow([late, early]), t=True)
    with pytest.raises(InputError, match="different fields for the same time"):
        read_flow([early, late.assign(u=late["u"].copy(data=2 * late["u"].values))])
    with pytest.raises(InputError, match="another grid"):
        read_flow([early, late.assign_coords(x=("x", X + 0.1, METRES))])


def test_a_series_without_times(saved, tmp_path):
    def write(*numbers):
        pairs = zip(numbers, SNAPSHOTS, strict=True)
        return [saved(text("x,y,u,v", PX, PY, *uv), f"B{n}.txt") for n, uv in pairs]

    write(9, 10, 11)
    assert_flow(read_flow(tmp_path / "B*.txt", frame_rate=2, **SI), t=True)
    with pytest.raises(InputError, match="frame_rate .* or times"):
        read_flow(tmp_path / "B*.txt", **SI)
    with pytest.raises(InputError, match="not evenly numbered"):
        read_flow(write(1, 2, 4), frame_rate=2, **SI)
    with pytest.warns(UserWarning, match="steps of 2"):
        read_flow(write(1, 3, 5), frame_rate=2, **SI)
    assert_flow(read_flow(write(1, 2, 4), times=T, **SI), t=True)
    with pytest.raises(InputError, match="each of the 3 snapshots"):
        read_flow(write(1, 2, 4), times=[0, 1], **SI)
    with pytest.raises(InputError, match="none matches"):
        read_flow(tmp_path / "C*.txt")


def test_double_pulses_have_two_clocks(saved):
    pairs = np.arange(3)[:, None, None]
    path = saved(
        text("frame,x,y,u,v", pairs, 100 * PX, 100 * PY, *(0.1 * np.array(c) for c in (US, VS)))
    )
    assert_flow(read_flow(path, pixel_size=0.01, frame_rate=2, pulse_separation=1e-3), t=True)
    with pytest.warns(UserWarning, match="give pulse_separation"):
        read_flow(path, pixel_size=0.01, frame_rate=1e3)
    for option in ("frame_rate", "pulse_separation"):
        with pytest.warns(UserWarning, match=f"{option} does not scale"):
            read_flow(plane(), **{option: 3})


def test_a_table_with_dates(saved):
    dates = np.array(["2022-12-31T23:59:59.5", "2023-01-01T00:00:00", "2023-01-01T00:00:00.5"])
    assert_flow(
        read_flow(saved(text("time,x,y,u,v", dates[:, None, None], PX, PY, US, VS)), **SI), t=True
    )
