"""The field from which turbulence starts, kept beside a checkpoint.

`flows.isotropic` amplifies rounding as it spins up, so another kind of processor makes another
field from the same arguments. Every batch, process and resumption of a run must use one field.
"""

import equinox as eqx
import numpy as np

from jaxparticles.flows.base import Flow
from jaxparticles.flows.turbulence.isotropic import recipe_of
from jaxparticles.jobs.checkpoint import Checkpoint, Index, Piece
from jaxparticles.jobs.processes import on_first


def settled_field(
    flow: Flow, checkpoint: Checkpoint, stored: Index | None
) -> tuple[Flow, Piece | None]:
    """The flow with the field of the `stored` run, or else of process 0; and that field's file."""
    piece = None if stored is None else stored.get("field")
    if piece is None and recipe_of(flow) is not None:
        piece = on_first(lambda: checkpoint.store("field", {"velocity": np.asarray(_field(flow))}))
    if piece is None:
        return flow, None
    return eqx.tree_at(_field, flow, checkpoint.load(piece)["velocity"]), piece


def _field(flow: Flow) -> np.ndarray:
    return vars(flow)["velocity"]
