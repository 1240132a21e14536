"""Files for ParaView, read back with VTK."""

import sys

import numpy as np
import pytest
import vtk
from numpy.testing import assert_array_equal
from vtk.util.numpy_support import vtk_to_numpy

import jaxparticles as jp
from jaxparticles.plotting import write_vtk
from jaxparticles.solver.result import result_of

TIME, NAN = np.array([0, 0.5, 1, 2]), np.nan
# One goes on, one sticks, one starts late and escapes, one is seen once, and one is never seen.
PRESENT = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]], bool)


def made_up(dtype=np.float64, present=PRESENT, **changes):
    random = np.random.default_rng(0)

    def along(*shape):
        values = random.normal(size=(*present.shape, *shape)).astype(dtype)
        values[~present] = NAN
        return values

    stop_time = np.array([NAN, 0.7, 1.5, NAN, NAN], dtype)
    fields = {name: along(3) for name in ("position", "velocity", "slip", "spin")}
    fields |= {name: random.random(5) for name in ("radius", "density", "epsilon", "reynolds")}
    fields |= {
        "stop_time": stop_time,
        "stop_position": np.outer(stop_time, [1, 2, 3]).astype(dtype),
    }
    fields |= {"status": np.int32([0, 8, 9, 0, 0]), "wall": np.int32([-1, 0, 1, -1, -1])}
    fields |= {"time": TIME, "step_error": np.zeros(5), "history_error": 0.0, "dt": 0.1}
    recorded = {"force.drag": along(3), "gradient": along(3, 3), "velocity": along()}
    return result_of(None, recorded, **fields | changes)


def arrays_of(data):
    held = data.GetPointData()
    found = map(held.GetArray, range(held.GetNumberOfArrays()))
    points = {"position": vtk_to_numpy(data.GetPoints().GetData())}
    return points | {array.GetName(): vtk_to_numpy(array) for array in found}


def cells_of(cells):
    ends = vtk_to_numpy(cells.GetOffsetsArray())[1:-1]
    return np.split(vtk_to_numpy(cells.GetConnectivityArray()), ends)


def read_tracks(path):
    (reader := vtk.vtkXMLPolyDataReader(file_name=str(path))).Update()
    return reader.GetOutput()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tracks_are_lines_that_end_in_their_stops(tmp_path, dtype):
    write_vtk(tmp_path / "a.vtp", result := made_up(dtype))
    arrays = arrays_of(data := read_tracks(tmp_path / "a.vtp"))
    times = [arrays["time"][line].astype(float).round(6).tolist() for line in cells_of(data.lines)]
    assert times == [[0, 0.5, 1, 2], [0, 0.5, 0.7], [1, 1.5], [2, 2]]
    stops, saves = np.concatenate(cells_of(data.verts)), arrays["stopped"] == 0
    assert_array_equal(arrays["position"][stops], result.stop_position[1:3])
    assert_array_equal(np.flatnonzero(~saves), stops)
    assert np.isnan(arrays["velocity"][stops]).all() and arrays["velocity"].dtype == dtype
    for name in ("position", "velocity", "slip", "spin"):
        assert_array_equal(arrays[name][saves], getattr(result, name)[PRESENT])
    for name in ("radius", "density", "status", "wall"):
        assert_array_equal(arrays[name], getattr(result, name)[arrays["particle"]])
    names = {"force.drag": "force_drag", "gradient": "gradient", "velocity": "recorded_velocity"}
    for name, key in names.items():
        assert_array_equal(arrays[key][saves].ravel(), result.recorded[name][PRESENT].ravel())


@pytest.mark.parametrize("first", [[0, 1], []])
def test_each_save_is_a_frame_in_which_deposits_stay(tmp_path, first):
    present = PRESENT & [bool(first), True, True, True]
    write_vtk(tmp_path / "a.vtkhdf", result := made_up(present=present))
    (reader := vtk.vtkHDFReader(file_name=str(tmp_path / "a.vtkhdf"))).UpdateInformation()
    steps = vtk.vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    assert_array_equal(reader.GetOutputInformation(0).Get(steps), TIME)
    for save, particles in enumerate([first, [0, 1], [0, 1, 2], [0, 1, 2, 3]]):
        reader.UpdateTimeStep(TIME[save])
        assert (data := reader.GetOutput()).GetNumberOfVerts() == len(particles)
        if particles:
            arrays, moving = arrays_of(data), present[particles, save]
            places = result.position[particles, save], result.stop_position[particles]
            assert_array_equal(arrays["particle"], particles)
            assert_array_equal(arrays["position"], np.where(moving[:, None], *places))
            assert_array_equal(arrays["force_drag"], result.recorded["force.drag"][particles, save])
            assert_array_equal(arrays["stopped"], ~moving)


def test_a_result_from_before_walls(tmp_path):
    write_vtk(tmp_path / "a.vtp", made_up(wall=None, stop_position=None))
    data = read_tracks(tmp_path / "a.vtp")
    assert data.GetNumberOfPoints() == PRESENT.sum() and not data.GetNumberOfVerts()


def test_refusals_leave_the_folder_as_it_was(tmp_path, monkeypatch):
    (old := tmp_path / "old.vtp").write_text("mine")
    with pytest.raises(jp.InputError, match="exists already"):
        write_vtk(old, made_up())
    with pytest.raises(jp.InputError, match="must end in .vtp"):
        write_vtk(tmp_path / "a.vtk", made_up())
    with pytest.raises(jp.InputError, match="result of one run"):
        write_vtk(tmp_path / "a.vtp", "run.nc")
    with monkeypatch.context() as patch, pytest.raises(jp.InputError, match=r"particles\[vtk\]"):
        patch.setitem(sys.modules, "jaxparticles.io.results.paraview", None)
        patch.delattr("jaxparticles.io.results.paraview", raising=False)
        write_vtk(old, made_up(), overwrite=True)
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "mine"
    write_vtk(old, made_up(), overwrite=True)
    assert read_tracks(old).GetNumberOfLines() == 4
