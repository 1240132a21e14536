"""A grid's table, extrapolated a few nodes into its mask. The nodes that have data keep it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxparticles.flows.grid.axis import WINDOW, Axis
from jaxparticles.numerics.arrays import Numbers, is_traced, namespace

Index = tuple[Numbers, ...]  # of some nodes, along each axis
Grid = tuple[Axis, ...]


def _across(grid: Grid, valid: Numbers) -> list[int]:
    """The axes of space on which the mask varies. The table holds the slopes along them."""
    return [i for i, axis in enumerate(grid) if axis.name != "t" and valid.shape[i] > 1]


def _neighbour(axis: Axis, nodes: Numbers, side: int) -> tuple[Numbers, Numbers, Numbers]:
    """The next node on one side, whether there is one, and the distance to it."""
    xp = namespace(nodes, axis.window)
    other = xp.asarray(axis.window)[nodes, side - WINDOW[0]]
    widths = xp.diff(xp.asarray(axis.edges))
    cell = xp.minimum(nodes if side > 0 else other, len(widths) - 1)
    return other, other != nodes, widths[cell]


def _replaced(index: Index, along: int, nodes: Numbers) -> Index:
    return (*index[:along], nodes, *index[along + 1 :])


def _extrapolated(
    table: Numbers, valid: Numbers, grid: Grid, stored: tuple[bool, ...], index: Index
) -> Numbers:
    """The entries at these nodes.

    Each neighbour with data gives a parabola, from its value, its slope and the slope beyond it.
    The nearer ones count for more.
    """
    xp, known = namespace(table, valid), namespace(valid).broadcast_to(valid, table.shape[:-1])
    across, total, weights = _across(grid, valid), 0, 0
    least = xp.stack([xp.diff(xp.asarray(grid[along].edges)).max() for along in across]).min()
    for along, side in itertools.product(across, (-1, 1)):
        near, exists, width = _neighbour(grid[along], index[along], side)
        far, goes_on, further = _neighbour(grid[along], near, side)
        near, far = (_replaced(index, along, nodes) for nodes in (near, far))
        # Along this axis, the entries are pairs of a value and its slope.
        shape = len(width), 2 ** sum(stored[:along]), 2, -1
        value, slope = xp.moveaxis(table[near].reshape(shape), 2, 0)
        change = slope - table[far].reshape(shape)[:, :, 1]
        change = change * xp.where(goes_on & known[far], width / further, 0)[:, None, None]
        value = value - side * width[:, None, None] * (slope + change / 2)
        weight = xp.where(exists & known[near], (least / width) ** 2, 0)[:, None]
        total += weight * xp.stack([value, slope + change], 2).reshape(len(width), -1)
        weights += weight
    return (total / xp.where(weights > 0, weights, 1)).astype(table.dtype)


def _grown(valid: Numbers, grid: Grid) -> Numbers:
    """The nodes that have data, and their neighbours."""
    grown = valid
    for along, side in itertools.product(_across(grid, valid), (-1, 1)):
        others = _neighbour(grid[along], np.arange(valid.shape[along]), side)[0]
        grown = grown | namespace(valid).take(valid, others, along)
    return grown


@jax.jit(static_argnames=("stored", "layers"))
def _filled_everywhere(
    table: Numbers, valid: Numbers, grid: Grid, stored: tuple[bool, ...], layers: int
) -> tuple[Numbers, Numbers]:
    """A compiled program cannot list the masked nodes, so it works on them all."""

    def layer(_: Numbers, carry: tuple) -> tuple:
        table, valid = carry
        index = tuple(jnp.indices(table.shape[:-1]).reshape(len(grid), -1))
        entries = _extrapolated(table, valid, grid, stored, index).reshape(table.shape)
        return jnp.where(valid[..., None], table, entries), _grown(valid, grid)

    return lax.cond(
        valid.all(), lambda c: c, lambda c: lax.fori_loop(0, layers, layer, c), (table, valid)
    )


def filled(
    table: Numbers, valid: Numbers, grid: Grid, stored: tuple[bool, ...]
) -> tuple[Numbers, Numbers]:
    """The table, and the nodes that now have data."""
    if not (across := _across(grid, valid)):
        return table, valid
    # The far corner of a cell is a step along each axis away, and the mask may be a cell too wide.
    layers = len(across) + 1
    if is_traced((table, valid, grid)):
        return _filled_everywhere(table, valid, grid, stored, layers)
    table, (valid, grid) = np.array(table), jax.tree.map(np.asarray, (valid, grid))
    for _ in range(layers):
        grown = _grown(valid, grid)
        index = np.nonzero(np.broadcast_to(grown & ~valid, table.shape[:-1]))
        if index[0].size:
            table[index] = _extrapolated(table, valid, grid, stored, index)
        valid = grown
    return table, valid
