"""The wake's surrogate: what its form guarantees, and how close its training has brought it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxparticles as jp
from jaxparticles.wake import network, weights
from tests.wake.cases import LOADS, RUNS, arguments, errors, formula, share
from tests.wake.test_loads import response

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

SHIPPED = weights.shipped_weights(np.dtype(float))
ORIGIN = np.zeros((1, 3))
STEPS, COUNT = 400, 8


def by_surrogate(name):
    return jp.models.BY_NAME[name](wake="surrogate")


@jax.jit
def followed(lengths, gradient, drift, slip, given=SHIPPED):
    """c at every step, for inputs that are constant within each."""

    def step(filters, now):
        return network.advance(given, filters, now[0], now[1], now[1])

    inputs = network.Inputs(gradient, drift, slip)
    start = network.Filters.start(jax.tree.map(lambda v: v[0], inputs))
    return jax.lax.scan(step, start, (lengths, inputs))[1]


def random_path(seed):
    rng = np.random.default_rng(seed)
    gradient, slip = rng.normal(size=(STEPS, 3, 3, COUNT)), rng.normal(size=(STEPS, 3, COUNT))
    gradient -= np.eye(3)[:, :, None] * np.trace(gradient, axis1=1, axis2=2)[:, None, None] / 3
    return rng.uniform(0.05, 0.2, (STEPS, COUNT)), gradient, 0.7 * slip, slip


@pytest.mark.parametrize("mirror", [1, -1])
def test_it_is_unchanged_by_rotations_reflections_and_units(mirror):
    lengths, gradient, drift, slip = random_path(0)
    turn, second, metre = mirror * Rotation.random(rng=3).as_matrix(), 3e-4, 7e2
    found = followed(
        lengths * second,
        np.einsum("ij,tjkn,lk->tiln", turn, gradient, turn) / second,
        turn @ drift / second**0.5,
        turn @ slip * metre / second,
    )
    units = metre / second ** np.array([1.5, 2])[:, None, None]
    right = turn @ followed(lengths, gradient, drift, slip)
    np.testing.assert_allclose(found / units, right, atol=1e-11)


def test_it_is_linear_in_a_slip_that_vanishes_and_zero_without_a_gradient():
    (lengths, gradient, drift, slip), other = random_path(1), random_path(2)[3]
    one, two, both = (
        followed(lengths, gradient, 0 * drift, u) for u in (slip, other, slip - 3 * other)
    )
    np.testing.assert_allclose(both, one - 3 * two, atol=1e-11)
    assert abs(followed(lengths, 0 * gradient, 0 * drift, slip)).max() < 1e-12


@pytest.mark.parametrize("trained", [True, False])
def test_it_stays_bounded_on_wild_paths_whatever_its_weights(trained):
    rng = np.random.default_rng(4)
    given = SHIPPED if trained else {k: rng.normal(size=v.shape) / 4 for k, v in SHIPPED.items()}
    lengths, gradient, drift, slip = random_path(5)
    # Half of the particles stay in one gradient, and the steps span up to 1,000 flow times.
    gradient[..., :4], lengths = (
        gradient[:1, ..., :4],
        lengths * 10.0 ** np.resize([0, 1, 2, 3], COUNT),
    )
    c = np.abs(followed(lengths, gradient, 0 * drift, slip, given)).max(axis=(1, 2))
    assert np.isfinite(c).all()
    assert (c[STEPS // 2 :].max(axis=0) < 3 * c[: STEPS // 2].max(axis=0)).all()


def test_a_steady_slip_in_still_fluid_feels_exactly_oseens_drag():
    lengths, gradient, _, slip = random_path(6)
    lengths, slip = lengths * np.geomspace(1, 1e14, STEPS)[:, None], slip[:1] + 0 * slip
    oseen = 3 / 8 * np.linalg.norm(slip[0], axis=0) * slip[0]
    np.testing.assert_allclose(followed(lengths, 0 * gradient, slip, slip)[-1, 0], oseen, rtol=1e-5)


@pytest.mark.parametrize("name", LOADS)
def test_the_response_matches_a_brute_force_quadrature(name, request):
    if name == "slip_1":
        reason = "A strain revives a wake that is 20 flow times old, which the surrogate has lost."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    assert share(response(LOADS[name], wake="surrogate"), LOADS[name]["c"], 0) < 0.1


@pytest.mark.filterwarnings("error::jaxparticles.AccuracyWarning")
@pytest.mark.parametrize("name", RUNS)
def test_positions_match_collocation(name):
    result = jp.simulate(*arguments(name), model=by_surrogate(RUNS[name]["model"]))
    assert errors(name, result)[0] < 0.1


@pytest.mark.filterwarnings("error::jaxparticles.RangeWarning")
@pytest.mark.parametrize("flow", [jp.flows.shear(), jp.flows.rotation()], ids=lambda f: f.name)
def test_long_runs_match_the_exact_route(flow):
    given = jp.Fluid(1.0, 1.0, (-1, -0.3, 0.5)), jp.Spheres(0.1, 1.05, ORIGIN), np.arange(11) * 15.0
    found = jp.simulate(formula(gradient=flow.gradient), *given, model=by_surrogate("second-order"))
    exact, without = (jp.simulate(flow, *given, model=m) for m in ("second-order", "maxey-riley"))
    assert share(found.position, exact.position, without.position) < 0.1
    assert share(found.slip, exact.slip, without.slip) < 0.1


@pytest.mark.parametrize(
    ("gradient", "dt"),
    [([[0, -1, 0], [0.4, 0, 0], [0, 0, 0]], None), (jp.flows.shear().gradient, 0.5)],
    ids=["elliptic vortex", "long step"],
)
def test_it_warns_outside_its_training(gradient, dt):
    given = jp.Fluid(1.0, 1.0, (-1, 0, 0)), jp.Spheres(0.01, 1.05, ORIGIN), np.arange(11) * 6.0
    with pytest.warns(jp.RangeWarning, match="surrogate was trained on"):
        found = jp.simulate(
            formula(gradient=np.array(gradient)), *given, model=by_surrogate("second-order"), dt=dt
        )
    assert found.wake_growth[0] > 1


def test_it_warns_late_in_a_chaotic_flow_and_not_in_a_plane_shear_that_swings():
    given = jp.Fluid(1.0, 1e-3), jp.Spheres(0.001, 2.0, [[0.3, 1, 2]])
    growth = {
        (name, end): jp.simulate(
            formula(name), *given, np.linspace(0, end, 11), model=by_surrogate("second-order")
        ).wake_growth[0]
        for name, end in (("abc", 10), ("abc", 60), ("oscillating_shear", 60))
    }
    assert growth["abc", 60] > 1 > max(growth["abc", 10], growth["oscillating_shear", 60])


def test_a_steady_linear_flow_keeps_its_exact_route():
    given = jp.flows.shear(), jp.Fluid(1.0, 1.0), 0.1, [2.0]
    plain, other = (
        jp.loads(*given, slip=(0.01, 0, 0), model=m)
        for m in ("first-order", by_surrogate("first-order"))
    )
    np.testing.assert_array_equal(other.force, plain.force)


def test_an_unknown_way_is_refused():
    with pytest.raises(jp.InputError, match="surrogate"):
        jp.models.Composite(wake="surogate")


def test_weights_are_read_back_and_other_files_are_refused(tmp_path):
    weights.save_weights(path := tmp_path / "weights.npz", SHIPPED)
    assert jax.tree.all(jax.tree.map(jnp.array_equal, weights.read_weights(path), SHIPPED))
    np.savez(path, **(dict(np.load(path)) | {"version": 2}))
    with pytest.raises(jp.InputError, match="not version 1"):
        weights.read_weights(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(jp.InputError, match="Cannot read"):
        weights.read_weights(path)
