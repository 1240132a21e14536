"""Where the precision of a run, and not its step, limits its accuracy.

A number is rounded in proportion to its size. So a flow is sampled at the wrong time long after
t = 0, and at the wrong place far from the origin.
"""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxparticles.errors import AccuracyWarning
from jaxparticles.flows.base import Flow
from jaxparticles.forces.custom import reads
from jaxparticles.numerics.arrays import Numbers, known_value
from jaxparticles.numerics.functions import frozen, has_users_code, jit_afresh
from jaxparticles.numerics.products import apply
from jaxparticles.scheme.state import Tile
from jaxparticles.solver.layout import on_each_core
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.result import Result

DOUBTFUL_ERROR = 1e-3  # relative to the distance travelled
_COARSE_CLOCK = 1 / 32  # of a step; at the default step the flow is then wrong by up to 1e-3
_COARSE_POSITION = 1e-2  # of the distance travelled
# Noise in the velocity shows in `step_error` up to this many times as large.
_AMPLIFICATION = 10
_SAMPLED_SAVES = 8
_NO_DOUBT = 1e-8


def _tick(plan: Plan, start: float) -> float:
    """The gap between two times that the run can tell apart, on a clock that reads `start`."""
    delay = 0 if plan.clocks.delay is None else plan.clocks.delay.max()
    latest = max(abs(start), abs(start + delay + plan.timing.end - plan.timing.start))
    return float(np.spacing(plan.dtype.type(latest)))


def is_coarse(plan: Plan, start: float) -> bool:
    """Whether rounding takes a noticeable part of a step, on a clock that reads `start`."""
    return _tick(plan, start) > _COARSE_CLOCK * plan.timing.dt


def _reads_time(function: Callable[[Array], PyTree], dtype: np.dtype) -> bool:
    """Whether the time enters the function's formula. Samples could miss a pulse or a switch."""
    return frozen(function, np.zeros(1, dtype)).reads(True)


def _force_reads_time(plan: Plan) -> bool:
    problem, example = plan.problem, plan.example
    if any(reads(function, example, "time") for function in plan.functions.values()):
        return True

    def loads(time: Array) -> PyTree:
        tile = Tile.of(problem, plan.initial(np.arange(1)))
        at = tile.in_still_fluid(*[jnp.zeros((3, 1), plan.dtype)] * 2)._replace(time=time)
        return [
            (*load[:3], dict(load.terms))
            for load in (problem.model.force(at), problem.model.moment(at))
        ]

    return has_users_code(problem.model) and _reads_time(loads, plan.dtype)


def _clock_problem(plan: Plan) -> str | None:
    """The warning for a flow or a force that reads a clock too coarse for it."""
    dtype, reader = plan.dtype, None
    for flow, start in plan.problem.flow._clocks(float(plan.problem.start)):
        # A step far shorter than the flow needs does not make the clock matter more.
        if is_coarse(plan, start) and _tick(plan, start) > DOUBTFUL_ERROR * (
            flow.time_scale() or 0
        ):
            held = flow._during(start, start)
            if _reads_time(lambda time, held=held: held(jnp.zeros(3, dtype), time[0]), dtype):  # type: ignore[misc]
                reader = "flow"
                break
    if reader is None:
        if not (is_coarse(plan, start := plan.clocks.start) and _force_reads_time(plan)):
            return None
        reader = "force"
    return (
        f"In this run {dtype} rounds the time to multiples of {_tick(plan, start):.2g}, beside a "
        f"step of {plan.timing.dt:.2g}, so the {reader} is evaluated at the wrong times. Count "
        f"time from the run's start, in the {reader} too{_or_float64(plan)}."
    )


def _or_float64(plan: Plan) -> str:
    return ", or use float64" if plan.dtype == np.float32 else ""


def check_clock(plan: Plan) -> None:
    """Before the run, and so also under `jit`: warn of a clock that is too coarse."""
    if problem := _clock_problem(plan):
        warnings.warn(problem, AccuracyWarning, stacklevel=4)


@jit_afresh
def _velocity_noise(flow: Flow, position: Array, time: Array, tick: Numbers) -> Array:
    """How far the rounding of the position and the time can change the flow's velocity."""
    velocity, gradient, acceleration = flow.sample_particles(position, time)
    change = acceleration - apply(gradient, velocity)
    return (apply(abs(gradient), abs(jnp.spacing(position))) + abs(change) * tick).max(axis=0) / 2


def _largest(values: Numbers, axis: int | None = None) -> Numbers:
    return np.fmax.reduce(values, axis, initial=0)


def rounding_error(plan: Plan, result: Result) -> float:
    """The largest error that is due to rounding, relative to the distance travelled, or 0.

    It is at least the `step_error` of every particle for which rounding explains that.
    """
    saves = np.unique(np.linspace(0, len(plan.saves) - 1, _SAMPLED_SAVES).astype(int))
    arrays = result.position, result.velocity, result.step_error, result.epsilon, result.radius
    position, velocity, step_error, epsilon, radius = jax.tree.map(known_value, arrays)
    rough = step_error > DOUBTFUL_ERROR
    if rough.any() and _clock_problem(plan):
        return float(_largest(step_error))
    fluid, start = jax.tree.map(known_value, plan.problem.fluid), float(plan.problem.start)
    duration, rate = plan.timing.end - plan.timing.start, math.inf  # Tracers do not show the rate.
    if plan.particles._has_size:
        rate = _largest((epsilon / radius) ** 2) * fluid.viscosity / fluid.density
    # Most runs in float64 are so far from any doubt that one look at the whole shows it.
    reach = max(_largest(position), -np.fmin.reduce(position, None, initial=0))
    blur = float(reach * np.finfo(plan.dtype).eps) * max(rate, 1 / duration)
    x, y, z = abs(velocity[:, -1]).T
    slowest = np.min((x + y + z)[rough], initial=_largest(x + y + z))
    if blur < _NO_DOUBT * slowest and _tick(plan, start) < _NO_DOUBT * plan.timing.dt:
        return 0.0
    # By particle and axis: the gap between positions, and the speed.
    gap, speed = np.zeros((2, len(position), 3), plan.dtype)

    def raise_to(largest: np.ndarray, tracks: np.ndarray) -> None:
        for save in saves:
            np.fmax(largest, abs(tracks[:, save]), out=largest)

    on_each_core(raise_to, gap, position)
    on_each_core(raise_to, speed, velocity)
    if any(part.leaves_trail for part in plan.problem.parts):  # Such a path outruns its velocity.
        on_each_core(raise_to, speed, (position - position[:, :1]) / duration)
    gap *= np.finfo(plan.dtype).eps
    fastest = _largest(speed)
    if not 0 < fastest < np.inf:
        return 0.0
    error = float(np.minimum(gap / 2 / duration, speed).max() / fastest)
    error *= error > _COARSE_POSITION

    # The flow is sampled again only if a rough bound leaves room for doubt.
    if rate * float(gap.max()) < DOUBTFUL_ERROR * fastest and not rough.any():
        return error
    noise, tick = np.zeros(len(position)), np.asarray(_tick(plan, start), plan.dtype)
    # From a save to the flow's clock. This differs by particle only for the tracks of a fit.
    offset = start - plan.clocks.release + (0 if plan.clocks.delay is None else plan.clocks.delay)
    for save in saves:
        time = plan.saves[save] + (offset if len(offset) == len(position) else offset[:1])
        if result.carrier is not None:  # Its field may not fit a device, so take a usual gradient.
            typical = 1 / np.asarray(known_value(result.carrier.kolmogorov_time))[0]
            noise = np.fmax(noise, typical * np.spacing(abs(position[:, save])).max(axis=1))
            continue
        flow = plan.problem.flow._during(time.min(), time.max())
        found = _velocity_noise(flow, position[:, save].T, time.astype(tick.dtype), tick)
        noise = np.fmax(noise, np.asarray(known_value(jax.lax.stop_gradient(found))))
    # A particle that stopped before the first save may show no speed at all.
    rough &= speed.any(axis=1)
    explained = rough & (step_error * speed.max(axis=1) <= _AMPLIFICATION * noise)
    return float(max(error, noise.max() / fastest, _largest(step_error[explained])))


def concerns(plan: Plan, error: float) -> list[Warning]:
    """The warning for a `rounding_error`, unless `check_clock` has named the cause."""
    if error <= DOUBTFUL_ERROR or _clock_problem(plan):
        return []
    return [
        AccuracyWarning(
            f"Rounding in {plan.dtype} causes an error of about {error:.1e} of the distance "
            "travelled, which no shorter step can cure. The positions or times are too far from "
            f"zero for a motion this small. Move their origin close to it{_or_float64(plan)}."
        )
    ]
