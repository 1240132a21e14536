import equinox as eqx
import exponax
import jax
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.flows.turbulence import modes, spectral
from jaxparticles.flows.turbulence.splines import snapshot, spread
from tests.turbulence.solved import LENGTH, abc, eddies, nodes

advanced = jax.jit(spectral.advanced)


def spectrum_of(field):
    return modes.to_spectrum(np.moveaxis(field, -1, 0))


def test_a_nonlinear_flow_matches_the_integrator_of_exponax():
    field, length, viscosity = eddies(16) + [0.3, 0, -0.2], 3.0, 0.02
    # exponax keeps a mode fewer than the two-thirds rule allows, unless it is told otherwise.
    peer = exponax.stepper.NavierStokesVelocity(
        3, length, 16, 0.005, diffusivity=viscosity, order=4, dealiasing_fraction=0.8
    )
    ours = theirs = spectrum_of(field)
    step = eqx.filter_jit(peer.step_fourier)
    for _ in range(60):
        ours = advanced(ours, spectral.Equations(length, viscosity, None), 0.005)
        theirs = step(theirs)
    assert np.abs(modes.to_field(ours - spectrum_of(field))).max() > 0.3
    np.testing.assert_allclose(modes.to_field(ours), modes.to_field(theirs), atol=1e-7)


@pytest.mark.parametrize("cells", [9, 12])
def test_without_viscosity_the_energy_grows_by_the_power(cells):
    """Convection keeps the energy of any field only if no product aliases."""
    noise = np.random.default_rng(cells).normal(size=(cells, cells, cells, 3))
    spectrum, equations = modes.admissible(spectrum_of(noise)), spectral.Equations(2.0, 0.0, 0.7)
    energy = (np.asarray(modes.to_field(spectrum)) ** 2).sum(axis=0).mean() / 2
    later = spectral.measures(advanced(spectrum, equations, 1e-3), equations)[0]
    np.testing.assert_allclose(later - energy, 0.7e-3, rtol=1e-7)


def test_the_spectrum_sorts_every_mode_into_its_shell():
    noise = np.random.default_rng(0).normal(size=(13, 13, 13, 3))
    spectrum = jax.jit(modes.admissible)(spectrum_of(noise))
    every = np.fft.fftn(modes.to_field(spectrum), axes=(1, 2, 3), norm="forward")
    shell = np.rint(np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(13, 1 / 13)] * 3), axis=0))
    expected = np.bincount(shell.astype(int).ravel(), (abs(every) ** 2).sum(axis=0).ravel() / 2)
    found = jax.jit(modes.energy_by_shell)(spectrum)
    np.testing.assert_allclose(found, expected[expected > 1e-20], rtol=1e-12)


def test_the_push_is_the_transpose_of_the_interpolation():
    rng = np.random.default_rng(0)
    position, vectors = rng.uniform(-9, 9, (2, 3, 300))
    spectrum = spectrum_of(abc(nodes(16), np))
    sample = jax.jit(lambda x: snapshot(spectrum, LENGTH).sample_particles(x, None))(position)
    np.testing.assert_allclose(sample.velocity.T, abc(position, np), atol=1.5e-4)
    np.testing.assert_allclose(sample.gradient[0, 2], np.cos(position[2]), atol=1e-3)
    pushed = modes.to_field(jax.jit(spread)(vectors, position, spectrum, LENGTH))
    np.testing.assert_allclose(pushed.sum(axis=(1, 2, 3)), vectors.sum(axis=1), rtol=1e-12)
    work = (pushed * modes.to_field(spectrum)).sum()
    np.testing.assert_allclose(work, (vectors * sample.velocity).sum(), rtol=1e-12)


def test_isotropic_turbulence_is_resolved_and_steady():
    flow = jp.flows.isotropic(jp.Fluid(1.0, 1.7e-5), dissipation=0.04, cells=32, seed=1)
    equations = spectral.Equations(float(flow.length), 1.7e-5, None)
    energy, dissipation, *mean = spectral.measures(spectrum_of(flow.velocity), equations)
    assert 0.032 < dissipation < 0.048 and flow.power == 0.04 and np.abs(mean).max() < 1e-8
    assert 19 < 2 / 3 * energy * np.sqrt(15 / 1.7e-5 / dissipation) < 27
    assert 1.1 < 2 * np.pi / flow.length * 32 / 3 * (1.7e-5**3 / dissipation) ** 0.25 < 1.3
    # Only a cascade gives the derivatives this skewness; a random field has none.
    slopes = np.array([np.diff(flow.velocity[..., i], axis=i).ravel() for i in range(3)])
    assert -0.65 < (slopes**3).mean() / (slopes**2).mean() ** 1.5 < -0.3


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (eddies().swapaxes(0, 1), "not free of divergence"),
        (abc(3 * np.array(nodes(8)), np), "more than 2 waves"),
    ],
)
def test_what_the_solver_drops_is_named(field, message):
    with pytest.warns(jp.AccuracyWarning, match=message):
        jp.NavierStokes(field, LENGTH)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.NavierStokes(np.zeros((3, 8, 8, 8)), 1.0), "components last"),
        (lambda: jp.NavierStokes(np.full((8, 8, 8, 3), np.nan), 1.0), "NaN"),
        (lambda: jp.NavierStokes(eddies(), 0.0), "length must be positive"),
        (lambda: jp.NavierStokes(np.ones((8, 8, 8, 3)), 1.0, power=1.0), "uniform"),
        (lambda: jp.flows.isotropic(jp.Fluid(1, 1), dissipation=1, cells=32.5), "whole number"),
        (lambda: jp.flows.isotropic(jp.Fluid(1, 1), dissipation=1, cells=8192), "memory"),
        (
            lambda: jp.flows.isotropic(jp.Fluid(1, 1), dissipation=1, cells=16, forcing="x"),
            "random",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
