"""Random walks against closed forms. `experiments/small_particles.py` goes to 1,200 steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfc, k0

import jaxparticles as jp
from jaxparticles.parts.diffusion import draws

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 2**14
EVEN = (np.arange(COUNT) + 0.5) / COUNT
STILL, UNIT = jp.flows.shear(0.0), jp.Fluid(1.0, 1.0)
AIR = jp.Fluid(1.2, 1.8e-5, (0, 0, -9.81), mean_free_path=66e-9)
TIMES = np.r_[0, 1e-4, 0.0131, 0.0135, 0.3, 0.305, 0.31, 1]  # some within one step
FLOOR = jp.Wall((0, 0, 0), (0, 0, 1))


def smoke(flow=STILL, fluid=AIR, radius=5e-8, count=COUNT, seed=0, times=TIMES, **options):
    particles = jp.Spheres(radius, 1e3, np.zeros((count, 3)))
    options = {"dt": 1 / 50, "diffusion": jp.Diffusion(293.0, seed=seed)} | options
    return jp.simulate(flow, fluid, particles, times, model="stokes", **options)


def dye(flow, start, end, walls, diffusivity, steps=50):
    options = {
        "walls": walls,
        "diffusion": jp.Diffusion(diffusivity=diffusivity),
        "dt": end / steps,
    }
    return jp.simulate(
        flow, UNIT, jp.Tracers(start), [0, 0.777 * end, end], model="stokes", **options
    )


def test_a_tiny_particle_settles_by_cunninghams_factor_and_diffuses_by_einsteins_law():
    result, factor = smoke(), 1 + 1.32 * (1.257 + 0.4 * np.exp(-1.1 / 1.32))
    mobility = factor / (6 * np.pi * 1.8e-5 * 5e-8)
    weight = 4 / 3 * np.pi * 5e-8**3 * (1e3 - 1.2) * 9.81
    assert_allclose(result.velocity[:, -1, 2], -mobility * weight, rtol=1e-9)
    assert mobility * weight == pytest.approx(8.8e-7, abs=3e-8)
    position, spreading = np.asarray(result.position), 2 * 1.380649e-23 * 293 * mobility
    assert_allclose((position**2).mean((0, 2))[1:], spreading * TIMES[1:], rtol=0.025)
    steps = np.diff(position, axis=1)
    assert_allclose((steps**2).mean((0, 2)), spreading * np.diff(TIMES), rtol=0.025)
    assert abs(np.corrcoef(steps.reshape(COUNT, -1).T) - np.eye(21)).max() < 0.035


def test_a_shear_stretches_the_cloud():
    position = np.asarray(smoke(jp.flows.shear(6.0)).position[:, -1])
    (xx, xz), (_, zz) = np.cov(position[:, ::2].T)
    assert (xx / zz, xz / zz) == pytest.approx((1 + 6**2 / 3, 6 / 2), rel=0.02)


def test_a_path_depends_only_on_the_seed_and_the_particle():
    whole = np.asarray(smoke().position)
    assert_allclose(smoke(count=37, tile=8).position, whole[:37], rtol=0, atol=1e-18)
    other = np.asarray(smoke(seed=1).position)
    assert abs(np.corrcoef(whole[:, -1, 0], other[:, -1, 0])[0, 1]) < 0.03


def test_the_generator_is_jaxs_and_float32_draws_the_same_numbers():
    key, count = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    assert_array_equal(draws.threefry(tuple(jnp.array(key)), *count), threefry_2x32(key, count))
    by_seed = jax.vmap(lambda seed: draws.normal(seed, jnp.arange(2), 7, 0, np.dtype("f8")))
    assert len(np.unique(by_seed(jnp.arange(3)))) == 3 * 4 * 2
    where = np.uint32(3), jnp.arange(2**16), 7, 0
    single, double = (draws.normal(*where, np.dtype(kind)) for kind in ("f4", "f8"))
    assert single.dtype == np.float32 and np.quantile(abs(single - double), 0.999) < 1e-4


def test_the_first_passage_to_a_plane_is_right_also_between_steps():
    walls = [jp.Wall((1e3, 0, 0), (-1, 0, 0), outlet=True), FLOOR]
    result = dye(STILL, np.tile([0, 0, 1.0], (COUNT, 1)), 4.0, walls, 1.0)
    times = np.geomspace(0.02, 4, 60)
    caught = (np.asarray(result.stop_time) <= times[:, None]).mean(axis=1)
    assert_allclose(caught, erfc(1 / np.sqrt(4 * times)), atol=0.015)
    stuck = np.asarray(result.status == jp.Status.DEPOSITED)
    assert_array_equal(result.wall, np.where(stuck, 1, -1))
    assert abs(result.stop_position[stuck, 2]).max() < 1e-12 <= np.nanmin(result.position[..., 2])
    assert_array_equal(np.isnan(result.position[:, 1, 0]), result.stop_time < result.time[1])

    with pytest.warns(jp.AccuracyWarning, match="released on wall 1"):
        dye(STILL, np.zeros((COUNT, 3)), 4.0, walls, 1.0)


def test_a_tube_lets_through_gormley_and_kennedys_share():
    flow = jp.AnalyticFlow(lambda x, t: jnp.array([2 * (1 - x[1] ** 2 - x[2] ** 2), 0, 0]))
    start = np.outer(np.sqrt(1 - np.sqrt(EVEN)), [0, 1, 0])  # in proportion to the flux
    pipe = jp.Wall(distance=lambda x: 1 - jnp.hypot(x[1], x[2]))
    walls = [pipe, jp.Wall((1000, 0, 0), (-1, 0, 0), outlet=True)]
    result = dye(flow, start, 3000.0, walls, 1e-4)
    exact = np.exp(-0.1 * np.array([3.6568, 22.305, 56.961])) @ [0.8191, 0.0975, 0.0325]
    escaped = np.asarray(result.status == jp.Status.ESCAPED)
    assert escaped.mean() == pytest.approx(exact, abs=0.015)
    assert_array_equal(result.wall == 1, escaped)
    assert_allclose(result.stop_position[escaped, 0], 1000, rtol=1e-12)

    with pytest.warns(jp.AccuracyWarning, match="Wall 0 is not flat"):
        dye(flow, start, 3000.0, walls, 1e-2)


def test_an_outlet_that_is_narrower_than_a_step_is_warned_of():
    slot = jp.Wall(distance=lambda x: jnp.hypot(x[0], x[2]) - 0.01, outlet=True)
    with pytest.raises(jp.AccuracyWarning, match="Wall 0 is not flat"):  # before the run
        dye(STILL, [[0, 0, 1.0]], 4.0, [slot], 1.0)


def test_a_step_that_blurs_the_drag_of_a_nearby_wall_is_warned_of():
    wall = jp.Wall((0, 0, -1e-7), (0, 0, 1), drag=True, roughness=1e-10)
    with pytest.raises(jp.AccuracyWarning, match="does not resolve the layer"):  # before the run
        smoke(count=1, walls=[wall])


def test_an_even_scatter_stays_even_in_a_diffusivity_that_varies():
    walls = [jp.Wall((0, 0, z), (0, 0, 1 - 2 * z), restitution=1) for z in (0, 1)]
    result = dye(STILL, np.outer(EVEN, [0, 0, 1]), 0.2, walls, lambda x, t: 0.02 + x[2] ** 2, 200)
    for height in np.asarray(result.position[:, 1:, 2]).T:
        assert_allclose(np.histogram(height, 4, (0, 1))[0], COUNT / 4, rtol=0.05)
        assert height.min() >= 0 and height.max() <= 1
    assert np.corrcoef(EVEN, height)[0, 1] < 0.85  # They have mixed.


def test_deposits_cross_the_layer_in_which_eddies_die_away():
    def run(layer):
        layer = np.array(layer)

        def diffusivity(x, t):
            return 1e-5 + x[2] ** 3 / (x[2] ** 2 + layer**2)

        return dye(STILL, np.tile([0, 0, 0.1], (COUNT, 1)), 4.0, [FLOOR], diffusivity)

    # In D = D₀ + z, the mean of exp(−s t) over the times of contact is K₀(2√(sD)) / K₀(2√(sD₀)).
    result, rates = run(1e-12), np.array([1.5, 4])
    time = np.where(result.wall == 0, result.stop_time, np.inf)
    exact = k0(2 * np.sqrt(rates * 0.1)) / k0(2 * np.sqrt(rates * 1e-5))
    assert_allclose(np.exp(-rates[:, None] * time).mean(axis=1), exact, rtol=0.07)

    with pytest.warns(jp.AccuracyWarning) as caught:
        run(0.02)
    said = " ".join(str(warning.message) for warning in caught)
    assert "does not resolve the layer" in said and "Rounding" not in said


@pytest.mark.parametrize("step", [0.1, 2.0, 1e4])
def test_a_sediment_has_the_barometric_height_at_any_step(step):
    # The flow stands for settling. The heights should be exponential, with a mean of 1.
    down = jp.LinearFlow(np.zeros((3, 3)), uniform=(0, 0, -1.0))
    floor = jp.Wall((0, 0, 0), (0, 0, 1), restitution=0)
    result = dye(down, np.outer(-np.log(EVEN), [0, 0, 1]), 50 * step, [floor], 1.0)
    height = np.asarray(result.position[:, -1, 2])
    assert (height.mean(), np.median(height)) == pytest.approx((1, np.log(2)), rel=0.03)


def test_what_cannot_work_is_refused_or_warned_of():
    with pytest.warns(jp.RangeWarning, match="far longer than the relaxation time"):
        smoke(radius=2e-5)
    with pytest.warns(jp.RangeWarning, match="2.9 times too high.*mean_free_path"):
        plain = jp.Fluid(1.2, 1.8e-5)
        jp.simulate(STILL, plain, jp.Spheres(5e-8, 1e3, (0, 0, 0)), [0, 1], model="stokes")
    for message, options in {
        "would bounce": {"radius": 1e-4, "walls": jp.Wall((0, 0, -1), (0, 0, 1), restitution=1)},
        "makes them random": {"accuracy": 1e-3},
        "must be a Diffusion": {"diffusion": 293.0},
        "this flow has none": {"diffusion": jp.Diffusion(diffusivity="nut")},
        "not be negative": {"diffusion": jp.Diffusion(diffusivity=lambda x, t: x[0] - 1)},
    }.items():
        with pytest.raises(jp.InputError, match=message):
            smoke(**options)
    for particles, model in ((jp.Tracers((0, 0, 0)), "stokes"), (jp.Spheres(1, 1, 0), "inviscid")):
        with pytest.raises(jp.InputError, match="gives no Brownian motion"):
            jp.simulate(STILL, AIR, particles, [0, 1], model=model, diffusion=jp.Diffusion(293.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"temperature": -5.0}, "temperature must be zero or positive"),
        ({"diffusivity": [1.0, 2.0]}, "one number"),
        ({"diffusivity": lambda x: 1.0}, "a point and a time"),
        ({"diffusivity": lambda x, t: x}, "one number"),
        ({"diffusivity": lambda x, t: 1.0 if x[0] > 0 else 2.0}, "jax.numpy"),
        ({"seed": -1}, "whole number"),
        ({"seed": 0.5}, "whole number"),
        ({"seed": jax.random.key(0)}, "whole number"),
        ({"schmidt": 0}, "positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Diffusion(**arguments)
