"""A run as one JAX computation, for `jit`, `vmap`, derivatives and sharded input."""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxparticles.numerics.arrays import at_full_precision, is_traced, known_values
from jaxparticles.scheme.state import InitialConditions, Problem, Tile
from jaxparticles.solver import layout
from jaxparticles.solver.derivatives.forward import differentiable
from jaxparticles.solver.derivatives.reverse import reversible_run
from jaxparticles.solver.loop import Outcome, advance, begin, finish
from jaxparticles.solver.saves import Schedule

_LARGE = 2**14  # particles
Sizes = tuple[int, int]  # of a tile on a CPU, and elsewhere


def input_mesh(tree: PyTree) -> layout.AnyMesh | None:
    """The mesh over which the user has spread any of these arrays."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.size > 1 and not mesh.manual_axes:
                return mesh
    return None


def plain_run(
    problem: Problem,
    initial: InitialConditions,
    schedule: Schedule,
    chunks: int,
    blocked: bool | None = None,
) -> Outcome:
    tile = Tile.of(problem, initial)
    return finish(tile, advance(tile, schedule, begin(tile, schedule), 0, chunks, blocked=blocked))


@eqx.filter_jit  # so that a runner is traced once, however often it is used
@at_full_precision
def in_tiles(
    run: Callable,
    chunks: int,
    size: int,
    problem: Problem,
    initial: InitialConditions,
    schedule: Schedule,
) -> Outcome:
    count, is_common = len(initial.number), schedule.node.shape[-1] == 1

    def one(tile: tuple[InitialConditions, Schedule]) -> Outcome:
        return run(problem, tile[0], schedule if is_common else tile[1], chunks)

    tiles = layout.split((initial, None if is_common else schedule), count, size)
    return layout.join(layout.map_tiles(one, tiles), count)


def _on_any_platform(run: Callable, chunks: int, sizes: Sizes, *arguments: PyTree) -> Outcome:
    on_cpu, elsewhere = (partial(in_tiles, run, chunks, size, *arguments) for size in sizes)
    if sizes[0] == sizes[1]:
        return on_cpu()
    return jax.lax.platform_dependent(cpu=on_cpu, default=elsewhere)


@eqx.filter_jit
def _run(
    problem: Problem,
    initial: InitialConditions,
    schedule: Schedule,
    chunks: int,
    sizes: Sizes,
    mesh: layout.AnyMesh | None,
) -> Outcome:
    count, devices = len(initial.number), 1 if mesh is None else mesh.size
    share = math.ceil(count / devices)
    extra = share * devices - count
    own = initial, None if schedule.node.shape[-1] == 1 else schedule

    def filled(values: jax.Array) -> jax.Array:
        values = jnp.broadcast_to(values, (*values.shape[:-1], count))
        widths = [(0, 0)] * (values.ndim - 1) + [(0, extra)]
        return jnp.pad(values, widths, "edge") if extra else values

    # A second trace of a derivative takes seconds, which only a large ensemble does not feel.
    for_derivatives = sizes if share >= _LARGE else (sizes[0], sizes[0])
    runners = (
        partial(_on_any_platform, plain_run, chunks, sizes),
        partial(_on_any_platform, plain_run, chunks, for_derivatives),
        partial(_on_any_platform, reversible_run, chunks, for_derivatives),
    )

    def device(shared: tuple[Problem, Schedule | None], own: tuple) -> Outcome:
        return differentiable(runners, shared[0], own[0], shared[1] or own[1])

    shared = layout.on_mesh(problem, mesh), schedule if own[1] is None else None
    outcome = layout.on_each_device(device, mesh, shared, jax.tree.map(filled, own), axis=-1)
    return jax.tree.map(lambda x: x[:count], outcome) if extra else outcome


def run_compiled(
    problem: Problem,
    initial: InitialConditions,
    schedule: Schedule,
    chunks: int,
    mesh: layout.AnyMesh | None = None,
    tile_size: int | None = None,
) -> Outcome:
    """The outcome of `chunks` chunks of steps, with the particle axis first."""
    platform = layout.platform_of(mesh)
    layout.require_precision(problem.dt.dtype, platform)
    share = math.ceil(len(initial.number) / (1 if mesh is None else mesh.size))
    on_cpu, elsewhere = (
        min(layout.tile_size(problem, tile_size, share, is_cpu), share) for is_cpu in (True, False)
    )
    # Without a mesh the compiler may still shard the particles, and tiles would undo that.
    if platform != "cpu" or (mesh is None and jax.device_count("cpu") > 1):
        on_cpu = elsewhere
    # `lower` and `jax.export` name their platform only later, so a CPU's trace serves the others
    # too. A value that can be read shows that the run is for here and now.
    given = jax.tree.leaves(eqx.filter((problem, initial), is_traced))
    if given and known_values(given) is not None:
        elsewhere = on_cpu
    return _run(problem, initial, schedule, chunks, (on_cpu, elsewhere), mesh)
