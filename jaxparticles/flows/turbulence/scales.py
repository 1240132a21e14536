"""What a solved flow asks of its grid and of its time step."""

import math

import numpy as np

from jaxparticles.errors import AccuracyWarning
from jaxparticles.flows.turbulence.modes import cutoff

# Runge-Kutta is stable while the fastest mode turns by less than 2.8 radians in a step.
_LARGEST_TURN = 1.7
# In forced turbulence the largest |u| + |v| + |w| is about this many times ∛(power × length).
_FORCED_SPEED = 3.9
_MOST_LINES = 256  # across each axis. More would take long, and tell little more.


def dissipation_of(field: np.ndarray, length: float, viscosity: float) -> float:
    """ν⟨A:A⟩ of a periodic field (n, n, n, 3), in m²/s³. Of a large one it takes a sample."""
    cells, some = len(field), np.s_[:: math.ceil(len(field) / _MOST_LINES)]
    squared = np.fft.fftfreq(cells, length / cells / (2 * np.pi))[:, None] ** 2
    lines = (np.fft.fft(np.moveaxis(field, axis, 2)[some, some], axis=2) for axis in range(3))
    return 3 * viscosity * sum(float((squared * abs(line) ** 2).mean()) for line in lines) / cells


def stable_step(field: np.ndarray, length: float, power: float, stirring: float = 0.0) -> float:
    """The longest step for a flow, now and once forced. Particles add the speed `stirring`."""
    mean = field.mean(axis=(0, 1, 2), dtype=float)
    speed = np.max([np.abs(plane - mean).sum(axis=-1).max() for plane in field])
    speed = max(float(speed), _FORCED_SPEED * (power * length) ** (1 / 3), stirring)
    rate = 2 * np.pi / length * cutoff(len(field)) * speed
    return _LARGEST_TURN / rate if rate else math.inf


def resolution(cells: int, length: float, viscosity: float, dissipation: float) -> float:
    """The largest wavenumber times the Kolmogorov length, which should be above 1."""
    if not dissipation > 0:
        return math.inf
    return 2 * np.pi / length * cells / 3 * (viscosity**3 / dissipation) ** 0.25


def coarse_grid(cells: int, resolved: float) -> AccuracyWarning:
    return AccuracyWarning(
        f"The grid does not resolve the Kolmogorov length: with {cells} cells its largest "
        f"wavenumber times that length is {resolved:.2g}, and should be above 1. Use "
        f"{math.ceil(cells / resolved)} cells or more, a smaller cube, or less power."
    )
