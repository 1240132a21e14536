"""A gridded flow from the fields of one source or of a series."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.grid.flow import GridFlow, as_periods
from jaxparticles.flows.series import GridSeries
from jaxparticles.io.roles.ledger import Chosen
from jaxparticles.io.roles.names import COMPONENT_ALONG
from jaxparticles.io.roles.reading import open_reading
from jaxparticles.io.sources.joined import Joined
from jaxparticles.io.sources.opening import Openable, Source
from jaxparticles.io.text.units import Scale
from jaxparticles.io.velocity.archive import Archive
from jaxparticles.io.velocity.field import Field, Request
from jaxparticles.io.velocity.gridded import read_field
from jaxparticles.io.velocity.halos import Periods, without_halos
from jaxparticles.io.velocity.series import check_clocks, in_order, require_same_grid, timeline


@dataclass(frozen=True)
class GridReader:
    """The checked options of `read_flow`."""

    scale: Scale
    chosen: Chosen
    request: Request
    sheet: str | None
    encoding: str | None
    mapping: list[tuple[str, float]]
    periodic: bool | Sequence[bool]
    period: float | Sequence[float | None] | None

    def _field(self, source: Openable, doubts: set[str]) -> tuple[Field, str]:
        with open_reading(
            source, self.scale, "variables", self.chosen, sheet=self.sheet, encoding=self.encoding
        ) as reading:
            reading.doubts = doubts
            return read_field(reading, self.request), reading.where

    def _flow(
        self, axes: Sequence[np.ndarray], velocity: np.ndarray, times: np.ndarray | None, where: str
    ) -> GridFlow:
        """The flow of one period, along each axis that has one."""
        cuts, periods = self._one_period(axes, velocity, where)
        kept = [nodes[cut] for nodes, cut in zip(axes, cuts, strict=True)]
        return self._exactly(kept, velocity[..., *cuts, :], times, periods, where)

    def _one_period(
        self, axes: Sequence[np.ndarray], velocity: np.ndarray, where: str
    ) -> tuple[tuple[slice, ...], Periods]:
        with _naming(where):
            periods = as_periods(self.periodic, self.period, len(axes))
        return without_halos(axes, velocity, periods, where)

    def _exactly(
        self,
        axes: Sequence[np.ndarray],
        velocity: np.ndarray,
        times: np.ndarray | None,
        periods: Periods,
        where: str,
    ) -> GridFlow:
        with _naming(where):
            return GridFlow(axes, velocity, times, self.periodic, period=periods)

    def single(self, source: Openable) -> GridFlow:
        field, where = self._field(source, set())
        check_clocks(field, where, self.scale)
        (axes, velocity), times = _placed(field, self.mapping, where), field.coordinates.get("t")
        if times is not None:
            file = np.zeros(times.size, int)
            order = in_order(times, [where], file, velocity.__getitem__, field.select_time, where)
            if order.size == 1:
                velocity, times = velocity[order[0]], None
            elif order.size < times.size or np.ptp(np.sign(np.diff(order))):
                velocity, times = velocity[order], times[order]
        return self._flow(axes, velocity, times, where)

    def _snapshots(self, field: Field, where: str) -> tuple[list[np.ndarray], np.ndarray]:
        axes, velocity = _placed(field, self.mapping, where)
        return axes, velocity if "t" in field.coordinates else velocity[None]

    def _again(self, source: Openable) -> np.ndarray:
        return self._snapshots(*self._field(source, set()))[1]

    def series(self, sources: list[Openable], given: np.ndarray | None) -> GridFlow | GridSeries:
        """Every file is read here once, so that a bad one is found before a run begins."""
        fields: list[Field] = []
        names: list[str] = []
        doubts: set[str] = set()
        for source in sources:
            field, name = self._field(source, doubts)
            if not fields:
                first = field
                where = f"the series that begins with {name}" if len(sources) > 1 else name
                archive = Archive(where, _placed(field, self.mapping, where)[0])
            names.append(name)
            require_same_grid(first, field, names[0], name)
            # The working directory may change while the series is in use.
            again = partial(self._again, _absolute(source))
            archive.add(name, self._snapshots(field, where)[1], again)
            clock = {role: values for role, values in field.coordinates.items() if role == "t"}
            fields.append(replace(field, coordinates=clock, velocity={}))
        order, times, counts_frames = timeline(fields, names, archive.one, where, self.scale, given)
        check_clocks(replace(first, counts_frames=counts_frames), where, self.scale)
        archive.keep(order)

        if archive.is_small or len(sources) == 1 or len(times) == 1:
            velocity = archive.load(range(len(times)), np.dtype(float))
            if len(times) == 1:
                return self._flow(archive.axes, velocity[0], None, where)
            return self._flow(archive.axes, velocity, times, where)
        samples = archive.samples()
        cuts, periods = self._one_period(archive.axes, samples, where)
        archive.crop(cuts)
        samples, first_times = samples[:, *cuts], times[: len(samples)]
        return archive.series(
            times, self._exactly(archive.axes, samples, first_times, periods, where)
        )


@contextmanager
def _naming(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {where}: {error}") from error


def _absolute(source: Any) -> Openable:
    if isinstance(source, Joined):
        return Joined(
            tuple((ending, cast("Source", _absolute(part))) for ending, part in source.parts)
        )
    return os.path.abspath(source) if isinstance(source, str) else source


def _placed(
    field: Field, mapping: list[tuple[str, float]], where: str
) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes and the ([nt,] nx, ny[, nz], components) array in the case's coordinates."""
    spatial = sorted(field.coordinates.keys() - {"t"})
    along = [name for name, _ in mapping[: len(spatial)]]
    if sorted(along) != spatial:
        example = [*spatial, *(name for name in "xyz" if name not in spatial)]
        raise InputError(
            f"The grid of {where} runs along {' and '.join(spatial)}, so `axes` must begin with "
            f"those, as in axes = {example}."
        )
    dims = list(field.coordinates)
    order = [dims.index(name) for name in ("t", *along) if name in dims]
    components = [
        sign * field.velocity[COMPONENT_ALONG[name]].transpose(order)
        for name, sign in mapping
        if COMPONENT_ALONG.get(name) in field.velocity
    ]
    grid = [sign * field.coordinates[name] for name, sign in mapping[: len(spatial)]]
    return grid, np.stack(components, axis=-1)
