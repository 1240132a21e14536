"""The way from a rough guess to the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.inference.misfit import noise
from jaxparticles.inference.misfit.objective import NOISE_FLOOR, Misfit, Objective
from jaxparticles.inference.misfit.prediction import Prediction, Predictor, Runs
from jaxparticles.inference.misfit.track_run import finest
from jaxparticles.inference.optimisation.optimiser import TOLERANCE, Descent, descend
from jaxparticles.inference.parameters.coordinates import Point
from jaxparticles.solver.options import Options

_ROUGH_TOLERANCE, _STEPS_PER_WINDOW, _FIRST_WINDOW = 0.1, 15, 3
_POOR_SCATTER = 0.05  # of the tracks' extent
_MOST_REFINEMENTS, _MOST_HALVINGS = 3, 3


@dataclass
class Search:
    """Descend roughly, then precisely, and again if the optimum needs a shorter time step."""

    runs: Runs
    objective: Objective
    options: Options  # as the user gave them
    max_iterations: int
    report: Callable[[Misfit], None]
    iterations: int = 0
    predictor: Predictor = field(init=False)
    concerns: list[Warning] = field(default_factory=list)  # about `accuracy`, at the optimum

    @property
    def _rough(self) -> Objective:
        # Far from the optimum, a given noise level and a loss that gives up on large residuals
        # would both make outliers of good data.
        loss = noise.HUBER if self.objective.loss is noise.CAUCHY else self.objective.loss
        return replace(self.objective, loss=loss, noise=None)

    def _descend(
        self, objective: Objective, start: Prediction, tolerance: float, most: int | None = None
    ) -> Descent:
        misfit = Misfit(objective, start)
        if not misfit.differentiable:
            return Descent(misfit, False, 0)
        most = min(most or self.max_iterations, self.max_iterations - self.iterations)
        descent = descend(self.predictor, misfit, most, tolerance, self.report)
        self.iterations += descent.iterations
        return descent

    def _by_windows(self, start: Prediction) -> Descent:
        """Fit the tracks' beginnings, and then twice as much each time.

        A wrong frequency gives a long track many local minima, but a short one none.
        """
        observed, window = self.objective.observed, _FIRST_WINDOW
        while window < observed.shape[1]:
            early = replace(self._rough, observed=observed.copy())
            early.observed[:, window:] = np.nan
            descent = self._descend(early, start, _ROUGH_TOLERANCE, _STEPS_PER_WINDOW)
            start, window = descent.misfit.prediction, 2 * window
        return self._descend(self._rough, start, _ROUGH_TOLERANCE)

    def _past_walls(self, start: Prediction) -> Descent:
        """Fit without the walls first. A particle that sticks at once shows no way to go."""
        walled, point = self.predictor, start.point
        self.predictor = Predictor(self.runs, point, replace(walled.options, walls=()))
        free = self._descend(
            self._rough, self.predictor(point), _ROUGH_TOLERANCE, _STEPS_PER_WINDOW
        )
        self.predictor = walled
        return self._descend(self._rough, walled(free.misfit.prediction.point), _ROUGH_TOLERANCE)

    def _polish(self, start: Prediction) -> Descent:
        descent = self._descend(self.objective, start, TOLERANCE)
        misfit, objective = descent.misfit, self.objective
        if descent.converged and objective.noise is None:
            floor = NOISE_FLOOR * objective.extent
            if noise.axes_differ(misfit.residual, objective.loss, misfit.free_share, floor):
                apart = replace(objective, axes_apart=True)
                return self._descend(apart, misfit.prediction, TOLERANCE)
        return descent

    def _refined(self, misfit: Misfit) -> Prediction | None:
        """The same point, if its step or its history's modes should be chosen afresh."""
        plan, prediction = self.predictor.track_run.plan, misfit.prediction
        dt, excess = plan.timing.dt, misfit.step_excess
        if self.options.dt is None and excess > 1:
            dt /= 2 ** min(np.ceil(np.log2(excess) / 4), _MOST_HALVINGS)
        elif prediction.history_error <= plan.tolerance:
            return None
        return self._anew(prediction.point, replace(self.predictor.options, dt=dt))

    def _anew(self, point: Point, options: Options) -> Prediction | None:
        """Go on with these options, if they change anything and give a usable prediction."""
        old, new = self.predictor, Predictor(self.runs, point, options)
        same = (options.dt, options.tolerance) == (old.options.dt, old.options.tolerance)
        if same and new.modes == old.modes:
            return None
        if not Misfit(self.objective, prediction := new(point)).differentiable:
            return None
        self.predictor = new
        return prediction

    def _accurate(self, best: Descent) -> Descent:
        """The settings that gave the `accuracy` at the guess need not give it at the optimum."""
        point = best.misfit.prediction.point
        needed, self.concerns = self.runs.settled(point, self.options)
        refined = self._anew(point, finest(self.predictor.options, needed))
        return best if refined is None else self._polish(refined)

    def run(self, origin: Point) -> Descent:
        self.predictor = Predictor(self.runs, origin, self.runs.settled(origin, self.options)[0])
        start = self.predictor(origin)
        _require_usable(Misfit(self._rough, start))
        best = self._descend(self._rough, start, _ROUGH_TOLERANCE, (self.max_iterations + 1) // 2)
        for other_way in [self._past_walls] * bool(self.options.walls) + [self._by_windows]:
            misfit = Misfit(self._rough, best.misfit.prediction)
            if not best.converged or misfit.serial_correlation or misfit.scatter > _POOR_SCATTER:
                other = other_way(start)
                rival = Misfit(self._rough, other.misfit.prediction)
                if rival.used.sum() >= misfit.used.sum() and misfit.gain(rival) > 0:
                    best = other
        best = self._polish(best.misfit.prediction)
        if self.options.accuracy is not None:
            best = self._accurate(best)
        for _ in range(_MOST_REFINEMENTS):
            if (refined := self._refined(best.misfit)) is None:
                break
            best = self._polish(refined)
        return best


def _require_usable(misfit: Misfit) -> None:
    if not np.isfinite(misfit.prediction.history_error):
        raise InputError(
            "The kernel of the guessed gradient cannot be followed to the end of the tracks. Fit "
            "the rate of a named flow, use shorter tracks or a weaker guess, or use 'maxey-riley'."
        )
    if not misfit.used.any():
        raise InputError(
            "At the starting guess every particle is lost before it is observed. Check that the "
            "tracks lie in the flow's domain and time range, in the same units and axes."
        )
    if not misfit.differentiable:
        raise InputError(
            "At the starting guess the tracks have no finite derivative. Start from other values, "
            "and check that the flow is differentiable in its parameters."
        )
