"""What a DICOM file's header says about each picture in it: where and when it was taken, and how it is rescaled."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.valuerep import DA, TM

from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.formats.dicom import vendors
from fctn_cli.files.formats.dicom.vendors import Numbers

_COMPONENTS = {"P": "phase", "PHASE": "phase", "R": "real", "REAL": "real", "I": "imaginary", "IMAGINARY": "imaginary"}


@dataclass(frozen=True)
class Frame:
    """One picture. Lengths are in millimetres, and vectors in DICOM's left, posterior, superior coordinates."""

    path: Path
    index: int  # among the file's frames
    series: tuple[str, str, str]  # its UID, number and description
    instance: str  # the file's own UID
    component: str  # of complex MR data, or "" for the magnitude
    shape: tuple[int, ...]  # rows, columns, and any colours
    stored_range: tuple[float, float]
    position: Numbers  # of the first pixel's centre; this and the next two may be empty
    orientation: Numbers  # the directions in which the column index and the row index grow
    spacing: Numbers  # between rows, and between columns
    location: float | None  # along the scan, for a picture with no position
    thickness: float
    slope: float
    intercept: float
    echo: float  # milliseconds
    order: tuple[
        float, ...
    ]  # the temporal index, seconds acquired, seconds after the trigger, acquisition and instance
    interval: float  # seconds from one time to the next, or 0
    weighting: vendors.Weighting | None  # by diffusion
    derived: bool  # whether the scanner computed it from other pictures
    white_is_low: bool  # MONOCHROME1
    corner: tuple[int, int] = (0, 0)  # of a tile in a mosaic

    @property
    def is_inverted(self) -> bool:
        """Whether its values are turned round, so that white is high. Those in physical units never are."""
        return self.white_is_low and (self.slope, self.intercept) == (1, 0)


def read_file(path: Path, *, pixels: bool) -> Any:
    """Read a file, with or without the preamble that old programs leave out."""
    dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def frames_of(path: Path) -> list[Frame]:
    """Return a file's pictures. A report, plan or directory has none."""
    dataset = read_file(path, pixels=False)
    if "Rows" not in dataset or "BitsAllocated" not in dataset:
        if "Image Storage" in getattr(dataset.file_meta.get("MediaStorageSOPClassUID"), "name", ""):
            raise EOFError("it ends before its pixels")
        return []
    count = int([*numbers_of(dataset.get("NumberOfFrames")), 1][0])
    if count > path.stat().st_size:
        raise EOFError(f"it declares {count:,} frames")
    shared = _macros(dataset.get("SharedFunctionalGroupsSequence") or ())
    each = dataset.get("PerFrameFunctionalGroupsSequence") or ()
    frames = [_frame(path, index, [*_macros(each[index : index + 1]), *shared, dataset]) for index in range(count or 1)]
    if frames[0].orientation and (mosaic := vendors.mosaic(dataset, path.name, frames[0].thickness)):
        return _tiles(frames[0], mosaic)
    return frames


def _image_type(dataset: Any) -> list[str]:
    return list(np.ravel(dataset.get("ImageType") or []))


def _macros(groups: Any) -> list[Any]:
    """Return the items in which an enhanced multi-frame file keeps what older files have at their top level."""
    sequences = (element for group in groups for element in group if element.VR == "SQ" and not element.is_private)
    items = [sequence.value[0] for sequence in sequences if sequence.value]
    return items + [each for item in items for each in item.get("DiffusionGradientDirectionSequence", ())[:1]]


def _frame(path: Path, index: int, sources: list[Any]) -> Frame:
    def value(*names: str) -> Any:
        found = (source.get(name) for name in names for source in sources)
        return next((each for each in found if each is not None and each != ""), None)

    def vector(length: int, *names: str) -> Numbers:
        numbers = numbers_of(value(*names))
        return tuple(numbers) if len(numbers) == length and np.isfinite(numbers).all() else ()

    def number(*names: str, default: float = 0.0) -> float:
        return (*vector(1, *names), default)[0]

    dataset, orientation = sources[-1], vector(6, "ImageOrientationPatient")
    normal = np.cross(orientation[:3], orientation[3:]) if orientation else np.zeros(3)
    position = vector(3, "ImagePositionPatient") if normal.any() else ()
    thickness = abs(number("SpacingBetweenSlices")) or number("SliceThickness")
    location = next(iter(vector(1, "SliceLocation")), None)
    if offsets := numbers_of(dataset.get("GridFrameOffsetVector")):  # a dose grid
        position = position and tuple(position + (offsets[index] - offsets[0]) * normal)
    elif slices := numbers_of(dataset.get("SliceVector")):  # a SPECT volume
        position, location = (), slices[index] * (thickness or 1.0)
    palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
    bits = dataset.RedPaletteColorLookupTableDescriptor[2] if palette else int(number("BitsStored", "BitsAllocated"))
    low = -(2 ** (bits - 1)) if number("PixelRepresentation") else 0
    steps = numbers_of(dataset.get("FrameTimeVector"))[: index + 1]
    trigger = sum(steps) + number("TriggerTime", "NominalCardiacTriggerDelayTime", "FrameReferenceTime")
    kinds = [value("ComplexImageComponent"), *_image_type(dataset)[2:]]
    return Frame(
        path,
        index,
        series=(
            str(value("SeriesInstanceUID")),
            str(value("SeriesNumber") or ""),
            str(value("SeriesDescription") or ""),
        ),
        instance=str(value("SOPInstanceUID")),
        component=next((_COMPONENTS[kind] for kind in kinds if kind in _COMPONENTS), vendors.component(dataset)),
        shape=(dataset.Rows, dataset.Columns, *([3] if palette or number("SamplesPerPixel") == 3 else [])),
        stored_range=(low, low + 2**bits - 1),
        position=position,
        orientation=orientation if position else (),
        spacing=vector(2, "PixelSpacing", "ImagerPixelSpacing"),
        location=location,
        thickness=thickness,
        slope=number("RescaleSlope", "DoseGridScaling", default=1.0) or 1.0,
        intercept=number("RescaleIntercept"),
        echo=number("EffectiveEchoTime", "EchoTime"),
        order=(
            number("TemporalPositionIndex", "TemporalPositionIdentifier"),
            _seconds(value("FrameAcquisitionDateTime", "AcquisitionDateTime"), dataset),
            trigger / 1000,
            number("AcquisitionNumber"),
            number("InstanceNumber"),
        ),
        interval=number("FrameTime", "RepetitionTime") / 1000,
        weighting=vendors.weighting(
            dataset, vector(1, "DiffusionBValue"), vector(3, "DiffusionGradientOrientation"), orientation
        ),
        derived="DERIVED" in np.ravel(value("FrameType", "ImageType") or "")[:1],
        white_is_low=dataset.get("PhotometricInterpretation") == "MONOCHROME1",
    )


def _seconds(moment: Any, dataset: Any) -> float:
    """Return when a picture was acquired, or 0. The date counts, as a scan may pass midnight."""
    date, time = dataset.get("AcquisitionDate"), dataset.get("AcquisitionTime")
    if moment:
        date, time = str(moment)[:8], str(moment)[8:].replace("-", "+").partition("+")[0]
    try:
        day, clock = DA(date).toordinal() if date else 0, TM(str(time or "00").replace(":", ""))
    except ValueError:
        return 0.0
    return ((day * 24 + clock.hour) * 60 + clock.minute) * 60 + clock.second + clock.microsecond / 1e6


def _tiles(whole: Frame, mosaic: vendors.Mosaic) -> list[Frame]:
    (down, across), positions = mosaic
    rows, columns = whole.shape[0] // down, whole.shape[1] // across
    return [
        replace(
            whole, shape=(rows, columns), position=position, corner=(tile // across * rows, tile % across * columns)
        )
        for tile, position in enumerate(positions)
    ]
