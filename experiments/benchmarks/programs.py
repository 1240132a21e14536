"""The compiled program that a plain run would call, and the memory that it sets aside."""

from collections.abc import Callable
from contextlib import suppress
from unittest import mock

from jax.stages import Compiled

from jaxparticles.solver import tiling


class _Found(Exception):
    pass


def program_of(run: Callable[[], object]) -> Compiled:
    """Of a run that is short enough to be one call. It is compiled, and not run."""
    found = []

    def call(self: tiling.Tiling, function: Callable, *given: object) -> None:
        lowered = tiling._compiled(self.on_cpu).lower(function, self.mesh, *given)
        found.append(lowered.compile().compiled)
        raise _Found

    with mock.patch.object(tiling.Tiling, "call", call), suppress(_Found):
        run()
    return found[0]


def device_bytes(program: Compiled) -> int:
    used = program.memory_analysis()
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
