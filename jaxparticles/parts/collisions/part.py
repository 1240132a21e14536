"""Collisions' share of a step: find the contacts on the way, and log those that count."""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxparticles.collisions import Collisions
from jaxparticles.errors import AccuracyWarning, InputError, RangeWarning
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.forces.custom import Particle
from jaxparticles.matter import Particles
from jaxparticles.numerics.arrays import Numbers, as_arguments, is_transforming, known_value
from jaxparticles.numerics.functions import Frozen
from jaxparticles.numerics.products import Vector
from jaxparticles.numerics.refusal import refusing_derivatives
from jaxparticles.parts.collisions.contacts import (
    LARGEST_RADIUS,
    Contacts,
    Paths,
    contacts_of,
)
from jaxparticles.parts.collisions.efficiency import Efficiency, Seen
from jaxparticles.parts.diffusion import draws
from jaxparticles.parts.walls.contact import Arc
from jaxparticles.scheme.events import EventLog
from jaxparticles.scheme.jumps import SmoothPast
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import InitialConditions, Problem, Stored
from jaxparticles.status import Status

_COARSE = 0.02  # of the distance at contact: a rounding of the positions that changes the counts
_TOO_LARGE = (
    f"A particle's radius exceeds {LARGEST_RADIUS:g} of the box, so that it could touch another "
    "in several of its images. Use a larger box."
)


class Searched(NamedTuple):
    """Where the search of the last step left a particle."""

    position: Vector
    radius: Float[Array, " n"]
    grown_from: Float[Array, "2 n"] | None  # if radii grow: that step's first, and its length
    seen: Seen | None  # only for an efficiency that is a function
    past: SmoothPast | None = None  # only for mergers


_refusing_derivatives = refusing_derivatives(
    "A run with collisions cannot be differentiated, since a small change can make or avoid "
    "a contact. Leave them out: without merge, the tracks are the same."
)


def of_everyone(now: Now, tree: PyTree) -> PyTree:
    """Arrays for the particles of this device, joined with those of the other devices."""
    count, axes = now.position.shape[-1], now.tile.problem.axes
    tree = jax.tree.map(lambda v: jnp.broadcast_to(v, (*v.shape[:-1], count)), tree)
    if not axes:
        return tree
    return jax.tree.map(lambda v: lax.all_gather(v, axes, axis=v.ndim - 1, tiled=True), tree)


def _box_of(given: Collisions, flow: Flow) -> Numbers:
    if not isinstance(flow, NavierStokes):
        return np.full(3, np.inf) if given.box is None else given.box
    cube = known_value(flow.length)
    if given.box is not None and cube is not None and not np.allclose(given.box, cube, 1e-6, 0):
        raise InputError(f"A solved flow gives its own box, of {cube:g}. Leave box out.")
    return flow.length * np.ones(3)


def _power_of_two(count: int) -> int:
    """So that ensembles of nearly equal size share a compilation."""
    return 1 << (count - 1).bit_length()


class Touching(Part):
    """Particles that pass through each other. Its subclass merges them."""

    name: ClassVar[str] = "collisions"

    box: Numbers
    efficiency: Numbers | Efficiency
    seed: Numbers
    capacity: int = eqx.field(static=True)  # of the log at first
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, given: Collisions, flow: Flow, particles: Particles, example: Particle) -> Self:
        dtype, count = example.position.dtype, particles.count
        box = _box_of(given, flow).astype(dtype)
        is_large = known_value(particles.radius.max() > LARGEST_RADIUS * box.min())
        if is_large is not None and is_large:
            raise InputError(_TOO_LARGE)
        efficiency = given.efficiency
        if callable(efficiency):
            efficiency = Efficiency.of(efficiency, example)
        capacity = given.capacity or _power_of_two(max(2 * count, min(64 * count, 2**16), 2**13))
        # The list of a step costs time in proportion to its room, but under jit it cannot grow.
        width = max(count // 4, 1024) if is_transforming() else max(count // 64, 256)
        width = _power_of_two(max(width, (given.capacity or 0) // 64))
        return cls(box, as_arguments(efficiency, dtype), given.seed, capacity, width)

    @property
    def couples(self) -> bool:
        return True

    @property
    def only_watches(self) -> bool:
        return True

    @property
    def needs_short_start(self) -> bool:
        return False

    @property
    def working_numbers(self) -> int:
        return 60

    @property
    def functions(self) -> dict[str, Frozen]:
        is_function = isinstance(self.efficiency, Efficiency)
        return {"efficiency": self.efficiency.probe} if is_function else {}

    @property
    def faults(self) -> tuple[Exception, ...]:
        return (
            InputError(
                "Too many particles are near each other to search them for contacts. Release them "
                "apart, or set a smaller dt."
            ),
            InputError(_TOO_LARGE),
            InputError(
                "A particle crosses the box too often in one step, or its path bends too much, "
                "for its contacts to be found. Set a smaller dt."
            ),
            InputError("The function for the efficiency gave NaN or a negative number."),
            AccuracyWarning(
                "The function for the efficiency gave more than 1. Such a contact counts only "
                "once, so there are too few collisions."
            ),
            AccuracyWarning(
                "Particles touched so far from the origin that the rounding of their positions "
                f"exceeds {_COARSE:.0%} of their distance. Contacts may be missed or counted "
                "twice: use float64."
            ),
        )

    def _seen(self, now: Now) -> Seen | None:
        return Seen.of(now.at) if isinstance(self.efficiency, Efficiency) else None

    def released(self, now: Now) -> None:
        radius = now.at.body.radius + jnp.zeros_like(now.position[0])
        grows = Status.EVAPORATED in now.tile.problem.halts_as
        grown_from = jnp.stack([radius, jnp.ones_like(radius)]) if grows else None
        now.parts[self.name] = Searched(now.position, radius, grown_from, self._seen(now))
        now.events = EventLog.empty(self.capacity, self.width, now.position.dtype)

    def _paths(self, now: Now, arc: Arc) -> Paths:
        """From where the last search ended, so that a jump in between is searched too."""
        old, end, log = now.parts[self.name], now.position, now.events
        until = jnp.ones_like(end[0])
        if now.halt is not None and now.before.halt is not None:
            end = jnp.where(now.halt.is_free, end, arc.at(1.0))
            until = jnp.where(now.halt.is_free, 1, 1 - now.halt.lag / now.coeffs.length)
            until = jnp.where(now.before.halt.is_free, jnp.maximum(until, 0), -1)
        radius, grown_from = now.body.radius + jnp.zeros_like(until), old.grown_from
        if grown_from is not None:  # The radius at the end is not known yet.
            (earlier, span), step = grown_from, now.coeffs.length
            grown_from = jnp.stack([radius, jnp.zeros_like(radius) + step])
            radius = jnp.maximum(radius + (radius - earlier) * step / span, 0)
        now.parts[self.name] = old._replace(position=end, radius=radius, grown_from=grown_from)
        assert log is not None
        takes_part = now.tile.is_original & jnp.isfinite(radius + sum(end + arc.cubic))
        takes_part &= log.widest <= log.width  # or these steps will be taken again
        until = jnp.where(takes_part & (True if now.present is None else now.present), until, -1)
        paths = Paths(old.position, end, arc.quadratic, arc.cubic, old.radius, radius, until)
        return _refusing_derivatives(paths)

    def moved(self, now: Now) -> None:
        problem, coeffs, box = now.tile.problem, now.coeffs, self.box[:, None]
        assert now.events is not None
        log = replace(now.events, step=now.events.step + 1)
        arc = Arc.of_step(now.before.position, now.before.velocities, coeffs, problem.dt)
        paths = of_everyone(now, self._paths(now, arc))
        contacts, effort = contacts_of(paths, box, log.width)

        time = problem.dt * (coeffs.time - (1 - contacts.fraction) * coeffs.length)
        # An extended run can end within the step after its last.
        in_time = (log.step <= now.tile.initial.last_step[0]) | (time <= problem.duration)
        found, chance = contacts.found & in_time, self.efficiency
        if isinstance(chance, Efficiency):
            seen = of_everyone(now, now.parts[self.name].seen)
            chance = chance.at(now, paths, contacts, box, time, seen)
        first, second = contacts.pair
        counts = found & (draws.uniform(self.seed, first, log.step, second, time.dtype)[0] < chance)
        counts = self._met(now, arc, contacts._replace(found=counts))

        faults = effort.is_crowded, effort.is_too_large, effort.is_too_fast
        faults += (found & ~(chance >= 0)).any(), (found & (chance > 1)).any()  # type: ignore[assignment]
        log = log.with_faults(*faults, effort.rounding > _COARSE)
        log = replace(log, widest=jnp.maximum(log.widest, effort.listed))
        now.events = log.including(counts, time, contacts.pair)

    def _met(self, now: Now, arc: Arc, contacts: Contacts) -> Bool[Array, " k"]:
        """Act on the contacts, and return those that took place."""
        return contacts.found

    def finished(self, now: Now) -> None:
        now.parts[self.name] = now.parts[self.name]._replace(seen=self._seen(now))

    def stored(self, state: Searched) -> Stored:
        named = {"position": state.position, "radius": state.radius, "grown_from": state.grown_from}
        named |= {} if state.seen is None else state.seen.stored()
        return {f"collisions.{name}": values for name, values in named.items()}

    def doubts(self, problem: Problem, particles: Particles) -> list[Warning]:
        position = known_value(particles.position)
        if particles.count < 2 or position is None or np.ptp(position.reshape(-1, 3), 0).any():
            return []
        message = (
            "All particles start at one point. They overlap, so no contact counts until they have "
            "parted, and the search for contacts is slow. Release them apart."
        )
        return [RangeWarning(message)]

    def invalid(self, problem: Problem, initial: InitialConditions) -> Numbers:
        chance = self.efficiency
        return False if isinstance(chance, Efficiency) else ~((chance >= 0) & (chance <= 1))
