"""What tracing shows about a run. Nothing is computed here, and no file is read."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxparticles.flows.base import Flow
from jaxparticles.flows.vortices import abc
from jaxparticles.numerics.functions import Fingerprint, fingerprint, has_users_code
from jaxparticles.scheme.state import InitialConditions, Problem, Tile
from jaxparticles.scheme.step import start, take_steps
from jaxparticles.scheme.watch import Diagnostics, Watch
from jaxparticles.solver import loop
from jaxparticles.solver.saves import Schedule


class Shapes(NamedTuple):
    """Those of a run of one particle and one save, with the particle axis last."""

    state: loop.LoopState
    outcome: loop.Outcome


def _without_files(problem: Problem) -> Problem:
    """Any flow that is not linear gives the same shapes as a series."""
    return problem._replace(flow=problem.flow._map(lambda f: abc() if f._is_streamed else f))


@lru_cache(16)
def _shapes(structure: PyTree, leaves: tuple) -> Shapes:
    def run(problem: Problem, initial: InitialConditions, schedule: Schedule) -> Shapes:
        state = loop.begin(tile := Tile.of(problem, initial), schedule)
        return Shapes(state, loop.finish(tile, state))

    return eqx.filter_eval_shape(run, *jax.tree.unflatten(structure, leaves))


def shapes_of_run(problem: Problem, initial: InitialConditions, schedule: Schedule) -> Shapes:
    def blank(leaf: PyTree) -> PyTree:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf

    leaves, structure = jax.tree.flatten((_without_files(problem), initial, schedule))
    return _shapes(structure, tuple(map(blank, leaves)))


def _sampled(flow: Flow, position: Array, time: Array) -> PyTree:
    point = position[:, 0], time[0]
    return flow.sample_particles(position, time), flow.partials(*point), flow.status(*point)


def _stepped(problem: Problem, initial: InitialConditions) -> PyTree:
    state, node = start(tile := Tile.of(problem, initial))
    watch = Watch(Diagnostics.at_release(problem, state, node), initial.radius)
    status = problem.flow.status(initial.position[:, 0], problem.start)
    return node.rows, status, take_steps(tile, state, jax.numpy.ones(1, np.int32), watch)


def fingerprint_of(
    problem: Problem, initial: Callable[[], InitialConditions]
) -> Fingerprint | None:
    """Of what the methods of users' classes do now, since they may read anything."""
    problem, dtype = _without_files(problem), problem.dt.dtype
    if has_users_code(problem.model):
        one = jax.tree.map(lambda x: np.zeros((*x.shape[:-1], 1), x.dtype), initial())
        return fingerprint(_stepped, problem, one)
    if has_users_code(problem.flow):
        return fingerprint(_sampled, problem.flow, np.zeros((3, 1), dtype), np.zeros(1, dtype))
    return None
