"""A fit as strict JSON, with null for a number that is not known."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from jaxparticles.errors import InputError, require_version
from jaxparticles.io.files import output_path, replacing
from jaxparticles.io.text.decoding import FilePath, read_text
from jaxparticles.numerics.arrays import Numbers

FORMAT, FORMAT_VERSION = "jaxparticles fit", 1
_ARRAYS = ("value", "standard_error", "interval", "last_value")
_SCALARS = {
    "converged": bool,
    "model": str,
    "loss": str,
    "dt": float,
    "noise_estimated": bool,
    "observations": int,
    "degrees_of_freedom": int,
    "iterations": int,
}
_OPTIONAL = {"order": int, "tolerance": float}  # Older files lack them.


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a fit found for one parameter, in that parameter's own unit.

    Each number has the shape of the parameter, after an axis of tracks if it is `per_track`. All
    but `last_value` are NaN where the data do not determine it, or if the fit did not converge.

    Attributes:
        value: The best estimate.
        standard_error: Its standard error.
        interval: The lower and the upper end of the 95% confidence interval.
        last_value: Where the optimiser stopped. It is a guess for another fit, not a result.
        per_track: Whether each track has a value of its own.
    """

    value: Numbers
    standard_error: Numbers
    interval: tuple[Numbers, Numbers]
    last_value: Numbers
    per_track: bool


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The part of a `Fit` that its file holds."""

    converged: bool
    parameters: dict[str, Estimate]
    labels: tuple[str, ...]  # the shared numbers, in the order of `correlation`
    correlation: np.ndarray
    noise: np.ndarray  # along x, y and z; NaN for an axis that was not observed
    noise_estimated: bool
    observations: int  # single coordinates
    degrees_of_freedom: int
    iterations: int
    warnings: tuple[str, ...]
    track_ids: tuple[Hashable, ...] = field(repr=False)
    model: str
    loss: str
    dt: float
    order: int | None = field(default=None, kw_only=True)
    tolerance: float | None = field(default=None, kw_only=True)


def _listed(values: Numbers) -> list | float | None:
    return np.ma.masked_invalid(np.asarray(values, float)).tolist()


def _array(values: list | float | None) -> Numbers:
    return np.array(values, float)[()]


def _plain_id(name: Hashable) -> Hashable:
    finite = isinstance(name, float) and np.isfinite(name)
    return name if finite or isinstance(name, int | str) else str(name)


def _optional(values: dict) -> dict:
    return {k: kind(values[k]) for k, kind in _OPTIONAL.items() if values.get(k) is not None}


def write_fit(fit: FitRecord, path: FilePath, overwrite: bool) -> None:
    target = output_path(path)
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists: choose a new name or set overwrite=True.")
    content = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "warnings": list(fit.warnings),
        **{name: kind(vars(fit)[name]) for name, kind in _SCALARS.items()},
        **_optional(vars(fit)),
        "noise": _listed(fit.noise),
        "correlation": {"labels": list(fit.labels), "matrix": _listed(fit.correlation)},
        "parameters": {
            name: vars(estimate) | {key: _listed(vars(estimate)[key]) for key in _ARRAYS}
            for name, estimate in fit.parameters.items()
        },
        "track_ids": [_plain_id(name) for name in fit.track_ids],
    }
    with replacing(target) as scratch:
        scratch.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")


def _from_content(content: dict) -> FitRecord:
    def estimate(entry: dict) -> Estimate:
        value, error, (low, high), last = (_array(entry[key]) for key in _ARRAYS)
        return Estimate(value, error, (low, high), last, bool(entry["per_track"]))

    labels = tuple(content["correlation"]["labels"])
    return FitRecord(
        parameters={name: estimate(entry) for name, entry in content["parameters"].items()},
        labels=labels,
        correlation=_array(content["correlation"]["matrix"]).reshape(len(labels), len(labels)),
        noise=_array(content["noise"]).reshape(3),
        warnings=tuple(content["warnings"]),
        track_ids=tuple(content["track_ids"]),
        **{name: kind(content[name]) for name, kind in _SCALARS.items()},
        **_optional(content),
    )


def read_fit(path: FilePath) -> FitRecord:
    text = read_text(path)
    try:
        content = json.loads(text)
        name, version = content["format"], content["version"]
        if name == FORMAT and version <= FORMAT_VERSION:
            return _from_content(content)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not a jaxparticles fit.") from error
    if name == FORMAT:
        require_version(path, version, FORMAT_VERSION)
    raise InputError(f"{path} is not a jaxparticles fit.")
