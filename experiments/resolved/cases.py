"""A sphere with a prescribed slip, in a strain or a rotation that swings: resolved, and modelled.

The fluid's density and viscosity are 1. `tests/reference/resolved_*.json` hold such cases.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxparticles as jp
from experiments.resolved.solver import Mesh, force_in_rotation, force_in_strain

SAVES = 21
_VANISHING = 1e-4
_STRAIN, _ROTATION = np.diag([-0.5, -0.5, 1.0]), np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])


class Case(NamedTuple):
    """The flow's rate is r₀ + r₁ sin r₂t, and the slip is speed · tanh²t · (1 + u₁ sin u₂t)."""

    radius: float
    end: float
    slip: tuple[float, float]
    speed: float = 0.0  # which stands for a slip that vanishes
    strain: tuple[float, float, float] | None = None
    rotation: tuple[float, float, float] | None = None

    @classmethod
    def of(cls, table: dict) -> "Case":
        return cls(**{key: value for key, value in table.items() if key in cls._fields})

    @property
    def rates(self) -> tuple[float, float, float]:
        return self.strain or self.rotation or (0, 0, 0)

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, SAVES)

    def slip_at(self, t: float, xp: object = np) -> float:
        swing, frequency = self.slip
        return (self.speed or _VANISHING) * xp.tanh(t) ** 2 * (1 + swing * xp.sin(frequency * t))

    @property
    def reynolds(self) -> float:
        """The largest a|u|/ν."""
        return self.radius * abs(self.slip_at(np.linspace(0, self.end, 500))).max()


def resolved(case: Case) -> np.ndarray:
    """The force from the Navier-Stokes equations: along z in a strain, or along x and y."""
    a, (mean, swing, frequency) = case.radius, case.rates
    # In the solver's units the radius is 1, so that times are in a².
    histories = (
        lambda t: a**2 * (mean + swing * np.sin(frequency * a**2 * t)),
        lambda t: a * case.slip_at(a**2 * t),
        lambda t: a**3 * case.slip_at(a**2 * t + 1e-20j).imag / 1e-20,
    )
    reach = case.speed * case.end + np.sqrt(case.end) * 25
    steps = (SAVES - 1) * int(np.clip(40 * case.speed / a, 150, 500))
    solve = force_in_rotation if case.rotation else force_in_strain
    return solve(*histories, case.end / a**2, Mesh(steps, 3 + 2 * reach / a))[
        :: steps // (SAVES - 1)
    ]


def _swinging(x: jax.Array, t: jax.Array, parameters: tuple) -> jax.Array:
    pattern, (mean, swing, frequency) = parameters
    return (mean + swing * jnp.sin(frequency * t)) * (pattern * x).sum(axis=1)


def modelled(case: Case, model: object) -> np.ndarray:
    """The same force from a model."""
    pattern, axis = (_ROTATION, np.eye(3)[0]) if case.rotation else (_STRAIN, np.eye(3)[2])
    flow = jp.AnalyticFlow(_swinging, (pattern, np.array(case.rates, float)))
    given = flow, jp.Fluid(1.0, 1.0), case.radius, case.times
    with warnings.catch_warnings(action="ignore", category=jp.RangeWarning):
        force = jp.loads(*given, slip=lambda t: case.slip_at(t, jnp) * axis, model=model).force
    return np.asarray(force[:, :2] if case.rotation else force[:, 2])


def error(found: np.ndarray, right: np.ndarray) -> float:
    """The largest, over the largest force. The first tenth of the run is left out."""
    return float(abs(found - right)[2:].max() / abs(np.array(right))[2:].max())
