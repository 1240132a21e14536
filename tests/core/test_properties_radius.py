"""A radius that changes, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxparticles as jp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AIR = jp.Fluid(1.2, 1.8e-5, gravity=(0, 0, -9.81))
STILL, TIMES = jp.flows.shear(0.0), np.linspace(0, 1, 21)
RADII = np.array([5e-6, 8e-6, 1e-5, 1.2e-5])
DROPS = jp.Spheres(RADII, 1000.0, np.zeros((4, 3)))
SETTLING = 2 / 9 * 998.8 * 9.81 / 1.8e-5  # the speed over a²


def law(k=0.0, power=1.0, solute=0.0):
    """Arrays, so that all these laws share one program."""
    k, power, solute = map(np.array, (k, power, solute))
    return lambda p: k * (1 - solute / p.radius**3) / p.radius**power


def run(rate, particles=DROPS, times=TIMES, **options):
    options = {"model": "stokes", "dt": 1 / 256} | options
    properties = {"radius": jp.Evolving(rate)}
    return jp.simulate(STILL, AIR, particles, times, properties=properties, **options)


@pytest.mark.parametrize("k", [4e-11, -6e-11])
def test_the_square_of_a_droplets_radius_is_linear_in_time(k):
    result = run(law(k))
    square = RADII[:, None] ** 2 + 2 * k * TIMES
    expected = np.sqrt(np.where(square > 0, square, np.nan))
    assert_allclose(result.recorded["radius"], expected, rtol=1e-9)
    life = np.where(square[:, -1] < 0, RADII**2 / (-2 * k), np.nan)
    assert_allclose(result.stop_time, life, rtol=1e-9)
    assert (result.status == np.where(life > 0, jp.Status.EVAPORATED, jp.Status.OK)).all()
    assert (result.wall == -1).all()
    assert_allclose(result.radius, RADII)


def test_the_drag_and_the_weight_follow_the_radius():
    result, k = run(law(-6e-11)), -6e-11

    def rates(t, y):
        square = 1e-10 + 2 * k * t
        return [y[1], -(y[1] + SETTLING * square) / (2 / 9 * 1000 * square / 1.8e-5)]

    life = 1e-10 / (-2 * k)
    times = [*TIMES[life > TIMES], life * (1 - 1e-6)]
    exact = solve_ivp(rates, (0, times[-1]), [0, 0], "Radau", times, rtol=1e-10, atol=1e-14).y[0]
    assert_allclose(result.position[2, : len(times) - 1, 2], exact[:-1], atol=1e-5 * abs(exact[-1]))
    assert_allclose(result.stop_position[2, 2], exact[-1], rtol=1e-5)


def test_a_radius_that_falls_at_a_constant_rate_ends_on_time():
    result = run(law(-1.1e-5, power=0.0))
    assert_allclose(result.stop_time, [*(RADII[:3] / 1.1e-5), np.nan], rtol=1e-5)


@pytest.mark.parametrize("rest", [1e-7, 4e-7])
def test_a_solute_keeps_a_droplet_from_vanishing(rest):
    with pytest.warns(jp.AccuracyWarning, match="too long"):  # It stops shrinking within a step.
        result = run(law(-1e-10, solute=rest**3), times=np.arange(0, 257, 8) / 256)
    assert (result.status == jp.Status.OK).all()
    assert_allclose(result.recorded["radius"][:, -1], rest, rtol=1e-6)
    assert np.all(result.recorded["radius"] > 0.99 * rest)


def test_a_droplet_lands_or_evaporates_whichever_comes_first():
    """Float32 too. The heights straddle the whole fall, by less than a step's worth."""
    radius, k = 1e-5, -6e-11
    fall = SETTLING * radius**4 / (-4 * k)
    position = np.float32([[0, 0, share * fall] for share in (0.5, 0.99, 1.01)])
    drops = jp.Spheres(radius, 1000.0, position, slip=(0, 0, -SETTLING * radius**2))
    walls = [
        jp.Wall(point=(0, 0, 1), normal=(0, 0, -1)),
        jp.Wall(point=(0, 0, 0), normal=(0, 0, 1)),
    ]
    result = run(law(k), drops, walls=walls, record={"a": lambda p: p.radius})
    assert result.status.tolist() == [jp.Status.DEPOSITED] * 2 + [jp.Status.EVAPORATED]
    assert result.wall.tolist() == [1, 1, -1]
    left = np.sqrt(radius**2 + 2 * k * result.stop_time[:2])
    assert_allclose(result.stop_position[:2, 2], left, rtol=0.03)
    assert_allclose(result.recorded["a"], result.recorded["radius"])


def test_the_history_force_wants_a_slow_change():
    options = {"model": "maxey-riley", "times": [0, 1e-5], "dt": 1e-7}
    run(law(1e-6), **options)
    with pytest.warns(jp.RangeWarning, match="changes by 0.2 of itself in one viscous time"):
        result = run(law(3e-6), **options)
    largest = result.recorded["radius"][:, -1]
    assert_allclose(result.reynolds, largest * abs(result.slip[:, -1, 2]) / 1.5e-5, rtol=1e-6)


def test_the_life_and_the_radius_have_derivatives():
    def outcome(scale):
        drops = jp.Spheres(RADII * scale[1:5], 1000.0, np.zeros((4, 3)))
        result = run(lambda p: -6e-11 * scale[0] / p.radius, drops, dt=1 / 32)
        return result.stop_time[2] + 1e5 * result.recorded["radius"][3, -1]

    life, last = 1e-10 / 1.2e-10, np.sqrt(1.44 - 1.2)
    expected = [-life - 0.6 / last, 0, 0, 2 * life, 1.44 / last]
    assert_allclose(jax.jit(jax.grad(outcome))(jnp.ones(5)), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("properties", "particles", "message"),
    [
        ({"radius": jp.Evolving(law(), 1e-5)}, DROPS, "without a start"),
        ({"radius": jp.Evolving(lambda p: p.slip)}, DROPS, "must be a number"),
        ({"radius": jp.Evolving(law())}, jp.Tracers(np.zeros(3)), "no radius"),
        ({"density": jp.Evolving(law())}, DROPS, "cannot change"),
        ({"heat": jp.Evolving(law())}, DROPS, "needs a start"),
    ],
)
def test_bad_input(properties, particles, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(STILL, AIR, particles, TIMES, model="stokes", properties=properties)
