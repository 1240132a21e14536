"""Fits with walls, forces of one's own, tracers, sums of flows and the solver's options."""

import logging
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxparticles as jp
from jaxparticles.cli import main
from tests.inference.stokes import DENSITY, NOISE, RADIUS, WATER

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = np.linspace(0, 4, 21)
STILL, CALM = jp.Fluid(1000.0, 1e-3), jp.flows.shear(0.0)
FLOOR = jp.Wall((0, 0, 0), (0, 0, 1))
STARTS = np.array([[0, 0, 4e-4], [1e-3, 0, 6e-4], [2e-3, 0, 2e-3]])


def noisy(position, seed=0, noise=NOISE, time=TIME):
    errors = noise * np.random.default_rng(seed).normal(size=position.shape)
    return jp.Tracks(time=time, position=position + errors)


def assert_near(estimate, truth, share=0.05):
    assert np.all(abs(estimate.value - truth) < 3.5 * estimate.standard_error)
    assert np.all(estimate.standard_error < share * np.abs(truth))


def settling(radius=RADIUS, starts=STARTS):
    """Stokes settling from no slip, up to the floor. Two of `STARTS` reach it."""
    tau = 2 * DENSITY * radius**2 / 9e-3
    fallen = tau * 9.81 * (1 - 1000 / DENSITY) * (TIME - tau * (1 - np.exp(-TIME / tau)))
    position = np.repeat(starts[:, None], len(TIME), axis=1)
    position[..., 2] = np.maximum(position[..., 2] - fallen, radius)
    return position


def fit_floor(tracks, radius, **options):
    options = {"model": "stokes", "dt": 0.02, "order": 5, "walls": [FLOOR]} | options
    beads = jp.Spheres(radius, DENSITY, (0, 0, 0))
    return jp.fit(CALM, WATER, beads, tracks, ["particles.radius"], **options)


def scipy_floor(tracks):
    def residuals(values):
        model = settling(values[0] * RADIUS, values[1:].reshape(3, 3) * 1e-3)
        return np.ravel(model - tracks.position) / NOISE

    best = optimize.least_squares(residuals, np.r_[1, STARTS.ravel() * 1e3], ftol=1e-12)
    variance = best.fun @ best.fun / (len(best.fun) - 10) * np.linalg.inv(best.jac.T @ best.jac)
    return best.x[0] * RADIUS, np.sqrt(variance[0, 0]) * RADIUS


@pytest.mark.parametrize("factor", [0.4, 2.5, 30])
def test_tracks_that_rest_on_a_floor_give_the_fit_of_scipy(factor):
    """The larger guesses deposit too early, and the largest starts inside the floor."""
    tracks = noisy(settling())
    result = fit_floor(tracks, factor * RADIUS)
    radius, (value, error) = result.parameters["particles.radius"], scipy_floor(tracks)
    assert abs(radius.value - value) < 0.03 * error
    assert radius.standard_error == pytest.approx(error, rel=1e-2)
    assert result.observations == tracks.position.size
    np.testing.assert_allclose(result.position[0, -1, 2], radius.value, rtol=1e-9)


def test_tracks_that_end_at_the_moment_of_contact_converge():
    """The optimum then often lies on the corner of a track."""
    starts = STARTS.copy()
    starts[:, 2] = RADIUS + STARTS[2, 2] - settling()[2, -1, 2]
    for seed in range(8):
        result = fit_floor(noisy(settling(starts=starts), seed), 1.5 * RADIUS)
        assert_near(result.parameters["particles.radius"], RADIUS)


def test_a_start_that_noise_puts_inside_the_wall_is_moved_out():
    position = settling(starts=STARTS * [1, 1, 0] + [[0, 0, RADIUS], [0, 0, 6e-4], [0, 0, 2e-3]])
    position[0, :, 2] -= NOISE
    result = fit_floor(noisy(position), 1.5 * RADIUS)
    assert_near(result.parameters["particles.radius"], RADIUS)
    assert result.particles.position[0, 2] >= result.particles.radius[0]
    position[0, :, 2] -= 50 * NOISE
    with pytest.warns(jp.AccuracyWarning, match="1 of 3 tracks start inside a wall"):
        fit_floor(noisy(position), 1.5 * RADIUS)


def test_the_likelihood_of_a_deposit_and_its_slope():
    tracks = noisy(settling())

    def ours(radius):
        beads, options = jp.Spheres(radius, DENSITY, STARTS), {"noise": NOISE, "dt": 0.002}
        return jp.log_likelihood(
            CALM, WATER, beads, tracks, model="stokes", walls=[FLOOR], **options
        )

    def exact(radius):
        return stats.norm.logpdf(tracks.position, settling(radius), NOISE).sum()

    radius, step = 1.1 * RADIUS, 1e-6 * RADIUS
    value, slope = jax.value_and_grad(ours)(radius)
    assert value == pytest.approx(exact(radius), rel=1e-5)
    assert slope == pytest.approx((exact(radius + step) - exact(radius - step)) / 2 / step, 1e-5)


def test_walls_that_bounce_are_refused():
    tracks, walls = noisy(settling()), [jp.Wall((0, 0, 0), (0, 0, 1), restitution=0.5)]
    with pytest.raises(jp.InputError, match="Leave the restitution out"):
        fit_floor(tracks, RADIUS, walls=walls)
    with pytest.raises(jp.InputError, match="Leave the restitution out"):
        jp.log_likelihood(CALM, WATER, BEADS, tracks, model="stokes", noise=NOISE, walls=walls)


def test_the_command_takes_the_walls_and_the_order_of_a_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    position = noisy(settling()).position.reshape(-1, 3)
    rows = np.column_stack([np.repeat(range(3), len(TIME)), np.tile(TIME, 3), position])
    np.savetxt("tracks.csv", rows, delimiter=",", header="particle,t,x,y,z", comments="")
    (tmp_path / "case.toml").write_text("""
        flow = { kind = "shear", rate = 0.0 }
        fluid = { density = 1000.0, viscosity = 1e-3, gravity = [0, 0, -9.81] }
        particles = { radius = 2e-4, density = 1010.0 }
        run = { model = "stokes", dt = 0.02, order = 5 }
        walls = [{ point = [0, 0, 0], normal = [0, 0, 1] }]
        fit = { parameters = ["particles.radius"] }
    """)
    assert main(["fit", "case.toml", "tracks.csv", "--out", "fit.json"]) == 0
    result = jp.Fit.load("fit.json")
    assert_near(result.parameters["particles.radius"], RADIUS)
    assert result.order == 5 and result.warnings == ()


BEADS, STIFFNESS = jp.Spheres(RADIUS, DENSITY, STARTS), 1e-6
MASS, DRAG = 4 / 3 * np.pi * RADIUS**3 * DENSITY, 6e-3 * np.pi * RADIUS


class Spring(eqx.Module):
    stiffness: float

    def __call__(self, particle):
        return -self.stiffness * particle.position


def spring(stiffness, particle):
    return -stiffness * particle.position


def trapped(stiffness=STIFFNESS):
    """A damped oscillator that starts from rest."""
    motions = [[[0, 1], [-k / MASS, -DRAG / MASS]] for k in np.broadcast_to(stiffness, 3)]
    decay = linalg.expm(np.array(motions)[:, None] * TIME[:, None, None])[..., 0, 0]
    return decay[..., None] * STARTS[:, None]


def fit_trap(forces, parameters=(), stiffness=STIFFNESS, **options):
    model, tracks = jp.models.Stokes(forces=forces), noisy(trapped(stiffness))
    return jp.fit(CALM, STILL, BEADS, tracks, parameters, model=model, dt=0.02, **options)


@pytest.mark.parametrize(
    ("force", "name"),
    [
        (Spring(3e-6), "model.forces.0.stiffness"),
        (Spring(3e-6), "model.forces[0].stiffness"),
        (jax.tree_util.Partial(spring, 3e-6), "forces.0.stiffness"),
        (eqx.Partial(spring, 3e-6), "force.stiffness"),
        (
            eqx.Partial(lambda p, stiffness: spring(stiffness, p), stiffness=3e-6),
            "forces.stiffness",
        ),
    ],
)
def test_the_stiffness_of_a_trap_is_found(force, name, tmp_path):
    result = fit_trap([force], [name], positive=["force.stiffness"])
    assert_near(result.parameters[name], STIFFNESS)
    assert result.model == "stokes" and result.labels == (name,)
    assert jax.tree.leaves(result.forces)[-1] == result.parameters[name].value
    result.save(tmp_path / "fit.json")
    assert_near(jp.Fit.load(tmp_path / "fit.json").parameters[name], STIFFNESS)


def test_each_track_may_have_its_own_stiffness_and_properties():
    truth, charge = STIFFNESS * np.array([0.5, 1, 2]), np.array([3, 2, 0.5])
    force = eqx.Partial(lambda k, p: spring(k * p.properties["charge"], p), 3e-6)
    options = {"per_track": ["force.k"], "properties": {"charge": charge}}
    result = fit_trap([force], stiffness=truth * charge, **options)
    assert_near(result.parameters["force.k"], truth)


@pytest.mark.parametrize(
    ("forces", "name", "message"),
    [
        ([Spring(1.0)], "force.stifness", "model.forces.0.stiffness.*equinox.Module"),
        ([lambda p: p.position], "model.forces.0.stiffness", "jax.tree_util.Partial"),
        ([Spring(1.0)] * 2, "force.stiffness", "forces.0.stiffness or model.forces.1.stiffness"),
    ],
)
def test_a_wrong_name_of_a_force_is_explained(forces, name, message):
    with pytest.raises(jp.InputError, match=message):
        fit_trap(forces, [name])


@contextmanager
def no_compilation(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert not [record.message[:80] for record in caplog.records if "Compiling" in record.message]


def test_a_second_fit_reads_a_changed_dict_and_compiles_nothing(caplog):
    """The beads follow a uniform stream, so the fitted shear must make up for a wrong one."""
    starts, outer = STARTS * [1, 1, 0] + [0, 0, 1e-3], {"speed": 2e-4, "stiffness": 1e-30}
    tracks = noisy(starts[:, None] + np.outer(TIME, [1e-3, 0, 0]), noise=1e-7)

    def rate():
        flow = jp.flows.shear(0.5, uniform=lambda t: jnp.array([1.0, 0, 0]) * outer["speed"])
        model = jp.models.Stokes(forces=[lambda p: -outer["stiffness"] * p.position])
        beads = jp.Spheres(RADIUS, 1000.0, starts)
        result = jp.fit(flow, STILL, beads, tracks, ["flow.rate"], model=model, dt=0.02)
        return result.parameters["flow.rate"]

    assert_near(rate(), 0.8)
    outer["speed"] = 7e-4
    with no_compilation(caplog):
        assert_near(rate(), 0.3)


def test_the_likelihood_reads_a_changed_force_and_wall():
    outer = {"floor": -1.0, "weight": MASS * 9.81 * (1 - 1000 / DENSITY)}
    model = jp.models.Stokes(forces=[lambda p: jnp.array([0, 0, -1.0]) * outer["weight"]])
    options = {"walls": [jp.Wall(distance=lambda x: x[2] - outer["floor"])], "dt": 0.002}
    tracks = noisy(settling())

    def ours():
        return jp.log_likelihood(CALM, STILL, BEADS, tracks, model=model, noise=NOISE, **options)

    def exact(position):
        return pytest.approx(stats.norm.logpdf(tracks.position, position, NOISE).sum(), rel=1e-5)

    assert ours() == exact(settling(starts=STARTS + [0, 0, 1]) - [0, 0, 1])
    outer["floor"] = 1e-15
    assert ours() == exact(settling())
    outer["weight"] *= -1
    assert ours() == exact(2 * STARTS[:, None] - settling(starts=STARTS + [0, 0, 1]) + [0, 0, 1])


def test_an_initial_slip_is_right_at_a_loose_tolerance():
    """The guess has no slip, which must not make the first steps too long for its decay."""
    tau, slip = 2 * DENSITY * 1e-6**2 / 9e-3, 3e-3
    position = np.outer(TIME, [0, 1e-6, 0]) + np.outer(-tau * np.expm1(-TIME / tau), [slip, 0, 0])
    start = jp.flows.shear(0.0, uniform=(0, 1e-6, 0)), STILL, jp.Spheres(1e-6, DENSITY, (0, 0, 0))
    options = {"model": "stokes", "dt": 0.05, "tolerance": 0.1, "estimate_position": False}
    result = jp.fit(*start, noisy(position[None], noise=1e-12), ["particles.slip.x"], **options)
    assert result.parameters["particles.slip.x"].value == pytest.approx(slip, rel=0.05)


def turning(rate):
    turned = (STARTS[:, :1] + 1e-3j) * np.exp(1j * rate * TIME)
    return np.stack([turned.real, turned.imag, 0 * turned.real], -1)


def test_the_accuracy_holds_at_an_optimum_that_is_faster_than_the_guess():
    tracks, dye = noisy(turning(6.0), noise=1e-4), jp.Tracers((0, 0, 0))
    flow, options = jp.flows.rotation(1.5), {"model": "maxey-riley", "accuracy": 1e-6}
    result = jp.fit(flow, WATER, dye, tracks, ["flow.rate"], **options)
    assert_near(rate := result.parameters["flow.rate"], 6.0)
    x, y, _ = result.particles.position.T[..., None]
    exact = (x + 1j * y) * np.exp(1j * rate.value * TIME)
    error = abs(result.position[..., 0] + 1j * result.position[..., 1] - exact)
    assert 1e-8 < np.max(error / (abs(exact) * 6.0 * TIME[-1])) < 1.5e-6
    options |= {"accuracy": 1e-9, "dt": result.dt * (1 + 1e-9)}
    with pytest.warns(jp.AccuracyWarning, match="accuracy=1e-09 cannot be reached"):
        jp.fit(flow, WATER, dye, tracks, ["flow.rate"], **options)


def test_tracers_give_the_parameters_of_each_term_of_a_sum():
    """A shear carries them along x, and a gust of one's own along y."""

    def gust(x, t, p):
        return jnp.array([0, p["speed"] * jnp.cos(t), 0])

    position = STARTS[:, None] + 0.7 * STARTS[:, None, 2:] * np.outer(TIME, [1, 0, 0])
    position += np.outer(np.sin(TIME), [0, 1e-3, 0])
    flow = jp.flows.shear(2.0) + jp.AnalyticFlow(gust, {"speed": 3e-4})
    names, dye = ["flow.terms[0].rate", "flow.speed"], jp.Tracers((0, 0, 0))
    result = jp.fit(flow, WATER, dye, noisy(position), names, model="stokes")
    assert_near(result.parameters[names[0]], 0.7)
    assert_near(result.parameters[names[1]], 1e-3)
    assert result.flow.terms[0].rate == result.parameters[names[0]].value
    np.testing.assert_allclose(result.particles.position, STARTS, atol=3 * NOISE)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("flow.terms.0.rms_speed", "stays positive"),
        ("flow.terms.1.gradient.xx", "must sum to zero"),
        ("flow.terms.0.phase", "Unknown parameter.*flow.terms.1.rate"),
        ("particles.radius", "Tracers feel only the flow"),
    ],
)
def test_each_term_of_a_sum_keeps_its_rules(name, message):
    flow = jp.flows.random_fourier(rms_speed=0.0) + jp.flows.shear()
    with pytest.raises(jp.InputError, match=message):
        jp.fit(flow, WATER, jp.Tracers((0, 0, 0)), noisy(settling()), [name], model="stokes")
