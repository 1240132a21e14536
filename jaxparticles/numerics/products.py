"""Small products, in the forms that XLA compiles best.

JAX would transpose a written-out sum into one reduction and one padded array for each term, and
a matrix product into a transposed copy of the state. So the products here are primitives that
name their own transposes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Vector = Float[Array, "3 ..."]
Matrix = Float[Array, "3 3 ..."]


def dot(a: Array, b: Array) -> Array:
    # TPUs and recent GPUs round the operands of a product unless told not to.
    return jnp.tensordot(a, b, 1, precision="highest")


def written_out(factors: Array, rows: Array) -> Array:
    """Σ factors[i] · rows[i], over as many rows as there are factors."""
    total = factors[0] * rows[0]
    for i in range(1, len(factors)):
        total += factors[i] * rows[i]
    return total


def _selected(x: Array, y: Array, z: Array) -> Array:
    # On a CPU, a loop that holds a concatenation is not vectorised.
    axis = jnp.arange(3).reshape(3, *[1] * jnp.ndim(x))
    return jnp.where(axis == 0, x, jnp.where(axis == 1, y, z))


def _stacked(x: Array, y: Array, z: Array) -> Array:
    # A GPU would store a selection among vectors, but takes a concatenation apart again.
    return jnp.stack([x, y, z]) if jnp.ndim(x) > 1 else _selected(x, y, z)


def _stack_batched(parts: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    size = next(p.shape[axis] for p, axis in zip(parts, axes, strict=True) if axis is not None)
    return stack(*map(partial(batching.bdim_at_front, size=size), parts, axes)), 1


_stack_p = Primitive("stack3")
_stack_p.def_impl(_stacked)
_stack_p.def_abstract_eval(lambda x, y, z: x.update(shape=(3, *x.shape)))
ad.deflinear2(_stack_p, lambda cotangent, *parts: [cotangent[i] for i in range(3)])
batching.primitive_batchers[_stack_p] = _stack_batched
mlir.register_lowering(_stack_p, mlir.lower_fun(_stacked, False))
mlir.register_lowering(_stack_p, mlir.lower_fun(_selected, False), platform="cpu")


def stack(x: Array, y: Array, z: Array) -> Array:
    """`jnp.stack`, in the form that fuses best on each kind of device."""
    parts = jnp.broadcast_arrays(x, y, z)
    kind, *others = set(map(jax.typeof, parts))
    # The primitive promotes no types, and knows nothing of how its parts are sharded.
    return _selected(*parts) if others or any(kind.sharding.spec) else _stack_p.bind(*parts)


def bilinear(function: Callable, *transposes: Callable) -> Callable:
    """`transposes` give each argument's cotangent from (cotangent, other argument, own shape)."""
    primitive = Primitive(function.__name__)

    def transposed(which: int, cotangent: Array, *arguments: Any, **options: int | str) -> Array:
        shape = arguments[which].aval.shape
        return transposes[which](cotangent, arguments[1 - which], shape, **options)

    def shaped(*arguments: jax.core.ShapedArray, **options: int | str) -> jax.core.ShapedArray:
        specs = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments)
        result = jax.eval_shape(partial(function, **options), *specs)
        return jax.core.ShapedArray(result.shape, result.dtype)

    def batched(arguments: tuple, axes: tuple, **options: int | str) -> tuple[Array, int]:
        return jax.vmap(partial(function, **options), tuple(axes))(*arguments), 0

    primitive.def_impl(function)
    primitive.def_abstract_eval(shaped)
    ad.defbilinear(primitive, partial(transposed, 0), partial(transposed, 1))
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive.bind


def _combine(factors: Float[Array, " k"], rows: Float[Array, "row 3 n"]) -> Vector:
    """Σ factors[i] · rows[i]. A short sum is written out, so that it fuses with its neighbours."""
    if len(factors) <= 8:
        return written_out(factors, rows)
    return dot(factors, rows[: len(factors)])


def _outer(factors: Float[Array, " k"], vector: Vector, *, rows: int) -> Float[Array, "row 3 n"]:
    """Each factor times the vector, and zero in any further rows."""
    return materialised(jnp.pad(factors, (0, rows - len(factors))))[:, None, None] * vector


def _multiply(matrix: Float[Array, "few many"], state: Float[Array, "many n"]) -> Array:
    return dot(matrix, state)


def _apply(matrix: Matrix, vector: Vector) -> Vector:
    """matrix·vector, written out so that it fuses with its neighbours."""
    return matrix[:, 0] * vector[0] + matrix[:, 1] * vector[1] + matrix[:, 2] * vector[2]


def _cross(a: Vector, b: Vector) -> Vector:
    return stack(*(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)))


def _summed_to(shape: tuple[int, ...], value: Array) -> Array:
    """The transpose of a broadcast."""
    return value.sum([i for i, n in enumerate(shape) if n != value.shape[i]], keepdims=True)


def _dyad(left: Vector, right: Vector, shape: tuple[int, ...]) -> Matrix:
    if shape == (3, 3, 1) and left.shape == right.shape:
        return jnp.tensordot(left, right, (1, 1), precision="highest")[..., None]
    return _summed_to(shape, left[:, None] * right)


def _overlaps(vector: Vector, rows: Array, count: int) -> Array:
    return jnp.tensordot(rows[:count], vector, 2, precision="highest")


combine = bilinear(
    _combine,
    lambda cotangent, rows, shape: _overlaps(cotangent, rows, shape[0]),
    lambda cotangent, factors, shape: outer(factors, materialised(cotangent), rows=shape[0]),
)
outer: Callable = bilinear(
    _outer,
    lambda cotangent, vector, shape, rows: _overlaps(vector, cotangent, shape[0]),
    lambda cotangent, factors, shape, rows: combine(factors, cotangent),
)
apply: Callable = bilinear(
    _apply,
    _dyad,
    lambda cotangent, matrix, shape: _summed_to(shape, apply(matrix.swapaxes(0, 1), cotangent)),
)
cross: Callable = bilinear(
    _cross,
    lambda cotangent, b, shape: _summed_to(shape, cross(b, cotangent)),
    lambda cotangent, a, shape: _summed_to(shape, cross(cotangent, a)),
)
multiply = bilinear(
    _multiply,
    lambda cotangent, state, shape: materialised(dot(state, materialised(cotangent.T))).T,
    lambda cotangent, matrix, shape: written_out(matrix[..., None], materialised(cotangent)),
)


def _materialised(value: Array, *, barrier: bool) -> Array:
    if barrier:
        return jax.lax.optimization_barrier(value)
    # XLA stores a true division, but repeats cheap arithmetic in every loop that reads its result.
    return value / (1 + 0 * value)


_materialised_p = Primitive("materialised")
_materialised_p.def_impl(lambda value, barrier: value)
_materialised_p.def_abstract_eval(lambda value, barrier: value)
ad.deflinear2(_materialised_p, lambda cotangent, _, **how: [_materialised_p.bind(cotangent, **how)])
batching.defvectorized(_materialised_p)
mlir.register_lowering(_materialised_p, mlir.lower_fun(_materialised, False), platform="cpu")
mlir.register_lowering(_materialised_p, lambda context, value, barrier: [value])


def materialised(value: Array) -> Array:
    """The same value, which a CPU must compute once and keep. The same holds for its derivative."""
    return _materialised_p.bind(value, barrier=False)


def held(value: Array) -> Array:
    """Like `materialised`, but by a barrier, which in a long chain of small loops costs less."""
    # Older versions of XLA drop a barrier before they fuse.
    return _materialised_p.bind(value, barrier=jax.__version_info__ >= (0, 12))


def solve(matrix: Matrix, right: Vector) -> Vector:
    """matrix⁻¹·right, for the identity plus a resistance, which needs no pivots.

    Cramer's rule would lose the square of the condition number. This goes by component, since one
    loop over all of it would not be vectorised.
    """
    (a, b, c), (d, e, f), (g, h, i) = ([matrix[j, k] for k in range(3)] for j in range(3))
    over_a = held(1 / a)
    d, g = d * over_a, g * over_a
    over_e, f = held(1 / (e - d * b)), f - d * c
    h, y = (h - g * b) * over_e, right[1] - d * right[0]
    z = held((right[2] - g * right[0] - h * y) / (i - g * c - h * f))
    y = held((y - f * z) * over_e)
    return stack(held((right[0] - b * y - c * z) * over_a), y, z)


def quotient(value: Array, divisor: Array) -> Array:
    """Divide a vector, with one division for each particle and not for each component."""
    return materialised(value * (1 / divisor))
