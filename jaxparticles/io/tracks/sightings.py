"""Any layout of tracks as one list of sightings: a table, columns side by side, or arrays."""

from dataclasses import dataclass

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles import matching
from jaxparticles.io.roles.matching import is_usual
from jaxparticles.io.roles.reading import Reading, geographic_error
from jaxparticles.io.roles.times import with_date
from jaxparticles.io.sources.contents import PART, UNNAMED, Variable, frames

_MYPTV = {"particle": 0, "x": 1, "y": 2, "z": 3, "frame": -1}
_MYPTV_LEAST_WIDTH = 7  # id, position, one camera, error, frame
_MYPTV_SMOOTHED_WIDTH = 11  # id, position, velocity, acceleration, frame


@dataclass(frozen=True)
class Layout:
    """The variables of each role. Tracker puts its tracks side by side, in several groups."""

    groups: list[dict[str, Variable]]  # each with the clock as "t", and some of x, y and z
    counts_frames: bool = False
    particle: Variable | None = None

    @property
    def axes(self) -> list[str]:
        return [axis for axis in "xyz" if axis in self.groups[0]]

    @property
    def position(self) -> Variable:
        """The first coordinate, which has one entry for each sighting."""
        return self.groups[0][self.axes[0]]


def find_layout(reading: Reading) -> Layout:
    """The roles, with the user's `columns` taking precedence."""
    if not reading.contents.has_header and not reading.given:
        _name_columns(reading)
    xs = [v for v in reading.candidates("x") if reading.is_table and "x" not in reading.chosen]
    has_id = "particle" in reading.given or any(is_usual(v, "particle") for v in reading.unused())
    if (count := sum(v.label == xs[0].label for v in xs)) > 1 and not has_id:
        return _side_by_side(reading, count)

    pool = [v for v in reading.unused() if v.shape and not v.is_text or reading.is_table]
    if any(matching.key(v.label).startswith("width") for v in pool):  # the sides of a box
        pool = [v for v in pool if not matching.key(v.label).startswith(("height", "depth"))]
    found = reading.find(*"xyz", among=pool)
    if any(map(matching.in_degrees, found.values())) or (
        any(map(matching.is_geographic, reading.unused())) and not {*"xy"} & found.keys()
    ):
        raise geographic_error(reading.where)
    if not found:
        raise _lacking(reading, "a coordinate (x, y or z)")
    _doubt_unnamed(reading, found)
    first = next(iter(found.values()))
    for role, variable in list(found.items()):
        if (variable.shape, variable.dims) != (first.shape, first.dims):
            if role == "z" and role not in reading.chosen:
                reading.pass_over(found.pop(role), role, f"it has another shape than {first.title}")
            else:
                raise InputError(
                    f"{reading.describe(variable)} does not have the dimensions of {first.title}, "
                    "as the coordinates of tracks would."
                )
    beside = [v for v in reading.unused() if _axes(v, first) is not None or _is_ragged(reading, v)]
    clocks = [v for v in beside if _axes(v, first) is not None and v.shape]
    has_ids = any(v.shape == first.shape and is_usual(v, "particle") for v in beside)
    if "parts" in first.attrs and (has_ids or in_frames(first)):  # one group for each frame
        clocks.append(frames("snapshot", np.asarray(first.attrs["parts"]), PART))
    role, clock = _clock(reading, clocks)
    usual = [variable for variable in beside if is_usual(variable, "particle")]
    return Layout(
        [found | {"t": clock}],
        role == "frame",
        reading.find("particle", among=usual).get("particle"),
    )


def in_frames(position: Variable) -> bool:
    """Whether the numbered groups are named as frames, like H5Part's "Step#0"."""
    return "frame" in matching.roles_by_name(position.label.rpartition("/")[0].rpartition("/")[2])


def _doubt_unnamed(reading: Reading, found: dict[str, Variable]) -> None:
    """Warn of a length of unknown meaning beside coordinates that lack x or y."""
    unit = next(iter(found.values())).unit
    for role in sorted({*"xy"} - found.keys() - reading.chosen.keys())[:1] if unit else ():
        for other in reading.unused():
            if other.unit == unit and not matching.roles_by_name(other.label):
                reading.doubt(
                    f"{reading.where} has no {role}, and {other.title} is not used. Give "
                    f"{reading.advice(**{role: other})} to read it, or {{{role} = 'none'}}."
                )


def _lacking(reading: Reading, what: str) -> InputError:
    example = "{particle = 'bead', t = 'Zeit', x = 'X1', y = 'Y1'}"
    if not reading.contents.has_header:
        example = "{particle = 0, t = 1, x = 2, y = 3, z = 4}"
    return InputError(
        f"Cannot find {what} in {reading.where}. {reading.contents.listing()} "
        f"Say which is which, as in columns = {example}."
    )


def _clock(reading: Reading, pool: list[Variable]) -> tuple[str, Variable]:
    """The variable that gives the time, and whether its role is "t" or "frame"."""
    scale, given = reading.scale, reading.given
    times = (
        [given["t"]]
        if "t" in given
        else []
        if "t" in reading.chosen
        else reading.candidates("t", pool)
    )
    counter = reading.find("frame", among=[v for v in pool if v.label != "ZONE"])
    if not times and not counter:
        raise _lacking(reading, "the time (t or frame)")
    if times and counter:
        if scale.frame_rate and scale.time_unit:
            raise InputError(
                "Give time_unit to use the time column or frame_rate to use the frames."
            )
        is_doubtful = "t" not in given and matching.may_be_temperature(times[0])
        wants_frames = ("frame" in given and "t" not in given) or (
            is_doubtful and not scale.time_unit
        )
        if scale.frame_rate or (wants_frames and ("frame" in given or _is_odd(reading, times[0]))):
            reading.leave(times[0], "the frames give the time")
            return "frame", counter["frame"]
        reading.leave(counter["frame"], f"{times[0].title} gives the time")
    elif counter:
        return "frame", counter["frame"]
    if "t" not in given and len(times) > 1:
        # A column of dates goes with the times of day beside it, and is no rival to them.
        times = [v for v in times if is_usual(v, "t")] or times
        times = [v for v in times if not matching.may_be_temperature(v)] or times
    time = reading.find("t", among=times)["t"]
    if "t" not in given and matching.may_be_temperature(time) and _is_odd(reading, time):
        reading.doubt(
            f"{reading.describe(time)} was read as the time, but may be a temperature. "
            f"Give {reading.advice(t=time)} to confirm it, or name the time there."
        )
    return "t", with_date(reading, time)


def _is_odd(reading: Reading, time: Variable) -> bool:
    """Whether "T" is a capital among coordinates that are not."""
    axes = [v for v in reading.listed if reading.roles.get(v.identity) in ("x", "y", "z")]
    return any(variable.label[:1].islower() for variable in axes) and time.label[:1].isupper()


def _name_columns(reading: Reading) -> None:
    """Without a header, only MyPTV's layout is known: id, x, y, z first, and the frame last."""
    columns = reading.contents.variables
    if len(columns) < _MYPTV_LEAST_WIDTH:
        return
    values = reading.numbers([columns[i] for i in (0, -1, 1, 2, 3, 4)])
    is_whole = (values % 1 == 0).all(axis=0)
    if not is_whole[:2].all():
        return
    linked = values[values[:, 0] >= 0]
    ids, frame, position = linked[:, 0], linked[:, 1], linked[:, 2:5]

    def typical_step(track: np.ndarray, time: np.ndarray) -> float:
        order = np.lexsort((time, track))
        steps = np.linalg.norm(np.diff(position[order], axis=0), axis=1)
        steps = steps[np.diff(track[order]) == 0]
        return float(np.nanmedian(steps)) if steps.size else np.inf

    seems_swapped = typical_step(frame, ids) < typical_step(ids, frame)
    if seems_swapped and not is_whole[5]:
        return
    for role, index in _MYPTV.items():
        if role not in reading.chosen:
            reading.given[role] = reading.take(columns[index], role)
    reading.note("There is no header, so the columns were taken to be those of MyPTV.")
    has_cameras = is_whole[5] or len(columns) == _MYPTV_SMOOTHED_WIDTH
    if seems_swapped or not has_cameras or (is_whole[2] and not is_whole[3]):
        reading.doubt(
            f"{reading.where} has no header. It was read like MyPTV's files, though it is unlike "
            "them. Give columns = {particle = 0, x = 1, y = 2, z = 3, frame = -1} to confirm that, "
            "or the right indices."
        )


def _side_by_side(reading: Reading, count: int) -> Layout:
    found = {}
    for role in ("t", "frame", *"xyz"):
        options = [] if role in reading.chosen else reading.candidates(role)
        if alike := [v for v in options if v.label == options[0].label and is_usual(v, role)]:
            found[role] = alike
    found |= {role: [variable] for role, variable in reading.given.items()}
    if not found.keys() & {"t", "frame"}:
        raise _lacking(reading, "the time (t or frame)")
    counts_frames = "t" not in found or ("frame" in found and bool(reading.scale.frame_rate))
    clock = "frame" if counts_frames else "t"
    found = {role: found[role] for role in (clock, *"xyz") if role in found}
    for role, columns in found.items():
        if len(columns) != count and not (len(columns) == 1 and role == clock):
            raise InputError(
                f"{reading.where} has {count} columns named x but {len(columns)} for {role}. "
                "Export the same columns for every track."
            )
        if len({variable.unit for variable in columns}) > 1:
            raise InputError(f"The tracks of {reading.where} have different units. Use one set.")
    groups = [
        {"t" if r == clock else r: reading.take(c[track % len(c)], r) for r, c in found.items()}
        for track in range(count)
    ]
    return Layout(groups, counts_frames)


def _axes(variable: Variable, position: Variable) -> tuple[int, ...] | None:
    """The axes of the positions along which a variable runs; None if that is not clear."""
    own = list(zip(variable.dims, variable.shape, strict=True))
    full = list(zip(position.dims, position.shape, strict=True))
    if own == full:
        return tuple(range(len(full)))
    if any(full.count(axis) != 1 for axis in own) or len(set(own)) < len(own):
        return None
    return tuple(full.index(axis) for axis in own)


def spread(reading: Reading, variable: Variable, values: np.ndarray, layout: Layout) -> np.ndarray:
    """A variable's values, with one for each sighting."""
    position = layout.position
    if (axes := _axes(variable, position)) is None:
        if _is_ragged(reading, variable):
            return values[np.asarray(ragged_tracks(reading, layout))]
        raise InputError(
            f"{reading.describe(variable)} has the shape {variable.shape}, which does not show how "
            f"it goes with {position.title}, of shape {position.shape}."
        )
    shape = [size if axis in axes else 1 for axis, size in enumerate(position.shape)]
    return np.broadcast_to(
        values.transpose(np.argsort(axes)).reshape(shape), position.shape
    ).ravel()


def _ragged_index(reading: Reading) -> Variable | None:
    """CF's variable that divides a ragged array among the tracks."""
    marked = (
        variable
        for variable in reading.contents.variables
        if variable.text("sample_dimension") or variable.text("instance_dimension")
    )
    return next(marked, None)


def _is_ragged(reading: Reading, variable: Variable) -> bool:
    """Whether a variable has one entry for each track of a ragged array."""
    index = _ragged_index(reading)
    if index is None:
        return False
    return variable.dims == (tuple(index.text("instance_dimension").split()) or index.dims)


def ragged_tracks(reading: Reading, layout: Layout) -> np.ndarray | None:
    """The track of each sighting in a ragged array; None if there is no such array."""
    if (index := _ragged_index(reading)) is None:
        return None
    numbers = reading.numbers([reading.take(index, "division into tracks")])[..., 0].ravel()
    size = layout.position.size
    if index.text("sample_dimension"):
        counts = np.nan_to_num(numbers).astype(int)
        if (counts >= 0).all() and counts.sum() <= size:
            # CF allows unused room at the end.
            tracks = np.repeat(np.arange(counts.size), counts)
            if np.isnan(reading.numbers([layout.position])[tracks.size :]).all():
                return np.pad(tracks, (0, size - tracks.size))
    elif numbers.size == size and not (numbers < 0).any():
        sizes = [v.size for v in reading.contents.variables if _is_ragged(reading, v)]
        if not (numbers >= min(sizes, default=np.inf)).any():
            return np.nan_to_num(numbers).astype(int)
    raise InputError(f"{reading.describe(index)} does not fit the {size} positions. It is damaged.")


def padded_tracks(reading: Reading, layout: Layout, time: np.ndarray) -> np.ndarray | None:
    """The track of each sighting in an array with one row or one column for each track."""
    position = layout.position
    if len(position.shape) < 2:
        return None
    times = time.reshape(position.shape)
    named = [i for i, dim in enumerate(position.dims) if "particle" in matching.roles_by_name(dim)]
    steps = [np.diff(times, axis=axis) for axis in (0, 1)]
    options = named or [axis for axis in (0, 1) if not (steps[1 - axis] <= 0).any()]
    if len(options) > 1 and 1 in position.shape:
        options = [position.shape.index(1)]
    elif len(options) > 1 and position.dims[0] != UNNAMED:
        options = [0]  # as CF has it, and as a list of structs or groups does
    if len(position.shape) > 2 or len(options) != 1:
        raise InputError(
            f"{reading.describe(position)} has the shape {position.shape}, and the times do not "
            "show which axis counts the tracks. Store an id for each track beside it."
        )
    return np.indices(position.shape)[options[0]].ravel()
