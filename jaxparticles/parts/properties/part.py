"""Properties that evolve along the path, by the same implicit formula as the slip.

Forces read their extrapolated values. They are then solved for together, at the new slip.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxparticles.forces.custom import for_each
from jaxparticles.history.coefficients import Coefficients
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.functions import Frozen
from jaxparticles.numerics.products import combine, materialised
from jaxparticles.scheme.outputs import PROPERTY, Layout, as_rows
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.state import InitialConditions, Stored

_NEWTON_STEPS = 2
_ERROR_CONSTANT = 12 / 125  # of BDF4
_STEPS_AHEAD = 16  # a property is at least as large as its change in these


class Carried(NamedTuple):
    """All the evolving properties, as the rows of one vector."""

    values: SteppedVector
    error: Float[Array, "row n"]  # estimated; it fades as the property forgets its past
    size: Float[Array, "row n"]  # what that error is measured against
    more: dict[str, Float[Array, " n"]] | None = None  # a subclass's own


def _identity(rows: Float[Array, "k n"]) -> Float[Array, "k k n"]:
    return jnp.eye(len(rows), dtype=rows.dtype)[..., None] + jnp.zeros_like(rows)


def _diagonal(matrix: Float[Array, "k k n"]) -> Float[Array, "k n"]:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


def _solved(matrix: Float[Array, "k k n"], right: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Gauss-Jordan elimination. A library's routine would take the particles one by one."""
    size, rows = len(matrix), jnp.concatenate([matrix, right[:, None]], axis=1)
    for i in range(size):
        pivot = rows[i] / rows[i, i]
        is_pivot = (np.arange(size) == i)[:, None, None]
        rows = materialised(jnp.where(is_pivot, pivot, rows - rows[:, i, None] * pivot))
    return rows[:, size]


def _watched(
    old: Carried,
    values: SteppedVector,
    increment: Array,
    guess: Array,
    correction: Array,
    slope: Array,
    start: Array,
    coeffs: Coefficients,
) -> tuple[Array, Array]:
    """The error and the size after a step, whose last `correction` was Newton's."""
    # A property that starts from zero is judged by its largest size. Any other is judged as it
    # goes, so that a runaway cannot dwarf the error that caused it.
    reach = jnp.maximum(abs(values.value), _STEPS_AHEAD * abs(increment))
    weight = jnp.where(abs(start) < reach * (start != 0), abs(start) / reach, 1)
    made = _ERROR_CONSTANT * (increment - guess)  # a bound, since this miss is of one order less
    # Only a relaxation forgets an error. The formula would damp a fast oscillation too.
    kept = coeffs.newest / (coeffs.newest - jnp.minimum(slope, 0))
    error = kept * (old.error + weight * made) + weight * correction
    return error, jnp.where(start == 0, jnp.maximum(old.size, abs(values.value)), old.size)


class Properties(Part):
    """A property without a rate stays as it was released."""

    name: ClassVar[str] = "properties"

    rates: tuple[Frozen, ...]
    layout: Layout = eqx.field(static=True)  # of those that have a rate, in the same order

    @property
    def functions(self) -> dict[str, Frozen]:
        return {f"rate of '{k}'": v for k, v in zip(self.layout.rows, self.rates, strict=True)}

    def goes_in_blocks(self, state: PyTree) -> bool:
        return True

    def _show(self, now: Now, rows: Array | None) -> None:
        held = dict(now.tile.initial.properties)
        for name, shape in self.layout.shapes if rows is not None else ():
            held[name] = rows[self.layout.rows[name]].reshape(*shape, -1)  # type: ignore[index]
        now.at = now.at._replace(properties=held)
        now.outputs |= {PROPERTY + name: held[name] for name in sorted(held)}

    def released(self, now: Now) -> None:
        rows = self._start(now) if self.rates else None
        self._show(now, rows)
        if rows is not None:
            now.parts[self.name] = Carried(SteppedVector.start(rows), 0 * rows, abs(rows))

    def sampled(self, now: Now) -> None:
        if not self.rates:
            return self._show(now, None)
        values, coeffs = now.parts[self.name].values, now.coeffs
        guess = combine(coeffs.predict if coeffs.guess is None else coeffs.guess, values.store)
        now.notes[self.name] = guess = self._allowed(now, now.masked(guess), 0 * guess)
        self._show(now, values.value + guess)

    def _allowed(self, now: Now, increment: Array, last: Array) -> Array:
        """An increment within the properties' range. The `last` one was within it."""
        return increment

    def _foreseen(self, now: Now, increment: Array, change: Array, slopes: Array) -> dict | None:
        """`Carried.more`, from a step's increment, and the change over one dt with its slopes."""
        return None

    def _change(self, now: Now, rows: Array, slip: Array) -> Array:
        """Over one dt, at these values of the properties."""
        self._show(now, rows)
        at, count = now.at._replace(slip=slip), rows.shape[-1]
        rates = for_each(lambda particle: [rate(particle) for rate in self.rates], at)
        return now.tile.problem.dt * jnp.concatenate([rate.reshape(-1, count) for rate in rates])

    def _linearised(self, now: Now, rows: Array) -> tuple[Array, Float[Array, "k k n"]]:
        change, derivative = jax.linearize(lambda rows: self._change(now, rows, now.at.slip), rows)
        slopes = now.masked(jax.vmap(derivative, 0, 1)(_identity(rows)))
        # A rate such as a square root has no slope at zero, where the step is then explicit.
        return change, jnp.where(jnp.isfinite(slopes), slopes, 0)

    def finished(self, now: Now) -> None:
        if not self.rates:
            return
        carried, increment, coeffs = now.parts[self.name], now.notes[self.name], now.coeffs
        values = carried.values
        if now.kick is not None and now.past is not None:  # The rates have jumped with the slip.
            change, slopes = self._linearised(now, rows := values.value + increment)
            bend = change - self._change(now, rows, now.at.slip - now.kick.velocity)
            bend = jnp.where(now.kick.velocity.any(axis=0) & (abs(_diagonal(slopes)) < 1), bend, 0)
            values = now.past.bent(values, now.kick, bend, coeffs)
            increment += coeffs.length * bend
        past, guess = combine(coeffs.derivative, values.store), increment
        for _ in range(_NEWTON_STEPS):
            change, slopes = self._linearised(now, values.value + increment)
            residual = now.masked(change - past - coeffs.newest * increment)
            correction = _solved(coeffs.newest * _identity(increment) - slopes, residual)
            increment = self._allowed(now, increment + correction, increment)
        values = values.advanced(increment, coeffs)
        now.parts[self.name] = carried._replace(values=values)
        more = self._foreseen(now, increment, past + coeffs.newest * increment, slopes)
        self._show(now, values.value)
        seen = values, increment, guess, correction, _diagonal(slopes), self._start(now)
        watched = _watched(*jax.lax.stop_gradient((carried, *seen)), coeffs)
        now.parts[self.name] = Carried(values, *watched, more)

    def _given(self, initial: InitialConditions) -> dict[str, Array]:
        return initial.properties

    def _start(self, now: Now) -> Array:
        given = self._given(now.tile.initial)
        starts = {name: given[name] for name in self.layout.rows}
        return jnp.concatenate(as_rows(starts, now.position.shape[-1]))

    def monitored(self, state: Carried | None, elapsed: Array | float) -> dict[str, Array]:
        if state is None:
            return {}
        found = {}
        for number, rows in enumerate(self.layout.rows.values()):
            # The error of a fast relaxation after the release is gone within one dt.
            error = jnp.where(elapsed < 1, 0, abs(state.error[rows]).max(axis=0))
            found[f"property_{number}_error"] = error
            found[f"property_{number}_size"] = state.size[rows].max(axis=0)
        return found

    def error(self, state: PyTree, peaks: dict[str, Array], distance: Array) -> Array | float:
        """That of each property counts against its own size."""
        total: Numbers = 0.0
        for number in range(len(self.rates)):
            error, size = (peaks[f"property_{number}_{kind}"] for kind in ("error", "size"))
            total = jnp.maximum(total, error / jnp.where(size > 0, size, 1))
        return total

    def stored(self, state: Carried | None) -> Stored:
        names = ("values", "error", "size") if state else ()
        return {f"properties.{name}": getattr(state, name) for name in names}
