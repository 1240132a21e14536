"""Is the lift in a channel right, from creeping flow to the end of laminar flow?

It is compared with a direct solution that shares nothing with the package's, and with published
results. The recipe of the manual is drawn too.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

from experiments.common import save
from experiments.tutorial import draw_page
from jaxparticles.forces.channel.outer import lift_coefficient

# Ho and Leal's (1974) G₁ and G₂, by the distance from the centre in widths.
HO_AND_LEAL = {0.1: (0.4077, 1.012), 0.2: (0.753, 0.838), 0.3: (0.973, 0.566), 0.4: (0.927, 0.278)}


def wave(height: float, reynolds: float, kx: np.ndarray, ky: np.ndarray, n: int = 44) -> np.ndarray:
    """The velocity across the channel at the sphere, for each wave, by collocation on each side.

    The unknowns are that velocity and its Laplacian. The stresslet enters by their jumps.
    """
    nodes = np.cos(np.pi * np.arange(n) / (n - 1))
    signs = np.r_[2, np.ones(n - 2), 2] * (-1.0) ** np.arange(n)
    slope = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(n))
    slope -= np.diag(slope.sum(1))
    k, one = np.hypot(kx[0], ky[0]), np.eye(n)
    matrix, right = np.zeros((len(kx), 4 * n, 4 * n), complex), np.zeros(4 * n)
    joins = np.zeros((4, 4 * n))
    for first, side in ((0, -1), (2 * n, 1)):
        span = side * min(0.5 - side * height, 16 / k)
        z, d = height + span * (1 - nodes) / 2, -2 / span * slope
        laplacian, carried = d @ d - k**2 * one, 1j * reynolds * kx[:, None, None]
        w, q = slice(first, first + n), slice(first + n, first + 2 * n)
        matrix[:, w, w], matrix[:, w, q] = laplacian, -one
        matrix[:, q, q] = laplacian - carried * np.diag(4 * (height**2 - z**2))
        matrix[:, q, w] = -8 * carried * one
        for row, condition in ((w.stop - 1, one[-1]), (q.stop - 1, d[-1])):  # no slip
            matrix[:, row] = 0
            matrix[:, row, w] = condition
        joins[0, w], joins[1, w] = side * one[0], side * d[0]
        joins[2, q], joins[3, q] = side * one[0], side * d[0]
    matrix[:, ::n], right[::n] = joins, (0, 1, 0, 2 * k**2)
    scale = abs(matrix).max(-1, keepdims=True)
    found = np.linalg.solve(matrix / scale, right[:, None] / scale)[:, 0, 0]
    return 1j * kx * 10 * np.pi / 3 * -8 * height * found


def direct(height: float, reynolds: float) -> float:
    """F H²/(ρU²a⁴), by quadrature over the size and the direction of the waves."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    # At a high Reynolds number, the waves that are long along the flow matter most.
    angle, weights = np.pi / 8 * (nodes + 1) ** 2, np.pi / 4 * (nodes + 1) * weights
    sizes = np.exp(np.arange(-2.5, 7.6, 0.3))
    rings = [
        4 * k**2 * weights @ wave(height, reynolds, k * np.sin(angle), k * np.cos(angle)).real
        for k in sizes
    ]
    tail = rings[-1] / np.expm1(0.3)
    return 6 * np.pi / reynolds * 0.3 * (sum(rings) + tail) / (2 * np.pi) ** 2


def focus(reynolds: float) -> float:
    return 2 * brentq(lift_coefficient, 0.2, 0.49, (reynolds,))


def main() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), width_ratios=(3, 2))
    heights, checked = np.linspace(0, 0.5, 301), np.array([0.1, 0.2, 0.4, 0.47])
    for reynolds in (1, 20, 100, 300, 1000, 2000):
        ours = lift_coefficient(checked, reynolds)
        other = np.array([direct(height, reynolds) for height in checked])
        print(
            f"UH/ν = {reynolds}: {ours.round(3)}, zero at {focus(reynolds):.3f}; "
            f"the direct solution differs by {abs(other / ours - 1).max():.1e}"
        )
        (line,) = left.plot(2 * heights, lift_coefficient(heights, reynolds), label=f"{reynolds:,}")
        left.plot(2 * checked, other, ".", color=line.get_color())

    gap = np.linspace(0, 0.01, 11)
    single_wall = -6 * np.pi * 5 / 72 * (1 - 2 * gap) * (22 - 146 * gap)
    print(f"Cox and Hsu: {abs(lift_coefficient(0.5 - gap, 0) / single_wall - 1).max():.1e}")
    for z, (first, second) in HO_AND_LEAL.items():
        fit = 16 * (2.25 * z - 23.4 * z**3)
        print(
            f"At {2 * z} half-widths: {lift_coefficient(z, 0):.2f}; the cubic fit to "
            f"Vasseur and Cox {fit:.2f}; Ho and Leal {32 * z * (second - 2 * z * first):.2f}"
        )

    left.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    left.plot([], [], "k.", label="direct solution")
    left.set(xlabel="distance from the centre, in half-widths", ylabel="C", ylim=(-12, 6))
    left.legend(title="UH/ν", loc="lower left", ncols=2)
    numbers = np.geomspace(1, 2000, 60)
    right.semilogx(numbers, [focus(reynolds) for reynolds in numbers], "k")
    right.set(xlabel="UH/ν", ylabel="where beads focus, in half-widths", ylim=(0.6, 1))
    save(figure, "channel_focusing")
    jax.config.update("jax_enable_x64", False)  # as for a reader of the page
    draw_page("channels")


if __name__ == "__main__":
    main()
