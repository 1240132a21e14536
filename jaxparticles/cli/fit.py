"""Fit a case's parameters to measured tracks."""

import argparse
import inspect

import numpy as np

from jaxparticles import settings
from jaxparticles.cli import console, machine, pictures
from jaxparticles.errors import InputError
from jaxparticles.inference import Fit, fit
from jaxparticles.inference.parameters.names import POSITION
from jaxparticles.inference.result import summary
from jaxparticles.io.cases.case import Case
from jaxparticles.io.files import free_path
from jaxparticles.io.tracks.reader import read_tracks
from jaxparticles.jobs.identity import input_files

_NO_ESTIMATE = 1  # the exit code
_UNKNOWNS = ("parameters", "per_track")
_KEYS = (*_UNKNOWNS, "estimate_position", "release", "noise", "loss", "max_iterations")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE.toml")
    parser.add_argument("tracks", metavar="TRACKS")
    parser.add_argument("--out", required=True, metavar="FIT.json")
    parser.add_argument("--plot", metavar="PICTURE.png", help="the data, the fit and the residuals")


def _options(case: Case) -> settings.Settings:
    """The keyword arguments of `fit`, from the tables [fit] and [run]."""
    options = dict(case.fit)
    settings.check_keys(options, _KEYS)
    if options.keys().isdisjoint(_UNKNOWNS):
        raise InputError('Name what to fit, as in parameters = ["flow.rate"].')
    if case.options.diffusion is not None:
        raise InputError(
            "A fit compares single tracks, and diffusion makes them random. Remove diffusion "
            "from [run]."
        )
    if case.options.collisions is not None:
        raise InputError("A fit follows each track by itself. Remove [collisions].")
    if "noise" in options:
        options["noise"] = settings.numbers("noise", options["noise"])
    if isinstance(options.get("release"), str):
        settings.choice("release", options["release"], ["first"])
    elif "release" in options:
        options["release"] = settings.numbers("release", options["release"])
    elif case.particles.release is None:
        options["release"] = case.start
    if "max_iterations" in options:
        options["max_iterations"] = settings.whole("max_iterations", options["max_iterations"], 1)
    estimated = options.get("estimate_position", True)
    held = estimated is False or (isinstance(estimated, str) and set(estimated) < set("xyz"))
    if held and not case.has_position:
        raise InputError(
            "estimate_position leaves some of the starting position as given, but [particles] "
            "has no position. Give one."
        )
    taken = inspect.signature(fit).parameters  # A fit records nothing, for one.
    return options | {name: value for name, value in vars(case.options).items() if name in taken}


def _has_estimates(result: Fit) -> bool:
    """Whether every parameter that was asked for has an estimate, in some track at least."""
    asked = [value for name, value in result.parameters.items() if not name.startswith(POSITION)]
    known = [(np.isfinite(estimate.value), estimate.per_track) for estimate in asked]
    return result.converged and all((k.any(axis=0) if own else k).all() for k, own in known)


def main(arguments: argparse.Namespace) -> int:
    case, overwrite = machine.load_case(arguments.case), arguments.overwrite
    inputs = [arguments.case, arguments.tracks, *input_files(case)]
    out, plot = free_path(arguments.out, overwrite, inputs=inputs), None
    if arguments.plot is not None:
        plot = pictures.picture_path(arguments.plot, overwrite, [*inputs, out])
    with settings.within(f"{case.path}, [fit]"):
        options = _options(case)
    with settings.within(f"{case.path}, [tracks]"):
        settings.check_keys(case.tracks, list(inspect.signature(read_tracks).parameters)[1:])
    tracks = read_tracks(arguments.tracks, **case.tracks)
    with settings.within(case.path):
        result = fit(case.flow, case.fluid, case.particles, tracks, progress=True, **options)
    result.save(out, overwrite=True)
    if plot is not None:
        pictures.save(result.plot(), plot)
    console.say(summary(result, with_warnings=False))
    return 0 if _has_estimates(result) else _NO_ESTIMATE
