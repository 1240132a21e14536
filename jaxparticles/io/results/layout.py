"""What a new result file holds, and how much room a run needs."""

from datetime import UTC, datetime

import equinox as eqx
import jax
import numpy as np

from jaxparticles.collisions import CollisionEvents
from jaxparticles.flows.linear import AnyLinearFlow
from jaxparticles.flows.turbulence.carrier import Carrier
from jaxparticles.io.results.writer import Variables, track_variables
from jaxparticles.settings import Settings
from jaxparticles.solver.layout import join
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.report import Tally, make_result
from jaxparticles.solver.result import Result
from jaxparticles.solver.sizing import result_bytes, state_bytes
from jaxparticles.solver.variables import PER_PARTICLE, WAKE, Column, columns_in
from jaxparticles.statistics.reductions import Output, Sums
from jaxparticles.status import Status
from jaxparticles.version import __version__

_FIELD_IN_CHECKPOINTS = 38  # numbers for each point: two checkpoints at once, and the first field
_HEADERS = 2**17  # bytes for the names and attributes of the variables, and for the index


def reduced_variables(
    plan: Plan,
    output: Output,
    sums: Sums,
    tally: Tally,
    carrier: Carrier | None,
    collisions: CollisionEvents | None,
) -> Variables:
    """The variables that are known only at the end. Without tracks, they include the extremes."""
    variables = output.variables(sums) if output.reduces else {}
    variables |= {} if carrier is None else carrier._variables()
    variables |= {} if collisions is None else collisions._variables()
    if not output.tracks:
        wake = [name for name in WAKE if name in plan.shapes.outcome.checks]
        for name in ("epsilon", "reynolds", "ratio", "step_error", *wake):
            about = {"long_name": (PER_PARTICLE | WAKE)[name][0], "units": "1"}
            variables[f"largest_{name}"] = (), np.array(vars(tally)[name]), about
        # A run may be filling a file that was laid out before there were walls, or outlets.
        listed = [s for s in Status if s < Status.DEPOSITED or s in plan.problem.halts_as]
        counts = np.array([tally.statuses[status] for status in listed], np.int64)
        about = {"long_name": "particles by status: " + " ".join(s.name.lower() for s in listed)}
        variables["status_count"] = ("status_code",), counts, about
        if walls := [w for part in plan.problem.parts for w in part.boundaries]:
            counts = np.array([tally.walls[number] for number in range(len(walls))], np.int64)
            about = {"long_name": "particles that each wall stopped"}
            variables["wall_count"] = ("wall_number",), counts, about
        variables |= output.fates(sums, listed, len(walls))
    return variables


def _blank_result(plan: Plan) -> Result:
    """That of one particle, with zeros for its outcome."""
    zeros = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), plan.shapes.outcome)
    outcome = join(zeros, 1, np)
    # The shapes are those of one save.
    outputs = jax.tree.map(lambda x: x.repeat(len(plan.saves), 1), outcome.outputs)
    shared = outcome.shared and eqx.tree_at(
        lambda s: s.saves.frames, outcome.shared, replace_fn=lambda x: x.repeat(len(plan.saves), 1)
    )
    return make_result(
        plan, outcome._replace(outputs=outputs, shared=shared), plan.initial(np.arange(1))
    )


def recorded_columns(plan: Plan) -> dict[str, Column]:
    """The variables for what a run records."""
    records = plan.recording.shown or plan.recording.functions or plan.properties
    return columns_in(_blank_result(plan).recorded) if records else {}


def blank_file(plan: Plan, output: Output) -> tuple[Variables, Variables, Variables, Settings]:
    """The times, the tracks of one particle, the reductions of none, and the attributes."""
    result, saves = _blank_result(plan), len(plan.saves)
    dataset = result.to_xarray()
    attributes = dataset.attrs | {
        "source": f"jaxparticles {__version__}",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {dataset.attrs['history']}",
        "model": plan.problem.model.name,
    }
    if isinstance(plan.problem.flow, AnyLinearFlow):
        attributes["gradient"] = np.asarray(plan.problem.flow.gradient, float).ravel()
    if not output.tracks:
        del attributes["featureType"]
        attributes["title"] = "Statistics of small spheres in a flow"
    if output.reference_date is not None:
        since = {"units": f"seconds since {output.reference_date}"}
        since |= {"calendar": "proleptic_gregorian", "units_metadata": "leap_seconds: none"}
        dataset["time"].attrs |= since | {"standard_name": "time", "axis": "T"}
        dataset["stop_time"].attrs |= since
    time = {"time": (("obs",), dataset["time"].values, dataset["time"].attrs)}
    tracks = track_variables(dataset, 0) if output.tracks else {}
    sums = output.no_sums(saves)
    reduced = reduced_variables(plan, output, sums, Tally(), result.carrier, result.collisions)
    if result.collisions is not None and output.reference_date is not None:
        reduced["collision_time"][2].update(since)
    return time, tracks, reduced, attributes


def disk_bytes(plan: Plan, output: Output, keeps_state: bool) -> int:
    """The size of the result and its checkpoint at the end of a run."""
    saves, size = len(plan.saves), plan.dtype.itemsize
    each = result_bytes(plan) + 8 if output.tracks else 0
    if output.pairs is not None:
        # Positions, velocities and a radius that changes wait on disk for the last particle.
        each += (6 + any(c.name == "radius" for c in output.recorded.values())) * saves * size
    if keeps_state:
        each += state_bytes(plan)
    field = plan.problem.shared_points * (_FIELD_IN_CHECKPOINTS if keeps_state else 3) * size
    return plan.particles.count * each + field + 3 * output.reduced_bytes(saves) + _HEADERS
