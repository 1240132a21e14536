"""Free particles against Laplace transforms and SciPy's integrator. Here ρ_f = μ = 1."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxparticles as jp
from jaxparticles import models
from jaxparticles.forces import terms

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

GRAVITY = np.array([0.3, -0.2, -1.0])
FLUID = jp.Fluid(1.0, 1.0, GRAVITY)
STILL = jp.LinearFlow(np.zeros((3, 3)))
TIMES = np.array([0.0, 0.01, 0.1, 0.5, 1.0, 2.0])
START, SLIP, SPIN = np.array([[0.1, -0.3, 0.2], [0.5, 0.1, -0.2], [1.0, -2.0, 0.5]])
FINE = {"dt": 1e-3, "tolerance": 1e-8}


def inverse(transform):
    return np.array([float(mpmath.invertlaplace(transform, t)) for t in TIMES[1:]])


def assert_close(actual, expected, tolerance):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def rotation_of(gradient):
    return np.array([gradient[i - 1, i - 2] - gradient[i - 2, i - 1] for i in range(3)]) / 2


def integrate(rates, *initial):
    """Vectors as (vector, time, 3)."""

    def flat(t, y):
        return np.ravel(rates(t, *y.reshape(-1, 3)))

    span, start = TIMES[[0, -1]], np.ravel(initial)
    solution = solve_ivp(flat, span, start, "DOP853", TIMES, rtol=1e-11, atol=1e-13)
    return solution.y.reshape(-1, 3, len(TIMES)).swapaxes(1, 2)


@pytest.mark.parametrize(("initial", "dt"), [(0.0, 2e-3), (0.02, 2.5e-4)])
def test_a_free_massless_bubble_in_still_fluid(initial, dt):
    """The smallest is thrown at 67 times its terminal speed, and forgets that within one step."""
    radii = np.array([0.03, 0.5, 3.0])
    bubbles = jp.Bubbles(radii, 0.0, START, slip=(0, 0, initial))
    result = jp.simulate(STILL, FLUID, bubbles, TIMES, model="maxey-riley", dt=dt)
    for radius, slip, position in zip(radii, result.slip, result.position, strict=True):

        def speed(p, a=radius):
            drag = 3 / a**2 * (1 + 2 * a * p**0.5 / (3 + a * p**0.5))
            return (1 / p + initial / 2) / (p / 2 + drag)

        assert_close(slip[:, 2], np.r_[initial, inverse(speed)], 1e-6)
        assert_close(position[1:, 2] - START[2], inverse(lambda p: speed(p) / p), 1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_bubble_in_strain(order):
    """Along each axis the equation is algebraic in Laplace space, so the run is transformed."""
    flow, a, density = jp.flows.uniaxial(0.5), 0.4, 0.1
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times, weights = (1.5 * (nodes + 1)) ** 2, 4.5 * (nodes + 1) * weights
    bubble, model = jp.Bubbles(a, density, START, SLIP), ["first-order", "second-order"][order - 1]
    result = jp.simulate(flow, FLUID, bubble, np.r_[0, times], model=model, dt=0.01)
    rates, kappa = np.diag(flow.gradient), np.einsum("tii->ti", jp.kernel(flow.gradient, times))
    for p in (4.0, 9.0):
        transform = weights * np.exp(-p * times)
        k = transform @ kappa
        drag = 1 + 2 * a * p**0.5 / (3 + a * p**0.5) + 2 / 3 * a * p * (k - p**-0.5)
        drag = 3 / a**2 * drag + (order - 1) * (4 / 3 * p * (p * k**2 - 1) - rates)
        pull = (1 - density) * rates**2 / (p - rates)  # on x = (x(0) + u)/(p − rate)
        push = (density - 1) * GRAVITY / p + (density + 0.5) * SLIP + pull * START
        expected = push / ((density + 0.5) * p + density * rates + drag - pull)
        assert_close(transform @ result.slip[0, 1:], expected, 1e-5)
    assert not result.spin.any()


def test_feuillebois_lasek_spin_down():
    radii, density = np.array([0.1, 1.0, 3.0]), 2.5
    spheres = jp.Spheres(radii, density, START, slip_spin=SPIN)
    model = models.Stokes(torque="feuillebois-lasek")
    result = jp.simulate(STILL, FLUID, spheres, TIMES, model=model, **FINE)
    for a, spin in zip(radii, result.spin, strict=True):
        inertia = density * a**2 / 15  # I_p / (8πμa³)

        def decay(p, a=a, inertia=inertia):
            return inertia / (inertia * p + 1 + a**2 * p / 3 / (1 + a * p**0.5))

        assert_allclose(spin[1:], np.outer(inverse(decay), SPIN), atol=2e-6)


def test_light_spheres_whose_history_has_no_inertia_beside_it():
    radii, densities = np.tile([0.003, 0.3, 3.0], 3), np.repeat([0.0, 1e-3, 0.03], 3)
    spheres = jp.Spheres(radii, densities, START, (0, 0, 1e-3), (1.0, 0, 0))
    model = models.FirstOrder(torque="feuillebois-lasek")
    result = jp.simulate(STILL, FLUID, spheres, TIMES, model=model, dt=1e-3)
    for slip, spin, a, density in zip(result.slip, result.spin, radii, densities, strict=True):

        def speed(p, a=a, ratio=density):
            return ((1 - ratio) / p + ratio * 1e-3) / (ratio * p + 4.5 / a**2 * (1 + a * p**0.5))

        def decay(p, a=a, inertia=density * a**2 / 15):
            return inertia / (inertia * p + 1 + a**2 * p / 3 / (1 + a * p**0.5))

        assert_close(slip[1:, 2], inverse(speed), 1e-5)
        assert_allclose(spin[1:, 0], inverse(decay), atol=1e-5)


def test_a_massless_sphere_in_shear_at_first_order():
    """In shear DU/Dt = 0, so the transformed slip solves (I + a p κ̂) û = −(2/9) a² g/p."""
    flow, a = jp.flows.shear(), 0.3
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times, weights = (1.5 * (nodes + 1)) ** 2, 4.5 * (nodes + 1) * weights
    sphere = jp.Spheres(a, 0.0, START)
    result = jp.simulate(flow, FLUID, sphere, np.r_[0, times], model="first-order", dt=0.01)
    transform = weights * np.exp(-2 * times)
    kappa = np.tensordot(transform, jp.kernel(flow.gradient, times), 1)
    expected = np.linalg.solve(np.eye(3) + 2 * a * kappa, -(a**2) / 9 * GRAVITY)
    assert_close(transform @ result.slip[0, 1:], expected, 1e-4)
    # Without an early save, the history would be fitted only at long lags.
    late = jp.simulate(flow, FLUID, sphere, np.r_[0, times[6:]], model="first-order", dt=0.01)
    assert_close(late.slip[0, 1:], result.slip[0, 7:], 1e-5)


MEAN = np.array([[0.3, 1.0, -0.4], [0.2, 0.5, 0.7], [0.9, -0.6, -0.8]])
SWAY = np.array([[-0.5, 0.4, 0.8], [-0.7, 0.1, 0.0], [0.3, 0.6, 0.4]])
SWAYING = jp.AnalyticFlow(lambda x, t: (MEAN + jnp.sin(3 * t) * SWAY) @ x)


@pytest.mark.parametrize(
    "model",
    [
        models.MaxeyRiley(history=False, torque="second-order"),
        models.MaxeyRiley(history=False, added_mass="bbo"),
        models.Inviscid(),
    ],
    ids=["auton", "bbo", "inviscid"],
)
def test_models_without_history_in_a_gradient_that_changes(model):
    a, density, viscous = 0.6, 1.8, model.name != "inviscid"
    # Six points on the axes integrate the quadratic r × DU/Dt over the sphere exactly.
    points = np.sqrt(3 / 5) * np.r_[np.eye(3), -np.eye(3)]

    def rates(t, x, v, spin):
        gradient, change = MEAN + np.sin(3 * t) * SWAY, 3 * np.cos(3 * t) * SWAY
        slip, turn, strain = v - gradient @ x, rotation_of(gradient), (gradient + gradient.T) / 2
        acceleration = change + gradient @ gradient
        force = (density - 1) * GRAVITY + acceleration @ x - viscous * 4.5 / a**2 * slip
        bbo = getattr(model, "added_mass", "") == "bbo"
        force += (change @ x + gradient @ v if bbo else acceleration @ x) / 2
        force -= (not viscous) * np.cross(slip, 2 * turn) / 2
        torque, inertia = -viscous * 6 / a**2 * (spin - turn), 0.4 * density
        if model.torque == "second-order":
            torque += 2 * rotation_of(change) - 2 * strain @ turn + 0.75 * strain @ (spin - turn)
            torque += np.cross(points, points @ acceleration.T).mean(axis=0)
            inertia += 2
        return v, force / (density + 0.5), torque / inertia

    expected = integrate(rates, START, MEAN @ START + SLIP, rotation_of(MEAN) + SPIN)
    sphere = jp.Spheres(a, density, START, SLIP, SPIN)
    result = jp.simulate(SWAYING, FLUID, sphere, TIMES, model=model, dt=1e-3)
    for actual, wanted in zip(
        (result.position, result.velocity, result.spin), expected, strict=True
    ):
        assert_close(actual[0], wanted, 1e-7)


def test_a_neutral_sphere_follows_a_fluid_that_spins_up_as_a_solid():
    flow = jp.AnalyticFlow(lambda x, t: jnp.cross(t**2 * SPIN, x))
    model = models.Stokes(torque="feuillebois-lasek")
    result = jp.simulate(flow, jp.Fluid(1.0, 1.0), jp.Spheres(2.0, 1.0, START), TIMES, model=model)
    assert_close(result.spin[0], np.outer(TIMES**2, SPIN), 1e-9)


def test_the_surrogate_gives_the_run_of_the_quadrature():
    flow, sphere = jp.flows.rotation(2.0), jp.Spheres(0.3, 2.0, START, SLIP)
    exact, found = (
        jp.simulate(flow, FLUID, sphere, TIMES, model=models.SecondOrder(surrogate=surrogate)).slip
        for surrogate in (None, jp.Surrogate.load())
    )
    assert 0 < np.abs(found - exact).max() < 1e-5 * np.abs(exact).max()


def test_faxen_terms():
    """U = exp(−t) sin(2z) e₁. The sphere stays at its z, where a²∇²U = −4a² U."""
    flow = jp.AnalyticFlow(lambda x, t: jnp.exp(-t) * jnp.sin(2 * x[2]) * jnp.array([1.0, 0, 0]))
    a, density, speed = 0.5, 1.7, np.sin(2 * START[2])
    sphere, model = jp.Spheres(a, density, START), models.MaxeyRiley(faxen=True)
    result = jp.simulate(flow, jp.Fluid(1.0, 1.0), sphere, TIMES, model=model, **FINE)

    def velocity(p):
        stream, drag = speed / (p + 1), 4.5 / a**2 * (1 + a * p**0.5)
        push = -stream * (1 + (1 - 4 * a**2 / 10) / 2) + drag * stream * (1 - 4 * a**2 / 6)
        return (push + (density + 0.5) * speed) / ((density + 0.5) * p + drag)

    assert_close(result.velocity[0, 1:, 0], inverse(velocity), 1e-6)
    assert_close(result.slip[0, 1:, 0], inverse(velocity) - speed * np.exp(-TIMES[1:]), 1e-6)


def test_short_time_with_a_uniform_part():
    stream, a, density = np.array([0.4, 0.0, -0.7]), 0.5, 0.6
    flow = jp.flows.shear(1.5, uniform=lambda t: jnp.exp(-2 * t) * stream)
    sphere = jp.Spheres(a, density, START, SLIP)
    result = jp.simulate(flow, FLUID, sphere, TIMES, model="short-time", **FINE)
    gradient, eye = flow.gradient, np.eye(3)
    quadratic = 37 / 32 * (gradient + gradient.T) + (gradient - gradient.T) / 2

    @cache
    def slip(p):
        """In shear A² = 0, so DU/Dt = dU₀/dt + A·U₀ wherever the sphere is."""
        left = eye * ((density + 0.5) * p + 4.5 / a**2 * (1 + a * p**0.5)) + density * gradient
        push = (density - 1) * (GRAVITY / p + (2 * stream - gradient @ stream) / (p + 2))
        sides = (left - quadratic, push + (density + 0.5) * SLIP)
        return mpmath.lu_solve(*(mpmath.matrix(side.tolist()) for side in sides))

    for axis in range(3):
        assert_close(result.slip[0, 1:, axis], inverse(lambda p, i=axis: slip(p)[i]), 1e-6)


def test_steady_in_rotation():
    a, density, rate = 0.4, 2.0, 1.3
    gradient = jp.flows.rotation(rate).gradient
    drag, lift = (3 * 2**0.5 * (19 + sign * 9 * 3**0.5) / 280 for sign in (1, -1))
    kappa = rate**0.5 * np.array([[drag, -lift, 0], [lift, drag, 0], [0, 0, 4 / 7]])

    def rates(t, x, v, spin):
        u, turn = v - gradient @ x, rotation_of(gradient)
        force = (density - 1) * GRAVITY + gradient @ gradient @ x - 4.5 / a**2 * (u + a * kappa @ u)
        force += np.cross(turn + 0.75 * (spin - turn), u) - 4.5 * kappa @ kappa @ u
        return v, force / density, -6 / a**2 * (spin - turn) / (0.4 * density + 2)

    expected = integrate(rates, START, gradient @ START + SLIP, rotation_of(gradient) + SPIN)
    sphere = jp.Spheres(a, density, START, SLIP, SPIN)
    result = jp.simulate(jp.flows.rotation(rate), FLUID, sphere, TIMES, model="steady", dt=1e-3)
    for actual, wanted in zip(
        (result.position, result.velocity, result.spin), expected, strict=True
    ):
        assert_close(actual[0], wanted, 1e-7)


def test_own_forces_see_the_particle():
    charges, field = jnp.array([1.0, -2.0]), np.array([0.2, 0.5, -0.3])
    radii, densities = np.array([0.5, 0.8]), np.array([3.0, 0.7])

    def lorentz(p):
        return charges[p.index] * (jnp.cos(p.time) * field + jnp.cross(p.velocity, field))

    def everything_else(p):
        turning = jnp.cross(p.spin, p.slip) + p.gradient @ p.position
        return p.radius**3 * (p.density - 2 * p.fluid.density) * turning

    model = models.Stokes(forces=[lorentz, everything_else])
    spheres = jp.Spheres(radii, densities, START, SLIP, SPIN)
    result = jp.simulate(jp.LinearFlow(MEAN), FLUID, spheres, TIMES, model=model, dt=1e-3)
    for i, (a, density) in enumerate(zip(radii, densities, strict=True)):

        def rates(t, x, v, spin, i=i, a=a, density=density):
            u = v - MEAN @ x
            own = float(charges[i]) * (np.cos(t) * field + np.cross(v, field))
            own += a**3 * (density - 2) * (np.cross(spin, u) + MEAN @ x)
            force = (density - 1) * GRAVITY + MEAN @ MEAN @ x - 4.5 / a**2 * u
            torque = -6 / a**2 * (spin - rotation_of(MEAN))
            return v, (force + own / (4 / 3 * np.pi * a**3)) / density, torque / (0.4 * density)

        expected = integrate(rates, START, MEAN @ START + SLIP, rotation_of(MEAN) + SPIN)
        assert_close(result.position[i], expected[0], 1e-7)


class Brake(eqx.Module):
    strength: float

    def __call__(self, particle):
        return -self.strength * particle.velocity


def test_an_own_force_may_be_stiff_and_differentiated():
    a, density = 0.01, 3.0
    drag, weight = 6 * np.pi * a, 4 / 3 * np.pi * a**3 * (density - 1)

    def speed(strength):
        sphere, model = jp.Spheres(a, density, START), models.Stokes(forces=Brake(strength))
        return jp.simulate(STILL, FLUID, sphere, TIMES, model=model).velocity[0, -1, 2]

    value, slope = jax.jit(jax.value_and_grad(speed))(50 * drag)
    assert value == pytest.approx(-weight / (51 * drag), rel=1e-9)
    assert slope == pytest.approx(weight / (51 * drag) ** 2, rel=1e-7)


BUBBLE, SPHERE = jp.Bubbles(0.1, 0.0, START), jp.Spheres(0.1, 1.0, START)


@pytest.mark.parametrize(
    ("flow", "particles", "model", "message"),
    [
        (jp.flows.shear(), BUBBLE, "second-order", "pure strain"),
        (jp.flows.rotation(), BUBBLE, "steady", "pure strain"),
        (jp.flows.abc(), BUBBLE, "short-time", "pure strain"),
        (STILL, BUBBLE, "finite-re", "rigid sphere"),
        (STILL, BUBBLE, models.MaxeyRiley(faxen=True), "faxen=False"),
        (STILL, BUBBLE, models.Stokes(torque="feuillebois-lasek"), "no torque"),
        (jp.flows.abc(), SPHERE, "steady", "steady linear flow"),
        (jp.flows.planar_strain(), SPHERE, "steady", "no steady limit"),
        (STILL, SPHERE, "maxey_riley", "Did you mean 'maxey-riley'"),
        (STILL, SPHERE, models.Stokes, "name or an object"),
        (STILL, SPHERE, models.Stokes(forces=lambda p: p.radius), r"shape \(3,\)"),
        (STILL, SPHERE, models.Stokes(forces=lambda p: np.sin(p.position)), "jax.numpy"),
    ],
)
def test_refused_runs(flow, particles, model, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(flow, FLUID, particles, TIMES, model=model, dt=0.1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (models.Stokes, {"torque": "second order"}, "Did you mean 'second-order'"),
        (models.Stokes, {"forces": [1.0]}, "functions"),
        (models.MaxeyRiley, {"added_mass": "BBO"}, "Did you mean 'bbo'"),
        (models.MaxeyRiley, {"history": "false"}, "history must be true or false"),
        (models.Inviscid, {"torque": "second-order"}, "no torque"),
        (models.FiniteRe, {"drag": "schiller"}, "Unknown drag"),
        (models.FiniteRe, {"shear_lift": "saffman"}, "shear_lift must be true or false"),
    ],
)
def test_refused_options(model, options, message):
    with pytest.raises(jp.InputError, match=message):
        model(**options)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_the_bubbles_kernel_under_jax_is_scipys(dtype, error):
    x = np.r_[np.geomspace(1e-8, 1e12, 200), 49.99, 50.0].astype(dtype)
    shape, slope = jax.jit(jax.vmap(jax.value_and_grad(terms.yang_leal_shape)))(x)
    exact = terms.yang_leal_shape(x.astype(float))
    np.testing.assert_allclose(shape, exact, rtol=error)
    np.testing.assert_allclose(
        (slope * x)[x < 100], (exact / 2 + x * (exact - 1))[x < 100], atol=100 * error
    )
