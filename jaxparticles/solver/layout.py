"""How particles are laid out: in tiles that fit a CPU's cache, and across devices."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import default_platform
from jaxparticles.numerics.resources import cores
from jaxparticles.numerics.slabs import AnyMesh, is_split, specs_of
from jaxparticles.scheme.state import Problem, is_shared

CPU_TILE = 256
_COSTLY_TILE = 32  # the work of more particles would not fit the cache
_SMALL = 2**10
_BLOCK_BYTES = 2**21


def on_each_core(function: Callable[..., object], *arrays: np.ndarray) -> None:
    """Call a function that works in place, on blocks of the arrays' first axis.

    After a run on an accelerator, one core would take longer over the result than the run did.
    """
    if (count := max(array.nbytes for array in arrays) // _BLOCK_BYTES) < 2:
        function(*arrays)
        return
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(function, *(np.array_split(array, count) for array in arrays)))


def mesh_of(devices: Sequence[jax.Device] | None) -> Mesh | None:
    if devices is None:
        return None
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if len(set(listed)) < len(listed):
        raise InputError("devices lists a device twice.")
    return Mesh(np.array(listed), ("particles",))


def on_mesh(problem: Problem, mesh: AnyMesh | None) -> Problem:
    """The problem, knowing of the devices that share its flow, or whose particles push on it."""
    problem = problem._replace(flow=problem.flow._on(mesh))
    if mesh is None or not problem.is_coupled:
        return problem
    return problem._replace(axes=mesh.axis_names)


def has_slabs(tree: PyTree) -> bool:
    return any(map(is_split, jax.tree.leaves(tree, is_leaf=is_split)))


def platform_of(mesh: AnyMesh | None) -> str:
    """The platform of the mesh's devices, or else of the default device."""
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0].platform
    device = (jax.sharding.get_abstract_mesh() if mesh is None else mesh).abstract_device
    return getattr(device, "platform", None) or default_platform()  # The oldest JAX does not say.


def require_precision(dtype: np.dtype, platform: str) -> None:
    if dtype == np.float64 and platform == "tpu":
        raise InputError(
            "A TPU has no float64. Give the particles' positions in float32, or run on the CPU "
            "with JAX_PLATFORMS=cpu. A fit always needs float64."
        )


def size_class(count: int) -> int:
    """The next of a few sizes, so that ensembles of nearly equal size share a compilation.

    Small sizes are powers of two. Larger ones come four to an octave, and waste less than a fifth.
    """
    bits = (count - 1).bit_length()
    unit = 1 << (bits if count <= _SMALL else bits - 3)
    return -(-count // unit) * unit


def cpu_tile(problem: Problem) -> int:
    return _COSTLY_TILE if problem.is_costly else CPU_TILE


def tile_size(problem: Problem, tile: int | None, share: int, on_cpu: bool) -> int:
    """The particles that step together, out of a device's `share`."""
    if problem.shared_points or problem.is_coupled:  # or each tile would solve the flow again
        return share if on_cpu else size_class(share)
    if tile is None:
        return min(cpu_tile(problem), size_class(share)) if on_cpu else size_class(share)
    if not isinstance(tile, Integral) or isinstance(tile, bool) or tile < 1:
        raise InputError(f"tile must be a whole number of particles from 1 up, not {tile!r}.")
    return min(int(tile), share)


def split(tree: PyTree, count: int, size: int, xp: ModuleType = jnp) -> PyTree:
    """(..., particle) → (tile, ..., size). The last particle fills the last tile.

    What is `Shared` comes with a last axis of one, and each tile gets a copy. Slabs stay one
    array, which the devices then share out.
    """
    tiles = math.ceil(count / size)

    def copied(node: PyTree) -> PyTree:
        if is_split(node):
            return node.holding(xp.moveaxis(node.values, -1, 0))
        return xp.stack([node[..., 0]] * tiles)

    def one(values: PyTree) -> PyTree:
        if is_shared(values):
            return jax.tree.map(copied, values, is_leaf=is_split)
        values = xp.broadcast_to(values, (*values.shape[:-1], count))
        filler = xp.broadcast_to(values[..., -1:], (*values.shape[:-1], tiles * size - count))
        values = xp.concatenate([values, filler], axis=-1) if filler.size else values
        return xp.moveaxis(values.reshape(*values.shape[:-1], tiles, size), -2, 0)

    return jax.tree.map(one, tree, is_leaf=is_shared)


def join(tree: PyTree, count: int, xp: ModuleType = jnp, axis: int = -1) -> PyTree:
    """(tile, ..., size) → (particle, ...). What is `Shared` keeps a first axis of one."""

    def one(values: PyTree) -> PyTree:
        if is_shared(values):
            return jax.tree.map(lambda x: x[:1], values)
        values = xp.moveaxis(values, axis, 1)
        return values.reshape(math.prod(values.shape[:2]), *values.shape[2:])[:count]

    return jax.tree.map(one, tree, is_leaf=is_shared)


def map_tiles(function: Callable[[PyTree], PyTree], tiles: PyTree) -> PyTree:
    """One tile after another, each through its whole time loop while it is in the cache.

    Separate loops in one program would not use more cores: XLA gives them the same scratch memory,
    and so runs them in turn.
    """
    if len(jax.tree.leaves(tiles)[0]) > 1:
        return jax.lax.map(function, tiles)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], tiles)))


def on_each_device(
    function: Callable[[PyTree, PyTree], PyTree],
    mesh: AnyMesh | None,
    shared: PyTree,
    own: PyTree,
    axis: int = 0,
) -> PyTree:
    """Give each device its part of `own` along `axis` (0 or −1), and join their first axes.

    Slabs are shared out and joined along their own axis. The devices exchange nothing while
    `function` runs, unless the particles act on each other or the flow is split.
    """
    if mesh is None:
        return function(shared, own)
    names = mesh.axis_names
    arrays, static = eqx.partition(shared, eqx.is_array)
    common = specs_of(arrays, lambda _: PartitionSpec())
    specs = specs_of(own, lambda x: PartitionSpec(*[None] * (axis % x.ndim), names))
    if mesh.explicit_axes:
        arrays, own = jax.tree.map(
            lambda x, spec: jax.reshard(x, NamedSharding(mesh, spec)) if spec else x,
            (arrays, own),
            (common, specs),
        )

    def turned(tree: PyTree) -> PyTree:
        """Swap the axis of any slabs with the first, or back."""
        return jax.tree.map(
            lambda x: x.holding(x.values.swapaxes(0, x.axis)) if is_split(x) else x,
            tree,
            is_leaf=is_split,
        )

    mapped = jax.shard_map(
        lambda arrays, own: turned(function(eqx.combine(arrays, static), own)),
        mesh=mesh,
        in_specs=(common, specs),
        out_specs=PartitionSpec(names),
        check_vma=False,
    )
    return turned(mapped(arrays, own))
