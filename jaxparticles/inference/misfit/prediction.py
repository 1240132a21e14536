"""The model's tracks at a point of the search, and their derivatives.

The kernel and the time loop are compiled apart, and the data are arguments of neither. So the
loop, which is slow to compile, serves every fit of the same shapes.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxparticles.flows.base import Flow
from jaxparticles.flows.linear import AnyLinearFlow, LinearFlow, NamedFlow
from jaxparticles.forces.base import Model
from jaxparticles.inference.misfit.track_run import TrackRun, settled_for, with_forces
from jaxparticles.inference.parameters.coordinates import Coordinates, Point
from jaxparticles.inference.parameters.guess import changed
from jaxparticles.inference.parameters.names import POSITION, Setup
from jaxparticles.matter import Bubbles, Particles, Tracers
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.parts.walls.reaction import outside
from jaxparticles.scheme.state import Problem
from jaxparticles.scheme.timing import Timing
from jaxparticles.solver.fitted import FittedHistory
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import nearly_massless
from jaxparticles.tracks import Tracks
from jaxparticles.walls import Walls, as_walls, frozen_wall, gap_rounding

_UNUSABLE_KERNEL = 1e-3
_PUSHES = 4  # One is enough where a wall's function is the true distance.
_IMPULSES = "particles.slip", "particles.slip_spin", "particles.velocity"


@dataclass(frozen=True)
class _ModeSettings:
    """What fixes the history's modes. Equal settings share a compilation."""

    name: str | None
    strength: tuple[float, ...]
    bubbles: bool
    massless: bool
    timing: Timing
    first_save: float
    tolerance: float

    @classmethod
    def near(cls, flow: AnyLinearFlow, track_run: TrackRun) -> "_ModeSettings":
        plan, timing = track_run.plan, track_run.plan.timing
        strength = np.ravel(flow.rate if isinstance(flow, NamedFlow) else flow.gradient)
        # Rounded to a third of a radian over the run, so that nearby flows share their modes.
        quantum = 1 / (3 * timing.end)
        if np.abs(strength).max() > quantum:
            strength = quantum * np.round(strength / quantum)
        first = min(track_run.elapsed[track_run.elapsed > 0].min(), 8 * timing.dt)
        return cls(
            flow.name if isinstance(flow, NamedFlow) else None,
            tuple(strength.tolist()),
            isinstance(plan.particles, Bubbles),
            nearly_massless(plan.problem.model, plan.particles, plan.problem.fluid),
            timing,
            timing.dt * 2 ** np.floor(np.log2(first / timing.dt)) * 1.5,
            plan.tolerance,
        )

    @property
    def flow(self) -> AnyLinearFlow:
        if self.name is not None:
            return NamedFlow(self.name, self.strength[0])
        gradient = np.reshape(self.strength, (3, 3))
        return LinearFlow(gradient - np.trace(gradient) / 3 * np.eye(3))


@jit_afresh
def _with_kernel(flow: Flow, model: Model, modes: _ModeSettings) -> tuple[Model, tuple, Array]:
    """The model's arrays and the history's tables for a traced gradient, and their error."""
    model = model.prepared(flow, modes.bubbles)
    history = FittedHistory.of(
        model, flow, modes.timing, modes.first_save, modes.tolerance, modes.flow, modes.massless
    )
    kernel_error = jnp.array([0.0, *(fit.kernel_error for fit in history.fits.values())]).max()
    usable = kernel_error <= max(_UNUSABLE_KERNEL, history.accepted_error)
    error = jax.lax.stop_gradient(jnp.where(usable, history.error, jnp.inf))
    return eqx.filter(model.in_loop(), eqx.is_array), history.tables(np.dtype(float)), error


def _traced_once(function: Callable[[PyTree], PyTree], example: PyTree) -> Callable:
    """For arguments like `example`. No iteration then pays for tracing the user's code again."""
    fixed = None

    def varying(argument: PyTree) -> PyTree:
        nonlocal fixed
        traced, fixed = eqx.partition(function(argument), lambda x: isinstance(x, jax.core.Tracer))
        return traced

    closed, shapes = jax.make_jaxpr(varying, return_shape=True)(example)

    def call(argument: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(argument))
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), leaves), fixed)

    return call


@eqx.filter_jit
def _clear_of(walls: Walls, position: Numbers, radius: Numbers) -> Array:
    """The nearest positions (track, 3) at which the particles reach into no wall."""
    held = jnp.zeros((len(walls), len(position)), bool)

    def push(_: Array, x: Array) -> Array:
        return outside(walls, x, radius + jax.lax.stop_gradient(gap_rounding(x, radius)), held)[0]

    return jax.lax.fori_loop(0, _PUSHES, push, position.T).T


@dataclass(frozen=True)
class Runs:
    """Prepares the solver for any point of a fit."""

    coordinates: Coordinates
    tracks: Tracks
    release: np.ndarray

    def movable_from(self, options: Options) -> Walls:
        """The walls into which the search may put a start. A fixed one is refused there."""
        if not self.coordinates.moves(POSITION, "particles.radius"):
            return ()
        return tuple(frozen_wall(wall, np.dtype(float)) for wall in as_walls(options.walls))

    def setup(self, arrays: dict[int, np.ndarray], options: Options) -> Setup:
        """With starts that `simulate` accepts."""
        setup = self.coordinates.setup(arrays)
        if not (walls := self.movable_from(options)):
            return setup
        position = np.asarray(_clear_of(walls, setup.particles.position, setup.particles.radius))
        return setup._replace(particles=changed(setup.particles, position=position))

    def settled(self, point: Point, options: Options) -> tuple[Options, list[Warning]]:
        setup = self.setup(self.coordinates.single(point), options)
        return settled_for(setup, self.tracks, self.release, options)

    def at(self, point: Point, options: Options) -> TrackRun:
        setup = self.setup(self.coordinates.single(point), options)
        may_slip = self.coordinates.moves(*_IMPULSES)
        return TrackRun(setup, self.tracks, self.release, options, may_slip)


@dataclass(frozen=True)
class Prediction:
    """The model's tracks at one point. Their Jacobian is computed only if it is asked for."""

    point: Point
    position: np.ndarray  # (track, obs, 3), NaN where the particle is lost
    resting: np.ndarray  # (track, obs): whether it has been deposited
    outcome: Outcome
    history_error: float  # infinite where the kernel is out of reach
    # It gives (track, obs, 3, coordinate): the shared coordinates, then the track's own.
    jacobian: Callable[[], np.ndarray]


class Predictor:
    """Predicts tracks, with a step and history modes that suit a wide range around `anchor`."""

    def __init__(self, runs: Runs, anchor: Point, options: Options) -> None:
        # A guess is not a result, so the warnings wait for the optimum.
        with warnings.catch_warnings(action="ignore"):
            self.track_run = runs.at(anchor, options)
        self._coordinates, self._walls = runs.coordinates, runs.movable_from(options)
        self.options, self.modes = replace(options, dt=self.track_run.plan.timing.dt), None
        arrays = runs.coordinates.single(anchor)
        flow, _, _, particles = runs.coordinates.setup(arrays)
        moves = runs.coordinates.moves("flow.rate", "flow.gradient")
        if isinstance(flow, AnyLinearFlow) and moves and not isinstance(particles, Tracers):
            self.modes = _ModeSettings.near(flow, self.track_run)
        self._problem = _traced_once(self._make_problem, arrays)

    def _make_problem(self, arrays: dict[int, Numbers]) -> tuple[Problem, Numbers]:
        plan, setup = self.track_run.plan, self._coordinates.setup(arrays)
        problem, model, error = plan.problem, with_forces(plan.problem.model, ()), np.zeros(())
        if self.modes is not None:
            given = with_forces(self.options.model, ())
            moved, (force, torque), error = _with_kernel(setup.flow, given, self.modes)  # type: ignore[assignment]
            model = eqx.combine(moved, model)
            problem = problem._replace(force_memory=force, torque_memory=torque)
        if plan.problem.model.forces:  # Tracers feel none.
            model = with_forces(model, setup.forces)
        problem = replace(plan, problem=problem).problem_with(setup.flow, model)
        return problem._replace(fluid=setup.fluid), error

    def _run(self, arrays: dict[int, Array], particles: Particles) -> tuple[Outcome, Array]:
        stacked, track_run = self._coordinates.stacked, self.track_run
        initial = track_run.plan.initial(particles=particles)
        if not stacked:
            problem, error = self._problem(arrays)
            return track_run.run(problem, initial), error

        def one(own: dict[int, Array], particle: tuple) -> tuple[Outcome, Array]:
            problem, error = self._problem(arrays | own)
            return jax.tree.map(lambda x: x[0], track_run.run(problem, *particle)), error

        return jax.vmap(one)({leaf: arrays[leaf] for leaf in stacked}, track_run.by_track(initial))

    def _position(self, arrays: dict[int, Array]) -> tuple[Array, tuple[Outcome, Array]]:
        given = particles = self._coordinates.setup(arrays).particles
        if self._walls:
            particles = changed(
                given, position=_clear_of(self._walls, given.position, given.radius)
            )
        outcome, error = self._run(arrays, particles)
        if not self.track_run.plan.problem.halts:
            return outcome.outputs["position"], (outcome, error)
        position = self.track_run.held(outcome, outcome.outputs["position"], outcome.stop_position)
        # A track from inside a wall keeps that offset, by which the data can pull it out.
        return position + (given.position - particles.position)[:, None], (outcome, error)

    def __call__(self, point: Point) -> Prediction:
        @cache
        def derivatives() -> np.ndarray:
            # Tracks are independent, so one tangent serves a coordinate of all of them.
            tangents = self._coordinates.tangents(point)
            return np.stack([np.asarray(push(t)) for t in tangents], axis=-1)

        arrays = jax.tree.map(jnp.asarray, self._coordinates.arrays(point))
        position, push, extra = jax.linearize(self._position, arrays, has_aux=True)
        outcome, errors = jax.tree.map(np.asarray, extra)
        error = float(np.nan_to_num(errors.max(), nan=np.inf, posinf=np.inf))
        position = np.asarray(position) * (1 if np.isfinite(error) else np.nan)
        resting = self.track_run.resting(outcome)
        return Prediction(point, position, resting, outcome, error, derivatives)
