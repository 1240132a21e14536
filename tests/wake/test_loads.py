"""The response along a prescribed path, against quadratures and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import erf

import jaxparticles as jp
from tests.wake.cases import LOADS, formula, share

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

FLUID, RADIUS = jp.Fluid(1.0, 1.0), 0.01
UNIT = -6 * np.pi * RADIUS**2  # of the force, for c = 1


def varying(x, t, gradients):
    gradient = gradients[0] + gradients[1] * jnp.cos(0.5 * t) + gradients[2] * jnp.sin(0.8 * t)
    return (gradient * x).sum(axis=1)


def response(case, turn=np.eye(3), wake="quadrature", **options):  # noqa: B008
    flow = jp.AnalyticFlow(varying, turn @ np.array(case["gradients"]) @ turn.T)
    first, second = np.array(case["slips"]) @ turn.T
    found = jp.loads(
        flow,
        FLUID,
        RADIUS,
        case["time"],
        slip=lambda t: first * jnp.tanh(t) + second * jnp.sin(0.6 * t),
        model=(jp.models.FiniteSlip if case["finite_slip"] else jp.models.FirstOrder)(wake=wake),
        **options,
    )
    return found.terms["first_order_kernel"] / UNIT


@pytest.mark.parametrize("name", LOADS)
def test_the_response_matches_a_brute_force_quadrature(name):
    assert share(response(LOADS[name]), LOADS[name]["c"], 0) < 0.01


def test_the_response_turns_with_the_flow():
    turn = Rotation.random(rng=1).as_matrix()
    assert share(response(LOADS["slip_1"], turn) @ turn, LOADS["slip_1"]["c"], 0) < 0.01


def test_a_bubble_feels_four_ninths_of_the_response():
    case = LOADS["slip_4"]
    assert share(response(case, bubble=True), 4 / 9 * np.array(case["c"]), 0) < 0.01


def test_the_drag_approaches_oseens_as_sano_found():
    speed, scaled = 3.0, np.array([0.05, 0.3, 1, 3, 10, 30, 100, 500])
    times, still = scaled / speed**2, jp.flows.shear(0.0)
    terms = jp.loads(still, FLUID, RADIUS, times, slip=(0, speed, 0), model="finite-slip").terms
    sano = (1 + 4 / scaled**2) * erf(scaled**0.5 / 2)
    sano += 2 / np.sqrt(np.pi * scaled) * (1 - 2 / scaled) * np.exp(-scaled / 4)
    added = 3 / 8 * speed**2 * sano - speed / np.sqrt(np.pi * times)
    np.testing.assert_allclose(terms["first_order_kernel"][:, 1] / UNIT, added, rtol=0.01)


@pytest.mark.parametrize(
    ("ratio", "lift"), [(0.25, 0.027), (0.5, 0.734), (1, 1.684), (2, 2.093), (5, 2.226)]
)
def test_the_lift_is_mclaughlins(ratio, lift):
    slip = (-1 / ratio, 0, 0)
    found = jp.loads(jp.flows.shear(1.0), FLUID, RADIUS, [60.0], slip=slip, model="finite-slip")
    j = found.force[0, 2] * ratio / (9 / np.pi * RADIUS**2)
    assert j == pytest.approx(lift, rel=0.01, abs=1e-3)


def test_second_order_along_a_path_is_the_papers_in_a_linear_flow():
    gradient = np.array([[0.2, -0.7, 0.3], [0.5, 0.1, 0.0], [0.1, 0.4, -0.3]])
    given = FLUID, RADIUS, [0, 0.3, 1, 2, 4, 6]
    options = {"slip": lambda t: jnp.array([1, jnp.sin(t), -0.5]), "model": "second-order"}
    exact = jp.loads(jp.LinearFlow(gradient), *given, **options)
    found = jp.loads(formula(gradient=gradient), *given, **options)
    for name in ("first_order_kernel", "second_order_kernel"):
        assert share(found.terms[name], exact.terms[name], 0) < 0.01


def test_a_gradient_may_jump():
    """What the flow did before the slip began leaves no trace."""

    def shear(x, t, start):
        return jnp.array([jnp.where(t > start, x[2], 0.0), 0.0, 0.0])

    def lift(start):
        options = {
            "slip": lambda t: jnp.array([jnp.maximum(t - 1.3, 0), 0, 0]),
            "model": "first-order",
        }
        return jp.loads(jp.AnalyticFlow(shear, start), FLUID, RADIUS, [4.0], **options).force[0, 2]

    np.testing.assert_allclose(lift(1.3), lift(-1.0), rtol=0.01)


def test_the_response_has_a_derivative_under_jit():
    @jax.jit
    @jax.value_and_grad
    def lift(rate):
        flow, model = jp.flows.shear(rate), jp.models.FiniteSlip(resolution=0.5)
        return jp.loads(flow, FLUID, RADIUS, [3.0], slip=(1, 0, 0), model=model).force[0, 2]

    np.testing.assert_allclose(lift(1.0)[1], (lift(1.001)[0] - lift(0.999)[0]) / 0.002, rtol=1e-4)


@pytest.mark.parametrize(
    ("flow", "end", "words"),
    [
        (jp.flows.taylor_green(amplitude=0.2, wavenumber=5.0), 5.0, "The wake reaches"),
        (jp.LinearFlow([[0, -1, 0], [0.4, 0, 0], [0, 0, 0]]), 100.0, "elliptic vortex"),
    ],
)
def test_loads_warn_outside_the_range(flow, end, words):
    options = {"slip": (0.1, 0, 0), "position": (0.1, 0.2, 0), "model": "finite-slip"}
    with pytest.warns(jp.RangeWarning, match=words):
        jp.loads(flow, FLUID, RADIUS, [end], **options)
