"""Compilations that the commands keep between processes."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxparticles.cli import cache
from tests.cli.support import CASE, RUN, assert_same, finish, start

COUNTING_HITS = """
import sys, jax
from jaxparticles.cli import main
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
print("code", main(sys.argv[1:]), "found", any(name.endswith("cache_hits") for name in events))
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    monkeypatch.setattr(cache, "_SHORTEST", 0)
    return tmp_path / "cache"


def compile_anew():
    assert jax.jit(lambda x: 3 * x + 1)(np.ones(2))[0] == 4


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_a_second_process_loads_what_the_first_compiled(command, tmp_path):
    Path("case.toml").write_text(CASE)
    for name, found in (("first.nc", False), ("second.nc", True)):
        process = start(COUNTING_HITS, *RUN, "--out", name, XDG_CACHE_HOME=str(tmp_path))
        assert f"code 0 found {found}" in finish(process)[0]
    assert_same("first.nc", "second.nc")


def test_only_a_command_that_wants_it_keeps_anything(home):
    with cache.kept_compilations(False):
        compile_anew()
    assert not home.exists()
    with cache.kept_compilations(True):
        pass
    compile_anew()
    assert not files(home) and jax.config.jax_compilation_cache_dir is None
    with cache.kept_compilations(True):
        compile_anew()
    assert files(home)


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_used_only_costs_time(home):
    home.write_text("a file, in which no one can make a folder")
    with cache.kept_compilations(True):
        compile_anew()
    home.unlink()
    with cache.kept_compilations(True):
        compile_anew()
        for path in files(home):
            path.write_bytes(path.read_bytes()[:20])
        compile_anew()


def test_the_oldest_files_go_first(home, monkeypatch):
    (folder := home / cache._processor()).mkdir(parents=True)
    for age, name in enumerate("abcd"):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (100 - age, 100 - age))
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    with cache.kept_compilations(True):
        assert sorted(os.listdir(folder)) == ["a", "b"]
