"""A tile's run in the form that a reverse derivative needs."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxparticles.numerics.arrays import without_derivative
from jaxparticles.numerics.time_grid import CHUNK
from jaxparticles.scheme.state import InitialConditions, Problem, Tile
from jaxparticles.solver.loop import LoopState, Outcome, advance, begin, finish
from jaxparticles.solver.saves import Schedule


@jax.custom_jvp
def _graft(value: Array, donor: Array) -> Array:
    """`value`, with the derivative of `donor`. The donor's own value is never needed."""
    return value


@_graft.defjvp
def _graft_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _graft(*primals), tangents[1]


def _grafted(value: Array, donor: Array) -> Array:
    return _graft(value, donor) if jnp.issubdtype(value.dtype, jnp.inexact) else value


def _varying(loop: LoopState) -> dict:
    """The fields that have a derivative."""
    fields: dict = {"state": loop.state, "saves": loop.saves, "shared": loop.shared}
    fields |= {"trails": loop.trails}
    halt = {"stop_lag": loop.stop_lag, "stop_position": loop.stop_position}
    return fields if loop.stop_lag is None else fields | halt


def _safe_start(
    problem: Problem, initial: InitialConditions, schedule: Schedule
) -> tuple[Tile, LoopState]:
    """A particle that fails at its release takes a healthy one's place, and stays stopped."""
    first = begin(without_derivative(Tile.of(problem, initial)), schedule)
    healthy = first.stop > 0
    chosen = jnp.arange(len(healthy)) == healthy.argmax()

    def replaced(values: Array) -> Array:
        spare = jnp.where(chosen, lax.stop_gradient(values), 0).sum(axis=-1, keepdims=True)
        return jnp.where(healthy, values, spare.astype(values.dtype))

    tile = Tile.of(problem, jax.tree.map(replaced, initial))
    safe = begin(tile, schedule)
    return tile, first._replace(state=safe.state, saves=safe.saves, shared=safe.shared)


def reversible_run(
    problem: Problem, initial: InitialConditions, schedule: Schedule, chunks: int
) -> Outcome:
    """The whole run, differentiable in memory that grows as the square root of its length.

    Each group of chunks is traced twice. The first pass gives the values and finds where
    particles stop. The second masks those particles; it runs only for a derivative, and in
    reverse mode it is the recomputation that a checkpoint needs anyway.
    """
    tile, loop = _safe_start(problem, initial, schedule)
    size = max(round(math.sqrt(chunks / CHUNK)), 1)

    @jax.checkpoint
    def masked(loop: LoopState, first: Array, stop: Array) -> dict:
        loop = advance(tile, schedule, loop, first, size, known_stop=stop)
        return _varying(loop)

    def both(loop: LoopState, first: Array) -> tuple[LoopState, None]:
        fixed_tile, fixed_loop = without_derivative((tile, loop))
        new = advance(fixed_tile, schedule, fixed_loop, first, size, blocked=False)
        return new._replace(
            **jax.tree.map(_grafted, _varying(new), masked(loop, first, new.stop))
        ), None

    loop, _ = lax.scan(both, loop, jnp.arange(0, chunks, size, dtype=jnp.int32))
    return finish(Tile.of(problem, initial), loop)
