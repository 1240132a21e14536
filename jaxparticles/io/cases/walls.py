"""The [[walls]] tables of a case: planes, surfaces, and patches of the flow's mesh."""

from pathlib import Path

from jaxparticles import settings
from jaxparticles.errors import InputError, unknown
from jaxparticles.flows.base import Flow
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.settings import Settings
from jaxparticles.walls import Wall
from jaxparticles.walls.surface import SurfaceLike

# The key that gives a wall its shape, with the keys that only this shape takes.
_SHAPES = {"point": ("normal",), "surface": ("length_unit", "flip"), "patch": ()}
_OPTIONS = ("restitution", "outlet", "drag", "roughness")
_KEYS = (*(key for shape, own in _SHAPES.items() for key in (shape, *own)), *_OPTIONS)
_NUMBERS, _FLAGS = ("point", "normal", "restitution", "roughness"), ("flip", "outlet", "drag")


def check_wall(table: Settings) -> None:
    """What can be told without the flow, which may take long to read."""
    if "file" in table:
        raise InputError("Unknown key 'file'. Give the path as 'surface'.")
    shapes = [key for key in _SHAPES if key in table]
    is_plane = shapes == ["point"] or (not shapes and "normal" in table)
    settings.check_keys(table, _KEYS, ("point", "normal") if is_plane else ())
    if len(shapes) != 1:
        given = f", but has {' and '.join(shapes)}" if shapes else ""
        raise InputError(f"A wall needs either a point and a normal, a surface or a patch{given}.")
    for shape, own in _SHAPES.items():
        if shape not in table and (odd := [key for key in own if key in table]):
            raise InputError(f"'{odd[0]}' goes only with '{shape}', and not with '{shapes[0]}'.")


def read_wall(table: Settings, folder: Path, flow: Flow | None) -> Wall:
    """The wall of a table that has been checked."""
    options = dict(table)
    options |= {key: settings.numbers(key, table[key]) for key in _NUMBERS if key in table}
    options |= {key: settings.flag(key, table[key]) for key in _FLAGS if key in table}
    if "patch" in table:
        mesh, name = _patch(options.pop("patch"), flow)
        return mesh.wall(name, **options)
    if "surface" in table:
        options["surface"] = _surface(table["surface"], folder)
    return Wall(**options)


def _surface(value: object, folder: Path) -> SurfaceLike:
    if not isinstance(value, dict):
        return settings.file_in(folder, "surface", value)
    faces = "segments" if "segments" in value else "triangles"
    with settings.within("surface"):
        settings.check_keys(value, ("points", "triangles", "segments"), ("points", faces))
        if len(value) > 2:
            raise InputError("Give triangles or segments, not both.")
        return settings.numbers("points", value["points"]), settings.numbers(faces, value[faces])


def _patch(value: object, flow: Flow | None) -> tuple[MeshFlow, str | None]:
    """The mesh that has this patch, and its name. None stands for the whole boundary."""
    if value is not True and not isinstance(value, str):
        raise InputError(
            "patch must be a name between quotes, or true for the mesh's whole boundary, not "
            f"{value!r:.60}."
        )
    name = value if isinstance(value, str) else None
    meshes = [term for term in (flow._terms() if flow else ()) if isinstance(term, MeshFlow)]
    if not meshes:
        raise InputError('A patch needs a flow on a mesh, which has kind = "mesh".')
    if not (having := [mesh for mesh in meshes if name is None or name in mesh.patches]):
        if names := [one for mesh in meshes for one in mesh.patches]:
            raise unknown("patch", name, dict.fromkeys(names))
        raise InputError(
            f"The mesh has no patch '{name}', nor any other. patch = true is its whole boundary."
        )
    if len(having) > 1:
        raise InputError("Several meshes of the sum have this patch. Give the wall as a surface.")
    return having[0], name


def wall_files(tables: list[Settings], folder: Path) -> dict[str, list[Path]]:
    """The files of the surfaces, under the dotted keys that name them."""
    return {
        f"walls.{number}.surface": [settings.file_in(folder, "surface", table["surface"])]
        for number, table in enumerate(tables)
        if isinstance(table.get("surface"), str)
    }


def wall_name(number: int, table: Settings) -> str:
    """Such as "outlet 1 (exit)"."""
    name = f"{'outlet' if table.get('outlet') else 'wall'} {number}"
    if isinstance(table.get("surface"), str):
        return f"{name} ({settings.file_in(Path(), 'surface', table['surface']).name})"
    return f"{name} ({table['patch']})" if isinstance(table.get("patch"), str) else name


def share(count: int, total: int) -> str:
    """Such as "1,200 (24%)"."""
    return f"{count:,} ({100 * count / total:.3g}%)"
