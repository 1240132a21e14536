"""Surfaces, meshes, diffusion and the channel's lift in a case, and in a checkpoint's identity."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from jaxparticles.io.cases.case import read_case
from jaxparticles.io.files import output_path
from jaxparticles.jobs.identity import case_identity, differences, identity_of, input_files
from tests.flows.meshes import box
from tests.io.mesh_files import Case, blocks, linear, points_of, write
from tests.io.test_case import text_of

FOAM = 'kind = "mesh"\nfile = "duct/case.foam"'
PLANE = "point = [0, 0, 0]\nnormal = [0, 0, 1]\n"
LIFT = 'model = { name = "stokes", forces = ["channel-lift"] }'


@pytest.fixture
def read(tmp_path):
    def write_and_read(*walls, **tables):
        text = text_of(**tables) + "".join(f"[[walls]]\n{wall}\n" for wall in walls)
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return read_case(tmp_path / "case.toml")

    return write_and_read


@pytest.fixture
def duct(tmp_path):
    case = Case(tmp_path / "duct", [np.array([0, 1, 3.0])] * 3, {"floor": "wall"})
    (case.field("5/U", linear) / "case.foam").touch()
    return case


def write_plate(path, side):
    path.write_text(f"v 0 0 0\nv {side} 0 0\nv 0 {side} 0\nf 1 2 3\n")


def test_each_kind_of_wall(read, duct, tmp_path):
    write_plate(tmp_path / "plate.obj", 4)
    case = read(
        PLANE + "drag = true\nroughness = 1e-7",
        'surface = "plate.obj"\nlength_unit = "mm"\nflip = true\nrestitution = 0.5',
        "surface = { points = [[0, 0], [1, 0]], segments = [[0, 1]] }",
        'patch = "right"\noutlet = true',
        "patch = true",
        flow=FOAM,
    )
    plate = np.array([[0, 0, 0], [4e-3, 0, 0], [0, 4e-3, 0]]), [[2, 1, 0]]
    expected = [
        jp.Wall((0, 0, 0), (0, 0, 1), drag=True, roughness=1e-7),
        jp.Wall(surface=plate, length_unit="m", restitution=0.5),
        jp.Wall(surface=([[0, 0], [1, 0]], [[0, 1]])),
        case.flow.wall("right", outlet=True),
        case.flow.wall(),
    ]
    for found, wall in zip(case.options.walls, expected, strict=True):
        assert not differences(identity_of(wall=found), identity_of(wall=wall))


def test_a_mesh_may_be_called_a_grid_and_be_in_a_sum(read, duct):
    terms = '{ kind = "shear" }, { kind = "grid", file = "duct" }'
    case = read('patch = "right"', flow=f'kind = "sum"\nflows = [{terms}]')
    assert isinstance(case.flow.terms[1], jp.MeshFlow)
    assert_allclose(case.options.walls[0].surface.points[:, 0], 3)
    with pytest.raises(jp.InputError, match="Several meshes"):
        read("patch = true", flow=f'kind = "sum"\nflows = [{terms}, {terms}]')


def test_the_kind_mesh_keeps_cells_that_lie_on_a_grid(read, tmp_path):
    data = blocks("HEXAHEDRON")
    write(tmp_path / "box.vtu", data, {"U": linear(points_of(data))})
    keys = '\nfile = "box.vtu"\nlength_unit = "m"\nvelocity_unit = "m/s"'
    assert isinstance(read(flow='kind = "mesh"' + keys).flow, jp.MeshFlow)
    assert isinstance(read(flow='kind = "grid"' + keys).flow, jp.flows.GridFlow)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("diffusion = { temperature = 293 }", jp.Diffusion(293.0)),
        ("[run.diffusion]\ndiffusivity = 1e-5\nseed = 7", jp.Diffusion(0.0, 1e-5, 7)),
        (
            'diffusion = { diffusivity = "eddy_viscosity", schmidt = 0.7 }',
            jp.Diffusion(diffusivity="eddy_viscosity", schmidt=0.7),
        ),
    ],
)
def test_diffusion(read, keys, expected):
    assert eqx.tree_equal(read(run=f'model = "stokes"\n{keys}').options.diffusion, expected)


def test_the_channel_its_lift_and_the_mean_free_path(read):
    case = read(
        flow='kind = "channel"\nspeed = 0.2\nwidth = 1e-4',
        fluid="density = 1.2\nviscosity = 2e-5\nmean_free_path = 7e-8",
        run='model = { name = "maxey-riley", history = false, forces = ["channel-lift"] }',
    )
    lift = jp.channel_lift(jp.flows.channel(0.2, 1e-4), jp.Fluid(1.2, 2e-5))
    assert eqx.tree_equal(case.options.model, jp.models.MaxeyRiley(history=False, forces=lift))
    assert case.fluid.mean_free_path == 7e-8


@pytest.mark.parametrize(
    ("wall", "flow", "said"),
    [
        ('surfce = "a.stl"', None, "wall 0: Unknown key 'surfce'. Did you mean 'surface'"),
        ('file = "a.stl"', None, "as 'surface'"),
        ('surface = "a.stl"', None, "Cannot read the surface .*a.stl"),
        ("surface = 3", None, "path between quotes"),
        ("surface = { points = [[0, 0, 0]] }", None, "'triangles' is missing"),
        ("normal = [0, 0, 1]", None, "'point' is missing"),
        ("outlet = true", None, "a surface or a patch"),
        (PLANE + 'patch = "floor"', None, "has point and patch"),
        (PLANE + 'outlet = "yes"', None, "true or false"),
        (PLANE + "drag = true", None, "needs a roughness"),
        ('patch = "floor"', None, "needs a flow on a mesh"),
        ('patch = "flor"', FOAM, "Did you mean 'floor'"),
        ("patch = false", FOAM, "or true for"),
        # It is found before the flow is read.
        ('patch = "a"\nlength_unit = "mm"', 'kind = "mesh"\nfile = "no"', "only with 'surface'"),
    ],
)
def test_bad_walls(read, duct, wall, flow, said):
    with pytest.raises(jp.InputError, match=said):
        read(wall, **({"flow": flow} if flow else {}))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("diffusion = true", "must be a table"),
        ("diffusion = { temprature = 293 }", "Did you mean 'temperature'"),
        ("diffusion = { seed = 1 }", "Give a temperature"),
        ('diffusion = { temperature = "293 K" }', "must be a number"),
        ("diffusion = { temperature = 293, seed = 0.5 }", "whole number"),
        ("diffusion = { temperature = 293 }\naccuracy = 1e-3", "makes them random"),
        (LIFT, 'needs a flow with kind = "channel"'),
        (LIFT.replace("l-l", "l_l"), "Did you mean 'channel-lift'"),
        (LIFT.replace('["', '["channel-lift", "'), "more than once"),
        ('model = { name = "stokes", forces = "channel-lift" }', "must be a list"),
    ],
)
def test_bad_runs(read, keys, said):
    with pytest.raises(jp.InputError, match=said):
        read(run=keys if keys.startswith("model") else f'model = "stokes"\n{keys}')


def test_files_count_by_their_contents_and_are_no_outputs(read, duct, tmp_path):
    write_plate(tmp_path / "plate.obj", 4)
    case = read('surface = "plate.obj"', flow=FOAM)
    for name in ("plate.obj", "duct/case.foam", "duct/5/U", "duct/constant/polyMesh/points"):
        with pytest.raises(jp.InputError, match="is needed"):
            output_path(tmp_path / name, inputs=input_files(case))

    def after(change):
        before = case_identity(case)
        change()
        return differences(before, case_identity(case))

    mesh = "the contents of case.foam (flow.file) differ"
    assert after((duct.folder / "log.simpleFoam").touch) == ""
    assert after(lambda: duct.field("5/U", lambda x: 2 * linear(x))) == mesh
    assert after(lambda: (duct.folder / "5").rename(duct.folder / "6")) == mesh
    assert "plate.obj (walls.0.surface)" in after(lambda: write_plate(tmp_path / "plate.obj", 5))


def test_arguments_differ_by_what_was_given_and_not_by_what_a_machine_rounded():
    points, cells = box(3, 3)

    def identity(size=1.0, speed=1.0, field=1.0, patch=(0, 1), seed=0, rounded=1.0):
        given = {"patches": {"side": [patch]}, "fields": {"k": field + points[:, 0]}}
        mesh = jp.MeshFlow(size * points, cells, speed * points[:, ::-1], **given)
        flow = jp.flows.shear() + mesh._with(_table=rounded * mesh._table)
        diffusion = jp.Diffusion(diffusivity="k", seed=seed)
        return identity_of(flow=flow, walls={0: mesh.wall("side")}, diffusion=diffusion)

    first = identity()
    assert differences(first, identity(rounded=1 + 1e-15)) == ""
    for change, said in [
        ({"size": 2.0}, "flow.terms.1.points"),
        ({"speed": 2.0}, "flow.terms.1.checksum"),
        ({"field": 2.0}, "flow.terms.1.fields.k"),
        ({"patch": (1, 2)}, "walls.0.surface.points"),
        ({"seed": 2**32 - 1}, "diffusion.seed"),
    ]:
        assert said in differences(first, identity(**change))
