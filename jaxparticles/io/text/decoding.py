"""The one place where the bytes of a user's file become text."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from jaxparticles.errors import InputError

FilePath = str | os.PathLike[str]

MAX_TEXT_BYTES = 2**30

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Which bytes in each group of four are zero when the text is mostly ASCII.
_ZERO_PATTERNS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF",
    b"\x89HDF": "NetCDF",
    b"\xd0\xcf\x11\xe0": "xls",
    b"#!TDV": "Tecplot",
    b"#!SZPLT": "Tecplot",
    b"PAR1\x15": "Parquet",
    b"ARROW1\0": "Feather",
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0": "MATLAB",
    b"MATLAB 7.3": "MATLAB",
}
_COMPRESSED = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh\d1AY)|(?P<xz>\xfd7zXZ)")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_SAMPLE = 4096


@contextmanager
def _opened(path: FilePath) -> Iterator[tuple[BufferedIOBase, bool]]:
    """A file's bytes, unpacked if they are compressed, and whether they were."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {path!r:.60}.")
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    try:
        with open(path, "rb") as file:
            packed = _COMPRESSED.match(file.peek(8))
            if not packed:
                yield file, False
            elif packed["gzip"]:
                yield gzip.GzipFile(fileobj=file), True
            else:
                unpacking = bz2.BZ2File if packed["bz2"] else lzma.LZMAFile
                yield unpacking(file), True
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


@contextmanager
def uncompressed(path: FilePath) -> Iterator[str]:
    """A path for a library that opens files itself: that of a scratch copy, if need be."""
    with _opened(path) as (_, is_packed):
        pass
    if not is_packed:
        yield os.fspath(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, Path(path).stem)
        with _opened(path) as (file, _), open(copy, "wb") as target:
            shutil.copyfileobj(file, target)
        yield str(copy)


def read_bytes(path: FilePath, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of one within the size limit."""
    with _opened(path) as (file, is_packed):
        if count >= 0:
            return file.read(count)
        size = 0 if is_packed else os.fstat(file.fileno()).st_size
        # A pipe or a compressed file reports no size, so the read has a limit too.
        data = file.read(size or MAX_TEXT_BYTES + 1) if size <= MAX_TEXT_BYTES else b""
    if max(size, len(data)) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_TEXT_BYTES / 2**20:g} MiB for text files and "
            "workbooks. Split it, or keep only the rows and columns that you need."
        )
    return data


def binary_format(path: FilePath) -> str | None:
    """The format that a file's first bytes announce ("zip", "NetCDF", ...), if any."""
    return _announced(read_bytes(path, 16))


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """The text of a file, without byte-order marks and with "\\n" at the end of each line.

    A byte-order mark decides the encoding, then `encoding`. With neither, UTF-8, UTF-16 and
    UTF-32 are recognised, and anything else is read as Windows-1252 with a warning.
    """
    data = read_bytes(path)
    if kind := _announced(data):
        raise InputError(f"{path} is a binary {kind} file, not text. Export it as text.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data)
    guessed_from = None
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as 'utf-8', 'cp1252' or 'shift_jis'."
        ) from None
    except UnicodeDecodeError as error:
        if known:
            raise InputError(
                f"{path} is not valid {known} at byte {error.start}. "
                "Give the right `encoding`, or save the file again as UTF-8."
            ) from error
        # Byte by byte, because a file edited on two systems holds both encodings.
        text = data.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)
        guessed_from = error.start
    # Old DOS programs end a file with Ctrl-Z; files joined end to end keep their marks.
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\x00" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise InputError(f"{path} holds binary data, not text. Export it as text.")
    if guessed_from is not None:
        line = len(data[: guessed_from + 1].splitlines())
        warnings.warn(
            f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252. Numbers are "
            "not affected. If names look wrong, save it as UTF-8 or give its `encoding`.",
            UnicodeWarning,
            stacklevel=2,
        )
    return re.sub("\r*\n|\r", "\n", text) if "\r" in text else text


def _announced(data: bytes) -> str | None:
    return next((kind for start, kind in _SIGNATURES.items() if data.startswith(start)), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, from where the zero bytes fall."""
    lanes = [data[start:_SAMPLE:4] for start in range(4)]
    return _ZERO_PATTERNS.get(tuple(2 * lane.count(0) > len(lane) for lane in lanes))
