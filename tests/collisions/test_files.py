"""Collisions in result files, through a resume and an extension, and across devices."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxparticles as jp
from jaxparticles.cli import main
from jaxparticles.jobs.recorder import Recorder
from tests.cli.support import finish, pause_often, start
from tests.collisions.straight import COUNT, TIMES, all_contacts, arguments, assert_contacts, cloud
from tests.core.test_pairs_of_features import Stop, interrupted

pytestmark = pytest.mark.filterwarnings("ignore::jaxparticles.RangeWarning")
MERGING = {"density": np.full(COUNT, 1000.0), "merge": True}


def test_contacts_survive_a_resume_and_extensions_that_end_within_a_step(tmp_path):
    path, given = tmp_path / "run.nc", arguments(*cloud())
    interrupted(path, TIMES, **given)
    with pytest.raises(jp.InputError, match=r"collisions\.efficiency was 1\.0 and is now 0\.5"):
        jp.simulate_to_file(path, times=TIMES, resume=True, **arguments(*cloud(), efficiency=0.5))
    # The first extension ends in the step after a whole chunk, and the next inside one.
    for end in (1.0, 2.02, 2.3, 2.5):
        jp.simulate_to_file(path, times=TIMES if end == 1 else [0, end], resume=True, **given)
        assert_contacts(jp.read_result(path).collisions, *all_contacts(*cloud(), end=end))

    whole, part = (
        jp.read_result(path, rows).collisions for rows in (slice(None), slice(1, None, 2))
    )
    odd = (whole.pair % 2).all(axis=1)
    assert_contacts(part, whole.time[odd], whole.pair[odd] // 2, 0)


def stop(*arguments):
    raise Stop


def test_the_log_and_the_list_of_a_step_grow_and_keep_their_room_through_a_resume(tmp_path):
    path, dense = tmp_path / "run.nc", cloud(3, largest=0.07)
    given = arguments(*dense, capacity=1000) | {"times": TIMES}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop):  # after the last step
        pause_often(patch.setattr)
        patch.setattr(Recorder, "add", stop)
        jp.simulate_to_file(path, checkpoint_every=0, **given)
    (state,) = path.with_suffix(".nc.checkpoint").glob("state-*.npz")
    with np.load(state) as stored:
        assert stored["events.widest"] > 256 and stored["events.count"] > 1000
    jp.simulate_to_file(path, resume=True, **given)
    assert_contacts(jp.read_result(path).collisions, *all_contacts(*dense))


def test_a_merging_run_that_is_resumed_and_extended_is_the_unbroken_one(tmp_path):
    path, given, times = tmp_path / "run.nc", arguments(*cloud(), **MERGING), np.arange(8) / 4
    interrupted(path, times[:5], **given)
    for saves in (5, 8):
        jp.simulate_to_file(path, times=times[:saves], resume=True, **given)
    found, expected = jp.read_result(path), jp.simulate(times=times, **given)
    assert_contacts(found.collisions, expected.collisions.time, expected.collisions.pair, 1e-12)
    assert found.status.tolist() == expected.status.tolist()
    assert_allclose(found.position, expected.position, atol=1e-12)
    assert_allclose(found.recorded["radius"], expected.recorded["radius"], 1e-12)
    assert (
        expected.to_xarray()["collision_higher"].values.tolist()
        == found.collisions.pair[:, 1].tolist()
    )


CASE = """
[flow]
kind = "shear"
rate = 0.0
[fluid]
density = 1e-12
viscosity = 1e-16
[particles]
radius = [0.1, 0.1]
density = 1000.0
position = [[0, 0, 0], [1.5, 0, 0]]
velocity = [[0, 0, 0], [1, 0, 0]]
[collisions]
box = 2.0
[run]
model = "stokes"
end = 0.25
saves = 2
[output]
tracks = false
moments = ["x"]
pairs.edges = [0, 0.5]
"""


def test_a_case_keeps_its_contacts_even_without_tracks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["run", "case.toml", "--out", "out.nc", "--no-progress", "--resume"]
    (tmp_path / "case.toml").write_text(CASE)
    assert main(command) == 0 and xr.load_dataset("out.nc")["collision_time"].size == 0

    (tmp_path / "case.toml").write_text(CASE.replace("0.25\nsaves = 2", "0.5\nsaves = 3"))
    with monkeypatch.context() as patch, pytest.raises(Stop):  # after the particles have finished
        patch.setattr(Recorder, "_count_pairs", stop)
        main(command)
    assert main(command) == 0
    found = xr.load_dataset("out.nc")
    assert_allclose(
        [found[f"collision_{k}"] for k in ("time", "lower", "higher")], [[0.3], [0], [1]]
    )

    (tmp_path / "case.toml").write_text(CASE.replace("box =", "boxes ="))
    assert main(command) != 0 and "[collisions]: Unknown key 'boxes'" in capsys.readouterr().err


ON_DEVICES = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
import jaxparticles as jp
from tests.collisions.test_files import MERGING
from tests.collisions.straight import TIMES, all_contacts, arguments, assert_contacts, cloud
given = arguments(*cloud(), efficiency=0.7, **MERGING)
jp.simulate_to_file(sys.argv[1], times=TIMES, resume=True, devices=jax.devices(), **given)

mesh = jax.make_mesh((2,), ("particles",))
position = jax.device_put(cloud()[0], jax.NamedSharding(mesh, jax.P("particles")))
found = jp.simulate(times=TIMES, **arguments(position, *cloud()[1:])).collisions
assert_contacts(found, *all_contacts(*cloud()))
"""


def test_a_run_resumes_on_three_devices_with_the_same_mergers_and_takes_sharded_input(tmp_path):
    path, given = tmp_path / "run.nc", arguments(*cloud(), efficiency=0.7, **MERGING)
    interrupted(path, TIMES, **given)
    process = start(ON_DEVICES, path, JAX_NUM_CPU_DEVICES="3")
    (output,) = finish(process)
    assert process.returncode == 0, output
    found, expected = jp.read_result(path), jp.simulate(times=TIMES, **given)
    assert_contacts(found.collisions, expected.collisions.time, expected.collisions.pair, 1e-10)
    assert_allclose(found.position, expected.position, atol=1e-10)
