"""What each axis means, and the names that users and files give those meanings."""

import re
from collections.abc import Sequence

from fctn_cli.errors import InputError

ROLES = ("row", "column", "colour", "band", "depth", "time", "other")
UNKNOWN = ""  # a reader's role for an axis that the file does not explain

_SYNONYMS = {
    "row": "y h height line lat latitude rlat nlat nj northing south_north downtrack number_of_lines",
    "column": "x w width col sample lon long longitude rlon nlon ni easting west_east crosstrack pixels_per_line",
    "colour": "c s color rgb",
    "band": "b e l channel wavelength wavenumber wl lambda spectral spectrum energy frequency",
    "depth": "z d slice plane level lev zlev plev pressure pressure_level altitude layer bottom_top",
    "time": "t f frame date day month year valid_time",
    "other": "o q n _",
}
_ROLE_OF = {name: role for role, names in _SYNONYMS.items() for name in (role, *names.split())}
_LETTERS = "Y (row), X (column), C (colour), B (band), Z (depth), T (time), O (other)"


def role_named(name: str) -> str:
    """Return the role that `name` stands for, in any case and in the plural too, or UNKNOWN."""
    name = name.strip().lower()
    return _ROLE_OF.get(name) or (_ROLE_OF.get(name.removesuffix("s"), UNKNOWN) if len(name) > 3 else UNKNOWN)


def is_wavelengths(path: str) -> bool:
    """Whether a variable's name says that it lists the centres of the bands."""
    name = path.rpartition("/")[2].lower()
    return re.fullmatch(r"((band_)?cent(er|re|ral)_)?(wavelengths?|wvl)(_cent(er|re)s?|_3d)?", name) is not None


def roles_of_labels(labels: Sequence[str]) -> tuple[str, ...]:
    """Return the roles of a file's dimension names, UNKNOWN where a name says nothing certain."""
    roles = [role_named(label) if len(label) > 1 or label.lower() in "xyztc" else UNKNOWN for label in labels]
    names = [label.lower() for label in labels]
    if "height" in names and roles.count("row") > 1:  # beside latitude, height is the vertical
        roles[names.index("height")] = "depth"
    if "sample" in names and roles.count("column") > 1:
        roles[names.index("sample")] = "other"
    return tuple(roles)


def parse_axes(text: str, ndim: int) -> tuple[str, ...]:
    """Return a role for each of `ndim` axes from the value of --axes.

    >>> parse_axes("TYXC", 4) == parse_axes("time,rows,cols,color", 4)
    True
    """
    words = [word for word in re.split(r"[,;×\s]+", text) if word]
    if len(words) == 1 and not role_named(words[0]):
        words = list(words[0])
    roles = [role_named(word) for word in words]
    if UNKNOWN in roles:
        raise InputError(
            f"--axes {text}: '{words[roles.index(UNKNOWN)]}' is not an axis. "
            f"Use the names {', '.join(ROLES)} with commas between, or the letters {_LETTERS}."
        )
    if len(roles) != ndim:
        raise InputError(f"--axes {text} names {len(roles)} axes, but the data has {ndim}. Name each, in file order.")
    if not has_plane(roles):
        raise InputError(f"--axes {text} must name one row axis (Y) and one column axis (X).")
    return tuple(roles)


def has_plane(roles: Sequence[str]) -> bool:
    """Say whether the roles name the picture's plane: one row axis and one column axis."""
    return roles.count("row") == 1 and roles.count("column") == 1


def canonical_order(roles: Sequence[str]) -> tuple[int, ...]:
    """Return the permutation that sorts axes into rows × columns × colour × band × depth × time × other."""
    return tuple(sorted(range(len(roles)), key=lambda axis: ROLES.index(roles[axis])))
