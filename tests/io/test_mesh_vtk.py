"""Meshes in VTK's files."""

import json

import numpy as np
import pytest
import vtk
from scipy.spatial import ConvexHull, Voronoi

from jaxparticles import GridFlow, InputError, MeshFlow, read_flow
from jaxparticles.io.account import account_of
from jaxparticles.io.sources.listings import files_behind
from tests.io.mesh_files import (
    SHEAR,
    SI,
    blocks,
    centroids,
    graded,
    linear,
    mesh_of,
    moved,
    outer_size,
    points_of,
    volumes,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
NO_PATCHES = "extrapolated from the cells"
SHAPES = "TETRA HEXAHEDRON WEDGE PYRAMID POLYHEDRON TRIANGLE QUAD HEXAGONAL_PRISM"
CURVED = (
    "QUADRATIC_TETRA QUADRATIC_HEXAHEDRON TRIQUADRATIC_HEXAHEDRON QUADRATIC_WEDGE "
    "QUADRATIC_TRIANGLE QUADRATIC_QUAD LAGRANGE_TETRAHEDRON LAGRANGE_HEXAHEDRON LAGRANGE_WEDGE "
    "LAGRANGE_TRIANGLE"
)


@pytest.fixture
def hexahedra():
    return graded(blocks("HEXAHEDRON"))


def with_linear(path, data, **more):
    return write(path, data, {"U": linear(points_of(data)), **more})


def with_wall(folder):
    """A file of blocks, for inside.vtu and wall.vtu."""
    (path := folder / "f.vtm").write_text(
        "<VTKFile type='vtkMultiBlockDataSet' version='1.0'><vtkMultiBlockDataSet>"
        "<DataSet name='internal' file='inside.vtu'/><Block name='boundary'>"
        "<DataSet name='plate' file='wall.vtu'/></Block></vtkMultiBlockDataSet></VTKFile>"
    )
    return path


def assert_linear(flow, tolerance=1e-9):
    assert isinstance(flow, MeshFlow)
    np.testing.assert_allclose(flow.velocity, linear(flow.points), rtol=0, atol=tolerance)


def assert_fills_its_hull(flow):
    hull = ConvexHull(flow.points)
    assert volumes(flow.points, flow.cells).sum() == pytest.approx(hull.volume)
    assert outer_size(flow) == pytest.approx(hull.area)


@pytest.mark.parametrize("kind", SHAPES.split()[:-1])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_every_shape_is_cut_without_cracks(tmp_path, kind, suffix):
    flow = read_flow(with_linear(tmp_path / f"f{suffix}", graded(blocks(kind))), **SI)
    assert_linear(flow)
    assert_fills_its_hull(flow)


@pytest.mark.parametrize("kind", [*SHAPES.split(), "QUADRATIC_TETRA", "QUADRATIC_QUAD"])
def test_values_on_graded_cells_are_exact_for_a_linear_field(tmp_path, kind):
    data = graded(blocks(kind))
    centres = centroids(data)
    path = write(tmp_path / "f.vtu", data, on_cells={"U": linear(centres), "T": centres[:, 1] - 4})
    with pytest.warns(UserWarning, match=NO_PATCHES):
        flow = read_flow(path, **SI, mesh=True)
    assert_linear(flow)
    np.testing.assert_allclose(flow.fields["T"], flow.points[:, 1] - 4, atol=1e-9)


@pytest.mark.parametrize("kind", CURVED.split())
def test_cells_of_a_higher_order_keep_their_nodes(tmp_path, kind):
    data = blocks(kind, order=3, size=(2, 1, 2))
    points = points_of(data) @ SHEAR
    path = write(tmp_path / "f.vtu", moved(data, points), {"U": linear(points) ** 2})
    flow = read_flow(path, **SI, mesh=True)
    assert len(flow.points) >= len(np.unique(points.round(6), axis=0))
    np.testing.assert_allclose(flow.velocity, linear(flow.points) ** 2, atol=1e-5)
    assert_fills_its_hull(flow)


def test_quadratic_pyramids_say_that_they_lose_their_nodes(tmp_path):
    with pytest.warns(UserWarning, match="Only the corners"):
        flow = read_flow(with_linear(tmp_path / "f.vtu", graded(blocks("QUADRATIC_PYRAMID"))), **SI)
    assert_fills_its_hull(flow)


@pytest.mark.parametrize("seed", range(4))
def test_mixed_warped_cells_in_any_numbering_leave_no_cracks(tmp_path, seed):
    random = np.random.default_rng(seed)
    box = blocks("HEXAHEDRON", size=(4, 4, 4))
    points, cells = points_of(box), []
    is_inside = (points > 0) & (points < 4)
    points += is_inside * random.uniform(-0.35, 0.35, points.shape)
    for row in range(64):
        cell = box.GetCell(row)
        ids = np.array([*map(cell.GetPointId, range(8))])
        faces = [[*map(cell.GetFace(i).GetPointId, range(4))] for i in range(6)]
        if row % 16 in (5, 11):
            cells += [("WEDGE", ids[[0, 1, 2, 4, 5, 6]]), ("WEDGE", ids[[0, 2, 3, 4, 6, 7]])]
        elif (choice := random.integers(3)) == 0:
            cells += [("PYRAMID", [*face[::-1], len(points)]) for face in faces]
            points = np.r_[points, points[ids].mean(0)[None]]
        else:
            cells.append(("POLYHEDRON", faces) if choice == 1 else ("HEXAHEDRON", ids))
    numbers = random.permutation(len(points))
    data = mesh_of(points[np.argsort(numbers)], [(kind, numbers[ids]) for kind, ids in cells])
    flow = read_flow(with_linear(tmp_path / "f.vtu", data), **SI)
    assert_linear(flow)
    assert_fills_its_hull(flow)


def test_voronoi_cells_with_faces_in_any_sense(tmp_path):
    seeds = np.random.default_rng(0).random((40, 3))
    mirrored = [np.where(axis, end - seeds, seeds) for axis in np.eye(3) for end in (0, 2)]
    diagram = Voronoi(np.concatenate([seeds, *mirrored]))
    ridges = [*zip(diagram.ridge_points, diagram.ridge_vertices, strict=True)]
    cells = [("POLYHEDRON", [face for pair, face in ridges if i in pair]) for i in range(40)]
    data = mesh_of(diagram.vertices, cells)
    with pytest.warns(UserWarning, match=NO_PATCHES):
        flow = read_flow(write(tmp_path / "f.vtu", data, (), {"U": linear(centroids(data))}), **SI)
    assert_linear(flow)
    assert_fills_its_hull(flow)


def test_a_hollow_polygon_beside_a_collapsed_quadrilateral(tmp_path):
    corners = [(9, 0), (9, 1), (1, 1), (1, 9), (0, 9), (0, 0)]
    cells = [("POLYGON", range(6)), ("QUAD", [1, 2, 3, 3])]
    data = mesh_of(np.c_[corners, np.zeros(6)] @ SHEAR, cells)
    flow = read_flow(with_linear(tmp_path / "f.vtu", data), **SI, mesh=True)
    assert_linear(flow)
    assert_fills_its_hull(flow)


def test_thin_layers_on_a_curved_wall_keep_their_profile(tmp_path):
    """The wall's facets sag by five times the first layer's thickness."""
    heights = np.r_[0, np.cumsum(2.5e-4 * 1.2 ** np.arange(20))]
    data = blocks("QUAD", size=(20, 12, 1))
    layer, sector, _ = points_of(data).T
    radius, angle = 1 - heights[layer.astype(int)], 0.1 * sector
    data = moved(data, radius[:, None] * np.c_[np.cos(angle), np.sin(angle), 0 * angle])
    height = 1 - np.linalg.norm(centroids(data), axis=1) / np.cos(0.05)
    write(tmp_path / "inside.vtu", data, (), {"U": np.outer(height, [0, 0, 1])})
    wall = mesh_of(points_of(data), [("LINE", [21 * i, 21 * i + 21]) for i in range(12)])
    write(tmp_path / "wall.vtu", wall, (), {"U": np.zeros((12, 3))})
    flow = read_flow(with_wall(tmp_path), **SI)
    is_inner = (layer % 20 > 0) & (np.abs(sector - 6) < 4)  # at the open ends, fits are one-sided
    found = flow.velocity[: len(layer), 2]
    np.testing.assert_allclose(found[is_inner], 1 - radius[is_inner], rtol=0.05)


def test_a_curved_wall_draws_no_fluid_in(tmp_path):
    """Cones from a corner would give every facet a velocity towards it, or every one away."""
    data = blocks("QUAD", size=(3, 12, 1))
    layer, sector, _ = points_of(data).T
    cos, sin = np.cos(0.1 * sector), np.sin(0.1 * sector)
    data = moved(data, (1 - 0.01 * layer[:, None]) * np.c_[cos, sin, 0 * sin])
    path = write(tmp_path / "f.vtu", data, {"U": layer[:, None] * np.c_[-sin, cos, 0 * sin]})
    flow = read_flow(path, **SI)
    on_wall = flow.cells[(~flow.velocity.any(axis=1))[flow.cells].sum(axis=1) == 2]
    assert len(on_wall) == 12
    outwards = (flow.velocity[on_wall].sum(1) * flow.points[on_wall].sum(1)).sum(1)
    np.testing.assert_allclose(outwards, 0, atol=1e-12)


def test_points_on_a_grid_stay_a_grid_unless_asked(tmp_path):
    path = with_linear(tmp_path / "f.vtu", blocks("HEXAHEDRON"))
    assert isinstance(read_flow(path, **SI), GridFlow)
    assert_linear(read_flow(path, **SI, mesh=True))
    with pytest.raises(InputError, match="not on a rectangular grid"):
        read_flow(with_linear(path, graded(blocks("HEXAHEDRON"))), **SI, mesh=False)


def test_a_curvilinear_grid_is_closed_at_its_seam(tmp_path):
    angle, radius = (a.ravel() for a in np.meshgrid(np.linspace(0, 2 * np.pi, 13), [1, 1.3, 2]))
    data = vtk.vtkStructuredGrid()
    data.SetDimensions(13, 3, 1)
    data.SetPoints(vtk.vtkPoints())
    data = moved(data, radius[:, None] * np.c_[np.cos(angle), np.sin(angle), 0 * angle])
    flow = read_flow(with_linear(tmp_path / "f.vts", data), **SI)
    assert_linear(flow)
    assert outer_size(flow) == pytest.approx(24 * np.sin(np.pi / 12) * (1 + 2))


def test_the_parts_of_a_parallel_run_are_joined_without_their_ghosts(tmp_path, hexahedra):
    write(tmp_path / "whole.vtu", hexahedra, (), {"U": linear(centroids(hexahedra))})
    pieces = vtk.vtkExtractUnstructuredGridPiece(input_data=hexahedra)
    writer = vtk.vtkXMLPUnstructuredGridWriter(number_of_pieces=3, end_piece=2, ghost_level=1)
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetFileName(str(path := tmp_path / "f.pvtu"))
    writer.Write()
    with pytest.warns(UserWarning, match=NO_PATCHES):
        flow = read_flow(path, **SI)
    assert_linear(flow, 1e-4)
    assert_fills_its_hull(flow)
    assert len(files_behind(path)) == 4
    (tmp_path / "f_1.vtu").unlink()
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_flow(path, **SI)


def test_blocks_become_patches_and_a_wall_wins(tmp_path, hexahedra):
    with_linear(tmp_path / "inside.vtu", hexahedra)
    points = points_of(hexahedra)
    wall = mesh_of(points, [("QUAD", [0, 1, 5, 4])])
    write(tmp_path / "wall.vtu", wall, (), {"U": np.zeros((1, 3))})
    path = with_wall(tmp_path)
    flow = read_flow(path, **SI)
    assert list(flow.patches) == ["plate"]
    assert np.flatnonzero(~flow.velocity.any(axis=1)).tolist() == [0, 1, 4, 5]
    write(tmp_path / "wall.vtu", moved(wall, 1000 * points), (), {"U": np.zeros((1, 3))})
    with pytest.warns(UserWarning, match="'plate' .* same unit"):
        read_flow(path, **SI)


@pytest.mark.parametrize("form", ["pattern", "pvd", "series"])
@pytest.mark.parametrize("is_mesh", [True, False])
def test_a_series(tmp_path, form, is_mesh):
    data = graded(blocks("QUAD")) if is_mesh else blocks("QUAD")
    times, pattern = [30.0, 10.0, 15.0], linear(points_of(data))
    for i, time in enumerate(times):
        own = {"U": time * pattern, "c": time + pattern[:, 0]}
        write(tmp_path / f"f{i}.vtu", data, own, time=time if form == "pattern" else 0.0)
    entries = "".join(f"<DataSet timestep='{t}' file='f{i}.vtu'/>" for i, t in enumerate(times))
    (tmp_path / "pvd").write_text(
        f"<VTKFile type='Collection'><Collection>{entries}</Collection></VTKFile>"
    )
    files = [{"name": f"f{i}.vtu", "time": t} for i, t in enumerate(times)]
    (tmp_path / "series").write_text(json.dumps({"file-series-version": "1.0", "files": files}))
    path = tmp_path / form.replace("pattern", "f*.vtu")
    with pytest.warns(UserWarning, match="gap from 0.005 to 0.02 s"):
        flow = read_flow(path, **SI, time_unit="ms")
    assert isinstance(flow, MeshFlow if is_mesh else GridFlow)
    np.testing.assert_allclose(flow.times, [0, 0.005, 0.02])
    np.testing.assert_allclose(flow.velocity[2], 3 * flow.velocity[0])
    if is_mesh:
        np.testing.assert_allclose(flow.fields["c"][2] - flow.fields["c"][0], 20)
        one = read_flow(path, **SI, time_unit="ms", select={"time": 0.005})
        np.testing.assert_allclose(one.velocity, flow.velocity[1])
        write(tmp_path / "f2.vtu", moved(data, 1.1 * points_of(data)), own, time=15.0)
        with pytest.raises(InputError, match="another mesh"):
            read_flow(path, **SI, time_unit="ms")


def test_the_iterations_that_foam_to_vtk_writes_are_doubted(tmp_path, hexahedra):
    for step in (100.0, 200.0):
        write(tmp_path / f"f{step}.vtu", hexahedra, {"U": points_of(hexahedra) / step}, time=step)
    with pytest.warns(UserWarning, match="iterations"):
        read_flow(tmp_path / "f*.vtu", **SI, time_unit="s")


def test_units_axes_names_and_selection(tmp_path, hexahedra):
    points = points_of(hexahedra)
    arrays = {"U": 0 * points, "air": linear(points), "k": np.full(len(points), 2.0)}
    path = write(tmp_path / "f.vtu", hexahedra, arrays | {"omega": np.full(len(points), 4.0)})
    options = {"length_unit": "mm", "time_unit": "s", "axes": ["z", "-x", "y"], "origin": [1, 2, 3]}
    flow = read_flow(path, **options, variables={"u": "air:0", "v": "air:1", "w": "-air:2"})
    np.testing.assert_allclose(
        flow.points, (points - [1, 2, 3])[:, [2, 0, 1]] * [1e-3, -1e-3, 1e-3]
    )
    np.testing.assert_allclose(flow.velocity, linear(points)[:, [2, 0, 1]] * [-1e-3, -1e-3, 1e-3])
    np.testing.assert_allclose(flow.fields["eddy_viscosity"], 0.5e-6)
    part = read_flow(path, **SI, select={"z": [0, 2]})
    assert volumes(part.points, part.cells).sum() == pytest.approx(7 * 15 * 3)


def test_a_plane_across_y_needs_its_axes(tmp_path):
    data = graded(blocks("TRIANGLE"))
    points = points_of(data)
    write(
        tmp_path / "f.vtu", moved(data, points[:, [0, 2, 1]]), {"U": linear(points)[:, [0, 2, 1]]}
    )
    with pytest.raises(InputError, match=r"axes = \['x', 'z', 'y'\]"):
        read_flow(tmp_path / "f.vtu", **SI)
    assert_linear(read_flow(tmp_path / "f.vtu", **SI, axes=["x", "z"]))


def test_cells_without_a_velocity_are_left_out(tmp_path, hexahedra):
    velocity, valid = linear(points_of(hexahedra)), np.arange(80) > 0
    flow = read_flow(with_linear(tmp_path / "f.vtu", hexahedra, vtkValidPointMask=1 * valid), **SI)
    assert volumes(flow.points, flow.cells).sum() == pytest.approx(7 * 15 * 7 - 1)
    velocity[0] = np.nan
    with pytest.warns(UserWarning, match="no finite velocity"):
        other = read_flow(write(tmp_path / "f.vtu", hexahedra, {"U": velocity}), **SI)
    np.testing.assert_array_equal(other.velocity, flow.velocity)


def tangled(data):
    points = points_of(data)
    points[25] = points[25] + [6, 0, 0]
    return moved(data, points)


def surface(data):
    return vtk.vtkGeometryFilter()(data)


@pytest.mark.parametrize(
    ("kind", "change", "options", "message"),
    [
        ("HEXAHEDRON", tangled, SI, "inverted"),
        ("TETRA", tangled, SI, "inverted"),
        ("HEXAHEDRON", surface, SI, "only a surface"),
        ("HEXAHEDRON", None, {}, r"length_unit.* measures 12.84 × 16.61 × 7"),
        ("HEXAHEDRON", None, SI | {"periodic": True}, "for grids"),
        ("HEXAHEDRON", None, SI | {"select": {"x": [90, 99]}}, "No cell"),
        ("HEXAHEDRON", None, SI | {"variables": {"u": "V:0"}}, "Unknown variable"),
    ],
)
def test_a_fault_is_named(tmp_path, kind, change, options, message):
    data = graded(blocks(kind))
    with pytest.raises(InputError, match=message):
        read_flow(with_linear(tmp_path / "f.vtk", change(data) if change else data), **options)


def test_a_cell_that_is_listed_inside_out_is_named(tmp_path, hexahedra):
    ids = [[*map(hexahedra.GetCell(row).GetPointId, range(8))] for row in range(36)]
    ids[7] = np.roll(ids[7], 4)
    data = mesh_of(points_of(hexahedra), [("HEXAHEDRON", own) for own in ids])
    with pytest.warns(UserWarning, match="inverted, such as cell 7"):
        assert_fills_its_hull(read_flow(with_linear(tmp_path / "f.vtu", data), **SI))


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_a_file_that_lacks_something(tmp_path, hexahedra, suffix):
    path = write(tmp_path / f"f{suffix}", hexahedra, {"p": np.zeros(80)})
    with pytest.raises(InputError, match="Cannot find a velocity.* p"):
        read_flow(path, **SI)
    path.write_bytes(with_linear(path, hexahedra).read_bytes()[:-400])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_flow(path, **SI)


def test_an_stl_file_is_sent_to_the_wall(saved):
    with pytest.raises(InputError, match=r"Wall\(surface="):
        read_flow(saved("solid a\nendsolid a\n", "a.stl"))


def test_inspect_lists_one_reading_and_the_units_needed(tmp_path, hexahedra):
    text = account_of([str(with_linear(tmp_path / "f.vtu", hexahedra))], {}, None).text()
    assert "f.vtu, as a velocity field on a mesh" in text
    assert "36 cells became 216 tetrahedra, with 80 points" in text
    assert "Needed: There is no unit" in text


def test_a_baffle_that_no_block_names_is_warned_of(tmp_path):
    left = np.array([[0, 0, 0], [1, 0, 0], [1.2, 1, 0], [0, 1.1, 0]])
    right = np.array([[1, 0, 0], [2, 0.1, 0], [2, 1, 0], [1.2, 1, 0]])
    mesh = mesh_of(np.vstack([left, right]), [("QUAD", [0, 1, 2, 3]), ("QUAD", [4, 5, 6, 7])])
    velocity = np.outer([1, 0, 0, 1, 0, 1, 1, 0], [0, 1.0, 0])
    write(tmp_path / "f.vtu", mesh, {"U": velocity})
    with pytest.warns(UserWarning, match=r"wall of no thickness, near \[1.1, 0.5"):
        read_flow(tmp_path / "f.vtu", **SI)
