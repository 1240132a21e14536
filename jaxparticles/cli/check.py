"""Check that this machine's device gives right numbers, and show how fast it is."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache

import jax
import numpy as np

from jaxparticles.cli import console
from jaxparticles.cli.known_answers import BLOCKS, HISTORY, SINGLE, STEPS, TRIALS
from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import default_platform

# A GPU takes blocks only for this many particles. The CPU must repeat the other runs in seconds.
_FOR_BLOCKS, _FOR_OTHERS, _CPU_COUNT = 2**16, 2**13, 256
_ROUNDING: dict[type, float] = {np.float32: 3e-4, np.float64: 1e-8}  # of the largest value
_ROW = "{:17}{:9}{:>11}{:>13}{:>13}{:>19}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It uses JAX's default device, and exits with 1 if a number is wrong."


def _error(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.max(np.abs(found - expected)) / np.max(np.abs(expected)))


def _timed(run: Callable[[], tuple]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


@cache
def _on_the_cpu(name: str, count: int) -> list[np.ndarray] | None:
    """In float64. It is None if JAX was told to leave the CPU out, or if the CPU fails."""
    try:
        with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
            return list(map(np.asarray, TRIALS[name](count, np.float64).run()))
    except (RuntimeError, MemoryError, InputError) as error:
        console.note(f"The CPU gives no comparison for '{name}': {error}")
        return None


def _try(name: str, dtype: type) -> float | None:
    """Print a row. Return the seconds of a run, or None if it is wrong."""
    count = _FOR_BLOCKS if name in (HISTORY, SINGLE, BLOCKS) else _FOR_OTHERS
    count = _CPU_COUNT if default_platform() == "cpu" else count
    with jax.enable_x64(dtype is np.float64):
        run, exact, allowed = TRIALS[name](count, dtype)
        found = list(map(np.asarray, run()))
        seconds = min(_timed(run) for _ in range(2))
    error, gap = _error(found[0], exact), None
    is_itself = default_platform() == "cpu" and dtype is np.float64 and name != BLOCKS
    if not is_itself and (others := _on_the_cpu(SINGLE if name == BLOCKS else name, count)):
        gap = float(np.max(list(map(_error, found, others))))
    is_right = error <= allowed + _ROUNDING[dtype] and (gap is None or gap <= _ROUNDING[dtype])
    figures = f"{count:,}", f"{error:.1e}", "-" if gap is None else f"{gap:.1e}"
    speed = f"{seconds / count / STEPS * 1e9:,.2f}"
    console.say(_ROW.format(name, dtype.__name__, *figures, speed, "ok" if is_right else "WRONG"))
    return seconds if is_right else None


def main(arguments: argparse.Namespace) -> int:
    platform = default_platform()
    kind = jax.devices(platform)[0].device_kind
    console.say(f"jax {jax.__version__} on {kind}, with {STEPS} steps in each run.")
    if platform == "cpu":
        console.say("JAX has found no accelerator, or was told to use none.")
    console.say("Each row compiles first. Errors are relative to the largest value.\n")
    titles = "Case", "Precision", "Particles", "Closed form", "CPU float64", "ns/particle-step", ""
    console.say(_ROW.format(*titles).rstrip())
    seconds: dict[tuple[str, type], float | None] = {}
    precisions = (np.float32,) if platform == "tpu" else (np.float32, np.float64)
    for name in TRIALS:
        for dtype in precisions:
            try:
                with warnings.catch_warnings(action="ignore"):  # The numbers are the judge.
                    seconds[name, dtype] = _try(name, dtype)
            except Exception as error:  # One kind of run may fail where the others work.
                seconds[name, dtype] = None
                console.say(f"{name:17}{dtype.__name__:11}FAILED: {error!r:.500}")
    console.say("")
    for dtype in precisions:
        single, blocks = (seconds.get((name, dtype)) for name in (SINGLE, BLOCKS))
        if single and blocks:
            ratio = f"In {dtype.__name__}, blocks are {single / blocks:.2f} times as fast as"
            console.say(f"{ratio} single steps. Runs take them only on a GPU.")
    wrong = [f"{name} in {dtype.__name__}" for (name, dtype), s in seconds.items() if s is None]
    console.say(f"Do not trust this device for: {', '.join(wrong)}." if wrong else "All is well.")
    return int(bool(wrong))
