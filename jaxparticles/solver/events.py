"""A run's log of events on the host: more room for it, its faults, and its place in the result."""

import warnings
from dataclasses import replace

import jax
import numpy as np

from jaxparticles.collisions import MOST_EVENTS, CollisionEvents
from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import Numbers, known_value, namespace
from jaxparticles.scheme.events import EventLog
from jaxparticles.scheme.state import Problem
from jaxparticles.solver.layout import size_class

_MOST_GROWTH = 16  # in one go, on the strength of a forecast
_WIDEST = 2**21, 64  # pairs in a step: in any run, or for each particle


def _faults(problem: Problem) -> list[Exception]:
    return [fault for part in problem.parts for fault in part.faults]


def faults_in(problem: Problem, bits: Numbers) -> list[Exception]:
    return [fault for bit, fault in enumerate(_faults(problem)) if int(bits) >> bit & 1]


def require_sound(problem: Problem, bits: Numbers) -> None:
    for fault in faults_in(problem, bits):
        if not isinstance(fault, Warning):
            raise fault


def is_spoilt(problem: Problem, log: EventLog) -> Numbers:
    """Whether events may be missing, for a log whose arrays have a first axis of copies."""
    errors = sum(1 << bit for bit, f in enumerate(_faults(problem)) if not isinstance(f, Warning))
    return (log.overflows | (log.faults & errors > 0)).any()


def with_more_room(log: EventLog, count: int, widest: int, gain: float, particles: int) -> EventLog:
    """A log on the host, for steps that overflowed it with this `count` and these `widest` pairs.

    The whole run is `gain` times as long as it was so far. Each new size needs a compilation.
    """
    if widest > max(_WIDEST[0], _WIDEST[1] * particles):
        raise InputError(
            f"At least {widest:,} pairs of particles overlap or pass each other in one step, which "
            "is too many to follow. Release them apart, or set a smaller dt."
        )
    if count > MOST_EVENTS // 2:
        raise InputError(f"The run has {count:,} collisions, which is too many to keep.")
    width, capacity = log.width if widest <= log.width else size_class(2 * widest), log.capacity
    if count > capacity:
        capacity = min(size_class(int(count * min(2 * gain, _MOST_GROWTH))), MOST_EVENTS)

    def padded(values: Numbers) -> Numbers:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, capacity - log.capacity)])

    return replace(log, time=padded(log.time), pair=padded(log.pair), width=width)


def in_order(time: Numbers, pair: Numbers, count: Numbers, start: float) -> CollisionEvents:
    """From a log's arrays. If the count can be read, the places past it are left out."""
    if (known := known_value(count)) is not None:
        time = np.asarray(known_value(time))[:known].astype(float)  # for a late start
        pair = np.asarray(known_value(pair))[:, :known]
    xp = namespace(time)
    exists = xp.arange(len(time)) < count if known is None else np.True_
    order = xp.lexsort((pair[1], pair[0], xp.where(exists, time, np.inf)))
    time, pair = xp.where(exists, start + time, np.nan), xp.where(exists, pair, -1)
    return CollisionEvents(time[order], pair.T[order])


def events_of(problem: Problem, log: EventLog | None, start: float) -> CollisionEvents | None:
    """Raises or warns of the log's faults, if it can be read."""
    if log is None:
        return None
    # The copies are equal, and an axis that is sharded explicitly cannot be indexed.
    spoilt, log = is_spoilt(problem, log), jax.tree.map(lambda copies: copies.max(axis=0), log)
    if (bits := known_value(log.faults)) is not None:
        require_sound(problem, bits)
        if known_value(spoilt):
            count, widest = (int(np.asarray(known_value(n))) for n in (log.count, log.widest))
            raise InputError(
                "A run of sharded particles cannot make more room for its collisions. Give "
                f"Collisions a capacity of {max(2 * count, 128 * widest):,} or more."
            )
        for fault in faults_in(problem, bits):
            warnings.warn(fault, stacklevel=4)  # type: ignore[call-overload]
    return in_order(log.time, log.pair, log.count * ~spoilt, start)
