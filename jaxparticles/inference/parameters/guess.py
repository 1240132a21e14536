"""One particle for each track, at a first guess of where it was released."""

from copy import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.errors import InputError
from jaxparticles.flows import Flow, GridFlow, MeshFlow
from jaxparticles.inference.parameters.names import POSITION, Parameter, Setup
from jaxparticles.matter import Particles
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.scheme.timing import default_step
from jaxparticles.tracks import Tracks

_FIELDS = {"radius": (), "density": (), "position": (3,), "slip": (3,), "slip_spin": (3,)}
_MOST_STEPS = 10_000


def extent(tracks: Tracks) -> float:
    """How far a typical track reaches along its longest axis; zero if none moves."""
    reach = np.fmax.reduce(tracks.position, axis=1) - np.fmin.reduce(tracks.position, axis=1)
    reach = np.fmax.reduce(reach, axis=1)
    return float(np.median(reach[reach > 0])) if reach.any() else 0.0


def changed(particles: Particles, **fields: object) -> Particles:
    """The same kind with other values. Each kind's constructor takes arguments of its own."""
    vars(particles := copy(particles)).update(fields)
    return particles


def _in_float64(flow: Flow) -> Flow:
    def widen(leaf: Numbers) -> Numbers:
        floating = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return np.asarray(leaf, np.result_type(leaf, np.float64)) if floating else leaf

    return flow if isinstance(flow, GridFlow | MeshFlow) else jax.tree.map(widen, flow)


def _rows(setup: Setup, field: str, count: int, params: list[Parameter]) -> np.ndarray:
    """One row for each track. A value that is only a guess need not come in the right number."""
    shape, path = _FIELDS.get(field, (3,)), f"particles.{field}"
    values = np.asarray(vars(setup.particles)[field], float).reshape(-1, *shape)
    if len(values) not in (1, count):
        fitted = {slot.entry for param in params for slot in param.slots if slot.path == path}
        if any(np.ptp(values[(..., *i)]) for i in np.ndindex(shape) if i not in fitted):
            raise InputError(
                f"{path} has {len(values)} different values for {count} tracks. "
                "Give one for all, or one for each track in the order of their ids."
            )
        values = values.mean(axis=0)
    return np.array(np.broadcast_to(values, (count, *shape)))


def _with_velocity(
    rows: dict[str, np.ndarray], setup: Setup, release: np.ndarray, params: list[Parameter]
) -> dict[str, np.ndarray]:
    """The velocity takes the slip's place, unless the slip is fitted: then it gives the guess."""
    velocity = _rows(setup, "velocity", len(release), params)
    paths = {slot.path for param in params for slot in param.slots}
    if "particles.slip" not in paths:
        return rows | {"velocity": velocity}
    if "particles.velocity" in paths:
        raise InputError("Fit particles.velocity or particles.slip, not both.")
    fluid = jax.vmap(lambda x, t: setup.flow(x, t))(rows["position"], release)
    return rows | {"slip": velocity - np.nan_to_num(np.asarray(fluid))}


@jit_afresh
def _traced_back(
    flow: Flow, position: Numbers, drift: Numbers, seen: Numbers, release: Numbers, steps: Numbers
) -> Array:
    """Carry settling tracers back to the release, or to the edge of the flow."""

    def one(x: Array, drift: Array, seen: Array, release: Array) -> Array:
        h = (release - seen) / steps

        def midpoint(step: Array, x: Array) -> Array:
            t = seen + step * h
            new = x + h * (flow(x + h / 2 * (flow(x, t) + drift), t + h / 2) + drift)
            return jnp.where(jnp.isfinite(flow(new, t + h)).all(), new, x)

        return jax.lax.fori_loop(0, steps, midpoint, x)

    return jax.vmap(one)(position, drift, seen, release)


def first_guess(
    setup: Setup, tracks: Tracks, release: np.ndarray, params: list[Parameter]
) -> Setup:
    """Positions that are estimated for each track start from the data, where those hold them."""
    rows = {field: _rows(setup, field, len(tracks), params) for field in _FIELDS}
    flow, fluid = setup.flow._map(_in_float64), setup.fluid
    particles = changed(setup.particles, velocity=None, release=tuple(release.tolist()))
    if particles.species is not None and np.size(particles.species) not in (1, len(tracks)):
        particles = changed(particles, species=None)  # They belong to other particles.
    if setup.particles.velocity is not None:
        rows = _with_velocity(rows, setup, release, params)
    own = [s.entry[0] for c in params if c.per_track for s in c.slots if s.path == POSITION]
    earliest = np.isfinite(tracks.position).argmax(axis=1)[:, None]
    seen = np.take_along_axis(tracks.position, earliest, axis=1)[:, 0]
    from_data = np.isfinite(seen) & np.isin(np.arange(3), own)
    position = np.where(np.isfinite(seen), seen, rows["position"])
    wait = float((tracks.time[:, 0] - release).max())
    if wait > 0 and from_data.any():
        start, there = float(release.min()), changed(particles, position=position)
        steps = min(wait / default_step(flow, fluid, there, start, start + wait), _MOST_STEPS)
        mobility = 2 / 9 * rows["radius"] ** 2 / float(fluid.viscosity)
        drift = np.outer(mobility * (rows["density"] - float(fluid.density)), fluid.gravity)
        back = _traced_back(flow, position, drift, tracks.time[:, 0], release, np.array(int(steps)))
        position = np.asarray(back)
    rows["position"] = np.where(from_data, position, rows["position"])
    return setup._replace(flow=flow, particles=changed(particles, **rows))
