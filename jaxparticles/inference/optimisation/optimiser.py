"""Levenberg-Marquardt descent, as an optax optimiser."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from jaxparticles.inference.misfit.objective import SOLVER_ERROR, Misfit
from jaxparticles.inference.misfit.prediction import Prediction
from jaxparticles.inference.parameters.coordinates import Point

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.1, 1e-10, 1e8
_RELAX, _TIGHTEN = 1 / 8, 6.0
_CORRECTIONS = 3
# The squared distance to the optimum, in standard errors, at which the descent stops.
TOLERANCE = 1e-4
# Directions that the data leave free beyond this many natural units need not settle.
_IDLE_BEYOND = 10.0
_LEAST_KEPT = 0.9  # of the observations, by a step that loses particles
_NEAR = 3.0  # standard errors from the optimum, and noise levels from a corner


def _scale_by_information(
    gradient: PyTree, state: PyTree, params: PyTree = None, **extra: PyTree
) -> tuple[PyTree, PyTree]:
    """Precondition the gradient with the Gauss-Newton information of `misfit`, and `damping`.

    The damping is proportional to the sum of squares. That bounds a step by 1/(2√damping)
    natural units, and leaves the directions that the data fix well all but undamped.
    """
    misfit, damping = extra["misfit"], extra["damping"]
    squares = np.maximum(misfit.squares, 1e-6)
    return misfit.curvature.solve(gradient, damping * squares.sum(), damping * squares), state


_PRECONDITION = optax.GradientTransformationExtraArgs(optax.init_empty_state, _scale_by_information)
_OPTIMISER = optax.chain(_PRECONDITION, optax.sgd(learning_rate=1.0))


def _distance_squared(misfit: Misfit) -> float:
    """The squared distance to the optimum, in standard errors, with some slack for each track."""
    step = misfit.curvature.solve(misfit.gradient, _IDLE_BEYOND**-2, _IDLE_BEYOND**-2)
    decrement = sum(np.vdot(*pair) for pair in zip(misfit.gradient, step, strict=True))
    overdispersion = max(misfit.squares.sum() / max(misfit.freedom, 1), 1)
    return float(decrement / overdispersion / (1 + len(step.own) / 20))


def _within_rounding(misfit: Misfit) -> bool:
    """Whether what is left to gain is too small for the solver to show."""
    distance = _distance_squared(misfit)
    shift = np.sqrt(distance / misfit.used.sum()) * misfit.noise.max() / misfit.objective.extent
    return distance < 100 * TOLERANCE or shift < SOLVER_ERROR / 10


def _improves(current: Misfit, trial: Misfit) -> bool:
    kept = (current.used & trial.used).sum() >= _LEAST_KEPT * current.used.sum()
    return kept and current.gain(trial) > 0 and trial.differentiable


def _past_corners(current: Misfit, trial: Misfit) -> Misfit | None:
    """The misfit without the observations that a small step has moved across a deposit, if any.

    A track has a corner there. An optimum that lies on one has no vanishing gradient to show it.
    """
    here, there = current.prediction, trial.prediction
    crossed = (here.resting != there.resting) & current.used.any(axis=-1)
    crossed &= ~(current.used & (abs(here.position - there.position) > _NEAR * current.noise)).any(
        -1
    )
    if not crossed.any() or _distance_squared(current) > _NEAR**2:
        return None
    observed = np.where(crossed[..., None], np.nan, current.objective.observed)
    rest = Misfit(replace(current.objective, observed=observed), here)
    return rest if rest.differentiable else None


class Descent(NamedTuple):
    misfit: Misfit
    converged: bool
    iterations: int


def descend(
    predict: Callable[[Point], Prediction],
    misfit: Misfit,
    most: int,
    tolerance: float,
    report: Callable[[Misfit], None],
) -> Descent:
    """Take up to `most` steps. Fewer, without convergence, means that no step gains."""

    def step(start: Misfit, damping: float) -> Misfit:
        point: PyTree = start.prediction.point
        gradient: PyTree = start.gradient
        state = _OPTIMISER.init(point)
        updates, _ = _OPTIMISER.update(gradient, state, misfit=start, damping=damping)
        moved = jax.tree.map(np.asarray, optax.apply_updates(point, updates))
        return Misfit(start.objective, predict(moved))

    damping = _FIRST_DAMPING
    for iteration in range(most):
        if _distance_squared(misfit) < tolerance:
            return Descent(misfit, True, iteration)
        trial, change = step(misfit, damping), _RELAX
        first = trial
        for _ in range(_CORRECTIONS):
            if _improves(misfit, trial) or not trial.differentiable:
                break
            # A straight step leaves a curved valley. A well damped one falls back into it.
            trial, change = step(trial, max(damping, _FIRST_DAMPING)), 1 / 2
        if _improves(misfit, trial):
            misfit = trial
        elif _within_rounding(misfit):
            return Descent(misfit, True, iteration + 1)
        elif (smooth := _past_corners(misfit, first)) is not None:
            misfit, change = smooth, 1
        elif damping > _MOST_DAMPING:
            return Descent(misfit, False, iteration + 1)
        else:
            change = _TIGHTEN
        damping = max(damping * change, _LEAST_DAMPING)
        report(misfit)
    return Descent(misfit, _distance_squared(misfit) < tolerance, most)
