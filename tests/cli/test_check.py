import jax
import numpy as np
import pytest

from jaxparticles.cli import check, known_answers
from jaxparticles.cli.known_answers import Trial

SLOW = ("mesh", "diffusion")  # to compile, so they are run once and in one precision


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SLOW)
def test_the_slow_kinds_match_their_closed_forms(name):
    run, exact, allowed = known_answers.TRIALS[name](256, np.float64)
    assert abs(run()[0] - exact).max() <= allowed * abs(exact).max()


def test_every_other_kind_of_run_is_right_here(command, monkeypatch):
    others = {name: trial for name, trial in known_answers.TRIALS.items() if name not in SLOW}
    monkeypatch.setattr(check, "TRIALS", others)
    code, out, _ = command("check")
    rows = [line for line in out.splitlines() if line.endswith(" ok")]
    assert code == 0 and len(rows) == 2 * len(others), out
    assert "All is well" in out and "In float32, blocks are" in out


def in_float32(wrong):
    return lambda count, dtype: Trial(
        wrong if dtype is np.float32 else lambda: (np.ones(2), np.ones(2)), np.ones(2)
    )


def crash():
    raise jax.errors.JaxRuntimeError("illegal address")


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        (lambda: (np.array([1, 1.01]), np.ones(2)), "WRONG"),
        (lambda: (np.ones(2), np.array([1, 1.01])), "WRONG"),  # which only the CPU can show
        (lambda: (np.ones(2), np.array([1, np.nan])), "WRONG"),
        (crash, "illegal address"),
    ],
)
def test_a_mismatch_is_named_and_the_rest_still_runs(command, monkeypatch, wrong, said):
    monkeypatch.setattr(check, "TRIALS", {"faulty": in_float32(wrong)})
    code, out, _ = command("check")
    assert code == 1 and said in out and out.count(" ok\n") == 1
    assert "Do not trust this device for: faulty in float32." in out
