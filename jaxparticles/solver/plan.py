"""From a user's arguments to everything that the time loop reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxparticles.errors import InputError
from jaxparticles.flows.analytic import AnalyticFlow
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.forces.custom import Particle, example_particle, frozen_forces
from jaxparticles.matter import Bubbles, Fluid, Particles
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_arguments,
    as_scalar,
    is_traced,
    known_value,
)
from jaxparticles.numerics.functions import Frozen
from jaxparticles.numerics.time_grid import MOST_ROWS, TimeGrid, padded
from jaxparticles.parts.choice import choose_parts, model_for
from jaxparticles.parts.properties.given import as_properties, shapes_of
from jaxparticles.scheme.part import Part
from jaxparticles.scheme.preview import Preview
from jaxparticles.scheme.state import InitialConditions, Problem
from jaxparticles.scheme.timing import Timing, as_save_times, default_step, starts_gently
from jaxparticles.solver.fitted import FittedHistory, cast
from jaxparticles.solver.options import Options
from jaxparticles.solver.previews import Shapes, fingerprint_of, shapes_of_run
from jaxparticles.solver.recording import Recording
from jaxparticles.solver.saves import Schedule, make_schedule, widest_chunk
from jaxparticles.walls import as_walls

DEFAULT_TOLERANCE = {"float64": 1e-5, "float32": 1e-4}
TIGHTEST_TOLERANCE = {"float64": 1e-12, "float32": 1e-7}
_MOST_HALVINGS = 6  # of the default step, for a part's sake. Past that the part warns.


class Clocks(NamedTuple):
    """When particles are released and saved. The last axis, q, is one or the number of them.

    The run's own clock gives `saves` and `release`. The flow's clock may differ from it, by
    particle: it reads `start` + `delay` at the release.
    """

    particles: int
    saves: np.ndarray  # (save, q), sorted and padded with NaN
    release: np.ndarray  # (q,)
    start: float
    delay: np.ndarray | None


@dataclass(frozen=True)
class Plan:
    """A run whose arguments have been checked and whose coefficients are ready."""

    problem: Problem
    particles: Particles
    properties: dict[str, Numbers]  # at the release, with the particle axis last
    timing: Timing
    clocks: Clocks
    tolerance: float
    order: int
    history: FittedHistory
    recording: Recording
    accuracy: float | None  # that the settings were chosen for
    model: Model  # with its forces as the user gave them

    @property
    def example(self) -> Particle:
        return example_particle(self.problem.fluid, self.dtype, shapes_of(self.properties))

    @property
    def functions(self) -> dict[str, Frozen]:
        """Every function of a particle that the user gave, under a name for messages."""
        found: dict = {f"force {i}": force for i, force in enumerate(self.problem.model.forces)}
        found |= {f"record '{name}'": f for name, f in self.recording.functions.items()}
        for part in self.problem.parts:
            found |= part.functions
        return found

    def problem_with(self, flow: Flow, model: Model) -> Problem:
        """The problem for this flow and prepared model, with users' code as it behaves now."""
        flow, model = as_arguments((flow, model.in_loop()), self.dtype)
        if model.forces:
            forces = frozen_forces(self.example, model.forces)
            model = eqx.tree_at(lambda model: model.forces, model, forces)
        walls = tuple(wall for part in self.problem.parts for wall in part.boundaries)
        problem = self.problem._replace(
            flow=flow._frozen(self.dtype)._up_to(walls), model=model, fingerprint=None
        ).with_constants()
        return problem._replace(fingerprint=fingerprint_of(problem, self.initial))

    @cached_property
    def shapes(self) -> Shapes:
        first = np.arange(1)
        one_save = jax.tree.map(lambda values: values[:1], self.schedule(first, False))
        return shapes_of_run(self.problem, self.initial(first), one_save)

    @property
    def saves(self) -> np.ndarray:
        return self.clocks.saves

    @property
    def dtype(self) -> np.dtype:
        return self.problem.dt.dtype

    @property
    def shares_schedule(self) -> bool:
        return self.saves.shape[1] == 1 and len(self.clocks.release) == 1

    @cached_property
    def _width(self) -> int:
        return widest_chunk(self.timing, self.saves, self.clocks.release, self.problem.is_abrupt)

    def schedule(self, members: np.ndarray, for_derivatives: bool = True) -> Schedule:
        saves, release = _take((self.saves, self.clocks.release), members)
        if not self.shares_schedule:
            release = np.broadcast_to(release, members.shape)
        width = self._width if for_derivatives else None
        return make_schedule(self.timing, saves, release, width, self.dtype, self.problem.is_abrupt)

    def initial(
        self, members: np.ndarray | None = None, particles: Particles | None = None
    ) -> InitialConditions:
        """Of the given members, or of all. Other `particles` may take the place of the plan's."""
        given = self.particles if particles is None else particles
        values = [v.reshape(-1) for v in (given.radius, given.density)]
        values += [v.reshape(-1, 3).T for v in (given.position, given.slip, given.slip_spin)]
        velocity = None if given.velocity is None else given.velocity.reshape(-1, 3).T
        every = values, velocity, self.clocks.release, self.clocks.delay, self.properties
        values, velocity, release, delay, held = every if members is None else _take(every, members)
        radius, density, position, slip, spin = (v.astype(self.dtype) for v in values)
        delay = cast(delay, self.dtype)
        velocity = None if velocity is None else velocity.astype(self.dtype)
        number = (np.arange(self.clocks.particles) if members is None else members).astype(np.int32)
        last = self.timing.last_step(release).astype(np.int32)
        return InitialConditions(
            radius, density, position, slip, spin, number, last, delay, velocity, held
        )


def _take(tree: PyTree, members: np.ndarray) -> PyTree:
    return jax.tree.map(lambda v: v if v.shape[-1] == 1 else v[..., members], tree)


def require_kinds(flow: object, fluid: object, particles: object) -> None:
    """Refuse arguments of the wrong kind, which are often just in the wrong order."""
    for name, value, kind, example in (
        ("flow", flow, Flow, "a flow such as flows.shear() or AnalyticFlow(velocity)"),
        ("fluid", fluid, Fluid, "a Fluid"),
        ("particles", particles, Particles, "Spheres, Bubbles or Tracers"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {example}, not {type(value).__name__}.")


def precision_of(particles: Particles) -> np.dtype:
    dtype = jax.dtypes.canonicalize_dtype(particles.position.dtype)
    return np.dtype(np.float64 if dtype == np.float64 else np.float32)


def _as_tolerance(tolerance: float | None, dtype: np.dtype) -> float:
    if tolerance is None:
        return DEFAULT_TOLERANCE[dtype.name]
    value, least = known_value(as_scalar("tolerance", tolerance)), TIGHTEST_TOLERANCE[dtype.name]
    if value is None or not least <= value <= 0.1:
        raise InputError(f"In {dtype}, tolerance must be from {least:g} to 0.1, not {tolerance}.")
    return float(value)


def _clocks(particles: Particles, times: np.ndarray) -> Clocks:
    start, end = float(times[0]), float(times[-1])
    release = np.array([start] if particles.release is None else particles.release)
    if release.min() < start or release.max() > end:
        raise InputError(
            f"release must lie within the run's times, {start:g} to {end:g}, but spans "
            f"{release.min():g} to {release.max():g}."
        )
    delay = None if particles.release is None else release - start
    return Clocks(particles.count, times[:, None], release, start, delay)


def _first_save(saves: np.ndarray, release: np.ndarray) -> float:
    """The shortest time from a release to a later save."""
    if saves.shape[1] > 1:
        lags = saves - release
    else:
        after = np.searchsorted(saves[:, 0], release, "right")
        lags = saves[np.minimum(after, len(saves) - 1), 0] - release
    rounding = 4 * np.spacing(np.abs(release))
    return float(lags.min(where=lags > rounding, initial=np.finfo(np.float32).max))


def nearly_massless(model: Model, particles: Particles, fluid: Fluid) -> bool:
    """Whether a sphere may be light in a model whose history has no added mass beside it."""
    if not model.history_alone or isinstance(particles, Bubbles):
        return False
    ratio = known_value(particles.density / fluid.density)
    return ratio is None or bool(ratio.min() < 0.1)


def _resolving(
    step: float,
    inputs: tuple[Flow, Fluid, Particles],
    model: Model,
    parts: tuple[Part, ...],
    start: float,
) -> float:
    if asking := [part for part in parts if type(part).resolves is not Part.resolves]:
        run = Preview.of(inputs, model, parts, (start, start), precision_of(inputs[2]))
        for _ in range(_MOST_HALVINGS):
            if all(part.resolves(run, step) for part in asking):
                break
            step /= 2
    return step


def _timing(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    model: Model,
    parts: tuple[Part, ...],
    options: Options,
    span: tuple[float, float],
    first_step: float,
) -> Timing:
    (start, end), step = span, options.dt
    for part in parts:
        step = part.step(flow, fluid, particles, model, end - start, step)
    evolves = any(part.functions for part in parts)
    step = step or default_step(options.like or flow, fluid, particles, *span, model, evolves)
    if options.dt is None:
        step = _resolving(step, (flow, fluid, particles), model, parts, start)
    if any(part.needs_short_start for part in parts) or not starts_gently(model, flow, particles):
        first_step = 0
    timing = Timing.dividing(start, end, step, first_step)
    if any(part.interacts for part in parts):
        # Such a run is of low order, and would show the difference between two grids.
        return replace(timing, grid=TimeGrid.for_any_length())
    return timing


def make_plan(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    times: ArrayLike,
    options: Options,
    *,
    timing: Timing | None = None,
    clocks: Clocks | None = None,
    may_slip: bool = False,
) -> Plan:
    """Check a run and prepare its coefficients. Any `accuracy` must have been settled.

    `timing` continues an earlier run's grid. `clocks` replaces the releases and the saves, and
    `times` then gives only the start and the end. With `may_slip`, the plan also serves particles
    that have another initial slip.
    """
    require_kinds(flow, fluid, particles)
    times, dtype = as_save_times(times), precision_of(particles)
    span = start, end = float(times[0]), float(times[-1])
    tolerance = _as_tolerance(options.tolerance, dtype)
    model = model_for(options.model, flow, particles)
    resized = options.collisions is not None and options.collisions.merge
    properties, starts = as_properties(options.properties, fluid, particles, dtype, resized)
    clocks = clocks or _clocks(particles, times)
    if not is_traced(released := (particles.position, particles.radius)):
        position, radius = map(known_value, released)
        flow._check_release(np.reshape(position, (-1, 3)), radius)  # type: ignore[arg-type]
    example = example_particle(fluid, dtype, shapes_of(starts))
    features = as_walls(options.walls), options.diffusion, options.collisions, properties
    parts = choose_parts(flow, particles, model, *features, start, example)
    if any(part.shared_points or part.couples for part in parts):  # All are released together.
        clocks = clocks._replace(release=clocks.release[:1], delay=None)
    recording = Recording.of(options.record, example, model.forces)

    # A formula is traced once here, for both the default step and the run.
    flow = flow._map(
        lambda term: (
            as_arguments(term, dtype)._frozen(dtype) if type(term) is AnalyticFlow else term
        )
    )
    first_save = _first_save(clocks.saves, clocks.release)
    if timing is None:
        # The first step errs by at most its share of the time to the first save.
        loose = tolerance > DEFAULT_TOLERANCE[dtype.name] and not may_slip
        first_step = tolerance * first_save * loose
        timing = _timing(flow, fluid, particles, model, parts, options, span, first_step)
    else:
        timing = Timing(start, end, timing.dt, timing.grid)
    grid, massless = timing.grid, nearly_massless(model, particles, fluid)
    history = FittedHistory.of(model, flow, timing, first_save, tolerance, options.like, massless)
    multistep = jax.tree.map(padded, grid.multistep if options.order == 4 else grid.fifth_order)
    multistep = multistep._replace(time=grid.time(np.arange(MOST_ROWS)))

    flow, origin = flow._restarted(clocks.start) if dtype == np.float32 else (flow, clocks.start)
    offset = None if origin == clocks.start else clocks.start - origin
    duration = end - start if any(part.halts_as or part.faults for part in parts) else None
    *constants, offset, duration = cast(
        (fluid, multistep, timing.dt, origin, offset, duration), dtype
    )
    tables, wanted = history.tables(dtype), recording.wanted
    problem = Problem(flow, *constants, model, *tables, parts, wanted, offset, duration)  # type: ignore[call-arg,arg-type]
    settings = tolerance, int(options.order), history, recording, options.accuracy, model
    plan = Plan(problem, particles, starts, timing, clocks, *settings)
    return replace(plan, problem=plan.problem_with(flow, model))
