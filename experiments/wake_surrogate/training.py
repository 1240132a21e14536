"""The loss of the wake's surrogate, and its training with optax."""

from collections.abc import Callable, Sequence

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
    "turned": (0.03, 4),
    "shape": (0.06, 0.3),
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
    weights["carriers"] = np.array([[-1, -1], [-1, 1], [0.2, 1]])
    weights["turned_rate"] = weights["turned_rate"].reshape(3, 3).T.ravel()
    return {name: jnp.asarray(value, "float32") for name, value in weights.items()}


def _inputs(rows: jax.Array) -> Inputs:
    return Inputs(rows[:9].reshape(3, 3, -1), rows[9:12], rows[12:])


@jax.jit
def errors(weights: Weights, batch: Examples) -> tuple[jax.Array, jax.Array]:
    """By path: the errors of c, and of the second order."""
    mean, end, wanted = (jnp.moveaxis(v, (0, -1), (-1, 0)) for v in batch)
    lengths = np.diff(sample_times(len(mean))[::PARTS]).astype("float32")

    def step(filters: Filters, given: tuple) -> tuple:
        filters, answer = advance(weights, filters, given[0], *map(_inputs, given[1:]))
        return filters, (answer, filters.memory)

    # A path starts from rest, or with an impulse whose mean is near its end.
    impulsive = ((mean[0] - end[0])[12:] ** 2).sum(0) < 0.04 * (end[0, 12:] ** 2).sum(0)
    start = Filters.start(_inputs(impulsive * (2 * mean[0] - end[0])))
    answer, memory = jax.lax.scan(
        jax.checkpoint(step), start, (lengths[:, None] + 0 * end[:, 0], mean, end)
    )[1]
    miss, size = ((answer - wanted) ** 2).sum(axis=2), (wanted**2).sum(axis=2)
    # The second order counts only as far as `composite` keeps it.
    rate, sweep = jnp.sqrt((end[:, :9] ** 2).sum(axis=1)), (end[:, 9:12] ** 2).sum(axis=1)
    kept = (jax.lax.stop_gradient(memory) * (rate + 0.02 * sweep)) ** 2
    kept = kept.at[:_UNSETTLED].set(0) / (1 + (jax.lax.stop_gradient(memory) * sweep) ** 2)
    kept += 1e-3 * (np.arange(len(mean)) >= _UNSETTLED)[:, None] * (sweep.max(0) < 1e-3)
    first = jnp.sqrt(miss[:, 0].sum(0) / size[:, 0].sum(0))
    second = jnp.sqrt((kept * miss[:, 1]).sum(0) / (kept * size[:, 1]).sum(0))
    return first, second


def _loss(weights: Weights, batch: Examples) -> jax.Array:
    first, second = errors(weights, batch)
    swept = (batch.end[:, 9:12] ** 2).sum(axis=1).max(axis=-1) > 1e-3
    return (
        jnp.log1p(first + 4 * first**2) + jnp.where(swept, 0.06, 0.25) * jnp.log1p(second)
    ).mean()


def train(
    weights: Weights,
    sets: Sequence[tuple[Examples, int]],
    updates: int,
    report: Callable[[int, Weights], None],
    rate: float = 3e-3,
) -> Weights:
    """`sets` pairs examples with a batch's size. They take turns, so one may be listed twice."""
    rng = np.random.default_rng(0)
    muon = optax.contrib.muon(1.0, weight_decay=0.02, consistent_rms=0.3)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), muon)

    @jax.jit
    def update(weights: Weights, state: optax.OptState, rate: float, batch: Examples) -> tuple:
        change, state = optimiser.update(jax.grad(_loss)(weights, batch), state, weights)
        return jax.tree.map(lambda x, dx: x + rate * dx, weights, change), state

    state = optimiser.init(weights)
    for done in range(updates):
        examples, size = sets[done % len(sets)]
        rows = rng.integers(len(examples.end), size=size)
        now = rate * min(1 - done / updates, (done + 1) / 100)
        weights, state = update(weights, state, now, Examples(*(v[rows] for v in examples)))
        if (done + 1) % (updates // 10) == 0:
            report(done + 1, weights)
    return weights
