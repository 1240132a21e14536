"""The one table of names and roles. To teach the readers a spelling, add it here.

Names are compared without letter case, units and separators, so "xcoordinate" stands for
"X-Coordinate [mm]" too. Marks that change the meaning stay: "|V|" and "u'" are not "v" and "u".
"""

import re
from typing import NamedTuple


class Names(NamedTuple):
    """A role's names, in order of preference. A weak name counts only if no usual one is there."""

    usual: str
    weak: str = ""
    standard: str = ""  # a pattern for CF standard names, which come before all others


def _each(templates: str, words: str) -> str:
    return " ".join(t.replace("*", word) for word in words.split() for t in templates.split())


# In a template, {x} is the axis and {u} the letter of its component. The members of a vector are
# taken from one template where possible, so that "V" beside "Vx" and "Vy" is not mistaken for v.
_PLACES = "position pos positions coordinate coordinates coord coords points point location"
_POSITION = Names(
    "{x} "
    + _each("*{x} {x}*", f"{_PLACES} centroid center centre")
    + " particle{x}position particleposition{x} locationcenter{x}",
    "{x}{x} c{x} xyz{x} "
    + _each("*{x} {x}*", "grid mesh start initial cellcenters com")
    # Where models of the ocean and the air store the nodes of a staggered grid.
    + " "
    + _each("{x}*", "c t h rho m s p u v w f g q l p1 psi face faces edge edges centers centres")
    + " {x}caa {x}faa {x}aca {x}afa {x}aac {x}aaf",
)
_VELOCITY = Names(
    "{u} velocity{u} v{x} u{x} velocity{x} {u}o water{u} {x}velocity {u}velocity {u}vel vel{u} "
    "vel{x} {x}vel velocities{x} {u}component {u}comp {u}cur {u}curr",
    _each("{u}* *{u}", "filtered filt original smoothed mean avg average bar current wind")
    + " <{u}> umean{x} meanvelocity{x} mean{x}velocity velocitymean{x} avgv{x} averagev{x} "
    "uvw{x} array{x} vectors{x} vector{x} velocityvector{x} velocityfield{x} flow{x} "
    "displacement{x} {x}displacement {u}p",
)
_DEPTHS = "depth deptht depthu depthv depthw"
_HEIGHTS = "height altitude"
_THINGS = "particle track trajectory traj object bead bubble drop droplet sphere tracer drifter"
_WATER = "(sea_water_)?({})_(sea_water_)?velocity"


def _along(names: Names, axis: int, usual: str = "", weak: str = "", standard: str = "") -> Names:
    letters = {"x": "xyz"[axis], "u": "uvw"[axis]}
    first, second = names.usual.format(**letters), names.weak.format(**letters)
    return Names(f"{first} {usual}", f"{second} {weak}", standard)


ROLES = {
    "x": _along(_POSITION, 0, weak="easting", standard="projection_x_coordinate"),
    "y": _along(_POSITION, 1, weak="northing", standard="projection_y_coordinate"),
    "z": _along(_POSITION, 2, f"{_DEPTHS} {_HEIGHTS}", "elevation", "depth|height|altitude"),
    "u": _along(
        _VELOCITY, 0, "vozocrtx eastwardvelocity", "ueastward", _WATER.format("x|eastward")
    ),
    "v": _along(
        _VELOCITY, 1, "vomecrty northwardvelocity", "vnorthward", _WATER.format("y|northward")
    ),
    "w": _along(
        _VELOCITY,
        2,
        "vovecrtz upwardvelocity verticalvelocity",
        "",
        _WATER.format("upward|downward"),
    ),
    "t": Names(
        "t time times positiont",
        "solutiontime timevalue flowtime physicaltime simtime oceantime timecounter elapsedtime "
        "elapsed seconds timestamp datetime date particletime zeit temps",
        "time",
    ),
    "frame": Names(
        "frame framenumber frames",
        _each("frame*", "no nr num id index idx n")
        + " slice slicen timestep step snapshot pair zone",
    ),
    "particle": Names(
        "particle trackid particleid trajectoryid trajid track trajectory tid "
        + _each("* *id *no *nr *n *num *number *index *idx *label *name id*", _THINGS)
        + " id ids particleids trackids",
        # These count only where the rows show that they tell tracks apart.
        "pid label name tag cell cellid path pathid float floatid parcel marker zone no nr",
    ),
    "radius": Names("radius radii particleradius", "r a rp rad"),
    "diameter": Names("diameter particlediameter diam", "d dp dia"),
    "density": Names("density particledensity rho rhop ρ ρp"),
    "species": Names("species speciesid speciesnumber particlespecies"),
    # The next five say where there is no vector or no sighting. See KEEPS.
    "valid": Names(
        "valid isvalid validity validmask good isgood vectortype typevector typevectorfiltered "
        "typevectororiginal chc vtkvalidpointmask iblank fluid isfluid fluidmask visible "
        "visibility detected found",
        # A weak name here is a coast, which says nothing about the wind.
        "maskrho masku maskv tmask umask vmask maskc maskw masks hfacc wet wetmask seamask "
        "oceanmask watermask wetdrymaskrho "
        "iswater iswet issea isocean kmt",
        "sea_binary_mask|sea_area_fraction",
    ),
    "invalid": Names(
        "invalid isinvalid masked ismasked solid issolid solidmask solidfraction obstacle "
        "outlier isoutlier rejected bad blanked lost",
        "land island",
        "land_binary_mask|land_area_fraction",
    ),
    "mask": Names("mask"),
    "flags": Names("flags flag"),
    "status": Names("status vectorstatus"),
}
# The values that keep a vector. A `valid` variable keeps it wherever it is positive.
KEEPS = {
    "invalid": (0,),
    "mask": (0,),
    "flags": (0, 2),  # OpenPIV: valid, interpolated
    "status": (0, 16),  # Dantec: valid, substituted
}
ROLES_OF_MASKS = ("valid", *KEEPS)
# What models call the dimensions of a grid, before an ending such as "_rho" or "_stag".
DIMENSIONS = {"x": "x nx xi westeast", "y": "y ny eta southnorth", "z": "z nz bottomtop"}
COMPONENT_ALONG = {"x": "u", "y": "v", "z": "w"}
# The turbulence of a mesh, with the powers of a speed and a length in its unit. A plain "turbulent
# viscosity" is left out: in most solvers that is the dynamic one.
TURBULENCE = {
    "nut": ("nut turbulentkinematicviscosity kinematiceddyviscosity", 1, 1),
    "k": ("k tke turbkineticenergy turbulentkineticenergy turbulencekineticenergy", 2, 0),
    "epsilon": (
        "epsilon eps turbdissrate turbulentdissipationrate turbulenceeddydissipation",
        3,
        -1,
    ),
    "omega": ("omega specificdissrate specificdissipationrate turbulenceeddyfrequency", 1, -1),
}
MAY_BE_MASK = re.compile(
    r"mask.*|.*(mask|flags?)|lsm|qc|vtkghosttype|celltype|(land|sea|wet|dry|fluid|solid){2}"
)

# The quantity that each role measures, and the kinds of unit that it may have.
QUANTITIES = (
    dict.fromkeys("xyz", ("position", ("length",)))
    | dict.fromkeys("uvw", ("speed", ("speed", "length")))
    | dict.fromkeys(("radius", "diameter"), ("size", ("length",)))
    | {"t": ("time", ("time",)), "density": ("density", ("density",))}
)
WIND = {
    "u": "(x|eastward)_(wind|air_velocity)",
    "v": "(y|northward)_(wind|air_velocity)",
    "w": "(upward|downward)_(wind|air_velocity)",
}
DEPTH = re.compile("|".join(_DEPTHS.split()))
VERTICAL = re.compile("|".join(f"{_DEPTHS} {_HEIGHTS} elevation".split()))
GEOGRAPHIC = re.compile(r"(grid|nav|geo|r|x)?(lon|lat|long|longitude|latitude)(rho|[tuvc])?")
# Vertical coordinates that are not lengths, by name, standard name or unit.
LEVELS = re.compile(
    r".*(sigma|hybrid|scoordinate|pressure|levelnumber).*|s(rho|w)|sigl(ay|ev)|level|layer|h?pa|mbar"
)
# Descriptions of what is neither a velocity, a position nor a time.
OTHER_QUANTITY = re.compile(
    r"vorticity|curl|divergence|strain|shear|swirl|energy|tke|temperature|pressure|stress|flux"
    r"|transport|magnitude|variance|deviation|uncertainty|error|rms|std|acceleration|ice|stokes"
)
VELOCITY_WORDS = re.compile(r"veloc|wind|current|displacement|momentum|component|vertical|^.?.?$")
# The words of flag_meanings. A leading "not" or "no" turns one into the other.
BAD_MEANING = re.compile(
    r"bad|invalid|missing|fail\w*|masked|reject\w*|land|nodata|solid|dry|wall|obstacle|body"
    r"|outside|outliers?|spurious|blanked|disabled|erroneous|error|lost|building|rock"
)
GOOD_MEANING = re.compile(
    r"good|valid|ok|pass\w*|accepted|unmasked|fluid|liquid|gas|air|wet|water|sea|ocean|lake|inside"
    r"|data|interpolated|replaced|substituted|original|measured"
)
