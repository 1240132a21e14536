"""The one call that runs an ensemble."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, at_full_precision, host_device, is_transforming
from jaxparticles.solver import layout
from jaxparticles.solver.accuracy import settled
from jaxparticles.solver.batches import BatchedRun
from jaxparticles.solver.compiled import input_mesh, run_compiled
from jaxparticles.solver.options import DEFAULT_ORDER, Options, PropertiesGiven, Record
from jaxparticles.solver.plan import Plan, make_plan
from jaxparticles.solver.report import check_history, make_result, warn_about
from jaxparticles.solver.result import Result
from jaxparticles.solver.sizing import require_memory, result_bytes
from jaxparticles.solver.windows import in_one_window
from jaxparticles.walls import Wall

_MANY_STEPS = 2**15
_SHARED = ("time", "history_error", "dt", "order", "tolerance", "_carrier", "_collisions")


def simulate(
    flow: Flow,
    fluid: Fluid,
    particles: Particles,
    times: ArrayLike,
    *,
    model: str | Model,
    walls: Sequence[Wall] | None = None,
    diffusion: Diffusion | None = None,
    collisions: Collisions | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    order: int = DEFAULT_ORDER,
    accuracy: float | None = None,
    record: Record | None = None,
    properties: PropertiesGiven | None = None,
    like: Flow | None = None,
    devices: Sequence[jax.Device] | None = None,
    tile: int | None = None,
    progress: bool = False,
) -> Result:
    """Release particles into a flow at `times[0]`, and follow them through the other `times`.

    The call works inside `jax.jit`, `jax.vmap` and `jax.grad`. The run has the precision of
    `particles.position`. It warns when it leaves the range of the model's theory.

    Args:
        flow: The undisturbed flow, such as `flows.shear()` or an `AnalyticFlow`.
        fluid: The fluid's density and viscosity, and gravity.
        particles: `Spheres`, `Bubbles` or `Tracers`.
        times: The increasing times, in s, at which the particles are saved.
        model: The name of a force model, such as "maxey-riley", or an object from
            `jaxparticles.models` for options and forces of your own.
        walls: `Wall` objects, on which the particles stick or bounce.
        diffusion: A `Diffusion`, for Brownian motion or an eddy diffusivity.
        collisions: A `Collisions`, to find where particles touch each other, and to merge them.
        dt: The largest time step, in s. It must resolve the flow, but may be far longer than the
            particles' relaxation time. The default comes from the flow's gradient at the release.
            A jet or a pulse that is thinner than a step can be missed without a warning: give a
            `dt` of at most a tenth of the time in which a particle crosses it.
        tolerance: The error allowed in the history kernel, relative to its size. The default is
            1e-5 in float64 and 1e-4 in float32. A looser one also shortens the run's start.
        order: The order of the steps, 4 or 5. In a smooth flow the fifth can reach a small error
            with half the steps, but it is stable only up to half as long a step.
        accuracy: The error in position, over the distance travelled, that nine particles in ten
            should stay within. Pilot runs then choose `dt`, `order` and `tolerance`, except those
            that are given, and warn if that error cannot be reached.
        record: What to save beside the motion, in `result.recorded`. It is a list of
            "acceleration", "flow_acceleration", "gradient" and "forces", or a dict from names of
            your own to functions of a `models.Particle`. The list may hold such a dict too.
        properties: A dict from names to the numbers that each particle carries: an `Evolving`, or
            plain numbers that stay as they are. They are always recorded.
        like: Under `jit` or `vmap`, a concrete linear flow close to the traced one. It chooses
            the default step and the history's modes, which otherwise must serve any gradient.
        devices: The devices to share the particles among, such as `jax.devices()`.
        tile: How many particles step together: by default up to 256 on a CPU, and all elsewhere.
        progress: Whether to show a progress bar, outside JAX's transformations.

    Returns:
        A `Result`, with the tracks and a status for each particle.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> bead = jp.Spheres(radius=2e-5, density=2500.0, position=np.zeros(3))
        >>> result = jp.simulate(jp.flows.shear(), water, bead, [0, 0.5, 1], model="stokes")
        >>> print(f"{result.velocity[0, -1, 2]:.2e} m/s")
        -1.31e-03 m/s
    """
    options, mesh = Options.among(locals()), layout.mesh_of(devices)
    plan = make_plan(flow, fluid, particles, times, settled(flow, fluid, particles, times, options))
    check_history(plan)
    if (sharded := input_mesh(particles)) is not None or is_transforming():
        plan = in_one_window(plan)
        initial, schedule = plan.initial(), plan.schedule(np.arange(particles.count))
        outcome = run_compiled(
            plan.problem, initial, schedule, plan.timing.chunks, sharded or mesh, tile
        )
        result = at_full_precision(make_result)(plan, outcome, initial)  # It checks the walls.
        extremes = outcome.extremes
    else:
        needed = particles.count * result_bytes(plan)
        advice = "Save fewer times or particles, or use `jaxparticles run`, which streams to disk."
        require_memory("The result", needed, advice, mesh)
        run = BatchedRun(plan, devices, tile, keeps_states=False)
        with progress_bar(plan, options, progress) as bar:
            result, extremes = _collect(plan, run, bar)
    warn_about(plan, result, extremes)
    return result


def progress_bar(plan: Plan, options: Options, show: bool) -> tqdm:
    """A bar that counts particles times chunks."""
    is_default = options.dt is None and options.accuracy is None
    if is_default and not show and plan.timing.steps > _MANY_STEPS and jax.process_index() == 0:
        # Nothing is wrong with the result, so this is no warning that a filter could raise.
        logging.getLogger("jaxparticles").warning(
            f"Running {plan.timing.steps:,} steps of {plan.timing.dt:.3g} s, as the default step "
            "asks. progress=True shows how far it is, and dt or accuracy may allow fewer steps."
        )
    return tqdm(
        total=plan.particles.count * plan.timing.chunks,
        desc=f"{plan.particles.count:,} particles, {plan.timing.steps:,} steps",
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        disable=not show or jax.process_index() > 0,
    )


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX adopts memory on a 64-byte boundary without copying it."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    first = -raw.ctypes.data % 64
    return raw[first : first + size].view(dtype).reshape(shape)


def _collect(plan: Plan, run: BatchedRun, bar: tqdm) -> tuple[Result, dict]:
    """The result, and the outcome's extremes."""
    count, arrays, extremes = plan.particles.count, dict[str, PyTree](), []
    with closing(run.sweep(paused=lambda at, chunks: bar.update(len(at.batch) * chunks))) as sweep:
        for (batch, _, _), outcome in sweep:
            part = make_result(plan, outcome, plan.initial(np.arange(batch.start, batch.stop)))
            extremes.append(outcome.extremes)
            own = {name: values for name, values in vars(part).items() if name not in _SHARED}
            if not arrays:
                arrays = jax.tree.map(lambda x: _aligned_empty((count, *x.shape[1:]), x.dtype), own)
            for whole, values in zip(*map(jax.tree.leaves, (arrays, own)), strict=True):
                layout.on_each_core(np.copyto, whole[batch.start : batch.stop], values)
    # Results stay on the host, since they may be larger than an accelerator's memory.
    host = None if jax.default_backend() == "cpu" else host_device()
    widest = jax.dtypes.canonicalize_dtype(float).itemsize
    # A time of stopping that needs float64 stays a NumPy array, where JAX would round it.
    fitting, wider = eqx.partition(arrays, lambda values: values.itemsize <= widest)
    result = replace(part, **eqx.combine(jax.device_put(fitting, host, may_alias=True), wider))
    return result, jax.tree.map(lambda *batches: np.concatenate(batches), *extremes)
