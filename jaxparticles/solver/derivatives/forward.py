"""Derivatives by forward mode, whichever mode was asked for, when few numbers vary.

Where particles do not interact, one tangent gives the derivative with respect to every particle's
radius at once. For a rate, a radius or a density that is two or three times cheaper than a reverse
sweep, and its memory does not depend on the number of steps.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array

from jaxparticles.scheme.state import InitialConditions, Problem
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.saves import Schedule

_FEW = 2  # directions, up to which forward mode is the faster

# Its outcome has the particle axis first.
Runner = Callable[[Problem, InitialConditions, Schedule], Outcome]


def _flat(runners: tuple[Runner, ...], arguments: tuple) -> tuple[list[Callable], list[Array]]:
    """Functions of the arguments' arrays, which are traced only if they are used."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    inputs, structure = jax.tree.flatten(arrays)

    def call(runner: Runner, values: list[Array]) -> Outcome:
        return runner(*eqx.combine(jax.tree.unflatten(structure, values), static))

    return [partial(call, runner) for runner in runners], inputs


def _closed(runners: list[Callable], given: list[Array]) -> tuple[list[Callable], list[Array]]:
    """Traced now, with the tracers that methods of users' classes read as further inputs."""
    inputs, count = list(given), len(given)

    def close(runner: Callable) -> Callable:
        traced, shapes = jax.make_jaxpr(runner, return_shape=True)(given)
        jaxpr, places, fixed = traced.jaxpr, {}, list(traced.consts)
        for i, value in enumerate(traced.consts):
            if isinstance(value, jax.core.Tracer):
                if not any(value is known for known in inputs[count:]):
                    inputs.append(value)
                places[i], fixed[i] = max(k for k, v in enumerate(inputs) if v is value), None

        def call(values: list[Array]) -> Outcome:
            constants = [values[places[i]] if i in places else c for i, c in enumerate(fixed)]
            outputs = jax.core.eval_jaxpr(jaxpr, constants, *values[:count])
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return call

    return [close(runner) for runner in runners], inputs


def _jvp(run: Callable, primals: list[Array], tangents: dict[int, Array], halts: bool) -> tuple:
    """The outcome, and the change of those of its fields that have a derivative."""
    names = ("outputs", "shared", *(("stop_time", "stop_position") if halts else ()))

    def fields(varied: dict[int, Array]) -> tuple[dict[str, Array], Outcome]:
        outcome = run([varied.get(i, value) for i, value in enumerate(primals)])
        return {name: outcome._asdict()[name] for name in names}, outcome

    varied = {i: primals[i] for i in tangents}
    _, change, outcome = jax.jvp(fields, (varied,), (tangents,), has_aux=True)
    return outcome, change


def _scaled(factor: Array, column: Array) -> Array:
    """A counter has a derivative of a type that holds nothing."""
    if column.dtype == jax.dtypes.float0:
        return column
    return column * factor.astype(column.dtype).reshape(
        factor.shape + (1,) * (column.ndim - factor.ndim)
    )


def _added(total: Array, part: Array) -> Array:
    return total if total.dtype == jax.dtypes.float0 else total + part


def differentiable(
    runners: tuple[Runner, Runner, Runner],
    problem: Problem,
    initial: InitialConditions,
    schedule: Schedule,
) -> Outcome:
    """The outcome of the first runner.

    A derivative takes the second in forward mode, or the third, which can bear a reverse sweep.
    """
    arguments = problem, initial, schedule
    functions, inputs = _flat(runners, arguments)
    if problem.fingerprint is not None:
        functions, inputs = _closed(functions, inputs)
    plain, forward, reversible = functions
    # The arguments, with the place of each array among the inputs.
    leaves, structure = jax.tree.flatten(eqx.filter(arguments, eqx.is_array))
    places, by_particle, _ = jax.tree.unflatten(structure, range(len(leaves)))
    # These are the inputs whose last axis one tangent can cover, if particles are independent.
    by_particle = set(jax.tree.leaves(by_particle))
    # A named flow's kernel moves with its rate, and is no direction of its own.
    rate, weights, slope = -1, -1, -1
    if (memory := places.force_memory) is not None and memory.flow_slope is not None:
        rate, weights, slope = places.flow.rate, memory.flow, memory.flow_slope

    @jax.custom_jvp
    def run(values: list[Array]) -> Outcome:
        return plain(values)

    def rule(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
        values = primals[0]
        moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        moving.pop(slope, None)
        tied = {weights: values[slope]} if rate in moving else {}
        shapes = {
            i: t.shape[:-1] if i in by_particle else t.shape
            for i, t in moving.items()
            if i not in tied
        }
        interact = problem.is_coupled and not by_particle.isdisjoint(moving)
        if 0 < sum(map(math.prod, shapes.values())) <= _FEW and not interact:
            change: dict[str, Array] = {}
            for i, entry in ((i, e) for i, shape in shapes.items() for e in np.ndindex(shape)):
                unit = {i: jnp.zeros_like(values[i]).at[entry].set(1)} | (tied if i == rate else {})
                outcome, columns = _jvp(forward, values, unit, problem.halts)
                if i in by_particle:  # these leave the flow as it is
                    del columns["shared"]
                for name, column in columns.items():
                    part = jax.tree.map(partial(_scaled, moving[i][entry]), column)
                    change[name] = (
                        jax.tree.map(_added, change[name], part) if name in change else part
                    )
        else:
            outcome, change = _jvp(reversible, values, moving, problem.halts)
        still = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), outcome)
        return outcome, still._replace(**change)

    run.defjvp(rule, symbolic_zeros=True)
    return run(inputs)
