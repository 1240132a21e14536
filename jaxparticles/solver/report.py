"""What a run has to say about itself: warnings where they can be given, and statuses where not."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxparticles.errors import AccuracyWarning, InputError, RangeWarning, StoppedWarning
from jaxparticles.flows.linear import TRACE_TOLERANCE, LinearFlow
from jaxparticles.flows.turbulence.carrier import Carrier
from jaxparticles.forces.base import Extremes
from jaxparticles.forces.channel.doubts import channel_doubts
from jaxparticles.matter import Fluid, Spheres
from jaxparticles.numerics.arrays import Numbers, known_value, namespace
from jaxparticles.scheme.outputs import MOTION
from jaxparticles.scheme.state import InitialConditions
from jaxparticles.solver import rounding
from jaxparticles.solver.events import events_of, is_spoilt
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.plane_flows import plane_doubts
from jaxparticles.solver.rarefaction import rarefaction_problems
from jaxparticles.solver.result import WAKE, Result, result_of
from jaxparticles.solver.unit_hints import with_unit_hints
from jaxparticles.status import Status
from jaxparticles.wake.extent import Extent

_UNRESOLVED_STEPS = 0.05
_UNUSABLE_HISTORY = 1e-2
# The statuses that put a whole track in doubt. After any other, it holds up to its stop.
_DOUBTFUL = (Status.INVALID_INPUT, Status.HISTORY_INACCURATE, Status.UNRESOLVED)
_REASONS = {
    Status.NON_FINITE: "became non-finite",
    Status.LEFT_DOMAIN: "left the flow's domain",
    Status.LEFT_TIME_RANGE: "left the flow's time range",
    Status.MASKED: "entered a masked cell",
    Status.INVALID_INPUT: "had invalid input",
}


def _invalid(plan: Plan, initial: InitialConditions) -> Numbers:
    """Input that would have been refused, had it been readable."""
    fluid, flow = plan.problem.fluid, plan.problem.flow
    valid = (initial.density >= 0) & (fluid.density > 0) & (fluid.viscosity > 0)
    valid = valid & ((initial.radius > 0) | (not plan.particles._has_size))
    for term in flow._terms():
        if isinstance(term, LinearFlow):
            valid = valid & (
                abs(term.gradient.trace()) <= TRACE_TOLERANCE * abs(term.gradient).max()
            )
    invalid = ~valid
    for part in plan.problem.parts:
        invalid = invalid | part.invalid(plan.problem, initial)
    return invalid


def _inaccurate(plan: Plan) -> Numbers:
    """An error that nobody can be warned of, and that is well past what was asked for."""
    limit = max(10 * plan.tolerance, 1e-4 if plan.dtype == np.float64 else 1e-3)
    failed = False
    for fit in plan.history.fits.values():
        for error, most in (
            (fit.error, limit),
            (fit.kernel_error, max(1e-3, plan.history.accepted_error)),
        ):
            if known_value(error) is None:
                failed |= ~(error <= most)
    return failed


def unusable(plan: Plan, initial: InitialConditions) -> Numbers:
    return _invalid(plan, initial) | _inaccurate(plan)


def blank_doubtful(frames: Numbers, status: Numbers) -> Numbers:
    """NaN in place of the tracks that a plain call would have refused or warned of."""
    doubtful = jnp.isin(status, np.array(_DOUBTFUL))
    return jnp.where(doubtful.reshape(-1, *[1] * (frames.ndim - 1)), jnp.nan, frames)


def carrier_of(plan: Plan, outcome: Outcome) -> Carrier | None:
    if outcome.shared is None:
        return None
    shared = jax.tree.map(lambda copies: copies[0], outcome.shared)
    saved = shared.saves.layout.split(shared.saves.frames[..., 0])
    (part,) = (part for part in plan.problem.parts if part.shared_points)
    return part.carrier(plan.problem, plan.timing, shared.last, saved)


def flow_concerns(plan: Plan, carrier: Carrier | None) -> list[Warning]:
    """What the run has shown about a flow that has a state."""
    parts = () if carrier is None else plan.problem.parts
    return [c for part in parts for c in part.concerns(plan.problem, plan.timing, carrier)]


def make_result(plan: Plan, outcome: Outcome, initial: InitialConditions) -> Result:
    """The result of an outcome whose particle axis is first."""
    status, outputs = outcome.status, outcome.outputs
    xp = namespace(outputs["position"])
    ended = xp.isin(status, np.array([Status.OK, *plan.problem.halts_as]))
    unresolved = ended & (outcome.lasting_error > _UNRESOLVED_STEPS)
    status = xp.where(unresolved, Status.UNRESOLVED.value, status)
    status = xp.where(_inaccurate(plan), Status.HISTORY_INACCURATE.value, status)
    invalid = _invalid(plan, initial)
    if outcome.events is not None:
        invalid = invalid | is_spoilt(plan.problem, outcome.events)
    status = xp.where(invalid, Status.INVALID_INPUT.value, status).astype(np.int32)
    stop_time, stop_position = outcome.stop_time, outcome.stop_position
    if known_value(status) is None:
        outputs = jax.tree.map(lambda values: blank_doubtful(values, status), outputs)
        if plan.problem.halts:
            stop_time, stop_position = (
                blank_doubtful(v, status) for v in (stop_time, stop_position)
            )
    wide = xp is np and rounding.is_coarse(plan, plan.clocks.start)
    start = np.asarray(plan.clocks.start, float if wide else plan.dtype)
    time = plan.saves[:, 0] if plan.saves.shape[1] == 1 else plan.saves.T
    return result_of(
        carrier_of(plan, outcome),
        plan.recording.recorded(outputs, np.atleast_2d(time), initial, plan.problem.fluid),
        collisions=events_of(plan.problem, outcome.events, plan.clocks.start),
        time=time,
        **{name: outputs[name] for name in MOTION},
        status=status,
        wall=outcome.wall,
        stop_time=start + stop_time,
        stop_position=stop_position,
        radius=xp.broadcast_to(initial.radius, status.shape),
        density=xp.broadcast_to(initial.density, status.shape),
        species=plan.particles._species_of(initial.number),
        epsilon=outcome.epsilon,
        reynolds=outcome.reynolds,
        step_error=outcome.step_error,
        history_error=plan.history.error,
        dt=np.float64(plan.timing.dt),
        order=np.int32(plan.order),
        tolerance=np.float64(plan.tolerance),
        **outcome.checks,
    )


def check_history(plan: Plan) -> None:
    """Before the run: refuse a useless history, and warn of one that misses or of a bad clock."""
    rounding.check_clock(plan)
    problem, duration = plan.problem, plan.timing.end - plan.timing.start
    given = plan.model, problem.flow, problem.fluid, plan.particles, problem.start
    for doubt in (*channel_doubts(*given, duration), *plane_doubts(plan)):
        warnings.warn(doubt, stacklevel=3)
    for part in plan.problem.parts:
        for doubt in part.doubts(plan.problem, plan.particles):
            warnings.warn(doubt, stacklevel=3)
    for fit in plan.history.fits.values():
        error, kernel_error = known_value(fit.error), known_value(fit.kernel_error)
        if error is not None and not error <= plan.tolerance:
            message = (
                f"Over this run the history kernel is fitted to {error:.1e}, which misses "
                f"tolerance={plan.tolerance:g}. Shorten the run or raise the tolerance."
            )
            if not error <= max(_UNUSABLE_HISTORY, plan.tolerance):
                raise InputError(message)
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        accepted = max(plan.tolerance, 1e-4, plan.history.accepted_error)
        if kernel_error is not None and kernel_error > accepted:
            warnings.warn(
                f"Late in this run the flow's kernel is known only to {kernel_error:.1e}. "
                "A shorter run is more accurate.",
                AccuracyWarning,
                stacklevel=3,
            )


def _spin_reynolds(plan: Plan, fluid: Fluid) -> float:
    """The largest a²|ω|/ν at the release."""
    radius, spin = jax.tree.map(known_value, (plan.particles.radius, plan.particles.slip_spin))
    return float(
        np.max(radius**2 * np.linalg.norm(spin, axis=-1)) * fluid.density / fluid.viscosity
    )


@dataclass(frozen=True)
class Tally:
    """The extremes of the particles seen so far. Checkpoints store it under these names."""

    epsilon: float = 0.0
    reynolds: float = 0.0
    ratio: float = 0.0
    rate: float = 0.0
    radius: float = 0.0
    step_error: float = 0.0
    rounding_error: float = 0.0
    wake_ratio: float = 0.0
    wake_force: float = 0.0
    wake_growth: float = 0.0
    statuses: Counter = field(default_factory=Counter)
    walls: Counter = field(default_factory=Counter)  # the particles that each wall stopped
    extremes: dict[str, float] = field(default_factory=dict)  # of the parts

    def including(self, plan: Plan, result: Result, extremes: Mapping[str, Numbers]) -> "Tally":
        """The tally with the particles of `result` added, and their outcome's `extremes`."""
        radius = extremes.get("radius", result.radius)
        arrays = result.status, result.epsilon, result.reynolds, radius, result.step_error
        wake = [vars(result)[name] for name in WAKE if name in vars(result)]
        status, *values = jax.tree.map(known_value, (*arrays, *wake))
        # A particle on its way to infinity says nothing about the theory's range.
        epsilon, reynolds, radius, step_error, *wake = (
            np.asarray(v, float)[status != Status.NON_FINITE] for v in values
        )
        fluid, sheared = jax.tree.map(known_value, plan.problem.fluid), epsilon > 0
        largest = {
            "epsilon": epsilon,
            "reynolds": reynolds,
            "ratio": reynolds[sheared] / epsilon[sheared],
            "rate": (epsilon[sheared] / radius[sheared]) ** 2 * fluid.viscosity / fluid.density,
            "radius": radius,
            "step_error": step_error,
            "rounding_error": [rounding.rounding_error(plan, result)],
        } | dict(zip(WAKE, wake, strict=False))
        caught = np.bincount(np.asarray(result.wall) + 1)[1:].tolist()
        of_parts = {
            name: np.fmax.reduce(known_value(values), initial=self.extremes.get(name, 0))  # type: ignore[arg-type]
            for name, values in extremes.items()
        }
        return replace(
            self,
            extremes={name: float(value) for name, value in of_parts.items()},
            walls=self.walls + Counter(dict(enumerate(caught))),
            statuses=self.statuses + Counter(dict(enumerate(np.bincount(status).tolist()))),
            **{k: float(np.fmax.reduce(v, initial=vars(self)[k])) for k, v in largest.items()},
        )

    def concerns(self, plan: Plan) -> list[Warning]:
        """The warnings that these extremes call for."""
        fluid = jax.tree.map(known_value, plan.problem.fluid)
        excess = jax.tree.map(known_value, plan.history.force.excess) if plan.history.force else 0.0
        root_time = self.radius * float(fluid.density / fluid.viscosity) ** 0.5
        strain = self.rate * (plan.timing.end - plan.timing.start)
        correction, spin = excess * root_time, _spin_reynolds(plan, fluid)
        extent = Extent(self.wake_ratio, self.wake_force, self.wake_growth)
        extremes = Extremes(
            self.epsilon, self.reynolds, self.ratio, strain, correction, spin, extent
        )
        rigid = isinstance(plan.particles, Spheres)
        density = known_value(plan.particles.density) if rigid else None
        problems = plan.problem.model.range_problems(extremes)
        problems = with_unit_hints(problems, fluid, self.radius, density)
        problems += (
            rarefaction_problems(plan.particles, fluid) if plan.problem.model._has_drag else []
        )
        concerns = [*map(RangeWarning, problems), *rounding.concerns(plan, self.rounding_error)]
        for part in plan.problem.parts:
            concerns += part.range_problems(plan.problem, self.extremes)
        total = self.statuses.total()
        # `accuracy` speaks of nine particles in ten, and the worst may be well past it.
        accepted = max(rounding.DOUBTFUL_ERROR, 10 * (plan.accuracy or 0))
        if self.step_error > max(accepted, self.rounding_error):
            measure = "the distance travelled" + ", or of a property's size" * bool(plan.properties)
            gain = "about a third" if plan.problem.is_rough else "a sixteenth"
            concerns.append(
                AccuracyWarning(
                    f"The step dt = {plan.timing.dt:.3g} is too long for this motion: its "
                    f"estimated error reaches {self.step_error:.1e} of {measure}. "
                    f"Set a smaller dt; half the step gives {gain} of the error."
                )
            )
        stops = [f"{n} {_REASONS[Status(s)]}" for s, n in self.statuses.items() if s in _REASONS]
        if stops:
            concerns.append(
                StoppedWarning(
                    f"Of {total} particles, {' and '.join(stops)}. Their tracks are NaN from "
                    "there on; see status and stop_time."
                )
            )
        return concerns


def warn_about(plan: Plan, result: Result, extremes: Mapping[str, Numbers]) -> None:
    if known_value(result.status) is None:
        return
    of_flow = flow_concerns(plan, result.carrier)
    for concern in of_flow + Tally().including(plan, result, extremes).concerns(plan):
        warnings.warn(concern, stacklevel=3)
