"""Formats that are not read. Each is named, with the way on, and not taken for a bad table."""

import re

from jaxparticles.errors import InputError

_AS_VTK = "Open it in ParaView, and save it as VTK."
_AS_TABLE = "Save its numbers as CSV, Parquet or NetCDF."
_UNPACK = "Unpack it, and give the files in it."
_XML = rb"\W*(?:\?xml[^>]*>\W*)?(?:--.*?-->\W*|DOCTYPE[^>]*>\W*)*(?<=<)"
# How each begins, what it is, and what to do. The first that fits is meant.
_FORMATS = (
    (
        rb".*\bFoamFile\s*\{",
        "one file of an OpenFOAM case, which means nothing without the rest",
        "Give the folder of the case.",
    ),
    (
        _XML + rb"(?:TrackMate\b|Tracks\s+nTracks)",
        "TrackMate's XML",
        "Export the table of spots from TrackMate as CSV.",
    ),
    (_XML + rb"Xdmf\b", "XDMF", f"Give the HDF5 file that it describes. Or: {_AS_VTK}"),
    (rb"(?i)\W*<(?:!DOCTYPE html|html)", "a web page", "Download the file itself."),
    (rb"\W*<\?xml", "XML of a kind that is not read", _AS_TABLE),
    (rb"version https://git-lfs", "only a pointer to a file in Git LFS", "Run git lfs pull."),
    (rb"#!TDV|#!SZPLT", "a binary Tecplot file", "Export it from Tecplot as ASCII."),
    (rb"GRIB..(?:.\x01|.\x02)", "GRIB", "Convert it to NetCDF, as with cdo -f nc copy."),
    (rb"\x0e\x03\x13\x01", "HDF4", "Convert it with h4toh5."),
    (rb".{4}ADF Database", "CGNS", _AS_VTK),
    (rb"(?:#[^\n]*\n|\s)*FORMAT\s+type:\s*ensight", "an EnSight case", _AS_VTK),
    (rb'\s*\([0-2] "', "one of Fluent's own files", "Export the solution from Fluent as ASCII."),
    (rb"#std [48] ", "a Nek5000 field", _AS_VTK),
    (rb"\$MeshFormat", "a Gmsh mesh", "Save the solution on it as VTK."),
    (rb"ITEM: (?:TIME|UNITS)", "a LAMMPS dump", "Save its rows as one table, with their times."),
    (
        rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|RIFF.{4}AVI|.{4}ftyp(?:isom|mp4|qt)",
        "an image or a film",
        "Give the vectors or the tracks that a PIV or tracking program finds in it.",
    ),
    (rb"%PDF-", "a PDF document", _AS_TABLE),
    (rb"\x80[\x02-\x05]", "a pickle, which could run any code", _AS_TABLE),
    (rb"SQLite format 3", "an SQLite database", _AS_TABLE),
    (rb"PK.*?opendocument", "an OpenDocument file", "Save it as xlsx or CSV."),
    (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]", "an archive", _UNPACK),
)


def refuse_foreign(where: str, start: bytes) -> None:
    """Raise an error if the first bytes of a file are those of a format that is not read."""
    for pattern, name, way in _FORMATS:
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"{where} is {name}. {way}")


def refuse_json(where: str, text: str) -> None:
    """A table may have JSON for a title, so the end counts too."""
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text) and text[-100:].rstrip().endswith(("}", "]")):
        raise InputError(f"{where} is JSON, which is not read. {_AS_TABLE}")


def refuse_archive(where: str, members: list[str]) -> None:
    if not any(name.endswith(".xml") for name in members):  # as a workbook has
        raise InputError(f"{where} is a zip archive. {_UNPACK}")
