"""What a header knows besides an array's layout and storage, key by key.

Archives store it as it is, so every value is plain JSON, and a key keeps its name and its meaning.
"""

from typing import Any, Final, Generic, Never, TypedDict, TypeVar, Unpack, cast

Unset = TypeVar("Unset")
Attributes = dict[str, Any]  # by name, each as `attributes.to_plain` gives it
Details = dict[str, Any]  # of one format, and known only to its module


class _Keys(TypedDict, Generic[Unset], total=False):
    # Where the entries lie.
    crs: str | Unset  # WKT or EPSG:n
    geotransform: list[float] | Unset  # GDAL's six numbers, in the system's units
    affine: list[float] | Unset  # 16 numbers, by rows, from (row, column, depth) to RAS millimetres
    spacing: dict[str, list[Any]] | Unset  # for a role, its step and the step's unit
    # When they were taken.
    date: str | Unset  # of the whole cube, in ISO 8601
    calendar: str | Unset  # of all dates, by CF's name, unless it is Gregorian
    frame_rate: float | Unset
    # An item for each band.
    wavelengths: list[float] | Unset
    wavelength_units: str | Unset
    band_names: list[str] | Unset
    band_scales: list[float] | Unset  # carried along, and not applied
    band_offsets: list[float] | Unset
    # What the values mean.
    classes: str | Unset  # in words, what marks them as classes
    alpha: bool | Unset
    gdal_nodata: bool | Unset  # the fill value is matched with GDAL's tolerance
    only_in: dict[str, list[str]] | Unset  # for a format, in words, what it alone can hold
    sidecars: dict[str, str] | Unset  # the text of a NIfTI's .bval, .bvec and .json, by those endings
    attributes: Attributes | Unset
    file_attributes: Attributes | Unset
    # How they are stored.
    big_endian: bool | Unset
    fortran_order: bool | Unset
    compressed: bool | Unset  # NPZ
    gzip: int | Unset  # the level
    bits: int | Unset  # JPEG 2000
    white: int | Unset  # the greatest value of a PGM or PPM
    nan_is_nodata: bool | Unset  # ENVI
    mask_band: bool | Unset  # GeoTIFF
    alpha_kind: str | Unset  # NumPy's letter for the type of a GeoTIFF's alpha band
    opaque: int | Unset  # that band's value for opaque, unless it is unsigned
    muxer: str | Unset  # FFmpeg's name for a video's container
    # What else a format needs to write a result like its input.
    group_attributes: dict[str, Attributes] | Unset  # HDF5, like the next two
    scales: list[Details] | Unset
    vectors: dict[str, Details] | Unset
    icc_profile: str | Unset  # base64
    dpi: list[float] | Unset
    png_chunks: list[list[str]] | Unset  # each one's kind, and its body in base64
    jpeg: dict[str, str] | Unset  # its segments in base64
    nifti: str | Unset  # the header and its extensions in base64
    envi: dict[str, str] | Unset  # the header's fields
    netcdf: Details | Unset  # the dimensions, and the variables that describe them; Zarr has these too
    frames: Details | Unset  # see stacks/layout.py
    geotiff: Details | Unset
    tiff: Details | Unset
    zarr: Details | Unset
    mrc: Details | Unset
    gif: Details | Unset
    video: Details | Unset


Metadata = _Keys[Never]  # a key that is there has a value
Changes = _Keys[None]  # None, like an empty value, stands for no such key
GAINS: Final = ("band_scales", "band_offsets")
PER_BAND: Final = ("wavelengths", "band_names", "band_scales", "band_offsets")


def stated(**changes: Unpack[Changes]) -> Metadata:
    """Return the keys that have a value."""
    return cast(Metadata, {key: value for key, value in changes.items() if value not in (None, "", [], {})})


def per_band(metadata: Metadata) -> dict[str, Any]:
    """Return each list that has an item for each band. One that is not there is empty."""
    return {key: metadata.get(key, []) for key in PER_BAND}
