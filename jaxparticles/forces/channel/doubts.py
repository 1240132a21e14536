"""Warnings before a run: of a `channel_lift` that does not suit it, or of one that it lacks."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxparticles.errors import RangeWarning
from jaxparticles.flows.base import Flow
from jaxparticles.flows.poiseuille import Channel
from jaxparticles.forces.base import SMALL, Model
from jaxparticles.forces.channel.lift import ChannelLift
from jaxparticles.matter import Fluid, Particles, Spheres
from jaxparticles.numerics.arrays import Numbers, is_traced, known_value
from jaxparticles.numerics.functions import jit_afresh

_LARGEST_RADIUS = 0.1  # of the width
_NEUTRAL = 0.1  # the largest difference in density, as a share of the fluid's
_PROBES = 32
_PARALLEL = 0.05  # A shear has A·A = 0 and DU/Dt = 0, to within this share of their scales.
_CURVED = 1e-4  # the change of the gradient over a radius, as a share of it
_NOTICED = 0.05  # a drift, in radii


def _known(tree: PyTree) -> PyTree:
    """The tree in NumPy's float64, with NaN for what cannot be read. That passes every check."""

    def one(leaf: Numbers) -> np.ndarray:
        value = known_value(leaf)
        return np.full(np.shape(leaf), np.nan) if value is None else value.astype(float)

    return jax.tree.map(one, tree)


@jit_afresh
def _sampled(flow: Flow, points: Numbers, time: Numbers) -> tuple[Array, ...]:
    return tuple(jax.vmap(flow.sample, (0, None))(jnp.asarray(points), jnp.asarray(time)))


def _around(flow: Flow, position: np.ndarray, radius: np.ndarray, time: Numbers) -> list:
    """U, its gradient and DU/Dt as (place, probe, ...): at the centres, then a radius each way."""
    points = position + np.eye(4, 3, -1)[:, None] * radius[:, None]
    held = flow._during(float(time), float(time))
    found = _known(_sampled(held, points.reshape(-1, 3).astype(time.dtype), time))
    return [values.reshape(4, len(position), *values.shape[1:]) for values in found]


def _probes(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, _PROBES).astype(int)


def _size(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _misses_migration(
    flow: Flow, fluid: Fluid, particles: Particles, start: Numbers, duration: float
) -> bool:
    """Whether most of the neutrally buoyant spheres start in a curved shear, and would drift."""
    if flow._gradient_is_constant or flow._is_solved or not isinstance(particles, Spheres):
        return False
    density, viscosity, *own = _known(
        (fluid.density, fluid.viscosity, particles.density, particles.radius)
    )
    own_density, radius = (np.broadcast_to(values, particles.count) for values in own)
    if not (neutral := np.flatnonzero(abs(own_density / density - 1) <= _NEUTRAL)).size:
        return False
    chosen = neutral[_probes(neutral.size)]
    position = np.broadcast_to(_known(particles.position), (particles.count, 3))[chosen]
    velocity, gradients, acceleration = _around(flow, position, radius := radius[chosen], start)
    gradient, rate = gradients[0], _size(gradients[0])
    is_shear = _size(gradient @ gradient) <= _PARALLEL * rate**2
    is_shear &= _size(acceleration[0]) <= _PARALLEL * rate * _size(velocity[0])
    is_curved = np.fmax.reduce([_size(g - gradient) for g in gradients[1:]]) > _CURVED * rate
    # Across a channel the lift is about 2ρa⁴ times the square of the shear.
    drift = (rate * radius) ** 2 * density / (3 * np.pi * viscosity) * duration
    return bool((is_shear & is_curved).mean() > 0.75 and (drift > _NOTICED).any())


def _is_other_flow(lift: ChannelLift, flow: Flow, particles: Particles, start: Numbers) -> bool:
    """A sum, a formula or a grid may be the same channel, so its shear is compared."""
    speed, width = _known((lift.speed, lift.width))
    if type(flow) is Channel:
        return _differ((abs(speed), width), (abs(_known(flow.speed)), flow.width))
    if flow._is_solved:
        return True
    position = _known(particles.position).reshape(-1, 3)
    position = position[_probes(len(position))]
    found = _around(flow, position, np.full(_PROBES, width / 100), start)[1]
    heights = position[:, 2] + np.eye(4)[:, 3:] * width / 100
    shear = np.hypot(found[..., 0, 2], found[..., 1, 2])
    errors = abs(shear - 8 * abs(speed * heights) / width**2) + abs(found[..., :2]).sum((-1, -2))
    return bool((errors > 0.02 * abs(speed) / width).any())


def _differ(first: tuple, second: tuple) -> bool:
    first, second = _known(first), _known(second)
    return any(abs(a - b) > 1e-5 * abs(a) for a, b in zip(first, second, strict=True))


def _mismatches(
    lift: ChannelLift, flow: Flow, fluid: Fluid, particles: Particles, start: Numbers
) -> Iterator[str]:
    made, advice = _known(lift), "Make it again, with the run's flow and fluid."
    own, given = [lift.density, lift.viscosity], [fluid.density, fluid.viscosity]
    if _differ(tuple(own), tuple(given)):
        yield (
            f"channel_lift was made for another fluid than the run's, of density {made.density:g} "
            f"and viscosity {made.viscosity:g}. {advice}"
        )
    if _is_other_flow(lift, flow, particles, start):
        yield (
            f"channel_lift was made for another flow than the run's: a channel of speed "
            f"{made.speed:g} and width {made.width:g}. {advice}"
        )
    if isinstance(flow, Channel):
        own, given = [*own, lift.speed, lift.width], [*given, flow.speed, flow.width]
    if any(is_traced(b) and not is_traced(a) for a, b in zip(own, given, strict=True)):
        yield (
            "The run's flow or fluid is an argument of jit, vmap or grad, but channel_lift was "
            "made outside, and will not follow it. Make the force inside the function."
        )


def _out_of_range(lift: ChannelLift, particles: Particles) -> Iterator[str]:
    if not isinstance(particles, Spheres):
        yield "channel_lift is the lift on a rigid sphere, and does not hold for clean bubbles."
        return
    lift, radius, density = _known((lift, particles.radius, particles.density))
    if (size := radius.max() / lift.width) > _LARGEST_RADIUS * (1 + 1e-6):
        yield (
            f"The radius reaches {size:.2g} of the channel's width, but channel_lift assumes a "
            f"small sphere. Past {_LARGEST_RADIUS:g}, trust neither its size nor where it focuses."
        )
    if (reynolds := lift.reynolds * size**2) > SMALL:
        yield (
            f"The particle Reynolds number Ua²/(νH) reaches {reynolds:.2g}, but channel_lift "
            "assumes that it is small."
        )
    ratios = np.ravel(density / lift.density)
    if abs((ratio := ratios[abs(ratios - 1).argmax()]) - 1) > _NEUTRAL * (1 + 1e-6):
        yield (
            f"A particle's density is {ratio:.3g} times the fluid's, but channel_lift is for "
            "neutrally buoyant spheres. It lacks the lift on one that slips along the channel."
        )


def channel_doubts(
    model: Model, flow: Flow, fluid: Fluid, particles: Particles, start: Numbers, duration: float
) -> list[Warning]:
    """The `model` holds its forces as the user gave them. `start` is in the run's precision."""
    lifts = [force for force in model.forces if isinstance(force, ChannelLift)]
    problems: list[str] = []
    for lift in lifts:
        problems += _mismatches(lift, flow, fluid, particles, start)
        problems += _out_of_range(lift, particles)
    if lifts and model._has_lift:
        problems.append(
            f"'{model.name}' has a lift of its own, which takes the fluid as unbounded, so with "
            "channel_lift the lift counts twice. Give the force to 'stokes' or 'maxey-riley'."
        )
    elif model._has_lift and _misses_migration(flow, fluid, particles, start, duration):
        problems.append(
            "Nearly neutrally buoyant spheres start in a curved shear, as in a channel or a pipe. "
            f"Real ones migrate across it, but these will not: the lift of '{model.name}' needs a "
            "slip. In a flows.channel, use models.Stokes(forces=channel_lift(flow, fluid))."
        )
    return [RangeWarning(problem) for problem in problems]
