"""A batch of particles as tiles on the devices, and the way back to the host."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxparticles.numerics.arrays import at_full_precision
from jaxparticles.numerics.functions import is_key
from jaxparticles.numerics.gathering import gathered
from jaxparticles.numerics.slabs import placed, specs_of
from jaxparticles.scheme.state import InitialConditions, Problem, Tile
from jaxparticles.solver import layout
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.saves import Schedule
from jaxparticles.solver.sizing import largest_batch

_CPU_BATCHES = 1, 4, 16  # in tiles: the last hides the cost of a call, and each is compiled anew
_SMALLEST_CPU_TILE, _SMALLEST_ACCELERATOR_TILE = 32, 2**14  # smaller ones take no less time
# A tile's loops gain from the widest vectors, and nothing from the compiler's slowest passes.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_llvm_disable_expensive_passes": True}


@at_full_precision
def _tiled(
    function: Callable, mesh: Mesh | None, shared: tuple, inputs: tuple, *more: PyTree
) -> PyTree:
    """Call a function of the time loop for each tile. A schedule is shared, or in the inputs."""

    def device(shared: tuple[Problem, Schedule | None], tiles: tuple) -> PyTree:
        problem, common = shared

        def one(tile: tuple[InitialConditions, Schedule, tuple]) -> PyTree:
            initial, schedule, more = tile
            return function(Tile.of(problem, initial), common or schedule, *more)

        return layout.map_tiles(one, tiles)

    return layout.on_each_device(device, mesh, shared, (*inputs, more))


@cache
def _compiled(on_cpu: bool) -> Callable:
    """`_tiled` under `jit`. XLA's options come and go, so they are tried before they are used."""
    if on_cpu:
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options=_CPU_OPTIONS).lower().compile()
            return eqx.filter_jit(_tiled, compiler_options=_CPU_OPTIONS)  # type: ignore[call-overload]
    return eqx.filter_jit(_tiled)


class Tiling:
    """How the batches of `count` particles fill the devices. `batch` sets their size, if it fits.

    Tiles hold at most the share `together` of a batch, if particles that are released at different
    times should not be mixed.
    """

    def __init__(
        self,
        plan: Plan,
        count: int,
        devices: Sequence[jax.Device] | None,
        tile_size: int | None,
        batch: int | None,
        together: float | None,
        fewest_places: int = 1,
    ) -> None:
        mesh = layout.mesh_of(devices)
        self._device = jax.numpy.zeros(()).device if mesh is None else mesh.devices[0]
        self.mesh = mesh if mesh is not None and mesh.size > 1 else None
        platform = layout.platform_of(mesh)
        layout.require_precision(plan.dtype, platform)
        self._spread, self.on_cpu = 1 if mesh is None else mesh.size, platform == "cpu"
        self.workers = layout.cores() if self.on_cpu and self._spread == 1 else 1
        most = largest_batch(plan, mesh, self._device)
        if batch is not None and batch > most * self._spread:  # from a machine with more memory
            batch = None
        share = min(math.ceil((batch or count) / self._spread), most)
        # The copies that fill a tile up would all crowd one slab of a split flow.
        self._is_exact = layout.has_slabs(layout.on_mesh(plan.problem, mesh))
        self._tile = layout.tile_size(plan.problem, tile_size, share, self.on_cpu or self._is_exact)
        self._fewest_places = fewest_places if tile_size is None else 1
        self._tile = max(self._tile, self._fewest_places)
        tiles = math.ceil(share / self._tile)
        if self.on_cpu and batch is None:
            needed = math.ceil(count / self._tile / self._spread / self.workers)  # by each worker
            most = _CPU_BATCHES[-1]
            if self._spread == 1 and together is None:
                most = max(size for size in _CPU_BATCHES if size <= needed)
            # Equal batches keep all the workers busy to the end.
            tiles = math.ceil(needed / math.ceil(needed / min(tiles, most)))
        self.batch_size: int = batch or self._spread * tiles * self._tile
        if together is not None and tile_size is None:
            share, least = (
                tiles * self._tile,
                _SMALLEST_CPU_TILE if self.on_cpu else _SMALLEST_ACCELERATOR_TILE,
            )
            self._tile = min(self._tile, max(1 << int(math.log2(max(share * together, 1))), least))
            tiles = math.ceil(share / self._tile)
        # Spare tiles let more counts share a compilation, but would leave the last device idle.
        self._tile_count = layout.size_class(tiles) if self._spread == 1 else tiles

    @property
    def places(self) -> int:
        """For particles, on each device."""
        return self._tile_count * self._tile

    @property
    def local_device(self) -> jax.Device:
        return self._device if self.mesh is None else self.mesh.local_devices[0]

    def place(self, tree: PyTree, by_tile: bool = False) -> PyTree:
        """The arrays of a tree on every device, or shared out along their first axis.

        Slabs are always shared out.
        """
        arrays, static = eqx.partition(tree, eqx.is_array)
        if self.mesh is None:
            return eqx.combine(jax.device_put(arrays, self._device), static)
        mesh, specs = self.mesh, specs_of(arrays, lambda _: PartitionSpec(*["particles"] * by_tile))

        def one(leaf: PyTree, spec: PartitionSpec) -> PyTree:
            if is_key(leaf):
                return jax.device_put(leaf, NamedSharding(mesh, spec))
            return placed(np.asarray(leaf), mesh, spec)

        return eqx.combine(jax.tree.map(one, arrays, specs), static)

    def _tile_size(self, count: int) -> int:
        """A short last batch leaves out whole tiles, or else its one tile is smaller."""
        if self._is_exact:
            return math.ceil(count / self._spread)
        if self._tile_count > 1 or (self.on_cpu and self._tile <= layout.CPU_TILE):
            return self._tile
        needed = layout.size_class(math.ceil(count / self._spread))
        return min(self._tile, max(needed, self._fewest_places))

    def tiles(
        self, tree: PyTree, count: int, order: np.ndarray | None, filler: int | None = None
    ) -> PyTree:
        """Host arrays with the particle axis last, as tiles on the devices, in this `order`.

        The places that are left over repeat the last particle, unless there is a `filler`.
        """
        size = self._tile_size(count)
        places = np.arange(self._spread * self._tile_count * size)
        members = np.minimum(places, count - 1)
        if order is not None or len(places) > count:
            members = members if order is None else order[members]
            tree = jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., members], tree)
        if filler is not None:
            tree = jax.tree.map(lambda x: np.where(places < count, x, filler), tree)
        tiles = layout.split(tree, len(places), size, np)
        # A call takes NumPy's arrays to a CPU faster than `device_put` does.
        return tiles if self.on_cpu and self.mesh is None else self.place(tiles, by_tile=True)

    def to_host(self, tiles: PyTree, count: int, order: np.ndarray | None, axis: int) -> PyTree:
        """NumPy arrays with the particle axis first. Every process must make this call."""
        arrays = layout.join(jax.tree.map(gathered, tiles), count, np, axis)
        if order is None:
            return arrays
        places = np.argsort(order)
        return jax.tree.map(lambda x: x[places], arrays)

    def call(self, function: Callable, shared: tuple, inputs: tuple, *more: PyTree) -> PyTree:
        return _compiled(self.on_cpu)(function, self.mesh, shared, inputs, *more)
