"""The picture of a file of moments, histograms and statistics of pairs."""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxparticles.plotting.view import evenly, labelled, metres, species_colours
from jaxparticles.statistics.sums import BY_SPECIES, OTHER_SPECIES, SPECIES

Panel = Callable[[Axes], object]
_COLUMNS = 3
_MOST_SPECIES = 10  # that get a line; of more, an even choice is drawn


def _label(variable: xr.DataArray, name: str | None = None) -> str:
    return labelled(name or variable.attrs.get("long_name", ""), variable.attrs.get("units"))


def _present(dataset: xr.Dataset) -> np.ndarray:
    """The species that have a particle at some save; none unless there are several."""
    if (counts := dataset.get("count" + BY_SPECIES)) is None:
        return np.zeros(0, int)
    present = np.flatnonzero(counts.values.any(axis=0))
    return present if len(present) > 1 else present[:0]


def _part(dataset: xr.Dataset, first: int, second: int) -> xr.Dataset:
    """The variables of one species and one pair of species, under the names of the pooled ones."""
    part = dataset.isel({SPECIES: first, OTHER_SPECIES: second}, missing_dims="ignore")
    names = [name for name in map(str, part.data_vars) if name.endswith(BY_SPECIES)]
    return part.assign({name.removesuffix(BY_SPECIES): part[name] for name in names})


def _species(dataset: xr.Dataset) -> list[tuple[xr.Dataset, dict]]:
    """The statistics of each species that is drawn, and the look of its line."""
    present = _present(dataset)
    shown = evenly(len(present), _MOST_SPECIES)
    return [
        (_part(dataset, kind, kind), {"color": tuple(colour), "label": str(kind)})
        for kind, colour in zip(present[shown], species_colours(present)[shown], strict=True)
    ]


def _pairs_of_species(dataset: xr.Dataset) -> list[tuple[xr.Dataset, dict]]:
    """Like `_species`. Mixed pairs are left out where there would be too many lines."""
    found = [
        (own, look | {"label": "{0} with {0}".format(look["label"])})
        for own, look in _species(dataset)
    ]
    if len(present := _present(dataset)) <= 3:
        for pair, style in zip(combinations(present, 2), ("--", ":", "-."), strict=False):
            look = {"color": "0.25", "linestyle": style, "label": "{} with {}".format(*pair)}
            found.append((_part(dataset, *pair), look | {"marker": ""}))
    return found


def _legend(ax: Axes, **place: Any) -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        place = {"ncols": 1 + (count > 4)} | place
        ax.legend(title="species", fontsize="small", title_fontsize="small", **place)


def _moments(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    groups, title = _species(dataset) or [(dataset, {"color": "C0"})], "Mean and standard deviation"
    for group, look in groups:
        mean, spread = group[f"{name}_mean"], np.sqrt(group[f"{name}_variance"])
        if name == "settling_speed":  # In turbulence its spread would hide its mean.
            spread, title = spread / np.sqrt(group["count"]), "Mean and its standard error"
        band: dict = {"alpha": 0.25, "linewidth": 0, "color": look["color"]}
        ax.fill_between(dataset["time"], mean - spread, mean + spread, **band)
        ax.plot(dataset["time"], mean, **look)
    _legend(ax)
    mean = dataset[f"{name}_mean"]
    ax.set(xlabel="time (s)", ylabel=_label(mean, name.replace("_", " ")), title=title)
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)


def _histogram(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    counts, title = dataset[name], name.removeprefix("histogram_")
    if SPECIES in dataset.coords and dataset[SPECIES].ndim == 0:
        title += f" of species {int(dataset[SPECIES])}"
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


def _last_histogram(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    """Each species at the last save that has particles."""
    last = np.flatnonzero(dataset["count"].values)[-1]
    dim = dataset[name].dims[1]
    edges = np.unique(dataset[f"{dim}_bounds"])
    for group, look in _species(dataset):
        ax.stairs(group[name].values[last], edges, linewidth=1.5, **look)
    title = f"{name.removeprefix('histogram_')} at t = {float(dataset['time'][last]):g} s"
    ax.set(xlabel=_label(dataset[dim]), ylabel="particles", title=title)
    # The few particles in a tail matter, as when drops grow.
    ax.set(ylim=(0.7, max(2 * int(dataset[name][last].max()), 10)), yscale="log")
    ax.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    _legend(ax)


def _later(dataset: xr.Dataset) -> xr.Dataset:
    """The second half of the saves that have pairs, when the release matters least."""
    saves = np.flatnonzero(dataset["count"].values > 1)
    return dataset.isel(obs=saves[len(saves) // 2 :] if len(saves) else [-1])


def _by_distance(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    later, edges = _later(dataset), np.unique(dataset["distance_bounds"])
    label, top = "radial relative speed (m/s)", 0.0
    if name == "rdf":
        label, top = "radial distribution g(r)", 1.0
        ax.axhline(1, color="0.6", linewidth=0.8, linestyle="--")
    for group, look in _pairs_of_species(later) or [(later, {})]:
        values = group[name] if name == "rdf" else group[name].weighted(group["pair_count"])
        mean = values.mean("obs").values
        style: dict = {"marker": "o", "markersize": 4} | look
        ax.plot(dataset["distance"], mean, **style)
        top = np.fmax.reduce(mean, initial=top)
    _legend(ax, loc="upper center", ncols=3, columnspacing=0.8, handletextpad=0.4)
    if legend := ax.get_legend():  # It gets room above the lines.
        top *= 1.2 + 0.15 * (len(legend.texts) // 3)
    first, last = later["time"].values[[0, -1]]
    span = f"Mean from t = {first:.3g} to {last:.3g} s" if first < last else f"At t = {last:.3g} s"
    ax.set(ylabel=label, title=span, xlim=edges[[0, -1]])
    ax.set_ylim(0, 1.08 * (top or 1))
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
    ax.set_title(f"Mean {mean:.3g} m³/s, from {pairs:,} pair{'s' * int(pairs != 1)}")
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)


def _kernels_by_species(ax: Axes, dataset: xr.Dataset, name: str) -> None:
    """The mean over the later saves, for each pair of species."""
    present = _present(dataset)
    later = _later(dataset).isel({SPECIES: present, OTHER_SPECIES: present})
    kernel = later[name + BY_SPECIES].mean("obs").values
    pairs = later["contact_count" + BY_SPECIES].sum("obs").values
    known = kernel[kernel > 0]
    low, high = (known.min(), known.max()) if known.size else (1, 1)
    norm = LogNorm(min(low, high / 10), high)
    image = ax.imshow(
        np.where(kernel > 0, kernel, np.nan), norm=norm, origin="lower", aspect="auto"
    )
    for (row, column), value in np.ndenumerate(kernel) if len(present) <= 4 else ():
        count = pairs[row, column]
        text = f"{value:.2g}\n{count:,} pair{'s' * int(count != 1)}" if count else "no pairs"
        colour = "white" if value > 0 and norm(value) < 0.6 else "black"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    places = evenly(len(present), _MOST_SPECIES)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(places, list(map(str, present[places])))
    ax.set(xlabel="species", ylabel="species", title="Mean kernel by species")
    if known.size:
        ax.figure.colorbar(image, ax=ax, label="collision kernel (m³/s)")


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
    names, is_mixed = list(map(str, dataset.data_vars)), len(_present(dataset)) > 0
    names = [name for name in names if SPECIES not in dataset[name].dims]
    drawn = [(_by_distance, name) for name in names if name in ("rdf", "radial_speed")]
    if "collision_kernel" in names and (dataset["collision_kernel"] > 0).any():  # not for tracers
        drawn.append((_collision_kernel, "collision_kernel"))
        drawn += [(_kernels_by_species, "collision_kernel")] * is_mixed
    drawn += [(_moments, name.removesuffix("_mean")) for name in names if name.endswith("_mean")]
    panels: list[Panel] = [] if first is None else [first]
    panels += [partial(draw, dataset=dataset, name=name) for draw, name in drawn]
    for name in (name for name in names if name.startswith("histogram_")):
        is_joint = dataset[name].ndim > 2
        groups = [own for own, _ in _species(dataset)] if is_joint else []
        groups = groups if 0 < len(groups) <= 2 * _COLUMNS else [dataset]
        panels += [partial(_histogram, dataset=group, name=name) for group in groups]
        if is_mixed and not is_joint:
            panels.append(partial(_last_histogram, dataset=dataset, name=name))
    if "carrier_energy" in names:
        panels.append(partial(_carrier, dataset=dataset, name="carrier"))
    columns = 2 if len(panels) == 4 else max(min(len(panels), _COLUMNS), 1)
    rows = max(math.ceil(len(panels) / columns), 1)
    figure = Figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
    if is_mixed:  # A title that moves up for a power of ten would touch the panel above.
        figure.set_layout_engine("constrained", hspace=0.08)
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, number))
    return figure
