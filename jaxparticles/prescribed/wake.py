"""The outer flow's response along a prescribed path, from a past that is known in full."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxparticles.flows.base import Flow
from jaxparticles.forces.by_surrogate import inputs_of, swept_sample
from jaxparticles.forces.local import square
from jaxparticles.forces.path import WakeRule
from jaxparticles.forces.wake_models import WakeModel
from jaxparticles.numerics.arrays import Numbers, is_traced, known_value
from jaxparticles.numerics.products import dot
from jaxparticles.prescribed.convolution import still_history
from jaxparticles.prescribed.motion import Function, Motion, evaluate, tabulate
from jaxparticles.prescribed.path import flow_along
from jaxparticles.prescribed.result import Parts
from jaxparticles.wake import extent
from jaxparticles.wake.fading import Share, rates_of
from jaxparticles.wake.network import Filters, Inputs, advance
from jaxparticles.wake.past import RATE, Past, ratio, sample
from jaxparticles.wake.quadrature import Quadrature
from jaxparticles.wake.response import Response, response
from jaxparticles.wake.weights import shipped_weights

_FINER = 3  # than a run's resolution, since one sphere can afford it
_AT_ONCE, _CELLS_AT_ONCE = 8, 2048  # times for the quadrature, and cells for the surrogate
_PARTS, _TRACED_PARTS = 12, 6  # of a panel that resolves the motion
_LONGEST_PANEL = 3.0  # in flow times
_AGE_STEP, _EARLIER = 0.2, 0.02  # in ln t, from this share of the first node's time


class _Path(NamedTuple):
    """The gradient and the slip, at the nodes of a grid and halfway between them."""

    grid: np.ndarray
    gradient: Numbers
    slip: Numbers
    radius: Array
    viscosity: Array


def _with_middles(values: Numbers) -> Numbers:
    places = np.arange(2 * values.shape[-1] - 1)
    return (values[..., places // 2] + values[..., (places + 1) // 2]) / 2


@eqx.filter_jit
def _responses(
    gaps: Float[np.ndarray, " cell"],
    dense: tuple[Numbers, ...],
    wanted: Int[np.ndarray, "group n"],
    quadrature: Quadrature,
    viscosity: Array | None,
    skipped: int,
) -> Response:
    """The response at the wanted nodes.

    `dense` holds the gradient and the vectors, at the nodes and halfway between them.
    """
    samples = sample(*dense)
    parts = (samples[:, :-1:2] + 4 * samples[:, 1::2] + samples[:, 2::2]) * (gaps / 6)

    @jax.checkpoint
    def group(now: Array) -> Response:
        back = now - jnp.arange(1, len(gaps) + 1)[:, None]
        ages, totals = (
            jnp.where(back >= 0, values[..., jnp.maximum(back, 0)], 0).cumsum(axis=-2)
            for values in (gaps, parts)
        )
        past = Past(*(jnp.concatenate([0 * v[:1], v]) for v in (ages, totals.swapaxes(0, 1))))
        return response(past, samples[:, 2 * now], quadrature, viscosity, skipped)

    def joined(values: Array) -> Array:
        return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)

    return jax.tree.map(joined, jax.lax.map(group, wanted))


def _basset(times: np.ndarray, values: Numbers, wanted: np.ndarray) -> Float[Array, "3 time"]:
    """(πt)^(−1/2) ∗ d/dt of a vector that starts from zero and is linear between the times."""
    roots = np.sqrt(np.maximum(times[wanted] - times[:, None], 0))
    sums = roots[:-1] + roots[1:]
    weights = 2 / np.sqrt(np.pi) / np.where(sums > 0, sums, np.inf)
    # The quotient of differences is written as a sum, so that close times lose no digits.
    return dot(jnp.diff(values), jnp.asarray(weights))


def _node_times(
    gradient: Callable[[Array], Array], slip: Motion, times: np.ndarray, dt: float | None
) -> np.ndarray:
    """Times that resolve the slip, the gradient and the modes, and include those asked for."""
    end = slip.edges[-1]
    # Three sums of the gradient's entries are enough to show how quickly it changes.
    mixture = np.sqrt(np.arange(2, 29)).reshape(3, 9)

    def mixed(t: Array) -> Array:
        return (mixture * gradient(t).ravel()).sum(axis=1)

    change = tabulate("The flow's gradient", jax.jit(mixed), end, dt, roughly=True)
    edges = np.union1d(slip.edges, change.edges)
    sizes = known_value(jax.jit(jax.vmap(lambda t: jnp.linalg.norm(gradient(t))))(edges))
    if sizes is not None and (panels := math.ceil(end * np.nanmax(sizes) / _LONGEST_PANEL)) > 16:
        edges = np.union1d(edges, np.linspace(0, end, 1 + 2 ** math.ceil(math.log2(panels))))
    parts = _TRACED_PARTS if is_traced((slip.rate, change.rate)) else _PARTS
    grid = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
    return np.union1d(np.r_[grid.ravel(), end], times)


def _by_quadrature(
    model: WakeModel, along: _Path, motion: Motion, wanted: np.ndarray
) -> tuple[list[Numbers], Response]:
    rule, (grid, gradient, slip, radius, viscosity) = model.rule, along
    vectors, skipped = [slip], int(rule.sweep is not None)
    if skipped:
        vectors.insert(0, rule.slowing(square(slip), radius, viscosity) * slip)

    def at(places: np.ndarray, finer: float) -> Response:
        groups = np.pad(np.maximum(places, 1), (0, -len(places) % _AT_ONCE), "edge")
        given = np.diff(grid), (gradient, *vectors), groups.reshape(-1, _AT_ONCE)
        quadrature = Quadrature.at(finer * model.resolution)
        found = _responses(*given, quadrature, viscosity if rule.finite_slip else None, skipped)
        found = jax.tree.map(lambda values: values[..., : len(places)], found)
        return found._replace(c=found.c * (places > 0))

    if rule.order == 1:
        found = at(wanted, _FINER)
        return [found.c[0]], found
    # This pass serves only the second order, so it can be coarser.
    once = at(np.arange(len(grid)), 2).c[0]
    vectors.append(still_history(motion, _with_middles(grid), None, 1.0) + _with_middles(once))
    found = at(wanted, _FINER)
    return [found.c[0], _basset(grid, once, wanted) + found.c[1]], found


def _padded(along: _Path) -> _Path:
    """With further cells, so that paths of nearly one length share a compilation."""
    more = -(len(along.grid) - 1) % _CELLS_AT_ONCE
    gaps = np.pad(np.diff(along.grid), (0, more), "maximum")
    places = np.minimum(np.arange(2 * len(gaps) + 1), along.slip.shape[-1] - 1)
    # The gaps take the grid's place, since float32 could not find them from it.
    return along._replace(
        grid=gaps, gradient=along.gradient[..., places], slip=along.slip[:, places]
    )


def _scanned(step: Callable, start: Callable, gaps: Numbers, values: PyTree) -> PyTree:
    """What `step` gives at each cell's end, from its length and the mean and end of the values."""
    values = jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0)[..., None], values)
    first, end = (jax.tree.map(itemgetter(rows), values) for rows in (0, slice(2, None, 2)))
    mean = jax.tree.map(lambda v: (v[:-1:2] + 4 * v[1::2] + v[2::2]) / 6, values)
    found = jax.lax.scan(jax.checkpoint(step), start(first), (gaps[:, None], mean, end))[1]
    return jax.tree.map(lambda v: jnp.moveaxis(v[..., 0], 0, -1), found)


@partial(jax.jit, static_argnames="rule")
def _by_surrogate(rule: WakeRule, padded: _Path) -> Response:
    gaps, gradient, slip, radius, viscosity = padded

    def start(first: Inputs) -> tuple:
        return Filters.start(first), extent.Window.start(sample(first.gradient, first.slip))

    def step(state: tuple, cell: tuple) -> tuple[tuple, Response]:
        (filters, window), (length, mean, _) = state, cell
        filters, c = advance(shipped_weights(slip.dtype), filters, *cell)
        window = window.advanced(length, filters.age, filters.memory, swept_sample(mean, viscosity))
        return (filters, window), Response(c, window.unfaded, length * ~window.is_full, window.mean)

    found = _scanned(step, start, gaps, inputs_of(gradient, slip, rule, radius, viscosity))
    return found._replace(window=found.window.cumsum())


@jax.jit
def _share(padded: _Path) -> Array:
    def step(share: Share, cell: tuple) -> tuple[Share, Array]:
        return (share := share.advanced(*cell)), share.value

    rates = rates_of(padded.gradient, padded.slip, padded.viscosity)
    return _scanned(step, Share.start, padded.grid, rates)


def path_history(
    model: WakeModel,
    flow: Flow,
    radius: Array,
    viscosity: Array,
    slip: Function,
    motion: Motion,
    path: Function,
    times: np.ndarray,
    dt: float | None,
) -> tuple[Parts, extent.Extent]:
    """c[u], and at second order B c[u] + c[K u], as (3, time); and w, if the second order fades.

    The wake's extent comes too, with its `force` still to be multiplied by √τ.
    """
    grid = _node_times(lambda t: flow.sample(path(t), t).gradient, motion, times, dt)
    rule, by_quadrature = model.rule, model.wake_quadrature(flow) is not None
    if rule.fades or not by_quadrature:
        # Filters forget on the scale of the age, which the first cells must resolve.
        count = math.ceil(math.log(grid[-1] / grid[1] / _EARLIER) / _AGE_STEP)
        grid = np.union1d(grid, grid[-1] * np.exp(-_AGE_STEP * np.arange(count)))
    dense, wanted = _with_middles(grid), np.searchsorted(grid, times)
    local = flow_along(flow, path, dense)[0], evaluate("slip", slip, dense)[0].T
    along, cells = _Path(grid, *local, radius, viscosity), np.maximum(wanted - 1, 0)
    if by_quadrature:
        kernels, found = _by_quadrature(model, along, motion, wanted)
    else:
        found = jax.tree.map(lambda v: v[..., cells], _by_surrogate(rule, _padded(along)))
        kernels = list(jnp.where(wanted > 0, found.c[: rule.order], 0))
        found = found._replace(oldest=found.oldest * jnp.linalg.norm(found.c[0], axis=0).max())
    parts = dict(zip(("first_order_kernel", "second_order_kernel"), kernels, strict=False))
    parts |= {"share": _share(_padded(along))[cells]} if rule.fades else {}

    @jax.jit
    def measured(times: Array, found: Response) -> extent.Extent:
        change = jax.vmap(lambda t: extent.gradient_change(flow, path(t), t))(times)
        change *= extent.wake_size(found.mean, times, viscosity, rule.finite_slip)
        largest, speed = (jnp.linalg.norm(v, axis=0).max() for v in (found.c[0], along.slip))
        growing, fading = extent.growth_rates(found.mean, ratio(found.oldest, largest))
        beyond = jnp.maximum(times - found.window, 0)
        growth = (growing * beyond / (1 + fading * beyond)).max()
        return extent.Extent(
            ratio(change.max(), found.mean[RATE].max()), ratio(largest, speed), growth
        )

    return parts, measured(times, jax.lax.stop_gradient(found))
