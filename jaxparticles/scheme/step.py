"""One time step for a tile of particles, and the time loop over such steps.

The position advances by Adams-Bashforth, so the flow is evaluated once, at the new position.
Slip and slip spin then advance by BDF4, implicit in drag, inertia and history, which costs one
division. The remaining terms are as slow as the flow and use extrapolated values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxparticles.forces import terms
from jaxparticles.history.coefficients import Coefficients, flow_matrices
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.history.stepped import SteppedVector, overwrite
from jaxparticles.history.tied import tied
from jaxparticles.numerics.products import Vector, combine, materialised
from jaxparticles.scheme.balance import at_release, slip_increment, spin_increment
from jaxparticles.scheme.gradient import gradient_at_release
from jaxparticles.scheme.node import Node, Rows, node_of
from jaxparticles.scheme.part import Now
from jaxparticles.scheme.state import Halt, State, Tile
from jaxparticles.scheme.watch import Watch


class Guard(NamedTuple):
    """Where and when the particles were last healthy. Those that stop go back there, so that no
    NaN arises in a derivative."""

    position: Vector
    time: Array


def start(tile: Tile) -> tuple[State, Node]:
    """The particles at their release."""
    problem, initial, position = tile.problem, tile.initial, tile.initial.position
    now = Now(tile, problem.flow, position, tile.clock(jnp.zeros((), position.dtype)), {})
    now.halt = Halt.none(position, problem.parts) if problem.halts else None
    for part in problem.parts:
        part.placed(now)
    flow = now.flow.sample_particles(position, now.time)
    slip = initial.slip if initial.velocity is None else initial.velocity - flow.velocity
    now.at = now.tile.local(now.time, position, slip, flow)._replace(slip_spin=initial.slip_spin)
    for part in problem.parts:
        part.released(now)
    now.slip = SteppedVector.start(slip - now.true_slip(jnp.zeros_like(slip)), problem.force_memory)
    spins, velocity = problem.model.surface == terms.RIGID, flow.velocity + slip
    state = State(
        position=position,
        rounding=None if position.dtype == jnp.float64 else jnp.zeros_like(position),
        velocities=jnp.broadcast_to(velocity, (WINDOW, *position.shape)),
        slip=now.slip,
        slip_spin=SteppedVector.start(initial.slip_spin, problem.torque_memory) if spins else None,
        gradient=gradient_at_release(problem.flow, flow.gradient),
        parts=now.parts,
        halt=now.halt,
        flow=now.flow_state,
        events=now.events,
    )
    return state, node_of(now, state, velocity, lambda: at_release(now))


def _moved(state: State, coeffs: Coefficients, dt: Array) -> tuple[Vector, Vector | None]:
    """The new position; and in float32 what it dropped, which the next step adds back."""
    moved = dt * combine(coeffs.advance, state.velocities)
    if state.rounding is None:
        return materialised(state.position + moved), None
    moved = materialised(moved + state.rounding)
    position = materialised(state.position + moved)
    return position, moved - (position - state.position)


def step(
    tile: Tile,
    state: State,
    coeffs: Coefficients,
    watch: Watch | None = None,
    guard: Guard | None = None,
) -> tuple[State, Node]:
    """Advance by one step."""
    problem, parts, slip, spin = tile.problem, tile.problem.parts, state.slip, state.slip_spin

    # Move.
    position, rounding = _moved(state, coeffs, problem.dt)
    now = Now(tile, problem.flow, position, tile.clock(coeffs.time), dict(state.parts), state.halt)
    now.before, now.coeffs, now.velocities = state, coeffs, state.velocities
    now.flow_state, now.events, now.is_guarded = state.flow, state.events, guard is not None
    if watch is not None:
        now.moving, now.present = watch.moving(coeffs), watch.present(coeffs)
    now.increment = combine(coeffs.predict if coeffs.guess is None else coeffs.guess, slip.store)
    for part in parts:
        part.displaced(now)
    for part in parts:
        part.moved(now)
    if guard is None:
        now.position = now.flow._stopped_short(state.position, now.position, now.time)
    elif now.moving is not None:
        now.position = jnp.where(now.moving, now.position, guard.position)
        now.time = jnp.where(now.moving, now.time, guard.time)

    # Sample the flow.
    flow = jax.tree.map(now.masked, now.flow.sample_particles(now.position, now.time))
    gradient, turning = state.gradient.advanced(flow.gradient, coeffs, problem.dt)
    now.at = now.tile.local(now.time, now.position, slip.value + now.increment, flow)
    for part in parts:
        part.sampled(now)

    # Balance the torques, and then the forces.
    if spin is not None:
        now.at = now.at._replace(slip_spin=spin.value + spin.predicted(coeffs))
        turned = now.masked(spin_increment(now.tile, spin, now.at, turning, coeffs))
        spin = spin.advanced(turned, coeffs, coeffs.torque)
        now.at = now.at._replace(slip_spin=spin.value)
    for part in parts:
        part.loaded(now)
    increment, balance = slip_increment(now)
    now.increment = now.masked(increment)
    for part in parts:
        part.solved(now)

    # Finish.
    now.slip = slip.advanced(now.increment, coeffs, coeffs.force)
    now.at = now.at._replace(slip=now.true_slip(now.slip.value))
    velocity = materialised(flow.velocity + now.at.slip)
    now.velocities = overwrite(now.velocities, velocity, coeffs)
    for part in parts:
        part.finished(now)
    motion = now.position, rounding, now.velocities, now.slip, spin, gradient
    state = State(*motion, now.parts, now.halt, now.flow_state, now.events)
    return state, node_of(now, state, velocity, lambda: balance(now.increment))


def watched_step(
    tile: Tile, state: State, coeffs: Coefficients, watch: Watch | None, guard: Guard | None = None
) -> tuple[State, Watch | None, Rows]:
    """A step that the `watch` then sees. With a `guard`, it knows already where particles stop."""
    state, node = step(tile, state, coeffs, watch, guard)
    if watch is not None and guard is None:
        watch = lax.stop_gradient(watch.after(tile.problem, state, node, coeffs))
    return state, watch, node.rows


def take_steps(
    tile: Tile,
    state: State,
    steps: Int[Array, " step"],
    watch: Watch | None = None,
    nodes: Float[Array, "step row n"] | None = None,
    guard: Guard | None = None,
) -> tuple[State, Watch | None, Rows]:
    """The time loop, one step at a time. `steps` counts from 1 at the release.

    The outputs overwrite `nodes`, if that is given, which saves clearing an array for them.
    """
    problem, memory = tile.problem, tile.problem.force_memory
    constants, unpack = problem.constants.at(steps), problem.constants.unpacked
    matrices = flow_matrices(problem.multistep, memory, steps)
    if matrices and memory and memory.flow_slope is not None:
        matrices = tied(matrices, problem.multistep, memory, problem.flow.rate, steps)  # type: ignore[attr-defined]

    def one(carry: tuple, coming: tuple) -> tuple[tuple, Rows]:
        (state, watch, current, nodes, number), row = carry, 0
        state, watch, rows = watched_step(tile, state, unpack(current, coming[1]), watch, guard)
        if nodes is None:
            return (state, watch, coming[0], None, None), rows
        for values in rows.outputs:
            corner = number, np.uint32(row), np.uint32(0)
            nodes, row = lax.dynamic_update_slice(nodes, values[None], corner), row + len(values)
        return (state, watch, coming[0], nodes, number + 1), rows._replace(outputs=())

    # Constants are fetched a step ahead, or every loop that uses one would index the table.
    first, coming = constants[0], jnp.roll(constants, -1, axis=0)
    # The barrier ties them to the tile, or a derivative would move the fetching out of its loop.
    first, watch = lax.optimization_barrier((first, watch))
    carry = state, watch, first, nodes, None if nodes is None else np.uint32(0)
    (state, watch, _, nodes, _), rows = lax.scan(one, carry, (coming, matrices))
    return state, watch, rows if nodes is None else rows._replace(outputs=(nodes,))
