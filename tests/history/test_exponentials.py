"""The exponential sums, at lags other than those that they were fitted at."""

import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.history.exponentials import Span, basset_basis, basset_samples
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan


@pytest.mark.parametrize("longest", [16, 1e3, 1e7])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-9])
def test_bassets_kernel_holds_over_the_whole_run(longest, tolerance):
    span = Span(1.0, longest)
    basis = basset_basis(span, tolerance)
    weights, _ = basis.fit_scalar(basset_samples(span))
    lags = longest ** np.random.default_rng(0).uniform(size=2000)
    found = np.exp(-np.outer(lags, basis.rates)) @ weights
    assert np.abs(found * np.sqrt(np.pi * lags) - 1).max() < 1.05 * tolerance


@pytest.mark.parametrize("name", ["shear", "rotation", "uniaxial"])
def test_a_flows_kernel_holds_over_a_long_run(name):
    flow, end, dt = getattr(jp.flows, name)(1.0), 100.0, 0.02
    particles = jp.Spheres(0.1, 2.0, [0.0, 0, 0])
    fit = make_plan(
        flow, jp.Fluid(1, 1), particles, [0, end], Options(model="first-order", dt=dt)
    ).history.force
    times = np.sort(np.random.default_rng(1).uniform(dt, end, 300))
    modes = fit.basis.split(np.exp(-np.outer(times / dt, fit.basis.exponents)))
    weights = fit.memory.flow[:, 0] + fit.memory.basset[:, None, None] * np.eye(3)
    exact = np.asarray(jp.kernel(flow.gradient, times))
    assert np.abs(np.tensordot(modes, weights, 1) / dt**0.5 - exact).max() < 2e-5 * abs(exact).max()


def test_a_tolerance_that_the_fit_misses_is_reported():
    particles = jp.Spheres(0.1, 1.0, [0.0, 0, 0])
    with pytest.warns(jp.AccuracyWarning, match="misses tolerance"):
        jp.simulate(
            jp.flows.rotation(),
            jp.Fluid(1, 1),
            particles,
            [0, 100],
            model="first-order",
            dt=0.1,
            tolerance=1e-12,
        )
