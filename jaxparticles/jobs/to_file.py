"""The two ways to stream a run to a file: from arguments, and from a case."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax

from jaxparticles import settings
from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.io.cases.case import Case, flow_files
from jaxparticles.io.cases.walls import wall_files
from jaxparticles.io.files import output_path
from jaxparticles.io.results.layout import recorded_columns
from jaxparticles.io.text.decoding import FilePath
from jaxparticles.jobs.identity import (
    arguments_identity,
    case_identity,
    identity_of,
    input_files,
)
from jaxparticles.jobs.stream import CHECKPOINT_EVERY, Job, stream
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import ArrayLike, is_transforming
from jaxparticles.solver.options import DEFAULT_ORDER, Options, PropertiesGiven, Record
from jaxparticles.solver.plan import Plan, make_plan
from jaxparticles.solver.report import Tally
from jaxparticles.statistics.reductions import Output
from jaxparticles.walls import Wall


def simulate_to_file(
    path: FilePath,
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
    devices: Sequence[jax.Device] | None = None,
    output: Mapping[str, object] | None = None,
    checkpoint_every: float | None = CHECKPOINT_EVERY,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Run `simulate`, and stream the result to a NetCDF file that may be larger than memory.

    The run keeps checkpoints beside the file, so that it can be resumed or extended. Open the
    file with `read_result` or with xarray.

    Args:
        path: The file to write.
        flow: The undisturbed flow.
        fluid: The fluid's density and viscosity, and gravity.
        particles: `Spheres`, `Bubbles` or `Tracers`.
        times: The increasing times, in s, at which the particles are saved.
        model: The force model, as in `simulate`.
        walls: `Wall` objects, on which the particles stick or bounce.
        diffusion: A `Diffusion`, for Brownian motion or an eddy diffusivity.
        collisions: A `Collisions`, as in `simulate`. The file then holds the contacts.
        dt: The largest time step, in s, as in `simulate`.
        tolerance: The relative error allowed in the history kernel, as in `simulate`.
        order: The order of the steps, 4 or 5, as in `simulate`.
        accuracy: The error to choose those three for, as in `simulate`.
        record: What to save beside the motion, as in `simulate`.
        properties: The numbers that each particle carries, as in `simulate`.
        devices: The devices to share the particles among.
        output: The keys of a case's [output] table: `tracks`, `moments`, `histograms` and `pairs`
            say what to keep, and `reference_date` gives the date of t = 0. What is recorded goes
            by the names of its variables in the file, such as "acceleration_x".
        checkpoint_every: The seconds of wall time between checkpoints. With None the run keeps no
            state, and can be neither resumed nor extended.
        resume: Go on from the checkpoint, or extend a finished run to later `times`.
        overwrite: Replace an existing file, once the new one is complete.
        progress: Whether to show a progress bar.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> bead = jp.Spheres(radius=2e-5, density=2500.0, position=np.zeros(3))
        >>> flow, times = jp.flows.shear(), [0, 0.5, 1]
        >>> jp.simulate_to_file("bead.nc", flow, water, bead, times, model="stokes")
        >>> jp.read_result("bead.nc").position.shape
        (1, 3, 3)
    """
    options = Options.among(locals())
    if is_transforming():
        raise InputError("simulate_to_file writes a file, so call it outside jit, vmap and grad.")
    out = output_path(path)
    table = settings.as_table("output", {} if output is None else output)
    first = make_plan(flow, fluid, particles, times, options)
    kept = Output.read(table, flow, recorded_columns(first), particles)
    identity = arguments_identity(flow, fluid, options, first)
    identity |= identity_of(collisions=_what_counts(options.collisions))
    job = Job(
        out=out,
        inputs=(flow, fluid, particles),
        options=options,
        times=first.saves[:, 0],
        identity=identity,
        output=kept,
        devices=devices,
        resume=resume,
        overwrite=overwrite,
        checkpoint_every=_interval(checkpoint_every, resume),
        progress=progress,
    )
    plan, tally = stream(job)
    for concern in tally.concerns(plan):
        warnings.warn(concern, stacklevel=2)


def _what_counts(collisions: Collisions | None) -> dict[str, object]:
    """For a run's identity. The room for events does not change them."""
    if collisions is None:
        return {}
    box = None if collisions.box is None else collisions.box.tolist()
    return {k: v for k, v in vars(collisions).items() if k != "capacity"} | {"box": box}


def _interval(seconds: float | None, resume: bool) -> float | None:
    if seconds is None:
        if resume:
            raise InputError("A run that resumes must keep checkpoints: leave them on.")
        return None
    if settings.number("The time between checkpoints", seconds) < 0:
        raise InputError(f"The time between checkpoints must not be negative, but is {seconds}.")
    return float(seconds)


def run_case(
    case: Case,
    path: FilePath,
    *,
    devices: Sequence[jax.Device] | None,
    checkpoint_every: float | None,
    resume: bool,
    overwrite: bool,
    progress: bool,
    say: Callable[[str], None],
) -> tuple[Plan, Tally]:
    """Run a case to a file, which also holds the case's text and its relative path."""
    if case.times is None:
        raise InputError(f"{case.path}, [run]: The key 'end' is missing. Give end, or times.")
    if not case.has_position:
        raise InputError(f"{case.path}, [particles]: The key 'position' is missing.")
    inputs, recorded = (case.flow, case.fluid, case.particles), {}
    if case.options.record or case.options.properties or case.options.collisions:
        recorded = recorded_columns(make_plan(*inputs, case.times, case.options))
    with settings.within(f"{case.path}, [output]"):
        output = Output.read(case.output, case.flow, recorded, case.particles)
    out = output_path(path, inputs=[case.path, *input_files(case)])
    precision = jax.dtypes.canonicalize_dtype(case.particles.position.dtype).name
    identity = case_identity(case) | identity_of(run={"precision": precision})
    identity |= identity_of(collisions=_what_counts(case.options.collisions))
    attributes = {"case": case.text, "case_file": _relative_path(out.parent, case.path)}
    of_flow = flow_files(case.tables["flow"], case.path.parent)
    of_walls = wall_files(case.tables.get("walls", []), case.path.parent)
    for name, keys in (("flow", of_flow), ("wall", of_walls)):
        if digests := [
            file["sha256"] for file in map(identity.get, keys) if isinstance(file, dict)
        ]:
            attributes[f"{name}_file_sha256"] = " ".join(digests)
    job = Job(
        out=out,
        inputs=inputs,
        options=case.options,
        times=case.times,
        identity=identity,
        output=output,
        devices=devices,
        resume=resume,
        overwrite=overwrite,
        checkpoint_every=_interval(checkpoint_every, resume),
        progress=progress,
        attributes=attributes,
        say=say,
    )
    return stream(job)


def _relative_path(folder: Path, file: Path) -> str:
    target = file.parent.resolve() / file.name
    try:
        return os.path.relpath(target, folder.resolve()).replace(os.sep, "/")
    except ValueError:  # on another drive
        return target.as_posix()
