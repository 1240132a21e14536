"""A `MeshFlow` from a file, a series of them or an OpenFOAM case."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.io.meshes.baffles import cut_along
from jaxparticles.io.roles.ledger import Chosen
from jaxparticles.io.roles.reading import Reading, mesh_reading
from jaxparticles.io.sources.foam import FoamCase, FoamTime
from jaxparticles.io.sources.opening import Openable, open_mesh
from jaxparticles.io.text.units import Scale
from jaxparticles.io.velocity.dimensions import Dimension, counts_frames
from jaxparticles.io.velocity.field import Field, Request
from jaxparticles.io.velocity.grid import pick
from jaxparticles.io.velocity.gridded import single_time
from jaxparticles.io.velocity.series import check_clocks, timeline
from jaxparticles.numerics.arrays import as_numbers
from jaxparticles.numerics.resources import host_memory

if TYPE_CHECKING:
    from jaxparticles.io.meshes.snapshot import Geometry, Snapshot

# The snapshots, their stack, and the flow's table with its gradients coexist for a moment.
_COPIES = 10


@dataclass(frozen=True)
class MeshReader:
    """The checked options of `read_flow`."""

    scale: Scale
    chosen: Chosen
    request: Request
    sheet: str | None
    mapping: list[tuple[str, float]]
    period: object

    @property
    def _wanted_time(self) -> object:
        return self.request.select.get("time", self.request.select.get("t"))

    def case(self, case: FoamCase, given: np.ndarray | None) -> MeshFlow:
        """Only the time folders that are wanted are read."""
        names, times = np.array([*case.times]), np.array([*case.times.values()])
        wanted, is_steady, notes = self._wanted_time, case.is_steady, []
        if is_steady is None and not self.scale.time_unit and not (times % 1).any():
            is_steady = True
            if len(times) > 1 and wanted is None and given is None:
                warnings.warn(
                    f"system/fvSchemes does not say whether the times of {case.where} are seconds "
                    "or iterations, so only the last was read. Give time_unit = 's' to read them "
                    f"all, or select = {{time = {names[-1]}}} to confirm this.",
                    stacklevel=3,
                )
        if given is not None:
            if given.shape != times.shape:
                raise InputError(f"times must list one time for each of the {len(times)} folders.")
            times = given
        elif is_steady:
            if wanted is not None and as_numbers("select.time", wanted).ndim:
                raise InputError(f"{case.where} is steady, so select one iteration and no range.")
            wanted = times[-1] if wanted is None else wanted
            notes.append("The case is steady, so its times count iterations, and one is read.")
        else:
            times = (times - times[0]) * self.scale.time("s", f"the times of {case.where}")
            notes.append(f"Times count from the folder {names[0]}.")
        if wanted is not None:
            clock = Dimension("t", None if is_steady else "t", None, times)
            kept = np.atleast_1d(np.arange(len(times))[pick(clock, "time", wanted, case.where)])
            names, times = names[kept], times[kept]
        if len(names) > 1 and case.times[names[0]] == 0 and (fault := _fault(case, names[0])):
            names, times = names[1:], times[1:]
            warnings.warn(
                f"The flow of {case.where} begins at {times[0]:g} s, since its initial values "
                f"cannot be read: {fault} Confirm that with select = "
                f"{{time = [{times[0]:g}, {times[-1]:g}]}}.",
                stacklevel=3,
            )
        _check_case(case)
        select = {k: v for k, v in self.request.select.items() if k not in ("t", "time")}
        request = replace(self.request, select=select, is_series=False)
        return replace(self, request=request).series(
            [FoamTime(case, n) for n in names], times, notes
        )

    def series(
        self, sources: Sequence[Openable], given: np.ndarray | None, notes: Sequence[str] = ()
    ) -> MeshFlow:
        """One source is a series of one."""
        if self.request.periodic or self.period is not None or self.request.order is not None:
            raise InputError("periodic, period and order are for grids, and this is a mesh.")
        snapshots: list[Snapshot] = []
        clocks, names = [], []
        doubts: set[str] = set()
        for source in sources:
            reading = mesh_reading(source, self.scale, self.chosen, self.sheet)
            # Only now is it certain that VTK is installed.
            from jaxparticles.io.meshes.snapshot import read_snapshot

            reading.doubts = doubts
            reading.notes += notes
            known = snapshots[0].geometry if snapshots else None
            snapshots.append(read_snapshot(reading, self.request, self.mapping, known))
            if known is None:
                _describe(reading, snapshots[0], len(sources))
            clocks.append(self._clock(reading, snapshots[-1]))
            names.append(reading.where)
        where = f"the series that begins with {names[0]}" if len(names) > 1 else names[0]
        order, times, by_frames = np.zeros(1, int), np.zeros(1), False
        if len(sources) > 1 or given is not None:
            values, is_stated = [one.velocity for one in snapshots], not self.request.has_times
            order, times, by_frames = timeline(
                clocks, names, values.__getitem__, where, self.scale, given, is_stated
            )
            if given is None and not by_frames:
                _check_iterations(reading, clocks, where)
        elif self._wanted_time is not None:
            raise InputError(f"{where} holds one time, so there is none to select.")
        check_clocks(replace(clocks[0], counts_frames=by_frames), where, self.scale)
        return _flow([snapshots[index] for index in order], times, where)

    def _clock(self, reading: Reading, snapshot: "Snapshot") -> Field:
        """A field that has only its time, for the rules that order a series."""
        time = single_time(reading, self.request) if self.request.is_series else None
        return Field(
            {},
            {},
            start=time.start if time else None,
            select_time=self._wanted_time,
            counts_frames=bool(
                time and time.coordinate and counts_frames(reading, time.coordinate)
            ),
            is_displacement=snapshot.is_displacement,
        )


def _fault(case: FoamCase, name: str) -> str:
    """Initial values are written by hand, often with macros that only OpenFOAM understands."""
    try:
        contents = open_mesh(FoamTime(case, name), None)
    except InputError as error:
        fault = str(error)
    else:
        fault = contents.mesh.complaint if contents.mesh else ""
    case.reader = None
    return fault and f"{fault.rstrip('.')}."


def _check_case(case: FoamCase) -> None:
    if case.is_unsolved:
        warnings.warn(
            f"{case.where} has only its initial values, in the folder 0. Has it been solved?",
            stacklevel=4,
        )
    if (case.folder / "constant/MRFProperties").is_file():
        warnings.warn(
            f"{case.where} may have a rotating zone. Its walls and its flow were read as they are "
            "stored, and do not turn.",
            stacklevel=4,
        )


def _check_iterations(reading: Reading, clocks: Sequence[Field], where: str) -> None:
    """foamToVTK writes the iterations of a steady solver as it writes times."""
    times = np.array(sorted(float(clock.start or 0) for clock in clocks))
    is_foam = {"TimeValue", "U:0"} <= {variable.label for variable in reading.listed}
    if is_foam and not (times % 1).any() and np.median(np.diff(times)) >= 10:
        warnings.warn(
            f"The times of {where} were read as seconds, but may count the iterations of a steady "
            "solver. Read only the last file if they do, or give `times` if not.",
            stacklevel=4,
        )


def _describe(reading: Reading, snapshot: "Snapshot", count: int) -> None:
    """Note the size of the first snapshot, and refuse a series of them that would not fit."""
    domain, split = snapshot.geometry.domain, snapshot.geometry.split
    pieces = "triangles" if domain.mesh.dimension == 2 else "tetrahedra"
    reading.note(
        f"{np.unique(domain.mesh.rows).size:,} cells became {len(split.simplices):,} {pieces}, "
        f"with {len(split.points):,} points."
    )
    if joined := np.count_nonzero(domain.copies > 1):
        reading.note(f"{joined:,} points were listed more than once, and are joined.")
        mesh, is_moving = domain.mesh, snapshot.velocity[: len(domain.copies)].any(axis=-1)
        is_seam = (domain.copies > 1) & ~is_moving
        is_lost = mesh.faces.reduce(np.logical_and, is_seam[mesh.faces.corners]) & ~mesh.is_outer
        is_lost[domain.baffles] = False
        if is_lost.any() and is_moving.any():
            place = np.round(mesh.face_centres[is_lost.argmax()], 9).tolist()
            reading.doubt(
                f"{reading.where} seems to hold a wall of no thickness, near {place}. Its two "
                "sides were joined, so particles can pass it. Give it as Wall(surface=), or read a "
                "file in which it is a patch."
            )
    each = _COPIES * snapshot.velocity.nbytes + 3 * sum(v.nbytes for v in snapshot.fields.values())
    if count * each > host_memory().total:
        raise InputError(
            f"The {count} times that begin with {reading.where} need about "
            f"{count * each / 2**30:.0f} GiB, more than the memory here. Read fewer of them."
        )


def _simplices(geometry: "Geometry") -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The flow's cells, the point that each of its points is a copy of, and its patches."""
    mesh, split = geometry.domain.mesh, geometry.split
    faces = {name: np.unique(border.faces) for name, border in geometry.domain.borders.items()}
    patches = {name: split.facets(own) for name, own in faces.items()}
    if all(mesh.is_outer[own].all() for own in faces.values()):
        return split.simplices, np.arange(len(split.points)), patches
    return cut_along(split.simplices, patches, len(split.points))


def _flow(snapshots: Sequence["Snapshot"], times: np.ndarray, where: str) -> MeshFlow:
    geometry = snapshots[0].geometry
    cells, origins, patches = _simplices(geometry)
    points = geometry.split.points[origins]

    def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([a[origins] for a in arrays]) if len(arrays) > 1 else arrays[0][origins]

    velocity = stacked([snapshot.velocity for snapshot in snapshots])
    if points.shape[1] == 2 and np.abs(velocity[..., 2]).max() <= 1e-9 * np.abs(velocity).max():
        velocity = velocity[..., :2]
    names = [name for name in snapshots[0].fields if all(name in s.fields for s in snapshots)]
    fields = {name: stacked([snapshot.fields[name] for snapshot in snapshots]) for name in names}
    try:
        return MeshFlow(
            points,
            cells,
            velocity,
            times if len(times) > 1 else None,
            patches=patches,
            fields=fields,
        )
    except InputError as error:
        raise InputError(f"In {where}: {error}") from error
