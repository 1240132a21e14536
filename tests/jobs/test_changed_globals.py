"""A function that reads something else than before belongs to another run."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.jobs.identity import arguments_identity, differences
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan

KNOBS = dict.fromkeys(["rate", "later", "weight", "faint", "cooling", "scale"], 1.0)
FLOW = jp.AnalyticFlow(lambda x, t: jnp.array([KNOBS["rate"] * x[2], KNOBS["later"] * t, 0.0]))
INPUTS = FLOW + jp.flows.rotation(), jp.Fluid(1.0, 1.0), jp.Spheres(0.01, 2.0, np.zeros(3))
OPTIONS = {
    "model": jp.models.Stokes(
        forces=lambda p: jnp.array([1e-14 * KNOBS["faint"], 0, -1e-6 * KNOBS["weight"]])
    ),
    "dt": 0.1,
    "record": {"height": lambda p: KNOBS["scale"] * p.position[2]},
    "properties": {"heat": jp.Evolving(lambda p: -KNOBS["cooling"] * p.properties["heat"], 0.0)},
}


def identity():
    options = Options(**OPTIONS)
    found = arguments_identity(*INPUTS[:2], options, make_plan(*INPUTS, [0, 1], options))
    return json.loads(json.dumps(found))


@pytest.mark.parametrize(
    ("knob", "said"),
    [
        ("rate", "flow"),  # which is zero at the release, whatever the rate
        ("later", "flow"),
        ("weight", "force 0"),
        ("faint", "force 0"),  # beside a component that is 1e8 times larger
        ("cooling", "rate of 'heat'"),  # which starts at its equilibrium
        ("scale", "record 'height'"),
    ],
)
def test_each_change_is_seen(monkeypatch, knob, said):
    before = identity()
    assert differences(before, identity()) == ""
    monkeypatch.setitem(KNOBS, knob, 1.01)
    assert said in differences(before, identity())


def test_a_resume_is_refused(tmp_path, monkeypatch):
    def run(times):
        jp.simulate_to_file(tmp_path / "out.nc", *INPUTS, times, resume=True, **OPTIONS)

    run([0, 1])
    for knob, said in (("rate", "the flow"), ("faint", "force 0")):
        with monkeypatch.context() as patch, pytest.raises(jp.InputError, match=said):
            patch.setitem(KNOBS, knob, 2.0)
            run([0, 1, 2])
    run([0, 1])
