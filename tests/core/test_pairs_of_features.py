"""Every pair of features goes through a plain call, `jit`, `grad` and a resume, or is refused.

A few runs with many features each cover all the pairs, at a small share of the compilations.
"""

from itertools import combinations, count

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxparticles as jp
from jaxparticles.jobs.recorder import Recorder
from jaxparticles.solver import batches
from tests.cli.support import pause_often
from tests.turbulence.solved import LENGTH, eddies

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxparticles.RangeWarning", "ignore::jaxparticles.AccuracyWarning"
)

# Each run, and whether its derivative is taken by enough inputs to be a reverse sweep.
RUNS = {
    "sum sticking faxen": False,
    "sum sticking wake": False,
    "sum record properties": True,
    "sum sticking bouncing faxen record properties": False,
    "solved bouncing": False,
    "solved feedback faxen record properties": False,
    "solved feedback wake record properties": False,
    "solved sticking tracers wake record properties": False,
    "solved feedback tracers faxen": False,
    "sum tracers": True,
    "sum sticking bouncing composite record properties": False,
    "solved feedback composite": False,
    "sum composite record properties": True,
    "solved sticking tracers composite": False,
    "sum sticking faxen record properties merging": False,
    "solved feedback composite merging": False,
}
REFUSED = {
    "bouncing wake": "cannot bounce",
    "bouncing tracers": "cannot bounce",
    "bouncing feedback": "passes through walls",
    "sticking feedback": "passes through walls",
    "merging bouncing": "cannot also bounce",
    "merging tracers": "cannot collide",
    "merging wake": "cannot merge",
    "sum solved": "would not feel",
    "sum feedback": "would not feel",
}
EITHER = "faxen wake composite"  # They belong to different models.
TIMES = np.linspace(0, 0.75, 4)
POSITION = np.array([[0.3, 1.5, 2.0], [3.0, 4.5, 0.15], [1.5, 0.1, 1.0]])


class Stop(Exception):
    pass


def stopping_at_the_third(save):
    calls = count(1)

    def saved(recorder):
        save(recorder)
        if next(calls) == 3:
            raise Stop

    return saved


def interrupted(path, times, **given):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop):
        pause_often(patch.setattr)
        patch.setattr(batches, "_CPU_STRETCH", 1)
        patch.setattr(batches, "_ACCELERATOR_STRETCH", 1)
        patch.setattr(Recorder, "save", stopping_at_the_third(Recorder.save))
        jp.simulate_to_file(path, times=times, checkpoint_every=0, **given)


def arguments(features, change):
    """`change` holds one of the viscosity, and perhaps one of the position."""
    has, position = features.split().__contains__, POSITION + change.get("position", 0)
    flow = jp.flows.abc(a=1.0, b=0.8, c=0.5)
    if has("solved") or has("feedback"):
        flow = jp.NavierStokes(eddies(), LENGTH, parcel=20 * has("feedback"))
    if has("sum"):
        flow = flow + jp.AnalyticFlow(lambda x, t: 0.2 * jnp.sin(x[::-1] + t))
    particles = jp.Tracers(position) if has("tracers") else jp.Spheres(0.05, 200.0, position)
    if has("merging") and not has("tracers"):  # The second particle is thrown at the third.
        position = position + np.outer([0, 1, 0], POSITION[2] - POSITION[1] + [0.2, 0.02, 0])
        particles = jp.Spheres(0.05, 200.0, position, slip=np.outer([0, 1, 0], [-2.0, 0, 0]))
    forces = [lambda p: 0.01 * p.properties["heat"] * p.slip] * has("properties")
    model = jp.models.MaxeyRiley(faxen=has("faxen"), history=has("sticking"), forces=forces)
    model = jp.models.FiniteSlip(resolution=0.5, forces=forces) if has("wake") else model
    model = jp.models.Composite(forces=forces) if has("composite") else model
    # The first particle soon reaches the sticky wall, and the second falls on the floor.
    walls = [jp.Wall((0, 0, 2.15), (0, 0, -1))] * has("sticking")
    walls += [jp.Wall((0, 0, 0), (0, 0, 1), restitution=0.8)] * has("bouncing")
    options = {"model": model, "walls": walls, "dt": 1 / 64}
    options["collisions"] = jp.Collisions(merge=True) if has("merging") else None
    if has("record"):
        options["record"] = ["acceleration", "forces", {"rate": lambda p: (p.gradient**2).sum()}]
    if has("properties"):
        heat = jp.Evolving(lambda p: 1e3 * (p.velocity[0] - p.properties["heat"]), [1.0, 2, 3])
        options["properties"] = {"heat": heat}
    fluid = jp.Fluid(1.0, 0.3 + change.get("viscosity", 0), (0, 0, -1.0))
    return {"flow": flow, "fluid": fluid, "particles": particles} | options


def arrays(result):
    found = {"position": result.position, "stop_time": result.stop_time} | result.recorded
    return found | ({} if result.carrier is None else {"energy": result.carrier.energy})


def test_the_runs_cover_every_pair():
    def pairs(texts):
        return {frozenset(pair) for text in texts for pair in combinations(text.split(), 2)}

    every = pairs([" ".join({word for text in RUNS for word in text.split()})])
    allowed = every - pairs(REFUSED) - pairs([EITHER])
    assert pairs(RUNS) == allowed
    assert pairs(run for run in RUNS if "bouncing" not in run) == {
        pair for pair in allowed if "bouncing" not in pair
    }


@pytest.mark.parametrize("features", REFUSED)
def test_a_pair_that_cannot_work_is_refused(features):
    with pytest.raises(jp.InputError, match=REFUSED[features]):
        jp.simulate(times=TIMES, **arguments(features, {}))


@pytest.mark.parametrize("features", RUNS)
def test_a_plain_call_jit_grad_and_a_resume_agree(features, tmp_path):
    def loss(change):
        found = arrays(result := jp.simulate(times=TIMES, **arguments(features, change)))
        return sum(jnp.nansum(values) for values in found.values()), (found, result.status)

    def assert_same(found, tolerance):
        assert set(found) == set(plain)
        for name, values in plain.items():
            size = np.fmax.reduce(abs(values), None, initial=0)
            assert_allclose(found[name], values, rtol=0, atol=tolerance * size, err_msg=name)

    zero = {"viscosity": np.zeros(())} | ({"position": np.zeros(3)} if RUNS[features] else {})
    plain, status = loss(zero)[1]
    stops = (
        jp.Status.DEPOSITED * ("sticking" in features),
        0,
        jp.Status.MERGED * ("merging" in features),
    )
    assert tuple(status) == stops

    if "bouncing" in features or "merging" in features:
        with pytest.raises(jp.InputError, match="cannot be differentiated"):
            jax.eval_shape(jax.grad(loss, has_aux=True), zero)
        assert_same(jax.jit(loss)(zero)[1][0], 1e-9)
    else:
        slopes, (traced, _) = jax.jit(jax.grad(loss, has_aux=True))(zero)
        assert_same(traced, 1e-9)
        up, down = (loss(jax.tree.map(lambda x, h=h: x + h, zero))[0] for h in (1e-6, -1e-6))
        slope = float(sum(values.sum() for values in slopes.values()))
        assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-4) and abs(slope) > 1e-3

    path, given = tmp_path / "run.nc", arguments(features, {})
    interrupted(path, TIMES, **given)
    jp.simulate_to_file(path, times=TIMES, resume=True, **given)
    assert_same(arrays(jp.read_result(path)), 1e-11)
