"""The step, the order and the tolerance for an error that the user asks for.

Pilot runs on a sample of the particles halve the step until two of them agree. The finer one then
stands for the truth, and the cheapest settings are checked against it.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.forces.custom import frozen_forces, frozen_on
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, in_new_thread, is_traced, known_values
from jaxparticles.properties import Evolving
from jaxparticles.scheme.timing import as_save_times
from jaxparticles.solver.batches import BatchedRun
from jaxparticles.solver.options import DEFAULT_ORDER, Options
from jaxparticles.solver.plan import TIGHTEST_TOLERANCE, Plan, make_plan, precision_of
from jaxparticles.walls import as_walls, frozen_wall

_SAMPLE = 256  # particles
_MOST_SAVES, _SAVES_FOR_DISTANCE = 64, 64
_AIM = 0.6  # of the error that is asked for, since a sample's quantile is uncertain
_FIFTH_ORDER_BELOW = 3e-4  # for larger errors, its lesser stability outweighs its gain
_COARSEST, _FINEST = 8, 64  # times longer and shorter than the default step
_MOST_TRIALS = 8


class _Tracks(NamedTuple):
    """Of the sample. A particle that has stopped stays where it did."""

    position: np.ndarray  # (particle, save, 3); NaN before the release
    start: np.ndarray
    # Where a particle is lost, as at the edge of a grid, its stop is known only to a step.
    is_lost: np.ndarray  # (particle, save)
    stop: np.ndarray  # in the run's length; one if there is none
    steps: int  # of dt, in the whole run

    @property
    def distance(self) -> np.ndarray:
        position = np.where(np.isnan(self.position), self.start[:, None], self.position)
        return np.linalg.norm(np.diff(position, axis=1), axis=-1).sum(axis=1)


def _tracks(plan: Plan, members: np.ndarray) -> _Tracks:
    with closing(BatchedRun(plan, members=members, keeps_states=False).sweep()) as sweep:
        outcome = jax.tree.map(lambda *x: np.concatenate(x), *(outcome for _, outcome in sweep))
    position, timing = np.asarray(outcome.outputs["position"], float), plan.timing
    has_stopped = np.isnan(position[..., 0]) & np.isfinite(outcome.stop_time)[:, None]
    release = np.broadcast_to(plan.clocks.release, plan.particles.count)[members]
    has_stopped &= release[:, None] <= plan.saves.T
    position = np.where(has_stopped[..., None], outcome.stop_position[:, None], position)
    has_halted = np.isin(outcome.status, plan.problem.halts_as)
    start = np.broadcast_to(plan.initial(members).position.T, (len(members), 3))
    stop = np.nan_to_num(outcome.stop_time / (timing.end - timing.start), nan=1)
    return _Tracks(position, start, has_stopped & ~has_halted[:, None], stop, _steps(plan))


def _steps(plan: Plan) -> int:
    return round((plan.timing.end - plan.timing.start) / plan.timing.dt)


@np.errstate(all="ignore")  # a step that is too long is unstable
def _error(found: _Tracks, truth: _Tracks, saves: np.ndarray | slice = slice(None)) -> float:
    """The one that nine particles in ten stay within, at these `saves` of the truth."""
    position, is_lost = truth.position[:, saves], truth.is_lost[:, saves] | found.is_lost
    gap = np.linalg.norm(found.position - position, axis=-1)
    is_absent = np.isnan(found.position).any(axis=-1) & np.isnan(position).any(axis=-1)
    is_absent |= is_lost & (abs(found.stop - truth.stop) * found.steps < 2)[:, None]
    worst = np.where(is_absent, 0, np.nan_to_num(gap, nan=np.inf)).max(axis=1)
    error = np.nan_to_num(np.where(worst > 0, worst / truth.distance, 0), nan=np.inf)
    return float(np.quantile(error, 0.9, method="higher"))


class _Pilot:
    """Runs of a sample, with some of the user's saves."""

    def __init__(
        self, inputs: tuple[Flow, Fluid, Particles], times: np.ndarray, options: Options
    ) -> None:
        assert options.accuracy is not None
        self._inputs, self._duration, self.goal = inputs, times[-1] - times[0], options.accuracy
        self._given = options = replace(options, accuracy=None, record=None, collisions=None)
        # The first save stays, since the start of the time grid depends on it.
        kept = np.r_[1, np.linspace(0, len(times) - 1, _MOST_SAVES).round().astype(int)]
        self._times = times[np.unique(kept)]
        self._dense = np.union1d(self._times, np.linspace(times[0], times[-1], _SAVES_FOR_DISTANCE))
        plan = make_plan(*inputs, self._times, options)
        self._default_steps, self._tightest = _steps(plan), TIGHTEST_TOLERANCE[plan.dtype.name]
        # The pilots judge only positions, so properties that evolve keep at least the default step.
        is_bound = options.dt or any(part.functions for part in plan.problem.parts)
        self._fewest_steps = self._default_steps / (1 if is_bound else _COARSEST)
        count = plan.particles.count
        self._members = np.arange(count)
        if count > _SAMPLE and not plan.problem.is_coupled:
            self._members = np.sort(np.random.default_rng(0).choice(count, _SAMPLE, replace=False))
        is_rough = plan.problem.is_rough
        self._order = options.order
        if options.order is DEFAULT_ORDER:
            self._order = 5 if self.goal < _FIFTH_ORDER_BELOW and not is_rough else 4
        self._rate = 2 if is_rough else 4  # the power of the step with which the error falls

    def _options(self, steps: float, tolerance: float) -> Options:
        dt, tolerance = self._duration / math.ceil(steps), min(max(tolerance, self._tightest), 0.1)
        return replace(self._given, dt=dt, tolerance=tolerance, order=self._order)

    def _run(self, options: Options, times: np.ndarray) -> _Tracks:
        return _tracks(make_plan(*self._inputs, times, options), self._members)

    def _truth(self) -> tuple[_Tracks, list[tuple[int, float]]]:
        """The finest run; and the steps and the error of each run before it."""
        tolerance, found = min(self.goal / 100, 1e-5), list[tuple[int, float]]()
        fine = self._run(self._options(self._fewest_steps, tolerance), self._dense)
        while True:
            coarse, fine = fine, self._run(self._options(2 * fine.steps, tolerance), self._dense)
            found.append((coarse.steps, error := _error(coarse, fine)))
            # In chaos, and at the limit of rounding, a shorter step hardly helps.
            resolved = [e for steps, e in found if steps >= self._default_steps]
            has_stalled = len(resolved) > 2 and not error < resolved[-3] / 3
            if (
                error <= _AIM * self.goal
                or has_stalled
                or fine.steps >= _FINEST * self._default_steps
            ):
                return fine, found

    def choose(self) -> tuple[Options, float]:
        """The cheapest settings that reach the goal, or else the best; and their error."""
        (truth, ladder), given, aim = self._truth(), self._given, _AIM * self.goal
        saves = np.isin(self._dense, self._times)
        steps, doubt = ladder[-1]
        tolerance = given.tolerance or min(3 * self.goal, 1e-2)
        if doubt > aim:  # Take the fewest steps that do about as well as any.
            least = min(error for _, error in ladder)
            fair = [(n, e) for n, e in ladder if n >= self._default_steps and not e > 3 * least]
            steps, error = ladder[0] if given.dt or not fair else fair[0]
            options = self._options(steps, given.tolerance or self.goal / 100)
            return replace(options, dt=given.dt or options.dt), max(error, doubt)
        if given.dt:
            steps = self._default_steps
        elif len(ladder) > 1:  # between the last two runs
            slope = math.log2(min(ladder[-2][1], 1) / max(doubt, 1e-300))
            steps = math.ceil(steps * max((doubt / aim * 1.5) ** (1 / max(slope, 1)), 0.55))
        for _ in range(_MOST_TRIALS):
            options = self._options(steps, tolerance)
            options = replace(
                options, dt=given.dt or options.dt, tolerance=given.tolerance or options.tolerance
            )
            error = _error(self._run(options, self._times), truth, saves)
            can_tighten = not given.tolerance and tolerance > self.goal / 100
            can_shorten = not given.dt and steps < truth.steps
            if error <= 0.8 * self.goal or not (can_tighten or can_shorten):
                break
            tolerance = max(tolerance / 10, self.goal / 100)
            if can_shorten:
                gain = (min(error, 1) / aim) ** (1 / self._rate)
                steps = min(math.ceil(steps * min(gain, 1.3 if can_tighten else 2)), truth.steps)
        return options, error


def _outside_traces(function: Callable[[], tuple[Options, float]]) -> tuple[Options, float]:
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call() -> tuple[Options, float]:
        with jax.enable_x64(x64), jax.default_device(device):
            return function()

    return in_new_thread(call)


def settled(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    times: ArrayLike,
    options: Options,
    advice: str = "",
) -> Options:
    """The options with the settings that their `accuracy` calls for, if they have one.

    `advice` replaces that of the warning for an error that cannot be reached.
    """
    if options.accuracy is None:
        return options
    if isinstance(flow, NavierStokes) and flow.split:
        raise InputError(
            "accuracy needs pilot runs on one device, which would hold the whole of a split field. "
            "Give dt, or leave both out for the default step."
        )
    times = as_save_times(times)
    given = _readable(make_plan(flow, fluid, particles, times, options), flow, fluid, options)
    flow, fluid, particles, readable = given
    # Each pilot would repeat the warnings that the run itself gives.
    with warnings.catch_warnings(action="ignore"):
        chosen, error = _outside_traces(lambda: _Pilot(given[:3], times, readable).choose())
    if error > options.accuracy:
        advice = advice or _advice(options, precision_of(particles))
        message = (
            f"accuracy={options.accuracy:g} cannot be reached. With dt = {chosen.dt:.3g}, which "
            f"the run takes, pilot runs show an error of about {min(error, 1):.0e} of the distance "
            f"travelled. {advice}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return replace(options, dt=chosen.dt, order=int(chosen.order), tolerance=chosen.tolerance)


def _advice(options: Options, dtype: np.dtype) -> str:
    if fixed := [name for name in ("dt", "tolerance") if getattr(options, name) is not None]:
        return f"Leave out {' and '.join(fixed)}, which it may not change."
    wider = ", or use float64" if dtype == np.float32 else ""
    return (
        "The flow may be chaotic, so that single tracks cannot be followed for this long, although "
        f"their statistics can. Shorten the run or ask for less{wider}."
    )


def _readable(plan: Plan, flow: Flow, fluid: Fluid, options: Options) -> tuple:
    """The inputs without tracers, those in users' functions included."""
    dtype, example, model = plan.dtype, plan.example, options.model
    flow = flow._frozen(dtype) if is_traced(plan.problem.flow) else flow
    if model.forces:
        model = eqx.tree_at(lambda m: m.forces, model, frozen_forces(example, model.forces))
    walls = tuple(frozen_wall(wall, dtype) for wall in as_walls(options.walls))
    properties = {
        name: Evolving(frozen_on(example, name, value.rate), value.start)
        if isinstance(value, Evolving)
        else value
        for name, value in (options.properties or {}).items()
    }
    known = known_values((flow, fluid, plan.particles, model, walls, properties))
    if known is None or (plan.problem.fingerprint and plan.problem.fingerprint.reads_tracers):
        raise InputError(
            "accuracy needs pilot runs, which cannot read the values that jit or vmap trace. Run "
            "once outside, and give that result's dt, order and tolerance here."
        )
    *inputs, model, walls, properties = known
    return *inputs, replace(options, model=model, walls=walls, properties=properties)
