"""The one call that fits a model to tracks."""

import warnings
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxparticles.errors import AccuracyWarning, InputError, as_count
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.inference.misfit.noise import as_loss, as_noise
from jaxparticles.inference.misfit.objective import Misfit, Objective
from jaxparticles.inference.misfit.prediction import Runs
from jaxparticles.inference.misfit.track_run import as_setup, release_times
from jaxparticles.inference.parameters import names
from jaxparticles.inference.parameters.coordinates import Coordinates
from jaxparticles.inference.parameters.guess import extent, first_guess
from jaxparticles.inference.result import Fit
from jaxparticles.inference.uncertainty import checks
from jaxparticles.inference.uncertainty.estimates import assess
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, is_transforming
from jaxparticles.solver.options import DEFAULT_ORDER, Options, PropertiesGiven
from jaxparticles.solver.sizing import require_memory
from jaxparticles.tracks import Tracks
from jaxparticles.walls import Wall


def fit(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    tracks: Tracks,
    parameters: Sequence[str] = (),
    *,
    model: str | Model,
    per_track: Sequence[str] = (),
    positive: Sequence[str] = (),
    estimate_position: bool | str = True,
    release: ArrayLike | str | None = None,
    noise: ArrayLike | None = None,
    loss: str = "gaussian",
    walls: Sequence[Wall] | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    order: int = DEFAULT_ORDER,
    accuracy: float | None = None,
    properties: PropertiesGiven | None = None,
    max_iterations: int = 200,
    progress: bool = False,
) -> Fit:
    """Estimate parameters of the flow, the fluid, the particles or a force from measured tracks.

    The values that you give are the first guess for the named parameters, and fix all the others.
    The fit computes in float64 whatever JAX's setting is, and cannot run inside `jit`, `vmap` or
    `grad`: use `log_likelihood` there.

    Args:
        flow: The undisturbed flow.
        fluid: The fluid's density and viscosity, and gravity.
        particles: The particles that made the tracks: one for all, or one for each track.
        tracks: The measured `Tracks`.
        parameters: The names of the parameters that have one value for all the tracks, such as
            "flow.rate", "particles.radius", "fluid.gravity.z" or "model.forces.0.stiffness".
        model: The force model, as in `simulate`.
        per_track: The names of the parameters that have a value for each track.
        positive: The fitted parameters of your own flow or force that must stay above zero.
        estimate_position: Whether, or along which axes (such as "xz"), each track's position at its
            release is estimated. Along the other axes it is `particles.position`.
        release: The time of the release, in s: one for all, one for each track, or "first" for each
            track's first observation. The default is `particles.release`, or else zero.
        noise: The standard deviation of a measured coordinate, in m: one value, or one for each
            axis. By default it is estimated from the residuals.
        loss: "gaussian" for least squares, or "huber" or "cauchy" for tracks with outliers.
        walls: `Wall` objects on which the particles stick. A deposit is compared with all the
            later observations of its track.
        dt: The largest time step, in s. The default is shortened if the optimum needs it.
        tolerance: The relative error allowed in the history kernel.
        order: The order of the steps, 4 or 5.
        accuracy: The error in position, over the distance travelled, that nine tracks in ten
            should stay within, as in `simulate`. Pilot runs choose the settings at the guess,
            and tighten them at the optimum if it needs that.
        properties: The numbers that each particle carries, as in `simulate`: one start for all
            the tracks, or one for each.
        max_iterations: The most steps that the optimiser takes, over all stages of the search.
        progress: Whether to show the iterations as they go.

    Returns:
        A `Fit` with the estimates and their errors. What the data do not determine is NaN, and an
        `AccuracyWarning` says why.

    Example:
        A tracer moves at 2 m/s, one metre above the still plane of a shear:

        >>> time = np.array([0.0, 0.5, 1.0])
        >>> tracks = jp.Tracks(time=time, position=np.outer(time, [2, 0, 0]) + [0, 0, 1])
        >>> guess = jp.flows.shear(1.0), jp.Fluid(1000.0, 1e-3), jp.Spheres(1e-5, 1000.0, (0, 0, 1))
        >>> fit = jp.fit(*guess, tracks, ["flow.rate"], model="stokes", noise=0.01)
        >>> print(f"{fit.parameters['flow.rate'].value:.2f}")
        2.00
    """
    from jaxparticles.inference.optimisation.search import Search  # optax is slow to import

    if is_transforming():
        raise InputError("fit cannot run inside jit, vmap or grad. Use log_likelihood there.")
    max_iterations = as_count("max_iterations", max_iterations, 1)
    options = Options.among(locals())
    setup = as_setup(flow, fluid, particles, tracks, options)
    release = release_times(release, particles, tracks)
    shared, own = names.as_names("parameters", parameters), names.as_names("per_track", per_track)
    window = flow._during(release.min(), np.nanmax(tracks.time))
    setup = setup._replace(flow=names.with_fields(window, shared + own))
    params = names.choose(setup, shared, own, estimate_position)
    positives = names.positive_slots(setup, params, names.as_names("positive", positive))
    length = extent(tracks) or float(np.max(particles.radius)) or 1.0
    levels = None if noise is None else np.asarray(as_noise(noise, tracks.position), float)
    objective = Objective(tracks.position, length, as_loss(loss), levels)
    # Jacobians of two points with their weighted copies, and a few sets of the solver's frames.
    needed = tracks.position.nbytes * (8 * sum(len(param.slots) for param in params) + 40)
    require_memory("The fit", needed, "Fit fewer tracks, or keep fewer of their observations.")

    def report(misfit: Misfit) -> None:
        bar.set_postfix_str(f"residuals {misfit.scatter * length:.3g}", refresh=False)
        bar.update()

    layout = f"Fitting {len(tracks):,} track(s): iteration {{n}} [{{elapsed}}{{postfix}}]"
    with jax.enable_x64(True), tqdm(bar_format=layout, disable=not progress) as bar:
        setup = first_guess(setup, tracks, release, params)
        duration = float(np.nanmax(tracks.time - release[:, None]))
        coordinates = Coordinates(setup, params, positives, length, duration)
        runs = Runs(coordinates, tracks, release)
        searcher = Search(runs, objective, options, max_iterations, report)
        misfit, converged, _ = searcher.run(coordinates.origin)
        point, plan = misfit.prediction.point, searcher.predictor.track_run.plan
        found = runs.setup(arrays := coordinates.arrays(point), options)
        push = np.asarray(found.particles.position - coordinates.setup(arrays).particles.position)
        concerns = checks.lost_observations(misfit) + checks.buried_starts(push, misfit)
        if converged:
            at_optimum = partial(runs.at, point, searcher.predictor.options)
            concerns += searcher.concerns + checks.solver_concerns(at_optimum, misfit)
            concerns += checks.residual_concerns(misfit)
        uncertainty = assess(coordinates, misfit, converged, searcher.predictor)

    notes = uncertainty.notes
    if not converged:
        failure = _failure(searcher.iterations, max_iterations)
        notes = [failure, *(f"Where it stopped: {note}" for note in notes)]
    concerns = [*map(AccuracyWarning, notes), *concerns]
    for concern in concerns:
        warnings.warn(concern, stacklevel=2)
    # The fit has held only a window of a flow that is read from files.
    fitted = iter(found.flow._terms())
    whole = flow._map(lambda given: (next(fitted), given)[given._is_streamed])
    return Fit(
        converged=converged,
        parameters=uncertainty.parameters,
        labels=uncertainty.labels,
        correlation=uncertainty.correlation,
        noise=np.where(misfit.used.any(axis=(0, 1)), misfit.noise, np.nan),
        noise_estimated=noise is None,
        observations=int(misfit.used.sum()),
        degrees_of_freedom=misfit.freedom,
        iterations=searcher.iterations,
        warnings=tuple(map(str, concerns)),
        track_ids=tracks.ids,
        model=options.model.name,
        loss=loss,
        dt=plan.timing.dt,
        order=plan.order,
        tolerance=plan.tolerance,
        **found._replace(flow=whole)._asdict(),
        tracks=tracks,
        position=misfit.prediction.position,
    )


def _failure(steps: int, most: int) -> str:
    if steps >= most:
        cause = f"in {steps} iteration(s). Raise max_iterations, or start from a better guess"
    else:
        cause = "because no step lowers the misfit. Start from a better guess, or check the model"
    return f"The fit did not converge {cause}. It gives no estimates."
