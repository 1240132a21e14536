import gc
import os
from pathlib import Path
from unittest import mock

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# The tests mostly wait for XLA, whose older CPU code generator compiles twice as fast. XLA aborts
# on a flag that it does not know, hence the version. Processes that tests start keep the default.
if jax.__version__.startswith("0.10."):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    with mock.patch.dict(os.environ, XLA_FLAGS=flags):
        jax.numpy.arange(2.0).sum().block_until_ready()

# These compile many programs for a few particles each, so optimising costs more than it saves.
UNOPTIMISED = (
    "tests/cli/test_check",
    "tests/collisions/",
    "tests/core/test_own_code",
    "tests/core/test_pairs",
    "tests/core/test_properties",
    "tests/core/test_record",
    "tests/forces/",
    "tests/flows/",
    "tests/inference/test_fit_options",
    "tests/io/test_mesh_foam",
    "tests/jobs/",
    "tests/solver/on_three_devices",
    "tests/solver/test_blocks",
    "tests/solver/test_derivatives",
    "tests/solver/test_ensembles",
    "tests/solver/test_rounding",
    "tests/solver/test_walls",
    "tests/test_docs",
    "tests/turbulence/test_solved",
    "tests/wake/test_composite",
    "tests/wake/test_everywhere",
    "tests/wake/test_surrogate",
    "tests/walls/test_drag",
)
# Started first, so that neither worker is left with a long file at the end.
SLOWEST = (
    "test_pairs_of_features",
    "test_everywhere",
    "test_composite",
    "test_runs",
    "test_surrogate",
    "test_solved_runs",
    "test_loads",
    "test_blocks",
    "test_derivatives",
    "test_fit",
    "test_accuracy",
    "test_docs",
    "test_devices",
    "test_solved_processes",
)
# Two fifths of the time, spent on features that other files test too.
LONG = (
    "tests/cli/test_check",
    "tests/core/test_pairs_of_features",
    "tests/test_docs",
    "tests/turbulence/test_solved_runs",
    "tests/wake/test_composite",
    "tests/wake/test_everywhere",
    "tests/wake/test_loads",
    "tests/wake/test_runs",
)
MAPS = Path("/proc/self/maps")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(LONG):
            item.add_marker("long")
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


@pytest.fixture(autouse=True, scope="session")
def cache_folder(tmp_path_factory):
    """The commands keep their compilations here, and not among the user's."""
    with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path_factory.mktemp("cache"))):
        yield


@pytest.fixture(autouse=True, scope="module")
def compilation(request):
    # Only on a CPU: without optimisation, jax 0.11.2 makes a GPU kernel with a bad address.
    is_quick = request.node.nodeid.startswith(UNOPTIMISED) and jax.default_backend() == "cpu"
    jax.config.update("jax_disable_most_optimizations", is_quick)
    yield
    # Each compiled kernel takes some memory maps, and Linux ends a process that has 65,530.
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 30_000:
        gc.unfreeze()
        jax.clear_caches()
    # JAX's caches hold millions of objects, which every later collection would go through.
    gc.collect()
    gc.freeze()


@pytest.fixture
def on_cpu():
    """For a test of the CPU's own program, on a machine that has an accelerator too."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def optimised():
    """For one test of each feature, so that it is also tested as users compile it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
