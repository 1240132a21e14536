"""Statistics by species, against all pairs and closed forms; and the particles that carry them."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import jaxparticles as jp
from jaxparticles.statistics import neighbours
from jaxparticles.statistics.pairs import as_box, count_pairs
from jaxparticles.statistics.reductions import Output

EDGES = np.array([0.02, 0.1, 0.25, 0.45])


def mixture():
    """Species 1 is empty, 3 has one particle, and all of 4 have stopped."""
    random = np.random.default_rng(0)
    position, velocity = random.uniform(-1, 2, (2, 400, 3))
    species = random.choice([0, 2, 4], 400, p=[0.6, 0.3, 0.1])
    position[(species == 4) | (random.random(400) < 0.1)] = np.nan
    species[0], position[0] = 3, 0.5
    return position, velocity, species


def all_pairs(position, velocity, first, second):
    """The distances and radial speeds between two groups in a unit box, each pair once."""
    present = np.isfinite(position[:, 0])
    i, j = np.nonzero(np.outer(first & present, second & present))
    i, j = (i[i < j], j[i < j]) if (first == second).all() else (i, j)
    apart = (position[j] - position[i] + 0.5) % 1 - 0.5
    distance = np.linalg.norm(apart, axis=1)
    return distance, abs(((velocity[j] - velocity[i]) * apart).sum(axis=1)) / distance, i, j


def saved_pairs(position, velocity, radius, species, later=None):
    """What a streamed run keeps of one save, at which the radii may have become `later`."""
    particles = jp.Spheres(radius, 1.0, np.zeros((len(position), 3)), species=species)
    plan = SimpleNamespace(particles=particles, problem=SimpleNamespace(halts_as=()))
    pairs = Output.read({"pairs": {"edges": EDGES, "box": 1.0}}).pairs
    recorded = {} if later is None else {"radius": later[:, None]}
    save = SimpleNamespace(
        position=position[:, None], velocity=velocity[:, None], recorded=recorded
    )
    return pairs.at(pairs.motion_of(save)[:, 0], plan)


@np.errstate(invalid="ignore")
def test_each_pair_of_species_has_the_statistics_of_all_its_pairs(monkeypatch):
    monkeypatch.setattr(neighbours, "_BLOCK", 70)
    position, velocity, species = mixture()
    radius = np.random.default_rng(1).uniform(0.02, 0.05, 400) * (1 + species / 2)
    found = jp.pair_statistics(position, velocity, EDGES, box=1.0, species=species)
    saved = saved_pairs(position, velocity, 1e-3, species, later=radius)
    assert found.count.shape == found.rdf.shape == found.radial_speed.shape == (5, 5, 3)
    for a, b in np.ndindex(5, 5):
        distance, speed, i, j = all_pairs(position, velocity, species == a, species == b)
        count = np.histogram(distance, EDGES)[0]
        assert_array_equal(found.count[a, b], count)
        assert_allclose(found.rdf[a, b], count / (len(i) * 4 / 3 * np.pi * np.diff(EDGES**3)))
        speeds = np.histogram(distance, EDGES, weights=speed)[0]
        assert_allclose(found.radial_speed[a, b], speeds / count)
        touch = radius[i] + radius[j]
        near = abs(distance / touch - 1) < 0.1
        assert saved["contact_count_by_species"][a, b] == near.sum()
        flux = (speed / 2 * (touch / distance) ** 2 / (0.2 * touch))[near].sum()
        assert_allclose(saved["collision_kernel_by_species"][a, b], flux / np.float64(len(i)))
    assert found.count[0, 3].sum() > 0 and saved["contact_count_by_species"][0, 2] > 0
    for values in vars(found).values():
        assert_array_equal(values, values.swapaxes(0, 1))
    for name, expected in saved_pairs(position, velocity, radius, None).items():
        assert_allclose(saved[name], expected, rtol=1e-12, equal_nan=False, err_msg=name)


def test_a_mixture_with_no_pairs_has_no_pooled_statistics():
    position = np.array([[0, 0, 0], [np.nan] * 3])
    saved = saved_pairs(position, position, 0.01, [0, 1])
    assert np.isnan([*saved["rdf"], *saved["radial_speed"], saved["collision_kernel"]]).all()
    assert not saved["pair_count"].any() and saved["rdf_by_species"].shape == (2, 2, 3)


def test_species_share_the_region_of_the_whole_cloud():
    position = np.random.default_rng(0).uniform(size=(3000, 3))
    found = jp.pair_statistics(position, position, [0, 0.05], species=position[:, 0] < 0.5)
    assert_allclose(found.rdf[..., 0], 2 * np.eye(2), atol=0.15)


@pytest.mark.parametrize("merging", [False, True])
def test_settling_gives_the_kernel_of_the_swept_cylinder(merging):
    """Γ = π(a₁ + a₂)² |v₁ − v₂|, also when the large drops have swept their paths clean."""
    position = np.random.default_rng(0).uniform(size=(60_000, 3))
    species = (np.arange(60_000) < 3000).astype(int)
    if merging:  # The small ones inside a large one or just above it are gone.
        tree, passed = KDTree(position, boxsize=1.0), position[:3000]
        for lag in (0, 0.001, 0.002):
            swept = np.concatenate(tree.query_ball_point(passed + [0, 0, lag], 0.015)).astype(int)
            position[swept[swept >= 3000]] = np.nan
    radius, velocity = np.where(species, 0.012, 0.003), np.outer(1 + 4 * species, [0, 0, -1])
    given = position, velocity, np.array([0, 1e-3]), as_box(1.0), radius, species, merging
    contacts = count_pairs(*given)[1]
    expected = np.pi * 0.015**2 * 4 * (1 - np.eye(2))
    assert_allclose(contacts.kernel, expected, rtol=3 / np.sqrt(contacts.pairs[0, 1]))
    assert contacts.pairs[0, 1] > 300


def test_a_runaway_is_named_in_python_and_left_out_of_a_run():
    position, velocity, _ = mixture()
    expected = saved_pairs(position[1:], velocity[1:], 0.01, None)["pair_count"]
    position[0, 1] = 1e200
    with pytest.raises(jp.InputError, match="position of particle 0 .* too large"):
        jp.pair_statistics(position, velocity, EDGES)
    with pytest.raises(jp.InputError, match="velocity of particle 0 .* too large"):
        jp.pair_statistics(velocity, position, EDGES)
    with pytest.raises(jp.InputError, match="box must not exceed"):
        jp.pair_statistics(velocity, velocity, EDGES, box=1e200)
    with pytest.warns(jp.AccuracyWarning, match="leave out"):
        assert_array_equal(saved_pairs(position, velocity, 0.01, None)["pair_count"], expected)
    position[:2] = [[1e150] * 3, [-1e150] * 3]
    with pytest.warns(jp.AccuracyWarning, match="ran away"):
        count = jp.pair_statistics(position, velocity, EDGES).count
    assert_array_equal(count, jp.pair_statistics(position[2:], velocity[2:], EDGES).count)


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ([0, -1, 0], "whole numbers from 0"),
        ([0, 0.5, 1], "not 0.5"),
        ([0, 1e30, 1], "whole numbers from 0"),
        ([0, np.nan, 1], "NaN"),
        (["ice", "ice", "water"], "real numbers"),
        ([[0, 1, 2]], "shape"),
        ([0, 1], "species has 2"),
    ],
)
def test_bad_species_are_named(species, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Tracers(np.eye(3), species=species)
    with pytest.raises(jp.InputError, match=message):
        jp.pair_statistics(np.eye(3), np.eye(3), [0, 1], species=species)


def test_labels_with_huge_gaps_are_refused_before_memory_runs_out():
    with pytest.raises(jp.InputError, match="without gaps"):
        jp.pair_statistics(np.eye(3), np.eye(3), [0, 1], species=[0, 1, 10**7])


def test_species_go_with_their_particles_through_slices_joins_and_traces():
    zeros, water = np.zeros((3, 3)), jp.Fluid(1000.0, 1e-3, gravity=(0, 0, -9.81))
    beads = jp.Spheres([1e-5, 2e-5, 3e-5], [2e3] * 3, zeros, zeros, zeros, species=[2, 0, 1])
    joined = jax.tree.map(lambda x: np.concatenate([x[1:], x[:1]]), beads)
    assert_array_equal(dataclasses.replace(joined, density=3e3).species, [0, 1, 2])
    assert jp.Bubbles(1e-4, 0.0, (0, 0, 0), species=[True, False]).count == 2

    def depth(particles):
        result = jp.simulate(jp.flows.shear(), water, particles, [0, 1], model="stokes", dt=0.1)
        return result.position[:, -1, 2].sum(), result

    slope, result = jax.jit(jax.grad(depth, has_aux=True))(joined)
    assert_allclose(slope.radius, -4 / 9 * 1e3 * 9.81 * joined.radius / 1e-3, rtol=2e-3)
    assert not slope.species.any()
    assert result.species.dtype == np.int32 and result.species.tolist() == [0, 1, 2]
