"""What a run saves, by name. Each output is some rows of one array, so saves know no names."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxparticles.numerics.arrays import Numbers

MOTION = ("position", "velocity", "slip", "spin")  # always the first outputs
BUILT_IN = ("acceleration", "flow_acceleration", "gradient", "forces")
FORCE, PROPERTY = "force.", "property."  # begin the names of those outputs
SQUARED_RADIUS = "squared_radius"  # the output for a radius that changes


@jax.tree_util.register_static
@dataclass(frozen=True)
class Wanted:
    """Which of the `BUILT_IN` outputs the steps must give."""

    names: tuple[str, ...] = ()
    own_forces: tuple[str, ...] = ()  # the names of the user's forces, if forces are wanted

    def __contains__(self, name: str) -> bool:
        return name in self.names

    @property
    def needs_balance(self) -> bool:
        return "acceleration" in self or "forces" in self


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The names of outputs and their shapes for one particle, in the order of their rows."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, outputs: Mapping[str, Array]) -> "Layout":
        return cls(tuple((name, values.shape[:-1]) for name, values in outputs.items()))

    @property
    def rows(self) -> dict[str, slice]:
        found, first = {}, 0
        for name, shape in self.shapes:
            found[name] = slice(first, first := first + math.prod(shape))
        return found

    def split(self, frames: Numbers, axis: int = -1) -> dict[str, Numbers]:
        """The outputs of an array that holds the rows along this axis. JAX keeps their order."""
        rows, axis = self.rows, axis % frames.ndim
        before, after = frames.shape[:axis], frames.shape[axis + 1 :]
        return OrderedDict(
            (name, frames[(slice(None),) * axis + (rows[name],)].reshape(before + shape + after))
            for name, shape in self.shapes
        )


def as_rows(outputs: Mapping[str, Array], count: int) -> tuple[Float[Array, "row n"], ...]:
    """Each output with one axis of rows, and a value for each of `count` particles."""
    spread = (jnp.broadcast_to(v, (*v.shape[:-1], count)) for v in outputs.values())
    return tuple(values.reshape(-1, count) for values in spread)


def can_jump(name: str) -> bool:
    """Whether an output changes abruptly with the velocity, by an amount that no kick tells."""
    return name == "acceleration" or name.startswith(FORCE)
