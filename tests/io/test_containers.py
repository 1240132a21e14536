"""Zarr, Parquet, HDF5's scales, numbered parts, damaged headers, and formats that are not read."""

import io
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from jaxparticles import InputError, read_flow, read_tracks
from jaxparticles.io.sources.listings import files_behind
from tests.io.layouts import (
    FRAME,
    HOLE,
    ID,
    PX,
    PY,
    SI,
    SPEED,
    TIME,
    TX,
    TY,
    TZ,
    T,
    U,
    V,
    W,
    X,
    Y,
    assert_flow,
    assert_tracks,
    plane,
    spoilt,
    text,
    velocity,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

US, VS, _ = velocity(PX, PY, t=T[:, None, None])


def store(path, version, dataset):
    """As xarray writes one, but with the library alone, since their releases seldom match."""
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, array in dataset.variables.items():
        if version == 2:
            options = {"fill_value": -5.0, "attributes": {"_ARRAY_DIMENSIONS": array.dims}}
        else:
            options = {"dimension_names": array.dims, "attributes": {"_FillValue": "AAAAAAAAFMA="}}
        options["attributes"] |= array.attrs
        group.create_array(name, shape=array.shape, dtype=float, **options)[...] = array.values
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    u, v = spoilt(-5.0)
    path = store(tmp_path / "one", version, plane(u=(u, SPEED), v=(v, SPEED)))
    assert_flow(read_flow(path), hole=True)
    for k, t in enumerate(T):
        fields = plane(u=(US[k], SPEED), v=(VS[k], SPEED))
        store(tmp_path / f"{k}.zarr", version, fields.assign(t=((), t, {"units": "s"})))
    assert_flow(read_flow(tmp_path / "*.zarr"), t=True)
    chunk = next(f for f in files_behind(path) if path / "u" in f.parents and "0" in f.name)
    chunk.write_bytes(chunk.read_bytes()[:20])
    with pytest.raises(InputError, match="damaged Zarr"):
        read_flow(path)


def test_zarr_without_names(tmp_path):
    import zarr

    zarr.save_group(tmp_path / "f", x=X, y=Y, u=U, v=V)
    assert_flow(read_flow(tmp_path / "f", **SI))


def test_parquet_and_feather(tmp_path, monkeypatch):
    plane().to_dataframe().to_parquet(path := tmp_path / "field")
    assert_flow(read_flow(path, **SI))
    table = pd.DataFrame({"particle": ID, "t": TIME, "x": TX, "y": TY, "box": [[1, 2]] * ID.size})
    table.to_feather(tmp_path / "tracks")
    table.to_parquet(tmp_path / "parts.parquet", partition_cols=["particle"])
    assert_tracks(read_tracks(tmp_path / "tracks"))
    assert_tracks(read_tracks(tmp_path / "parts.parquet"))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged Parquet"):
        read_flow(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"jaxparticles\[parquet\]"):
        read_flow(path)


def test_without_zarr_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxparticles.io.sources.zarr_stores", None)
    (tmp_path / "zarr.json").write_text("{}")
    with pytest.raises(InputError, match=r"jaxparticles\[zarr\]"):
        read_flow(tmp_path)


@pytest.mark.parametrize("is_vector", [False, True])
def test_dimension_scales(saved, is_vector):
    """The grid is square, so only the scales show that x comes first."""
    u, v = (values[..., 1:-1].transpose(0, 2, 1) for values in (US, VS))
    fields = {"tasks/u": np.stack([u, v], 1)} if is_vector else {"tasks/u": u, "tasks/v": v}
    scales = {"iteration": [0, 40, 80], "sim_time": T, "x_hash_1f": X[1:-1], "y/1.0": Y}
    arrays = fields | {f"scales/{k}": v for k, v in scales.items()} | {"solid": HOLE[:, 1:-1].T}
    with h5py.File(path := saved(arrays, "f.h5"), "r+") as file:
        for name, axis, label in zip(scales, (0, 0, -2, -1), "ttxy", strict=True):
            (scale := file[f"scales/{name}"]).make_scale(name)
            for field in fields:
                dim = file[field].dims[axis % file[field].ndim]
                dim.label = label
                dim.attach_scale(scale)
    assert_flow(read_flow(path, time_unit="s", **SI), t=True, hole=True)
    assert_flow(read_flow(path, time_unit="s", order="txy", **SI), t=True, hole=True)


@pytest.mark.parametrize("form", ["{}_{}", "run2/{}{:03}", "run2/Step#{1}/{0}", "a1/b2/{}/{}"])
def test_numbered_snapshots_with_their_masks(saved, form):
    each = {"vx": US, "vy": VS, "typevector": [1 - HOLE] * 3}
    arrays = {form.format(name, k): a[k] for name, a in each.items() for k in range(3)}
    arrays |= {"x": X, "y": Y, "x0": 1.0}
    assert_flow(read_flow(saved(arrays, "f.h5"), frame_rate=2, **SI), t=True, hole=True)
    arrays[form.format("vy", 3)] = arrays.pop(form.format("vy", 2))
    with pytest.raises(InputError, match="not numbered alike"):
        read_flow(saved(arrays, "f.h5"), frame_rate=2, **SI)


def test_a_named_field_takes_the_mask_of_its_number():
    fields = {"u_2": (U, SPEED), "v_2": (V, SPEED), "valid_1": PX > 1, "valid_2": ~HOLE}
    assert_flow(read_flow(plane(**fields), variables={"u": "u_2", "v": "v_2"}), hole=True)


def test_tracks_in_a_struct_whose_name_ends_in_a_digit(saved):
    rows = [(TIME[own], TX[own], TY[own]) for own in (np.equal(ID, i) for i in (3, 5, 8))]
    path = saved({"Beads2": np.array(rows, [(name, "O") for name in "txy"])}, "f.mat")
    assert_tracks(read_tracks(path, length_unit="m", time_unit="s"), ids=(1, 2, 3))


def test_h5part(saved):
    columns = {"id": ID, "x": TX, "y": TY, "z": TZ}
    steps = {f"Step#{k}/{n}": a[np.equal(FRAME, k)] for n, a in columns.items() for k in range(17)}
    with h5py.File(path := saved(steps, "f.h5"), "r+") as file:
        for k in range(17):
            file[f"Step#{k}"].attrs["TimeValue"] = [k / 4]
    assert_tracks(read_tracks(path, length_unit="m", time_unit="s"), "xyz")
    assert_tracks(read_tracks(path, length_unit="m", frame_rate=4), "xyz")
    steps = {f"Step#{k}/{name}": [k, 10 + k, 20 + k] for name in "xy" for k in (5, 6)}
    tracks = read_tracks(saved(steps, "f.h5"), length_unit="m", frame_rate=1)
    assert tracks.position[..., 0].tolist() == [[5, 6], [15, 16], [25, 26]]
    with pytest.warns(UserWarning, match="no ids"):
        fewer = steps | {"Step#7/x": [1, 2], "Step#7/y": [1, 2]}
        read_tracks(saved(fewer, "f.h5"), length_unit="m", frame_rate=1)


def test_a_table_without_a_header_is_named_whole_or_read_as_usual(saved):
    path = saved(text("", PX, PY, 0.004, U, V, W))
    for variables in ({"w": 5}, {"v": 4}, {"z": 2, "w": 5}):
        with pytest.raises(InputError, match="Name them all"):
            read_flow(path, variables=variables, **SI)
    with pytest.warns(UserWarning, match="as z would"):
        read_flow(path, variables={"mask": "none"}, **SI)
    assert_flow(read_flow(path, variables={"u": 3, "v": 4, "w": 5}, **SI), w=True)
    path = saved(text("", PX, PY, U, V, 1 * HOLE, W))
    assert_flow(read_flow(path, variables={"mask": 4, "w": 5}, **SI), w=True, hole=True)


@pytest.mark.parametrize("label", ["y mm)", "y (mm", "ymm)", "y (mm))", "y: mm."])
def test_a_damaged_header_is_named(saved, label):
    header = f"particle,t (s),x (mm),{label}"
    with pytest.raises(InputError, match="seems damaged"):
        read_tracks(path := saved(text(header, ID, TIME, 1e3 * TX, 1e3 * TY)))
    assert_tracks(read_tracks(path, columns={"y": 3}, length_unit="mm"))


def test_other_damage_to_a_header(saved):
    with pytest.warns(UserWarning, match="has no y"):
        read_tracks(saved(text("particle,t (s),x (mm), (mm)", ID, TIME, TX, TY)))
    with pytest.warns(UserWarning, match="not read as z, since its header seems damaged"):
        read_tracks(saved(text("particle,t (s),x (m),z m),height (m)", ID, TIME, TX, TZ, TY)))
    with pytest.raises(InputError, match="seems damaged"):
        read_flow(saved(text("x,y,u,v,w m/s]", PX, PY, U, V, W)), **SI)


def zipped():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("tracks.csv", "t,x\n0,1\n")
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("/* a banner */\nFoamFile\n{\n}\n(1 2 3)\n(4 5 6)\n", "OpenFOAM .* folder of the case"),
        ('<?xml version="1.0"?>\n<Tracks nTracks="1">', "TrackMate's XML. Export"),
        ('<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n<Xdmf>', "XDMF"),
        ('<?xml version="1.0"?>\n<data/>', "XML of a kind"),
        ('{"x": [1, 2, 3],\n"y": [4, 5, 6]}\n', "JSON"),
        (b"GRIB\0\0\0\2", "GRIB. Convert"),
        (b"#!TDV112\1\0", "binary Tecplot"),
        (b"\x89PNG\r\n", "an image"),
        (zipped(), "zip archive. Unpack"),
    ],
    ids=lambda value: value[:8] if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(saved, content, message):
    for read in (read_flow, read_tracks):
        with pytest.raises(InputError, match=message):
            read(saved(content))
