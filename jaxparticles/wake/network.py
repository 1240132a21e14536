"""The wake's surrogate: a small recurrent network that gives c from the gradient and the slip.

Its form gives it what training could only approach:

- Every rate is in units of a memory time θ, which the path itself sets. So it has no scale.
- Tensors and vectors are only multiplied by one another, and by gates that depend on invariants.
  So it is unchanged by rotations and reflections.
- The state is a cascade of decaying filters, none of which feeds an earlier one, and the gates are
  bounded. So it stays bounded on any path.
- What it learns vanishes without gradient and drift, and at a steady slip in still fluid. There
  c is Oseen's drag, less the part of Basset's history that the drift has swept away.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.contractions import contract
from jaxparticles.numerics.products import Matrix, Vector, dot, held
from jaxparticles.wake.fading import faded, filter_shares, quotient_of_times
from jaxparticles.wake.filters import (
    LOG_RATES,
    basset_tail,
    exchanged,
    filtered,
    identity,
    mixed_with_transposes,
    overlaps,
    scaled,
    stretched,
    turning,
)
from jaxparticles.wake.past import root

Weights = Mapping[str, Numbers]

# The numbers of channels. Each of the wake's shapes carries three of the turned vectors.
SLIPS, DRIFTS, TURNED, DEFORMATIONS, PRODUCTS, WAKE_SHAPES, BASIS = 8, 5, 12, 3, 2, 4, 6
RECORDS, HIDDEN = 8, 48
WORKING_NUMBERS = 1000  # about what a step needs for each particle, beside the state
_SLOWEST = 0.02  # of the filters' rates, in 1/θ
_LONGEST_STEP = 0.8  # in flow times
_CHANNELS = SLIPS + 1  # the slip's filters, and Basset's tail
_SCALARS = 4  # that multiply the slip itself
# The gates on the turned vectors' sources and on their rates, and two sets on the answers.
_GATES = [
    2 * BASIS + _CHANNELS + 1,
    TURNED + WAKE_SHAPES,
    TURNED + _CHANNELS + 1,
    2 * (TURNED + _CHANNELS + _SCALARS),
]
INVARIANTS = 4 + 3 * BASIS + 3 * (DRIFTS + 1) + BASIS
SHAPES = {
    "slip_rate": (SLIPS,),
    "slip_turn": (SLIPS,),
    "drift_rate": (DRIFTS,),
    "turned_rate": (TURNED,),
    "shape_rate": (WAKE_SHAPES,),
    "carriers": (WAKE_SHAPES - 1, 2),
    "deformation_rate": (DEFORMATIONS,),
    "deformation_turn": (DEFORMATIONS,),
    "product_rate": (PRODUCTS,),
    "tail_rate": (1,),
    "factors": (4 * PRODUCTS, 1 + DEFORMATIONS),
    "basis": (2 * BASIS, 1 + DEFORMATIONS + PRODUCTS + WAKE_SHAPES),
    "to_turn": (2 * BASIS, _CHANNELS + 1),
    "source": (TURNED, _GATES[0]),
    "out": (2 * BASIS, _GATES[2]),
    "record_rate": (RECORDS,),
    "records": (RECORDS, INVARIANTS + WAKE_SHAPES),
    "first": (HIDDEN, INVARIANTS + WAKE_SHAPES + RECORDS),
    "first_bias": (HIDDEN,),
    "second": (HIDDEN, HIDDEN),
    "second_bias": (HIDDEN,),
    "gates": (sum(_GATES), HIDDEN),
    "gates_bias": (sum(_GATES),),
}


class Inputs(NamedTuple):
    """What the network reads, at an instant or as a mean over a step."""

    gradient: Matrix
    drift: Vector | None  # the velocity that sweeps the wake away, over √ν; None if it vanishes
    slip: Vector


class Filters(NamedTuple):
    """The network's state."""

    age: Float[Array, " n"]
    memory: Float[Array, " n"]  # θ
    deformations: Float[Array, "filter 3 3 n"]  # of the gradient
    products: Float[Array, "filter 3 3 n"]  # of products of those
    shapes: Float[Array, "filter 3 3 n"]  # into which the gradient has drawn the wake
    slips: Float[Array, "filter 3 n"]
    drifts: Float[Array, "filter 3 n"]
    tail: Float[Array, "filter 3 n"]  # of the slip, in ln t
    records: Float[Array, "filter n"]  # of the invariants
    turned: Float[Array, "filter 3 n"]  # of the tensors times the slip's filters
    source: Float[Array, "filter 3 n"]  # what those follow now

    @classmethod
    def start(cls, now: Inputs) -> Self:
        """At the release θ is zero, so the filters hold what they follow."""
        zero, drift = jnp.zeros_like(now.slip), 0 * now.slip if now.drift is None else now.drift

        def each(value: Array, *shape: int) -> Array:
            return jnp.broadcast_to(value, (*shape, *value.shape))

        return cls(
            age=zero[0],
            memory=zero[0],
            deformations=each(zero, DEFORMATIONS, 3),
            products=each(zero, PRODUCTS, 3),
            shapes=each(zero, WAKE_SHAPES, 3) + identity(zero) / 3,
            slips=each(now.slip, SLIPS),
            drifts=each(drift, DRIFTS),
            tail=each(now.slip, len(LOG_RATES)),
            records=each(zero[0], RECORDS),
            turned=each(zero, TURNED),
            source=each(zero, TURNED),
        )


def novelty(length: Array, mean: Inputs) -> Array:
    """A step's deformation, over the largest in the training. No other input has a limit."""
    return length * jnp.sqrt(contract("ij,ij->", mean.gradient, mean.gradient)) / _LONGEST_STEP


def _squashed(x: Array) -> Array:
    return x * lax.rsqrt(1 + x * x)


def _rates(weights: Weights, name: str) -> Array:
    return _SLOWEST + jnp.exp(weights[f"{name}_rate"])[:, None]


def _gates(weights: Weights, invariants: Array) -> list[Array]:
    def layer(name: str, values: Array, rows: slice = slice(None)) -> Array:
        return dot(weights[name][rows], values) + weights[f"{name}_bias"][rows, None]

    def bent(x: Array) -> Array:
        return x * (1 + _squashed(x)) / 2

    hidden = held(bent(layer("first", invariants)))
    hidden += bent(layer("second", hidden))
    ends = np.cumsum([0, *_GATES])
    return [layer("gates", hidden, slice(*pair)) for pair in zip(ends, ends[1:], strict=False)]


def _tensors(
    weights: Weights, old: Filters, h: Array, moved: Matrix, spin: Matrix, local: Matrix
) -> tuple[Filters, Array, Array, Array]:
    """Step the gradient's filters. Returns the basis made of them, and what `stretched` gives."""
    mean, z = held(moved * (1 / h)), _rates(weights, "deformation") * h
    deformations = turning(old.deformations, z, mean, local, weights["deformation_turn"], spin)
    middle = jnp.concatenate([mean[None], (old.deformations + deformations) / 2])
    factors = jnp.split(mixed_with_transposes(weights["factors"], middle), 2)
    product, z = contract("cij,cjk->cik", *factors), _rates(weights, "product") * h
    products = held(product + scaled(filter_shares(z)[0], old.products - product))
    carriers = dot(weights["carriers"], jnp.stack([moved - spin, spin]))
    # An old wake follows −A, and only a carrier that does so exactly stays in step with it.
    carriers = jnp.concatenate([carriers, -moved[None]])
    shapes, carriers, growth = stretched(old.shapes, carriers, _rates(weights, "shape") * h)
    tensors = jnp.concatenate([local[None], deformations, products, 2 * (shapes - identity(h) / 3)])
    new = old._replace(deformations=deformations, products=products, shapes=shapes)
    return new, mixed_with_transposes(weights["basis"], tensors), carriers, growth


def _invariants(new: Filters, local: Matrix, basis: Array, drift: Vector | None) -> tuple:
    """What the gates read; the scalars that may multiply the slip; and how far c is from zero.

    The drift enters only here, so c stays linear in a slip that vanishes.
    """
    sizes, rate, zero = overlaps(basis), contract("ij,ij->", local, local), 0 * new.age
    found = [rate[None], contract("ij,ji->", local, local)[None], sizes.reshape(-1, len(zero))]
    strength = flowing = held(rate + sum(sizes[0]) / BASIS)
    swept = along = lag = zero
    if drift is None:
        found.append(jnp.zeros((INVARIANTS - 3 - 3 * BASIS, len(zero)), zero.dtype))
    else:
        v = held(jnp.concatenate([drift[None], new.drifts]) * jnp.sqrt(new.memory / 3))
        dots, other = overlaps(v), held(jnp.concatenate([v[:1], v[:-1]]))
        swept, lag, strength = dots[0, 0], dots[0, 0] - dots[1, 0], flowing + sum(dots[0])
        along = held(contract("i,i->", v[0], contract("ij,j->i", local, v[0])))
        across = contract("ci,ci->c", v, held(contract("cij,cj->ci", basis, other)))
        found += [dots.reshape(-1, len(zero)), held(across), along[None]]
    # All of these vanish at a steady slip in still fluid, where `swept` is 1.
    scalars = held(_squashed(jnp.stack([flowing, swept * (1 - swept), along, lag])))
    invariants = jnp.concatenate([*found, quotient_of_times(new.memory, new.age)[None]])
    return invariants, scalars, swept, held(strength / (0.5 + strength))


def _remembered(
    weights: Weights, old: Filters, h: Array, sources: Array, carriers: Array, on_rate: Array
) -> Filters:
    """Step the turned vectors, which are the second layer of filters."""
    # Half the rate at which its shape grows round is what keeps a vector bounded.
    least = jnp.repeat(_rates(weights, "shape") / 2, TURNED // WAKE_SHAPES, axis=0)
    rates = _rates(weights, "turned")
    # Without this gain a slow filter would stay nearly empty.
    source = dot((1 + 0.3 / (least + rates)) * weights["source"], sources)
    on_rate, angle = jnp.split(on_rate, [TURNED])
    z = held(h * (least + rates * (1 + 0.9 * _squashed(on_rate))))
    (kept, on_mean, on_end), half = map(held, filter_shares(z)), (old.source + source) / 4
    turned = held(old.turned + scaled(z, half)).reshape(WAKE_SHAPES, -1, *source.shape[1:])
    turned = held(contract("cij,ckj->cki", carriers, turned))
    turned = exchanged(turned, h * angle).reshape(source.shape)
    turned = scaled(kept, turned) + scaled(on_mean, half) + scaled(on_end, source)
    return old._replace(turned=held(turned), source=source)


def advance(
    weights: Weights, old: Filters, length: Array, mean: Inputs, end: Inputs
) -> tuple[Filters, Float[Array, "2 3 n"]]:
    """Take a step of any `length`. Returns c[u] at its end, and the second order's B c + c[K u]."""

    def pace(at: Inputs) -> Array:
        sweep = 0 if at.drift is None else length / 3 * contract("i,i->", at.drift, at.drift)
        return root(contract("ij,ij->", *[length * at.gradient] * 2) + sweep**2)

    memory, h = map(held, faded(old.memory, length, pace(mean), pace(end)))
    age, slip = old.age + length, end.slip
    local, moved = held(memory * end.gradient), held(length * mean.gradient)
    spin = held((moved - moved.swapaxes(0, 1)) / 2)

    # The first layer of filters follows the inputs.
    new, basis, carriers, growth = _tensors(weights, old, h, moved, spin, local)
    z = _rates(weights, "slip") * h
    slips = turning(old.slips, z, mean.slip, slip, weights["slip_turn"], spin)
    part, kept, before = (held(quotient_of_times(t, age)) for t in (length, memory, old.age))
    log_step = held(part / ((before + 1) / 6 + 2 / 3 * root(before)))
    tails = filtered(old.tail, LOG_RATES.astype(h.dtype)[:, None] * log_step, mean.slip, slip)
    new = new._replace(age=age, memory=memory, slips=slips, tail=tails)
    if mean.drift is not None and end.drift is not None:
        z = _rates(weights, "drift") * h
        new = new._replace(drifts=filtered(old.drifts, z, mean.drift, end.drift))
    invariants, scalars, swept, active = _invariants(new, local, basis, end.drift)
    invariants = held(3 * _squashed(jnp.concatenate([invariants, growth / h]) / 2))
    rates = _rates(weights, "record")
    record = dot((1 + 0.3 / rates) * weights["records"], invariants)
    records = held(record + filter_shares(rates * h)[0] * (old.records - record))
    new, invariants = new._replace(records=records), jnp.concatenate([invariants, records])
    on_source, on_rate, on_turned, on_plain = _gates(weights, invariants)

    # The tensors act on the slip's past, and what comes of that is remembered too.
    tail = basset_tail(tails, slip, kept, jnp.exp(weights["tail_rate"]))
    channels = held(jnp.concatenate([slips - slip, tail[None]]))
    whole = jnp.concatenate([channels, slip[None]])
    once = dot(weights["to_turn"], whole).reshape(2, BASIS, *slip.shape)
    once = held(contract("cij,kcj->kci", basis, once)).reshape(-1, *slip.shape)
    channels, own = map(held, (active * channels, contract("c,i->ci", scalars, slip)))
    sources = scaled(1 + on_source, jnp.concatenate([once, channels, own[:1]]))
    new = _remembered(weights, new, h, sources, carriers, on_rate)

    gated = dot(weights["out"], scaled(1 + on_turned, jnp.concatenate([new.turned, whole])))
    plain = jnp.concatenate([new.turned, channels, own])
    c = held(contract("kc,ci->ki", held(on_plain).reshape(2, -1, len(h)), plain))
    c += held(contract("cij,kcj->ki", basis, gated.reshape(2, BASIS, *slip.shape)))
    oseen = 3 / 8 * 3**0.5 * swept * slip  # which is (3/8) |drift| u √θ once `swept` is 1
    return new, jnp.stack(
        [(c[0] + oseen - tail) * lax.rsqrt(memory), quotient_of_times(c[1], memory)]
    )
