"""Planning and judging a run whose flow is solved."""

import math

import jax
import numpy as np

from jaxparticles.errors import AccuracyWarning, RangeWarning
from jaxparticles.flows.turbulence import scales
from jaxparticles.flows.turbulence.carrier import Carrier
from jaxparticles.flows.turbulence.flow import NavierStokes
from jaxparticles.forces.base import Model
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import Numbers, known_value, known_values
from jaxparticles.scheme.state import Problem
from jaxparticles.scheme.timing import Timing

_FEWEST_STEPS, _BLIND_STEPS = 128, 1024
_STEPS_PER_KOLMOGOROV_TIME = 16
_FINER_FOR_WAKE = 2  # since its force is evaluated only every few steps
_LIGHT_LOAD = 0.1  # up to this mass loading of a cell, feedback is stable at any step
_STEPS_PER_EXCHANGE = 16  # in the time in which the drag of a cell's particles stops its fluid
_OWN_PUSH = 1.4  # the fluid moves with a particle by this share of its slip, per radius over cell
_LARGEST_PARTICLE = 0.1  # the radius over a cell, from which that is worth a warning


def flow_of(problem: Problem) -> NavierStokes:
    assert isinstance(problem.flow, NavierStokes)
    return problem.flow


def _exchange_step(flow: NavierStokes, fluid: Fluid, particles: Particles) -> float:
    """The push is explicit, so steps must follow it where the particles' mass matters."""
    cells = len(flow.velocity)
    width = flow.length / cells
    position = np.broadcast_to(particles.position, (particles.count, 3))
    cell = np.ravel_multi_index(np.floor(position / width).astype(int).T, (cells,) * 3, "wrap")
    cell = np.unique(cell, return_inverse=True)[1]  # A count for every cell may not fit in memory.

    def peak(each: np.ndarray) -> float:
        totals = np.bincount(cell, np.broadcast_to(flow.parcel * each, cell.shape))
        return float(totals.max() / fluid.density / width**3)

    mass = 4 / 3 * np.pi * particles.radius**3 * (particles.density + fluid.density)
    if peak(mass) <= _LIGHT_LOAD:
        return math.inf
    return 1 / (_STEPS_PER_EXCHANGE * peak(6 * np.pi * fluid.viscosity * particles.radius))


def _slip_speed(flow: NavierStokes, fluid: Fluid, particles: Particles, duration: float) -> float:
    """About the most that a particle can outrun the fluid by."""
    slip = particles.slip
    if particles.velocity is not None:
        cells = len(flow.velocity)
        nearest = np.rint(particles.position * cells / flow.length).astype(int) % cells
        slip = particles.velocity - flow.velocity[*nearest.T]
    excess = np.abs(particles.density - fluid.density)
    fall = np.minimum(
        2 / 9 * excess * particles.radius**2 / fluid.viscosity,
        duration * excess / (particles.density + fluid.density / 2),
    )
    return float(max(np.abs(slip).sum(axis=-1).max(), fall.max() * np.abs(fluid.gravity).sum()))


def _on_host(tree: tuple) -> tuple | None:
    known = known_values(tree)
    return None if known is None else jax.tree.map(known_value, known)


def choose_step(
    flow: NavierStokes,
    fluid: Fluid,
    particles: Particles,
    model: Model,
    duration: float,
    dt: float | None,
) -> float:
    """The user's step or the default, and in either case one at which the flow is stable."""
    if (known := _on_host((flow, fluid))) is None:
        return dt or duration / _BLIND_STEPS
    (flow, fluid), readable = known, _on_host((particles,))
    field, length, power = flow.velocity, float(flow.length), float(flow.power or 0)
    slip = 0.0 if readable is None else _slip_speed(flow, fluid, readable[0], duration)
    limits = [scales.stable_step(field, length, power, slip if flow.parcel else 0.0)]
    if dt is None:
        viscosity = float(fluid.viscosity / fluid.density)
        rate = math.sqrt(max(scales.dissipation_of(field, length, viscosity), power) / viscosity)
        rate *= _STEPS_PER_KOLMOGOROV_TIME * (_FINER_FOR_WAKE if model._follows_wake(flow) else 1)
        fewest = _FEWEST_STEPS * (2 if flow.parcel else 1)  # feedback is only of second order
        # No particle may cross more than half a cell in a step.
        rate = max(rate, 2 * slip * len(field) / length, fewest / duration)
        limits.append(1 / rate)
        if flow.parcel and readable is not None:
            limits.append(_exchange_step(flow, fluid, readable[0]))
    if dt is not None and dt <= min(limits):
        return dt
    # Counts come in classes, so that a small change of the input seldom changes the step.
    return duration / 2 ** (math.ceil(4 * math.log2(max(duration / min(limits), 1))) / 4)


def _resolution(problem: Problem, dissipation: Numbers = 0.0) -> float:
    """At the start, once forced, or at the given dissipation, whichever is the worst."""
    if (known := _on_host((problem.flow, problem.fluid, dissipation))) is None:
        return math.inf
    flow, fluid, dissipation = known
    constants = float(flow.length), float(fluid.viscosity / fluid.density)
    initial = max(scales.dissipation_of(flow.velocity, *constants), float(flow.power or 0))
    largest = float(np.fmax.reduce(dissipation, None, initial=initial))
    return scales.resolution(len(flow.velocity), *constants, largest)


def doubts(problem: Problem, particles: Particles) -> list[Warning]:
    """What can be said before the run."""
    flow, found = flow_of(problem), list[Warning]()
    if (resolved := _resolution(problem)) < 1:
        found.append(scales.coarse_grid(len(flow.velocity), resolved))
    return found + own_push(problem, particles.radius.max())


def own_push(problem: Problem, radius: Numbers) -> list[Warning]:
    """A warning, if a particle of this radius would feel its own push."""
    flow, found = flow_of(problem), list[Warning]()
    share = known_value(radius * len(flow.velocity) / flow.length)
    if problem.pushes_flow and share is not None and share > _LARGEST_PARTICLE:
        message = (
            f"The largest radius is {share:.2g} of a cell. Such a particle feels its own push on "
            f"the flow, and settles about {100 * _OWN_PUSH * share:.0f}% too fast. Use smaller "
            "particles or larger cells."
        )
        found.append(RangeWarning(message))
    return found


def concerns(problem: Problem, timing: Timing, carrier: Carrier) -> list[Warning]:
    """What the run has shown about its flow."""
    energy = known_value(carrier.energy)
    if energy is not None and not np.isfinite(energy[-1]):
        message = (
            f"The flow became unstable at the step dt = {timing.dt:.3g}, and is NaN from there "
            "on. Set a smaller dt."
        )
        return [AccuracyWarning(message)]
    if (resolved := _resolution(problem, carrier.dissipation)) < 1 <= _resolution(problem):
        return [scales.coarse_grid(len(carrier.flow.velocity), resolved)]
    return []
