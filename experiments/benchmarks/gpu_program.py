"""What would an A100 have to do in each step? This compiles for one, and needs no GPU.

It counts the kernels in XLA's final program and the bytes that they write, in float32, with the
start and the saves spread over the steps. These are not timings. `--list` names the kernels.
"""

import importlib.util
import math
import os
import re
import shutil
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxparticles as jp
from experiments.benchmarks import workloads
from jaxparticles.wake.quadrature import Quadrature

PARTICLES = 2**20
# From NVIDIA's data sheet, and the limits of compute capability 8.0.
DEVICE = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
NO_KERNEL = ("bitcast", "constant", "get-tuple-element", "parameter", "tuple")


class Instruction(NamedTuple):
    """One line of an XLA program."""

    name: str
    result: str
    operation: str
    details: str

    @property
    def size(self) -> int:
        """Of the result, in bytes."""
        total = 0
        for kind, shape in re.findall(r"(\w+)\[(.*?)\]", self.result):
            width = 1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8
            total += width * math.prod(int(length) for length in shape.split(",") if length)
        return total

    def mentioned(self) -> list[str]:
        """The names of its operands, and then of the computations that it calls."""
        return re.findall(r"%([^\s,)}]+)", self.details)

    def called(self, role: str) -> str:
        return self.details.split(f"{role}=%")[1].split(",")[0]


Program = dict[str, dict[str, Instruction]]


def parsed(text: str) -> Program:
    """The instructions of each computation. The outermost is named ENTRY."""
    program: Program = {}
    for line in text.splitlines():
        if line.startswith(("%", "ENTRY")):
            current = program[line.split()[0].lstrip("%")] = {}
        elif found := re.match(r" +(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*)", line):
            current[found[1]] = Instruction(*found.groups())
    return program


def bytes_written(program: Program, kernel: Instruction) -> int:
    """The size of the result, less the parts of it that an update in place leaves alone."""
    total = kernel.size
    if kernel.operation == "fusion":
        inner = program[kernel.called("calls")]
        root = list(inner.values())[-1]
        for end in (
            map(inner.__getitem__, root.mentioned()) if root.operation == "tuple" else [root]
        ):
            while end.operation == "bitcast":
                end = inner[end.mentioned()[0]]
            if end.operation == "dynamic-update-slice":
                total -= end.size - inner[end.mentioned()[1]].size
    return total


def launches(program: Program, name: str, times: float = 1) -> Iterator[tuple[Instruction, float]]:
    """Each kernel, with how often it runs. Every branch of a choice is counted."""
    for line in program[name].values():
        if line.operation == "while":
            trips = re.search(r"known_trip_count\D+(\d+)", line.details)
            if trips is None and not line.result.startswith("(pred[]"):
                sys.exit(f"XLA does not say how often the loop {line.name} runs.")
            # The loop that a flag alone controls evaluates the wake.
            turns = int(trips[1]) if trips else 1 / Quadrature.at(1).interval
            yield from launches(program, line.called("body"), times * turns)
        elif line.operation in ("call", "conditional"):
            for called in filter(program.__contains__, line.mentioned()):
                yield from launches(program, called, times)
        elif line.operation not in NO_KERNEL:
            yield line, times


def a100() -> jax.Device:
    """A device that can be compiled for, but not run on."""
    if not any(importlib.util.find_spec(f"jax_cuda{v}_plugin") for v in (12, 13)):
        wheels = " ".join(
            f"jax-cuda13-{part}=={jax.lib.__version__}" for part in ("plugin", "pjrt")
        )
        print(f"Skipped: this needs JAX's CUDA plugin, though no GPU.\n  pip install {wheels}")
        sys.exit()
    if assembler := shutil.which("ptxas"):
        toolkit = f"--xla_gpu_cuda_data_dir={Path(assembler).resolve().parents[1]}"
        os.environ["XLA_FLAGS"] = f"{toolkit} {os.environ.get('XLA_FLAGS', '')}"
    elif not importlib.util.find_spec("nvidia"):
        print("Skipped: this needs CUDA's assembler, ptxas.\n  pip install nvidia-cuda-nvcc")
        sys.exit()
    jax.config.update("jax_platforms", "cpu")
    fields = " ".join(f"{key}: {value}" for key, value in DEVICE.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {fields} }}'
    return topologies.get_topology_desc("", "cuda", topology="1x1x1", target_config=target).devices[
        0
    ]


def compiled(make: Callable[..., workloads.Workload], device: jax.Device) -> Program:
    work = make(PARTICLES, np.float32)

    def run(*particles: jax.Array) -> jax.Array:
        return work._replace(spheres=jp.Spheres(*particles)).run().position

    there = jax.sharding.SingleDeviceSharding(device)
    given = work.spheres.radius, work.spheres.density, work.spheres.position
    shapes = (jax.ShapeDtypeStruct(np.shape(x), np.float32, sharding=there) for x in given)
    return parsed(jax.jit(run).lower(*shapes).compile().as_text() or "")


def composite(count: int, dtype: type) -> workloads.Workload:
    return workloads.cellular(count, dtype)._replace(model="composite")


def main() -> None:
    device = a100()
    jax.config.update("jax_enable_x64", False)
    print(f"jax {jax.__version__}, compiled for an A100, {PARTICLES:,} particles")
    print("per step of dt: kernels launched, bytes written per particle")
    for make in (workloads.shear, workloads.cellular, composite):
        program, rows = compiled(make, device), defaultdict(lambda: np.zeros(2))
        for kernel, times in launches(program, "ENTRY"):
            kind = re.sub(r"[.\d]+$", "", kernel.name), kernel.result[:60]
            rows[kind] += times * np.array([1, bytes_written(program, kernel) / PARTICLES])
        kernels, written = sum(rows.values(), np.zeros(2)) / workloads.STEPS
        print(f"  {make.__name__:10} {kernels:6.1f} {written:6.0f}")
        if "--list" in sys.argv:
            for kind, row in sorted(rows.items(), key=lambda item: -item[1][0]):
                print("{:19.3f} {:6.1f}  {} {}".format(*row / workloads.STEPS, *kind))


if __name__ == "__main__":
    main()
