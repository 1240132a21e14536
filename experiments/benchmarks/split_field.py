"""What does each of four devices need for a field that is split, and for one that is whole?"""

import warnings
from functools import partial

import jax
import numpy as np

import jaxparticles as jp
from experiments.benchmarks.programs import device_bytes, program_of

DEVICES, CELLS, COUNT = 4, 64, 4_000


def main() -> None:
    jax.config.update("jax_num_cpu_devices", DEVICES)
    warnings.simplefilter("ignore", jp.RangeWarning)
    velocity = np.zeros((CELLS, CELLS, CELLS, 3), np.float32)
    velocity[..., 0] = np.sin(np.arange(CELLS) * 2 * np.pi / CELLS)
    position = np.random.default_rng(0).uniform(0, 2 * np.pi, (COUNT, 3)).astype(np.float32)
    given = jp.Fluid(1.0, 0.1), jp.Spheres(0.005, 1000.0, position), [0, 0.1]
    options = {"model": "maxey-riley", "dt": 0.005, "devices": jax.devices("cpu")}
    sizes = []
    for split in (False, True):
        flow = jp.NavierStokes(velocity, 2 * np.pi, power=0.1, parcel=10, split=split)
        sizes.append(device_bytes(program_of(partial(jp.simulate, flow, *given, **options))))
        print(f"split={split}: {sizes[-1] / 1e6:.1f} MB on each device, {sizes[-1] / sizes[0]:.0%}")


if __name__ == "__main__":
    main()
