"""The composite force, against resolved simulations and the published drag curves."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxparticles as jp
from experiments.resolved.cases import Case, error, modelled, resolved
from jaxparticles.wake.drag import rigid_sweep
from tests.wake.cases import arguments, formula, share

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

FORCES, LIFTS = (
    json.loads((Path(__file__).parents[1] / f"reference/resolved_{name}.json").read_text())
    for name in ("loads", "lift")
)
ORIGIN, TIMES = np.zeros((1, 3)), np.arange(11.0)
QUADRATURE = jp.models.Composite(wake="quadrature", resolution=0.7)


def standard_drag(reynolds):
    """Clift, Grace and Weber's, over Stokes's, for a Reynolds number on the diameter."""
    low = 0.1315 * reynolds ** (0.82 - 0.05 * np.log10(reynolds))
    return 1 + np.where(reynolds <= 20, low, 0.1935 * reynolds**0.6305)


@pytest.mark.parametrize("name", [name for name in FORCES if FORCES[name]["radius"] > 0.15])
def test_the_force_is_that_of_a_resolved_simulation(name):
    case = Case.of(FORCES[name])
    allowed = 0.025 if case.reynolds < 1.5 else 0.04 if case.reynolds < 6 else 0.09
    assert error(modelled(case, "composite"), FORCES[name]["force"]) < allowed


@pytest.mark.parametrize("name", ["steady_0.4", "swinging_0.4", "swinging_0.1"])
def test_so_is_the_force_in_a_rotation(name):
    assert error(modelled(Case.of(LIFTS[name]), "composite"), LIFTS[name]["force"]) < 0.01


def test_the_quadrature_gives_the_lift_and_a_fast_slip_too():
    found, right = (
        modelled(Case.of(LIFTS["swinging_0.4"]), QUADRATURE),
        np.array(LIFTS["swinging_0.4"]["force"]),
    )
    assert error(found, right) < 0.01 and error(found[:, 1], right[:, 1]) < 0.1
    table = FORCES["oscillating_Re_2"]
    assert error(modelled(Case.of(table), QUADRATURE), table["force"]) < 0.04


def test_the_resolved_simulation_repeats_a_table():
    table = FORCES["oscillating_0.4"]
    assert error(resolved(Case.of(table)), table["force"]) < 1e-3


def test_the_drag_curve_is_smooth_and_standard():
    reynolds = np.geomspace(0.02, 260, 2000)
    drag = 1 + 3 / 16 * reynolds * rigid_sweep(reynolds / 2)
    np.testing.assert_allclose(drag, standard_drag(reynolds), rtol=0.005)
    assert abs(np.diff(np.log(drag), 2)).max() < 1e-5
    assert rigid_sweep(1e-3) == pytest.approx(1, abs=1e-9)


def settled(reynolds, density, drag, kind=jp.Spheres, model="composite"):
    """The final Reynolds number, under the weight that this `drag` would balance."""
    fluid = jp.Fluid(1.0, 1.0, (0, 0, -2.25 * reynolds * drag / (density - 1)))
    result = jp.simulate(formula(), fluid, kind(1.0, density, ORIGIN), 1e4 * TIMES, model=model)
    return -2 * result.slip[0, 1:, 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("density", [0.2, 1.1, 800.0])
@pytest.mark.parametrize("reynolds", [0.3, 4, 20, 160])
def test_the_terminal_speed_is_the_standard_one(reynolds, density):
    np.testing.assert_allclose(
        settled(reynolds, density, standard_drag(reynolds)), reynolds, rtol=0.005
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reynolds", [0.3, 10, 200])
def test_a_bubble_rises_as_mei_klausner_and_lawrence_found(reynolds):
    drag = 2 / 3 * (1 + 1 / (8 / reynolds + (1 + 3.315 / reynolds**0.5) / 2))
    np.testing.assert_allclose(settled(reynolds, 0.0, drag, jp.Bubbles), reynolds, rtol=0.005)


def test_it_warns_past_a_symmetric_wake_and_past_the_drag_curve():
    with pytest.warns(jp.RangeWarning, match="no longer symmetric") as caught:
        settled(230, 3.0, standard_drag(230))
    assert len(caught) == 1
    with pytest.warns(jp.RangeWarning, match="holds up to 130"):
        settled(300, 3.0, standard_drag(300))


@pytest.mark.parametrize("model", ["composite", QUADRATURE], ids=["surrogate", "quadrature"])
def test_a_run_feels_the_force_that_loads_finds_for_its_slip(model):
    """The two share the evaluation of c, and none of the stepping."""
    flow = formula("oscillating_shear")
    fluid, times = jp.Fluid(1.0, 0.02, (-6, 0, -2)), 4 * np.linspace(0, 1, 201) ** 2
    run = jp.simulate(
        flow, fluid, jp.Spheres(0.05, 3.0, ORIGIN), times, model=model, record=["forces"]
    )
    assert 0.4 < run.reynolds[0] < 2

    def following(values):
        # A polynomial in √t, which is smooth where a table would not be.
        fit = np.polynomial.chebyshev.chebfit(times**0.5 - 1, values, 30)
        return lambda t: (
            jax.numpy.cos(np.arange(31) * jax.numpy.arccos((t**0.5 - 1) * (1 - 1e-9))) @ fit
        )

    slip = following(np.asarray(run.slip[0]))
    found = jp.loads(flow, fluid, 0.05, times[50::50], slip=slip, model=model, dt=0.25).terms
    wake = sum(
        found[name]
        for name in ("first_order_kernel", "second_order_kernel", "strain", "rotation_lift")
    )
    assert share(run.recorded["force.wake"][0, 50::50], wake, 0) < 0.02


def test_at_a_small_slip_it_is_second_order():
    flow, fluid, sphere, times = arguments("cellular_second_order")
    sphere = jp.Spheres(sphere.radius, 1.01, sphere.position)
    models = "composite", jp.models.SecondOrder(wake="surrogate"), "maxey-riley"
    assert share(*(jp.simulate(flow, fluid, sphere, times, model=m).slip for m in models)) < 0.01


@pytest.mark.filterwarnings("ignore::jaxparticles.AccuracyWarning")  # of the coarsest step
@pytest.mark.xfail(reason="The speed after it scatters by 1% with the step.", raises=AssertionError)
def test_a_bounce_at_a_fast_slip_converges():
    ball = jp.Spheres(1.0, 8.0, [[0, 0, 2.8]], velocity=[[7.0, 0, -20.0]])
    given = jp.flows.shear(0.0), jp.Fluid(1.0, 1.0), ball, np.linspace(0, 0.9, 6)
    floor = jp.Wall((0, 0, 0), (0, 0, 1), restitution=0.9)
    coarse, fine, finest = (
        jp.simulate(*given, model="composite", walls=[floor], dt=0.9 / steps).velocity[0, -1]
        for steps in (250, 1000, 4000)
    )
    assert finest[2] > 1 and share(fine, finest, 0) < min(0.01, share(coarse, finest, 0) / 2)


def test_float32_gives_the_same_run():
    single, double = (
        jp.simulate(*arguments("abc_finite_slip_heavy", dtype), model="composite")
        for dtype in (np.float32, np.float64)
    )
    assert single.slip.dtype == np.float32
    assert share(single.slip, double.slip, 0) < 1e-4


def test_float32_has_a_derivative_however_short_the_first_steps_are():
    water, still = jp.Fluid(1000.0, 1e-3, (0, 0, -9.81)), jp.flows.shear(1.0)

    def force(radius, times=(0, 0.01, 0.1)):
        def slip(t):
            return jax.numpy.array([1e-3, 0, 0]) * jax.numpy.sin(t)

        return jp.loads(still, water, radius, times, model="composite", slip=slip).force[-1, 0]

    def speed(radius):
        bead = jp.Spheres(radius, 2500.0, np.zeros((1, 3), np.float32))
        return jp.simulate(still, water, bead, [0, 1e-7], model="composite", dt=4e-9).slip[0, 1, 2]

    with jax.enable_x64(False):
        assert float(force(1e-4, [0.0])) == pytest.approx(-2 / 3 * np.pi * 1e-12, rel=1e-5, abs=0)
        for function, radius in ((force, 1e-4), (speed, 1e-6)):
            both = jax.jit(jax.value_and_grad(function))
            change = (both(1.01 * radius)[0] - both(0.99 * radius)[0]) / (0.02 * radius)
            assert float(both(radius)[1]) == pytest.approx(float(change), rel=5e-3, abs=0)


def test_a_fit_recovers_a_radius_at_a_reynolds_number_of_five():
    water, times = jp.Fluid(1000.0, 1e-3, (0, 0, -9.81)), np.linspace(0, 0.1, 30)
    still = jp.flows.shear(0.0)
    true = jp.simulate(still, water, jp.Spheres(1.45e-4, 2500.0, ORIGIN), times, model="composite")
    assert 4.5 < true.reynolds[0] < 6
    noise = np.random.default_rng(0).normal(0, 2e-6, true.position.shape)
    tracks = jp.Tracks(time=times, position=true.position + noise)
    guess = still, water, jp.Spheres(1e-4, 2500.0, ORIGIN)
    found = jp.fit(*guess, tracks, ["particles.radius"], model="composite", estimate_position=False)
    assert found.parameters["particles.radius"].value == pytest.approx(1.45e-4, rel=1e-3)
