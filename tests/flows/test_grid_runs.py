"""Whole runs in a gridded flow, against the cellular reference trajectory."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.status import Status

CASE = json.loads((Path(__file__).parents[1] / "reference/trajectories.json").read_text())[
    "cellular"
]


def cellular(count):
    nodes, times = np.arange(count) * 2 * np.pi / count, np.linspace(0, 5, 2 * count + 1)
    t, x, y = np.meshgrid(times, nodes, nodes, indexing="ij")
    xi = x + 0.3 * np.sin(2 * t)
    return nodes, np.stack([np.sin(xi) * np.cos(y), -np.cos(xi) * np.sin(y)], -1), times


def run(nodes, velocity, times, dt, periodic=True):
    return jp.simulate(
        jp.flows.GridFlow((nodes, nodes), velocity, times, periodic),
        jp.Fluid(CASE["fluid_density"], CASE["viscosity"], CASE["gravity"]),
        jp.Spheres(CASE["radius"], CASE["particle_density"], [CASE["initial_position"]]),
        CASE["time"],
        model=CASE["model"],
        dt=dt,
    )


def test_the_reference_run_converges_at_third_order_or_better():
    errors = []
    for count in (16, 32, 64):
        result = run(*cellular(count), dt=0.002)
        assert result.status[0] == Status.OK
        errors.append(np.abs(result.position[0] - np.array(CASE["position"])).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 3


def test_nan_away_from_the_track_changes_neither_the_result_nor_its_derivative():
    nodes, whole, times = cellular(24)
    masked = whole.copy()
    masked[:, 15:] = masked[:, :, 15:] = np.nan

    def end(velocity):
        return run(nodes, velocity, times, dt=0.05, periodic=False).position[0, -1].sum()

    derivative = jax.jit(jax.value_and_grad(end))
    for a, b in zip(derivative(whole), derivative(masked), strict=True):
        assert np.isfinite(a).all() and np.any(a != 0)
        np.testing.assert_array_equal(a, b)


def test_a_particle_stops_at_a_mask():
    nodes, velocity, times = cellular(24)
    velocity[:, :, 8] = np.nan
    assert run(nodes, velocity, times, dt=0.05).status[0] == Status.MASKED


@pytest.mark.filterwarnings("ignore::jaxparticles.StoppedWarning")
@pytest.mark.parametrize("is_sum", [False, True])
def test_a_long_step_does_not_carry_a_particle_over_masked_cells(is_sum):
    """A thin obstacle on a refined grid, and a diagonal stream of many cells in each step."""
    axis = np.r_[np.arange(0, 20.0, 2), 20, 20.1, 20.2, np.arange(22.0, 64, 2)]
    field = np.ones((len(axis), len(axis), 2)) * (not is_sum)
    field[11, 4:8] = np.nan
    flow = jp.GridFlow((axis, axis), field)
    flow = jp.LinearFlow(np.zeros((3, 3)), (1.0, 1.0, 0)) + flow if is_sum else flow
    offset = np.linspace(-16.05, -0.05, 33)
    tracers = jp.Tracers(np.column_stack([17 + 0 * offset, 17 + offset, 0 * offset]))
    result = jp.simulate(flow, jp.Fluid(1, 1), tracers, [0, 40], model="stokes", dt=2.5)
    # The masked cells span x from 20 to 20.2 and y from 6 to 16.
    hits = (20.2 + offset > 6) & (20 + offset < 16)
    np.testing.assert_array_equal(result.status, np.where(hits, jp.Status.MASKED, jp.Status.OK))
    assert np.all(abs(result.stop_position[hits, 0] - 20.1) <= 0.1)
