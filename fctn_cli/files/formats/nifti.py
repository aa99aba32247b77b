"""NIfTI 1 and 2, as .nii, .nii.gz or a .hdr and .img pair."""

import gzip
import io
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import nibabel
import numpy as np

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.attributes import from_base64, to_base64
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored, silence
from fctn_cli.files.access.writing import Result, Target, stack_axes, unpacked, widened, without_nodata
from fctn_cli.files.atomic import atomic_path, together
from fctn_cli.files.header import Header
from fctn_cli.files.labels import sidecars
from fctn_cli.files.labels.affines import affine_of, upright, voxel_size
from fctn_cli.files.labels.units import metres, seconds
from fctn_cli.files.metadata import stated

silence("nibabel.global")

_ROLES = ("row", "column", "depth", "time", "other", "other", "other")
_READ_BYTES = 1 << 24
_SPACE_UNITS, _TIME_UNITS = {1: "m", 2: "mm", 3: "µm"}, {8: "s", 16: "ms", 24: "µs"}  # the codes in `xyzt_units`
_LABEL_INTENTS = (1002, 1003)  # the values are indices into a list of labels, or of anatomical names


def read(request: Request) -> Stored:
    header_path = signatures.nifti_header_of(request.path) or request.path
    with _opened(header_path) as file:
        nifti = _parse(file)
    paired = bytes(nifti["magic"]).startswith(b"ni")
    data_path = header_path.with_suffix(".IMG" if header_path.suffix.isupper() else ".img") if paired else header_path
    if not data_path.is_file():
        raise InputError(f"{header_path.name} has no {data_path.name} beside it. Copy both to one folder.")
    shape, dtype = nifti.get_data_shape(), nifti.get_data_dtype()
    request.check_array(shape, dtype)
    slope, intercept = nifti.get_slope_inter()
    affine, space = nifti.get_best_affine(), _SPACE_UNITS.get(int(nifti["xyzt_units"]) & 7)
    affine[:3] *= round((metres(space) or 1e-3) * 1e3, 9)
    if not (nifti["qform_code"] or nifti["sform_code"]):  # the file states no place, and nibabel invents one
        affine = np.full((4, 4), np.nan)
    described = io.BytesIO()
    _single_file(nifti).write_to(described)
    header = Header(
        "nifti",
        shape,
        _ROLES[: len(shape)],
        dtype,
        scale=slope or 1.0,
        offset=intercept or 0.0,
        metadata=stated(
            affine=affine.ravel().tolist() if np.isfinite(affine).all() else None,
            spacing=_spacing(nifti, space),
            classes="the intent code of labels" if nifti["intent_code"] in _LABEL_INTENTS else None,
            nifti=to_base64(described.getvalue()),
            sidecars=sidecars.read(header_path),
        ),
    )
    offset = nifti.get_data_offset() or (0 if paired else nifti.single_vox_offset)
    beside = sidecars.paths_of(header_path, header.metadata.get("sidecars", {})).values()
    files, layout = list(dict.fromkeys([data_path, header_path, *beside])), tuple(reversed(range(len(shape))))
    with _opened(data_path) as file:
        if not isinstance(file, gzip.GzipFile):
            return Stored(header, request.raw_array(data_path, shape, dtype, offset, layout), files, layout=layout)
        request.check_fits(shape, dtype)
        file.seek(offset)
        data = np.empty(header.nbytes, np.uint8)
        for start in range(0, data.size, _READ_BYTES):
            if file.readinto(piece := data[start : start + _READ_BYTES].data) < len(piece):
                raise EOFError("it holds fewer values than its header declares")
        file.read(1)  # reaching the end has gzip verify its checksum
    return Stored(header, data.view(dtype).reshape(shape, order="F"), files, data.nbytes, layout=layout)


def _spacing(nifti: Any, space: str | None) -> dict[str, list[Any]]:
    """Return the voxel size and repetition time. Programs that know neither write ones, with no units."""
    steps = [abs(float(str(step))) for step in nifti.get_zooms()]  # as the decimals that float32 stands for
    space = space or ("mm" if set(steps[:3]) != {1} else None)
    units = (space, space, space, _TIME_UNITS.get(int(nifti["xyzt_units"]) & 56))
    sizes = zip(_ROLES, steps, units, strict=False)
    return {role: [step, unit] for role, step, unit in sizes if unit and 0 < step < np.inf}


def _opened(path: Path) -> Any:
    with path.open("rb") as file:
        compressed = file.read(3) == signatures.GZIP and path.suffix.lower() != ".img"
    return gzip.open(path) if compressed else path.open("rb")


def _parse(file: BinaryIO) -> Any:
    start = file.read(348)
    file.seek(0)
    if start[4:7] in (b"n+2", b"ni2"):
        kind: Any = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.nifti2.Nifti2PairHeader
    else:
        kind = nibabel.Nifti1Header if start[344:347] == b"n+1" else nibabel.nifti1.Nifti1PairHeader
    return kind.from_fileobj(file)


def _single_file(nifti: Any) -> Any:
    kind: Any = nibabel.Nifti2Header if nifti["sizeof_hdr"] == 540 else nibabel.Nifti1Header
    single = kind(nifti.binaryblock, nifti.endianness, check=False, extensions=nifti.extensions)
    single["magic"] = single.single_magic
    single["vox_offset"] = 0  # has nibabel place the values right after the extensions
    return single


def adapt(header: Header, target: Target) -> Header:
    if len(header.shape) > len(_ROLES):
        raise target.cannot_hold(f"more than {len(_ROLES)} axes", ".h5 or .npy")
    if header.format != "nifti":  # the slope is only a float32, so another format's packing would lose digits
        header = _in_nifti_order(unpacked(header)).with_metadata(affine=affine_of(header).ravel().tolist())
        texts = sidecars.of_volumes(header.metadata.get("sidecars", {}), (*header.shape[3:], 1)[0])
        header = header.with_metadata(sidecars=texts)
    header = widened(
        without_nodata(header, target), "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64"
    )
    return replace(header, dataset=None, units=None)


def _in_nifti_order(header: Header) -> Header:
    """Put rows and columns first. Where sizes are known, depth must be third and time fourth for them to apply."""
    axes = list(zip(header.canonical_axes, header.canonical_shape, strict=True))
    steps, roles = header.metadata.get("spacing", {}), [role for role, _ in stack_axes(header)]
    if (steps or "affine" in header.metadata) and ("depth" in roles or ("time" in roles and "time" in steps)):
        axes += [] if "depth" in header.axes or len(axes) == len(_ROLES) else [("depth", 1)]
        axes.sort(key=lambda axis: _ROLES.index(axis[0] if axis[0] in _ROLES else "other"))
    return header.rearranged([n for _, n in axes], [role for role, _ in axes])


def outputs(path: Path, header: Header) -> list[Path]:
    return [path, *_new_sidecars(path, header)]


def _new_sidecars(path: Path, header: Header) -> dict[Path, bytes]:
    """One that is there already is left alone: scan.nii.gz shares those of scan.nii."""
    texts = sidecars.to_write(path, header.metadata.get("sidecars", {}))
    return {file: text for file, text in texts.items() if not (file.is_file() and file.read_bytes() == text)}


def _outdated_tables(path: Path, header: Header) -> list[Path]:
    """Return the b-values and directions of the volume that `path` replaces, if the new one has no such table."""
    tables = sidecars.paths_of(path, {".bval", ".bvec"} - header.metadata.get("sidecars", {}).keys())
    sharing = [twin for twin in sidecars.volumes_like(path) if twin.exists()]
    return list(tables.values()) if sharing == [path] else []


def write(result: Result) -> None:
    beside = _new_sidecars(result.path, result.header)
    with together([result.path, *beside], _outdated_tables(result.path, result.header)):
        _write_volume(result)
        for path, text in beside.items():
            with atomic_path(path) as temporary:
                temporary.write_bytes(text)


def _write_volume(result: Result) -> None:
    with atomic_path(result.path) as temporary, temporary.open("w+b") as file:
        if result.path.suffix.lower() != ".gz":
            _write_plain(file, result)
            return
        with result.scratch_file() as scratch, gzip.GzipFile("", "wb", 1, file, mtime=0) as compressed:
            _write_plain(scratch, result)
            scratch.seek(0)
            shutil.copyfileobj(scratch, compressed)


def _write_plain(file: Any, result: Result) -> None:
    header = result.header
    nifti = (
        _single_file(_parse(io.BytesIO(from_base64(header.metadata["nifti"])))) if "nifti" in header.metadata else None
    )
    if nifti is None or nifti.get_data_shape() != header.shape:
        nifti = _invented(header)
    nifti.set_data_dtype(header.dtype)
    nifti.set_slope_inter(header.scale, header.offset)
    nifti.write_to(file)
    layout = range(len(header.shape))[::-1]
    result.fill(RawArray(file, header.shape, nifti.get_data_dtype(), nifti.get_data_offset(), layout).allocate())


def _invented(header: Header) -> Any:
    """Return a NIfTI header with the affine, voxel size and time step of a cube from another format."""
    kind: Any = nibabel.Nifti1Header if max(header.shape) < 1 << 15 else nibabel.Nifti2Header
    nifti, steps = kind(), header.metadata.get("spacing", {})
    affine = affine_of(header)
    nifti.set_data_shape(header.shape)
    nifti.set_qform(upright(affine), code="aligned")  # ITK refuses a sheared sform, unless it can take this instead
    nifti.set_sform(affine, code="aligned")
    step, unit = steps.get("time", (0, None)) if header.axes[3:4] == ("time",) else (0, None)
    if interval := step * (seconds(unit) or 0):
        nifti["pixdim"][4] = interval
    nifti.set_xyzt_units("mm" if any(voxel_size(header)) else None, "sec" if interval else None)
    return nifti
