"""The file that holds the weights of the wake's surrogate."""

import zipfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.wake.network import SHAPES, Weights

SHIPPED = Path(__file__).with_name("network.npz")
# A checkpoint holds filters whose meaning these weights fix. So a release with other weights needs
# a new version, and must keep this one for the runs that are resumed.
FORMAT_VERSION = 1
_FORMAT = "jaxparticles wake surrogate"


def save_weights(path: Path, weights: Weights) -> None:
    arrays = {name: np.asarray(weights[name], np.float32) for name in SHAPES}
    with open(path, "wb") as file:
        np.savez(file, format=_FORMAT, version=FORMAT_VERSION, **arrays)


def read_weights(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as data:
            kind = str(data["format"]), int(data["version"])
            weights = {name: data[name] for name in SHAPES if name in data}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read the wake's surrogate from {path}: {error}.") from error
    if kind != (_FORMAT, FORMAT_VERSION) or {k: v.shape for k, v in weights.items()} != SHAPES:
        raise InputError(f"{path} is not version {FORMAT_VERSION} of the wake's surrogate.")
    return weights


@cache
def shipped_weights(dtype: np.dtype) -> Weights:
    return {name: value.astype(dtype) for name, value in read_weights(SHIPPED).items()}
