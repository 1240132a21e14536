"""Derivatives of `simulate` against central differences of the plain, host-driven run."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.solver import compiled
from jaxparticles.solver.derivatives import forward
from tests.references import cellular

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

TIMES = np.array([0, 0.37, 1.0])
PROBE = np.random.default_rng(0).normal(size=(4, 2, 3, 3))
START = {
    "uniform": np.array([0.1, -0.2, 0.05]),
    "viscosity": np.array(1.0),
    "gravity": np.array([-3.0, 0.5, 1.0]),
    "radius": np.array([0.2, 0.3]),
    "density": np.array([2.5, 0.4]),
    "position": np.array([[0.1, 0.2, 0.3], [-0.4, 0.3, 0.1]]),
    "slip": np.array([[0.05, 0, 0.02], [0, 0.03, 0]]),
    "slip_spin": np.array([[0.3, 0.1, 0], [0, 0, 0.5]]),
}


@pytest.fixture
def sweeps(monkeypatch):
    """An entry for each time that the reverse sweep is traced."""
    calls, reversible_run = [], compiled.reversible_run
    monkeypatch.setattr(
        compiled, "reversible_run", lambda *a: calls.append(1) or reversible_run(*a)
    )
    return calls


def probed(result):
    vectors = jnp.stack([result.position, result.velocity, result.slip, result.spin])
    return (vectors * PROBE).sum()


def run(flow, p, model, **options):
    p = START | p
    fluid = jp.Fluid(1.0, p["viscosity"], p["gravity"])
    spheres = jp.Spheres(*(p[k] for k in ("radius", "density", "position", "slip", "slip_spin")))
    return jp.simulate(flow, fluid, spheres, TIMES, model=model, dt=0.02, **options)


def difference(function, point, direction, size=1e-5):
    ahead, behind = (
        function(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction)) for h in (size, -size)
    )
    return float(ahead - behind) / (2 * size)


def check_every_input(function, point, gradient):
    """One random direction for each input. Returns their sum, and the slope along it."""
    rng = np.random.default_rng(1)
    directions = {name: rng.normal(size=np.shape(value)) for name, value in point.items()}
    if "gradient" in point:
        directions["gradient"] -= np.trace(directions["gradient"]) / 3 * np.eye(3)
    total = 0
    for name in point:
        alone = {k: d if k == name else 0 * d for k, d in directions.items()}
        expected = difference(function, point, alone)
        assert np.vdot(gradient[name], alone[name]) == pytest.approx(expected, rel=1e-5), name
        total += expected
    return directions, total


def test_both_modes_for_every_input_of_the_second_order_model():
    def loss(p, like=None):
        flow = jp.flows.shear(p["rate"], p["uniform"])
        return probed(run(flow, p, "second-order", like=like))

    def traced(p):
        return loss(p, jp.flows.shear(1.3))

    point = START | {"rate": np.array(1.3)}
    direction, slope = check_every_input(loss, point, jax.jit(jax.grad(traced))(point))
    forward = jax.jit(lambda p, d: jax.jvp(traced, (p,), (d,))[1])(point, direction)
    assert float(forward) == pytest.approx(slope, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*body force")
def test_the_full_gradient_acts_through_the_kernel():
    def loss(p):
        return probed(run(jp.LinearFlow(p["gradient"]), {}, "second-order"))

    point = {"gradient": np.array([[0.4, -0.9, 0], [0.3, -0.4, 0], [0, 0, 0]])}
    check_every_input(loss, point, jax.grad(loss)(point))


def test_two_scalars_take_the_forward_shortcut_and_agree(sweeps):
    def loss(p):
        return probed(run(jp.flows.rotation(p["rate"]), p, "second-order"))

    point = {"rate": np.array(0.8), "radius": START["radius"]}
    check_every_input(loss, point, jax.grad(loss)(point))
    assert not sweeps


@pytest.mark.parametrize("count", [1, 3])
def test_parameters_in_a_closure_and_a_gradient_of_jit(count):
    def loss(p):
        flow = jp.AnalyticFlow(lambda x, t: cellular(x * p["scale"], t))
        return probed(run(flow, {}, "maxey-riley"))

    point = {"scale": np.linspace(0.9, 1.2, count)}
    compiled = jax.jit(loss)
    check_every_input(compiled, point, jax.grad(compiled)(point))


def test_a_second_derivative():
    def loss(rate):
        return probed(run(jp.flows.shear(rate), {}, "first-order", like=jp.flows.shear(1.0)))

    both = jax.jit(lambda rate: jax.jvp(jax.grad(loss), (rate,), (1.0,)))
    expected = difference(lambda rate: both(rate)[0], 1.0, 1.0)
    assert float(both(1.0)[1]) == pytest.approx(expected, rel=1e-5)


def test_no_nan_at_zero_slip_zero_rate_and_neutral_buoyancy():
    def loss(p):
        return probed(run(jp.flows.shear(p["rate"]), p, "second-order"))

    zero = np.zeros((2, 3))
    point = {"rate": np.array(0.0), "density": np.ones(2), "slip": zero, "slip_spin": zero}
    gradient = jax.grad(loss)(point)
    assert all(np.isfinite(value).all() for value in gradient.values())
    expected = difference(lambda d: loss(point | {"density": d}), np.ones(2), np.array([1.0, 0]))
    assert float(gradient["density"][0]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore::jaxparticles.StoppedWarning")
@pytest.mark.parametrize("count", [1, 3])
def test_lost_particles_do_not_spoil_a_gradient(count):
    def velocity(x, t, speed):
        return speed * jnp.array([1.0, jnp.sqrt(1 - x[0]), 0.0])

    def loss(speed):
        # The second is lost on the way, and the third at its release.
        spheres = jp.Spheres(0.1, 2.0, [[-2.0, 0, 0], [0.5, 0, 0], [3.0, 0, 0]])
        flow, fluid = jp.AnalyticFlow(velocity, speed), jp.Fluid(1.0, 1.0)
        result = jp.simulate(flow, fluid, spheres, TIMES, model="maxey-riley", dt=0.02)
        return jnp.nansum(result.position), result.status

    speed = np.ones(count)
    gradient, status = jax.grad(loss, has_aux=True)(speed)
    assert status.tolist() == [jp.Status.OK, jp.Status.NON_FINITE, jp.Status.NON_FINITE]
    expected = difference(lambda s: loss(s)[0], speed, np.ones(count))
    assert float(gradient.sum()) == pytest.approx(expected, rel=1e-5)


def test_reverse_memory_grows_as_the_square_root_of_the_steps():
    def temporary_bytes(steps):
        def loss(position):
            spheres = jp.Spheres(0.1, 2.0, position)
            flow, fluid = jp.AnalyticFlow(cellular), jp.Fluid(1.0, 1.0)
            times = np.linspace(0, 1, 5)
            result = jp.simulate(flow, fluid, spheres, times, model="stokes", dt=1 / steps)
            return result.position.sum()

        compiled = jax.jit(jax.grad(loss)).lower(np.ones((64, 3))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10_000_000) < 10.5 * temporary_bytes(100_000)


def test_the_shortcut_equals_the_reverse_sweep(monkeypatch, sweeps):
    def gradient(dt):
        def loss(radius):
            spheres = jp.Spheres(radius, 2.0, np.full(3, 0.3))
            flow, fluid = jp.AnalyticFlow(cellular), jp.Fluid(1, 1)
            return (
                jp.simulate(flow, fluid, spheres, TIMES, model="stokes", dt=dt).position ** 2
            ).sum()

        return jax.grad(loss)(np.array([0.1, 0.2, 0.3]))

    short = gradient(0.05)
    assert not sweeps
    monkeypatch.setattr(forward, "_FEW", 0)
    # Another function, so that the run is traced again.
    monkeypatch.setattr(
        compiled, "_run", eqx.filter_jit(lambda *a, f=compiled._run: f.__wrapped__(*a))
    )
    np.testing.assert_allclose(short, gradient(0.05), rtol=1e-10)
    assert sweeps


def test_a_loose_tolerance_keeps_the_derivative_by_a_slip_of_zero():
    def end(slip):
        bead = jp.Spheres(0.0015, 2.0, np.zeros(3), slip=slip * jnp.array([1.0, 0, 0]))
        options = {"model": "stokes", "dt": 0.01, "tolerance": 1e-3}
        return jp.simulate(jp.flows.shear(0.0), jp.Fluid(1, 1), bead, [0, 1], **options).position

    relaxation = 2 / 9 * 0.0015**2 * 2
    assert jax.jvp(end, (0.0,), (1.0,))[1][0, -1, 0] == pytest.approx(relaxation, rel=0.05)
