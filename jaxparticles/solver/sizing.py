"""How much memory a run takes."""

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxparticles.errors import InputError
from jaxparticles.flows.turbulence import spectral
from jaxparticles.numerics.resources import device_memory, host_memory
from jaxparticles.numerics.time_grid import CHUNK
from jaxparticles.scheme.state import is_shared
from jaxparticles.solver.layout import has_slabs, on_mesh
from jaxparticles.solver.plan import Plan

_COPIES = 4  # of a batch's state and output: before a stretch, after it, and on their way out
_HOST_BATCHES = 2**28  # bytes for the batches that a CPU has under way
_UNKNOWN_DEVICE = 2**33  # bytes, for one that does not state its memory
_FIELD_ON_HOST = 48  # numbers for each point of a split field, while a checkpoint is written
_BESIDE_SAVES = 14  # numbers of a result for each particle


def _bytes(tree: PyTree) -> int:
    """Of one particle."""
    own = (x for x in jax.tree.leaves(tree, is_leaf=is_shared) if not is_shared(x))
    return sum(x.size * x.dtype.itemsize for x in own)


def _least(size: int, mesh: Mesh | None) -> int:
    """The least size over the processes that share a run, so that they all decide alike."""
    if mesh is None or not mesh.is_multi_process:
        return size
    return int(multihost_utils.process_allgather(np.float32(size)).min())


def require_memory(what: str, needed: float, advice: str, mesh: Mesh | None = None) -> None:
    """Refuse what does not fit. With a `mesh`, every process must make this call."""
    if needed > (free := _least(host_memory().free, mesh)):
        raise InputError(
            f"{what} is too large for memory: it needs about {needed / 1e9:.3g} GB, and "
            f"{free / 1e9:.3g} GB is free. {advice}"
        )


def result_bytes(plan: Plan) -> int:
    """The size of one particle's result."""
    more = sum(np.prod(f.shape, dtype=int) for f in plan.recording.functions.values())
    numbers = (plan.shapes.state.saves.frames.size + more) * len(plan.saves) + _BESIDE_SAVES
    return int(numbers) * plan.dtype.itemsize


def state_bytes(plan: Plan) -> int:
    """What one particle carries from chunk to chunk, apart from its saves."""
    return _bytes(plan.shapes.state) - _bytes(plan.shapes.state.saves.frames)


def working_bytes(plan: Plan) -> int:
    """The memory that one particle takes while its batch runs."""
    state = plan.shapes.state
    nodes = 2 * CHUNK * _bytes((state.saves.recent, state.trails)) // len(state.saves.recent)
    numbers = sum(part.working_numbers for part in plan.problem.parts)
    numbers += 0 if plan.shares_schedule else 20 * len(plan.saves)
    return (
        _COPIES * (state_bytes(plan) + result_bytes(plan)) + nodes + numbers * plan.dtype.itemsize
    )


def most_waiting(plan: Plan, mesh: Mesh | None, on_cpu: bool) -> int:
    """The particles that may wait for the next window at once. An accelerator holds one batch."""
    each = state_bytes(plan) + result_bytes(plan)
    return _least(host_memory().total // 8, mesh) // each if on_cpu else 0


def largest_batch(plan: Plan, mesh: Mesh | None, device: jax.Device) -> int:
    """The most particles that one device should hold at once; the same in every process."""
    each = working_bytes(plan)
    require_memory("The track of one particle", each, "Save fewer times.", mesh)
    each_number = plan.problem.shared_points * plan.dtype.itemsize
    field, advice = spectral.NUMBERS * each_number, "Use fewer cells, or float32."
    if has_slabs(on_mesh(plan.problem, mesh)) and mesh is not None:
        require_memory("The host's copy of the flow", _FIELD_ON_HOST * each_number, advice, mesh)
        field = field * (len(mesh.local_devices) if device.platform == "cpu" else 1) // mesh.size
    if device.platform == "cpu":
        if field:
            require_memory("The flow", field, advice, mesh)
        # Every batch solves the flow again, so there should be few.
        memory = host_memory().free // 2 if field or plan.problem.is_coupled else _HOST_BATCHES
    else:
        local = device if mesh is None else mesh.local_devices[0]
        limit = _least(device_memory(local) or 0, mesh)
        if field > limit > 0:
            raise InputError(
                f"The flow is too large for the memory of {device.device_kind}: it needs about "
                f"{field / 1e9:.3g} GB on each device, and there are {limit / 1e9:.3g} GB. Use "
                "fewer cells, float32, or split=True with more devices."
            )
        memory = (limit - field if limit else _UNKNOWN_DEVICE) // 2
    # Every host receives the whole batch's output.
    memory = _least(min(memory, host_memory().total // (1 if mesh is None else mesh.size)), mesh)
    if plan.problem.is_coupled:
        share = -(-plan.particles.count // (1 if mesh is None else mesh.size))
        if share * each > 2 * memory:
            raise InputError(
                f"Particles that collide or push on the flow must all be in memory at once, which "
                f"needs about {share * each / 1e9:.3g} GB on each device, and there are "
                f"{2 * memory / 1e9:.3g} GB. Save fewer times, use fewer particles and a larger "
                "parcel, or use more devices."
            )
        return share
    return 1 << max((memory // each).bit_length() - 1, 0)
