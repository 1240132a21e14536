"""The time loop as an accelerator takes it: in blocks of steps, which are written out.

A large tile fits no cache, so each array that a step rewrites costs a trip to memory. Within a
block the rings only grow, in order of age, and the modes are read once and written once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxparticles.history.coefficients import step_coefficients
from jaxparticles.history.gathered import Gathered
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.history.stepped import SteppedVector, map_stepped
from jaxparticles.scheme.node import Rows
from jaxparticles.scheme.state import State, Tile
from jaxparticles.scheme.step import watched_step
from jaxparticles.scheme.watch import Watch

BLOCK = 8  # steps; it divides a chunk
_FEWEST_PARTICLES = 2**16  # a block takes longer to compile, which a small tile would not repay


def can_take(tile: Tile, state: State) -> bool:
    """Whether blocks can take this run, and would pay on an accelerator."""
    problem, memory = tile.problem, tile.problem.force_memory
    shared_weights = problem.torque_memory is None and (memory is None or memory.table is None)
    plain = all(part.goes_in_blocks(state.parts.get(part.name)) for part in problem.parts)
    return shared_weights and plain and state.position.shape[-1] >= _FEWEST_PARTICLES


def _map_rings(function: Callable[[PyTree], PyTree], state: State) -> State:
    state = map_stepped(lambda v: v._replace(store=function(v.store)), state)
    return state._replace(velocities=function(state.velocities))


def _turned(ring: Array, newest: Int[Array, ""]) -> tuple[Array, ...]:
    """A ring's rows, from the order of slots to that of age, or back."""
    places = ((newest - row) % WINDOW for row in range(WINDOW))
    return tuple(lax.dynamic_index_in_dim(ring, place, keepdims=False) for place in places)


def _newest_rows(ring: Array) -> tuple[Array, ...]:
    # As separate arrays, the values that a block has computed are passed on without a copy.
    return tuple(ring[age] for age in range(WINDOW))


def _fetcher(tables: PyTree) -> Callable[[Array], PyTree]:
    """Fetch a block's constants as one vector, or each kernel would index the tables."""
    flat = jax.vmap(lambda table: ravel_pytree(table)[0])(tables)
    unravel = ravel_pytree(jax.tree.map(lambda table: table[0], tables))[1]
    return lambda number: unravel(lax.optimization_barrier(flat[number]))


def take_blocks(
    tile: Tile,
    state: State,
    steps: Int[Array, " step"],
    watch: Watch,
    nodes: Float[Array, "step row n"],
    guard: None = None,
) -> tuple[State, Watch, Rows]:
    """What `take_steps` does, up to rounding."""
    problem, slip, count = tile.problem, state.slip, len(steps) // BLOCK
    table = step_coefficients(problem.multistep, problem.force_memory, None, steps, by_age=True)
    table = jax.tree.map(lambda x: x.reshape(count, BLOCK, *x.shape[1:]), table)
    gathered = table.force and jax.vmap(Gathered.of)(table.force)
    fetch = _fetcher((table._replace(force=None), gathered))

    def block(number: Array, carry: tuple) -> tuple:
        state, watch, store, nodes = carry
        table, history = fetch(number)
        state = _map_rings(jnp.stack, state)
        ends: list[Array] = []
        if history:
            store = lax.dynamic_update_slice_in_dim(store, state.slip.store, 0, axis=0)
            store = lax.optimization_barrier(store)  # or it would be copied
        for k, force in enumerate(history.by_step(store) if history else [None] * BLOCK):
            coeffs = jax.tree.map(lambda x, k=k: x[k], table)._replace(force=force)
            state, watch, rows = watched_step(tile, state, coeffs, watch)
            ends += rows.outputs
            if k == BLOCK - WINDOW:
                # Finish with the old rings now, so that the new ones can take their place.
                # The position stays outside the barrier, which saves kernels.
                store = history and history.advanced(store, state.slip.store[-BLOCK:])
                position, rounding, *rest = _map_rings(_newest_rows, state)
                rest, watch, store = lax.optimization_barrier((rest, watch, store))
                state = _map_rings(jnp.stack, State(position, rounding, *rest))
        new = jnp.concatenate(ends).reshape(BLOCK, *nodes.shape[1:])
        nodes = lax.dynamic_update_slice_in_dim(nodes, new, BLOCK * number, axis=0)
        return _map_rings(_newest_rows, state), watch, store, nodes

    store = slip.store if slip.waves is None else jnp.concatenate([slip.store, slip.waves])
    state = state._replace(slip=SteppedVector(slip.value, slip.store, None, None))
    state = _map_rings(lambda ring: _turned(ring, steps[0] - 1), state)
    carry = state, watch, store if table.force else None, nodes
    state, watch, store, nodes = lax.fori_loop(0, count, block, carry)
    leaving = state.slip.store[-1]
    state = _map_rings(lambda rows: jnp.stack(_turned(jnp.stack(rows), steps[-1])), state)
    if store is not None:
        store = lax.dynamic_update_slice_in_dim(store, state.slip.store, 0, axis=0)
        store, waves = jnp.split(store, [len(slip.store)])
        slip = SteppedVector(state.slip.value, store, waves if len(waves) else None, leaving)
        state = state._replace(slip=slip)
    return state, watch, Rows((nodes,), (), {})
