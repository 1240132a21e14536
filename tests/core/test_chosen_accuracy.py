"""`accuracy`, against a converged run of particles that its pilots have not all seen."""

import jax
import numpy as np
import pytest

import jaxparticles as jp
from tests.references import cellular

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning"),
    pytest.mark.filterwarnings("error::jaxparticles.AccuracyWarning"),
]

FLOW, FLUID = jp.AnalyticFlow(cellular), jp.Fluid(1.0, 1.0, (0, -0.5, 0))
TIMES = np.linspace(0, 10, 22)
KINDS = {"stiff": (2.0, 0.02, 0.1), "heavy": (1000.0, 0.03, 0.07), "light": (0.1, 0.2, 0.5)}


def ensemble(kind, count=512):
    (density, least, most), random = KINDS[kind], np.random.default_rng(0).random((count, 4))
    return jp.Spheres(least + (most - least) * random[:, 0], density, 2 * np.pi * random[:, 1:])


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_is_near_the_one_that_is_asked_for(kind):
    given = FLOW, FLUID, ensemble(kind), TIMES
    truth = jp.simulate(*given, model="maxey-riley", dt=0.004, order=5, tolerance=1e-9).position
    distance = np.linalg.norm(np.diff(truth, axis=1), axis=-1).sum(axis=1)
    for accuracy in (1e-3, 1e-6):
        result = jp.simulate(*given, model="maxey-riley", accuracy=accuracy)
        error = np.linalg.norm(result.position - truth, axis=-1).max(axis=1) / distance
        assert accuracy / 100 < np.quantile(error, 0.9) < 1.5 * accuracy
    chosen = {name: getattr(result, name) for name in ("dt", "order", "tolerance")}
    again = jp.simulate(*given, model="maxey-riley", **chosen)
    np.testing.assert_array_equal(again.position, result.position)


def test_what_is_given_stays_and_a_miss_is_reported():
    given = FLOW, FLUID, ensemble("heavy"), TIMES
    result = jp.simulate(*given, model="stokes", accuracy=1e-5, order=4, tolerance=1e-3)
    assert (result.order, result.tolerance) == (4, 1e-3)
    with pytest.warns(jp.AccuracyWarning, match="cannot be reached.*Leave out dt"):
        assert jp.simulate(*given, model="stokes", accuracy=1e-8, order=4, dt=0.05).dt == 0.05


def test_chaos_is_reported():
    tracers = jp.Tracers(ensemble("heavy", 32).position)
    with pytest.warns(jp.AccuracyWarning, match="cannot be reached.*chaotic"):
        flow = jp.flows.abc(a=3**0.5, b=2**0.5, c=1.0)
        jp.simulate(flow, FLUID, tracers, [0, 600], model="stokes", accuracy=1e-4)


@pytest.mark.filterwarnings("ignore::jaxparticles.StoppedWarning")
def test_particles_that_leave_the_flow_are_no_error():
    flow = jp.AnalyticFlow(lambda x, t: jax.numpy.where(x[0] < 7, np.ones(3), np.nan))
    tracers = jp.Tracers(ensemble("heavy", 32).position)
    result = jp.simulate(flow, FLUID, tracers, [0, 2, 4], model="stokes", accuracy=1e-5)
    assert 8 < np.count_nonzero(result.status) < 32 and result.dt > 4 / 256


def test_pilots_read_the_values_of_a_derivative_but_not_of_jit():
    def height(rate):
        flow, tracer = jp.AnalyticFlow(lambda x, t: rate * x[::-1]), jp.Tracers((1.0, 0, 0))
        return jp.simulate(flow, FLUID, tracer, [0, 1], model="stokes", accuracy=1e-4).position[
            0, 1, 2
        ]

    assert jax.grad(height)(2.0) == pytest.approx(np.cosh(2.0), rel=1e-3)
    with pytest.raises(jp.InputError, match="Run once outside"):
        jax.jit(height)(2.0)


@pytest.mark.parametrize("accuracy", [0, 0.5, "fine", np.nan, [1e-3, 1e-4]])
def test_a_bad_accuracy_is_refused(accuracy):
    with pytest.raises(jp.InputError, match="accuracy"):
        jp.simulate(FLOW, FLUID, ensemble("heavy"), TIMES, model="stokes", accuracy=accuracy)
