"""The period of a grid axis, whose last node may or may not repeat its first."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.grid.axis import NEGLIGIBLE, Axis, Stencils, build_axis, rounding
from jaxparticles.numerics.arrays import Numbers, known_value, namespace

# These are differences between the two end planes, in units of those between neighbouring planes.
IDENTICAL, CLOSE, DIFFERENT = 1e-3, 0.03, 0.25
# Spacings within this share of their mean count as even, since a file may have rounded them.
EVEN = 0.01
WIDEST_HALO = 32  # in planes, on both sides together
_SAMPLE = 4096  # entries of a plane that are enough to compare it with another


def _repeats_end(ends: Numbers, ends_at_zero: bool) -> tuple[Numbers, Numbers]:
    """Whether the last plane repeats the first, and whether the data leave that in no doubt.

    `ends` holds the last three planes, then the first three. Equal end planes are not proof:
    cos x at cell centres has them. So the reading must also be the smoother one across the seam.
    """
    xp = namespace(ends)
    seen = xp.isfinite(ends).all(0)
    a, b, last, first, c, d = ends = xp.where(seen, ends, 0)

    def size(difference: Numbers) -> Numbers:
        return xp.sqrt(xp.mean(difference**2))

    gap, step = size(last - first), xp.minimum(size(last - b), size(c - first))
    rough_if_repeated = size(a - 4 * b + 6 * first - 4 * c + d)
    rough_if_distinct = xp.maximum(
        size(a - 4 * b + 6 * last - 4 * first + c), size(b - 4 * last + 6 * first - 4 * c + d)
    )
    noise = 8 * xp.finfo(ends.dtype).eps * size(first)
    identical = gap <= IDENTICAL * step + noise
    smoother_if_distinct = 2 * rough_if_distinct + 16 * noise < rough_if_repeated
    smoother_if_repeated = 4 * rough_if_repeated < rough_if_distinct
    # Steps away from a mirror grow as 1 : 3 if it is on the node and as 1 : 2 if between two.
    growth = size(b - a) / xp.where(step > 0, step, 1)
    on_the_node = ends_at_zero | ((growth > 2.3) & (growth < 3.1))
    repeated = (gap <= CLOSE * step + noise) & xp.where(
        size(b - c) <= CLOSE * step + noise,
        on_the_node & identical,
        identical | ~smoother_if_distinct,
    )
    distinct = ~identical & xp.where(
        gap > DIFFERENT * step, ~smoother_if_repeated, smoother_if_distinct
    )
    # A field that is flat at the seam shows nothing either way.
    informative = xp.maximum(size(b - a), size(d - c)) + step + gap > noise
    return repeated, (repeated | distinct) & informative


def overlap(planes: np.ndarray) -> int:
    """How many planes at the end repeat the first ones, as halo cells do; 0 if fewer than two."""
    if planes[0].size > _SAMPLE:
        chosen = np.random.default_rng(0).integers(planes[0].size, size=_SAMPLE)
        planes = planes[:, *np.unravel_index(chosen, planes.shape[1:])]

    def share(count: int, start: int) -> float:
        """Of the entries that vary across the first planes, those that recur from `start` on."""
        first, other = planes[:count], planes[start : start + count]
        step = np.abs(np.diff(first, axis=0)).max(0)
        varies = step > 1e-5 * np.abs(first).max(0)
        return float(
            (np.abs(first - other).max(0) < 0.1 * step)[varies].sum() / max(varies.sum(), 1)
        )

    for count in range(2, min(WIDEST_HALO, len(planes) // 2) + 1):
        # Most entries will do, since a solver may leave the corners of its halos unfilled.
        if (recurring := share(count, len(planes) - count)) > 0.5:
            # A wave of that length recurs too, and fits the axis as it is.
            is_wave = max(share(count, count), share(count, count - 1)) > 0.75 * recurring
            return 0 if is_wave else count
    return 0


def periodic_axis(
    name: str, nodes: np.ndarray, period: float | None, velocity: Numbers, along: int
) -> tuple[Axis, Stencils]:
    """A periodic axis, with the period given or read from `velocity` (in ascending order)."""
    steps = np.abs(np.diff(nodes.astype(float)))
    span, spacing = abs(float(nodes[-1]) - float(nodes[0])), steps.mean()
    if period is not None:
        tolerance = NEGLIGIBLE * steps.min() + 2 * rounding(nodes)
        if period < span - tolerance:
            raise InputError(f"The period along {name} is {period:g}, but its nodes span {span:g}.")
        return build_axis(name, nodes, period, repeated=bool(period <= span + tolerance))

    even = np.abs(steps - spacing).max() <= EVEN * spacing + 2 * rounding(nodes)
    doubt = (
        f"The data do not settle the period along {name}. Give GridFlow a period for that axis: "
        f"{span:.12g} if its last node repeats its first, or else "
        + (f"{span + spacing:.12g}." if even else "that plus the gap from the last to the first.")
    )
    known = known_value(velocity)
    if known is not None and (count := overlap(np.moveaxis(known, along, 0))):
        raise InputError(
            f"The last {count} nodes along {name} repeat the first {count}, as halo cells do. "
            "Keep one period of the nodes. read_flow does that for a file or a dataset."
        )
    values, xp = (jax.lax.stop_gradient(velocity), jnp) if known is None else (known, np)
    ends = xp.moveaxis(values, along, 0)[np.arange(-3, 3) % nodes.size]
    repeated, certain = _repeats_end(ends, 0 in (nodes[0], nodes[-1]))
    certain &= repeated | even
    if known is None or not certain:
        # The period does not matter if nothing varies along the axis.
        plane = xp.take(values, np.array([0]), axis=along)
        constant = ((values == plane) | (xp.isnan(values) & xp.isnan(plane))).all()
        repeated, certain = repeated | constant, certain | constant
    if known is not None:
        if not certain:
            raise InputError(doubt)
        return build_axis(name, nodes, span if repeated else span + spacing, bool(repeated))

    # Under jit the data are read when the program runs, so it carries both answers.
    repeated = eqx.error_if(repeated, ~certain, doubt)
    leaves, structure = jax.tree.flatten(build_axis(name, nodes, span, repeated=True))
    others = jax.tree.leaves(build_axis(name, nodes, span + spacing))
    chosen = [jnp.where(repeated, *pair) for pair in zip(leaves, others, strict=True)]
    return jax.tree.unflatten(structure, chosen)
