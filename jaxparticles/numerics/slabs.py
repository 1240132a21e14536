"""An array that is cut into one slab for each device, and how the devices exchange its parts.

The functions here are for use inside `shard_map`, whose axes they find by themselves.
"""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxparticles.numerics.arrays import Numbers, is_traced
from jaxparticles.numerics.gathering import gathered

AnyMesh = Mesh | AbstractMesh


class Slabs(eqx.Module):
    """Marks an array of which each device holds only its slab. A host holds the whole."""

    values: Numbers
    axis: int = eqx.field(static=True)  # counted from the end, since tiles add axes in front
    mesh: AnyMesh | None = eqx.field(static=True)  # None for a whole array

    def holding(self, values: Numbers) -> Self:
        return type(self)(values, self.axis, self.mesh)

    @property
    def spec(self) -> PartitionSpec:
        assert self.mesh is not None
        return PartitionSpec(*[None] * (self.axis % self.values.ndim), self.mesh.axis_names)


def is_split(node: object) -> bool:
    return isinstance(node, Slabs) and node.mesh is not None


def placed(values: np.ndarray, mesh: Mesh, spec: PartitionSpec) -> Array:
    """A host's array on the devices. Each gets only its own part, in any number of processes."""
    return jax.make_array_from_callback(values.shape, NamedSharding(mesh, spec), values.__getitem__)


def on_slabs(function: Callable[..., Array], mesh: AnyMesh | None, *given: PyTree) -> Numbers:
    """Call a function on each device's slabs, and join the first axes of what it returns.

    Slabs that come from the host give a result on the host. Every process must make this call.
    """
    if mesh is None:
        return _whole(function, *given)
    on_host = isinstance(mesh, Mesh) and not is_traced(given)

    def one(node: PyTree) -> PyTree:
        if on_host and is_split(node) and isinstance(node.values, np.ndarray):
            return node.holding(placed(node.values, mesh, node.spec))  # type: ignore[arg-type]
        return node

    result = _mapped(function, mesh, *jax.tree.map(one, given, is_leaf=is_split))
    return result if is_traced(result) else gathered(result)


@eqx.filter_jit
def _whole(function: Callable[..., Array], *given: PyTree) -> Array:
    return function(*given)


@eqx.filter_jit
def _mapped(function: Callable[..., Array], mesh: AnyMesh, *given: PyTree) -> Array:
    specs = specs_of(given, lambda _: PartitionSpec())
    joined = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=joined, check_vma=False)(
        *given
    )


def specs_of(tree: PyTree, other: Callable[[Numbers], PartitionSpec]) -> PyTree:
    """How each array of a tree lies on the devices. `other` says so for all but the slabs."""
    return jax.tree.map(
        lambda x: x.holding(x.spec) if is_split(x) else other(x), tree, is_leaf=is_split
    )


def _axes() -> tuple[str, ...]:
    return jax.sharding.get_abstract_mesh().manual_axes


def count() -> int:
    return math.prod(map(lax.axis_size, _axes()))


def number() -> Array:
    """This device's."""
    return lax.axis_index(_axes())


def from_all(values: Array, axis: int = 0) -> Array:
    """Those of every device, joined along an axis."""
    return lax.all_gather(values, _axes(), axis=axis, tiled=True)


def total(values: Array) -> Array:
    """The sum of a few numbers over the devices.

    Unlike `psum`, it adds in a fixed order, and processes need not run the same lines of a script.
    """
    return from_all(jnp.asarray(values)[None]).sum(axis=0)


def exchanged(values: Array, dealt: int, joined: int) -> Array:
    """Deal one axis out among the devices, and join what arrives along another."""
    return lax.all_to_all(values, _axes(), dealt, joined, tiled=True)
