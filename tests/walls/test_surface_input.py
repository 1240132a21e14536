"""Surfaces from files, and the messages for broken surfaces and bad releases."""

import gzip
import sys

import numpy as np
import pytest
from vtkmodules.vtkFiltersSources import vtkCubeSource
from vtkmodules.vtkIOGeometry import vtkOBJWriter, vtkSTLWriter
from vtkmodules.vtkIOPLY import vtkPLYWriter

import jaxparticles as jp
from jaxparticles.jobs.identity import differences, identity_of
from jaxparticles.walls import check_release
from tests.walls.shapes import box, circle, joined, pipe, plate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WRITERS = {"stl": vtkSTLWriter, "ply": vtkPLYWriter, "obj": vtkOBJWriter}
FILES = ["text.stl", "binary.stl", "text.ply", "binary.ply", "text.obj"]


def cube_file(folder, name):
    """A unit cube of six squares, which share no points."""
    writer, cube = WRITERS[name[-3:]](), vtkCubeSource()
    writer.SetInputConnection(cube.GetOutputPort())
    writer.SetFileName(str(folder / name))
    if name.startswith("binary"):
        writer.SetFileTypeToBinary()
    elif name.endswith("ply"):
        writer.SetFileTypeToASCII()
    writer.Write()
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_each_format_is_read_and_is_refused_if_cut_short(tmp_path, name):
    path = cube_file(tmp_path, name)
    (packed := tmp_path / f"{name.upper()}.gz").write_bytes(gzip.compress(path.read_bytes()))
    for source in (path, str(packed)):
        surface = jp.Wall(surface=source, length_unit="mm").surface
        assert (len(surface.points), len(surface.faces)) == (8, 12)
        np.testing.assert_allclose(abs(surface.points), 5e-4)
        assert surface.is_closed and not surface.holds_fluid
    whole = path.read_bytes()
    # An OBJ file does not say how long it is, so only a loss of all its faces shows.
    for lost in [len(whole) * 2 // 3, *[25, 30, 40] * (name != "text.obj")]:
        path.write_bytes(whole[:-lost])
        with pytest.raises(jp.InputError, match="cut short"):
            jp.Wall(surface=path)


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    for name, text, cause in [
        ("missing.stl", None, "No such file"),
        ("empty.stl", "", "empty"),
        ("part.step", "ISO-10303-21;", "ends in .stl"),
        ("nan.obj", "v 0 0 0\nv 1 0 0\nv nan 1 0\nf 1 2 3\n", "NaN|damaged"),
        ("index.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 4\n", "index"),
    ]:
        if text is not None:
            (tmp_path / name).write_text(text)
        with pytest.raises(jp.InputError, match=cause):
            jp.Wall(surface=tmp_path / name)
    monkeypatch.setitem(sys.modules, "jaxparticles.walls.files", None)
    with pytest.raises(jp.InputError, match=r"jaxparticles\[vtk\]"):
        jp.Wall(surface="part.stl")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"surface": (np.eye(3), [[1, 2, 3]])}, "names point 3"),
        ({"surface": (np.eye(3), [[0, 1, 1.5]])}, "bad index"),
        ({"surface": (np.eye(3) * np.nan, [[0, 1, 2]])}, "NaN"),
        ({"surface": (np.eye(3), [])}, "empty"),
        ({"surface": (np.eye(3), [[0, 1]])}, "shapes"),
        ({"surface": (np.eye(3), [[0, 1, 1]])}, "degenerate"),
        ({"surface": np.eye(3)}, "must be the path"),
        ({"surface": box(), "length_unit": "mmm"}, "Did you mean 'mm'"),
        ({"surface": box(), "point": (0, 0, 0), "normal": (0, 0, 1)}, "either"),
        ({"surface": box(), "drag": True}, "roughness above 0"),
        ({"surface": box(), "roughness": -1}, "zero or positive"),
        ({"surface": box(), "outlet": True, "restitution": 1}, "opening"),
        ({"surface": box(), "outlet": "no"}, "True or False"),
        ({"point": (0, 0, 0), "normal": (0, 0, 1), "flip": True}, "only to"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.Wall(**options)


def test_defects_are_named_and_placed():
    points, triangles = box(1)
    with pytest.warns(UserWarning, match=r"a hole.* \(0.6667, 0.3333, 0\)"):
        jp.Wall(surface=(points, triangles[1:]))
    with pytest.warns(UserWarning, match="inconsistent normals"):
        jp.Wall(surface=(points, np.vstack([triangles[0, ::-1], triangles[1:]])))
    with pytest.warns(UserWarning, match="degenerate.* number 12"):
        assert jp.Wall(surface=(points, np.vstack([triangles, [0, 0, 1]]))).surface.is_closed
    points, triangles = pipe(20, 10)
    with pytest.warns(UserWarning, match="2 holes"):
        jp.Wall(surface=(points, np.delete(triangles, [100, 101, 300], axis=0)))
    points, segments = circle(20)
    with pytest.warns(UserWarning, match="a hole"):
        jp.Wall(surface=(points, segments[1:]))


def test_openings_that_are_meant_pass_in_silence():
    square, (points, segments) = plate((0, 0, 0), (1, 0, 0), (0, 1, 0)), circle(20)
    baffle = joined(square, (square[0], square[1][:, ::-1]))
    for surface in (pipe(4, 1), pipe(50, 3), square, baffle, (points, segments[:10])):
        assert not jp.Wall(surface=surface).surface.is_closed


def release(wall, *positions, radius=0.01):
    position = np.resize(np.asarray(positions, float), (4, 3)).T
    check_release((wall,), position, np.full(4, radius), np.dtype(float))


def test_releases_on_the_wrong_side_of_a_closed_surface():
    room, inside, outside = jp.Wall(surface=box()), (0.3, 0.4, 0.5), (1.5, 2, 0.5)
    release(room, inside, (0.01, 0.01, 0.5))
    release(room, (0, 0.5, 0.5), radius=0)
    release(jp.Wall(surface=box(), flip=True), outside, (2, 0, 0), (-1, -1, -1))
    for bad in (outside, (0.005, 0.5, 0.5)):
        with pytest.raises(jp.InputError, match=r"Particle 1 is released inside wall 0.*points\.$"):
            release(room, inside, bad)
    with pytest.raises(jp.InputError, match="normals seem to be turned.*flip=True"):
        release(jp.Wall(surface=box(), flip=True), inside)
    points, triangles = box()
    with pytest.raises(jp.InputError, match="millimetres"):
        release(jp.Wall(surface=((points - 0.5) * 1000, triangles), flip=True), outside)


def test_an_open_surface_has_no_wrong_side():
    tube = pipe(8, 3)
    release(jp.Wall(surface=tube), (1, 0, 0.5), (1, 0, 1.5))
    with pytest.warns(UserWarning, match="normals seem to be turned"):
        release(jp.Wall(surface=tube, flip=True), (1, 0, 0.5))
    with pytest.warns(UserWarning, match="length_unit='mm'"):
        release(jp.Wall(surface=(tube[0] * 1000, tube[1])), (1, 0, 0.5))
    release(jp.Wall(surface=(tube[0] * 1000, tube[1]), length_unit="m"), (1, 0, 0.5))


def test_a_checkpoint_knows_a_wall_by_what_the_user_gave():
    plane = identity_of(wall=jp.Wall((0, 0, 0), (0, 0, 1)))
    older = {key: plane[key] for key in ("wall", "wall.point", "wall.normal")}
    assert not differences(older, plane)
    assert "roughness" in differences(
        older, identity_of(wall=jp.Wall((0, 0, 0), (0, 0, 1), roughness=1))
    )
    room, body = (identity_of(wall=jp.Wall(surface=box(), flip=flip)) for flip in (False, True))
    assert "faces" in differences(room, body) and "tree" not in differences(room, body)
