"""The program that a GPU gets, run on the CPU, against the CPU's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.scheme import blocks
from jaxparticles.scheme.state import Tile
from jaxparticles.solver import loop
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from tests.references import cellular

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

RADIUS, POSITION = np.linspace(0.1, 0.4, 7), np.random.default_rng(0).uniform(0, 1, (7, 3))
FLUID, TIMES = jp.Fluid(1.0, 1.0, (-1.0, 0, 0)), [0, 0.01, 0.77, 2.0]


@pytest.fixture
def taken(monkeypatch, on_cpu):
    """Let a small tile take blocks, and list the times that they are traced."""
    jax.config.update("jax_disable_most_optimizations", True)  # each module sets this anew
    calls, take_blocks = [], blocks.take_blocks
    monkeypatch.setattr(blocks, "_FEWEST_PARTICLES", 1)
    monkeypatch.setattr(blocks, "take_blocks", lambda *a: calls.append(1) or take_blocks(*a))
    return calls


def as_on_a_gpu(function, *arguments):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)
    return jax.jit(export(*arguments).call)


def spheres(radius=RADIUS, position=POSITION, **options):
    return jp.Spheres(radius, 2.0, position, (0.1, 0, 0), (0, 0.2, 0), **options)


def ending(x, t):
    """Cells that end at z = 1.2, which some of the particles reach."""
    return cellular(x, t) + jnp.array([0, 0, jnp.where(x[2] < 1.2, 0.3, jnp.nan)])


@pytest.mark.parametrize(
    ("flow", "model", "order"),
    [
        (jp.flows.rotation(3.0), "second-order", 4),  # matrices as weights, and modes that turn
        (jp.AnalyticFlow(ending), "maxey-riley", 5),
    ],
    ids=["waves", "stops"],
)
def test_blocks_and_single_steps_take_up_each_others_state(flow, model, order, taken):
    released = spheres(release=np.linspace(0, 0.6, 7))
    plan = make_plan(flow, FLUID, released, TIMES, Options(model=model, dt=0.02, order=order))
    initial = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], 7)), plan.initial())
    tile, schedule = eqx.filter_jit(Tile.of)(plan.problem, initial), plan.schedule(np.arange(7))
    start, structure = jax.tree.flatten(jax.jit(lambda: loop.begin(tile, schedule))())

    def advance(state, first, count):
        state = jax.tree.unflatten(structure, state)
        return jax.tree.leaves(loop.advance(tile, schedule, state, first, count))

    in_steps, in_blocks = jax.jit(advance), as_on_a_gpu(advance, start, 0, 1)
    expected = in_steps(start, 0, 5)
    found = in_blocks(in_steps(in_blocks(start, 0, 2), 2, 1), 3, 2)
    stopped = jax.tree.unflatten(structure, expected).stop < loop.NEVER
    assert taken and stopped.any() == (model == "maxey-riley") and not stopped.all()
    assert not np.array_equal(found[0], expected[0])  # or both would be the same program
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-13)


def test_blocks_keep_the_digits_of_float32(taken):
    def run(position):
        far = spheres(position=position)
        result = jp.simulate(jp.flows.shear(1.0), FLUID, far, TIMES, model="maxey-riley", dt=1e-3)
        return result.position, result.slip

    start = (POSITION + (1000, 0, 0)).astype(np.float32)
    position, slip = as_on_a_gpu(run, start)(start)
    in_steps = jax.jit(run)(start)
    assert taken and slip.dtype == np.float32
    np.testing.assert_allclose(position, in_steps[0], rtol=2e-7, atol=1e-6)
    np.testing.assert_allclose(slip, in_steps[1], atol=1e-7)


def test_blocks_carry_properties_and_record_forces(taken):
    def run(position):
        heat = jp.Evolving(lambda p: 50 * (p.velocity[0] - p.properties["heat"]), 1.0)
        options = {"record": ["forces", "acceleration"], "properties": {"heat": heat}, "dt": 0.02}
        moved = spheres(position=position)
        return jp.simulate(
            jp.flows.shear(1.0), FLUID, moved, TIMES, model="maxey-riley", **options
        ).recorded

    found, expected = as_on_a_gpu(run, POSITION)(POSITION), jax.jit(run)(POSITION)
    assert taken
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, atol=1e-11, err_msg=name)


def spread(radius, position=POSITION):
    moved = spheres(radius, position)
    return jp.simulate(jp.flows.shear(1.0), FLUID, moved, TIMES, model="stokes", dt=0.02).position


def test_blocks_have_forward_derivatives_under_vmap(taken):
    slopes = jax.vmap(jax.grad(lambda radius: (spread(radius) ** 2).sum()))
    radii = np.stack([RADIUS, RADIUS / 2])
    found = as_on_a_gpu(slopes, radii)(radii)
    assert taken
    np.testing.assert_allclose(found, jax.jit(slopes)(radii), rtol=1e-9)


def test_a_reverse_sweep_takes_no_blocks(taken):
    """Its two passes must agree on where each particle stops."""

    def has_blocks(function):
        return "platform_index" in str(jax.make_jaxpr(function)(RADIUS[:5], POSITION[:5]))

    assert has_blocks(spread)
    assert not has_blocks(jax.grad(lambda *given: spread(*given).sum(), (0, 1)))
