"""What a run records, against closed forms, `loads` and differences of its own track."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from tests.references import cellular
from tests.turbulence.solved import DRIFT, LENGTH, abc, nodes

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

FLUID, CELLS = jp.Fluid(1.3, 1.1, (0, -0.5, 0.2)), jp.AnalyticFlow(cellular)
STILL = jp.flows.shear(0.0)
EVERYTHING = ["acceleration", "flow_acceleration", "gradient", "forces"]
# Each time that is checked has a close neighbour on either side.
TIMES = np.r_[0, (np.array([0.3, 1.0, 1.9])[:, None] + [-1e-4, 0, 1e-4]).ravel()]
POSITION = np.random.default_rng(0).uniform(0, 3, (4, 3))
SPHERES = jp.Spheres([0.01, 0.1, 0.3, 0.3], [2.0, 300.0, 0.2, 3.0], POSITION)


def spring(particle):
    return -0.1 * particle.radius * (particle.position + particle.slip**3)


def forces_of(result):
    return {name[6:]: v for name, v in result.recorded.items() if name.startswith("force.")}


def assert_newton(result, rtol=1e-10):
    mass = 4 / 3 * np.pi * result.radius**3 * result.density
    forces = np.array(list(forces_of(result).values()))
    size = np.nanmax(abs(forces), axis=(0, 2, 3))[:, None, None]
    expected = mass[:, None, None] * result.recorded["acceleration"]
    assert_allclose(forces.sum(axis=0) / size, expected / size, rtol=0, atol=rtol)


def assert_slope_of_velocity(result, atol):
    slope = (result.velocity[:, 3::3] - result.velocity[:, 1::3]) / 2e-4
    assert_allclose(result.recorded["acceleration"][:, 2::3], slope, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("flow", "model", "names"),
    [
        (CELLS, jp.models.MaxeyRiley(faxen=True), {"history", "added_mass", "faxen"}),
        (CELLS, jp.models.FiniteRe(forces=spring), {"shear_lift", "spring"}),
        (jp.flows.rotation(0.7), "first-order", {"history"}),
        (CELLS, jp.models.FiniteSlip(resolution=0.5), {"wake"}),
    ],
    ids=["faxen", "stiff terms", "no added mass", "wake"],
)
def test_the_forces_add_up_to_the_mass_times_the_true_acceleration(flow, model, names):
    result = jp.simulate(flow, FLUID, SPHERES, TIMES, model=model, record=EVERYTHING, dt=0.004)
    assert names | {"drag", "gravity", "undisturbed"} <= set(forces_of(result))
    assert_newton(result)
    assert_slope_of_velocity(result, 3e-3 if "wake" in names else 1e-5)
    sample = jax.vmap(jax.vmap(flow.sample), (0, None))(result.position, jnp.asarray(TIMES))
    assert_allclose(result.recorded["gradient"], sample.gradient, atol=1e-8)
    assert_allclose(result.recorded["flow_acceleration"], sample.acceleration, atol=1e-8)


def test_each_force_of_a_settling_sphere_has_its_closed_form(optimised):
    """From rest, with history: the velocity and its slope follow from two roots."""
    from scipy.special import erfcx

    times, (radius, density) = np.array([0, 0.01, 0.2, 1.0]), (0.5, 0.5)
    fluid, sphere = jp.Fluid(1.0, 1.0, (0, 0, -1.0)), jp.Spheres(radius, density, np.zeros(3))
    options = {"model": "maxey-riley", "record": iter(["forces"]), "tolerance": 1e-8}
    result = jp.simulate(STILL, fluid, sphere, times, dt=0.001, **options)
    volume, drag = 4 / 3 * np.pi * radius**3, 6 * np.pi * radius
    inertia, weight = volume * (density + 0.5), volume * (1 - density)
    a, b = -np.roots([inertia, drag * radius, drag])
    first, second = (erfcx(root * np.sqrt(times)) for root in (a, b))
    slope = weight / inertia * (a * first - b * second) / (a - b)
    speed = weight / drag * (1 + (b * first - a * second) / (a - b))
    expected = {"gravity": weight, "undisturbed": 0, "drag": -drag * speed}
    expected |= {"added_mass": -volume / 2 * slope, "advective_added_mass": 0}
    expected["history"] = inertia * slope + drag * speed - weight
    assert set(forces_of(result)) == set(expected)
    for name, force in forces_of(result).items():
        assert_allclose(force[0, :, 2], expected[name], rtol=0, atol=2e-6 * weight, err_msg=name)


def test_a_solved_flow_gives_its_acceleration_from_the_release_on():
    nu, fluid = FLUID.viscosity / FLUID.density, FLUID
    exact = jp.AnalyticFlow(lambda x, t: DRIFT + abc(x - DRIFT * t) * jnp.exp(-nu * t))
    solved = jp.NavierStokes(DRIFT + abc(nodes(16), np), LENGTH)
    result = jp.simulate(solved, fluid, SPHERES, TIMES, model="stokes", record=EVERYTHING)
    sample = jax.vmap(jax.vmap(exact.sample), (0, None))(result.position, jnp.asarray(TIMES))
    assert_allclose(result.recorded["flow_acceleration"], sample.acceleration, atol=2e-3)
    assert_newton(result)

    point = jnp.asarray(POSITION[0])
    end = result.carrier.flow.sample(point, 0.0).acceleration
    assert_allclose(end, exact.sample(point, TIMES[-1]).acceleration, atol=2e-4)
    with pytest.warns(jp.AccuracyWarning, match="lacks the viscous term"):
        inviscid = solved.sample(point, 0.0).acceleration
    assert_allclose(inviscid, exact.sample(point, 0.0).acceleration + nu * abc(point), atol=2e-3)


def test_the_forces_hold_up_to_a_bounce_and_a_deposit_and_at_rest():
    """The relaxation time and the settling speed are 1, so a = −v − z is known between contacts."""
    fluid, times = jp.Fluid(1e-9, 2 / 9 * 0.1, (0, 0, -1)), np.linspace(0, 6, 2401)
    walls = [jp.Wall((0, 0, 0), (0, 0, 1), restitution=0.5), jp.Wall((1, 0, 0), (-1, 0, 0))]
    position = [[-1, 0, 0.5], [0.5, 0, 3], [-1, 0, 0.01]]
    spheres = jp.Spheres(0.01, 1e3, position, velocity=(1, 0, 0))
    options = {"model": "stokes", "walls": walls, "record": ["forces", "acceleration"], "dt": 0.005}
    result = jp.simulate(STILL, fluid, spheres, times, **options)
    assert result.status.tolist() == [0, jp.Status.DEPOSITED, 0]
    assert_newton(result, 1e-9)
    found, free = result.recorded["acceleration"], -result.velocity - np.array([0, 0, 1])
    assert_allclose(found[1], free[1], atol=1e-7)
    assert_allclose(found[0, times < 2.2], free[0, times < 2.2], atol=1e-2)
    weight = 4 / 3 * np.pi * 1e-3
    assert_allclose(forces_of(result)["wall"][2], [[0, 0, weight]] * len(times), atol=1e-7 * weight)


def test_own_functions_see_the_saved_particle_and_may_jump():
    spheres = jp.Spheres(0.1, [2.0, 5, 9, 1], POSITION, release=[0, 0, 0.5, 1.5])
    record = {
        "energy": lambda p: p.density * p.velocity @ p.velocity / 2,
        "is_high": lambda p: p.position[1] > 1.0,
        "who and when": lambda p: jnp.array([p.index, p.time]),
        "strain": lambda p: p.gradient + p.gradient.T,
    }
    result = jp.simulate(CELLS, FLUID, spheres, TIMES, model="stokes", record=record)
    absent, found = np.where(np.isnan(result.position[..., 0]), np.nan, 0), result.recorded
    assert set(found) == set(record) and np.isnan(absent).any()
    assert_allclose(found["energy"], result.density[:, None] * (result.velocity**2).sum(-1) / 2)
    assert_allclose(found["is_high"], absent + (result.position[..., 1] > 1))
    assert_allclose(found["who and when"][..., 0], absent + np.arange(4)[:, None])
    assert_allclose(found["who and when"][..., 1], absent + TIMES)
    gradient = jax.vmap(jax.vmap(CELLS.sample), (0, None))(result.position, TIMES).gradient
    expected = gradient + gradient.swapaxes(-1, -2) + absent[..., None, None]
    assert_allclose(found["strain"], expected, atol=1e-7)


def test_a_stepper_records_too():
    options = {"model": "maxey-riley", "dt": 0.05}
    options["record"] = ["acceleration", {"height": lambda p: p.position[1] + p.time}]
    result = jp.simulate(CELLS, FLUID, SPHERES, [0, 1], **options)
    stepper = jp.Stepper(CELLS, FLUID, SPHERES, 0.0, 1.0, **options)
    states = [stepper.init()]
    states.append(jax.lax.fori_loop(0, stepper.steps, lambda _, s: stepper.step(s), states[0]))
    for name, expected in result.recorded.items():
        assert_allclose(np.stack([s.recorded[name] for s in states], 1), expected, atol=1e-5)


def test_a_plain_run_has_nothing_more():
    result = jp.simulate(STILL, FLUID, SPHERES, [0, 1], model="stokes")
    assert result.recorded == {} and type(result) is jp.Result
    assert (result.order, result.tolerance) == (4, 1e-5)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (["accelration"], "Did you mean 'acceleration'"),
        (["velocity"], "always saved"),
        ([lambda p: p.time], "a dict from names to functions"),
        ({"a": 1.0}, "a name and a function"),
        (["gradient", {"gradient": lambda p: p.time}], "Two things"),
        ({"a": lambda p: float(p.time)}, "The record 'a' is compiled"),
        ({"a": lambda p: None}, "must return a real number"),
        ({"a": lambda p: p.properties["heat"]}, "'heat', but the run has none"),
    ],
)
def test_refusals(record, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(STILL, FLUID, SPHERES, [0, 1], model="stokes", record=record)
