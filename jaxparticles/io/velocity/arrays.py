"""Arrays whose axes have no names, as in npz, MATLAB and HDF5 files: which axis is which."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.io.roles.masks import possible_masks
from jaxparticles.io.roles.matching import is_named, may_be_temperature, stem
from jaxparticles.io.roles.names import COMPONENT_ALONG, VERTICAL
from jaxparticles.io.roles.reading import Reading
from jaxparticles.io.roles.values import as_unpacked, unpacked
from jaxparticles.io.sources.contents import PART, UNNAMED, Variable, frames
from jaxparticles.io.velocity.field import Found, Request
from jaxparticles.io.velocity.nodes import at_places, is_index, spaced
from jaxparticles.io.velocity.points import not_found


def squeeze(reading: Reading) -> None:
    """Drop the unnamed axes of length 1, such as those of MATLAB's rows and columns."""

    def squeezed(variable: Variable) -> Variable:
        kept = [
            (dim, n) for dim, n in zip(variable.dims, variable.shape, strict=True) if dim or n > 1
        ]
        if len(kept) == len(variable.dims):
            return variable
        return variable.holding(
            variable.load().reshape([n for _, n in kept]), *(d for d, _ in kept)
        )

    reading.rearrange(map(squeezed, reading.contents.variables))


def forget_dimensions(reading: Reading) -> None:
    """Let `order` say which axis is which, unless the names tell staggered components apart."""
    dims = {v.dims for role in "uvw" for v in reading.candidates(role, reading.listed)[:1]}
    if len(dims) < 2 or "is_tree" in reading.contents.attrs:
        reading.rearrange(
            v.holding(v.data, *(dim if dim == PART else UNNAMED for dim in v.dims))
            for v in reading.contents.variables
        )


def from_arrays(reading: Reading, components: Found, request: Request) -> Found:
    """Name the axes of the arrays. Returns the coordinates and the components."""
    first = next(iter(components.values()))
    found, order = _coordinates(reading, components), request.order
    if request.spacing:
        found |= _spaced(reading, components, found, request)
    single = {role: found.pop(role) for role in list(found) if found[role].size == 1}
    if len(found.keys() - {"t"}) < 2:
        raise not_found(reading)
    letters = "".join(role for role in "txyz" if role in found)
    if order is not None:
        if not isinstance(order, str) or not (
            len(set(order)) == len(order) and {*letters} <= {*order} <= {*letters, *single, "t"}
        ):
            raise InputError(f"order must arrange the letters '{letters}', not {order!r}.")
        order = "".join(role for role in order if role not in single)
    if "t" not in found and PART in first.dims:
        found["t"] = frames("the numbered parts", np.asarray(first.attrs["parts"]), PART)
    elif "t" not in found and order and "t" in order and len(order) == len(first.shape):
        found["t"] = frames("the axis t", np.arange(first.shape[order.index("t")]), UNNAMED)
    if order and PART in first.dims:
        order = "t" + order.replace("t", "")

    order = _order(reading, found, components, order)
    arranged = {role: v.holding(v.data, *_dims(v, role, order)) for role, v in found.items()}
    faces: list[Variable] = []
    for role, component in components.items():
        arranged[role] = _placed(reading, component, role, arranged, order, faces)
    masks = []
    for mask, _ in possible_masks(reading, [*components.values()]):
        sizes = {role: _length(found[role], role, order) for role in order}
        options = (order, order.replace("t", ""), order.replace("t", "").replace("z", ""))
        fitting = [dims for dims in options if mask.shape == tuple(sizes[dim] for dim in dims)]
        masks.append(mask.holding(mask.data, *fitting[0]) if fitting else mask)
    scalars = [variable for variable in reading.contents.variables if variable.size == 1]
    reading.rearrange([*scalars, *arranged.values(), *faces, *masks])
    return arranged


def _coordinates(reading: Reading, components: Found) -> Found:
    """The coordinates, without the copies that numbered parts hold of them."""
    rank = max(len(variable.shape) for variable in components.values())
    pool = [variable for variable in reading.unused() if not _is_field(reading, variable)]
    # The coordinates of a staggered component come later.
    centred = [v for v in pool if not any(_belongs(v, role) for role in "uvw")]
    found = reading.find(*"xyz", among=centred)
    for axis in sorted({*"xyz"} - found.keys() - reading.chosen.keys()):
        across = [r for r in components if r != COMPONENT_ALONG[axis]]
        found |= reading.find(axis, among=[v for v in pool if _belongs(v, across[0])])
    for role, variable in found.items():
        # A plane may come with a mesh of its one level.
        if len(variable.shape) > 1 and not np.ptp(unpacked(variable, reading.where)):
            found[role] = variable.holding(np.asarray(variable.load().flat[0]))
    clock = reading.find("t", among=pool) or reading.find("frame", among=pool)
    if clock and (time := next(iter(clock.values()))):
        if time.size == 1 or rank > sum(v.size > 1 for v in found.values()):
            found["t"] = time
        else:
            reading.leave(time, "the velocity has no axis for it")
    for role, variable in found.items():
        if role != "t" and PART in variable.dims:
            values = variable.load()
            if not (values == values[0]).all():
                raise InputError(f"{reading.describe(variable)} differs between the snapshots.")
            found[role] = variable.holding(values[0], *variable.dims[1:])
    return found


def _spaced(reading: Reading, components: Found, found: Found, request: Request) -> Found:
    """Coordinates for the axes that have none. Only `order` can tell which axis is which."""
    first, order, made = next(iter(components.values())), request.order, {}
    if isinstance(order, str) and PART in first.dims:
        order = "t" + order.replace("t", "")
    ranks = {len(component.shape) for component in components.values()}
    if not isinstance(order, str) or not ranks == {len(order)} == {len({*order} & {*"txyz"})}:
        raise InputError(
            f"With `spacing`, give `order` too: a letter for each axis of {first.title} "
            f"{first.shape} in {reading.where}, such as 'yx' or 'tzyx'."
        )
    if lacking := {*order} - {"t", *found, *request.spacing}:
        raise InputError(f"`spacing` lists x, y and z in that order, and lacks {min(lacking)}.")
    for role in sorted(request.spacing.keys() & {*order}):
        if role not in found or is_index(found[role]):
            across = next(v for r, v in components.items() if r != COMPONENT_ALONG[role])
            index = np.arange(across.shape[order.index(role)])
            if role in found:
                reading.leave(found[role], "`spacing` takes its place")
            made[role] = spaced(reading, request.spacing, role, index, UNNAMED)
    return made


def _is_field(reading: Reading, variable: Variable) -> bool:
    """Whether a "depth" or a "T" varies over the grid, unlike a coordinate from `meshgrid`."""
    if len(variable.shape) < 2 or not (
        is_named(variable, VERTICAL) or may_be_temperature(variable)
    ):
        return False
    values = unpacked(variable, reading.where)
    return values.ndim < 3 or sum(np.ptp(values, axis).any() for axis in range(values.ndim)) > 1


def _belongs(coordinate: Variable, component: str) -> bool:
    """Whether a coordinate is named for one component, as "x_u" is."""
    return stem(coordinate.label) in (axis + component for axis in "xyz")


def _dims(coordinate: Variable, role: str, order: str) -> str:
    """The axes of a coordinate. A meshgrid may leave out the time, and z."""
    options = (role, order, order.replace("t", ""), order.replace("t", "").replace("z", ""))
    return next((dims for dims in options if len(dims) == len(coordinate.shape)), "")


def _length(coordinate: Variable, role: str, order: str) -> int:
    """The number of nodes along a coordinate; 0 if it cannot be arranged in this order."""
    dims = _dims(coordinate, role, order)
    return coordinate.shape[dims.index(role)] if role in dims else 0


def _order(reading: Reading, found: Found, components: Found, given: str | None) -> str:
    """The one order of the axes that the shapes allow, or that the user gave."""
    first = next(iter(components.values()))
    meshes = {role: v.load() for role, v in found.items() if len(v.shape) > 1}
    is_staggered = len({component.shape for component in components.values()}) > 1

    def fits(order: str) -> bool:
        sizes = [_length(found[role], role, order) for role in order]
        if 0 in sizes or (PART in first.dims and order[0] != "t"):
            return False
        for role, values in meshes.items():
            dims = _dims(found[role], role, order)
            if not np.ptp(values.astype(float), dims.index(role)).any():
                return False
            if not is_staggered and values.shape != tuple(sizes[order.index(d)] for d in dims):
                return False
        for role, component in components.items():
            if len(component.shape) != len(order):
                return False
            extra = dict(zip(order, np.subtract(component.shape, sizes), strict=True))
            along = extra.pop("xyz"["uvw".index(role)], 0)
            # The coordinates may be those of the cells' centres, or of their faces.
            patterns = [(0, 0), *[(1, 0), (-1, 0), (0, -1)] * is_staggered]
            across = {n for axis, n in extra.items() if axis != "t"}
            if extra.get("t") or not any(along == a and across == {b} for a, b in patterns):
                return False
        return True

    possible = list(filter(fits, [given] if given else map("".join, permutations(found))))
    usual = "".join(role for role in "txyz" if role in found)
    is_grid_flow = reading.contents.attrs.get("is_npz") and first.label == "velocity:0"
    if is_grid_flow and usual in possible:
        return usual
    shapes = ", ".join(f"{v.label} {v.shape}" for v in components.values())
    if not possible:
        sizes = ", ".join(f"{v.label} {v.shape}" for v in found.values())
        raise InputError(
            f"The velocity in {reading.where} ({shapes}) does not fit its coordinates ({sizes})"
            f"{f' in the order {given!r}' if given else ''}. Each axis needs one, except that "
            "`order` may name an axis t without, and a staggered component may differ by one node."
        )
    if len(possible) > 1:
        raise InputError(
            f"The shapes in {reading.where} ({shapes}) do not show which axis is which. Give order "
            f"as one of {', '.join(map(repr, possible[:6]))}. A default meshgrid gives 'yx'."
        )
    return possible[0]


def _placed(
    reading: Reading,
    component: Variable,
    role: str,
    found: Found,
    order: str,
    faces: list[Variable],
) -> Variable:
    """A component with its axes named. Where it has nodes of its own, those join `faces`."""
    dims = list(order)
    for at, axis in ((at, axis) for at, axis in enumerate(order) if axis != "t"):
        usual, size = found[axis], component.shape[at]
        others = [v for v in reading.candidates(axis) if _length(v, axis, order) == size]
        own = [v for v in others if _belongs(v, role)]
        if size != _length(usual, axis, order):
            own = own or others[:1]
            if not own:
                own = [_between(reading, usual, axis, size)]
        elif axis in reading.chosen or "spacing" in usual.attrs:
            pass
        elif others and not own and COMPONENT_ALONG[axis] == role:
            reading.doubt(
                f"{reading.where} has {others[0].title} as well as {usual.title}, on which "
                f"{component.title} was taken to lie. If the grid is staggered, call the nodes of "
                f"each component {axis}_{role} and so on. If not, give "
                f"{reading.advice(**{axis: usual})}."
            )
        if own:
            dims[at] = f"{axis} of {role}"
            line = _line(reading, own[0], _dims(own[0], axis, order).index(axis))
            attrs = {**own[0].attrs, "axis": axis, "units": own[0].unit}
            copy = replace(own[0], label=dims[at], attrs=attrs)
            faces.append(as_unpacked(copy, line, dims[at]))
            reading.reasons[own[0].identity] = f"it places {component.title}"
    return component.holding(component.data, *dims)


def _line(reading: Reading, coordinate: Variable, along: int) -> np.ndarray:
    index = tuple(slice(None) if axis == along else 0 for axis in range(len(coordinate.shape)))
    return unpacked(coordinate, reading.where, index)


def _between(reading: Reading, usual: Variable, axis: str, size: int) -> Variable:
    """Nodes halfway between the given ones; or one more than those, with the given ones halfway."""
    nodes = _line(reading, usual, usual.dims.index(axis))
    wanted = np.arange(size) - (size - nodes.size) / 2
    return as_unpacked(usual, at_places(nodes, np.arange(nodes.size), wanted), UNNAMED)
