"""The interpolant of GridFlow: accuracy, smoothness, masks, ends and derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows import AnalyticFlow, GridFlow
from jaxparticles.flows.grid import table
from jaxparticles.status import Status


@eqx.filter_jit
def sample(flow, x, t):
    return jax.vmap(flow.sample)(x, jnp.broadcast_to(t, len(x)))


@eqx.filter_jit
def status(flow, x, t):
    return jax.vmap(flow.status)(x, jnp.broadcast_to(t, len(x)))


def smooth(x, y, z, t, xp=np):
    parts = xp.sin(2 * x + y - t + z), xp.cos(x - 2 * y + 2 * t), xp.exp(x * y - z) * xp.cos(t)
    return xp.stack(parts, -1)


def cubic(x, y, z, t, xp=np):
    return xp.stack([x**3 * y**2 - t**3 * z, y**3 * z**3 + x * t, x * y * z * t**2], -1)


def exactly(field, x, t, plane=False):
    flow = AnalyticFlow(lambda x, t: field(x[0], x[1], 0 if plane else x[2], t, jnp))
    return sample(flow, x, t)


def on_grid(field, axes, times=None):
    t, x, y, z = np.meshgrid(0 if times is None else times, *[*axes, 0][:3], indexing="ij")
    values = field(x, y, z, t)
    values = values[..., 0, :] if len(axes) == 2 else values
    return values[0] if times is None else values


def uneven(count, seed):
    nodes = np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, count))
    return (nodes - nodes[0]) / np.ptp(nodes)


def points(count=500, seed=0):
    random = np.random.default_rng(seed)
    return random.uniform(size=(count, 3)), random.uniform(size=count)


def assert_close(actual, expected, atol):
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=atol)


@pytest.mark.parametrize("limit", [0, 2**14, 2**26])
def test_cubics_are_exact_whichever_slopes_are_stored(monkeypatch, limit):
    monkeypatch.setattr(table, "TABLE_LIMIT", limit)
    monkeypatch.setattr(table, "SLAB", 1)
    axes, times = [uneven(7, 0), uneven(4, 1)[::-1], np.linspace(0, 1, 6)], uneven(8, 2)
    flow = GridFlow(axes, on_grid(cubic, axes, times), times)
    assert sum(flow.stored) == {0: 0, 2**14: 2, 2**26: 4}[limit]
    assert_close(sample(flow, *points()), exactly(cubic, *points()), 1e-11)


@pytest.mark.parametrize("masked", [None, "fixed", "moving"])
def test_the_interpolant_does_not_depend_on_storage_or_tracing(monkeypatch, masked):
    axes, times = [uneven(9, 0), np.arange(8) / 8], uneven(7, 1)
    velocity = np.random.default_rng(0).normal(size=(7, 9, 8, 2))
    if masked:
        velocity[slice(None) if masked == "fixed" else 3, 4] = np.nan

    def build(velocity):
        return GridFlow(axes, velocity, times, (False, True), period=(None, 1))

    expected = sample(build(velocity), *points())
    assert np.isfinite(expected.velocity).mean() > 0.5
    assert_close(sample(jax.jit(build)(velocity), *points()), expected, 1e-10)
    monkeypatch.setattr(table, "TABLE_LIMIT", 0)
    monkeypatch.setattr(table, "SLAB", 1)
    lean = build(velocity)
    assert lean.stored == (masked == "moving", masked is not None, False)
    assert_close(sample(lean, *points()), expected, 1e-10)


@pytest.mark.parametrize("masked", [False, True])
def test_order_holds_up_to_the_ends_and_the_mask(masked):
    x, t = points(20000)
    exact, errors = exactly(smooth, x, t, plane=True), []
    for count in (17, 65):
        s = np.linspace(0, 1, count)
        axes = [s, (s + s**2) / 2]
        velocity = on_grid(smooth, axes, s)
        if masked:
            velocity[:, np.hypot(axes[0][:, None] - 0.5, axes[1] - 0.5) < 0.2] = np.nan
        found = sample(GridFlow(axes, velocity, s), x, t)
        errors.append([np.nanmax(np.abs(a - b)) for a, b in zip(found, exact, strict=True)])
    order = np.log(np.divide(*errors)) / np.log(4)
    assert order[0] > 3.7 and order[1:].min() > 2.7


def track(flow, x, steps=200):
    """A light particle with Stokes drag and lift, by the classical Runge-Kutta method."""

    def rate(state, t):
        u, gradient, acceleration = flow.sample(state[0], t)
        slip = state[1] - u
        return jnp.stack([state[1], 2 * acceleration - 3 * slip + (gradient - gradient.T) @ slip])

    def step(state, t, h=0.25 / steps):
        a = rate(state, t)
        b = rate(state + h / 2 * a, t + h / 2)
        c = rate(state + h / 2 * b, t + h / 2)
        return state + h / 6 * (a + 2 * b + 2 * c + rate(state + h * c, t + h)), None

    return jax.lax.scan(step, jnp.stack([x, 0 * x]), jnp.arange(steps) * 0.25 / steps)[0]


def test_inertial_tracks_from_the_edge_converge_at_third_order():
    run = eqx.filter_jit(lambda flow, x: jax.vmap(lambda x: track(flow, x))(x))
    start = np.linspace([0.1, 0, 0], [0.6, 0, 0], 9)
    exact = run(AnalyticFlow(lambda x, t: smooth(x[0], x[1], 0, t, jnp)), start)
    errors = []
    for count in (9, 33):
        s = np.linspace(0, 1, count)
        flow = GridFlow([s, s], on_grid(smooth, [s, s], s / 4), s / 4)
        errors.append(np.abs(run(flow, start) - exact).max())
    assert errors[0] / errors[1] > 4**3


def holed(seed=0):
    random = np.random.default_rng(seed)
    axes, times = [uneven(14, 1), uneven(13, 2)], uneven(6, 3)
    velocity = random.normal(size=(6, 14, 13, 2))
    velocity[random.uniform(size=(6, 14, 13)) < 0.1] = np.nan
    return axes, velocity, times


@pytest.mark.parametrize("along", range(3))
def test_the_gradient_is_continuous_between_cells_in_masked_noise(along):
    axes, velocity, times = holed()
    flow, sides = GridFlow(axes, velocity, times), []
    for shift in (-1e-9, 1e-9):
        x, t = points(2000)
        (x[:, 0], x[:, 1], t)[along][:] = np.resize([*axes, times][along][1:-1], 2000) + shift
        sides.append(sample(flow, x, t))
    for a, b in zip(*sides, strict=True):
        assert np.isfinite(a - b).mean() > 0.15
        assert np.nanmax(np.abs(a - b)) < 1e-4


def test_every_valid_node_returns_its_value_and_every_whole_cell_is_usable():
    axes, velocity, times = holed()
    flow = GridFlow(axes, np.ma.masked_equal(np.nan_to_num(velocity, nan=99), 99), times)
    t, x, y = (a.ravel() for a in np.meshgrid(times, *axes, indexing="ij"))
    found = sample(flow, np.stack([x, y, y + 7], 1), t).velocity
    np.testing.assert_allclose(found[:, :2], velocity.reshape(-1, 2), atol=1e-12)
    assert np.nanmax(np.abs(found[:, 2])) == 0

    middles = [(a[1:] + a[:-1]) / 2 for a in (times, *axes)]
    t, x, y = (a.ravel() for a in np.meshgrid(*middles, indexing="ij"))
    cells = np.lib.stride_tricks.sliding_window_view(velocity[..., 0], (2, 2, 2))
    expected = np.where(np.isnan(cells.sum((3, 4, 5))), Status.MASKED, Status.OK).ravel()
    np.testing.assert_array_equal(status(flow, np.stack([x, y, y], 1), t), expected)


def test_nan_beyond_two_nodes_changes_neither_results_nor_derivatives(on_cpu):
    """To the last bit, which a GPU's sums in a varying order would not give."""
    axes = [np.linspace(0, 1, 21)] * 2
    whole = on_grid(smooth, axes)
    island = np.full_like(whole, np.nan)
    island[7:13, 7:13] = whole[7:13, 7:13]
    x = 0.45 + 0.05 * points(20)[0]

    def loss(velocity, x):
        return sum((part**2).sum() for part in sample(GridFlow(axes, velocity), x, 0.0))

    derivative = jax.jit(jax.value_and_grad(loss, (0, 1)))
    for a, b in zip(*(jax.tree.leaves(derivative(v, x)) for v in (whole, island)), strict=True):
        np.testing.assert_array_equal(a, b)
    assert_close(*(sample(GridFlow(axes, v), x, 0.0) for v in (whole, island)), 0)


def test_a_thin_wall_keeps_its_two_sides_apart():
    axes = [np.arange(11.0), np.arange(4.0)]
    velocity = np.ones((11, 4, 2))
    velocity[5], velocity[6:] = np.nan, -1
    found = sample(GridFlow(axes, velocity), np.array([[3.7, 1, 0], [6.3, 1, 0]]), 0.0)
    np.testing.assert_allclose(found.velocity[:, 0], [1, -1], atol=1e-15)


def test_undefined_points_give_nan_a_status_and_finite_derivatives():
    axes, times = [np.linspace(0, 1, 6)] * 2, np.linspace(0, 0.3, 4)
    velocity = on_grid(smooth, axes, times)
    velocity[:, 4, 4, 1] = np.nan
    cases = [
        ([0.1, 0.1, 1e9], 0.1 + 0.2, Status.OK),
        ([1 + 2e-16, -1e-17, 0], 0.0, Status.OK),
        ([1 + 1e-6, 0.1, 0], 0.1, Status.LEFT_DOMAIN),
        ([np.nan, 0.1, 0], 0.1, Status.LEFT_DOMAIN),
        ([0.1, -np.inf, 0], 0.1, Status.LEFT_DOMAIN),
        ([0.1, 0.1, 0], 0.3 + 1e-6, Status.LEFT_TIME_RANGE),
        ([0.1, 0.1, 0], -1e-6, Status.LEFT_TIME_RANGE),
        ([0.61, 0.99, 0], 0.1, Status.MASKED),
    ]
    x, t, expected = map(np.array, zip(*cases, strict=True))
    flow = GridFlow(axes, velocity, times)
    np.testing.assert_array_equal(status(flow, x, t), expected)
    for part in sample(flow, x, t):
        assert np.isfinite(part[:2]).all() and np.isnan(part[2:]).all()

    def loss(velocity, x, t):
        return sum(map(jnp.nansum, sample(GridFlow(axes, velocity, times), x, t)))

    for derivative in jax.jit(jax.grad(loss, (0, 1, 2)))(velocity, x, t):
        assert np.isfinite(derivative).all() and np.any(derivative != 0)


def test_the_derivative_with_respect_to_the_field_matches_differences():
    axes, velocity, times = holed()
    direction = np.random.default_rng(1).normal(size=velocity.shape)

    def loss(velocity):
        return jnp.nansum(sample(GridFlow(axes, velocity, times), *points(50)).acceleration)

    difference = (loss(velocity + 1e-3 * direction) - loss(velocity - 1e-3 * direction)) / 2e-3
    derivative = jax.jit(jax.grad(loss))(velocity)
    assert np.vdot(derivative, direction) == pytest.approx(float(difference), rel=1e-9)


@pytest.mark.parametrize("limit", [0, 2**26])
def test_every_higher_derivative_of_a_cubic_is_exact(monkeypatch, limit):
    monkeypatch.setattr(table, "TABLE_LIMIT", limit)
    axes, x = [uneven(7, 0), uneven(5, 1)], np.array([0.3, 0.6, 0])

    @eqx.filter_jit
    def derivatives(flow):
        second = jax.jacrev(lambda x: flow.sample(x, 0.0).gradient)
        return jax.jacfwd(lambda x: (second(x), jax.jacfwd(second)(x)))(x), second(x)

    found = derivatives(GridFlow(axes, on_grid(cubic, axes)))
    exact = derivatives(AnalyticFlow(lambda x, t: cubic(x[0], x[1], 0, t, jnp)))
    assert np.abs(exact[0][1]).max() > 1
    assert_close(jax.tree.leaves(found), jax.tree.leaves(exact), 1e-9)


def test_mapped_fields_keep_their_own_values():
    axes, (x, t), scales = [uneven(7, 0), uneven(5, 1)], points(6), np.array([2.0, -3, 5])
    fields = np.multiply.outer(scales, on_grid(cubic, axes))
    found = jax.jit(jax.vmap(lambda field: sample(GridFlow(axes, field), x, t).velocity))(fields)
    assert_close(found, np.multiply.outer(scales, cubic(*x.T[:2], 0 * t, 0 * t)), 1e-12)


def test_the_program_does_not_grow_with_the_field():
    sizes = []
    for count in (8, 40):
        axes = [np.linspace(0, 1, count)] * 3
        sizes.append(len(sample.lower(GridFlow(axes, on_grid(smooth, axes)), *points()).as_text()))
    assert sizes[1] < 1.05 * sizes[0]


def test_other_values_and_times_share_a_compilation():
    axes, traces = [np.linspace(0, 1, 5)] * 2, []
    traced = eqx.filter_jit(lambda flow: traces.append(flow.times.shape))
    for times in (np.arange(6.0), 0.1 * np.arange(7, 13), 3 + uneven(6, 0)):
        traced(GridFlow(axes, on_grid(smooth, axes, times), times))
    assert len(traces) == 1


def single(tree):
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype.kind == "f" else a, tree)


def test_float32_loses_nothing_to_an_offset_but_the_position_itself():
    s = uneven(9, 0)
    flow = GridFlow([s + 500.123456, s], on_grid(smooth, [s, s], s), s + 77.7)
    x, t = points()
    x, t = single((x + [500.123456, 0, 0], np.append(t[1:], 1) + 77.7))
    found = sample(single(flow), x, t)
    assert found.gradient.dtype == np.float32 and np.isfinite(found.gradient).all()
    assert_close([found.velocity[:-1]], [sample(flow, x.astype(float), t).velocity[:-1]], 2e-6)


def test_float32_warns_of_times_it_cannot_resolve():
    s = np.linspace(0, 1, 4)
    flow = GridFlow([s, s], np.ones((4, 4, 4, 2)), 1.45e9 + 3600 * s)
    with pytest.warns(AccuracyWarning, match="Subtract"):
        flow(np.zeros(3, np.float32), np.float32(1.45e9))


def test_attributes_read_as_given():
    axes, velocity, times = holed()
    axes[1] = axes[1][::-1]
    flow = GridFlow(axes, velocity, times)
    assert_close([*flow.axes, flow.velocity, flow.times], [*axes, velocity, times], 0)
    assert GridFlow(axes, velocity[0]).times is None


def test_time_scale_is_the_shortest_of_three():
    x, y = np.linspace(0, 10, 3), np.linspace(-0.1, 0.1, 3)
    shear = np.zeros((3, 3, 2))
    shear[..., 0] = 4 * y
    assert GridFlow([x, y], shear).time_scale() == pytest.approx(1 / 4)
    shear[0, 0] = np.nan
    assert GridFlow([x, y], shear + [0, 2]).time_scale() == pytest.approx(0.1 / 2)
    assert GridFlow([x, y], [shear] * 3, [0, 1, 1.01]).time_scale() == pytest.approx(0.01)
    assert GridFlow([x, y], 0 * shear).time_scale() is None
    assert jax.jit(lambda v: GridFlow([x, y], v).time_scale())(shear) is None


X, Y, FIELD = np.arange(4.0), np.arange(5.0), np.ones((4, 5, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"axes": [X]}, r"\(x, y\) or"),
        ({"axes": np.meshgrid(X, Y)}, "1-D"),
        ({"axes": [X, [0, 1, 1, 2, 3]]}, "y axis must rise or fall"),
        ({"axes": [[0, 0, 1, 2], Y]}, "x axis must rise or fall"),
        ({"axes": [[0, 1, np.nan, 3], Y]}, "NaN"),
        ({"axes": [Y, X]}, "indexing='ij'"),
        ({"axes": [X, Y, X], "velocity": np.ones((4, 5, 4, 2))}, "missing component"),
        ({"velocity": np.ones((3, 4, 5, 2))}, "give times"),
        ({"velocity": FIELD[None], "times": [0.0]}, "two or more"),
        ({"velocity": FIELD * np.nan}, "every node"),
        ({"velocity": FIELD * np.inf}, "infinite"),
        ({"velocity": FIELD * 1j}, "real numbers"),
        ({"periodic": [True]}, "each of the 2 axes"),
        ({"periodic": "x"}, "True or False"),
        ({"periodic": (0, 1)}, "True or False"),
        ({"period": 5}, "make it periodic"),
        ({"periodic": True, "period": 3.5}, "nodes span 4"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        GridFlow(**{"axes": [X, Y], "velocity": FIELD} | change)
