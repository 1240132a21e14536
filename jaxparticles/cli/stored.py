"""What a result file tells of its run's flow and walls, through the case that it holds."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles import settings
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.io.cases.case import build_flow, flow_files
from jaxparticles.io.cases.walls import read_wall, wall_files, wall_name
from jaxparticles.io.sources.listings import files_behind
from jaxparticles.jobs.identity import files_digest
from jaxparticles.settings import Settings
from jaxparticles.walls import Walls

if TYPE_CHECKING:
    import xarray as xr

_AT_ONCE = 2**24  # particles


class StoredCase:
    """A file that has moved or changed since the run is left out, with a warning."""

    def __init__(self, path: Path, attributes: Settings) -> None:
        self._attributes = attributes
        self._folder = (path.resolve().parent / attributes.get("case_file", path.name)).parent

    @cached_property
    def tables(self) -> Settings:
        try:
            return settings.parse_toml(self._attributes.get("case", ""))
        except InputError as error:
            warnings.warn(f"The flow is left out of the picture. {error}", stacklevel=1)
            return {}

    def files(self) -> list[Path]:
        """Those of the flow, which an output must not replace."""
        found: list[Path] = []
        with suppress(InputError):
            for paths in flow_files(self.tables.get("flow", {}), self._folder).values():
                found += [file for path in paths for file in files_behind(path)]
        return found

    def _check(self, attribute: str, series: Iterable[list[Path]]) -> None:
        for files, digest in zip(series, self._attributes.get(attribute, "").split(), strict=False):
            if files_digest(files) != digest:
                which = " or a file after it" * (len(files) > 1)
                raise InputError(f"{files[0]}{which} has changed since the run.")

    @cached_property
    def flow(self) -> Flow | None:
        if (table := self.tables.get("flow")) is None:
            return None
        try:
            self._check("flow_file_sha256", flow_files(table, self._folder).values())
            return build_flow(table, self._folder)
        except InputError as error:
            warnings.warn(f"The flow is left out of the picture. {error}", stacklevel=1)
            return None

    @cached_property
    def walls(self) -> Walls:
        tables = self.tables.get("walls", [])
        try:
            flow = self.flow if any("patch" in table for table in tables) else None
            if flow is None and any("patch" in table for table in tables):
                raise InputError("Its patches need the flow's mesh.")
            self._check("wall_file_sha256", wall_files(tables, self._folder).values())
            return tuple(read_wall(table, self._folder, flow) for table in tables)
        except InputError as error:
            warnings.warn(f"The walls are left out of the picture. {error}", stacklevel=1)
            return ()


def catches(dataset: "xr.Dataset", tables: list[Settings]) -> dict[str, int]:
    """How many particles each wall stopped, by its name. It is empty if the file does not say."""
    if "wall_count" in dataset:
        counts = dataset["wall_count"].values
    elif "wall" in dataset and dataset["wall"].ndim == 1:  # An older file may have such a record.
        counts = np.zeros(len(tables), int)
        for first in range(0, dataset.sizes["trajectory"], _AT_ONCE):
            block = dataset["wall"][first : first + _AT_ONCE].values
            more = np.bincount(block[block >= 0], minlength=len(counts))
            counts = more + np.pad(counts, (0, len(more) - len(counts)))
    else:
        return {}
    named = tables or [{}] * len(counts)  # A run from Python has no case.
    return {wall_name(i, table): int(counts[i]) for i, table in enumerate(named)}
