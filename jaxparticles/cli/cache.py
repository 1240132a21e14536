"""Compilations that a command keeps for later processes. The library itself sets nothing."""

import hashlib
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**30
_SHORTEST = 0.02  # seconds of compilation that are worth a file


def _processor() -> str:
    """Hosts may share a home folder, and code for one kind of processor can crash another."""
    about = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        about += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(about.encode()).hexdigest()[:12]


def _prune(folder: Path) -> None:
    """Keep the newest files. JAX's own limit needs locks, which a cluster's disks may lack."""
    files = sorted((path.stat().st_mtime, path.stat().st_size, path) for path in folder.iterdir())
    total = sum(size for _, size, _ in files)
    for _, size, path in files:
        if total > MOST_BYTES and path.is_file():
            path.unlink(missing_ok=True)
            total -= size


def _use(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextmanager
def kept_compilations(wanted: bool) -> Iterator[None]:
    """Use the user's cache folder, unless JAX has been given another or been told to use none."""
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    settings: dict[str, object] = {"jax_enable_compilation_cache": False}
    if wanted and (given or not jax.config.jax_enable_compilation_cache):  # type: ignore[attr-defined]
        settings = {}
    elif wanted:
        folder = platformdirs.user_cache_path("jaxparticles", appauthor=False) / _processor()
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)  # It holds code that will be run.
            _prune(folder)
        if os.path.isdir(folder):
            settings = {
                "jax_compilation_cache_dir": str(folder),
                "jax_persistent_cache_min_compile_time_secs": _SHORTEST,
                # On a GPU, XLA would write files that we can neither limit nor do without.
                "jax_persistent_cache_enable_xla_caches": "none",
            }
    before = {name: getattr(jax.config, name) for name in settings}
    with warnings.catch_warnings():
        # A folder that is read-only or full, or a file that is cut short, only costs time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        _use(settings)
        try:
            yield
        finally:
            _use(before)
