"""The step and the time grid of a run."""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, rate_squared
from jaxparticles.flows.linear import AnyLinearFlow
from jaxparticles.forces.base import Model
from jaxparticles.history.exponentials import Span
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_arguments,
    as_numbers,
    as_scalar,
    is_traced,
    known_value,
    require_positive,
)
from jaxparticles.numerics.functions import has_users_code, jit_afresh
from jaxparticles.numerics.gathering import gathered
from jaxparticles.numerics.time_grid import CHUNK, TimeGrid

_MOST_STEPS = 10**9
_FEWEST_DEFAULT_STEPS = 256
_BLIND_STEPS = 1024
_ON_NODE = 1e-6  # of a step
_STEPS_PER_FLOW_TIME = 32
_STEPS_PER_TIME_SCALE = 10
_STEPS_PER_CELL = 64  # more than the other counts ask in cells that are not flat
_MOST_STOKES = 0.01  # the relaxation time over the flow's, for a particle that follows the fluid
_FINER_FOR_WAKE = 1.5  # since its force is evaluated only every few steps
_PROBES, _PROBE_TIMES = 128, 13
# The history is fitted point by point down to this share of the earliest save.
_LAG_SHARE, _SHORTEST_LAG = 1 / 8, 2.0**-16


@dataclass(frozen=True)
class Timing:
    """A run from `start` to `end`, whose longest step is `dt`."""

    start: float
    end: float
    dt: float
    grid: TimeGrid

    @classmethod
    def dividing(cls, start: float, end: float, largest_step: float, first_step: float = 0) -> Self:
        """The first step may be as long as `first_step`. Without that it is very short."""
        if (end - start) / largest_step > _MOST_STEPS:
            raise InputError(
                f"A step of {largest_step:g} would need {(end - start) / largest_step:.1e} steps, "
                f"and the limit is {_MOST_STEPS:.0e}. Raise dt or shorten the run."
            )
        length = TimeGrid.divide(end - start, largest_step)
        dt = (end - start) / length
        return cls(start, end, dt, TimeGrid.covering(length, first_step / dt))

    def last_step(self, release: np.ndarray) -> np.ndarray:
        """The last node that a particle released at this time reaches by the end."""
        return self.grid.last_step_within((self.end - release) / self.dt)

    @property
    def steps(self) -> int:
        return int(self.last_step(np.array(self.start)))

    @property
    def chunks(self) -> int:
        """An extended run can end within the step after its last, which may hold a contact."""
        rest = (self.end - self.start) / self.dt - self.grid.time(np.array(self.steps))
        return max(math.ceil((self.steps + (rest > _ON_NODE)) / CHUNK), 1)

    def span(self, first_save: float) -> Span:
        """The lags over which the history must hold, given the earliest save after a release."""
        shortest = 2.0 ** math.floor(math.log2(first_save / self.dt * _LAG_SHARE))
        longest = math.ceil((self.end - self.start) / self.dt * (1 - 1e-12))
        return Span(min(max(shortest, _SHORTEST_LAG), 1.0), longest)


def starts_gently(model: Model, flow: Flow, particles: Particles) -> bool:
    """Whether the release is known to hold no impulse, whose decay the first steps must resolve.

    A slip that is traced counts as one even if it is zero, since its derivative is an impulse.
    """
    if model._starts_with_impulse(flow) or particles.velocity is not None:
        return False
    impulses = particles.slip, particles.slip_spin
    return not is_traced(impulses) and not any(np.any(gathered(each)) for each in impulses)


def _concrete(name: str, value: ArrayLike) -> ArrayLike:
    if is_traced(value):
        raise InputError(
            f"{name} must be concrete: make it with NumPy, or outside the function that "
            "jit, vmap or grad transforms."
        )
    return value


def as_save_times(times: ArrayLike) -> np.ndarray:
    """Checked save times, in float64."""
    array = np.asarray(as_numbers("times", _concrete("times", times)), np.float64)
    if array.ndim != 1 or len(array) < 2:
        raise InputError(
            f"times must list the release and one or more later times, not shape {array.shape}."
        )
    if np.any(backward := np.diff(array) <= 0):
        at = int(backward.argmax())
        rounded = array[at] == array[at + 1] != 0 and np.asarray(times).dtype == np.float32
        advice = " They are in float32, which may have rounded them: make them with NumPy."
        raise InputError(
            f"times must be sorted and increase, but times[{at + 1}] = {array[at + 1]:g} "
            f"follows {array[at]:g}.{advice if rounded else ''}"
        )
    return array


def as_step(dt: ArrayLike) -> float:
    return float(require_positive("dt", as_scalar("dt", _concrete("dt", dt))))


@jit_afresh
def _probe(flow: Flow, points: Numbers, times: Numbers) -> Array:
    """The largest squares of the gradient, the change in time and the speed, at these places."""

    def one(x: Array, t: Array) -> Array:
        velocity, gradient, acceleration = flow.sample(x, t)
        change = acceleration - (gradient * velocity).sum(axis=1)
        return jnp.stack([rate_squared(gradient), (change**2).sum(), (velocity**2).sum()])

    values = jax.vmap(one)(points, times)
    return jnp.where(jnp.isfinite(values), values, 0).max(axis=0)


def _flow_rate(flow: Flow, particles: Particles, start: float, end: float) -> Numbers | None:
    if isinstance(flow, AnyLinearFlow) and not callable(flow.uniform):
        gradient = known_value(flow.gradient)
        return None if gradient is None else np.linalg.norm(gradient)
    position = known_value(particles.position)
    if position is None:
        return None
    position = position.reshape(-1, 3)
    points = position[np.linspace(0, len(position) - 1, _PROBES).astype(int)]
    (flow, start), duration = flow._restarted(start), end - start
    if has_users_code(flow):  # or each call would trace the whole probe
        dtype = jax.dtypes.canonicalize_dtype(points.dtype)
        flow = as_arguments(flow, dtype)._frozen(dtype)
    # Uneven times, so that a periodic flow is not always caught in one phase.
    times = start + duration * np.linspace(0, 1, _PROBE_TIMES) ** np.sqrt(2)
    found = []
    for part in times[:, None] if any(term._is_streamed for term in flow._terms()) else [times]:
        pairs = np.repeat(points, len(part), 0), np.tile(part, _PROBES).astype(points.dtype)
        squares = known_value(jax.lax.stop_gradient(_probe(flow._during(*part[[0, -1]]), *pairs)))
        if squares is None:
            return None
        found.append(squares)
    rate, change, speed = np.max(found, axis=0)
    return np.sqrt(max(rate, change / speed if speed else 0))


def _enough_for_cells(
    flow: Flow, fluid: Fluid, particles: Particles, model: Model, scale: float
) -> float:
    """The steps in each second that suffice in a grid, whatever its gradient.

    In flat cells, as in the sea, most of the gradient is a shear across them. A particle that
    follows the fluid feels that only as fast as it crosses the cells.
    """
    given = fluid.density, fluid.viscosity, fluid.gravity, particles.radius, particles.density
    is_plain = model._has_drag and not (model.forces or has_users_code(model))
    if is_traced(given) or model._follows_wake(flow) or not is_plain:
        return math.inf
    density, viscosity, gravity, radius, own = map(np.asarray, given)
    mobility = radius**2 / (3 * viscosity)  # of a bubble, which slips the most
    if np.max(mobility * (own + density / 2)) > _MOST_STOKES * scale:
        return math.inf
    rate = flow._crossing_rate(np.max(mobility * np.abs(own - density)) * np.abs(gravity))
    return _STEPS_PER_CELL * rate if rate else math.inf


def default_step(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    start: float,
    end: float,
    model: Model | None = None,
    evolves: bool = False,
) -> float:
    """A step that follows the flow. The count is a power of two, so that it seldom changes.

    A property that `evolves` may feel the whole gradient, wherever its particle goes.
    """
    rate, scale = _flow_rate(flow, particles, start, end), flow.time_scale()
    steps = _BLIND_STEPS if rate is None else _STEPS_PER_FLOW_TIME * float(rate) * (end - start)
    if model is not None and model._follows_wake(flow):
        steps *= _FINER_FOR_WAKE
    if scale is not None:
        steps = max(steps, _STEPS_PER_TIME_SCALE * (end - start) / scale)
        if model is not None and not evolves:
            enough = _enough_for_cells(flow, fluid, particles, model, scale)
            steps = min(steps, enough * (end - start))
    return (end - start) / 2 ** math.ceil(math.log2(max(steps, _FEWEST_DEFAULT_STEPS)))
