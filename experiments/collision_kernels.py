"""Do counted collisions match a search over all pairs, and the kernels that should give them?"""

import numpy as np
from scipy.spatial import KDTree

import experiments.common  # noqa: F401
import jaxparticles as jp

AIR, STILL = jp.Fluid(1.0, 1.7e-5, (0, 0, -9.81)), jp.flows.shear(0.0)


def straight_paths(count: int = 20_000) -> None:
    """Sizes that span a factor of 100, in a periodic box, against the roots of a quadratic."""
    rng = np.random.default_rng(0)
    position, velocity = rng.uniform(0, 1, (count, 3)), rng.uniform(-0.02, 0.02, (count, 3))
    radius = 1e-4 * 100 ** rng.uniform(0, 1, count)
    spheres, touch = jp.Spheres(radius, 1e3, position, velocity=velocity), jp.Collisions(box=1.0)
    given = {"model": "stokes", "dt": 1 / 16, "collisions": touch}
    found = jp.simulate(STILL, jp.Fluid(1e-20, 1e-20), spheres, [0, 1], **given).collisions

    reach = 2 * (radius.max() + np.linalg.norm(velocity, axis=1).max())  # No other pair can meet.
    i, j = KDTree(position, boxsize=1).query_pairs(reach, output_type="ndarray").T
    apart, speed = (position[j] - position[i] + 0.5) % 1 - 0.5, velocity[j] - velocity[i]
    a, b = (speed**2).sum(axis=1), (apart * speed).sum(axis=1)
    square = b**2 - a * ((apart**2).sum(axis=1) - (radius[i] + radius[j]) ** 2)
    time = np.where(square > 0, (-b - np.sqrt(abs(square))) / a, -1)
    (hits,) = np.nonzero((time >= 0) & (time <= 1))
    hits = hits[np.argsort(time[hits])]
    assert np.array_equal(found.pair, np.c_[i, j][hits])
    error = abs(found.time - time[hits]).max()
    print(f"Straight paths: the same {len(hits):,} contacts, and their times to {error:.0e}")


def compare(name: str, counted: int, expected: float, doubt: float = 0.0) -> None:
    error = np.hypot(counted**-0.5, doubt) * counted / expected
    print(f"{name}: {counted:,} counted, {counted / expected:.3f} ± {error:.3f} times the kernel's")


def settling(count: int = 20_000, box: float = 5e-3, end: float = 0.1) -> None:
    """No pair has the time to meet again through the box."""
    radius = np.where(np.arange(count) % 2, 1e-5, 2e-5)
    speed = 2 / 9 * 999 * 9.81 * radius**2 / 1.7e-5
    position = np.random.default_rng(0).uniform(0, box, (count, 3))
    drops = jp.Spheres(radius, 1000.0, position, velocity=-speed[:, None] * [0, 0, 1])
    given = {"model": "stokes", "dt": end / 32, "collisions": jp.Collisions(box=box)}
    found = jp.simulate(STILL, AIR, drops, [0, end], **given).collisions
    kernel = np.pi * (radius[0] + radius[1]) ** 2 * (speed[0] - speed[1])
    compare("Settling", len(found.time), kernel * (count / 2) ** 2 / box**3 * end)


def turbulence(count: int = 40_000, radius: float = 3e-5, blocks: int = 10) -> None:
    """Against 2πR² g(R) ⟨|w|⟩ in the same run, from the pairs within 10% of R at every save.

    The error of that kernel comes from its scatter among stretches of the run.
    """
    flow = jp.flows.isotropic(AIR, dissipation=0.1, cells=24)
    box, reach = float(flow.length), 2 * radius
    drops = jp.Spheres(radius, 1000.0, np.random.default_rng(0).uniform(0, box, (count, 3)))
    times = np.r_[0, np.linspace(0.2, 0.6, 10 * blocks + 1)]
    result = jp.simulate(flow, AIR, drops, times, model="stokes", collisions=jp.Collisions())
    rates = []
    for save in range(2, len(times)):
        motion = result.position[:, save], result.velocity[:, save]
        pairs = jp.pair_statistics(*motion, [0.9 * reach, 1.1 * reach], box=box)
        kernel = 2 * np.pi * reach**2 * pairs.rdf[0] * pairs.radial_speed[0]
        rates.append(kernel * count * (count - 1) / 2 / box**3)
    cuts = times[1::10]
    expected = np.reshape(rates, (blocks, -1)).mean(axis=1) * np.diff(cuts)
    counted = np.histogram(result.collisions.time, cuts)[0]
    doubt = np.sqrt(max(np.var(counted / expected, ddof=1) - 1 / counted.mean(), 0) / blocks)
    compare("Turbulence", int(counted.sum()), expected.sum(), doubt)


def main() -> None:
    straight_paths()
    settling()
    turbulence()


if __name__ == "__main__":
    main()
