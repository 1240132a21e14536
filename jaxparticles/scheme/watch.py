"""What a run keeps watch on: whether each particle still moves, and its extremes."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxparticles.forces.local import square
from jaxparticles.history.coefficients import Coefficients
from jaxparticles.numerics.products import combine, materialised
from jaxparticles.scheme.node import Node, length
from jaxparticles.scheme.state import Problem, State

# Adams-Bashforth's error constant: a step misses by this much of what extrapolation misses.
ERROR_CONSTANT = 251 / 720


def _monitored(
    problem: Problem, state: State, node: Node, elapsed: Array | float
) -> dict[str, Array]:
    monitored = state.gradient.monitored() | {"slip_squared": square(node.outputs["slip"])}
    for part in problem.parts:
        monitored |= part.monitored(state.parts.get(part.name), elapsed)
    return monitored


class Diagnostics(NamedTuple):
    """What each particle has met so far. Times are in steps of dt."""

    peaks: dict[str, Float[Array, " n"]]  # the largest values; checkpoints store these keys
    extrapolation_error: Float[Array, " n"]  # ∫|v − its extrapolation| dt
    distance: Float[Array, " n"]  # ∫(|v| + |u|) dt

    @classmethod
    def at_release(cls, problem: Problem, state: State, node: Node) -> Self:
        zero, monitored = jnp.zeros_like(state.position[0]), _monitored(problem, state, node, 0.0)
        return cls({k: jnp.where(node.is_healthy, v, 0) for k, v in monitored.items()}, zero, zero)

    def errors(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """The estimated errors that last and that pass, relative to the distance travelled."""
        error, travelled = ERROR_CONSTANT * self.extrapolation_error, self.distance
        for part in problem.parts:
            error, travelled = part.weighed(self.peaks, error, travelled)
        distance = jnp.where(travelled > 0, travelled, 1)
        lasting, brief = error / distance, 0 * distance
        for part in problem.parts:
            lasting += part.error(state.parts.get(part.name), self.peaks, distance)
            brief += part.brief_error(state.parts.get(part.name), self.peaks)
        return lasting, jnp.where(travelled > 0, brief / problem.dt / distance, 0)


class Watch(NamedTuple):
    """The diagnostics during a chunk, and how many of its steps each particle takes.

    That count is lowered where a particle stops, and is −1 if it takes no part in the chunk. It is
    a float, since mixed widths would not be vectorised.
    """

    diagnostics: Diagnostics
    steps: Float[Array, " n"]

    def moving(self, coeffs: Coefficients) -> Bool[Array, " n"]:
        return coeffs.place < self.steps

    def present(self, coeffs: Coefficients) -> Bool[Array, " n"]:
        return coeffs.place <= self.steps

    def after(self, problem: Problem, state: State, node: Node, coeffs: Coefficients) -> Self:
        (peaks, error, distance), steps = self
        goes_on = node.is_healthy if state.halt is None else node.is_healthy & state.halt.is_free
        steps = materialised(jnp.where(goes_on | (steps < coeffs.place), steps, coeffs.place))
        counts = coeffs.place < steps
        peaks = {
            name: jnp.where(counts & (value > peaks[name]), value, peaks[name])
            for name, value in _monitored(problem, state, node, coeffs.time).items()
        }
        missed = coeffs.length * length(combine(coeffs.extrapolation_error, state.velocities))
        missed = sum((more / ERROR_CONSTANT for more in node.errors), missed)
        moved = coeffs.length * (length(node.outputs["velocity"]) + length(node.outputs["slip"]))
        error, distance = (
            error + jnp.where(counts, missed, 0),
            distance + jnp.where(counts, moved, 0),
        )
        return type(self)(Diagnostics(peaks, error, distance), steps)
