"""What a result would lose in another format, and data that no restoration can keep."""

from collections.abc import Collection

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files.access.writing import FACTS
from fctn_cli.files.header import Header


def check_measurements(header: Header, name: str) -> None:
    """Refuse class codes, between which interpolation and lossy compression would make classes that do not exist."""
    if cause := header.metadata.get("classes"):
        raise InputError(
            f"{name} holds classes, not measurements (it has {cause}), and values between classes mean nothing. "
            "Use it as a --mask, or if the values are measurements, save them without that."
        )


def lost(header: Header, adapted: Header, kept: Collection[str]) -> list[str]:
    """Return, in words, what `header` says and a file does not that has the header `adapted` and writes `kept`."""
    surviving = _facts(adapted).intersection(kept)
    words = [FACTS[name] for name in FACTS if name in _facts(header) - surviving]
    if header.format != adapted.format:
        words += [item for key, own in header.metadata.get("only_in", {}).items() if key not in kept for item in own]
    return words


def _facts(header: Header) -> set[str]:
    metadata = header.metadata
    found = {name for name in FACTS if name in metadata}
    if np.array_equal(metadata.get("affine", ()), np.eye(4).ravel()):
        found.remove("affine")
    if header.units:
        found.add("units")
    if "date" in metadata:
        found.add("dates")
    for role, units in zip(header.axes, header.coordinate_units, strict=True):
        mapped = role in ("row", "column") and "geotransform" in metadata
        if units == DATE_UNITS:
            found.add("dates")
        elif units and not (
            mapped or role in metadata.get("spacing", {}) or (role == "band" and "wavelengths" in found)
        ):
            found.add("coordinates")
    if DATE_UNITS in header.coordinate_units and header.metadata.get("band_names") and "band" not in header.axes:
        found.discard("band_names")  # they are the dates
    return found
