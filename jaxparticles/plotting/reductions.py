"""The picture of a file of moments, histograms and statistics of pairs."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxparticles.plotting.view import labelled, metres

Panel = Callable[[Axes], object]
_COLUMNS = 3


def _label(variable: xr.DataArray, name: str | None = None) -> str:
    return labelled(name or variable.attrs.get("long_name", ""), variable.attrs.get("units"))


def _moments(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    mean, spread = dataset[f"{name}_mean"], np.sqrt(dataset[f"{name}_variance"])
    title = "Mean and standard deviation"
    if name == "settling_speed":  # In turbulence its spread would hide its mean.
        spread, title = spread / np.sqrt(dataset["count"]), "Mean and its standard error"
    ax.fill_between(dataset["time"], mean - spread, mean + spread, alpha=0.25, linewidth=0)
    ax.plot(dataset["time"], mean)
    ax.set(xlabel="time (s)", ylabel=_label(mean, name.replace("_", " ")), title=title)
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)


def _histogram(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    counts, title = dataset[name], name.removeprefix("histogram_")
    dims = counts.dims[1:]
    edges = [np.unique(dataset[f"{dim}_bounds"]) for dim in dims]
    # Particles released together fill one bin at first, which would hide all later ones.
    look: dict = {"norm": LogNorm(1, max(int(counts.sum(dims[2:]).max()), 10)), "rasterized": True}
    if len(dims) == 1:
        time = dataset["time"].values
        cells = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])
        mesh = ax.pcolormesh(cells, edges[0], counts.T, **look)
        ax.set(xlabel="time (s)", ylabel=_label(dataset[dims[0]]), title=title)
    else:
        mesh = ax.pcolormesh(edges[0], edges[1], counts[-1].sum(dims[2:]).T, **look)
        title += f" at t = {float(dataset['time'][-1]):g} s"
        ax.set(xlabel=_label(dataset[dims[0]]), ylabel=_label(dataset[dims[1]]), title=title)
    ax.figure.colorbar(mesh, ax=ax, label="particles")
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)


def _later(dataset: xr.Dataset) -> xr.Dataset:
    """The second half of the saves that have pairs, when the release matters least."""
    saves = np.flatnonzero(dataset["count"].values > 1)
    return dataset.isel(obs=saves[len(saves) // 2 :] if len(saves) else [-1])


def _by_distance(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    later, edges = _later(dataset), np.unique(dataset["distance_bounds"])
    if name == "rdf":
        values, label = later[name].mean("obs"), "radial distribution g(r)"
        ax.axhline(1, color="0.6", linewidth=0.8, linestyle="--")
    else:
        values = later[name].weighted(later["pair_count"]).mean("obs")
        label = "radial relative speed (m/s)"
    ax.plot(dataset["distance"], values, "o-", markersize=4)
    first, last = later["time"].values[[0, -1]]
    span = f"Mean from t = {first:.3g} to {last:.3g} s" if first < last else f"At t = {last:.3g} s"
    ax.set(ylabel=label, title=span, xlim=edges[[0, -1]])
    ax.set_ylim(0, 1.08 * (np.fmax.reduce(values.values, initial=float(name == "rdf")) or 1))
    ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    widths = np.diff(edges)
    if edges[0] > 0 and edges[-1] > 10 * edges[0] and widths[-1] > 2 * widths[0]:
        ax.set(xscale="log", xlabel="distance r (m)")
    else:
        metres(ax.xaxis, "distance r")


def _collision_kernel(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    later = _later(dataset)
    mean, pairs = float(later[name].mean()), int(later["contact_count"].sum())
    ax.plot(dataset["time"], dataset[name], ".-", linewidth=0.8)
    ax.plot(later["time"][[0, -1]], [mean, mean], "k--", linewidth=1)
    ax.set(xlabel="time (s)", ylabel="collision kernel (m³/s)", ylim=(0, None))
    ax.set_title(f"Mean {mean:.3g} m³/s, from {pairs:,} pairs")
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)


def _carrier(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    for quantity, units in (("energy", "m²/s²"), ("dissipation", "m²/s³")):
        values = dataset[f"{name}_{quantity}"]
        mean = float(values.mean())
        ax.plot(dataset["time"], values / (mean or 1), label=f"{quantity}, mean {mean:.3g} {units}")
    ax.set(xlabel="time (s)", ylabel="over its mean", title="The flow")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.legend(loc="lower right")


def reduction_figure(dataset: xr.Dataset, first: Panel | None = None) -> Figure:
    """A panel for each statistic of pairs, quantity with moments and histogram, after `first`."""
    names = list(map(str, dataset.data_vars))
    drawn = [(_by_distance, name) for name in names if name in ("rdf", "radial_speed")]
    if "collision_kernel" in names and (dataset["collision_kernel"] > 0).any():  # not for tracers
        drawn.append((_collision_kernel, "collision_kernel"))
    drawn += [(_moments, name.removesuffix("_mean")) for name in names if name.endswith("_mean")]
    drawn += [(_histogram, name) for name in names if name.startswith("histogram_")]
    drawn += [(_carrier, "carrier")] if "carrier_energy" in names else []
    panels: list[Panel] = [] if first is None else [first]
    panels += [partial(draw, dataset=dataset, name=name) for draw, name in drawn]
    columns = 2 if len(panels) == 4 else max(min(len(panels), _COLUMNS), 1)
    rows = max(math.ceil(len(panels) / columns), 1)
    figure = Figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, number))
    return figure
