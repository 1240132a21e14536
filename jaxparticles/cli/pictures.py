"""Picture files of the commands."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxparticles.errors import InputError
from jaxparticles.io.files import free_path, replacing
from jaxparticles.io.text.decoding import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def picture_path(
    path: str, overwrite: bool, inputs: Iterable[FilePath], others: Iterable[str] = ()
) -> Path:
    """Check that a picture can be written at `path`, which must not be one of the `inputs`."""
    suffixes = [".png", ".pdf", ".svg", ".jpg", ".jpeg", *others]
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"The picture's name, {path}, must end in one of: {', '.join(suffixes)}.")
    return free_path(path, overwrite, inputs=inputs)


def save(figure: "Figure", path: Path, tight: bool = False) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=120, bbox_inches="tight" if tight else None)
