"""What must be said about an optimum before its numbers are trusted."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from jaxparticles.errors import AccuracyWarning, StoppedWarning
from jaxparticles.inference.misfit import noise
from jaxparticles.inference.misfit.objective import Misfit
from jaxparticles.inference.misfit.track_run import TrackRun
from jaxparticles.solver.report import check_history, make_result, warn_about

_UNLIKELY, _UNDERSTATED = 1e-3, 1.2
_OUTLIER = 6.0  # robust standard deviations


def solver_concerns(make_run: Callable[[], TrackRun], misfit: Misfit) -> list[Warning]:
    """The warnings of `simulate` at the optimum, and those that the data's precision calls for."""
    prediction = misfit.prediction
    with warnings.catch_warnings(record=True, action="always") as caught:
        plan = make_run().plan
        if plan.history.force is not None and prediction.history_error:
            force = plan.history.force._replace(error=prediction.history_error)
            plan = replace(plan, history=plan.history._replace(force=force))
        check_history(plan)
        outcome = prediction.outcome
        warn_about(plan, make_result(plan, outcome, plan.initial()), outcome.extremes)
    concerns = [w.message for w in caught if isinstance(w.message, UserWarning)]
    concerns = [concern for concern in concerns if not isinstance(concern, StoppedWarning)]
    if misfit.step_excess > 1 and not any("step dt" in str(concern) for concern in concerns):
        concerns.append(
            AccuracyWarning(
                f"The step dt = {plan.timing.dt:.3g} is too long for data this precise: its error "
                "may exceed the standard errors. Set a smaller dt."
            )
        )
    return list(concerns)


def lost_observations(misfit: Misfit) -> list[Warning]:
    """A warning if the model's particles stop before some of their observations."""
    lost = (np.isfinite(misfit.objective.observed) & ~misfit.used).any(axis=-1)
    if not lost.any():
        return []
    return [
        StoppedWarning(
            f"{lost.sum()} observations in {lost.any(axis=1).sum()} of {len(lost)} tracks are left "
            "out of the fit, because the model's particle has left the flow or diverged by then."
        )
    ]


def buried_starts(push: np.ndarray, misfit: Misfit) -> list[Warning]:
    """A warning if starts lie deeper in a wall than noise explains. `push` takes them out."""
    depth = np.linalg.norm(push, axis=-1)
    buried = depth > _OUTLIER * misfit.noise[misfit.used.any(axis=(0, 1))].min()
    if not buried.any():
        return []
    return [
        AccuracyWarning(
            f"{buried.sum()} of {len(depth)} tracks start inside a wall, by up to "
            f"{depth.max():.2g}. A centre must be at least one radius from each wall, on the side "
            "to which the normal points."
        )
    ]


def residual_concerns(misfit: Misfit) -> list[Warning]:
    """Signs that the noise is not what the standard errors assume."""
    notes, objective = [], misfit.objective
    if misfit.serial_correlation:
        notes.append(
            f"Successive residuals are correlated ({misfit.serial_correlation:.2f}), so the "
            "standard errors are too small. The model, the release time or a fixed value is wrong, "
            "this is a local minimum, or the tracks were smoothed."
        )
    z = misfit.z[misfit.used]
    ratio = objective.loss.spread(z) / np.sqrt(misfit.free_share)
    freedom = misfit.freedom * objective.loss.efficiency
    understated = freedom > 0 and special.chdtrc(freedom, freedom * ratio**2) < _UNLIKELY
    if objective.noise is not None and understated and ratio > _UNDERSTATED:
        notes.append(
            f"The residuals are {ratio:.2g} times the given noise, so the standard errors are too "
            "small. Check the model, or leave noise out to have it estimated."
        )
    if objective.loss is noise.GAUSSIAN and not notes and misfit.resolved:
        typical = noise.HUBER.spread(z)
        far = abs(z) > _OUTLIER * typical
        if typical and (z[far] ** 2).sum() > (z[~far] ** 2).sum() and misfit.freedom > 30:
            notes.append(
                f"{far.sum()} of {far.size} residuals make up most of the misfit. If they are "
                'tracking errors, set loss to "cauchy" or "huber".'
            )
    return [AccuracyWarning(note) for note in notes]
