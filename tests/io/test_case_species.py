"""The three ways in which a case gives species: a list, a table for each, and a column."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxparticles import InputError
from jaxparticles.io.cases.case import read_case

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BEADS = "radius = 1e-4\ndensity = 1100\n"
NEXT = "\n[[particles.species]]\n"
FROM_FILE = BEADS + 'position = "start.csv"\n'


@pytest.fixture
def read(saved):
    def case(keys, table="x,y\n1,2\n"):
        saved(table, "start.csv")
        tables = '[flow]\nkind = "shear"\n[fluid]\ndensity = 1000\nviscosity = 1e-3\n'
        tables += f'[run]\nmodel = "stokes"\nend = 1\n[particles]\n{keys}\n'
        return read_case(saved(tables, "a.toml"))

    return case


def test_each_species_takes_the_keys_that_it_does_not_give(read):
    def particles(count):
        shared = BEADS + "position = { low = 0, high = 1 }"
        return read(
            f"{shared}{NEXT}count = {count}{NEXT}radius = [2e-4, 3e-4]\nslip = [1, 0, 0]"
        ).particles

    found = particles(3)
    assert_array_equal(found.species, [0, 0, 0, 1, 1])
    assert_array_equal(found.radius, [1e-4, 1e-4, 1e-4, 2e-4, 3e-4])
    assert_array_equal(found.slip[:, 0], found.species)
    assert len(np.unique(found.position)) == 15
    assert_array_equal(particles(4).position[[0, 1, 2, 4, 5]], found.position)


def test_species_may_start_apart_and_at_other_times(read):
    first, second = (
        f"{NEXT}position = [{n}, 0, 0]\nrelease = {n / 4}\ncount = {n}" for n in (1, 2)
    )
    case = read(f'kind = "tracers"{first}{second}')
    assert case.has_position and case.particles.release == (0.25, 0.5, 0.5)
    assert_array_equal(case.particles.position[:, 0], [1, 2, 2])
    thrown = read(f"{BEADS}velocity = [1, 0, 0]{NEXT}{NEXT}velocity = [2, 0, 0]")
    assert not thrown.has_position and thrown.particles.velocity[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        (FROM_FILE, "x,y,Species\n1,2,1\n3,4,0\n"),
        ('kind = "tracers"\nposition = "start.csv"', "species id,x,y,z\n1,1,2,3\n0,3,4,5\n"),
        (BEADS + 'position = { file = "start.csv", columns.species = "k" }', "x,y,k\n1,2,1\n3,4,0"),
        (FROM_FILE + "species = [1, 0]", "x,y\n1,2\n3,4\n"),
    ],
)
def test_a_column_or_a_list(read, keys, table):
    assert_array_equal(read(keys, table).particles.species, [1, 0])


@pytest.mark.parametrize("cell", ["ice", "0.5", "-1", ""])
def test_a_column_of_something_else_is_left_out_unless_it_was_named(read, cell):
    table = f"x,species,y\n1,{cell},2\n3,1,4\n"
    with pytest.warns(UserWarning, match="'species' .*is not used"):
        assert read(FROM_FILE, table).particles.species is None
    named = BEADS + 'position = { file = "start.csv", columns.species = "%s" }'
    assert read(named % "none", table).particles.species is None
    with pytest.raises(InputError, match="cannot be the species"):
        read(named % "species", table)


def test_the_key_wins_over_the_column(read):
    with pytest.warns(UserWarning, match="gives species"):
        assert read(FROM_FILE + "species = 2", "x,y,species\n1,2,0\n").particles.species == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("species = { low = 0, high = 3 }", "double brackets"),
        ("count = 3\nspecies = [0, 1]", "species has 2 values"),
        ("species = [0, 1.5]", "whole numbers"),
        ("species = [0, { count = 1 }]", "must be a table"),
        (f"count = 3{NEXT}", "a count for each species"),
        (f"{NEXT}{NEXT}diameter = 1", "species 1: Unknown key 'diameter'"),
        (f'{NEXT}kind = "bubbles"', "species 0: Unknown key 'kind'"),
        (f"{NEXT}{NEXT}release = 0.5", "release for every species"),
        (f'position = "start.csv"{NEXT}', "in a column"),
    ],
)
def test_bad_species_are_named(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(BEADS + keys)
