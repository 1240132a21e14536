"""The `jaxparticles` command."""

import argparse
import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxparticles.cli import check, console, fit, inspect, kernel, plot, run
from jaxparticles.cli.cache import kept_compilations
from jaxparticles.errors import InputError
from jaxparticles.jobs.signals import Interrupted
from jaxparticles.version import __version__

# Exit codes. As in a shell, that of a stopped command is 128 plus the number of the signal.
_REFUSED, _SIGNALLED, _BROKEN_PIPE = 2, 128, 141
_NO_CACHE = "compile afresh, and keep nothing in the user's cache folder"
_OVERWRITE = "replace an existing output, once the new one is complete"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxparticles", description="Ensembles of small spheres in flows."
    )
    parser.add_argument("--version", action="version", version=f"jaxparticles {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (run, plot, kernel, fit, inspect, check):
        name, about = module.__name__.rpartition(".")[2], module.__doc__
        # An abbreviation would stop working when a later option shares its letters.
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.add_arguments(command)
        if module not in (inspect, check):  # which write nothing
            command.add_argument("--overwrite", action="store_true", help=_OVERWRITE)
        command.add_argument("--no-cache", action="store_true", help=_NO_CACHE)
        command.set_defaults(command=module.main)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, as the program `jaxparticles` does.

    Args:
        argv: The words after the program's name. The default is the command line.

    Returns:
        The exit code: 0 for success, 1 for a fit without an estimate or a check that fails, and
        2 for bad input.
    """
    arguments = _parser().parse_args(argv)
    if argv is None:  # Python would spend half a second on collecting garbage as it exits.
        atexit.register(gc.freeze)
    # On CPUs, a process that loads a program may never meet one that compiles it.
    is_joint = getattr(arguments, "distributed", False) or jax.distributed.is_initialized()
    with kept_compilations(not (arguments.no_cache or is_joint)), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.note(f"warning: {message}")
        try:
            return arguments.command(arguments)
        except BrokenPipeError:
            # Python flushes the output once more when it exits, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except (InputError, OSError) as error:
            console.error(str(error))
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            console.error("The case is too large for memory. Use fewer particles, saves or nodes.")
        except KeyboardInterrupt as stop:
            console.note(f"Stopped. {stop}".strip())
            return _SIGNALLED + (stop.number if isinstance(stop, Interrupted) else signal.SIGINT)
    return _REFUSED
