"""What a file says of its values being angles: by CF's names and units, or by BIDS's names and sidecars."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from fctn_cli.files.header import Header

_TURNS = {r"(arc_?|angular_)?deg(rees?)?(_?t(rue)?)?|°": 360.0, r"rad(ians?)?": math.tau}
_CF_NAMES = r"\w+_(from|to)_direction\w*|(\w+_)?direction_of_\w+|\w+_azimuth_angle|platform_(course|orientation)"
_BIDS_NAMES = r"_part-phase[_.]|_(ph|phase[12]?|phasediff)\.nii"


def period_of_units(header: Header, path: Path | None) -> float | None:
    """Return a whole turn in the values' units, if those are stated and are an angle's."""
    units = str(header.units or _sidecar(header, path).get("Units", "")).strip().lower().replace(" ", "_")
    return next((turn for spelling, turn in _TURNS.items() if re.fullmatch(spelling, units)), None)


def name_of_angle(header: Header, path: Path | None) -> str | None:
    """Return, in words, the name that marks the values as a direction or a phase, if there is one."""
    standard_name = header.metadata.get("attributes", {}).get("standard_name")
    if isinstance(standard_name, str) and re.fullmatch(_CF_NAMES, standard_name.strip()):
        return f"the standard name {standard_name.strip()}"
    if header.format == "dicom" and (header.dataset or "").endswith("_phase"):
        return "the image type"
    sidecar = _sidecar(header, path)
    if header.format != "nifti" or path is None or str(sidecar.get("Units", "")).lower() == "hz":
        return None
    if re.search(_BIDS_NAMES, path.name):
        return "the file's name"
    kinds = str([sidecar.get("ComplexImageComponent"), sidecar.get("ImageType")]).upper()
    return "the sidecar" if re.search(r"'(P|PHASE)'", kinds) else None


def _sidecar(header: Header, path: Path | None) -> dict[str, Any]:
    if header.format == "nifti" and path is not None:
        with suppress(OSError, ValueError):
            fields = json.loads(path.with_name(path.name.removesuffix(".gz")).with_suffix(".json").read_bytes())
            return fields if isinstance(fields, dict) else {}
    return {}
