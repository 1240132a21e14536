import errno
import itertools
import json
import os
import shutil
import signal
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxparticles.io.results import writer
from jaxparticles.jobs.checkpoint import Checkpoint
from jaxparticles.jobs.recorder import Recorder
from jaxparticles.solver import batches, layout, tiling
from tests.cli.support import CASE, assert_same, edited, pause_often

FOLDER = Path("out.nc.checkpoint")
LONGER = edited("end = 2.0", "end = 6.0", "saves = 5", "saves = 7")


@pytest.fixture(autouse=True)
def small_stretches(monkeypatch):
    pause_often(monkeypatch.setattr)


@pytest.fixture
def interrupt(run, monkeypatch):
    """Runs a case, and sends this process a signal at one of its pauses."""

    def call(*flags, at=5, number=signal.SIGINT, **case):
        pause, calls = Recorder.pause, itertools.count(1)

        def signalled(self, progress):
            if next(calls) == at:
                signal.raise_signal(number)  # in a worker, so the main thread sleeps on
            pause(self, progress)

        # A job started in the background inherits an ignored SIGINT.
        before = signal.signal(number, signal.default_int_handler)
        with monkeypatch.context() as patch:
            patch.setattr(Recorder, "pause", signalled)
            code, _, err = run(*flags, **case)
        signal.signal(number, before)
        assert code == 128 + number and "go on with --resume" in err

    return call


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_run_goes_on_after_two_signals(run, interrupt, whole, number):
    interrupt(number=number)
    assert not Path("out.nc").exists()
    assert "holds an unfinished run" in run().err
    interrupt("--resume", at=2, number=number)
    code, _, err = run("--resume")
    assert code == 0 and "Resuming" in err
    assert_same("out.nc", whole)


def test_resuming_repeats_no_work(run, interrupt, monkeypatch):
    monkeypatch.setattr(layout, "cores", lambda: 1)
    advance, stretches = batches.BatchedRun.advance, []

    def counted(self, *where):
        for reached in advance(self, *where):
            stretches.append((reached.batch.start, reached.chunk))
            yield reached

    monkeypatch.setattr(batches.BatchedRun, "advance", counted)
    interrupt(at=4)
    assert run("--resume").code == 0
    assert len(set(stretches)) == len(stretches) == 6


@pytest.mark.parametrize("room", [0, 1, 3, 5, 14, 15, 16, 29, -3, -1])
def test_a_run_goes_on_after_a_full_disk(run, whole, monkeypatch, room):
    """The disk fills after `room` writes, counted from the end if negative."""
    monkeypatch.setattr(layout, "cores", lambda: 1)
    Path("out.nc").write_text("older")
    limit, writes, sync = None, [], os.fsync

    def filling(handle):
        if os.path.isdir(handle):
            return
        if len(writes) == limit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        writes.append(sync(handle))

    monkeypatch.setattr(os, "fsync", filling)
    flags = "--overwrite", "--checkpoint-every", "0"
    if room < 0:
        assert run(*flags, "--out", "count.nc").code == 0
    limit, writes = room + len(writes), []
    code, _, err = run(*flags)
    assert code == 2 and "No space left" in err
    assert Path("out.nc").read_text() == "older"
    limit = None
    assert run("--resume", "--overwrite").code == 0
    assert_same("out.nc", whole)


@pytest.mark.parametrize("then", ["the old run is extended", "the new run goes on"])
def test_an_overwrite_that_stops_loses_neither_run(run, interrupt, finished, whole, then):
    other = edited("1003.0", "1002.0")
    interrupt("--overwrite", text=other)
    interrupt("--overwrite", text=edited("1003.0", "1001.0"))
    assert finished.read_bytes() == whole.read_bytes()
    assert "complete already" in run("--resume").err
    text, said = (LONGER, "Extending") if "old" in then else (other, "Resuming")
    code, _, err = run("--resume", text=text)
    assert code == 0 and said in err
    assert run("--out", "fresh.nc", text=text).code == 0
    found, fresh = (xr.load_dataset(path)["x"].values for path in (finished, "fresh.nc"))
    assert_allclose(found, fresh, rtol=0, atol=1e-5 * abs(fresh).max())
    assert len(os.listdir(FOLDER)) == len(os.listdir("fresh.nc.checkpoint"))


@pytest.mark.parametrize("flags", [(), ("--no-checkpoint",)])
@pytest.mark.parametrize("failing", ["create", "fill"])
def test_an_overwrite_on_a_full_disk_keeps_the_old_run(run, finished, monkeypatch, flags, failing):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    other = edited("1003.0", "1002.0")
    with monkeypatch.context() as patch:
        patch.setattr(writer, failing, full)
        assert "No space left" in run("--overwrite", *flags, text=other).err
    assert "complete already" in run("--resume").err  # which checks every file
    assert run("--overwrite", *flags, text=other).code == 0
    assert xr.load_dataset(finished)["density"][0] == 1002 and FOLDER.exists() != bool(flags)


def test_a_finished_run_is_left_alone(run, finished):
    before = finished.read_bytes()
    code, out, err = run("--resume", text="# moved and annotated\n" + edited("1.0", "1"))
    assert code == 0 and "complete already" in err and "largest epsilon                 0.2" in out
    assert finished.read_bytes() == before


def test_an_extension_keeps_the_past_and_its_history(run, interrupt, finished, whole):
    interrupt("--resume", text=LONGER, at=2)
    assert finished.read_bytes() == whole.read_bytes()
    code, _, err = run("--resume", text=LONGER)
    assert code == 0 and "starts again" not in err
    assert_array_equal(xr.load_dataset(finished)["z"][:, :3], xr.load_dataset(whole)["z"][:, ::2])
    assert run("--out", "fresh.nc", text=LONGER).code == 0
    # The two runs fit their kernels over different spans, each to the default tolerance.
    extended, fresh = map(xr.load_dataset, (finished, "fresh.nc"))
    assert_allclose(extended["pair_count"], fresh["pair_count"], rtol=0, atol=1)
    for name in ("x", "z", "slip_x", "slip_z", "reynolds", "z_mean", "histogram_drift"):
        scale = abs(fresh["slip_x" if name == "slip_z" else name].values).max()
        assert_allclose(extended[name], fresh[name], rtol=0, atol=1e-5 * scale, err_msg=name)


def test_an_extension_to_other_saves_starts_again(run, finished):
    code, _, err = run("--resume", text=edited("end = 2.0", "end = 2.1"))
    assert code == 0 and "starts again from the release" in err
    assert_array_equal(xr.load_dataset(finished)["time"], np.linspace(0, 2.1, 5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate = 1.0", "rate = 2.0", "another case: flow.rate was 1.0 and is now 2.0"),
        ("density = 1003.0", "density = 1003.0\nseed = 1", "particles.seed was not given"),
        ("second-order", "first-order", "run.model was second-order"),
        ("dt = 0.02", 'dt = 0.02\nprecision = "float32"', "run.precision was float64"),
        ("dt = 0.02", "dt = 0.02\nstart = 1", "start was 0.0"),
        ("bins = 8", "bins = 9", "output.histograms.drift.z"),
        ("high = 6e-5", "high = 7e-5", "output.pairs.edges"),
        ("end = 2.0", "end = 1.0", "is for other times"),
    ],
)
def test_the_checkpoint_of_another_case_is_refused(run, finished, whole, old, new, message):
    code, _, err = run("--resume", text=edited(old, new))
    assert code == 2 and str(FOLDER) in err and message in err
    assert finished.read_bytes() == whole.read_bytes()
    assert sorted(os.listdir(FOLDER)) == sorted(os.listdir(whole.parent / FOLDER))


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def halve(path):
    os.truncate(path, path.stat().st_size // 2)


def test_each_damaged_file_is_named(run, interrupt, whole, monkeypatch):
    monkeypatch.setattr(layout, "cores", lambda: 1)
    interrupt(at=7)
    assert Checkpoint(Path("out.nc")).read()["finished"]
    shutil.copytree(FOLDER, "sound")
    for name, damage in itertools.product(os.listdir(FOLDER), (flip, halve, os.remove)):
        if (name, damage) == ("index.json", os.remove) or (name[-4:], damage) == ("part", flip):
            continue  # no checkpoint at all; a byte that may not be in use yet
        damage(FOLDER / name)
        code, _, err = run("--resume")
        assert code == 2 and f"The checkpoint {FOLDER}" in err and name in err
        shutil.copy(Path("sound", name), FOLDER)
    assert run("--resume").code == 0
    assert_same("out.nc", whole)


def test_a_changed_result_is_not_extended(run, finished):
    with netCDF4.Dataset(finished, "r+") as data:
        data["z"][300, 2] += 1e-9
    assert "out.nc, which is damaged or has been changed" in run("--resume", text=LONGER).err


def test_a_newer_checkpoint_is_refused_and_can_be_replaced(run, finished, whole):
    index = FOLDER / "index.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"version": 99}))
    assert "has format version 99" in run("--resume").err
    assert run("--overwrite").code == 0
    assert_same(finished, whole)


def test_two_runs_cannot_write_one_result(run):
    with Checkpoint(Path("out.nc")).held():
        assert "Another run is writing out.nc" in run(text=CASE).err


@pytest.mark.parametrize("text", [CASE, LONGER], ids=["paused", "extended"])
def test_a_stored_batch_that_does_not_fit_is_cut(run, interrupt, monkeypatch, text, on_cpu):
    """As when the batch of eight GPUs comes to one."""
    assert run("--out", "fresh.nc", text=text).code == 0
    interrupt() if text is CASE else run()
    sizes, restore = [], batches.BatchedRun.restore
    monkeypatch.setattr(tiling, "largest_batch", lambda *_: 100)
    monkeypatch.setattr(
        batches.BatchedRun, "restore", lambda *a: sizes.append(len(a[1])) or restore(*a)
    )
    interrupt("--resume", at=2, text=text)
    assert run("--resume", text=text).code == 0
    assert 0 < max(sizes) <= 128
    found, fresh = (xr.load_dataset(path)["x"].values for path in ("out.nc", "fresh.nc"))
    assert_allclose(found, fresh, rtol=0, atol=(1e-12 if text is CASE else 1e-5) * abs(fresh).max())
