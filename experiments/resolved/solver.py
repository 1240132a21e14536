"""The full equations around a rigid sphere, in two linear flows that change in time.

The radius, the density and the viscosity are 1. The disturbance is a series of spherical harmonics
in the angle, and of Chebyshev polynomials in ln r. Viscosity is implicit and convection is
extrapolated, both at third order.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import legendre_p_all

History = Callable[[float], float]

# By order: the weights of the new value, of the old ones, and of the old convection.
_SCHEMES = [(1, [1], [1]), (3 / 2, [2, -1 / 2], [2, -1]), (11 / 6, [3, -3 / 2, 1 / 3], [3, -3, 1])]


class Mesh(NamedTuple):
    """How finely a run is resolved."""

    steps: int
    outer: float  # the radius of the domain, which the wake must not reach
    modes: int = 48
    points: int = 72

    def radial(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii, and the matrix of d/d ln r."""
        count = self.points
        x = -np.cos(np.pi * np.arange(count) / (count - 1))
        sign = (-1.0) ** np.arange(count) * np.r_[2, np.ones(count - 2), 2]
        slope = np.outer(sign, 1 / sign) / (x[:, None] - x + np.eye(count))
        slope -= np.diag(slope.sum(axis=1))
        return self.outer ** ((x + 1) / 2), slope * 2 / np.log(self.outer)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    scale = abs(matrix).max(axis=1)
    return np.linalg.inv(matrix / scale[:, None]) / scale


def _operators(mesh: Mesh, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """By degree, the solutions of a step: for a vorticity with its potential, and for a swirl."""
    (r, slope), count, one = mesh.radial(), mesh.points, np.eye(mesh.points)
    poloidal, toroidal = [], []
    for n in range(1, mesh.modes + 1):
        laplacian = slope @ slope + slope - n * (n + 1) * one
        diffusion = np.diag(rate * r**2) - laplacian
        toroidal.append(_inverse(np.vstack([one[0], diffusion[1:-1], one[-1]])))
        both = np.block([[diffusion, 0 * one], [np.diag(r**2), laplacian]])
        # The sphere sets the potential and its slope. Far out there is no vorticity, and the
        # potential decays.
        both[[0, count - 1, count, -1]] = 0
        both[0, count:], both[count, count] = slope[0], 1
        both[count - 1, count - 1], both[-1, count:] = 1, slope[-1] + (n + 1) * one[-1]
        poloidal.append(_inverse(both)[:, : count + 1])
    return np.array(poloidal), np.array(toroidal)


def _steps(mesh: Mesh, end: float, fields: list, sources: list) -> Iterator[tuple]:
    """Each step's time, operators and right side. The caller puts its newest values first."""
    dt, r = end / mesh.steps, mesh.radial()[0]
    for step in range(1, mesh.steps + 1):
        lead, back, ahead = _SCHEMES[min(step, 3) - 1]
        if step <= 3:
            operators = [m.astype(fields[0].dtype) for m in _operators(mesh, lead / dt)]
        known = sum(b / dt * old for b, old in zip(back, fields, strict=False))
        known += sum(a * old for a, old in zip(ahead, sources, strict=False))
        right = np.zeros((*known.shape[:-1], mesh.points + 1), known.dtype)
        right[..., 1:-2] = (r**2 * known)[..., 1:-1]
        yield step * dt, operators, right
        del fields[3:], sources[3:]


def force_in_strain(
    strain: History, slip: History, slip_rate: History, end: float, mesh: Mesh
) -> np.ndarray:
    """The force at each step, for a slip of any size along z in the flow s(t) (−x/2, −y/2, z)."""
    (r, slope), n = mesh.radial(), np.arange(1.0, mesh.modes + 1)[:, None]
    cosine, weight = np.polynomial.legendre.leggauss(3 * mesh.modes // 2 + 2)
    legendre, turning = (p[1:] for p in legendre_p_all(mesh.modes, cosine, diff_n=1))
    polar, degree = np.sqrt(1 - cosine**2) * turning, n * (n + 1)
    weight = weight * (2 * n + 1) / (2 * degree)
    taper = 1 / (1 + (2.5 * r / mesh.outer) ** 10)  # nothing is carried into the outer boundary
    zero = np.zeros((mesh.modes, mesh.points))
    fields, sources, forces = [zero], [zero], [0.0]
    for t, (solve, _), right in _steps(mesh, end, fields, sources):
        u, s, far = slip(t), strain(t), zero.copy()
        far[0], far[1] = -u * r / 2, s * r**2 / 6
        right[:2, 0], right[:2, -1] = (u / 2, -s / 3), (u / 2, -s / 6)
        vorticity, potential = np.split((solve @ right[..., None])[..., 0], 2, axis=1)
        outward = legendre.T @ (degree * (potential + far) / r)
        around = -polar.T @ ((potential @ slope.T + potential + far * (n + 1)) / r)
        field = polar.T @ vorticity * taper
        flux = (polar * weight) @ (outward * field)
        by_parts = (degree * legendre * weight) @ (around * field)
        fields.insert(0, vorticity)
        sources.insert(0, (by_parts - flux @ slope.T - flux) / r)
        surface = slope[0] @ vorticity[0] - vorticity[0, 0]
        forces.append(4 * np.pi / 3 * (surface + slip_rate(t) + s * u))
    return np.array(forces)


def _convection(modes: int) -> np.ndarray:
    """What a unit rotation does to the radial, spheroidal and toroidal parts of a velocity."""
    n = np.arange(1.0, modes + 1)[:, None]
    cosine, weight = np.polynomial.legendre.leggauss(modes + 4)
    legendre, turning = (p[1:] for p in legendre_p_all(modes, cosine, diff_n=1))
    sine, zero = np.sqrt(1 - cosine**2), 0 * legendre
    polar, azimuthal = n * (n + 1) * legendre - cosine * turning, 1j * turning
    kinds = (sine * turning, zero, zero), (zero, polar, azimuthal), (zero, azimuthal, -polar)
    basis = np.concatenate([np.stack(kind, axis=1) for kind in kinds])  # along r, θ and φ
    turned = np.cross(np.stack([cosine, -sine, 0 * sine]), basis, axisa=0, axisb=1, axisc=1)
    overlap = np.einsum("icq,jcq,q->ij", basis.conj(), turned, weight)
    norm = np.einsum("icq,q->i", abs(basis) ** 2, weight)[:, None]
    return -1j * np.eye(3 * modes) - 2 * overlap / norm


def force_in_rotation(
    rotation: History, slip: History, slip_rate: History, end: float, mesh: Mesh
) -> np.ndarray:
    """The force along x and y at each step, for a vanishing slip along x.

    The fluid and the sphere turn about z at the rate `rotation(t)`. Every field varies as exp(iφ).
    """
    (r, slope), n = mesh.radial(), np.arange(1.0, mesh.modes + 1)[:, None]
    convection, zero = _convection(mesh.modes), np.zeros((2, mesh.modes, mesh.points), complex)
    fields, sources, forces = [zero], [zero], [0j]
    for t, (poloidal, toroidal), right in _steps(mesh, end, fields, sources):
        right[0, 0, [0, -1]] = slip(t) / 2
        vorticity, potential = np.split((poloidal @ right[0, ..., None])[..., 0], 2, axis=1)
        swirl = (toroidal @ right[1, :, :-1, None])[..., 0]
        parts = n * (n + 1) * potential / r, (potential @ slope.T + potential) / r, swirl
        outward, around, on_swirl = np.split(rotation(t) * convection @ np.concatenate(parts), 3)
        fields.insert(0, np.stack([vorticity, swirl]))
        sources.insert(0, np.stack([(outward - around @ slope.T - around) / r, on_swirl]))
        surface = slope[0] @ vorticity[0] - vorticity[0, 0]
        forces.append(4 * np.pi / 3 * (surface + slip_rate(t) - around[0, 0]))
    return np.column_stack([np.real(forces), -np.imag(forces)])
