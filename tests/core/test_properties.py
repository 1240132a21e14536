"""Properties and tracers, against closed forms and SciPy."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxparticles as jp
from tests.references import cellular

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning"),
    pytest.mark.filterwarnings("error::jaxparticles.AccuracyWarning"),
]

FLUID, STILL, TIMES = jp.Fluid(1.0, 1.0), jp.flows.shear(0.0), np.linspace(0, 1, 11)
SPHERES = jp.Spheres(0.1, 2.0, np.arange(9.0).reshape(3, 3) / 9)


def run(properties, flow=STILL, particles=SPHERES, times=TIMES, **options):
    options = {"model": "stokes", "dt": 0.01} | options
    return jp.simulate(flow, FLUID, particles, times, properties=properties, **options)


@pytest.mark.parametrize("tolerance", [None, 1e-2])
def test_a_property_may_relax_far_faster_than_the_step(tolerance):
    """Relaxation times of ten steps, a thousandth of one, and far less."""
    lag = np.array([0.1, 1e-5, 1e-11])

    def rate(p):
        return (300 + 20 * jnp.sin(3 * p.time) - p.properties["T"]) / jnp.asarray(lag)[p.index]

    times = np.r_[0, 1e-6, 1e-5, 3e-5, 1e-4, 1e-3, 0.01, TIMES[1:]]
    found = run({"T": jp.Evolving(rate, 350.0)}, times=times, tolerance=tolerance).recorded["T"]
    steady = 300 + 20 * (np.exp(3j * times) / (1 + 3j * lag[:, None])).imag
    exact = steady + (350 - steady[:, :1]) * np.exp(-times / lag[:, None])
    assert_allclose(found[:, times > 1e-4], exact[:, times > 1e-4], rtol=1e-5)
    assert_allclose(found, exact, rtol=0, atol=1e-3 * 50)  # also while it relaxes


def test_stiff_properties_that_are_nonlinear_and_coupled():
    def rates(t, y):
        return [1e4 * (y[1] ** 4 - y[0] ** 4), 0.5 * y[0] - y[1] * (1 + t)]

    def rate(which):
        return lambda p: rates(p.time, [p.properties["skin"], p.properties["core"]])[which]

    found = run({"skin": jp.Evolving(rate(0), 3.0), "core": jp.Evolving(rate(1), 1.0)}).recorded
    exact = solve_ivp(rates, (0, 1), [3, 1], "Radau", TIMES, rtol=1e-11, atol=1e-13).y
    assert_allclose([found["skin"][0], found["core"][0]], exact, rtol=2e-6)


def test_forces_read_properties_that_evolve_or_stay():
    """The drag of these spheres is 0.6π, and their relaxation time is 1/225."""
    charge = np.array([1.0, 2.0, -1.0])
    properties = {"charge": charge, "on": jp.Evolving(lambda p: -p.properties["on"], 1.0)}
    model = jp.models.Stokes(
        forces=lambda p: (
            p.properties["charge"] * p.properties["on"] * jnp.array([0.6 * np.pi, 0, 0])
        )
    )
    result = run(properties, model=model, dt=0.004)
    speed = charge[:, None] * (np.exp(-TIMES) - np.exp(-225 * TIMES)) * 225 / 224
    assert_allclose(result.velocity[..., 0], speed, atol=1e-6)
    assert_allclose(result.recorded["charge"], charge[:, None] + 0 * TIMES, rtol=1e-14)


def test_the_rate_says_whether_a_start_is_by_particle_and_tracers_carry_a_tensor():
    gradient = np.array([[0.3, 1.0, 0], [-0.5, -0.3, 0.2], [0, 0.4, 0]])
    properties = {
        "deformation": jp.Evolving(lambda p: p.gradient @ p.properties["deformation"], [np.eye(3)]),
        "way": jp.Evolving(lambda p: p.velocity, 0.0),
        "age": jp.Evolving(lambda p: 1.0, [1.0, 2, 3]),
    }
    tracers = jp.Tracers(SPHERES.position)
    result = run(properties, jp.LinearFlow(gradient), tracers, model="second-order", dt=0.004)
    exact = np.array([expm(gradient * t) for t in TIMES])
    assert_allclose(result.recorded["deformation"], [exact] * 3, atol=1e-8)
    assert_allclose(result.position, np.einsum("tij,pj->pti", exact, tracers.position), atol=1e-8)
    assert_allclose(result.recorded["way"], result.position - result.position[:, :1], atol=1e-8)
    assert_allclose(result.recorded["age"], np.arange(1, 4)[:, None] + TIMES, atol=1e-8)


def test_a_property_that_the_step_cannot_follow_is_reported():
    quick = jp.Evolving(lambda p: 200 * jnp.cos(200 * p.time), 0.0)
    with pytest.warns(jp.AccuracyWarning, match="too long"):
        assert run({"quick": quick}).step_error.min() > 1e-2
    ending = jp.Evolving(lambda p: jnp.sqrt(0.55 + p.index - p.time), 0.0)
    with pytest.warns() as caught:
        result = run({"ending": ending})
    assert jp.StoppedWarning in [warning.category for warning in caught]
    assert result.status.tolist() == [jp.Status.NON_FINITE, 0, 0]


def test_tracers_follow_the_fluid_whatever_the_model_and_gravity():
    fluid, release = jp.Fluid(1.0, 1.0, (0, -9.0, 0)), [0, 0.25, 0.5]
    tracers, flow = jp.Tracers(SPHERES.position, release), jp.AnalyticFlow(cellular)
    record = ["acceleration", "flow_acceleration", "forces"]
    model = jp.models.FiniteSlip(forces=lambda p: jnp.ones(3))
    result = jp.simulate(flow, fluid, tracers, TIMES, model=model, record=record)
    for start, time, track in zip(tracers.position, release, result.position, strict=True):
        exact = solve_ivp(lambda t, x: cellular(x, t), (time, 1), start, rtol=1e-11, atol=1e-13)
        assert_allclose(track[-1], exact.y[:, -1], atol=1e-8)
    recorded = result.recorded
    assert_allclose(recorded.pop("acceleration"), recorded.pop("flow_acceleration"), atol=1e-13)
    for values in (result.slip, result.radius, result.epsilon, result.reynolds, *recorded.values()):
        assert not np.nan_to_num(values).any()
    assert not result.status.any() and np.isfinite(result.reynolds).all()


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ([1.0], "must be a dict"),
        ({"radius": 1.0}, "cannot change"),
        ({"a": lambda p: 1.0}, "needs a start"),
        ({"a": np.nan}, "NaN"),
        ({"a": jp.Evolving(lambda p: p.time, [1.0, 2.0])}, r"shape \(2,\).* each of the 3"),
        ({"heat": jp.Evolving(lambda p: p.properties["haet"], 1.0)}, "Did you mean 'heat'"),
    ],
)
def test_refusals(properties, message):
    with pytest.raises(jp.InputError, match=message):
        run(properties)


def test_growth_oscillation_and_exhaustion_that_the_step_cannot_follow_are_reported():
    def rate(p):
        c = p.properties["c"]
        rates = [100 * (0.5 - c / (0.01 + c)), -100 * c / (0.01 + c), 1e4 * c * (1 - c)]
        return jnp.stack([*rates, jnp.cross(jnp.array([0, 0, 1e5]), c), -c])[p.index]

    start = np.array([[1, 1, 1], [1, 1, 1], [1e-6] * 3, [1, 0, 0], [1, 2, 3]])
    with pytest.warns(jp.AccuracyWarning, match="a property's size"):
        result = run({"c": jp.Evolving(rate, start)}, particles=jp.Tracers(start), dt=None)
    assert result.step_error[:4].min() > 1e-3 and result.step_error[4] < 1e-7


def test_a_rate_that_jumps_at_a_bounce():
    fluid, times = jp.Fluid(1e-9, 2 / 9 * 0.1, (0, 0, -1)), np.linspace(0, 3, 7)
    ball, floor = jp.Spheres(0.01, 1e3, (0, 0, 0.5)), jp.Wall((0, 0, 0), (0, 0, 1), restitution=0.9)
    properties = {
        "height": jp.Evolving(lambda p: p.velocity[2], 0.5),
        "quick": jp.Evolving(lambda p: 1e6 * (p.velocity[2] - p.properties["quick"]), 0.0),
    }
    options = {"model": "stokes", "walls": [floor], "properties": properties, "dt": 0.005}
    with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
        result = jp.simulate(STILL, fluid, ball, times, **options)
    assert result.status == jp.Status.OK and result.velocity[0, :, 2].max() > 0
    assert_allclose(result.recorded["height"], result.position[..., 2], atol=5e-5)
    assert_allclose(result.recorded["quick"], result.velocity[..., 2], atol=5e-6)
