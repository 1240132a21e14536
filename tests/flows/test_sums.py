"""`flow + flow`, against one formula that adds the velocities."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from tests.flows.test_series import FLUID, both, field, small_windows, spheres, times_of  # noqa: F401

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxparticles.RangeWarning", "ignore::jaxparticles.StoppedWarning"
)


def test_each_term_is_carried_along_by_the_others():
    terms = [jp.flows.double_gyre(), jp.flows.shear(0.4, jnp.sin), jp.flows.taylor_green()]
    total, one = sum(terms), jp.AnalyticFlow(lambda x, t: sum(term(x, t) for term in terms))
    points, time = jnp.asarray(np.random.default_rng(0).random((3, 5))), jnp.array([0.7])
    for method, at in (("sample_particles", (points, time)), ("sample", (points[:, 0], time[0]))):
        for found, expected in zip(*(getattr(f, method)(*at) for f in (total, one)), strict=True):
            assert_allclose(found, expected, atol=1e-13)
    assert total.time_scale() == min(terms[0].time_scale(), terms[2].time_scale())
    in_the_air = (terms[2] + jp.flows.water_wave()).status(jnp.array([0, 0, 1.0]), time[0])
    assert in_the_air == jp.Status.LEFT_DOMAIN
    with pytest.raises(TypeError):
        total + 1.0


def test_linear_flows_add_up_to_a_linear_one():
    total = jp.flows.shear(2.0, (1.0, 0, 0)) + jp.flows.rotation(1.0, lambda t: jnp.ones(3) * t)
    assert isinstance(total, jp.LinearFlow)
    assert_allclose(total(jnp.array([1.0, 2, 3]), jnp.array(5.0)), [10, 6, 5])


@pytest.mark.filterwarnings("error::jaxparticles.AccuracyWarning")
def test_each_term_keeps_its_phase_late_in_float32():
    flow, start = jp.flows.double_gyre() + jp.flows.random_fourier() + jp.flows.abc(), 1.7e9
    given = [jp.Tracers(np.array([0.5, 0.4, 0], dtype)) for dtype in (np.float32, np.float64)]
    single, double = (
        jp.simulate(flow, FLUID, p, [start, start + 1], model="stokes") for p in given
    )
    assert_allclose(single.position, double.position, atol=1e-4)


def test_two_series_stream_side_by_side(tmp_path):
    flows = []
    for name, times in (("a", times_of(40)), ("b", 1.7 * times_of(24))):
        (tmp_path / name).mkdir()
        flows.append(both(tmp_path / name, field(times) / 2, times))
    given = FLUID, spheres(20, release=np.linspace(0, 5, 20)), np.linspace(0, 9, 4)
    found, expected = (
        jp.simulate(a + jp.flows.shear(0.1) + b, *given, model="stokes", dt=0.02)
        for a, b in zip(*flows, strict=True)
    )
    assert np.isfinite(expected.position[:, -1]).any()
    assert_allclose(found.position, expected.position, atol=1e-9)
    np.testing.assert_array_equal(found.status, expected.status)
