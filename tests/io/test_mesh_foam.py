"""OpenFOAM's cases. VTK reads them in single precision."""

import gzip
import shutil

import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles import InputError, read_flow
from jaxparticles.io.account import account_of
from jaxparticles.io.sources.listings import files_behind
from tests.io.mesh_files import SIDES, Case, linear, outer_size

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXES = np.array([0, 1, 3, 4, 8.0]), np.array([0, 0.25, 1, 2]), np.array([0, 1, 1.5, 3])
WALLS = {"floor": "wall", "top": "wall"}


def close(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0, atol=2e-5)


def constant(value):
    return lambda centres: np.array([value] * len(centres), float)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["", "not-there.foam"])
def test_a_linear_field_is_exact_up_to_fixed_and_free_patches(tmp_path, binary, name):
    Case(tmp_path, AXES, WALLS, binary=binary).field("5/U", linear, left=linear, top=linear)
    flow = read_flow(tmp_path / name)
    close(flow.velocity, linear(flow.points))
    assert list(flow.patches) == list(SIDES) and flow.times is None
    assert not (tmp_path / "not-there.foam").exists()


def test_each_patch_has_its_own_velocity_and_a_wall_wins(tmp_path):
    case = Case(tmp_path, AXES, WALLS | {"back": "symmetryPlane"})
    own = {"left": constant([3, 0, 1]), "floor": "noSlip", "top": constant([5, 0, 0])}
    flow = read_flow(case.field("5/U", linear, **own, back="symmetryPlane", front="slip"))
    (x, y, z), velocity = flow.points.T, flow.velocity
    assert not velocity[y == 0].any()
    close(velocity[y == 2], [5, 0, 0])
    is_between, is_aside = (y > 0) & (y < 2), (z == 0) | (z == 3)
    close(velocity[is_between & (x == 0) & ~is_aside], [3, 0, 1])
    close(velocity[is_between & (x == 0) & is_aside], [3, 0, 0])
    expected = linear(flow.points) * np.c_[x**0, x**0, ~is_aside]
    close(velocity[is_between & (x > 0)], expected[is_between & (x > 0)])


def test_between_two_slipping_patches_the_flow_follows_the_edge(tmp_path):
    flow = read_flow(Case(tmp_path, AXES, WALLS).field("5/U", linear, floor="slip", back="slip"))
    on_edge = ~flow.points[:, 1:].any(axis=1)
    close(flow.velocity[on_edge], linear(flow.points[on_edge]) * [1, 0, 0])


def test_a_gap_of_one_cell_between_walls_still_flows(tmp_path):
    case = Case(tmp_path, (AXES[0], np.array([0, 1.0]), AXES[2]), WALLS)
    flow = read_flow(case.field("5/U", constant([1, 0, 0]), floor="noSlip", top="noSlip"))
    close(flow.velocity[:, 0], flow.points[:, 1] == 0.5)
    assert flow.velocity[flow.cells].any(axis=(1, 2)).all()


def plane(folder, **options):
    types = WALLS | {"back": "empty", "front": "empty"}
    return Case(folder, (*AXES[:2], np.array([0, 0.1])), types, **options)


def test_empty_patches_make_a_plane_flow(tmp_path):
    def field(points):
        return linear(points[:, :2]) * [1, 1, 0]

    flow = read_flow(plane(tmp_path).field("5/U", field, left=field, back="empty", front="empty"))
    close(flow.velocity, linear(flow.points)[:, :2])
    assert list(flow.patches) == list(SIDES[:4])
    assert outer_size(flow) == pytest.approx(20)


def test_particles_land_on_the_floor_or_leave_by_the_outlet(tmp_path):
    """They settle at 0.25 m/s in a wind of 1 m/s, so those below a height of 1.75 m land."""
    sides = {"floor": "slip", "top": "slip", "back": "empty", "front": "empty"}
    flow = read_flow(plane(tmp_path).field("5/U", constant([1, 0, 0]), **sides))
    height = np.array([0.5, 1.5, 1.9])
    grains = jp.Spheres(1e-3, 1126.0, np.c_[[1] * 3, height, [0] * 3], velocity=(1, -0.25, 0))
    walls = [flow.wall("floor"), flow.wall("right", outlet=True)]
    fluid = jp.Fluid(1.0, 1e-2, gravity=(0, -10, 0))
    result = jp.simulate(flow, fluid, grains, [0, 10], model="stokes", walls=walls, dt=0.1)
    assert result.wall.tolist() == [0, 0, 1]
    close(result.stop_position[:, 0], np.minimum(1 + 4 * (height - 1e-3), 8))


def in_time(folder, names, **options):
    case = Case(folder, AXES, {}, **options)
    for name in names:
        case.field(f"{name}/U", lambda x, name=name: linear(x) + float(name) / 100)
    return case


def test_of_iterations_the_last_is_read(tmp_path):
    in_time(tmp_path, ["0", "50", "100"])
    for options, added in (({}, 1), ({"time_unit": "s"}, 1), ({"select": {"time": 50}}, 0.5)):
        flow = read_flow(tmp_path, **options)
        close(flow.velocity, linear(flow.points) + added)
    with pytest.raises(InputError, match="steady"):
        read_flow(tmp_path, select={"time": [0, 100]})


def test_times_that_may_be_iterations_are_doubted(tmp_path):
    in_time(tmp_path, ["0", "50", "100"], scheme=None)
    with pytest.warns(UserWarning, match="seconds or iterations"):
        assert read_flow(tmp_path).times is None
    assert read_flow(tmp_path, time_unit="s").times.tolist() == [0, 50, 100]


def test_the_times_of_an_unsteady_case(tmp_path):
    in_time(tmp_path, ["9.5", "10", "11"], scheme="backward")
    with pytest.warns(UserWarning, match="gap from 0.5 to 1.5 s"):
        flow = read_flow(tmp_path)
    assert flow.times.tolist() == [0, 0.5, 1.5]
    close(flow.velocity[2], linear(flow.points) + 0.11)
    assert read_flow(tmp_path, select={"time": [0.5, 9]}).times.tolist() == [0.5, 1.5]
    assert read_flow(tmp_path, times=[1, 2, 4]).times.tolist() == [1, 2, 4]
    assert tmp_path / "10/U" in files_behind(tmp_path / "a.foam")


def test_initial_values_that_vtk_cannot_read_or_that_stand_apart(tmp_path):
    case = in_time(tmp_path, ["0", "10", "11"], scheme="Euler")
    with pytest.warns(UserWarning, match="gap from 0 to 10 s"):
        read_flow(tmp_path)
    case.write("0/U", "volVectorField", '#includeEtc "more"')
    with pytest.warns(UserWarning, match="begins at 10 s"):
        assert read_flow(tmp_path).times.tolist() == [10, 11]


def test_a_decomposed_case_is_joined(tmp_path):
    Case(tmp_path, AXES, {}).field("0/U", constant([0, 0, 0]))
    for number, (part, seam) in enumerate(((AXES[0][:3], "right"), (AXES[0][2:], "left"))):
        case = Case(tmp_path / f"processor{number}", (part, *AXES[1:]), {seam: "processor"})
        case.field("7/U", linear, **{seam: constant([9, 9, 9])})
    flow = read_flow(tmp_path)
    close(flow.velocity, linear(flow.points))
    assert outer_size(flow) == pytest.approx(2 * (8 * 2 + 8 * 3 + 2 * 3))
    shutil.rmtree(tmp_path / "processor1/7")
    with pytest.raises(InputError, match="incomplete.*processor1"):
        read_flow(tmp_path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_baffle_has_two_sides(tmp_path):
    case = Case(tmp_path, AXES, {"baffle": "wall"}, baffle=lambda x: x[0] == 3 and x[1] < 1)
    flow = read_flow(case.field("5/U", linear, baffle="noSlip"))
    assert "baffle" in flow.patches
    assert outer_size(flow) == pytest.approx(2 * (8 * 2 + 8 * 3 + 2 * 3) + 2 * 3)
    assert not flow.velocity[(flow.points[:, 0] == 3) & (flow.points[:, 1] <= 1)].any()


@pytest.mark.parametrize(
    ("names", "expected"),
    [(("k", "epsilon", "nut"), 0.7), (("k", "epsilon"), 0.09 * 4 / 3), (("k", "omega"), 2 / 5)],
)
def test_the_eddy_viscosity(tmp_path, names, expected):
    case, values = in_time(tmp_path, ["5"]), {"k": 2, "epsilon": 3, "omega": 5, "nut": 0.7}
    for name in names:
        case.field(f"5/{name}", constant(values[name]), "0 2 -1")
    flow = read_flow(tmp_path)
    assert {*flow.fields} == {*names, "eddy_viscosity"}
    close(flow.fields["eddy_viscosity"], expected)


def test_steep_turbulence_stays_positive_and_a_wall_has_its_own(tmp_path):
    case = in_time(tmp_path, ["5"])
    case.field("5/epsilon", lambda x: np.exp(-6 * x[:, 0]), "0 2 -3")
    case.field("5/nut", lambda x: 1 + x[:, 1], "0 2 -1", floor=constant(0))
    flow = read_flow(tmp_path)
    assert flow.fields["epsilon"].min() > 0
    close(flow.fields["nut"], (1 + flow.points[:, 1]) * (flow.points[:, 1] > 0))


@pytest.mark.parametrize(
    ("kind", "condition", "message"),
    [
        ("cyclic", "cyclic", "'back', 'front' .* not joined"),
        ("wedge", "wedge", "only that wedge"),
        ("wall", "partialSlip", "stores no velocity"),
    ],
)
def test_a_patch_that_cannot_be_honoured_is_said(tmp_path, kind, condition, message):
    case = Case(tmp_path, AXES, {"back": kind, "front": kind})
    with pytest.warns(UserWarning, match=message):
        read_flow(case.field("5/U", linear, back=condition, front=condition))


def test_a_case_that_was_not_solved_is_doubted(tmp_path):
    text = 'dimensions [0 1 -1 0 0 0 0]; internalField uniform (1 0 0); boundaryField { ".*" {'
    Case(tmp_path, AXES, WALLS).write("0/U", "volVectorField", text + "type slip; } }")
    with pytest.warns(UserWarning, match="solved"):
        flow = read_flow(tmp_path)
    assert not flow.velocity[flow.points[:, 0] == 0].any()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["5/U", "constant/polyMesh/faces", "constant/polyMesh/points"])
@pytest.mark.parametrize("share", [0.5, 0.97])
def test_a_truncated_file_is_named(tmp_path, name, binary, share):
    path = in_time(tmp_path, ["5"], binary=binary).folder / name
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"damaged or incomplete.*{name}"):
        read_flow(tmp_path)


def test_a_case_that_lacks_something(tmp_path):
    with pytest.raises(InputError, match="no mesh"):
        read_flow(tmp_path / "a.foam")
    Case(tmp_path, AXES, {}).field("5/p", constant(1))
    with pytest.raises(InputError, match="no velocity"):
        read_flow(tmp_path)


def test_inspect_describes_the_patches_of_a_compressed_case(tmp_path):
    path = Case(tmp_path, AXES, WALLS).field("5/U", linear, floor="noSlip", top="slip") / "5/U"
    path.with_suffix(".gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    text = account_of([str(tmp_path)], {}, None).text()
    assert "Patch 'floor' (wall, noSlip) has 12 faces, and is at rest." in text
    assert "Patch 'top' (wall, slip) has 12 faces, and slips." in text
    assert "x from 0 to 8 m" in text
