"""A random displacement after a step's move.

It is no kick, since a jump of the velocity in every step would ruin a multistep formula.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxparticles.numerics.products import Matrix, Vector


class Noise(NamedTuple):
    """The displacement of one step, and what a wall must know of the path that it stands for."""

    free: Vector  # without walls
    taken: Vector  # after any reflection
    reach: Float[Array, " n"]  # a wall that is further from either end is not touched
    # From the gap to a wall and its normal: the step's standard deviation on the way there.
    spread: Callable[[Float[Array, " n"], Vector], Float[Array, " n"]]
    # For each whole number from 0: two further random numbers between 0 and 1.
    uniform: Callable[[int], Float[Array, "2 n"]]
    velocity: Vector | None = None  # by how much it has changed the flow that the particle meets
    # The standard deviation that the step would have at a wall, from its gap, normal and rounding.
    at_wall: Callable[[Array, Vector, Array], Float[Array, " n"]] | None = None


class Mobility(NamedTuple):
    """A particle's mobility near walls, over that in open fluid."""

    matrix: Matrix
    divergence: Vector  # in 1/m, if the walls were plane
    turn: Matrix  # the matrix's change in the last step through the turning of their normals
