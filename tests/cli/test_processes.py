"""Real processes: one that is killed, and two that share a run over loopback."""

import signal
import socket
from pathlib import Path

from jaxparticles.jobs.checkpoint import Checkpoint
from tests.cli.support import CASE, RUN, assert_same, edited, finish, start

KILLED_WHILE_WRITING = """
import contextlib, os, runpy, signal
from jaxparticles.io.results import writer as result_writer
from jaxparticles.jobs.checkpoint import Checkpoint
from tests.cli.support import pause_often
from pathlib import Path

opened = result_writer._opened

@contextlib.contextmanager
def fatal(path, mode):
    with opened(path, mode) as dataset:
        yield dataset
        if mode == "r+" and Checkpoint(Path("out.nc")).read()["finished"]:
            os.kill(os.getpid(), signal.SIGKILL)

pause_often()
result_writer._opened = fatal
runpy.run_module("jaxparticles", run_name="__main__")
"""

STOPPED_AND_RESUMED = """
import signal, sys
from types import SimpleNamespace
from jaxparticles.cli import main
from jaxparticles.jobs.recorder import Recorder
from jaxparticles.numerics import gathering
from tests.cli.support import RUN, pause_often

number, pause = int(sys.argv[-1]), Recorder.pause

def terminated(self, progress):
    Recorder.pause = pause
    signal.raise_signal(signal.SIGTERM)
    pause(self, progress)

def measured(array, **options):
    sizes.append(array.nbytes)
    return allgather(array, **options)

sizes, allgather = [], gathering.multihost_utils.process_allgather
gathering.multihost_utils = SimpleNamespace(process_allgather=measured)
gathering.PIECE_BYTES = 20_000
pause_often()
if number == 1:
    Recorder.pause = terminated
codes = [main([*RUN, "--distributed", *sys.argv[1:]]), main([*RUN, "--resume"])]
codes.append(main([*RUN, "--resume", "--out", "unbroken.nc"]))
codes.append(main(["run", ["case.toml", "other.toml"][number], "--out", "mixed.nc"]))

import jax
from jaxparticles.io.cases.case import read_case
from jaxparticles.solver import batches, plan, sizing
from jaxparticles.numerics.resources import HostMemory

def give_process_1(total, free):
    if number == 1:
        sizing.host_memory = lambda: HostMemory(total, free)

case = read_case("case.toml")
whole = plan.make_plan(case.flow, case.fluid, case.particles, case.times, case.options)
give_process_1(4 * 20 * sizing.working_bytes(whole), 2**30)  # 20 particles for each device
print("batches of", batches.BatchedRun(whole, jax.devices()).batch_size)
give_process_1(2**30, 1000)
codes.append(main([*RUN, "--out", "large.nc"]))
print("largest gather", max(sizes))
print("exit codes", codes, "on", jax.device_count(), "devices")
"""


def test_a_killed_run_goes_on(run, whole):
    Path("case.toml").write_text(CASE)
    process = start(KILLED_WHILE_WRITING, *RUN, "--checkpoint-every", "0")
    output = finish(process)
    assert process.returncode == -signal.SIGKILL, output
    assert not Path("out.nc").exists() and Checkpoint(Path("out.nc")).read()["finished"]
    code, _, err = run("--resume")
    assert code == 0 and "Resuming" in err
    assert_same("out.nc", whole)


def test_two_processes_with_two_devices_each(command, whole):
    Path("case.toml").write_text(CASE)
    Path("other.toml").write_text(edited("rate = 1.0", "rate = 2.0"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2
    # The line numbers differ, as they do when a script branches on the number of its process.
    scripts = STOPPED_AND_RESUMED, "\n" + STOPPED_AND_RESUMED
    processes = [
        start(script, *flags, "--process-id", number, JAX_NUM_CPU_DEVICES="2")
        for number, script in enumerate(scripts)
    ]
    first, second = finish(*processes)
    for output in (first, second):
        assert "exit codes [143, 0, 0, 2, 2] on 4 devices" in output, output
        assert "different cases" in output and "largest gather 20000" in output
        assert "batches of 64" in output and "too large for memory" in output
    assert "Resuming" in first and "Wrote" in first and "Wrote" not in second
    assert_same("out.nc", whole)
    assert_same("unbroken.nc", whole)
    assert not Path("mixed.nc").exists()
