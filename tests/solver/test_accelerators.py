"""What mocks and lowered programs can show of runs on a GPU or a TPU."""

import argparse
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxparticles as jp
from jaxparticles.cli import machine
from jaxparticles.numerics.arrays import on_host
from jaxparticles.solver import batches, layout, tiling
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan


@pytest.fixture
def without_cpu(monkeypatch):
    """As with JAX_PLATFORMS=cuda. The one device here then plays the accelerator."""
    local_devices = jax.local_devices

    def others(*args, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return local_devices(*args, backend=backend)

    monkeypatch.setattr(jax, "local_devices", others)


def test_kernels_do_without_a_cpu_except_on_a_tpu(without_cpu, monkeypatch):
    with jax.enable_x64(False):
        assert on_host(lambda: float(jnp.ones(()) + 2.0**-40)) == 1 + 2.0**-40
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(jp.InputError, match="JAX_PLATFORMS=tpu,cpu"):
        jp.kernel([[0, -0.71, 0], [0.23, 0, 0], [0, 0, 0]], [1.0])


@pytest.mark.parametrize(
    ("hosts", "visible", "chosen", "expected"),
    [
        ("aaa", "", "all", ["0", "1", "2"]),
        ("abab", "", "all", ["0", "0", "1", "1"]),
        ("aab", "", "all", ["0", "1", "all"]),
        ("aa", "01", "all", ["all", "all"]),
        ("aa", "", "3", ["3", "3"]),
    ],
)
def test_processes_on_one_host_take_a_gpu_each(
    monkeypatch, tmp_path, hosts, visible, chosen, expected
):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *args, **keywords: None)
    monkeypatch.setattr(machine.tempfile, "gettempdir", lambda: tmp_path)

    def join(number):
        options = {"jax_cuda_visible_devices": chosen}
        with monkeypatch.context() as patch:
            patch.setattr(machine.socket, "gethostname", lambda: hosts[number])
            patch.setenv("CUDA_VISIBLE_DEVICES", visible[number] if visible else "0,1,2,3")
            patch.setattr(jax.config, "update", options.__setitem__)
            patch.setattr(jax.config, "read", options.__getitem__)
            flags = {"coordinator": "127.0.0.1:1", "processes": len(hosts), "process_id": number}
            machine.join_processes(argparse.Namespace(distributed=True, **flags))
        return options["jax_cuda_visible_devices"]

    # In the second round each process finds what the others have said, as if it had waited.
    assert [[join(number) for number in range(len(hosts))] for _ in range(2)][1] == expected


TURN = np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 0]], np.float32)


class Turning(jp.flows.Flow):
    def __call__(self, x, t):
        return TURN @ x


def lowered(function, *arguments, platforms=("cuda", "tpu")):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


def rounded_products(function, *arguments):
    """The matrix products that a GPU or a TPU would be free to round."""
    lines = lowered(function, *arguments).splitlines()
    products = [line for line in lines if ".dot_general" in line]
    assert products
    return [line for line in products if "HIGHEST" not in line]


@pytest.mark.parametrize(
    "flow",
    [
        jp.AnalyticFlow(lambda x, t: TURN @ jnp.sin(x)),
        Turning(),
        jp.LinearFlow(TURN, lambda t: TURN @ jnp.full(3, t)),
    ],
    ids=["function", "subclass", "uniform"],
)
def test_a_users_flow_is_sampled_at_full_precision(flow):
    assert not rounded_products(lambda *at: flow.sample(*at), np.ones(3, np.float32), np.float32(1))


FLUID, STILL = jp.Fluid(1.0, 1.0), jp.flows.shear(0.0)


def with_own_functions():
    """A flow, a force and a wall, each of which multiplies by a matrix."""
    model = jp.models.Stokes(forces=lambda particle: TURN @ particle.velocity)
    wall = jp.Wall(distance=lambda x: 9 - (TURN @ x) @ x - x[0])
    return {"flow": Turning(), "fluid": FLUID, "model": model, "walls": [wall], "dt": 0.1}


def test_a_gradient_keeps_full_precision_in_a_users_functions():
    def total(position):
        spheres = jp.Spheres(0.1, 2.0, position)
        return jp.simulate(particles=spheres, times=[0, 1], **with_own_functions()).position.sum()

    assert not rounded_products(jax.grad(total), np.ones((2, 3), np.float32))


def test_plain_runs_and_steppers_keep_it_too(monkeypatch):
    for_accelerator = tiling._compiled(False)
    monkeypatch.setattr(tiling, "_compiled", lambda on_cpu: for_accelerator)
    spheres = jp.Spheres(0.1, 2.0, np.ones((2, 3), np.float32))
    with jax.enable_x64(False):
        stepper = jp.Stepper(particles=spheres, start=0.0, end=1.0, **with_own_functions())
        options = Options.among(with_own_functions())
        run = batches.BatchedRun(make_plan(Turning(), FLUID, spheres, [0, 1], options))
        given, bounds = (run._shared(), run._inputs(range(2))), np.ones((2, 1, 2), np.int32)

    def batch():
        state = run._tiling.call(batches.loop.begin, *given)
        return run._tiling.call(batches._advance, *given, state, *bounds).saves.frames

    assert not rounded_products(lambda: (stepper.step(stepper.init()).position, batch()))


def test_the_tile_follows_the_platform_that_a_run_is_lowered_for(on_cpu):
    def end(position):
        spheres = jp.Spheres(0.1, 2.0, position)
        return jp.simulate(STILL, FLUID, spheres, [0, 1], model="stokes", dt=0.1).position

    def tiles(platform):
        text = lowered(end, np.ones((700, 3), np.float32), platforms=[platform])
        return set(re.findall(r"tensor<32x3x(256|700)xf32>", text))  # a chunk's positions

    assert [tiles(platform) for platform in ("cpu", "cuda", "tpu")] == [{"256"}, {"700"}, {"700"}]


def plan_of(count):
    spheres = jp.Spheres(0.1, 2.0, np.zeros((count, 3), np.float32))
    return make_plan(STILL, FLUID, spheres, [0, 1], Options(model="stokes", dt=0.1))


def test_counts_fall_in_a_few_sizes_and_the_last_batch_is_short(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(tiling, "largest_batch", lambda *_: 2**14)

    def widths(count):
        run = batches.BatchedRun(plan_of(count))
        return [run._inputs(batch)[0].position.shape[-1] for batch in run.batches]

    counts = range(4100, 8192, 300)
    sizes = [widths(count)[0] for count in counts]
    assert len(set(sizes)) == 4
    assert all(count <= size < 1.25 * count for count, size in zip(counts, sizes, strict=True))
    assert widths(2**15 + 1200) == [2**14, 2**14, 1280]


def test_on_a_cpu_the_tiles_that_fill_a_batch_take_no_steps(monkeypatch, on_cpu):
    monkeypatch.setattr(layout, "cores", lambda: 1)
    run = batches.BatchedRun(plan_of(6 * 256 + 1))
    assert list(map(len, run.batches)) == [4 * 256, 2 * 256 + 1]
    *_, end = run.advance(run.begin(run.batches[-1]))
    assert (np.asarray(end.state.chunk)[:, 0] > 0).tolist() == [True] * 3 + [False]


def test_float64_is_refused_on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    given, model = (STILL, FLUID, jp.Spheres(0.1, 2.0, np.zeros(3))), {"model": "stokes"}
    tracks = jp.Tracks(time=np.arange(3.0), position=np.zeros((3, 3)))
    for call in (
        lambda: jp.simulate(*given, [0, 1], **model),
        jax.jit(lambda: jp.simulate(*given, [0, 1], **model)),
        lambda: jp.Stepper(*given, 0.0, 1.0, **model),
        lambda: jp.fit(*given, tracks, ["particles.radius"], **model),
    ):
        with pytest.raises(jp.InputError, match="A TPU has no float64"):
            call()
    with jax.default_device(jax.devices("cpu")[0]):
        jp.Stepper(*given, 0.0, 1.0, **model)
