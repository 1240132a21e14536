import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxparticles as jp
from tests.inference.stokes import (
    DENSITY,
    NOISE,
    RADIUS,
    RATE,
    STARTS,
    TIME,
    WATER,
    exact,
    guess,
    scipy_fit,
    seen,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOTH = ["flow.rate", "particles.radius"]
TRACKS = seen(exact())


def fit(tracks=TRACKS, parameters=BOTH, start=None, **options):
    """Fits of one shape and step share a compilation."""
    options = {"model": "stokes", "dt": 0.05} | options
    return jp.fit(*(start or guess()), tracks, parameters, **options)


def flat(result, field):
    """In the order of `scipy_fit`."""
    rate, radius, start = (
        getattr(result.parameters[name], field) for name in (*BOTH, "particles.position")
    )
    return np.concatenate([[rate], np.ravel(radius), start[:, ::2].ravel()])


def assert_near(estimate, truth):
    assert np.all(abs(estimate.value - truth) < 3.5 * estimate.standard_error)


@pytest.fixture(scope="module")
def plain():
    return fit()


def test_ragged_tracks_give_the_estimates_errors_and_correlation_of_scipy(plain):
    values, covariance, noise = scipy_fit(TRACKS)
    errors = np.sqrt(np.diag(covariance))
    assert plain.converged and plain.labels == tuple(BOTH)
    np.testing.assert_array_less(abs(flat(plain, "value") - values), 0.02 * errors)
    np.testing.assert_allclose(flat(plain, "standard_error"), errors, rtol=1e-3)
    assert plain.correlation[0, 1] == pytest.approx(covariance[0, 1] / errors[:2].prod(), abs=1e-3)
    np.testing.assert_allclose(plain.noise, [noise, np.nan, noise], rtol=1e-3)
    assert plain.observations == np.isfinite(TRACKS.position).sum()
    assert plain.degrees_of_freedom == plain.observations - len(values)
    reach = stats.t.ppf(0.975, plain.degrees_of_freedom) * errors[0]
    interval = np.array(plain.parameters["flow.rate"].interval)
    np.testing.assert_allclose(
        interval - plain.parameters["flow.rate"].value, [-reach, reach], 1e-3
    )


def test_a_start_that_nothing_shows_has_no_estimate(plain):
    assert np.isnan(plain.parameters["particles.position"].value[:, 1]).all()


def test_a_radius_for_each_track_agrees_with_scipy():
    radii = RADIUS * np.array([0.7, 1.0, 1.2, 1.5])
    tracks = seen(exact(radius=radii))
    result = fit(tracks, ["flow.rate"], per_track=["particles.radius"])
    values, covariance, _ = scipy_fit(tracks, radii=4)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_array_less(abs(flat(result, "value") - values), 0.03 * errors)
    np.testing.assert_allclose(flat(result, "standard_error"), errors, rtol=1e-3)
    assert_near(result.parameters["particles.radius"], radii)
    assert "in 4 of 4 tracks" in str(result)


def test_each_track_may_have_its_own_flow():
    rates = np.array([0.4, -0.7, 1.0, 1.3])
    result = fit(seen(exact(rates)), ["particles.radius"], per_track=["flow.rate"])
    assert_near(result.parameters["flow.rate"], rates)
    assert_near(result.parameters["particles.radius"], RADIUS)


def test_given_noise_sets_the_errors(plain):
    result = fit(noise=3 * NOISE)
    assert not result.noise_estimated
    expected = flat(plain, "standard_error") * 3 * NOISE / plain.noise[0]
    np.testing.assert_allclose(flat(result, "standard_error"), expected, rtol=1e-3)


def test_axes_of_unequal_noise_get_their_own_levels():
    levels = NOISE * np.array([1, 1, 8])
    result = fit(seen(exact(), levels, axes="xyz"))
    np.testing.assert_allclose(result.noise, levels, rtol=0.3)
    assert_near(result.parameters["particles.radius"], RADIUS)


def test_known_starts_are_held_and_tighten_the_errors(plain):
    result = fit(start=guess(position=STARTS), estimate_position=False)
    assert list(result.parameters) == BOTH
    np.testing.assert_array_equal(result.particles.position, STARTS)
    assert_near(result.parameters["flow.rate"], RATE)
    held, free = (r.parameters["flow.rate"].standard_error for r in (result, plain))
    assert held < free / 2


def test_the_fit_is_in_float64_whatever_the_setting(plain):
    with jax.enable_x64(False):
        result = fit()
    np.testing.assert_allclose(flat(result, "value"), flat(plain, "value"), rtol=1e-12)


def test_the_units_do_not_matter(plain):
    """In micrometres, with kilograms and seconds as before."""
    water = jp.Fluid(1000.0e-18, 1e-3 * 1e-6, WATER.gravity * 1e6)
    start = guess()[0], water, jp.Spheres(RADIUS / 2 * 1e6, DENSITY * 1e-18, (0, 0, 0))
    result = fit(jp.Tracks(time=TIME, position=TRACKS.position * 1e6), start=start)
    for field in ("value", "standard_error"):
        np.testing.assert_allclose(flat(result, field)[1:], flat(plain, field)[1:] * 1e6, 1e-6)


def test_a_wrong_frequency_in_a_flow_of_your_own_and_staggered_releases():
    """The flow changes in time, so a track put on the wrong clock would not fit."""

    def sway(x, t, p):
        return jnp.array([p["speed"] * jnp.cos(p["frequency"] * t), 0, 0])

    release = np.array([0.0, 0.4, 1.1, 2.3])
    time = release[:, None] + np.linspace(0, 4, 50)
    # A neutral sphere without slip follows a uniform flow exactly.
    position = np.repeat(STARTS[:, None], 50, axis=1)
    position[..., 0] += 2e-3 / 3 * (np.sin(3 * time) - np.sin(3 * release)[:, None])
    flow = jp.AnalyticFlow(sway, {"speed": 1e-3, "frequency": 2.0})
    start = flow, WATER, jp.Spheres(RADIUS, 1000.0, (0, 0, 0))
    tracks, names = seen(position, time=time), ["flow.speed", "flow.frequency"]
    result = fit(tracks, names, start, release="first", positive=names, dt=0.02)
    assert_near(result.parameters["flow.speed"], 2e-3)
    assert_near(result.parameters["flow.frequency"], 3.0)
    assert result.parameters["flow.frequency"].standard_error < 0.01


def test_gradient_entries_keep_the_trace_zero():
    gradient = np.array([[0.2, 0, 0.6], [0, 0, 0], [-0.5, 0, -0.2]])
    names = [f"flow.gradient.{entry}" for entry in ("xx", "xz", "zx", "zz")]
    motion = linalg.expm(np.nan_to_num(TIME)[..., None, None] * gradient)
    tracers = np.where(
        np.isnan(TIME)[..., None], np.nan, (motion @ STARTS[:, None, :, None])[..., 0]
    )
    result = fit(seen(tracers), names, (*guess()[:2], jp.Spheres(RADIUS, 1000.0, (0, 0, 0))))
    for name, truth in zip(names, gradient[::2, ::2].ravel(), strict=True):
        assert_near(result.parameters[name], truth)
    assert np.trace(result.flow.gradient) == pytest.approx(0, abs=1e-14)
    assert result.correlation[0, 3] == pytest.approx(-1)


def with_outliers():
    position = TRACKS.position.copy()
    position[[0, 1, 3, 3], [22, 18, 2, 20]] += 100 * NOISE
    return jp.Tracks(time=TIME, position=position)


@pytest.mark.parametrize(("loss", "constant"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_loss_finds_the_optimum_of_scipy(plain, loss, constant):
    tracks = with_outliers()
    result = fit(tracks, loss=loss, noise=NOISE)
    values, _, _ = scipy_fit(tracks, loss=loss, f_scale=constant)
    errors = flat(plain, "standard_error")
    np.testing.assert_array_less(abs(flat(result, "value") - values), 0.03 * errors)


def test_outliers_are_pointed_out_and_a_robust_loss_ignores_them(plain):
    with pytest.warns(jp.AccuracyWarning, match='set loss to "cauchy"'):
        spoilt = fit(with_outliers())
    robust = fit(with_outliers(), loss="cauchy")
    clean = flat(plain, "standard_error")
    assert np.all(flat(spoilt, "standard_error") > 10 * clean)
    np.testing.assert_allclose(flat(robust, "standard_error"), clean, rtol=0.3)
    assert_near(robust.parameters["flow.rate"], RATE)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("fluid.viscosity", "cannot separate particles.radius and fluid.viscosity"),
        ("particles.density", "too loosely for a standard error"),
    ],
)
def test_what_cannot_be_told_from_the_radius_gets_no_number(other, message):
    """Stokes drag holds only a²/μ; the density differs from the radius only by a 2 ms lag."""
    with pytest.warns(jp.AccuracyWarning, match=message):
        result = fit(parameters=[*BOTH, other])
    for name in ("particles.radius", other):
        estimate = result.parameters[name]
        assert np.isnan([estimate.value, estimate.standard_error, *estimate.interval]).all()
    assert np.isnan(result.correlation[1:]).all()
    assert str(result).count("not determined") == 2
    assert_near(result.parameters["flow.rate"], RATE)


def test_a_radius_that_slid_along_the_valley_with_the_density_gets_no_number():
    """With this noise the optimum is at 4.6 times the radius, where its error looks small."""
    noise = NOISE * np.random.default_rng(20).normal(size=(*TIME.shape, 3))
    tracks = jp.Tracks(time=TIME, position=exact() + noise * [1, np.nan, 1])
    with pytest.warns(jp.AccuracyWarning, match="too loosely"):
        radius = fit(tracks, [*BOTH, "particles.density"]).parameters["particles.radius"]
    assert radius.last_value > 4 * RADIUS and np.isnan(radius.value)


def test_an_interval_that_misses_along_the_valley_comes_with_a_warning():
    noise = 0.03 * NOISE * np.random.default_rng(20).normal(size=(*TIME.shape, 3))
    tracks = jp.Tracks(time=TIME, position=exact() + noise * [1, np.nan, 1])
    with pytest.warns(jp.AccuracyWarning, match="may be too narrow"):
        result = fit(tracks, [*BOTH, "particles.density"], dt=None)
    assert result.parameters["particles.radius"].interval[0] > RADIUS
    assert not any("flow.rate" in warning for warning in result.warnings)


def test_a_step_too_long_for_the_data_is_shortened_or_pointed_out():
    """The guess is slow, so its default step cannot follow the 16 turns of the true vortex."""
    time, starts = np.linspace(0, 10, 201), np.array([[1e-3, 0, 0], [0, 2e-3, 0]])
    beads, still = jp.Spheres(1e-5, 1000.0, starts), jp.Fluid(1000.0, 1e-3)
    turned = (starts[:, :1] + 1j * starts[:, 1:2]) * np.exp(10j * time)
    tracks = jp.Tracks(
        time=time, position=np.stack([turned.real, turned.imag, 0 * turned.real], -1)
    )
    start = jp.flows.rotation(4.0), still, beads
    with pytest.warns(jp.AccuracyWarning) as caught:
        fit(tracks, ["flow.rate"], start, dt=0.02)
    assert any("too long" in str(warning.message) for warning in caught)
    result = fit(tracks, ["flow.rate"], start, dt=None)
    assert result.parameters["flow.rate"].value == pytest.approx(10, rel=1e-5)


def test_observations_of_a_particle_that_the_model_loses_are_counted():
    def ending(x, t, parameters):
        return jnp.where(t < 0.55, jnp.array([parameters["speed"], 0, 0]), jnp.nan)

    time = np.linspace(0, 1, 11)
    position = np.outer(time, [1e-3, 0, 0]) + 1e-6 * np.random.default_rng(0).normal(size=(11, 3))
    start = jp.AnalyticFlow(ending, {"speed": 2e-3}), jp.Fluid(1000.0, 1e-3), guess()[2]
    with pytest.warns(jp.StoppedWarning, match="5 observations in 1 of 1 tracks"):
        result = fit(jp.Tracks(time=time, position=position[None]), ["flow.speed"], start, dt=0.01)
    assert_near(result.parameters["flow.speed"], 1e-3)


def test_a_parameter_without_effect_gets_no_number():
    with pytest.warns(jp.AccuracyWarning, match="do not determine fluid.gravity.y"):
        result = fit(parameters=[*BOTH, "fluid.gravity.y"])
    assert np.isnan(result.parameters["fluid.gravity.y"].value)


def test_a_fit_that_is_cut_short_gives_no_number():
    with pytest.warns(jp.AccuracyWarning, match="did not converge in 1 iteration"):
        result = fit(max_iterations=1)
    assert not result.converged
    assert np.isnan([flat(result, "value"), flat(result, "standard_error")]).all()
    assert np.isfinite(flat(result, "last_value")).all()
    assert str(result).startswith("Did not converge") and "±" not in str(result)
    assert "NOT CONVERGED" in result.plot().get_suptitle()


def test_a_wrong_fixed_value_is_noticed():
    with pytest.warns(jp.AccuracyWarning, match="Successive residuals are correlated"):
        result = fit(parameters=["flow.rate"], start=guess(radius=0.8 * RADIUS))
    assert "standard errors are too small" in str(result)


def test_understated_noise_is_noticed():
    with pytest.warns(jp.AccuracyWarning, match="times the given noise"):
        fit(noise=NOISE / 2)


def test_progress_counts_the_iterations(capsys):
    result = fit(progress=True)
    assert f"iteration {result.iterations} " in capsys.readouterr().err


def test_the_plot_holds_the_data_the_fit_and_the_residuals(plain, tmp_path):
    figure = plain.plot()
    figure.savefig(tmp_path / "fit.png", dpi=30)
    _, upper, _, lower = figure.axes
    observed, fitted = TRACKS.position[0, :, 2], plain.position[0, :, 2]
    assert upper.get_ylabel() == "z (m)"
    np.testing.assert_array_equal(upper.lines[0].get_ydata(), observed)
    np.testing.assert_allclose(upper.lines[1].get_ydata(), exact()[0, :, 2], atol=NOISE)
    np.testing.assert_array_equal(lower.lines[0].get_ydata(), observed - fitted)


def likelihood(rate=RATE, radius=RADIUS, noise=NOISE, loss="gaussian"):
    setup = guess(rate, radius, STARTS)
    return jp.log_likelihood(*setup, TRACKS, model="stokes", noise=noise, loss=loss, dt=0.002)


def normal_density(rate=RATE, radius=RADIUS, noise=NOISE):
    return np.nansum(stats.norm.logpdf(TRACKS.position, exact(rate, radius), noise))


def test_the_log_likelihood_is_the_normal_density():
    levels = NOISE * np.array([1, np.nan, 2])
    assert likelihood(noise=levels) == pytest.approx(normal_density(noise=levels), abs=1e-3)


def test_the_cauchy_log_likelihood_is_a_student_density():
    freedom = 2.385**2 - 1
    scale = NOISE * 2.385 / np.sqrt(freedom)
    expected = np.nansum(stats.t.logpdf(TRACKS.position, freedom, exact(), scale))
    assert likelihood(loss="cauchy") == pytest.approx(expected, abs=1e-3)


def test_the_log_likelihood_has_a_gradient_despite_the_gaps():
    point = np.array([1.02 * RATE, 0.99 * RADIUS, 1.5 * NOISE])
    both = jax.jit(jax.value_and_grad(lambda point: likelihood(*point)))
    steps = np.diag(1e-5 * point)
    expected = [(normal_density(*point + h) - normal_density(*point - h)) / 2 for h in steps]
    np.testing.assert_allclose(steps @ both(point)[1], expected, rtol=1e-5)
    assert both(point * [1, -1, 1])[0] == -np.inf
    assert both(point * [1, 1, -1])[0] == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["flow.rat"]}, "Did you mean 'flow.rate'"),
        ({"parameters": [1]}, "must list names"),
        ({"parameters": [], "estimate_position": False}, "nothing to fit"),
        ({"per_track": ["particles.radius"]}, "listed twice"),
        ({"parameters": ["flow.rate", "flow.gradient"]}, "one or the other"),
        ({"parameters": ["flow.gradient.xx"]}, "must sum to zero"),
        ({"positive": ["fluid.gravity"]}, "fitted parameter in `positive`"),
        ({"positive": ["flow.rate"], "start": guess(-1.0)}, "guess cannot be -1"),
        ({"start": guess(radius=[1e-4, 2e-4]), "parameters": BOTH[:1]}, "2 different values for 4"),
        ({"tracks": "tracks.csv"}, "read_tracks"),
        ({"release": 3.0}, "before its release"),
        ({"release": [0, 0]}, "2 release times for 4 tracks"),
        ({"release": "last"}, 'must be "first"'),
        ({"release": -1e9}, "begin up to"),
        ({"estimate_position": "xw"}, "axes such as"),
        ({"noise": -1.0}, "noise must be positive"),
        ({"noise": [1.0, 1.0]}, "one standard deviation, or three"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"model": "stoke"}, "Did you mean 'stokes'"),
        ({"max_iterations": 0}, "at least 1"),
        ({"dt": -1.0}, "dt must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        fit(**options)


def test_misuse_of_the_two_calls_is_named():
    with pytest.raises(jp.InputError, match="Use log_likelihood"):
        jax.jit(lambda rate: fit(start=guess(rate)))(1.0)
    with pytest.raises(jp.InputError, match="2 particles for 4 tracks"):
        jp.log_likelihood(*guess(position=STARTS[:2]), TRACKS, model="stokes", noise=NOISE)
