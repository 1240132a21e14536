"""Schonberg and Hinch's problem: the flow that a stresslet drives in a channel, with inertia.

Lengths are in widths, the channel's flow is U = 1 − 4z², and R is its Reynolds number. A sphere at
z₀ resists the strain with the stresslet (10π/3) a³ U′(z₀). For each wave (k cos φ, k sin φ) along
the walls, the velocity across them is in proportion to the g that solves Orr and Sommerfeld's

    (D² − k²)² g − iRk cos φ [(U − U(z₀)) (D² − k²) − U″] g = δ″ + k²δ,

with g = g′ = 0 at the walls. The sum of the waves at z₀ is the speed at which the sphere drifts.

Galerkin's method turns this into (A − iRk cos φ B) g = b. The eigenvalues of A⁻¹B then give the
integral over φ in closed form, so one solve serves every Reynolds number.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial, chebyshev, legendre

from jaxparticles.numerics.arrays import Numbers, namespace

MOST_REYNOLDS = 3000.0

_MODES = 20  # polynomials on each side of the sphere
_DECAY = 12.0  # a wave is followed this many times 1/k from the sphere
_SPACING = 0.3  # of ln k
_HEIGHTS, _REYNOLDS_NUMBERS = 28, 24  # terms of the series
_KNEE = 30.0  # The lift changes as R² below this, and evenly in ln R above it.


def _basis(modes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's nodes and weights from the sphere at 0 to a wall at 1, and (derivative, node, shape).

    The first shape has a value at the sphere, the second a slope, and the others neither.
    """
    shapes: list = [Polynomial([1, 0, -3, 2]), Polynomial([0, 1, -2, 1])]
    for n in range(2, modes + 2):
        shapes.append(Legendre.basis(n, [0, 1]).integ(2, lbnd=0) * np.sqrt(2 * n + 1))
    nodes, weights = legendre.leggauss(modes + 6)
    nodes = (nodes + 1) / 2
    values = [[shape.deriv(order)(nodes) for shape in shapes] for order in range(3)]
    return nodes, weights / 2, np.swapaxes(values, 1, 2)


def _matrices(height: float, k: np.ndarray, basis: tuple) -> tuple[np.ndarray, np.ndarray]:
    """A and B for each k. The last column is a shape with the kink that δ″ puts into g."""
    nodes, weights, shapes = basis
    modes, k = shapes.shape[-1] - 2, k[:, None, None]
    viscous, inertial = np.zeros((2, len(k), 2 * modes + 3, 2 * modes + 3))
    for side, first in ((-1, 2), (1, 2 + modes)):
        span = side * np.minimum(0.5 - side * height, _DECAY / k)
        # The two sides share the value and the slope at the sphere.
        own = np.r_[0, 1, first : first + modes]
        scale = np.where(np.arange(modes + 2) == 1, span, 1)
        g, slope, bend = (shapes[order] * scale / span**order for order in range(3))
        weight = abs(span) * weights[:, None]
        relative = 4 * height**2 - 4 * (height + span * nodes[:, None]) ** 2
        a = bend.mT @ (weight * bend) + 2 * k**2 * slope.mT @ (weight * slope)
        a += k**4 * g.mT @ (weight * g)
        b = g.mT @ (weight * (relative * (bend - k**2 * g) + 8 * g))
        for whole, part in ((viscous, a), (inertial, b)):
            whole[:, own[:, None], own] += part
            if side == 1:
                whole[:, own, -1] = part[:, :, 1]
    return viscous[:, :-1], inertial[:, :-1]


def _poles(height: float, k: np.ndarray, basis: tuple) -> tuple[np.ndarray, np.ndarray]:
    """c and λ, such that inertia adds Σ iβc/(1 − iβλ) to g(z₀), where β = Rk cos φ."""
    viscous, inertial = _matrices(height, k, basis)
    # In these variables A is the identity, which keeps the eigenvectors well apart.
    root = np.linalg.inv(np.linalg.cholesky(viscous[..., :-1]))
    value = root[..., :1]
    stokes = k[:, None, None] ** 2 * value - root @ viscous[..., -1:]
    operator = root @ inertial[..., :-1] @ root.mT
    source = operator @ stokes + root @ inertial[..., -1:]
    poles, vectors = np.linalg.eig(operator)
    return (vectors.mT @ value * np.linalg.solve(vectors, source))[..., 0], poles


def solve(
    heights: np.ndarray, reynolds: np.ndarray, modes: int = _MODES, spacing: float = _SPACING
) -> np.ndarray:
    """F H²/(ρU²a⁴) along z, as (Reynolds number, height). The heights are in widths."""
    basis, lifts = _basis(modes), []
    for height in heights:
        shortest = max(1500, 15 / (0.5 - abs(height)))
        k = np.exp(np.arange(np.log(0.1), np.log(shortest) + spacing, spacing))
        weights = spacing * k**4
        weights[-1] /= 1 - np.exp(-spacing)  # Shorter waves feel only the curvature, as 1/k.
        strengths, poles = _poles(height, k, basis)
        root = np.sqrt(1 + (reynolds[:, None, None] * k[:, None] * poles) ** 2)
        lifts.append(80 * np.pi * height * (strengths / (root * (1 + root))).real.sum(-1) @ weights)
    return np.stack(lifts, axis=1)


@cache
def _series() -> np.ndarray:
    """Chebyshev's series of the lift over z, in the squares of a stretched R and of z."""
    across, along = chebyshev.chebpts1(_HEIGHTS), chebyshev.chebpts1(_REYNOLDS_NUMBERS)
    heights = np.sqrt((across + 1) / 2) / 2
    reynolds = _KNEE * np.sinh(np.sqrt((along + 1) / 2) * np.arcsinh(MOST_REYNOLDS / _KNEE))
    by_reynolds = chebyshev.chebfit(along, solve(heights, reynolds) / heights, len(along) - 1)
    return chebyshev.chebfit(across, by_reynolds.T, len(across) - 1).T


def _summed(series: Numbers, x: Numbers) -> Numbers:
    """Clenshaw's sum of the even Chebyshev polynomials of x."""
    x = 2 * x**2 - 1
    last, before = series[-1], 0
    for i in range(len(series) - 2, 0, -1):
        last, before = series[i] + 2 * x * last - before, last
    return series[0] + x * last - before


def lift_coefficient(height: Numbers, reynolds: Numbers) -> Numbers:
    """`solve` at one Reynolds number, from a series that JAX can trace. It is NaN past its end."""
    xp = namespace(height, reynolds)
    stretched = xp.arcsinh(reynolds / _KNEE) / float(np.arcsinh(MOST_REYNOLDS / _KNEE))
    stretched = xp.where(abs(reynolds) <= MOST_REYNOLDS * (1 + 1e-6), stretched, np.nan)
    series = _summed(xp.asarray(_series(), xp.result_type(height)), stretched)
    height = xp.clip(height, -0.5, 0.5)
    return height * _summed(series, 2 * height)
