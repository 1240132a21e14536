"""What the steps of reading a velocity share: the user's request, and the field that results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.sources.contents import Variable
from jaxparticles.numerics.resources import host_memory

Found = dict[str, Variable]  # by role
# The file's numbers, the field, the stacked array and the flow's table coexist for a moment.
_COPIES = 4


@dataclass(frozen=True)
class Request:
    """The options of `read_flow` that concern each single source."""

    select: Mapping[str, object]
    origin: Mapping[str, float]
    order: str | None
    mask_zeros: bool | None
    periodic: frozenset[str]  # the file's axes that are
    is_series: bool
    has_times: bool  # the user gives the times, so the file's need no unit
    spacing: Mapping[str, float]  # by the file's axes; empty if it was not given

    @property
    def defers_time(self) -> bool:
        """Whether times are selected only once all the sources are joined."""
        return self.is_series or self.has_times


@dataclass(frozen=True)
class Field:
    """Velocity in SI units along the file's own axes, with z upwards and NaN where masked."""

    coordinates: dict[str, np.ndarray]  # some of t, x, y and z, in the order of the arrays
    velocity: dict[str, np.ndarray]  # some of u, v and w
    start: Fraction | None = None  # the time that t counts from, if the file tells it
    select_time: object = None  # the user's selection of times, if it has yet to be made
    counts_frames: bool = False  # whether frame_rate scaled the times
    is_displacement: bool = False  # whether the vectors are distances between two images


def require_room(where: str, shape: list[int], components: int) -> None:
    needed = _COPIES * 8 * components * math.prod(shape)
    if needed > host_memory().total:
        raise InputError(
            f"The {' × '.join(map(str, shape))} nodes of {where} need about {needed / 2**30:.0f} "
            "GiB, more than the memory here. Keep a part of them with `select`."
        )
