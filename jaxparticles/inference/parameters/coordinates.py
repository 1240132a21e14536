"""The optimiser's coordinates: offsets from the guess, of order one whatever the units.

A positive parameter moves by its logarithm, and any other in units of its natural size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.linear import AnyLinearFlow, LinearFlow
from jaxparticles.inference.parameters.names import POSITION, Parameter, Setup, Slot, flow_field
from jaxparticles.matter import Tracers
from jaxparticles.numerics.arrays import Numbers

_EARTH_GRAVITY = 9.81


class Point(NamedTuple):
    """The free coordinates that all tracks share, and those that each track has of its own."""

    shared: np.ndarray  # (free,)
    own: np.ndarray  # (track, free)


@dataclass(frozen=True)
class Block:
    """The shared numbers, or those of each track."""

    slots: list[Slot]
    guess: np.ndarray  # (slot,) or (track, slot)
    unit: np.ndarray  # (slot,)
    positive: np.ndarray  # (slot,)
    mix: np.ndarray  # (slot, free): the identity, but for the entry that keeps the trace zero

    def values(self, free: np.ndarray) -> np.ndarray:
        offset = free @ self.mix.T
        factor = np.exp(np.where(self.positive, offset, 0).clip(-200, 200))
        return np.where(self.positive, self.guess * factor, self.guess + self.unit * offset)

    def slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative of each value with respect to its offset."""
        return np.where(self.positive, self.values(free), self.unit)


def _unit(setup: Setup, slot: Slot, leaf: np.ndarray, length: float, duration: float) -> float:
    """The natural size of a fitted number, for tracks of this length and duration."""
    size = float(np.abs(leaf).max())
    if slot.path == POSITION:
        return length
    least = {"particles.slip": length / duration, "particles.slip_spin": 1 / duration}
    least["particles.velocity"] = least["particles.slip"]
    term, field = flow_field(setup, slot.path)
    if isinstance(term, AnyLinearFlow) and field in ("rate", "gradient", "uniform"):
        least[slot.path] = (length if field == "uniform" else 1) / duration
    if slot.path in least:
        return max(size, least[slot.path])
    if slot.path == "fluid.gravity":
        return size or _EARTH_GRAVITY
    # The entries of a user's array need not share a unit.
    return float(np.abs(leaf[slot.place]).max()) or size or 1.0


def _traceless_mix(setup: Setup, slots: list[Slot], positive: set[Slot]) -> np.ndarray:
    """The matrix from free coordinates to slots, which keeps a gradient's trace at zero."""
    mix, diagonals = np.eye(len(slots)), dict[str, list[int]]()
    for i, slot in enumerate(slots):
        term, field = flow_field(setup, slot.path)
        if isinstance(term, LinearFlow) and field == "gradient" and len(set(slot.entry)) == 1:
            diagonals.setdefault(slot.path, []).append(i)
    for diagonal in diagonals.values():
        if len(diagonal) == 1 or any(slots[i] in positive for i in diagonal):
            raise InputError(
                f"{slots[diagonal[0]].label} is tied to the rest of the diagonal, which must sum "
                "to zero. Fit two or three diagonal entries together, and none as positive."
            )
        mix[diagonal[-1], diagonal[:-1]] = -1
    return np.delete(mix, [diagonal[-1] for diagonal in diagonals.values()], axis=1)


class Coordinates:
    """Turns a `Point` into the arrays of a setup whose particles have one row for each track."""

    def __init__(
        self,
        setup: Setup,
        params: list[Parameter],
        positive: set[Slot],
        length: float,
        duration: float,
    ) -> None:
        self.params, self.count = params, setup.particles.count
        self._leaves, self._structure = jax.tree.flatten(setup)
        first_particle = len(self._leaves) - len(jax.tree.leaves(setup.particles))
        first_fluid = len(jax.tree.leaves((setup.flow, setup.forces)))
        shared, own = (
            [slot for param in params if param.per_track == side for slot in param.slots]
            for side in (False, True)
        )
        varied = {slot.leaf for slot in shared + own}
        # The fluid and the particles always carry derivatives, so that fits share a compilation.
        if not isinstance(setup.particles, Tracers):  # There are none by a radius of zero.
            varied |= set(range(first_fluid, len(self._leaves)))
        self._guess = {leaf: np.array(self._leaves[leaf], float) for leaf in sorted(varied)}
        # Leaves of the flow, the forces or the fluid that gain an axis of tracks.
        self.stacked = {slot.leaf for slot in own if slot.leaf < first_particle}
        for leaf in self.stacked:
            self._guess[leaf] = np.stack([self._guess[leaf]] * self.count)

        def block(slots: list[Slot], per_track: bool) -> Block:
            guess = np.empty((self.count, len(slots)))
            for column, slot in zip(guess.T, slots, strict=True):
                column[:] = self._guess[slot.leaf][slot.place]
                if slot in positive and column.min() <= 0:
                    raise InputError(
                        f"{slot.label} stays positive in a fit, so its guess cannot be "
                        f"{column.min():g}. Start from a rough positive value."
                    )
            return Block(
                slots,
                guess if per_track else guess.mean(axis=0),
                np.array([_unit(setup, s, self._guess[s.leaf], length, duration) for s in slots]),
                np.array([slot in positive for slot in slots], bool),
                _traceless_mix(setup, slots, positive),
            )

        self.blocks = block(shared, False), block(own, True)
        self.slots = shared + own
        self.asked = {slot for param in params if param.asked for slot in param.slots}
        free_shared, free_own = (block.mix.shape[1] for block in self.blocks)
        self.origin = Point(np.zeros(free_shared), np.zeros((self.count, free_own)))

    def arrays(self, point: Point) -> dict[int, np.ndarray]:
        """The leaves that carry derivatives."""
        arrays = {leaf: guess.copy() for leaf, guess in self._guess.items()}
        for block, free in zip(self.blocks, point, strict=True):
            _fill(arrays, block.slots, block.values(free))
        return arrays

    def tangents(self, point: Point) -> list[dict[int, np.ndarray]]:
        """One for each shared coordinate, then one that moves a coordinate of every track."""
        tangents = []
        for block, free in zip(self.blocks, point, strict=True):
            for column in block.mix.T:
                tangents.append({leaf: np.zeros_like(v) for leaf, v in self._guess.items()})
                _fill(tangents[-1], block.slots, block.slopes(free) * column)
        return tangents

    def setup(self, arrays: dict[int, Numbers]) -> Setup:
        leaves = [arrays.get(leaf, value) for leaf, value in enumerate(self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)

    def single(self, point: Point) -> dict[int, np.ndarray]:
        """The arrays for one flow, force and fluid: if each track has its own, the strongest."""
        arrays = self.arrays(point)
        if self.stacked:
            track = np.abs(arrays[min(self.stacked)]).reshape(self.count, -1).sum(axis=1).argmax()
            arrays |= {leaf: arrays[leaf][track, ...] for leaf in self.stacked}
        return arrays

    def moves(self, *paths: str) -> bool:
        """Whether a number under any of these paths is fitted."""
        return any(slot.path in paths for slot in self.slots)


def _fill(arrays: dict[int, np.ndarray], slots: list[Slot], values: np.ndarray) -> None:
    for slot, value in zip(slots, values.T, strict=True):
        arrays[slot.leaf][slot.place] = value
