"""A run that streams to a file, with checkpoints."""

import copy
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path

import jax
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.io.files import exists_already, put_in_place, require_disk, writing
from jaxparticles.io.results import writer
from jaxparticles.io.results.layout import blank_file, disk_bytes
from jaxparticles.jobs import resume, snapshot
from jaxparticles.jobs.checkpoint import Checkpoint, Index, Piece, new_id
from jaxparticles.jobs.first_field import settled_field
from jaxparticles.jobs.identity import Identity, differences, identity_of
from jaxparticles.jobs.processes import largest, on_first
from jaxparticles.jobs.recorder import Recorder, tally_of
from jaxparticles.jobs.signals import Interrupted, held_signals
from jaxparticles.matter import Fluid, Particles
from jaxparticles.solver.accuracy import settled
from jaxparticles.solver.batches import BatchedRun, Progress
from jaxparticles.solver.layout import mesh_of, platform_of
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import Plan, make_plan
from jaxparticles.solver.report import Tally, check_history, flow_concerns
from jaxparticles.solver.simulate import progress_bar
from jaxparticles.solver.sizing import require_memory
from jaxparticles.statistics.reductions import Output

CHECKPOINT_EVERY = 60.0
_COPIES_OF_SUMS = 4
_PAIRING_BYTES = 300  # for each particle, while the pairs of one save are counted
_MANY_SAVES = 200_000  # from here on, the wait for the progress bar is noticeable
_DETERMINISTIC = "--xla_gpu_deterministic_ops=true"
_LOG_INTERVAL = 10.0  # seconds between reports of progress to a file


@dataclass(frozen=True, kw_only=True)
class Job:
    """A run, and how to store it."""

    out: Path
    inputs: tuple[Flow, Fluid, Particles]
    options: Options
    times: np.ndarray
    identity: Identity
    output: Output
    devices: Sequence[jax.Device] | None
    resume: bool
    overwrite: bool
    checkpoint_every: float | None
    progress: bool
    attributes: dict[str, str] = field(default_factory=dict)
    say: Callable[[str], None] = lambda text: None


def stream(job: Job) -> tuple[Plan, Tally]:
    """Run a job to its end. Until then, a file at its path stays as it is."""
    needed = _COPIES_OF_SUMS * job.output.reduced_bytes(len(job.times))
    require_memory("The reduction", needed, "Use fewer bins or saves.", mesh_of(job.devices))
    if len(job.times) >= _MANY_SAVES:
        job.say(
            f"Preparing {len(job.times):,} saves, which takes a while. Saves are interpolated "
            "between the steps, so more of them add no accuracy: dt sets that."
        )
    checkpoint = Checkpoint(job.out)
    if job.resume and job.output.species and on_first(lambda: _lacks_species(checkpoint)):
        # Earlier versions passed over a file's column of species. Any other change is refused.
        particles = copy.copy(job.inputs[2])
        vars(particles)["species"] = None
        job = replace(
            job, inputs=(*job.inputs[:2], particles), output=replace(job.output, species=None)
        )
    # The record has entries of its own.
    kept = {key: value for key, value in vars(job.output).items() if key != "recorded"}
    identity = job.identity | identity_of(output=kept, start=job.times[0])
    _require_one_case(identity | identity_of(times=job.times))
    with ExitStack() as stack:

        def look() -> Index | None:
            stack.enter_context(checkpoint.held())
            if job.resume:
                return resume.resumable(checkpoint, identity, job.times, job.overwrite)
            if not job.overwrite:
                resume.check_fresh_start(checkpoint)
            return None

        stored = on_first(look)
        goes_on = stored is not None and np.array_equal(stored["times"], job.times)
        # A longer run takes the place of the one that it extends.
        may_replace = job.overwrite or stored is not None and (stored["may_replace"] or not goes_on)
        with writing(job.out):
            flow, first_field = settled_field(job.inputs[0], checkpoint, stored)
        job = replace(job, inputs=(flow, *job.inputs[1:]))
        plan, stored = _plan(job, stored, goes_on)
        check_history(plan)
        job.output.check(plan)
        if job.output.pairs is not None:
            needed = _PAIRING_BYTES * plan.particles.count
            require_memory(
                "The count of pairs", needed, "Use fewer particles.", mesh_of(job.devices)
            )
        run = BatchedRun(plan, job.devices, batch=None if stored is None else stored["batch_size"])
        if stored is not None and goes_on:
            index = stored
        else:
            begun = job, checkpoint, run, identity, may_replace, stored, first_field
            index = on_first(lambda: _begin(*begun))

        if resume.is_complete(index):
            job.say("The run is complete already. To extend it, raise its end.")
            tally = tally_of(index)
        else:
            recorder = Recorder(checkpoint, index, run, job.output, job.checkpoint_every)
            if job.resume:
                job.say(_origin(index, recorder.done, goes_on))
            if stored is not None:
                _warn_of_varying_sums(plan, job.devices)
            _sweep(job, recorder)
            tally = recorder.tally
            for concern in flow_concerns(plan, recorder.carrier):
                warnings.warn(concern, stacklevel=3)
        on_first(lambda: _deliver(job, checkpoint, index, may_replace))
    return plan, tally


def _lacks_species(checkpoint: Checkpoint) -> bool:
    return {run["identity"].get("output.species") for run in checkpoint.runs()} == {None}


def _require_one_case(identity: Identity) -> None:
    changed = differences(on_first(lambda: identity), identity)
    if largest(bool(changed))[0]:
        detail = f": in process 0, {changed}" if changed else ""
        raise InputError(f"The processes were given different cases{detail}. Give each the same.")


def _plan(job: Job, stored: Index | None, goes_on: bool) -> tuple[Plan, Index | None]:
    """The plan, and the stored run if it can serve that plan."""
    given, options = (*job.inputs, job.times), job.options
    if stored is not None and (goes_on or resume.can_extend(stored, job.times)):
        description = stored["description"]
        timing, kept = snapshot.timing_of(description), options
        if options.accuracy is not None:
            order, tolerance = description["order"], description["tolerance"]
            kept = replace(options, dt=timing.dt, order=order, tolerance=tolerance)
            if not goes_on:  # This only warns if the longer run misses the accuracy.
                settled(*given, kept, "An extended run keeps its step: start again to shorten it.")
        plan = make_plan(*given, kept, timing=timing)
        try:
            snapshot.mode_maps(plan, description)
            return plan, stored
        except snapshot.HistoryMismatch as error:
            resume.from_the_release(str(error))
    if options.accuracy is not None:  # Other processes might round their way to another choice.
        chosen = on_first(lambda: attrgetter("dt", "order", "tolerance")(settled(*given, options)))
        options = replace(options, dt=chosen[0], order=chosen[1], tolerance=chosen[2])
    return make_plan(*given, options), None


def _begin(
    job: Job,
    checkpoint: Checkpoint,
    run: BatchedRun,
    identity: Identity,
    may_replace: bool,
    earlier: Index | None,
    first_field: Piece | None,
) -> Index:
    """Make room for the whole result, and write the first checkpoint."""
    plan, keeps_state = run.plan, job.checkpoint_every is not None
    advice = (
        "Save fewer times or particles, save only moments or histograms, or keep no checkpoint."
    )
    if earlier is None and any(checkpoint.folder.glob("index.json")):
        advice += f" The run in {checkpoint.folder} is kept until the new one is complete."
    require_disk(job.out.parent, disk_bytes(plan, job.output, keeps_state), advice)
    time, tracks, reduced, attributes = blank_file(plan, job.output)
    index = Index(
        run_id=new_id(),
        identity=identity,
        times=job.times.tolist(),
        description=snapshot.describe(plan),
        batch_size=run.batch_size,
        may_replace=may_replace,
        finished=[],
        running=[],
        sums=None,
        tally={},
        track_names=list(tracks),
        reduced_names=list(reduced),
        reduced_crc=None,
        earlier=earlier,
    )
    if first_field is not None:
        index["field"] = first_field
    attributes |= job.attributes | {"run_id": index["run_id"]}
    with writing(job.out):
        variables = time | tracks | reduced
        writer.create(checkpoint.partial(index), variables, plan.particles.count, attributes)
        if keeps_state:
            checkpoint.commit(index)
    return index


def _warn_of_varying_sums(plan: Plan, devices: Sequence[jax.Device] | None) -> None:
    is_fixed = _DETERMINISTIC.removesuffix("=true") in os.environ.get("XLA_FLAGS", "")
    if plan.problem.pushes_flow and platform_of(mesh_of(devices)) == "gpu" and not is_fixed:
        warnings.warn(
            "A GPU adds up the particles' push in a varying order, so this run will differ from "
            "an unbroken one by rounding, which turbulence amplifies. For runs that repeat "
            f"exactly, set XLA_FLAGS={_DETERMINISTIC} from their start.",
            stacklevel=4,
        )


def _origin(index: Index, done: int, goes_on: bool) -> str:
    if goes_on:
        under_way = sum(len(b) for b in resume.cut(index, ()) if resume.paused_in(index, b))
        return f"Resuming, with {done:,} particles finished and {under_way:,} under way."
    if index["earlier"] is not None:
        return f"Extending the run from t = {index['earlier']['times'][-1]:g}."
    return "Starting from the release."


def _sweep(job: Job, recorder: Recorder) -> None:
    run = recorder.run
    batches = resume.cut(recorder.index, run.batches)
    begin = resume.starter(recorder.checkpoint, recorder.index, run)

    def paused(progress: Progress, chunks: int) -> None:
        bar.update(len(progress.batch) * chunks)
        recorder.pause(progress)
        stop_or_save()

    def stop_or_save() -> None:
        number, due = largest(signalled(), recorder.is_due)
        if number:
            raise Interrupted(number)
        if due:
            recorder.save()

    with held_signals() as signalled, progress_bar(run.plan, job.options, job.progress) as bar:
        bar.n = bar.last_print_n = bar.initial = recorder.done * run.plan.timing.chunks
        if not sys.stderr.isatty():
            bar.mininterval = _LOG_INTERVAL
        try:
            with closing(run.sweep(batches, begin, paused)) as sweep:
                for progress, outcome in sweep:
                    recorder.add(progress, outcome)
            if job.output.pairs is not None:
                bar.close()
                if job.progress:
                    job.say("Counting the pairs.")
            for _ in recorder.count_pairs():
                stop_or_save()
        except Interrupted as stop:
            if job.checkpoint_every is None:
                raise
            recorder.save()
            message = f"The checkpoint is in {recorder.checkpoint.folder}: go on with --resume."
            raise Interrupted(stop.number, message) from None
        recorder.complete()


def _deliver(job: Job, checkpoint: Checkpoint, index: Index, may_replace: bool) -> None:
    if checkpoint.partial(index).exists():
        if checkpoint.out.exists() and not may_replace:
            raise exists_already(checkpoint.out)
        with writing(checkpoint.out):
            put_in_place(checkpoint.partial(index), checkpoint.out)
            if job.checkpoint_every is None:
                checkpoint.discard()
