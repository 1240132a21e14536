"""The loss of the wake's surrogate, and its training with optax."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.wake_surrogate.examples import Examples
from experiments.wake_surrogate.paths import PARTS, sample_times
from jaxparticles.wake.network import SHAPES, Filters, Inputs, Weights, advance

_RATES = {
    "slip": (0.2, 10),
    "drift": (0.2, 4),
    "deformation": (0.3, 1.6),
    "product": (0.3, 1),
    "record": (0.03, 0.6),
    "tail": (0.3, 0.3),
}
_GAINS = {"gates": 0.03, "records": 0.2, "out": 0.05, "source": 0.15, "basis": 0.7, "factors": 0.7}
_UNSETTLED = 3  # the first steps, whose second order the data cannot resolve


def first_weights(rng: np.random.Generator) -> Weights:
    weights = {
        name: _GAINS.get(name, 1) * rng.normal(size=shape) / shape[-1] ** 0.5 * (len(shape) - 1)
        for name, shape in SHAPES.items()
    }
    for name, ends in _RATES.items():
        weights[f"{name}_rate"] = np.log(np.geomspace(*ends, *SHAPES[f"{name}_rate"]))
    for name in ("slip_turn", "deformation_turn"):
        weights[name] = np.resize([1.0, 0.0, -1.0, 2.0], SHAPES[name])
    # The shapes start out carried as a mode's amplitude is, as its wave vector is, and turning.
    weights["carriers"] = np.array([[-0.6, -0.4], [-0.7, 0.4], [0.3, 0.5]])
    # The last follows the old wake, so its vectors are slow and begin as filters of the slip.
    weights["shape_rate"] = np.log([0.3, 0.15, 0.3, 0.02])
    weights["turned_rate"] = np.log([0.05, 0.1, 1, 0.06, 0.6, 1, 0.2, 0.9, 3, 0.01, 0.1, 0.3])
    weights["source"][-3:] = np.eye(SHAPES["source"][1])[-1] / 2
    return {name: jnp.asarray(value, "float32") for name, value in weights.items()}


def _inputs(rows: jax.Array) -> Inputs:
    return Inputs(rows[:9].reshape(3, 3, -1), rows[9:12], rows[12:])


def _halved(first: jax.Array, lengths: np.ndarray, mean: jax.Array, end: jax.Array) -> tuple:
    """Twice the steps, along the parabolas that have these means and ends."""
    start = jnp.concatenate([first[None], end[:-1]])
    tilt, middle = (end - start) / 4, 1.5 * mean - (start + end) / 4
    pairs = (mean - tilt, mean + tilt), (middle, end)
    return np.repeat(lengths / 2, 2), *(jnp.stack(v, 1).reshape(-1, *first.shape) for v in pairs)


@partial(jax.jit, static_argnames="halvings")
def errors(weights: Weights, batch: Examples, halvings: int = 0) -> tuple[jax.Array, jax.Array]:
    """By path: the errors of c, and of the second order."""
    mean, end, wanted = (jnp.moveaxis(v, (0, -1), (-1, 0)) for v in batch)
    lengths = np.diff(sample_times(len(mean))[::PARTS]).astype("float32")

    def step(filters: Filters, given: tuple) -> tuple:
        filters, answer = advance(weights, filters, given[0], *map(_inputs, given[1:]))
        return filters, (answer, filters.memory)

    # A path starts from rest, or with an impulse whose mean is near its end.
    impulsive = ((mean[0] - end[0])[12:] ** 2).sum(0) < 0.04 * (end[0, 12:] ** 2).sum(0)
    start = mean[0].at[9:].set(impulsive * (2 * mean[0] - end[0])[9:])
    steps, parts = (lengths, mean, end), 2**halvings
    for _ in range(halvings):
        steps = _halved(start, *steps)
    steps = steps[0][:, None] + 0 * steps[2][:, 0], *steps[1:]
    found = jax.lax.scan(jax.checkpoint(step), Filters.start(_inputs(start)), steps)[1]
    answer, memory = (values[parts - 1 :: parts] for values in found)
    miss, size = ((answer - wanted) ** 2).sum(axis=2), (wanted**2).sum(axis=2)
    # The second order counts only as far as `composite` keeps it.
    rate, sweep = jnp.sqrt((end[:, :9] ** 2).sum(axis=1)), (end[:, 9:12] ** 2).sum(axis=1)
    kept = (jax.lax.stop_gradient(memory) * (rate + 0.02 * sweep)) ** 2
    kept = kept.at[:_UNSETTLED].set(0) / (1 + (jax.lax.stop_gradient(memory) * sweep) ** 2)
    kept += 1e-3 * (np.arange(len(mean)) >= _UNSETTLED)[:, None] * (sweep.max(0) < 1e-3)
    first = jnp.sqrt(miss[:, 0].sum(0) / size[:, 0].sum(0))
    second = jnp.sqrt((kept * miss[:, 1]).sum(0) / (kept * size[:, 1]).sum(0))
    return first, second


def _loss(weights: Weights, batch: Examples, halvings: int) -> jax.Array:
    first, second = errors(weights, batch, halvings)
    swept = (batch.end[:, 9:12] ** 2).sum(axis=1).max(axis=-1) > 1e-3
    return (
        jnp.log1p(first + 4 * first**2) + jnp.where(swept, 0.06, 0.4) * jnp.log1p(second)
    ).mean()


def train(
    weights: Weights,
    sets: Sequence[tuple[Examples, int, int]],
    updates: int,
    report: Callable[[int, Weights], None],
    rate: float = 3e-3,
) -> Weights:
    """`sets` take turns. Each holds examples, a batch's size, and how often to halve the steps.

    With one size of step alone, the network would learn to rely on that step's error.
    """
    rng = np.random.default_rng(0)
    muon = optax.contrib.muon(1.0, weight_decay=0.02, consistent_rms=0.3)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), muon)

    slope = jax.jit(jax.grad(_loss), static_argnums=2)

    @jax.jit
    def update(weights: Weights, state: optax.OptState, rate: float, slope: Weights) -> tuple:
        change, state = optimiser.update(slope, state, weights)
        return jax.tree.map(lambda x, dx: x + rate * dx, weights, change), state

    state = optimiser.init(weights)
    for done in range(updates):
        examples, size, halvings = sets[done % len(sets)]
        rows = rng.integers(len(examples.end), size=size)
        now = rate * min(1 - done / updates, (done + 1) / 100)
        batch = Examples(*(v[rows] for v in examples))
        weights, state = update(weights, state, now, slope(weights, batch, halvings))
        if (done + 1) % (updates // 10) == 0:
            report(done + 1, weights)
    return weights
