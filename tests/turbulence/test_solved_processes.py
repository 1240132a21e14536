"""Two real processes that split a field between them, over loopback."""

import socket
from pathlib import Path

import jaxparticles as jp
from jaxparticles.io.cases.case import read_case
from tests.cli.support import RUN, edited, finish, start
from tests.turbulence.solved import assert_alike
from tests.turbulence.test_solved_forcing import CASE

SCRIPT = """
import sys, jax
from jaxparticles.cli import main
jax.config.update("jax_disable_most_optimizations", True)
sys.exit(main(sys.argv[1:]))
"""


def test_two_processes_equal_one_that_holds_the_whole_field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = edited('forcing = "random"', "parcel = 50", "end = 2.0", "end = 0.5", text=CASE)
    Path("case.toml").write_text(case)
    read = read_case("case.toml")
    whole = jp.simulate(
        read.flow, read.fluid, read.particles, read.times, model="stokes", dt=1 / 64
    )
    Path("case.toml").write_text(edited("cells = 16", "cells = 16\nsplit = true", text=case))
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2
    # The line numbers differ, as they do when a script branches on the number of its process.
    processes = [
        start("\n" * number + SCRIPT, *RUN, "--distributed", *flags, "--process-id", number)
        for number in range(2)
    ]
    said = finish(*processes)
    assert [process.returncode for process in processes] == [0, 0], said
    split = jp.read_result("out.nc")
    assert split.carrier.flow.split
    assert_alike(split, whole)
