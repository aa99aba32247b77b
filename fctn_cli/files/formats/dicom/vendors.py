"""What scanners' makers keep in private tags: diffusion weighting, the part of complex data, and mosaics.

Reference: the notes on GE, Philips and UIH in dcm2niix (Li et al., Journal of Neuroscience Methods 264, 47, 2016).
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pydicom.dataelem import RawDataElement
from pydicom.values import convert_value

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access.attributes import numbers_of, text_of

Numbers = tuple[float, ...]

UNWEIGHTED = 50  # s/mm²: scanners give a b-value up to this, and no direction, to the reference pictures
_GE_COMPONENTS = {1: "phase", 2: "real", 3: "imaginary"}


class Tag(NamedTuple):
    """A private tag. It is found by its owner's name or, since anonymizers drop that, at its usual number."""

    maker: str  # how the Manufacturer's name begins
    owner: str
    number: int
    kind: str  # DICOM's value representation, which files with implicit ones do not state

    def value(self, dataset: Any) -> Any:
        group, tags = self.number & 0xFFFF0000, dataset.keys()  # pydicom's own search sorts all the tags each time
        blocks = (
            n
            for n in range(0x10, 0x20)
            if group | n in tags and text_of(dataset[group | n].value).strip() == self.owner
        )
        block = next(blocks, None)
        if block is None and not str(dataset.get("Manufacturer")).upper().startswith(self.maker):
            return None
        number = self.number if block is None else group | block << 8 | self.number & 0xFF
        if (element := dataset.get(number)) is None or not isinstance(element.value, bytes):
            return None if element is None else element.value
        with suppress(Exception):  # pydicom raises every kind for bytes that are something else
            return convert_value(
                self.kind, RawDataElement(element.tag, self.kind, len(element.value), element.value, 0, True, True)
            )
        return None

    def numbers(self, dataset: Any) -> Numbers:
        return tuple(number for number in numbers_of(self.value(dataset)) if math.isfinite(number))


_GE_COMPONENT = Tag("GE", "GEMS_PARM_01", 0x0043102F, "SS")
_GE_B = Tag("GE", "GEMS_PARM_01", 0x00431039, "IS")
_GE_DIRECTION = [Tag("GE", "GEMS_ACQU_01", 0x001910BB + axis, "DS") for axis in range(3)]
_PHILIPS_B = Tag("PHILIPS", "Philips Imaging DD 001", 0x20011003, "FL")
_PHILIPS_DIRECTION = [Tag("PHILIPS", "Philips MR Imaging DD 001", 0x200510B0 + axis, "FL") for axis in range(3)]
_PHILIPS_COUNTERS = [  # the volume's place in the acquisition, its b-value's number, and its direction's
    Tag("PHILIPS", "Philips MR Imaging DD 006", 0x20051596, "IS"),
    Tag("PHILIPS", "Philips MR Imaging DD 005", 0x20051412, "IS"),
    Tag("PHILIPS", "Philips MR Imaging DD 005", 0x20051413, "IS"),
]
_SIEMENS_B = Tag("SIEMENS", "SIEMENS MR HEADER", 0x0019100C, "IS")
_SIEMENS_DIRECTION = Tag("SIEMENS", "SIEMENS MR HEADER", 0x0019100E, "FD")
_UIH_B = Tag("UIH", "Image Private Header", 0x00651009, "FD")
_UIH_DIRECTION = Tag("UIH", "Image Private Header", 0x00651037, "FD")
_UIH_COUNT = Tag("UIH", "Image Private Header", 0x00651050, "DS")
_UIH_SLICES = Tag("UIH", "Image Private Header", 0x00651051, "SQ")


class Weighting(NamedTuple):
    """How a picture is weighted by diffusion."""

    b: float  # s/mm²
    direction: Numbers  # a unit vector in DICOM's coordinates, or zeros; empty if no tag gives it
    counters: Numbers  # Philips numbers the volumes, which tells repeats apart

    @property
    def is_isotropic(self) -> bool:
        """Whether this can be the mean over directions, which a scanner computes."""
        return self.b > UNWEIGHTED and not any(self.direction)

    def matches(self, other: "Weighting") -> bool:
        """Whether both can be slices of one volume. The numbers are stored with few digits."""
        apart = math.dist(self.direction or (0, 0, 0), other.direction or (0, 0, 0))
        return (
            self.counters == other.counters and math.isclose(self.b, other.b, rel_tol=0.01, abs_tol=1) and apart < 0.01
        )


def weighting(dataset: Any, b: Numbers, direction: Numbers, orientation: Numbers) -> Weighting | None:
    """Return a picture's weighting, given what the standard tags have of its b-value and direction."""
    if dataset.get("Modality", "MR") != "MR":
        return None
    b = b or _PHILIPS_B.numbers(dataset) or _SIEMENS_B.numbers(dataset) or _UIH_B.numbers(dataset)
    direction = direction or _vector(_PHILIPS_DIRECTION, dataset) or _vector([_SIEMENS_DIRECTION], dataset)
    if not direction and orientation and (own := _vector([_UIH_DIRECTION], dataset)):
        direction = tuple(np.dot(own, _picture_axes(orientation)))
    logical = _vector(_GE_DIRECTION, dataset)
    if logical and (b or "EP" in np.ravel(dataset.get("ScanningSequence", "EP"))):  # other sequences reuse the tags
        b = b or tuple(number % 1e9 for number in _GE_B.numbers(dataset)[:1])  # some releases add 10⁹ to it
        direction = direction or _from_ge(logical, orientation, dataset)
        # For its lower shells, GE states the highest b-value and shortens the vector.
        if b and 0.03 < (length := math.hypot(*logical)) < 0.97:
            b = (b[0] * length**2,)
    if not b and (csa := _csa(dataset)):
        b, direction = csa
    if not b:
        return None
    length = math.hypot(*direction) if b[0] > 0 else 0.0
    unit = tuple(each / length if 0.01 < length < 1.5 else 0.0 for each in direction)  # Siemens has -1.0001 for none
    return Weighting(b[0], unit, tuple((*tag.numbers(dataset), 0.0)[0] for tag in _PHILIPS_COUNTERS))


def _vector(tags: list[Tag], dataset: Any) -> Numbers:
    numbers = tuple(number for tag in tags for number in tag.numbers(dataset))
    return numbers if len(numbers) == 3 else ()


def _picture_axes(orientation: Numbers) -> list[Array]:
    """Return the directions across the picture, down it, and along its normal."""
    across, down = np.reshape(orientation, (2, 3))
    return [across, down, np.cross(across, down)]


def _from_ge(logical: Numbers, orientation: Numbers, dataset: Any) -> Numbers:
    """GE gives the direction along the readout, the phase encoding and the slices.

    Its signs are known only for axial slices, phase-encoded down the columns, of a patient on the back, head first.
    """
    usual = dataset.get("InPlanePhaseEncodingDirection", "COL") in ("COL", "COLUMN")
    if not (orientation and usual and dataset.get("PatientPosition", "HFS") == "HFS"):
        return ()
    across, down, normal = _picture_axes(orientation)
    return tuple(np.dot(logical, [-across, -down, normal])) if np.abs(normal).argmax() == 2 else ()


def _csa(dataset: Any) -> tuple[Numbers, Numbers] | None:
    """Older Siemens files have the weighting only in their own header, which nibabel reads."""
    if (0x0029, 0x1010) not in dataset or "DIFFUSION" not in np.ravel(dataset.get("ImageType", "")):
        return None
    try:
        from nibabel.nicom import csareader
    except ImportError:
        return None
    header = csareader.get_csa_header(dataset, "image")
    b, direction = (csareader.get_b_value(header), csareader.get_g_vector(header)) if header else (None, None)
    return None if b is None else ((float(b),), tuple(numbers_of(direction)))


def component(dataset: Any) -> str:
    """Return the part of complex data that a GE picture is, or "" for the magnitude."""
    return _GE_COMPONENTS.get(int((*_GE_COMPONENT.numbers(dataset), 0)[0]), "")


class Mosaic(NamedTuple):
    """Slices that lie side by side in one picture, row by row."""

    grid: tuple[int, int]  # how many lie down the picture, and across it
    positions: list[Numbers]  # of each one's first pixel


def mosaic(dataset: Any, name: str, step: float) -> Mosaic | None:
    """Return the slices of a picture from Siemens or UIH that holds a whole volume. `step` is that between them."""
    kinds = np.ravel(dataset.get("ImageType", ""))
    if "MOSAIC" in kinds:
        positions = _siemens_positions(dataset, step)
    elif "VFRAME" in kinds or _UIH_SLICES.value(dataset):
        positions = [tuple(numbers_of(item.get("ImagePositionPatient"))) for item in _UIH_SLICES.value(dataset) or ()]
        whole = _UIH_COUNT.numbers(dataset) in ((), (len(positions),)) and all(len(each) == 3 for each in positions)
        positions = positions if whole else []
    else:
        return None
    if not positions:
        raise InputError(
            f"{name} is a mosaic without the private tags that count and place its slices. "
            "Export it again with them, or convert it with dcm2niix."
        )
    across = math.ceil(math.sqrt(len(positions)))
    return Mosaic((across if "MOSAIC" in kinds else math.ceil(len(positions) / across), across), positions)


def _siemens_positions(dataset: Any, step: float) -> list[Numbers]:
    try:
        from nibabel.nicom.dicomwrappers import wrapper_from_data
    except ImportError as error:
        raise InputError("Siemens mosaics need the nibabel library. Install it with: pip install nibabel") from error
    wrapper: Any = wrapper_from_data(dataset)
    count = wrapper.n_mosaic if wrapper.is_mosaic else 0
    return [tuple(wrapper.image_position + tile * step * wrapper.slice_normal) for tile in range(count)]
