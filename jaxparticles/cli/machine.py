"""The precision, devices and processes of a command."""

import argparse
import atexit
import hashlib
import os
import re
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import psutil

from jaxparticles.errors import InputError
from jaxparticles.io.cases.case import Case, read_case

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_GPU_LISTS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_GPU_OPTIONS = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")


def use_widest_precision() -> None:
    """Compute in float64, except on a TPU, which has none."""
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")


def load_case(path: str) -> Case:
    """Read a case, and check that this machine has its precision."""
    use_widest_precision()
    case = read_case(path)
    if case.precision == "float64" and jax.default_backend() == "tpu":
        raise InputError(f"{path}, [run]: A TPU has no float64. Leave precision out.")
    return case


def devices_for(case: Case) -> list[jax.Device] | None:
    """All devices, unless the case asks for fewer. None stands for the default device alone."""
    devices = jax.devices()
    wanted = case.devices or len(devices)
    if wanted > len(devices) or (wanted < len(devices) and jax.process_count() > 1):
        raise InputError(
            f"{case.path}, [run]: devices is {wanted}, but this run has {len(devices)}. "
            "Leave it out to use them all."
        )
    return devices[:wanted] if wanted > 1 else None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts", "Under Slurm, --distributed is enough.")
    group.add_argument("--distributed", action="store_true", help="join the run's other processes")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")


def join_processes(arguments: argparse.Namespace) -> None:
    """Connect to the other processes. This must happen before JAX is asked for a device."""
    address, count, number = arguments.coordinator, arguments.processes, arguments.process_id
    given = [value is not None for value in (address, count, number)]
    if not arguments.distributed:
        if any(given):
            raise InputError("--coordinator, --processes and --process-id need --distributed.")
        return
    host, _, port = (address or "").rpartition(":")
    if address is not None and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, not '{address}'.")
    if count is not None and not 0 <= (number or 0) < count:
        raise InputError("--process-id must be from 0 to one less than --processes.")
    gpus = None if all(given) else _slurm_gpus()
    # JAX's own handler would keep SIGTERM from the run, which needs it for a last checkpoint.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        with _sharing_gpus(address, number):
            jax.distributed.initialize(
                address,
                count,
                number,
                local_device_ids=gpus,
                cluster_detection_method="deactivate" if all(given) else None,
                # By default JAX listens on every interface, even for a run on one host.
                coordinator_bind_address=address if host in _LOOPBACK else None,
            )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {str(error).rstrip('.')}. Outside Slurm, give "
            "--coordinator, --processes and --process-id."
        ) from error


def _visible_gpus() -> int | None:
    """How many GPUs this process has been given, if that is stated."""
    listed = next(filter(None, map(os.environ.get, _GPU_LISTS)), None)
    return None if listed is None else len(listed.split(","))


def _has_own_gpus() -> bool:
    """Slurm can hide the other tasks' GPUs, and every task then calls its own number 0."""
    per_task = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.getenv("SLURM_TRES_PER_TASK", "")
    return per_task or _visible_gpus() == 1


def _slurm_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees. JAX would take one, by the task's number.

    None leaves the choice to JAX, and an empty list stands for all.
    """
    if "SLURM_LOCALID" not in os.environ or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    counts = os.getenv("SLURM_STEP_TASKS_PER_NODE") or os.getenv("SLURM_TASKS_PER_NODE", "")
    # "4(x2),1" stands for two nodes with four tasks each, and then one node with one.
    by_node = [
        int(n)
        for n, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts)
        for _ in range(int(nodes or 1))
    ]
    node, task = int(os.getenv("SLURM_NODEID", 0)), int(os.environ["SLURM_LOCALID"])
    tasks, gpus = by_node[node] if node < len(by_node) else None, _visible_gpus()
    if _has_own_gpus() or tasks == 1:
        return list(range(gpus or 0))
    if tasks is None or gpus is None or tasks > gpus:
        return None
    return list(range(task * gpus // tasks, (task + 1) * gpus // tasks))


@contextmanager
def _sharing_gpus(address: str | None, number: int | None) -> Iterator[None]:
    """Around joining: processes that see the same GPUs take one each, as they do under Slurm.

    They cannot talk through JAX before they have opened their devices. So each leaves a file on
    its host, and looks for the others' once all have joined.
    """
    run = address or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if run is None or _has_own_gpus():  # A cluster's launcher has started them.
        yield
        return
    view = repr([run, socket.gethostname(), *map(os.environ.get, _GPU_LISTS)])
    stem = f"jaxparticles-{hashlib.sha256(view.encode()).hexdigest()[:16]}"
    own = Path(tempfile.gettempdir(), f"{stem}-{number or 0:09}-{os.getpid()}")
    own.touch()
    atexit.register(own.unlink, missing_ok=True)
    yield
    # A process that was killed has left its file behind.
    found = sorted(own.parent.glob(f"{stem}-*"))
    sharing = [path for path in found if psutil.pid_exists(int(path.name.split("-")[-1]))]
    is_chosen = jax.config.read(_GPU_OPTIONS[0]) != "all"  # by Slurm or JAX_LOCAL_DEVICE_IDS
    if len(sharing) > 1 and not is_chosen:
        for option in _GPU_OPTIONS:
            jax.config.update(option, str(sharing.index(own)))
