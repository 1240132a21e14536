"""The mark of arrays that have no particle axis."""

import equinox as eqx


class Shared(eqx.Module):
    """Arrays in a tile's state that belong to no particle, and so have no particle axis."""
