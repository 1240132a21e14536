"""A field that is split among devices. `test_devices.py` runs these in a process of their own."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxparticles as jp
from experiments.benchmarks.programs import device_bytes, program_of
from jaxparticles.flows.turbulence import modes, splines
from tests.turbulence.solved import LENGTH, assert_alike, eddies, grains

FLUID, TIMES = jp.Fluid(1.0, 1.0, (0, 0, -1.0)), np.linspace(0, 1, 5)
OPTIONS = {"model": "stokes", "dt": 1 / 64}


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(compilation):
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def flows():
    """A whole one and a split one, each with its own spin-up."""
    options = {"dissipation": 1.0, "cells": 16, "parcel": 50, "forcing": "random"}
    return [jp.flows.isotropic(FLUID, split=split, **options) for split in (False, True)]


def drops(width):
    """Four devices do not share them evenly."""
    position = np.random.default_rng(0).uniform(0, 28, (50, 3)) * [width, 1, 1]
    return jp.Spheres(0.05, 100.0, position, slip=(-1.0, 0, 0))


@pytest.mark.parametrize("width", [1, 0.01], ids=["scattered", "in one slab"])
def test_a_split_run_with_feedback_equals_a_whole_one(flows, width):
    whole = jp.simulate(flows[0], FLUID, drops(width), TIMES, **OPTIONS)
    split = jp.simulate(flows[1], FLUID, drops(width), TIMES, devices=jax.devices(), **OPTIONS)
    assert_alike(split, whole)
    assert (split.status == jp.Status.OK).all()
    assert abs(whole.carrier.mean_velocity[-1, 2]) > 1e-3
    assert split.carrier.flow.split and isinstance(split.carrier.flow.velocity, np.ndarray)


def test_a_run_goes_on_with_another_number_of_devices(flows, tmp_path):
    given = tmp_path / "run.nc", flows[1], FLUID, drops(1)
    for saves, count in ((3, 4), (5, 2)):
        devices = jax.devices()[:count]
        jp.simulate_to_file(*given, TIMES[:saves], devices=devices, resume=True, **OPTIONS)
    resumed = jp.read_result(given[0])
    # Any extension changes the estimate of the error a little, whether it is split or not.
    assert_alike(resumed, jp.simulate(flows[0], FLUID, drops(1), TIMES, **OPTIONS), ["step_error"])
    assert resumed.carrier.flow.split


def test_each_device_needs_under_45_percent_of_the_memory(flows):
    """A slab of four planes has three more beside it, so larger grids do better."""
    given = FLUID, drops(1), TIMES
    whole = program_of(lambda: jp.simulate(flows[0], *given, **OPTIONS))
    split = program_of(lambda: jp.simulate(flows[1], *given, devices=jax.devices(), **OPTIONS))
    assert device_bytes(split) < 0.45 * device_bytes(whole)
    cube = r"\[[\d,]*(16,16,16|16,16,9|19,19,19)[\d,]*\]"
    assert re.search(cube, whole.as_text()) and not re.search(cube, split.as_text())


def test_derivatives_reach_across_slabs():
    def felt(field, position):
        spectrum = modes.to_spectrum(field)
        spectrum += splines.spread(position, position, spectrum, LENGTH)
        flow = splines.snapshot(modes.projected(spectrum), LENGTH)
        return flow._at_points(lambda flow, x, t: flow(x, t), position, np.zeros(1))

    def with_slopes(function):
        field, position = np.moveaxis(eddies(), -1, 0), grains(12).position.T / [[2], [1], [1]]
        loss = jax.value_and_grad(lambda *given: (function(*given) ** 2).sum(), (0, 1))
        return jax.tree.leaves(jax.jit(loss)(field, position))

    mesh, spec = Mesh(np.array(jax.devices()), ("slabs",)), PartitionSpec(None, "slabs")
    split = jax.shard_map(felt, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    for found, expected in zip(with_slopes(split), with_slopes(felt), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12 * abs(expected).max())


def test_a_particle_without_a_position_is_in_no_slab():
    spectrum = modes.to_spectrum(np.moveaxis(eddies(), -1, 0))
    position = grains(8).position.T * [1, np.nan, 1, 1, 1, 1, 1, 1]

    def sampled(spectrum, position):
        return splines.snapshot(spectrum, LENGTH).sample_particles(position, None).velocity

    mesh, spec = Mesh(np.array(jax.devices()), ("slabs",)), PartitionSpec(None, "slabs")
    specs = PartitionSpec(None, None, "slabs"), spec
    split = jax.shard_map(sampled, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)
    found, expected = (jax.jit(function)(spectrum, position) for function in (split, sampled))
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert np.isnan(found).sum() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dt": 0.1}, "Use 2 of the devices, or 18 cells"), ({"accuracy": 1e-3}, "pilot runs")],
)
def test_what_a_split_field_cannot_do_is_refused(flows, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(
            flows[1], FLUID, drops(1), TIMES, model="stokes", devices=jax.devices()[:3], **options
        )
