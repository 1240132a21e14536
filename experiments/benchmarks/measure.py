"""How the benchmarks take a time."""

import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

from jaxparticles.numerics.resources import cores


class Timed(NamedTuple):
    seconds: float  # the best round, by the clock
    compilation: float  # what the first call took beyond that
    result: Any


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(functions: Mapping[str, Callable[[], Any]], rounds: int = 3) -> dict[str, Timed]:
    """The contenders take turns, so that a noisy machine disturbs them alike."""
    first = [once(function) for function in functions.values()]
    best = np.min([[once(f)[0] for f in functions.values()] for _ in range(rounds)], axis=0)
    return {
        name: Timed(float(seconds), max(cold - float(seconds), 0.0), result)
        for name, seconds, (cold, result) in zip(functions, best, first, strict=True)
    }


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def machine() -> str:
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {cores()} host cores"
