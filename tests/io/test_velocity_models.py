"""Output of models: halo cells, staggered indices, split files, and arrays without coordinates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxparticles import GridFlow, InputError, cli, read_flow
from jaxparticles.io.velocity import archive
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
    text,
    velocity,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

XU, YV = (X[1:] + X[:-1]) / 2, (Y[1:] + Y[:-1]) / 2
UF, VF = velocity(*np.meshgrid(XU, Y))[0], velocity(*np.meshgrid(X, YV))[1]
CELLS = (np.arange(16) + 0.5) / 16


def waves(low, high, shift=0.0, number=1):
    """A periodic metre of 16 cells, with more at each end. u may lie on faces."""
    nodes = (np.arange(-low, 16 + high) + 0.5) / 16
    a, b = np.meshgrid(2 * np.pi * number * nodes + 0.3, 2 * np.pi * nodes + 0.7)
    u, v = np.sin(a - 2 * np.pi * shift) * np.cos(b), -np.cos(a) * np.sin(b)
    coords = {name: (name, nodes - shift * (name == "xf"), METRES) for name in ("x", "xf", "y")}
    return xr.Dataset({"u": (("y", "xf"), u, SPEED), "v": (("y", "x"), v, SPEED)}, coords)


def assert_period(flow, **options):
    """The same nodes as without halos, give or take whole periods."""
    plain = read_flow(waves(0, 0, **options), periodic=True)
    found = flow.velocity[-1] if flow.times is not None else flow.velocity
    rows, columns = (np.argsort(axis % 1) for axis in flow.axes)
    assert_allclose(flow.axes[0][rows] % 1, CELLS)
    assert_allclose(found[rows][:, columns], plain.velocity, atol=1e-12)


@pytest.mark.parametrize("ends", [(3, 3), (1, 1), (0, 2), (2, 3)])
@pytest.mark.parametrize("shift", [0, 1 / 32])
def test_halo_cells_are_no_part_of_the_period(ends, shift):
    for period in (None, 1.0):
        assert_period(read_flow(waves(*ends, shift), periodic=True, period=period), shift=shift)
    assert read_flow(waves(*ends), periodic=[False, True]).axes[0].size == 16 + sum(ends)


def test_halos_of_other_kinds(monkeypatch):
    for number in (2, 4):  # Several waves in one period are no halo.
        assert_period(read_flow(waves(0, 0, number=number), periodic=True), number=number)
    unfilled = waves(2, 2).map(lambda a: a.copy(data=np.pad(a[2:-2, 2:-2], 2, constant_values=9)))
    with pytest.warns(UserWarning, match="left out at its two ends"):
        assert_period(read_flow(unfilled, periodic=True, period=1.0, **SI))
    empty = waves(1, 1).map(lambda a: a.copy(data=np.pad(a[1:-1, 1:-1], 1)))
    with pytest.warns(UserWarning, match="its period is 1 m"):
        read_flow(empty, periodic=True, **SI)
    with pytest.warns(UserWarning, match="repeats after 1 m"):
        read_flow(waves(3, 3), periodic=True, period=22 / 16)
    whole = read_flow(waves(3, 3))
    with pytest.raises(InputError, match="last 6 nodes along x repeat"):
        GridFlow(whole.axes, whole.velocity, periodic=True)
    monkeypatch.setattr(archive, "WHOLE_BYTES", 0)
    still = waves(3, 3).map(xr.zeros_like)
    series = read_flow([still, still, waves(3, 3)], periodic=True, times=T, **SI)
    assert_period(series)
    assert_period(series.window(0, 1))
    assert_allclose(series.snapshots.periods, 1)


def staggered(u_dims, v_dims, centres, **indices):
    """A C grid whose only true coordinates are those of the centres, as two meshes."""
    fields = {"u": (u_dims, UF, SPEED), "v": (v_dims, VF, SPEED), "wet": (centres, 1 - HOLE)}
    meshes = {"x_rho": (centres, PX, METRES), "y_rho": (centres, PY, METRES)}
    return xr.Dataset(fields | meshes, {dim: (dim, *pair) for dim, pair in indices.items()})


def counted(first, size, axis, **attrs):
    return first + np.arange(size), {"axis": axis, **attrs}


RHO = "eta_rho", "xi_rho"
CROCO = staggered(
    ("eta_rho", "xi_u"),
    ("eta_v", "xi_rho"),
    RHO,
    xi_rho=counted(101, 7, "X"),
    xi_u=counted(101.5, 6, "X"),
    eta_rho=counted(1, 5, "Y"),
    eta_v=counted(1.5, 4, "Y"),
)
MODELS = {
    "croco": CROCO,
    "part of croco": CROCO.isel(xi_rho=slice(1, None)),
    "roms": staggered(("eta_u", "xi_u"), ("eta_v", "xi_v"), RHO),
    "xgcm": staggered(
        ("j", "i_g"),
        ("j_g", "i"),
        ("j", "i"),
        i=counted(0, 7, "X"),
        i_g=counted(1, 6, "X", c_grid_axis_shift=-0.5),
        j=counted(0, 5, "Y"),
        j_g=counted(1, 4, "Y", c_grid_axis_shift=-0.5),
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_indices_give_way_to_the_coordinates_of_the_centres(model):
    for options in ({}, {"length_unit": "m"}, {"variables": {"x": "x_rho", "y": "y_rho"}}):
        assert_flow(read_flow(MODELS[model], **options), hole=True)


def test_indices_are_not_read_in_place_of_a_turned_grid():
    turned = CROCO.assign(x_rho=(RHO, PX + 0.3 * PY, METRES))
    for options in ({}, {"length_unit": "m"}, {"variables": {"x": "x_rho"}}):
        with pytest.raises(InputError, match="only counts the nodes.* curvilinear"):
            read_flow(turned, **options)
    for doubtful in (CROCO.rename(x_rho="a", y_rho="b"), CROCO[["u", "v"]]):
        with pytest.warns(UserWarning, match="counts? the nodes"):
            read_flow(doubtful, length_unit="m")
    with pytest.raises(InputError, match="was named as x"):
        read_flow(plane(east=(PX + 0.3 * PY, METRES)), variables={"x": "east"})


def component(name, values, x=X, y=Y, time=None):
    dataset = xr.Dataset({name: (("y", "x"), values, SPEED)})
    dataset = dataset.assign_coords(x=("x", x, METRES), y=("y", y, METRES))
    return dataset if time is None else dataset.assign_coords(time=((), time, {"units": "s"}))


def test_components_in_separate_files(saved):
    u, v, w = (component(*pair) for pair in zip("uvw", (U, V, W), strict=True))
    assert_flow(read_flow([w, v, u]), w=True)
    assert_flow(read_flow([plane(), w]), w=True)
    assert_flow(read_flow([u, v, plane(u=None, v=None, land=HOLE)]), hole=True)
    assert_flow(read_flow([component("u", UF, x=XU), component("v", VF, y=YV)]))
    assert_flow(read_flow([u.rename(u="a"), v.rename(v="b")], variables={"u": "a", "v": "b"}))
    apart = [
        part.rename(x="nav_lon") for part in (component("u", UF, x=XU), component("v", VF, y=YV))
    ]
    assert_flow(read_flow(apart, variables={"x": "nav_lon"}))
    arrays = dict(x=XU, y=Y, u=UF), dict(x=X, y=YV, v=VF)
    assert_flow(read_flow([saved(a, f"{i}.npz") for i, a in enumerate(arrays)], **SI))
    tables = saved(text("x,y,u", PX, PY, U), "a"), saved(text("x,y,v", PX, PY, V), "b")
    assert_flow(read_flow(tables, **SI))
    with pytest.raises(InputError, match="not at the same points"):
        read_flow([tables[0], saved(text("x,y,v", PX.T, PY.T, V.T))], **SI)


@pytest.mark.parametrize("whole", [2**24, 0])
def test_a_series_of_separate_components(saved, tmp_path, monkeypatch, capsys, whole):
    monkeypatch.setattr(archive, "WHOLE_BYTES", whole)
    for k, t in enumerate(T):
        saved(component("u", velocity(*np.meshgrid(XU, Y), t=t)[0], x=XU, time=t), f"{k}_U.nc")
        saved(component("v", velocity(*np.meshgrid(X, YV), t=t)[1], y=YV, time=t), f"{k}_V.nc")
    assert_flow(read_flow(tmp_path / "*.nc"), t=True)
    grid = plane(u=None, v=None, land=HOLE).expand_dims(time=[7.0])
    assert_flow(read_flow([tmp_path / "*.nc", grid]), t=True, hole=True)
    assert cli.main(["inspect", str(tmp_path / "*.nc")]) == 0
    assert "t from 0 to 1 s" in capsys.readouterr().out
    with pytest.raises(InputError, match="not for the same times"):
        read_flow([tmp_path / "0_U.nc", tmp_path / "1_V.nc"])
    (tmp_path / "1_V.nc").unlink()
    with pytest.raises(InputError, match="3 with u, 2 with v"):
        read_flow(tmp_path / "*.nc")


SPACED = {"spacing": [0.2, 0.25, 0.5], "origin": [-X[0], -Y[0], -Z[0]], "velocity_unit": "m/s"}


def test_arrays_without_coordinates(saved, tmp_path):
    path = saved({"u": U, "v": V, "solid": HOLE}, "f.npz")
    assert_flow(read_flow(path, order="yx", **SPACED), hole=True)
    assert_allclose(
        read_flow(path, order="xy", spacing=2, **SI | {"length_unit": "mm"}).axes[0],
        2e-3 * np.arange(5),
    )
    with pytest.raises(InputError, match="give `spacing` and `order`"):
        read_flow(path, **SI)
    with pytest.raises(InputError, match="give `order` too"):
        read_flow(path, **SPACED)
    assert_flow(read_flow(saved({"u": UF.T, "v": VF.T}, "f.h5"), order="xy", **SPACED))
    t, *point = np.meshgrid(T, X, Y, Z, indexing="ij")
    np.save(path := tmp_path / "all.npy", np.stack(velocity(*point, t), -1))
    assert_flow(read_flow(path, order="txyz", frame_rate=2, **SPACED), z=True, t=True)
    np.save(tmp_path / "run_u_1.npy", U)
    np.savetxt(tmp_path / "v_1.txt", V)
    assert_flow(read_flow(tmp_path / "*_1.*", order="yx", **SPACED))


def test_named_dimensions_without_coordinates():
    wrf = {
        "U": (("south_north", "west_east_stag"), UF),
        "V": (("south_north_stag", "west_east"), VF),
    }
    for bare in (plane().drop_vars(["x", "y"]), xr.Dataset(wrf), CROCO[["u", "v"]]):
        assert_flow(read_flow(bare, **SPACED))
    assert_flow(
        read_flow(xr.Dataset({"u": (("a", "b"), U), "v": (("a", "b"), V)}), order="yx", **SPACED)
    )
    with pytest.raises(InputError, match="no axis .* seems to lack them"):
        read_flow(plane(), spacing=1)
    with pytest.raises(InputError, match="positive length"):
        read_flow(plane(), spacing=[1, 0])


def test_only_the_fluid_nodes_of_a_lattice(saved):
    x, y = np.meshgrid(0.1 * np.arange(30), 0.2 * np.arange(40), indexing="ij")
    full = np.stack(velocity(x, y)[:2], -1)
    for fluid in ((x < 0.25) | (y < 0.3), (y < 1.1) | (y > 6.1)):  # an elbow, and two channels
        with pytest.warns(UserWarning, match=f"no line for {(~fluid).sum()} of"):
            flow = read_flow(saved(text("x,y,u,v", x[fluid], y[fluid], *full[fluid].T)), **SI)
        assert_allclose(flow.velocity, np.where(fluid[..., None], full, np.nan))
        assert_allclose(flow.axes[1], y[0])
    with pytest.raises(InputError, match="not on a rectangular grid"):
        read_flow(saved(text("x,y,u,v", *np.random.default_rng(0).random((4, 99)))), **SI)
