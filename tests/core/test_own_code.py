"""Users' functions and classes, called again with one thing changed, as in a notebook."""

import functools
import inspect
from dataclasses import fields

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from jaxparticles.forces import terms
from jaxparticles.forces.local import Load
from jaxparticles.forces.state import ModelState
from jaxparticles.numerics.functions import frozen
from jaxparticles.solver import loop
from jaxparticles.solver.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")

UNIT, STILL, X = jp.Fluid(1.0, 1.0), jp.flows.shear(0.0), np.array([1.0, 0, 0])
BEAD = jp.Spheres(1e-4, 1.0, np.zeros(3))
SPEED, SETTINGS, ARRAY = 0.0, {"speed": 0.0}, np.zeros(1)


def set_speed(value):
    global SPEED
    SPEED = SETTINGS["speed"] = ARRAY[0] = Held.speed = value


def speed():
    """Each of the four ways must be up to date for the mean to be."""
    return (SPEED + SETTINGS["speed"] + jnp.asarray(ARRAY)[0] + Held.speed) / 4


class Held:
    speed = 0.0

    def __call__(self, x, t):
        return speed() * X


class Stream(jp.flows.Flow):
    def __call__(self, x, t):
        return speed() * X


class Pushed(jp.models.Stokes):
    def force(self, at):
        load = super().force(at)
        return load._replace(terms={"push": load.drag * speed() * X[:, None]})


def run(flow=STILL, model="stokes", particles=BEAD, times=(0, 1), **options):
    return jp.simulate(flow, UNIT, particles, times, model=model, **options)


def push(particle):
    return 6 * np.pi * particle.radius * speed() * X


UNIFORM = jp.LinearFlow(np.zeros((3, 3)), 9 * X)
WAYS = {
    "object": functools.partial(run, jp.AnalyticFlow(Held())),
    "uniform": functools.partial(run, jp.flows.shear(0.0, lambda t: speed() * X)),
    "subclass": functools.partial(run, Stream()),
    "sum": functools.partial(run, jp.flows.abc(a=0.0, b=0.0, c=0.0) + Stream()),
    "force": functools.partial(run, model=jp.models.Stokes(forces=push)),
    "model": functools.partial(run, model=Pushed()),
}


@pytest.fixture
def traces(monkeypatch):
    """An entry for each time that the time loop is traced."""
    calls, take_steps = [], loop.take_steps
    monkeypatch.setattr(loop, "take_steps", lambda *a: calls.append(1) or take_steps(*a))
    return calls


@pytest.mark.parametrize("way", WAYS)
def test_a_changed_global_is_seen(way, traces):
    counts = []
    for value in (2.0, 3.0, 2.0):
        set_speed(value)
        assert WAYS[way]().position[0, -1, 0] == pytest.approx(value, rel=1e-6)
        counts.append(len(traces))
    # Only a method of a user's class needs a compilation for each value.
    assert counts[2] == counts[1] == counts[0] + (way in ("subclass", "sum", "model"))


def test_so_it_is_by_a_wall_a_rate_a_record_and_loads(traces):
    wall = jp.Wall(distance=lambda x: speed() - x[0])
    options = {"walls": [wall], "record": {"seen": lambda p: speed()}}
    options["properties"] = {"grown": jp.Evolving(lambda p: speed(), 0.0)}
    for value in (2.0, 3.0):
        set_speed(value)
        result = run(UNIFORM, times=[0, 0.1, 1], **options)
        assert result.stop_position[0, 0] == pytest.approx(value - 1e-4)
        assert_allclose([result.recorded["seen"][0, 1], 10 * result.recorded["grown"][0, 1]], value)
        force = jp.loads(STILL, UNIT, 1.0, [1.0], slip=0, model=Pushed()).force
        assert force[0, 0] == pytest.approx(6 * np.pi * value)
    assert len(traces) == 1


def test_a_new_lambda_with_the_same_body_shares_its_compilation(traces):
    for value in (0.5, 0.7, 0.7):
        flow = jp.AnalyticFlow(
            lambda x, t, v=value: jnp.where(x[1] > -0.5, v, 0.1) * jax.nn.relu(X)
        )
        assert run(flow).position[0, -1, 0] == pytest.approx(value)
    assert len(traces) == 1


def test_small_changes_to_a_small_run_share_its_compilation(traces):
    for count, saves, speed, steps in [(1, 4, 1.0, 256), (7, 60, 2.0, 100), (100, 11, 0.5, 900)]:
        flow = jp.AnalyticFlow(lambda x, t, speed=speed: speed * jnp.cos(t + x[1]) * X)
        beads, times = jp.Spheres(0.1, 1.0, np.zeros((count, 3))), np.linspace(0, 1, saves)
        result = jp.simulate(flow, UNIT, beads, times, model="maxey-riley", dt=1 / steps)
        assert_allclose(result.position[..., 0], [speed * np.sin(times)] * count, atol=1e-7)
    assert len(traces) == 1


def test_a_stepper_keeps_the_numbers_that_it_was_built_with():
    flow, steppers = jp.AnalyticFlow(Held()), []
    for value in (2.0, 3.0):
        set_speed(value)
        steppers.append(jp.Stepper(flow, UNIT, BEAD, 0.0, 1.0, model="stokes"))
    assert_allclose([stepper.init().velocity[0, 0] for stepper in steppers], [2, 3])


def test_a_method_may_read_a_tracer():
    def end(value):
        set_speed(0.0)
        Held.speed = 4 * value
        return run(Stream(), dt=0.1).position[0, -1, 0] ** 2

    try:
        assert jax.grad(end)(1.5) == pytest.approx(3.0)
    finally:
        set_speed(0.0)


def test_functions_that_differ_anywhere_do_not_pass_as_equal():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return function

    table = np.arange(3.0)
    functions = [
        *(lambda x, n=n: x**n for n in (2, 3, 2.5)),
        *(lambda x, i=i: x[i] * x for i in (0, 1)),
        *(jax.jit(lambda x, c=c: c * table * x) for c in (2.0, 3.0)),
        *(lambda x, c=c: jax.lax.fori_loop(0, 2, lambda _, y: c * y, x) for c in (2.0, 3.0)),
        *(lambda x, c=c: jax.random.normal(jax.random.key(c), (3,)) * x for c in (1, 2)),
        *(lambda x, c=c: x - c for c in (0.0, 1.0, -1.0, 2.0, 3.0)),
        lambda x: 2.0 - x,
        *map(with_slope, (2.0, 3.0)),
    ]
    both, x = eqx.filter_jit(lambda f, x: jax.jvp(f, (x,), (x,))), jnp.array([0.5, 1.5, 2.5])
    for function in functions:
        assert_allclose(both(frozen(function, x), x), jax.jvp(function, (x,), (x,)), rtol=1e-12)


class Counted(ModelState):
    elapsed: jax.Array

    def advanced(self, at, step):
        return Counted(self.elapsed + step.dt * step.coeffs.length), lambda at: 0.0


class Mine(jp.models.Stokes):
    """An added mass that varies by particle, a plain number as the spin's drag, and a clock."""

    def force(self, at):
        drag = terms.stokes_drag(at.body, self.surface)
        lift = drag * at.time * jnp.eye(3, dtype=at.slip.dtype)[:, 2:]
        return Load(drag, inertia=10 * at.body.radius, terms={"lift": lift})

    def moment(self, at):
        return Load(drag=1.0)

    def start(self, at, flow, memory):
        return Counted(0 * at.slip[0])


def test_a_model_of_ones_own_is_right_in_float32_and_resumes(tmp_path):
    radius, times = np.array([0.1, 0.2]), 20 + np.linspace(0, 0.2, 5)
    spheres = jp.Spheres(radius, 10.0, np.float32([0.5, 0.4, 0]), slip=(0, 0, 1.0), slip_spin=X)
    given = tmp_path / "run.nc", jp.flows.double_gyre(), UNIT, spheres
    for saves in (3, 5):
        jp.simulate_to_file(*given, times[:saves], model=Mine(), dt=1e-3, resume=True)
    result, age = jp.read_result(given[0]), times - 20
    lag = ((10 + 10 * radius) * radius**2 / 4.5)[:, None]
    assert_allclose(result.slip[..., 2], times - lag + (lag - 19) * np.exp(-age / lag), rtol=1e-4)
    assert_allclose(result.spin[..., 0], [np.exp(-age / 4)] * 2, rtol=1e-5)
    loads = jp.loads(STILL, UNIT, 0.1, [1.0], slip=lambda t: t * X, model=Mine())
    assert loads.terms["added_mass"][0, 0] == pytest.approx(-4 / 3 * np.pi * 1e-3)


@pytest.mark.parametrize(
    ("entry", "lacks"),
    [
        (jp.simulate, set()),
        (jp.Stepper, set()),
        (jp.simulate_to_file, {"like"}),
        (jp.fit, {"like", "record", "diffusion", "collisions"}),
        (jp.log_likelihood, {"record", "diffusion", "collisions"}),
    ],
)
def test_every_entry_point_takes_every_option_that_can_serve_it(entry, lacks):
    arguments = inspect.signature(entry).parameters
    assert {option.name for option in fields(Options)} - set(arguments) == lacks
    for option in fields(Options)[1:]:
        assert option.name in lacks or arguments[option.name].default is option.default
