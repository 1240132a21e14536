import os
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxparticles as jp
from jaxparticles.io.cases.case import read_case
from jaxparticles.jobs.identity import case_identity, differences, input_files
from jaxparticles.statistics.reductions import Output

TABLES = {
    "flow": 'kind = "shear"  # 20 °C',
    "fluid": "density = 1000\nviscosity = 1e-3",
    "particles": "radius = 1e-4\ndensity = 1005\nposition = [1, 2, 3]",
    "run": 'model = "stokes"\nend = 2',
}


def text_of(**tables):
    return "".join(f"[{name}]\n{body}\n" for name, body in (TABLES | tables).items())


@pytest.fixture
def read(tmp_path):
    def write_and_read(**tables):
        (tmp_path / "case.toml").write_text(text_of(**tables), encoding="utf-8")
        return read_case(tmp_path / "case.toml")

    return write_and_read


@pytest.mark.parametrize(
    ("kind", "keys", "velocity"),
    [
        ("shear", "rate = 2\nuniform = [0, 1, 0]", [-2, 1, 0]),
        ("rotation", "rate = 2", [0, 1, 0]),
        ("planar-strain", "rate = 2", [1, 0, 0]),
        ("uniaxial", "rate = 2", [-1, 0, -4]),
        ("biaxial", "rate = 2", [1, 0, 4]),
        ("linear", "gradient = [[0, 0, 0], [4, 0, 1], [0, 0, 0]]", [0, 1, 0]),
        ("taylor-green", "amplitude = 3\nwavenumber = 2", [3 * np.sin(1), 0, 0]),
        ("abc", "a = 0\nb = 2\nc = 3", [3, 2 * np.sin(0.5), 2 * np.cos(0.5)]),
        ("double-gyre", "amplitude = 1", [-np.pi, 0, 0]),
        ("lamb-oseen", "core_radius = 0.5", [0, (1 - np.exp(-1)) / np.pi, 0]),
        (
            "water-wave",
            "depth = inf",
            [-0.02 * (2 * np.pi * 9.81) ** 0.5 / np.e ** (2 * np.pi), 0, 0],
        ),
    ],
)
def test_each_flow(read, kind, keys, velocity):
    flow = read(flow=f'kind = "{kind}"\n{keys}').flow
    assert_allclose(flow(np.array([0.5, 0, -1]), 0.0), velocity, atol=1e-12)


def test_a_sum_of_flows_counts_each_file(read, tmp_path):
    def write(speed):
        rows = [f"{x},{y},{speed},0" for x in range(6) for y in range(6)]
        (tmp_path / "piv.csv").write_text("\n".join(["x (m),y (m),u (m/s),v (m/s)", *rows]))

    write(0.25)
    terms = '{ kind = "rotation", rate = 2 }, { kind = "grid", file = "piv.csv" }'
    case = read(flow=f'kind = "sum"\nflows = [{terms}]')
    assert_allclose(case.flow(np.array([1.0, 2, 0]), 0.0), [-4 + 0.25, 2, 0], atol=1e-12)
    assert input_files(case) == [tmp_path / "piv.csv"]
    before = case_identity(case)
    write(0.5)
    changed = differences(before, case_identity(case))
    assert changed == "the contents of piv.csv (flow.flows.1.file) differ"


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"flow": 'kind = "sum"'}, "'flows' is missing"),
        ({"flow": 'kind = "sum"\nflows = ["shear"]'}, "list of tables"),
        ({"flow": 'kind = "sum"\nflows = [{ kind = "abc", d = 1 }]'}, "flow 0: Unknown key 'd'"),
        ({"flow": 'kind = "sum"\nflows = [{ kind = "isotropic" }]'}, "cannot be in a sum"),
        ({"particles": 'kind = "tracers"\nradius = 1'}, "leave out 'radius'"),
        ({"run": 'model = "stokes"\nproperties.batch = "a"'}, "'batch' must be a number"),
        (
            {
                "flow": 'kind = "isotropic"\ndissipation = 1\ncells = 4096',
                "run": 'model = "stokes"\nrecord = ["gradient"]',
                "output": 'moments = ["gradient_xz", "acceleration_x"]',
            },
            'add "acceleration" to record',
        ),
    ],
)
def test_bad_sums_tracers_and_records(read, tables, said):
    with pytest.raises(jp.InputError, match=said):
        read(**tables)


def test_tracers_take_only_the_positions_of_a_file(read, tmp_path):
    (tmp_path / "p.csv").write_text("x,y,z,radius\n1,2,3,0.1\n4,5,6,0.2\n")
    tracers = read(particles='kind = "tracers"\nposition = "p.csv"\nrelease = [0, 1]').particles
    assert eqx.tree_equal(tracers, jp.Tracers([[1.0, 2, 3], [4, 5, 6]], release=[0.0, 1.0]))


def test_random_modes(read):
    flow = read(flow='kind = "random-fourier"\nmodes = 4\nseed = 3\ndimensions = 2').flow
    assert eqx.tree_equal(flow, jp.flows.random_fourier(modes=4, seed=3, dimensions=2))


@pytest.mark.parametrize(
    ("written", "model"),
    [
        *((f'"{name}"', kind()) for name, kind in jp.models.BY_NAME.items()),
        (
            '{ name = "maxey-riley", history = false, added_mass = "bbo", faxen = true }',
            jp.models.MaxeyRiley(history=False, added_mass="bbo", faxen=True),
        ),
        (
            '{ name = "finite-re", drag = "oseen", spin_lift = false }',
            jp.models.FiniteRe(drag="oseen", spin_lift=False),
        ),
        (
            '{ name = "stokes", torque = "feuillebois-lasek" }',
            jp.models.Stokes(torque="feuillebois-lasek"),
        ),
    ],
)
def test_each_model(read, written, model):
    assert read(run=f"model = {written}").options.model == model


def test_the_shipped_surrogate(read):
    model = read(run='model = { name = "second-order", surrogate = true }').options.model
    assert eqx.tree_equal(model.surrogate, jp.Surrogate.load())


def test_bubbles_and_defaults(read):
    case = read(particles='kind = "bubbles"\nradius = [1e-4, 2e-4]\ndensity = 0')
    assert isinstance(case.particles, jp.Bubbles) and case.particles.count == 2
    assert_array_equal(case.times, np.linspace(0, 2, 101))


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ("low = 1, high = 3", stats.uniform(1, 2)),
        ('distribution = "log-uniform", low = 1, high = 30', stats.loguniform(1, 30)),
        ('distribution = "normal", mean = 2, std = 2, low = 1', stats.truncnorm(-0.5, 99, 2, 2)),
        (
            'distribution = "log-normal", median = 2, geometric_std = 3',
            stats.lognorm(np.log(3), 0, 2),
        ),
    ],
)
def test_distributions(read, keys, law):
    drawn = read(particles=f"count = 2e4\nradius = {{ {keys} }}\ndensity = {{ {keys} }}").particles
    assert stats.kstest(drawn.radius, law.cdf).pvalue > 0.01
    assert abs(stats.spearmanr(drawn.radius, drawn.density).statistic) < 0.03


def test_a_draw_depends_only_on_the_seed_and_its_own_key(read):
    box = "position = { low = [0, 1, 2], high = [1, 1, 4] }\ndensity = 1\n"
    few = read(particles=box + "count = 5\nradius = 1").particles.position
    many = read(particles=box + "count = 9\nradius = { low = 1, high = 2 }").particles.position
    other = read(particles=box + "count = 5\nradius = 1\nseed = 1").particles.position
    assert_array_equal(few, many[:5])
    assert np.all((many >= [0, 1, 2]) & (many <= [1, 1, 4])) and np.all(few[:, 0] != other[:, 0])


@pytest.mark.parametrize(
    ("position", "content"),
    [
        ('"data/p.csv"', "0.001,0.002\n0.003,0.004\n"),
        ("'data\\p.csv'", "Y (mm);X (mm);z (mm)\n2,0;1,0;0\n4,0;3,0;0\n"),
        ('{ file = "data/p.csv", length_unit = "mm" }', "x y z\n1 2 0\n3 4 0\n"),
    ],
)
def test_positions_from_a_file_beside_the_case(read, tmp_path, position, content):
    (file := tmp_path / "data/p.csv").parent.mkdir()
    file.write_text(content)
    case = read(particles=f"radius = 1e-4\ndensity = 1\nposition = {position}")
    assert_allclose(case.particles.position, [[1e-3, 2e-3, 0], [3e-3, 4e-3, 0]])
    before = case_identity(case)
    file.write_text(content.replace("3", "5"))
    assert "the contents of p.csv" in differences(before, case_identity(case))


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\u00a0\n"])
def test_encodings_and_line_ends(read, tmp_path, encoding, end):
    (tmp_path / "saved.toml").write_bytes(text_of().replace("\n", end).encode(encoding))
    assert read_case(tmp_path / "saved.toml").tables == read().tables


@pytest.mark.parametrize(
    "path",
    sorted((Path(__file__).parents[2] / "experiments/cases").glob("*.toml")),
    ids=os.path.basename,
)
def test_the_example_cases_are_complete(path):
    case = read_case(path)
    case.options.model.prepared(case.flow, isinstance(case.particles, jp.Bubbles))
    assert case.has_position and len(case.times) > 2
    # The picture of coalescence is its spectrum, which `plot` draws for a file without tracks.
    wants_tracks = case.particles.count < 10**6 and path.stem != "coalescence"
    assert Output.read(case.output).tracks == wants_tracks
