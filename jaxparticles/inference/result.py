"""What a fit returns."""

import math
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.forces.custom import Force
from jaxparticles.inference.parameters.names import POSITION, component_label
from jaxparticles.io.fits import Estimate, FitRecord, read_fit, write_fit
from jaxparticles.matter import Fluid, Particles
from jaxparticles.tracks import Tracks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTABLE_CORRELATION = 0.5


@dataclass(frozen=True, eq=False)
class Fit(FitRecord):
    """The estimates that `fit` returns, with their errors. Print it for a summary.

    A file does not hold the last six attributes, so they are None after `Fit.load`.

    Attributes:
        converged: Whether the optimiser reached an optimum. If not, every estimate is NaN.
        parameters: An estimate for each fitted name, with its `value`, `standard_error` and 95%
            `interval` in the parameter's unit. These are NaN where the data do not determine it.
            Its `last_value` is where the optimiser stopped, and `per_track` says whether the
            numbers have an axis of tracks in front.
        labels: The names of the numbers that all tracks share, in the order of `correlation`.
        correlation: The matrix of correlations between those numbers.
        noise: The standard deviation of a measured coordinate along x, y and z, in m. It is NaN for
            an axis that was not observed.
        noise_estimated: Whether `noise` comes from the residuals, as opposed to being given.
        observations: How many single coordinates were fitted.
        degrees_of_freedom: That count, less the number of values that the data determined.
        iterations: How many steps the optimiser took.
        warnings: The text of each warning that the fit gave.
        track_ids: The ids of the tracks, in the order of any per-track estimates.
        model: The name of the force model.
        loss: The name of the loss.
        dt: The time step that was used, in s.
        order: The order of the steps. It is None if an older file does not hold it.
        tolerance: The error that was allowed in the history kernel, or None likewise.
        flow: The flow where the optimiser stopped.
        fluid: The fluid where it stopped.
        particles: The particles where it stopped, one for each track.
        tracks: The measured tracks.
        position: The model's positions in m, with the shape of `tracks.position`.
        forces: The model's forces of your own, where the optimiser stopped.

    Example:
        >>> time = np.array([0.0, 0.5, 1.0])
        >>> tracks = jp.Tracks(time=time, position=np.outer(time, [2, 0, 0]) + [0, 0, 1])
        >>> guess = jp.flows.shear(1.0), jp.Fluid(1000.0, 1e-3), jp.Spheres(1e-5, 1000.0, (0, 0, 1))
        >>> fit = jp.fit(*guess, tracks, ["flow.rate"], model="stokes", noise=0.01)
        >>> rate = fit.parameters["flow.rate"]
        >>> print(fit.converged, f"{rate.value:.2f} ± {rate.standard_error:.2f}")
        True 2.00 ± 0.02
    """

    flow: Flow | None = field(default=None, repr=False)
    fluid: Fluid | None = field(default=None, repr=False)
    particles: Particles | None = field(default=None, repr=False)
    tracks: Tracks | None = field(default=None, repr=False)
    position: np.ndarray | None = field(default=None, repr=False)
    forces: tuple[Force, ...] | None = field(default=None, repr=False)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the estimates as JSON, with null for NaN. The tracks and the flow are left out.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that exists.

        Example:
            >>> import tempfile
            >>> time = np.array([0.0, 0.5, 1.0])
            >>> tracks = jp.Tracks(time=time, position=np.outer(time, [2, 0, 0]) + [0, 0, 1])
            >>> guess = jp.flows.shear(), jp.Fluid(1e3, 1e-3), jp.Spheres(1e-5, 1e3, (0, 0, 1))
            >>> fit = jp.fit(*guess, tracks, ["flow.rate"], model="stokes", noise=0.01)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.json")
        """
        write_fit(self, path, overwrite)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Fit":
        """Read a fit from a file.

        Args:
            path: A file that `save` or the command `jaxparticles fit` wrote.

        Returns:
            The fit. A damaged file, or one of a newer version, raises an `InputError`.

        Example:
            >>> import tempfile
            >>> time = np.array([0.0, 0.5, 1.0])
            >>> tracks = jp.Tracks(time=time, position=np.outer(time, [2, 0, 0]) + [0, 0, 1])
            >>> guess = jp.flows.shear(), jp.Fluid(1e3, 1e-3), jp.Spheres(1e-5, 1e3, (0, 0, 1))
            >>> fit = jp.fit(*guess, tracks, ["flow.rate"], model="stokes", noise=0.01)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.json")
            ...     jp.Fit.load(f"{folder}/fit.json").labels
            ('flow.rate',)
        """
        return Fit(**vars(read_fit(path)))

    def plot(self) -> "Figure":
        """Draw the data, the fitted tracks and the residuals along each observed axis.

        Returns:
            A matplotlib figure. A fit that was read from a file has no tracks, and cannot be drawn.

        Example:
            >>> time = np.array([0.0, 0.5, 1.0])
            >>> tracks = jp.Tracks(time=time, position=np.outer(time, [2, 0, 0]) + [0, 0, 1])
            >>> guess = jp.flows.shear(), jp.Fluid(1e3, 1e-3), jp.Spheres(1e-5, 1e3, (0, 0, 1))
            >>> fit = jp.fit(*guess, tracks, ["flow.rate"], model="stokes", noise=0.01)
            >>> len(fit.plot().axes)  # There are two panels for each of x, y and z.
            6
        """
        from jaxparticles.plotting.fit import draw_fit  # matplotlib is slow to import

        if self.tracks is None or self.position is None:
            raise InputError("A fit that was read from a file holds no tracks to draw. Fit again.")
        return draw_fit(self, self.tracks, self.position)

    def __str__(self) -> str:
        return summary(self)


def with_error(value: float, error: float) -> str:
    """Format the error to two digits, and the value to the same decimal place."""
    if not math.isfinite(value):
        return "not determined"
    last = int(f"{error:.1e}".split("e")[1]) - 1
    value = round(value, -last) + 0.0
    first = math.floor(math.log10(max(abs(value), error)))
    if -3 <= first < 6:
        decimals = max(-last, 0)
        return f"{value:.{decimals}f} ± {round(error, -last):.{decimals}f}"
    decimals, unit = first - last, 10.0**first
    return f"({value / unit:.{decimals}f} ± {error / unit:.{decimals}f})e{first:+03d}"


def _rows(name: str, estimate: Estimate) -> list[tuple[str, str]]:
    values, errors = np.asarray(estimate.value), np.asarray(estimate.standard_error)
    if not estimate.per_track:
        values, errors = values[None], errors[None]
    rows, shape = [], values.shape[1:]
    for index in np.ndindex(shape):
        value, error = values[(..., *index)], errors[(..., *index)]
        known = np.isfinite(value)
        text = with_error(value[0], error[0])
        if len(value) > 1 and known.any():
            text = (
                f"{value[known].min():.4g} to {value[known].max():.4g} in {known.sum()} of "
                f"{len(value)} tracks, typically ± {np.median(error[known]):#.2g}"
            )
        rows.append((component_label(name, shape, index), text))
    return rows


def summary(fit: FitRecord, with_warnings: bool = True) -> str:
    """Describe the fit in a few lines of text."""
    lines = [
        f"{'Converged' if fit.converged else 'Did not converge'} after {fit.iterations} "
        f"iteration(s): '{fit.model}' on {len(fit.track_ids)} track(s), {fit.observations} "
        "observed coordinates."
    ]
    if fit.converged:
        named = {
            name: estimate
            for name, estimate in fit.parameters.items()
            if not (estimate.per_track and name.startswith(POSITION))
        }
        rows = [row for item in (named or fit.parameters).items() for row in _rows(*item)]
        levels = [f"{a} {n:.3g}" for a, n in zip("xyz", fit.noise, strict=True) if np.isfinite(n)]
        source = "estimated" if fit.noise_estimated else "given"
        rows.append(("noise", f"{', '.join(levels)} ({source})"))
        width = max(len(label) for label, _ in rows)
        lines += [f"  {label:<{width}}  {text}" for label, text in rows]
        lines += [
            f"  correlation of {fit.labels[i]} and {fit.labels[j]}: {fit.correlation[i, j]:+.3f}"
            for i, j in np.argwhere(np.triu(abs(fit.correlation), 1) > _NOTABLE_CORRELATION)
        ]
    if with_warnings:
        lines += [f"Warning: {warning}" for warning in fit.warnings]
    return "\n".join(lines)
