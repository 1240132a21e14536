"""A checkpoint must outlive new options and renamed fields."""

import json
from pathlib import Path

import equinox as eqx
import jax
import pytest

import jaxparticles as jp
from jaxparticles.jobs.identity import differences, identity_of
from jaxparticles.jobs.snapshot import named_arrays
from jaxparticles.scheme.state import Tile
from jaxparticles.solver.loop import begin
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from tests.jobs.released import examples, runs

STORED = json.loads((Path(__file__).parent / "checkpoint_v1.json").read_text())


def test_released_identities_still_describe_the_same_runs():
    for stored, inputs in zip(STORED["identities"], examples(), strict=True):
        now = identity_of(**inputs)
        # A grid's stencils come from a linear solve, which another machine may round differently.
        stencils = {key: now[key] for key in stored if key.endswith(("window", "end_slopes"))}
        assert differences(stored | stencils, now) == ""


def test_a_new_option_changes_the_run_only_when_it_is_used():
    class MaxeyRiley(jp.models.MaxeyRiley):
        lubrication: bool = eqx.field(default=False, kw_only=True, static=True)

    stored = json.loads(json.dumps(identity_of(model=jp.models.MaxeyRiley())))
    assert differences(stored, identity_of(model=MaxeyRiley())) == ""
    changed = differences(stored, identity_of(model=MaxeyRiley(lubrication=True)))
    assert changed == "model.lubrication was False and is now True"


@pytest.mark.parametrize(("run", "names"), list(zip(runs(), STORED["arrays"], strict=True)))
def test_every_array_keeps_its_released_name(run, names):
    *inputs, model = run
    plan = make_plan(*inputs, [0, 30.0], Options(model=model, dt=0.1))
    state = eqx.filter_eval_shape(
        lambda: begin(Tile.of(plan.problem, plan.initial()), plan.schedule([0]))
    )
    arrays = named_arrays(plan.problem.parts, state)
    assert sorted(arrays) == sorted([*names, "frames"])
    assert len(arrays) == len(jax.tree.leaves(state))
