"""For how long is the derivative of a mean over droplets in turbulence of any use?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxparticles as jp
from experiments.common import save

AIR = jp.Fluid(density=1.0, viscosity=1.7e-5, gravity=(0, 0, -9.81))
COUNT, CELLS, DISSIPATION, RADIUS, DENSITY = 8000, 32, 0.04, 20e-6, 1000.0
KOLMOGOROV_TIME = np.sqrt(AIR.viscosity / AIR.density / DISSIPATION)
STILL_SPEED = 2 * (DENSITY - AIR.density) * 9.81 * RADIUS**2 / (9 * AIR.viscosity)
LENGTHS = np.arange(0, 81, 2)  # of the run, in Kolmogorov times
WIDE, NARROW = 0.1, 1e-8  # changes of ln(radius), each way


def settling(change: float | jax.Array, flow: jp.NavierStokes) -> jax.Array:
    """The speeds over `STILL_SPEED` when ln(radius) grows by `change`, as (particle, time)."""
    start = np.random.default_rng(0).uniform(0, flow.length, (COUNT, 3))
    drops = jp.Spheres(RADIUS * jnp.exp(change), DENSITY, start)
    times, dt = KOLMOGOROV_TIME * LENGTHS, KOLMOGOROV_TIME / 16
    result = jp.simulate(flow, AIR, drops, times, model="stokes", dt=dt)
    return -result.velocity[:, 1:, 2] / STILL_SPEED


def difference(change: float, flow: jp.NavierStokes) -> np.ndarray:
    """Each droplet's central difference, from two runs with the same flow and starts."""
    return np.asarray(settling(change, flow) - settling(-change, flow)) / (2 * change)


def standard_error(each: np.ndarray) -> np.ndarray:
    return each.std(axis=0, ddof=1) / np.sqrt(len(each))


def main() -> None:
    flow = jp.flows.isotropic(AIR, dissipation=DISSIPATION, cells=CELLS)
    exact = np.asarray(jax.jvp(lambda change: settling(change, flow), (0.0,), (1.0,))[1])
    wide, narrow, lengths = difference(WIDE, flow), difference(NARROW, flow), LENGTHS[1:]

    print("length, automatic, wide difference, narrow difference, largest droplet's share")
    for column in np.flatnonzero(lengths % 10 == 0):
        means = [
            f"{each[:, column].mean():10.3f} ± {standard_error(each)[column]:<9.3f}"
            for each in (exact, wide)
        ]
        sizes = np.abs(exact[:, column])
        share = sizes.max() / sizes.sum()
        print(f"{lengths[column]:3d}", *means, f"{narrow[:, column].mean():10.3f} {share:6.1%}")
    late = lengths >= 20
    growth = np.polyfit(lengths[late], np.log(np.abs(exact[:, late])).mean(axis=0), 1)[0]
    print(f"A typical droplet's derivative grows tenfold in {np.log(10) / growth:.0f} times.")

    figure, (value, error) = plt.subplots(1, 2, figsize=(10, 3.9))
    for each, label in ((exact, "automatic differentiation"), (wide, f"difference over ±{WIDE}")):
        value.plot(lengths, each.mean(axis=0), ".-", label=label)
        error.semilogy(lengths, standard_error(each), ".-")
    value.set_yscale("symlog", linthresh=3, linscale=2)
    value.set_ylabel("derivative of the mean speed by ln(radius)\n(linear between −3 and 3)")
    error.set_ylabel("its standard error, from the droplets' spread")
    for ax in (value, error):
        ax.set_xlabel("length of the run (Kolmogorov times)")
    value.legend(loc="upper left")
    save(figure, "chaotic_derivative")


if __name__ == "__main__":
    main()
