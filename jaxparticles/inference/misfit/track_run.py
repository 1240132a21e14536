"""A run that follows each measured track from its release to its last observation."""

import jax
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, refuse_unsolved
from jaxparticles.forces.base import Model
from jaxparticles.inference.parameters.names import Setup
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, Numbers, as_numbers, is_traced
from jaxparticles.scheme.state import InitialConditions, Problem
from jaxparticles.scheme.timing import default_step
from jaxparticles.solver.compiled import run_compiled
from jaxparticles.solver.loop import Outcome
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import Clocks, make_plan, require_kinds
from jaxparticles.solver.saves import Schedule
from jaxparticles.tracks import Tracks

# A release this many times further back than the tracks are long is a clock that was not reset.
_LONGEST_WAIT = 1000


def as_setup(flow: Flow, fluid: Fluid, particles: Particles, tracks: Tracks) -> Setup:
    require_kinds(flow, fluid, particles)
    refuse_unsolved(flow, "A fit")
    if not isinstance(tracks, Tracks):
        kind = type(tracks).__name__
        raise InputError(f"tracks must be Tracks, as from read_tracks(path), not {kind}.")
    return Setup(flow, fluid, particles)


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
        *,
        model: str | Model,
        dt: float | None,
        tolerance: float | None,
        like: Flow | None = None,
    ) -> None:
        count, start = len(tracks), float(release.min())
        self.elapsed = np.maximum(tracks.time - release[:, None], 0)
        durations = np.nanmax(self.elapsed, axis=1)
        end = float(durations.max())
        alike = np.array_equal(self.elapsed[1:], self.elapsed[:-1])
        shift = np.zeros(1) if alike else end - durations
        saves = self.elapsed[: len(shift)].T + shift
        clocks = Clocks(count, saves, shift, start, release - start if np.ptp(release) else None)
        if dt is None:
            guide = like if isinstance(like, Flow) else setup.flow
            dt = default_step(guide, setup.particles, start, start + end)
        options = Options(model=model, dt=dt, tolerance=tolerance, like=like)
        self.plan = make_plan(*setup, [0, end], options, clocks=clocks)
        self.schedule = self.plan.schedule(np.arange(count))

    def run(
        self, problem: Problem, initial: InitialConditions, schedule: Schedule | None = None
    ) -> Outcome:
        return run_compiled(problem, initial, schedule or self.schedule, self.plan.timing.chunks)

    def by_track(self, initial: InitialConditions) -> tuple[InitialConditions, Schedule]:
        """The inputs of `run` with an axis of tracks in front, for runs of one particle each."""

        def split(values: Numbers) -> Numbers:
            spread = jax.numpy.broadcast_to(values, (*values.shape[:-1], len(initial.number)))
            return jax.numpy.moveaxis(spread, -1, 0)[..., None]

        return jax.tree.map(split, (initial, self.schedule))
