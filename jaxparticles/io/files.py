"""Writing files so that a failure loses nothing."""

import errno
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxparticles.errors import InputError
from jaxparticles.io.text.decoding import FilePath

_NO_LOCKS_ON_CRAY = 524  # the kernel's ENOTSUPP, which Python has no name for


def output_path(path: FilePath, *, inputs: Iterable[FilePath] = ()) -> Path:
    """Check that a file can be written at `path`, and that it is none of the `inputs`.

    Returns the path with links followed. A file may be there already.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {path!r:.60}.")
    target = Path(os.path.realpath(path) if os.path.islink(path) else path)
    if os.path.exists(target) and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the path of a file to write.")
    if not os.path.isdir(target.parent):
        raise InputError(f"There is no folder {target.parent} for {target.name}. Make it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder {target.parent} is not writable. Choose another.")
    if any(os.path.realpath(source) == os.path.realpath(target) for source in inputs):
        raise InputError(f"{path} is needed as another file of this command. Choose another name.")
    return target


def free_path(path: FilePath, overwrite: bool, *, inputs: Iterable[FilePath] = ()) -> Path:
    """Like `output_path`, but an existing file needs `overwrite`."""
    target = output_path(path, inputs=inputs)
    if os.path.exists(target) and not overwrite:
        raise exists_already(path)
    return target


def exists_already(path: FilePath) -> InputError:
    return InputError(f"{path} exists already. Give another name, or --overwrite to replace it.")


def refuse_locked(path: FilePath, *, to_write: bool = False) -> None:
    """After HDF5 has failed to open a file: its error is the same for a lock as for damage."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        with open(path, "rb") as file:
            fcntl.flock(file, (fcntl.LOCK_EX if to_write else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{path} is locked, since a program has it open. Close it there, or wait until that "
            "program has finished."
        ) from None
    except OSError as error:
        is_used = os.environ.get("HDF5_USE_FILE_LOCKING") not in ("FALSE", "0")
        if is_used and error.errno in (errno.ENOLCK, errno.EOPNOTSUPP, _NO_LOCKS_ON_CRAY):
            raise InputError(
                f"{path} is on a file system without locks. Set HDF5_USE_FILE_LOCKING=FALSE."
            ) from None


def require_disk(folder: Path, needed: float, advice: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The run is too large for the disk: it needs about {needed / 1e9:.3g} GB in "
            f"{folder.resolve()}, and {free / 1e9:.3g} GB is free. {advice}"
        )


@contextmanager
def writing(path: Path, advice: str = "") -> Iterator[None]:
    """Turn a full disk and its like into a plain error."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.{advice}") from error


def sync(path: Path) -> None:
    """Wait until a file is on the disk."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def put_in_place(source: Path, target: Path) -> None:
    """Move a file so that, after a crash, `target` is either the old file or the whole new one."""
    sync(source)
    os.replace(source, target)
    # Windows and some network file systems cannot sync a folder.
    with suppress(OSError), open_folder(target.parent) as folder:
        os.fsync(folder)


@contextmanager
def open_folder(path: Path) -> Iterator[int]:
    """A folder's file descriptor, with which to sync or lock it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A scratch path with the same suffix, which takes the target's place if all goes well."""
    scratch = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        with writing(target):
            yield scratch
            put_in_place(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()
