"""A box that is periodic along some of its axes."""

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.numerics.arrays import Numbers, as_numbers, known_value, namespace

LARGEST = 1e150  # beyond this, the square of a distance or a speed may overflow


def as_box(box: object) -> np.ndarray:
    """The period along each axis, which is infinite where there is none."""
    given = known_value(as_numbers("box", np.inf if box is None else box, finite=False))
    if given is None:
        raise InputError("box must be concrete: make it outside jit, vmap and grad.")
    lengths = np.asarray(given, float)
    if lengths.shape not in ((), (3,)) or not (lengths > 0).all():
        raise InputError(
            "box must be one positive length or three, with inf for an axis that is not periodic, "
            f"not {box!r:.60}."
        )
    if (np.isfinite(lengths) & (lengths > LARGEST)).any():
        raise InputError(f"box must not exceed {LARGEST:g}. Mark an axis without a period by inf.")
    return lengths * np.ones(3)


def periods_in(separation: Numbers, box: Numbers) -> Numbers:
    """By how much each vector exceeds its shortest equivalent."""
    xp = namespace(separation, box)
    return xp.where(xp.isfinite(box), box, 0) * xp.round(separation / box)
