"""Run a case, and write its result to a NetCDF file."""

import argparse

from jaxparticles.cli import console, machine
from jaxparticles.cli.stored import catches
from jaxparticles.collisions import EVENT
from jaxparticles.io.cases.case import Case
from jaxparticles.io.cases.walls import share
from jaxparticles.io.results.reader import open_result
from jaxparticles.jobs.processes import on_each, on_first
from jaxparticles.jobs.stream import CHECKPOINT_EVERY
from jaxparticles.jobs.to_file import run_case
from jaxparticles.solver.plan import Plan
from jaxparticles.solver.report import Tally

_EVERY = "default: %(default)g"
_NO_CHECKPOINT = "save disk; the run cannot resume or extend"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE.toml")
    parser.add_argument("--out", required=True, metavar="RESULT.nc")
    parser.add_argument("--resume", action="store_true", help="continue a run, or extend it")
    checkpoints = parser.add_mutually_exclusive_group()
    checkpoints.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help=_EVERY)
    checkpoints.add_argument("--no-checkpoint", action="store_true", help=_NO_CHECKPOINT)
    parser.set_defaults(checkpoint_every=CHECKPOINT_EVERY)
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")
    machine.add_arguments(parser)


def main(arguments: argparse.Namespace) -> int:
    machine.join_processes(arguments)
    case = on_each(lambda: machine.load_case(arguments.case))
    plan, tally = run_case(
        case,
        arguments.out,
        devices=machine.devices_for(case),
        checkpoint_every=None if arguments.no_checkpoint else arguments.checkpoint_every,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.no_progress,
        say=console.note,
    )
    caught = on_first(lambda: _caught(case, arguments.out))
    contacts = on_first(lambda: _contacts(case, arguments.out))
    console.say(_summary(plan, tally, case.options.accuracy, caught, contacts))
    for concern in tally.concerns(plan):
        console.note(f"warning: {concern}")
    console.say(f"Wrote {arguments.out}")
    return 0


def _caught(case: Case, out: str) -> dict[str, int]:
    """From the file, since a resumed run has not seen every particle."""
    if not case.options.walls:
        return {}
    with open_result(out) as dataset:
        return catches(dataset, case.tables["walls"])


def _contacts(case: Case, out: str) -> int | None:
    if case.options.collisions is None:
        return None
    with open_result(out) as dataset:
        return dataset.sizes[EVENT]


def _summary(
    plan: Plan, tally: Tally, accuracy: float | None, caught: dict[str, int], contacts: int | None
) -> str:
    ratio = f"{tally.ratio:.3g}" if tally.epsilon > 0 else "none, since epsilon is 0"
    rows = {
        "model": f"{plan.problem.model.name}, in {plan.dtype}",
        "particles": f"{plan.particles.count:,}",
        "steps": f"{plan.timing.steps:,}, of up to dt = {plan.timing.dt:.3g}",
    }
    if accuracy is not None:
        rows[f"for accuracy = {accuracy:g}"] = f"order {plan.order}, tolerance {plan.tolerance:.3g}"
    if plan.particles._has_size:
        rows["largest epsilon"] = f"{tally.epsilon:.3g}"
        rows["largest slip Reynolds number"] = f"{tally.reynolds:.3g}"
        rows["largest ratio Reynolds/epsilon"] = ratio
    if contacts is not None:
        rows["collisions"] = f"{contacts:,}"
    if caught:
        caught = caught | {"no wall": plan.particles.count - sum(caught.values())}
    rows |= {f"at {name}": share(count, plan.particles.count) for name, count in caught.items()}
    return "\n".join(f"{name:31} {value}" for name, value in rows.items())
