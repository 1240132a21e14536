"""A run that follows each measured track from its release to its last observation."""

import warnings
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxparticles.errors import AccuracyWarning, InputError
from jaxparticles.flows.base import Flow, refuse_unsolved
from jaxparticles.forces.base import Model
from jaxparticles.forces.custom import Force
from jaxparticles.inference.parameters.guess import changed
from jaxparticles.inference.parameters.names import Setup
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, is_traced, namespace
from jaxparticles.scheme.state import InitialConditions, Problem
from jaxparticles.scheme.timing import default_step
from jaxparticles.solver.accuracy import settled
from jaxparticles.solver.compiled import run_compiled
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import Clocks, make_plan, require_kinds
from jaxparticles.solver.saves import Schedule
from jaxparticles.status import Status
from jaxparticles.tracks import Tracks
from jaxparticles.walls import as_walls, can_bounce

# A release this many times further back than the tracks are long is a clock that was not reset.
_LONGEST_WAIT = 1000


def as_setup(
    flow: Flow, fluid: Fluid, particles: Particles, tracks: Tracks, options: Options
) -> Setup:
    require_kinds(flow, fluid, particles)
    refuse_unsolved(flow, "A fit")
    if not isinstance(tracks, Tracks):
        kind = type(tracks).__name__
        raise InputError(f"tracks must be Tracks, as from read_tracks(path), not {kind}.")
    if can_bounce(as_walls(options.walls)):
        raise InputError(
            "A fit takes only walls on which particles stick. Leave the restitution out, and fit "
            "the tracks between their bounces."
        )
    return Setup(flow, tuple(options.model.forces), fluid, particles)


def with_forces(model: Model, forces: tuple[Force, ...]) -> Model:
    return eqx.tree_at(lambda m: m.forces, model, forces) if model.forces or forces else model


def release_times(
    release: ArrayLike | str | None, particles: Particles, tracks: Tracks
) -> np.ndarray:
    """One for each track: as given, else the particles' own, else zero."""
    first, last = tracks.time[:, 0], np.nanmax(tracks.time, axis=1)
    if release is None:
        release = particles.release or 0.0
    if isinstance(release, str) and release == "first":
        release = first
    if isinstance(release, str) or is_traced(release):
        raise InputError(f'release must be "first" or concrete times, not {release!r}.')
    release = np.asarray(as_numbers("release", release), float)
    if release.shape not in ((), (1,), first.shape):
        raise InputError(f"There are {release.size} release times for {len(tracks)} tracks.")
    release = np.broadcast_to(release, first.shape)
    advice = 'Set release to the time of the release, or to "first" for each track\'s first time.'
    if (early := first < release - 1e-9 * (last - first)).any():
        track = early.argmax()
        raise InputError(
            f"Track {tracks.ids[track]!r} is seen at t = {first[track]:g}, before its release at "
            f"{release[track]:g}. {advice}"
        )
    release = np.minimum(release, first)
    if not (last > release).any():
        raise InputError("No track has an observation after its release, so nothing moves.")
    if (first - release).max() > _LONGEST_WAIT * (last - first).max() > 0:
        raise InputError(
            f"The tracks begin up to {(first - release).max():g} after their release, but last "
            f"only {(last - first).max():g}. {advice}"
        )
    return release


def settled_for(
    setup: Setup, tracks: Tracks, release: np.ndarray, options: Options
) -> tuple[Options, list[Warning]]:
    """The settings for the options' `accuracy`, and a warning if that cannot be reached.

    Pilots last as long as the tracks do, not from the first release to the last observation. The
    flow may change in between, so they start at the first, the middle and the last release.
    """
    if options.accuracy is None:
        return options, []
    elapsed = np.append(np.fmax(tracks.time - release[:, None], 0), 0)
    inputs = setup.flow, setup.fluid, changed(setup.particles, release=None)
    options = replace(options, model=with_forces(options.model, setup.forces))
    starts = np.unique(np.quantile(release, [0, 0.5, 1], method="nearest"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [settled(*inputs, np.unique(start + elapsed), options) for start in starts]
    missed = [w.message for w in caught if isinstance(w.message, AccuracyWarning)]
    return finest(*found), [*missed[-1:]]


def finest(*options: Options) -> Options:
    """The first, with the least step and tolerance that any has."""
    dt = min(filter(None, (each.dt for each in options)), default=None)
    tolerance = min(filter(None, (each.tolerance for each in options)), default=None)
    return replace(options[0], dt=dt, tolerance=tolerance)


class TrackRun:
    """A run with one particle for each track, saved at the times of that track's observations.

    The run's clock is shifted for each track, so that all end together. The run is then as long
    as the longest track, however far apart the releases are, and no particle steps past its last
    observation, where the flow may end.
    """

    def __init__(
        self,
        setup: Setup,
        tracks: Tracks,
        release: np.ndarray,
        options: Options,
        may_slip: bool = False,
    ) -> None:
        count, start = len(tracks), float(release.min())
        self.elapsed = np.maximum(tracks.time - release[:, None], 0)
        durations = np.nanmax(self.elapsed, axis=1)
        end = float(durations.max())
        alike = np.array_equal(self.elapsed[1:], self.elapsed[:-1])
        shift = np.zeros(1) if alike else end - durations
        saves = self.elapsed[: len(shift)].T + shift
        clocks = Clocks(count, saves, shift, start, release - start if np.ptp(release) else None)
        dt = options.dt or default_step(
            options.like or setup.flow, setup.fluid, setup.particles, start, start + end
        )
        options = replace(options, dt=dt, model=with_forces(options.model, setup.forces))
        self.plan = make_plan(*setup.inputs, [0, end], options, clocks=clocks, may_slip=may_slip)
        self.schedule = self.plan.schedule(np.arange(count))

    def run(
        self, problem: Problem, initial: InitialConditions, schedule: Schedule | None = None
    ) -> Outcome:
        return run_compiled(problem, initial, schedule or self.schedule, self.plan.timing.chunks)

    def resting(self, outcome: Outcome) -> Numbers:
        """(track, obs): whether the model's particle has been deposited by then."""
        position = outcome.outputs["position"]
        is_over = namespace(position).isnan(position[..., 0]) & np.isfinite(self.elapsed)
        return is_over & (outcome.status == Status.DEPOSITED.value)[:, None]

    def held(self, outcome: Outcome, position: Numbers, stop_position: Numbers) -> Numbers:
        """The positions at the observations. A deposit stays where it is, and so is still seen."""
        if not self.plan.problem.halts:
            return position
        return jnp.where(self.resting(outcome)[..., None], stop_position[:, None], position)

    def by_track(self, initial: InitialConditions) -> tuple[InitialConditions, Schedule]:
        """The inputs of `run` with an axis of tracks in front, for runs of one particle each."""

        def split(values: Numbers) -> Numbers:
            spread = jnp.broadcast_to(values, (*values.shape[:-1], len(initial.number)))
            return jnp.moveaxis(spread, -1, 0)[..., None]

        return jax.tree.map(split, (initial, self.schedule))
