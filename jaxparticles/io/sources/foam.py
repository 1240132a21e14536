"""An OpenFOAM case: its time folders, and the few words of it that VTK does not pass on."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxparticles.errors import InputError
from jaxparticles.io.text.decoding import FilePath, read_bytes

_NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")
_COMMENT = re.compile(rb"//[^\n]*|^\s*/\*.*?\*/", re.DOTALL | re.MULTILINE)
_TYPED = re.compile(rb'\s([^\s{};()"]+|"[^"\n]+")\s*\{[^{}]*?\btype\s+([\w:]+)\s*;')
_SCHEME = re.compile(rb"ddtSchemes\s*\{[^}]*?\bdefault\s+(?:bounded\s+)?(\w+)")


def foam_case(path: FilePath) -> "FoamCase | None":
    """The case that a folder or a name ending in .foam stands for. That file need not exist."""
    path = Path(path)
    if path.is_dir():
        marks = ("constant/polyMesh", "system/controlDict", "processor0")
        return FoamCase(path) if any((path / mark).exists() for mark in marks) else None
    return FoamCase(path.parent) if path.suffix.lower() in (".foam", ".openfoam") else None


class FoamCase:
    """Of a case that is both reconstructed and decomposed, the form with more results is read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.where = str(folder) if folder.name else os.path.abspath(folder)
        self.reader: Any = None  # VTK's, which keeps the mesh from one time to the next
        if not folder.is_dir():
            raise InputError(f"There is no folder {folder}. Check the path.")
        forms = {root: _times(root) for root in (folder, folder / "processor0")}
        forms = {
            root: times for root, times in forms.items() if (root / "constant/polyMesh").is_dir()
        }
        latest = max((max(times.values(), default=0) for times in forms.values()), default=0)
        collated = (time for root in folder.glob("processors*") for time in _times(root).values())
        if max(collated, default=latest) > latest:
            raise InputError(f"{self.where} is in the collated format. Run reconstructPar first.")
        if not forms:
            regions = sorted(mesh.parent.name for mesh in folder.glob("constant/*/polyMesh"))
            advice = f"Export one of its regions ({', '.join(regions)}) with foamToVTK -region."
            raise InputError(
                f"{self.where} has no mesh in constant/polyMesh. "
                + (advice if regions else "Is it an OpenFOAM case, and was it meshed?")
            )
        self.root = max(forms, key=lambda r: (max(forms[r].values(), default=-1), len(forms[r])))
        self.times = forms[self.root]  # by the folders' names, in order
        if not self.times:
            raise InputError(f"{self.where} has no velocity: no time folder holds a field U.")

    @property
    def is_decomposed(self) -> bool:
        return self.root != self.folder

    @property
    def roots(self) -> list[Path]:
        return sorted(self.folder.glob("processor[0-9]*")) if self.is_decomposed else [self.folder]

    @property
    def is_steady(self) -> bool | None:
        """Whether its times count iterations; None if it does not say."""
        found = _SCHEME.search(_text(self.folder / "system/fvSchemes"))
        return found and found[1] in (b"steadyState", b"localEuler")

    @property
    def is_unsolved(self) -> bool:
        """Whether it has only a uniform velocity, at the time 0."""
        if [*self.times.values()] != [0]:
            return False
        return bool(
            re.search(rb"internalField\s+uniform", _text(self.root / [*self.times][0] / "U"))
        )

    @cached_property
    def patch_types(self) -> dict[str, str]:
        """Such as "wall", "empty" or "cyclic", by name."""
        return _types(b"".join(_text(mesh / "boundary") for mesh in _meshes(self.root)))

    def condition(self, patch: str) -> str:
        """The type of the velocity's boundary condition, such as "slip"; "" if it is not found."""
        types = self._conditions
        if found := types.get(patch) or types.get(self.patch_types.get(patch, "")):
            return found
        for key, found in reversed(types.items()):
            with suppress(re.error):
                if key.startswith('"') and re.fullmatch(key.strip('"'), patch):
                    return found
        return ""

    @cached_property
    def _conditions(self) -> dict[str, str]:
        return _types(_text(self.root / list(self.times)[-1] / "U", b"boundaryField"))

    def files(self) -> list[Path]:
        """Those that the flow depends on."""
        folders = [mesh for root in self.roots for mesh in _meshes(root)]
        folders += [root / name for root in self.roots for name in self.times]
        return [path for folder in folders for path in sorted(folder.glob("*")) if path.is_file()]


@dataclass(frozen=True)
class FoamTime:
    """One time folder of a case, as a source."""

    case: FoamCase
    name: str


def _times(root: Path) -> dict[str, float]:
    """The folders with a velocity, which may be that of one phase or a mean."""
    names = {path.parent.name for path in root.glob("*/U*") if path.suffix != ".orig"}
    return {name: float(name) for name in sorted(filter(_NUMBER.fullmatch, names), key=float)}


def _meshes(root: Path) -> list[Path]:
    """A mesher may leave its result in a time folder."""
    later = [mesh for mesh in root.glob("*/polyMesh") if _NUMBER.fullmatch(mesh.parent.name)]
    return [root / "constant/polyMesh", *sorted(later, key=lambda mesh: float(mesh.parent.name))]


def _text(path: Path, after: bytes = b"") -> bytes:
    """A file without its comments, or nothing if it is missing."""
    found = next(filter(Path.is_file, (path, path.with_name(f"{path.name}.gz"))), None)
    data = read_bytes(found) if found else b""
    return _COMMENT.sub(b" ", data[max(0, data.find(after)) :])


def _types(text: bytes) -> dict[str, str]:
    return {key.decode("latin-1"): kind.decode() for key, kind in _TYPED.findall(text)}
