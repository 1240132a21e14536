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
from jaxtyping import Array

from jaxparticles.flows.base import Flow
from jaxparticles.flows.linear import AnyLinearFlow, LinearFlow, NamedFlow
from jaxparticles.forces.base import Model
from jaxparticles.inference.misfit.track_run import TrackRun
from jaxparticles.inference.parameters.coordinates import Coordinates, Point
from jaxparticles.inference.parameters.names import Setup
from jaxparticles.matter import Bubbles
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.scheme.state import Problem
from jaxparticles.scheme.timing import Timing
from jaxparticles.solver.fitted import FittedHistory
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.plan import nearly_massless

_UNUSABLE_KERNEL = 1e-3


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


@eqx.filter_jit
def _with_kernel(flow: Flow, model: Model, modes: _ModeSettings) -> tuple[Model, tuple, Array]:
    """The model and the history's tables for a traced gradient, and the error of that history."""
    model = model.prepared(flow, modes.bubbles)
    history = FittedHistory.of(
        model, flow, modes.timing, modes.first_save, modes.tolerance, modes.flow, modes.massless
    )
    kernel_error = jnp.array([0.0, *(fit.kernel_error for fit in history.fits.values())]).max()
    usable = kernel_error <= max(_UNUSABLE_KERNEL, history.accepted_error)
    error = jax.lax.stop_gradient(jnp.where(usable, history.error, jnp.inf))
    return model.in_loop(), history.tables(np.dtype(float)), error


@dataclass(frozen=True)
class Prediction:
    """The model's tracks at one point. Their Jacobian is computed only if it is asked for."""

    point: Point
    position: np.ndarray  # (track, obs, 3), NaN where the particle is lost
    outcome: Outcome
    history_error: float  # infinite where the kernel is out of reach
    # It gives (track, obs, 3, coordinate): the shared coordinates, then the track's own.
    jacobian: Callable[[], np.ndarray]


class Predictor:
    """Predicts tracks, with a step and history modes that suit a wide range around `anchor`."""

    def __init__(
        self,
        coordinates: Coordinates,
        model: Model,
        make_run: Callable[..., TrackRun],
        anchor: Point,
        dt: float | None,
    ) -> None:
        setup = coordinates.single(anchor)
        # A guess is not a result, so the warnings wait for the optimum.
        with warnings.catch_warnings(action="ignore"):
            self.track_run = make_run(setup, dt=dt)
        self._coordinates, self._model, self.modes = coordinates, model, None
        moves = any(slot.path in ("flow.rate", "flow.gradient") for slot in coordinates.slots)
        if isinstance(setup.flow, AnyLinearFlow) and moves:
            self.modes = _ModeSettings.near(setup.flow, self.track_run)

    def _problem(self, setup: Setup) -> tuple[Problem, Numbers]:
        plan, error = self.track_run.plan, jnp.zeros(())
        problem = plan.problem
        if self.modes is not None:
            model, (force, torque), error = _with_kernel(setup.flow, self._model, self.modes)
            problem = problem._replace(model=model, force_memory=force, torque_memory=torque)
        problem = replace(plan, problem=problem).problem_with(setup.flow, problem.model)
        return problem._replace(fluid=setup.fluid), error

    def _run(self, arrays: dict[int, Array]) -> tuple[Outcome, Array]:
        coordinates, track_run = self._coordinates, self.track_run
        initial = track_run.plan.initial(particles=coordinates.setup(arrays).particles)
        if not coordinates.stacked:
            problem, error = self._problem(coordinates.setup(arrays))
            return track_run.run(problem, initial), error

        def one(own: dict[int, Array], particle: tuple) -> tuple[Outcome, Array]:
            problem, error = self._problem(coordinates.setup(arrays | own))
            return jax.tree.map(lambda x: x[0], track_run.run(problem, *particle)), error

        own = {leaf: arrays[leaf] for leaf in coordinates.stacked}
        return jax.vmap(one)(own, track_run.by_track(initial))

    def __call__(self, point: Point) -> Prediction:
        def frames(arrays: dict[int, Array]) -> tuple[Array, tuple[Outcome, Array]]:
            outcome, error = self._run(arrays)
            return outcome.frames, (outcome, error)

        @cache
        def derivatives() -> np.ndarray:
            # Tracks are independent, so one tangent serves a coordinate of all of them.
            tangents = self._coordinates.tangents(point)
            return np.stack([np.array(np.asarray(push(t))[..., :3]) for t in tangents], axis=-1)

        arrays = jax.tree.map(jnp.asarray, self._coordinates.arrays(point))
        _, push, extra = jax.linearize(frames, arrays, has_aux=True)
        outcome, errors = jax.tree.map(np.asarray, extra)
        error = float(np.nan_to_num(errors.max(), nan=np.inf, posinf=np.inf))
        position = outcome.frames[..., :3] * (1 if np.isfinite(error) else np.nan)
        return Prediction(point, position, outcome, error, derivatives)
