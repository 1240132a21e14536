"""The steps for which a random walk holds: long against inertia, and short against the walls."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxparticles.errors import AccuracyWarning, InputError, RangeWarning
from jaxparticles.numerics.arrays import at_full_precision, known_values, without_derivative
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.numerics.products import Vector
from jaxparticles.scheme.preview import Preview
from jaxparticles.walls import Wall, along, can_bounce, gaps

Diffusing = Any  # the part, whose module imports this one

_FAR_LONGER = 10  # relaxation times in a step
_MOST_BEND = 0.25  # a step's standard deviation, times a wall's curvature
_MOST_BIAS = 0.1  # of the rate of deposit
_LAYERS = 24  # at which the diffusivity is probed, each half as far from a wall as the last


class _Survey(NamedTuple):
    """Of a sample of the particles."""

    relaxation: Array
    eddy: Array
    spread: Array  # of a step
    bend: Array  # (wall, particle)
    gap: Array  # (wall, particle), at the release
    bias: Array  # (wall, particle)


def _bend(wall: Wall, position: Vector, radius: Array, spread: Array) -> Array:
    """How far a wall is from a plane over this length, near each position."""
    directions = np.random.default_rng(0).normal(size=(4, 3, len(radius))).astype(position.dtype)

    def near(point: Vector) -> tuple[Array, Vector]:
        gap, normal = gaps((wall,), point, radius)
        return gap[0], normal[0]

    # The nearest point is often on an edge, which is sharp at any step. So hop away from it.
    for hop in (0, *(3 * spread * directions[:2])):
        gap, normal = near(position := position + hop)
        position = position - gap * normal
    across = directions[2] - along(directions[2], normal) * normal
    across = across / jnp.sqrt(along(across, across))
    probes = jnp.stack([across, jnp.cross(across, normal, axis=0), 3 * normal])
    first, second, ahead = (near(position + spread * probe)[0] / spread for probe in probes)
    return jnp.maximum(2 * abs(first + second), 1 - ahead / 3)


def _bias_rate(part: Diffusing, run: Preview, gap: Array, normal: Vector, thermal: Array) -> Array:
    """Roughly the relative error of the rate of deposit, over the step: ∫|D″ D′|/D towards a wall.

    Few particles are in the layer where eddies die away, so `step_error` hardly sees it. But every
    deposit has to cross it.
    """
    depths = gap * (1 - 0.5 ** jnp.arange(_LAYERS, dtype=gap.dtype))[:, None]
    points = run.position[:, None] - depths * normal[:, None]
    value, slope = part.eddy(run.flow, points.reshape(3, -1), run.flow_time[None], run.time[None])
    if slope is None:
        return jnp.zeros_like(gap)
    value = thermal + jnp.maximum(value.reshape(depths.shape), 0)
    slope = (slope.reshape(points.shape) * normal[:, None]).sum(axis=0)
    rate = abs(jnp.diff(slope, axis=0) * (slope[1:] + slope[:-1])) / (value[1:] + value[:-1])
    return jnp.where(jnp.isfinite(rate), rate, 0).sum(axis=0)


def _drags_bias_rate(wall: Wall, gap: Array, radius: Array, thermal: Array) -> Array:
    """The same for the layer in which a wall raises the drag, if that delays deposits at all."""
    logarithm = jnp.log1p(radius / wall.roughness)
    share = radius * logarithm / (radius * logarithm + gap)  # of the resistance on the way
    return jnp.where(share > _MOST_BIAS, 2 * share * logarithm * thermal / radius**2, 0)


@jit_afresh
@at_full_precision
def _surveyed(part: Diffusing, run: Preview, step: Array) -> _Survey:
    at, load = run.at_rest()
    position, radius = at.position, at.body.radius
    eddy = part.eddy(run.flow, position, run.flow_time[None], run.time[None])[0]
    each = part.thermal(radius, at.fluid.density, load.drag)
    thermal, bends, found, biases = each.max(), [], [], []
    for wall in run.walls:
        (gap,), (normal,) = gaps((wall,), position, radius)
        # Eddies die away towards a wall.
        beside = position + (jnp.sqrt(2 * step * (thermal + eddy)) - gap) * normal
        there = part.eddy(run.flow, beside, run.flow_time[None], run.time[None])[0]
        spread = jnp.sqrt(2 * step * (thermal + jnp.fmin(eddy, there)))
        bends.append(_bend(wall, position, radius, spread))
        found.append(gap)
        sticks = wall.restitution is None and not wall.outlet
        rate = _bias_rate(part, run, gap, normal, each) if sticks else 0 * gap
        if sticks and wall.drag:
            rate += _drags_bias_rate(wall, gap, radius, each)
        biases.append(step * rate)
    spread = jnp.sqrt(2 * step * (thermal + eddy))
    return _Survey(run.relaxation(), eddy, spread, *map(jnp.array, (bends, found, biases)))


def _survey(part: Diffusing, run: Preview, step: float) -> _Survey | None:
    """None where the input cannot be read."""
    run = run if part.field else run._replace(flow=None)
    part = eqx.tree_at(lambda part: part.seed, part, np.uint32(0))
    given = without_derivative((part, run, np.asarray(step, run.time.dtype)))
    found = known_values(_surveyed(*given))
    return found and jax.tree.map(np.asarray, found)


def _bent(survey: _Survey) -> list[int]:
    return [i for i, b in enumerate(survey.bend) if np.quantile(np.nan_to_num(b), 0.2) > _MOST_BEND]


def _biased(survey: _Survey) -> dict[int, float]:
    typical = (float(np.median(np.nan_to_num(bias))) for bias in survey.bias)
    return {i: bias for i, bias in enumerate(typical) if bias > _MOST_BIAS}


def resolves_walls(part: Diffusing, run: Preview, step: float) -> bool:
    if not run.walls or (survey := _survey(part, run, step)) is None:
        return True
    return not (_bent(survey) or _biased(survey))


def doubts(part: Diffusing, run: Preview, step: float) -> list[Warning]:
    """Also refuses a run whose particles should bounce."""
    if (survey := _survey(part, run, step)) is None:
        return []
    if (least := np.fmin.reduce(survey.eddy)) < 0:
        raise InputError(f"The diffusivity must not be negative, but is {least:g} at a release.")
    found: list[Warning] = []
    relaxation = float(survey.relaxation.max())
    compared = f"the step dt = {step:.3g} s, and the longest relaxation time is {relaxation:.3g} s"
    if can_bounce(run.walls) and relaxation > step:
        raise InputError(
            "With diffusion a wall's restitution only reflects particles that have no inertia. "
            f"These would bounce: {compared}. Lengthen dt, or run the large ones without diffusion."
        )
    if _FAR_LONGER * relaxation > step:
        message = (
            "Diffusion leaves inertia out of the random motion, so the step must be far longer "
            f"than the relaxation time. Here {compared}. The spread is too large over times that "
            "are not far longer than that, and heavy particles follow eddies too closely. Lengthen "
            "dt, or run the large particles without diffusion."
        )
        found.append(RangeWarning(message))
    for number in _bent(survey):
        message = (
            f"In one step of dt = {step:.3g} s, particles diffuse by up to "
            f"{np.nanmax(survey.spread):.2g} m. Wall {number} is not flat or open over that "
            "length, so its contacts are miscounted. Shorten dt: a quarter halves that length."
        )
        found.append(AccuracyWarning(message))
    for number, bias in _biased(survey).items():
        message = (
            f"The step dt = {step:.3g} s does not resolve the layer in which the diffusivity "
            f"changes towards wall {number}, so the number of deposits there may be far off. "
            f"That needs a dt of about {step * _MOST_BIAS / bias:.1g} s."
        )
        found.append(AccuracyWarning(message))
    for number, (wall, gap) in enumerate(zip(run.walls, survey.gap, strict=True)):
        if wall.restitution is None and (gap < 1e-4 * survey.spread).mean() > 0.25:
            message = (
                f"Particles are released on wall {number}, which a random path then touches at "
                "once. If it is an inlet, give it a restitution, so that it reflects them, and "
                "release them at least one radius from it."
            )
            found.append(AccuracyWarning(message))
    return found
