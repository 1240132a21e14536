"""The balances of force and of torque, solved for one step's increment.

Forces are per displaced mass m_f. With ρ = m_p/m_f and dv/dt = u̇ + DU/Dt + A·u:

    ρ dv/dt = (ρ − 1) g + DU/Dt − drag u − inertia u̇ + history + Σ terms.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.forces import terms
from jaxparticles.forces.custom import custom_force
from jaxparticles.forces.local import Load, Local
from jaxparticles.forces.state import LinearForce
from jaxparticles.history.coefficients import AnyHistory, Coefficients
from jaxparticles.history.stepped import SteppedVector, history_force, own_weights
from jaxparticles.numerics.arrays import is_zero
from jaxparticles.numerics.products import (
    Vector,
    apply,
    combine,
    held,
    materialised,
    quotient,
    solve,
    stack,
)
from jaxparticles.scheme.part import Now
from jaxparticles.scheme.state import Tile

# The names of the forces that the balance itself holds, or a part may add.
_TAKEN = ("gravity", "undisturbed", "drag", "added_mass", "history", "wall")


class Balance(NamedTuple):
    """The forces that were balanced, and the acceleration that they cause."""

    forces: dict[str, Vector]
    acceleration: Vector


class _Linear(NamedTuple):
    """A term with its sign reversed, as slope·(new increment) + past."""

    slope: Array
    past: Vector


class _Slow(NamedTuple):
    """The terms that are not treated by their coefficients."""

    drag: Vector
    terms: list[Vector]  # in the order of `_names`
    advection: Vector  # A·u

    def total(self, at: Local, more: Vector | None = None) -> Vector:
        # In another order, the sum costs a GPU two more kernels in each step.
        rest = sum(self.terms, 0.0 - at.body.density_ratio * self.advection)
        return (rest if more is None else more + rest) + self.drag


def _resistance(
    vector: SteppedVector,
    load: Load,
    own_inertia: Array,
    coeffs: Coefficients,
    memory: AnyHistory | None,
    weights: Array | None,
    dt: Array,
) -> tuple[_Linear, _Linear | None]:
    """Inertia and history together; and the history alone."""
    inertia = (own_inertia + load.inertia) / dt
    slope, past = inertia * coeffs.newest, inertia * combine(coeffs.derivative, vector.store)
    if load.history is None or memory is None:
        return _Linear(slope, past), None
    more_slope, more_past = history_force(vector, memory, load.history, weights, dt)
    if not (isinstance(load.inertia, int | float) and load.inertia):
        # History alone would amplify a sawtooth. Damp the fourth difference, which is as
        # small as the step's error; more than this is unstable on the geometric steps.
        damping = jnp.maximum(0.3 * more_slope - 2 * slope - 0.1 * load.drag, 0)
        damping = damping if is_zero(load.inertia) else jnp.where(load.inertia == 0, damping, 0)
        more_slope += damping
        more_past -= damping * vector.predicted(coeffs)
    return _Linear(slope + more_slope, past + more_past), _Linear(more_slope, more_past)


def spin_increment(
    tile: Tile, spin: SteppedVector, at: Local, turning: Vector, coeffs: Coefficients
) -> Vector:
    """I_p d(Ω + ω)/dt = torque, where `turning` is dΩ/dt."""
    model, dt = tile.problem.model, tile.problem.dt
    load = model.moment(at)
    inertia = terms.MOMENT_OF_INERTIA * at.body.density_ratio
    if is_zero(load.drag) and is_zero(load.inertia) and load.history is None and not load.terms:
        inertia = jnp.ones_like(inertia)  # without a torque, even a massless sphere keeps its spin
    drive = sum(load.terms.values(), -inertia * turning)
    if model.torque != "stokes":
        drive += terms.undisturbed_torque(at, turning)
    slope, past = _resistance(spin, load, inertia, coeffs, coeffs.torque, tile.torque_weights, dt)[
        0
    ]
    return quotient(drive - past - load.drag * spin.value, slope + load.drag)


def _slow(tile: Tile, at: Local, stepped: Vector, added: Iterable[Callable]) -> _Slow:
    model = tile.problem.model
    load = model.force(at)
    found = [*load.terms.values(), *(force(at) for force in added)]
    found += [custom_force(force, at) for force in model.forces]
    return _Slow(-load.drag * stepped, found, apply(at.flow.gradient, at.slip))


def _names(now: Now, load: Load) -> list[str]:
    found: list[str] = []
    for name in (*load.terms, *now.forces, *now.tile.problem.wanted.own_forces):
        while name in found or name in _TAKEN:
            name = f"own_{name}"
        found.append(name)
    return found


def force_jump(tile: Tile, at: Local, jump: Vector) -> Vector:
    """How much the `jump` that led to this slip has changed the force, apart from the history."""
    after, before = at, at._replace(slip=at.slip - jump)
    return _slow(tile, after, after.slip, ()).total(at) - _slow(
        tile, before, before.slip, ()
    ).total(at)


def _buoyancy(at: Local) -> Array:
    return (at.body.density - at.fluid.density) / at.fluid.density


def rate_without_history(tile: Tile, at: Local) -> Vector:
    """The slip's rate of change, from the forces that depend on the present alone."""
    drive = _buoyancy(at) * (at.fluid.gravity[:, None] - at.flow.acceleration)
    inertia = at.body.density_ratio + tile.problem.model.force(at).inertia
    return _slow(tile, at, at.slip, ()).total(at, drive) / inertia


def _balance(now: Now, at: Local, slow: _Slow, history: Vector | None, rate: Vector) -> Balance:
    """For a true slip that changes at this `rate`."""
    load = now.tile.problem.model.force(at)
    forces = {"gravity": _buoyancy(at) * at.fluid.gravity[:, None]}
    forces |= {"undisturbed": at.flow.acceleration, "drag": slow.drag}
    forces |= {} if is_zero(load.inertia) else {"added_mass": -load.inertia * rate}
    forces |= {} if history is None else {"history": history}
    forces |= dict(zip(_names(now, load), slow.terms, strict=False))
    acceleration = rate + at.flow.acceleration + slow.advection
    if now.reaction is not None:  # a constraint takes whatever force is missing
        name, acts = now.reaction
        missing = at.body.density_ratio * acceleration - sum(forces.values())
        forces[name] = jnp.where(acts, missing, 0)
    return Balance({k: v + jnp.zeros_like(rate) for k, v in forces.items()}, acceleration)


def _drive(now: Now, load: Load) -> Vector:
    """What moves the stepped slip, whatever that is."""
    at = now.at
    drive = _buoyancy(at) * (at.fluid.gravity[:, None] - at.flow.acceleration)
    return sum((-(at.body.density_ratio + load.inertia) * r for r in now.slip_rates), drive)


def at_release(now: Now) -> Balance:
    """The history has had no time to act yet, even after an impulsive start."""
    at, problem = now.at, now.tile.problem
    load, slow = problem.model.force(at), _slow(now.tile, at, now.slip.value, now.forces.values())
    inertia = at.body.density_ratio + load.inertia
    rate = (_drive(now, load) + slow.total(at)) / jnp.where(inertia > 0, inertia, 1)
    carried = at.flow.acceleration + slow.advection
    acceleration = sum(now.slip_rates, jnp.where(inertia > 0, rate, 0)) + carried
    for part in problem.parts:
        acceleration = part.held(now, acceleration)
    remembers = load.history is not None and problem.force_memory is not None
    return _balance(
        now, at, slow, jnp.zeros_like(rate) if remembers else None, acceleration - carried
    )


def slip_increment(now: Now) -> tuple[Vector, Callable[[Vector], Balance]]:
    """The increment that balances the forces, and a way to list those forces for an increment."""
    tile, at, slip, coeffs, guess = now.tile, now.at, now.before.slip, now.coeffs, now.increment
    problem, model, added = tile.problem, tile.problem.model, list(now.forces.values())
    load, weights, ratio = model.force(at), tile.force_weights, at.body.density_ratio
    if model.kernel is not None and model.kernel.follows_slip:
        weights = own_weights(problem.force_memory, load.history, problem.dt)
    (slope, past), history = _resistance(
        slip, load, ratio, coeffs, coeffs.force, weights, problem.dt
    )
    drive, scale = _drive(now, load) - past, slope + load.drag

    if model.stiff_terms or model.forces:
        # One Newton step from the extrapolated slip, which is already right to fourth order.
        def slow_at(value: Vector) -> _Slow:
            return _slow(tile, at._replace(slip=now.true_slip(value)), value, added)

        force, derivative = jax.linearize(lambda v: slow_at(v).total(at), slip.value + guess)
        axes = [jnp.broadcast_to(e[:, None], guess.shape) for e in jnp.eye(3, dtype=guess.dtype)]
        columns = [(slope * axis - derivative(axis)) * (1 / scale) for axis in axes]
        residual = (drive + force - slope * guess) * (1 / scale)
        solved = materialised(guess + solve(stack(*columns).swapaxes(0, 1), residual))

        def slow_after(increment: Vector) -> _Slow:
            both = jax.jvp(slow_at, (slip.value + guess,), (increment - guess,))
            return jax.tree.map(jnp.add, *both)
    else:
        slow = _slow(tile, at, slip.value, added)
        linear = [force.resistance for force in added if isinstance(force, LinearForce)]
        solved = quotient(slow.total(at, drive), scale)
        if linear:
            matrix = sum(linear[1:], linear[0]) * held(1 / scale)
            matrix += np.eye(3, dtype=matrix.dtype)[..., None]
            solved = held(guess + solve(matrix, solved - guess))

        def slow_after(increment: Vector) -> _Slow:
            after = at._replace(slip=at.slip + increment - guess)
            own: list = [f(after if isinstance(f, LinearForce) else at) for f in added]
            found = [*slow.terms[: len(load.terms)], *own]
            return slow._replace(drag=-load.drag * (slip.value + increment), terms=found)

    def balance(increment: Vector) -> Balance:
        rate = (coeffs.newest * increment + combine(coeffs.derivative, slip.store)) / problem.dt
        force = None if history is None else -(history.slope * increment + history.past)
        return _balance(now, at, slow_after(increment), force, sum(now.slip_rates, rate))

    return solved, balance
