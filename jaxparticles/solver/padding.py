"""Spare room in a small run, so that the next call in a notebook finds its program compiled.

A program serves one shape of every array. Spare particles, saves and modes cost such a run a few
milliseconds, where a compilation takes seconds.
"""

from dataclasses import replace

import numpy as np

from jaxparticles.history.memory import Memory
from jaxparticles.history.recurrence import Recurrence
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.solver import layout
from jaxparticles.solver.plan import Plan

_MOST_STEPS = 2**13
_FEWEST_PLACES = layout.CPU_TILE // 2
_FEWEST_SAVES = 64
_FEWEST_MODES, _MORE_MODES = 24, 16


def _with_spare_modes(memory: Memory | None) -> Memory | None:
    """Nothing enters a spare mode, and nothing reads it. They go before the other real ones."""
    if memory is None:
        return None
    local, read, change, gain = memory.recurrence
    real = gain.shape[-1] - read.turn.shape[-1]
    spare = max(_FEWEST_MODES - real, (_FEWEST_MODES - real) % _MORE_MODES)

    def pad(values: Numbers, axis: int = -1) -> Numbers:
        if values is None:
            return None
        return np.insert(np.asarray(values), [0] * spare, 0, axis)

    read, change = (factor._replace(same=pad(factor.same)) for factor in (read, change))
    recurrence = Recurrence(pad(local), read, change, pad(gain))
    return Memory(recurrence, *(pad(weights, 0) for weights in memory[1:]))


def with_spare_room(plan: Plan, count: int) -> tuple[Plan, int]:
    """The plan for a run of `count` particles, and the fewest places that its tile should have."""
    problem, saves = plan.problem, plan.saves
    is_large = count > layout.CPU_TILE or plan.timing.steps > _MOST_STEPS
    if is_large or problem.is_costly or problem.shared_points:
        return plan, 1
    spare = max(layout.size_class(len(saves)), _FEWEST_SAVES) - len(saves)
    saves = np.pad(saves, ((0, spare), (0, 0)), constant_values=np.nan)
    problem = problem._replace(
        force_memory=_with_spare_modes(problem.force_memory),
        torque_memory=_with_spare_modes(problem.torque_memory),
    ).with_constants()
    return replace(plan, problem=problem, clocks=plan.clocks._replace(saves=saves)), _FEWEST_PLACES
