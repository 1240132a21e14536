"""The probability of measured tracks, for samplers and optimisers of the user's own."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.inference.misfit.noise import as_loss, as_noise
from jaxparticles.inference.misfit.track_run import TrackRun, as_setup, release_times, settled_for
from jaxparticles.inference.parameters.guess import changed
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, namespace
from jaxparticles.solver.options import DEFAULT_ORDER, Options, PropertiesGiven
from jaxparticles.solver.report import check_history, make_result, warn_about
from jaxparticles.tracks import Tracks
from jaxparticles.walls import Wall


def log_likelihood(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    tracks: Tracks,
    *,
    model: str | Model,
    noise: ArrayLike,
    loss: str = "gaussian",
    release: ArrayLike | str | None = None,
    walls: Sequence[Wall] | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    order: int = DEFAULT_ORDER,
    accuracy: float | None = None,
    properties: PropertiesGiven | None = None,
    like: Flow | None = None,
) -> Float[Array, ""]:
    """The log-density of measured tracks, for a sampler or an optimiser of your own.

    It is differentiable in the flow, the fluid, the particles and the noise, and works inside
    `jit` and `vmap`.

    Args:
        flow: The undisturbed flow.
        fluid: The fluid's density and viscosity, and gravity.
        particles: The particles that are taken to have made the tracks, one for each track.
        tracks: The measured `Tracks`.
        model: The force model, as in `simulate`.
        noise: The standard deviation of the measured positions, in m: one value, or three.
        loss: The distribution of that noise, as in `fit`.
        release: When each particle was released, in s, as in `fit`.
        walls: `Wall` objects on which the particles stick. A deposit is compared with all the
            later observations of its track.
        dt: The largest time step, in s.
        tolerance: The relative error allowed in the history kernel.
        order: The order of the steps, 4 or 5.
        accuracy: The error in position, over the distance travelled, that nine tracks in ten
            should stay within, as in `simulate`. Its pilot runs are repeated at each call.
        properties: The numbers that each particle carries, as in `simulate`: one start for all
            the tracks, or one for each.
        like: Under `jit` or `vmap`, a concrete linear flow close to the traced one.

    Returns:
        The normalised log-density. It is −∞ where a particle is lost before its last
        observation, or where `simulate` would give NaN.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> bead = jp.Spheres(radius=2e-5, density=2500.0, position=np.zeros(3))
        >>> flow, times = jp.flows.shear(), np.linspace(0, 1, 3)
        >>> run = jp.simulate(flow, water, bead, times, model="stokes")
        >>> tracks = jp.Tracks(time=times, position=run.position)
        >>> print(f"{jp.log_likelihood(flow, water, bead, tracks, model='stokes', noise=1e-4):.1f}")
        74.6
    """
    options = Options.among(locals())
    setup, density = as_setup(flow, fluid, particles, tracks, options), as_loss(loss)
    if particles.count not in (1, len(tracks)):
        raise InputError(f"There are {particles.count} particles for {len(tracks)} tracks.")
    levels, release = as_noise(noise, tracks.position), release_times(release, particles, tracks)
    setup = setup._replace(flow=flow._during(release.min(), np.nanmax(tracks.time)))
    if properties:  # They may have a start for each track, even if one particle stands for all.
        starts = namespace(particles.position).broadcast_to(particles.position, (len(tracks), 3))
        setup = setup._replace(particles=changed(particles, position=starts))
    options, concerns = settled_for(setup, tracks, release, options)
    for concern in concerns:
        warnings.warn(concern, stacklevel=2)
    run = TrackRun(setup, tracks, release, options)
    check_history(run.plan)
    initial = run.plan.initial()
    outcome = run.run(run.plan.problem, initial)
    result = make_result(run.plan, outcome, initial)
    warn_about(run.plan, result, outcome.extremes)
    position = run.held(outcome, result.position, result.stop_position)

    dtype, seen = run.plan.dtype, np.isfinite(tracks.position)
    levels, present = jnp.asarray(levels, dtype), jnp.isfinite(position)
    observed = np.nan_to_num(tracks.position).astype(dtype)
    z = jnp.where(seen & present, position - observed, 0) / levels
    counts = seen.sum(axis=(0, 1)).astype(dtype)
    total = -density.cost(z).sum() - (counts * jnp.log(levels * float(density.area))).sum()
    return jnp.where((present | ~seen).all() & (levels > 0).all(), total, -jnp.inf)
