"""MRC and CCP4 maps, tomograms and stacks of micrographs.

Reference: Cheng et al., MRC2014, Journal of Structural Biology 192, 146 (2015).
"""

import math
import struct
from dataclasses import replace
from itertools import permutations
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcfile import MrcFile

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.attributes import from_base64, to_base64
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored, shape_text
from fctn_cli.files.access.writing import Result, Target, stack_axes, unpacked, widened, without_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.header import Header
from fctn_cli.files.labels.affines import affine_of, voxel_size
from fctn_cli.files.metadata import stated

_IMOD_STAMP, _IMOD_AT = 1146047817, 152  # IMOD marks its files, and in the next word whether bytes are signed
_COUNTS_AT = 128  # two numbers here describe the extended header of SerialEM and of Agard
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # the space groups that say what the sections are
_MM = 1e-7  # in an ångström


def read(request: Request) -> Stored:
    path = request.path
    with path.open("rb") as file:
        compressed = file.read(3) == signatures.GZIP
    with (mrcfile.open if compressed else MrcFile)(str(path), permissive=True, header_only=True) as mrc:
        fields, extension = mrc.header.copy(), b"" if mrc.extended_header is None else mrc.extended_header.tobytes()
    try:
        dtype = utils.data_dtype_from_header(fields)
    except ValueError as error:
        raise InputError(
            f"{path.name} is in MRC mode {fields.mode}, which fctn does not read. Convert it with newstack -mode 2."
        ) from error
    shape = tuple(map(int, utils.data_shape_from_header(fields)))
    dtype = np.dtype(np.uint8) if _has_unsigned_bytes(fields) else dtype
    request.check_array(shape, dtype)
    sections = "time" if fields.ispg == _IMAGES and fields.mz <= 1 else "depth"
    axes = ("time", sections, "row", "column")[-len(shape) :]
    metadata = stated(
        spacing={role: [size, "Å"] for role, size in _voxel_size(fields).items() if role in axes},
        only_in={"mrc": ["the extended header"]} if extension else None,
        mrc={
            "header": to_base64(fields.tobytes() + extension),
            "order": fields.mode.dtype.str[0],
            "dtype": dtype.name,
        },
    )
    header = Header("mrc", shape, axes, dtype, metadata=metadata)
    affine = _affine(fields)
    if affine is not None and not np.allclose(affine[:3] / _MM, affine_of(header)[:3] / _MM, atol=1e-4):
        header = header.with_metadata(affine=affine.ravel().tolist())
    if not compressed:
        return Stored(header, request.raw_array(path, shape, dtype, HEADER_DTYPE.itemsize + len(extension)), [path])
    request.check_fits(shape, dtype)
    with mrcfile.open(str(path), permissive=True) as mrc:
        if mrc.data is None:
            raise EOFError("it holds fewer values than its header declares")
        return Stored(header, mrc.data.view(dtype), [path], mrc.data.nbytes)


def _has_unsigned_bytes(fields: Any) -> bool:
    """Bytes are signed since MRC2014. Before that, programs differed."""
    if fields.mode != 0:
        return False
    stamp, flags = struct.unpack_from(f"{fields.mode.dtype.str[0]}2i", fields.tobytes(), _IMOD_AT)
    return not flags & 1 if stamp == _IMOD_STAMP else bool(fields.dmin >= 0 and fields.dmax > 127)


def _voxel_size(fields: Any) -> dict[str, float]:
    """Return it in ångströms. The header gives it for X, Y and Z, and says which of those the columns run along."""
    cell = zip(fields.cella.item(), (fields.mx, fields.my, fields.mz), strict=True)
    sizes = [float(f"{side / count:.7g}") if count > 0 else 0.0 for side, count in cell]
    found = {role: sizes[axis] for role, axis in zip(("column", "row", "depth"), _along(fields), strict=True)}
    return {role: size for role, size in found.items() if 0 < size < math.inf}


def _along(fields: Any) -> list[int]:
    """Return which of X, Y and Z, from 0, the columns, the rows and the sections are counted along."""
    along = [int(fields.mapc) - 1, int(fields.mapr) - 1, int(fields.maps) - 1]
    return along if sorted(along) == [0, 1, 2] else [0, 1, 2]


def _steps(fields: Any) -> Array:
    """Return the vectors, in ångströms, to the next column, row and section. The cell's a lies on X, and b in XY."""
    angles = np.radians([angle if 0 < angle < 180 else 90 for angle in fields.cellb.item()])
    alpha, beta, gamma = np.cos(angles).round(12)
    sine = math.sqrt(1 - gamma**2) or 1.0
    lean = (alpha - beta * gamma) / sine
    edges = np.array([[1, gamma, beta], [0, sine, lean], [0, 0, math.sqrt(max(1 - beta**2 - lean**2, 0))]])
    sizes = _voxel_size(fields)
    return edges[:, _along(fields)] * [sizes.get(role, 1.0) for role in ("column", "row", "depth")]


def _affine(fields: Any) -> Array | None:
    """Microscopy places the first voxel by the origin, and crystallography by its index in the cell."""
    steps, starts, origin = _steps(fields), (fields.nxstart, fields.nystart, fields.nzstart), fields.origin.item()
    affine = np.eye(4)
    affine[:3] = _MM * np.column_stack([steps[:, [1, 0, 2]], origin if any(origin) else steps @ starts])
    sized = len(_voxel_size(fields)) == 3 or _along(fields) != [0, 1, 2]
    is_volume = fields.nz > 1 and (fields.ispg != _IMAGES or fields.mz > 1)
    return affine if sized and is_volume and np.isfinite(affine).all() else None


def adapt(header: Header, target: Target) -> Header:
    header = without_nodata(unpacked(header), target)
    own = header.metadata.get("mrc")
    if own is None or (header.format != "mrc" and len(own.get("start", ())) != len(header.shape)):
        own = None
        if len(stack := stack_axes(header)) > 2:
            raise target.cannot_hold(f"{shape_text(header.shape)} values, only up to four axes")
        axes = [*reversed(stack), *zip(("row", "column"), header.canonical_shape, strict=False)]
        header = header.rearranged([n for _, n in axes], [role for role, _ in axes])
    if own is None or own["dtype"] != header.dtype.name:
        header = widened(header, "float16" if header.dtype == np.float16 else "int8 uint16 int16 float32")
    return replace(header, dataset=None, units=None).with_metadata(mrc=own)


def write(result: Result) -> None:
    header = result.header
    with atomic_path(result.path) as temporary:
        if own := header.metadata.get("mrc"):
            start = bytearray(from_base64(own["header"]))
            if "start" in own:
                start = _of_part(start, own["order"], own["start"], header.shape)
            fields = _fields(start, own["order"])
        else:
            with mrcfile.new(temporary) as mrc:
                start = bytearray(mrc.header.tobytes())
            fields = _fields(start, "=")
            _describe(fields, header)
        fields.nx, fields.ny, fields.nz = header.shape[-1], header.shape[-2], math.prod(header.shape[:-2])
        fields.mode = 0 if header.dtype.itemsize == 1 else utils.mode_from_dtype(header.dtype)
        order: Any = fields["mode"].dtype.str[0]
        fields.map, fields.machst = b"MAP ", utils.machine_stamp_from_byte_order(order)
        with temporary.open("w+b") as file:
            array = RawArray(file, header.shape, header.dtype.newbyteorder(order), len(start)).allocate()
            result.fill(array)
            fields.dmin, fields.dmax, fields.dmean, fields.rms = _statistics(array, result)
            file.seek(0)
            file.write(start)


def _fields(start: bytearray, order: Any) -> Any:
    return np.frombuffer(start, HEADER_DTYPE.newbyteorder(order), 1).reshape(()).view(np.recarray)


def _of_part(whole: bytearray, order: str, corner: list[int], shape: tuple[int, ...]) -> bytearray:
    """Return the header of the part that begins at the indices `corner`. It keeps its place in the same cell."""
    fields, extension = _fields(whole, order), whole[HEADER_DTYPE.itemsize :]
    is_volume = len(shape) > 2 and (fields.ispg != _IMAGES or fields.mz > 1)
    shift, starts = [corner[-1], corner[-2], corner[-3] if is_volume else 0], ("nxstart", "nystart", "nzstart")
    by_index = any(fields[name] for name in starts) or _VOLUME < fields.ispg < _VOLUMES or not _voxel_size(fields)
    if any(fields.origin.item()) or not by_index:
        fields.origin = tuple(fields.origin.item() + _steps(fields) @ shift)
    else:
        for name, count in zip(starts, shift, strict=True):
            fields[name] += count
    if len(shape) == 4:  # here mz also says how many sections a volume has
        fields.cella.z, fields.mz = fields.cella.z * shape[1] / fields.mz, shape[1]
    elif len(shape) == 3 and 0 < (size := _record_bytes(fields, extension, order)) <= len(extension) / fields.nz:
        extension = extension[corner[0] * size : (corner[0] + shape[0]) * size]
        fields.nsymbt = len(extension)
    return whole[: HEADER_DTYPE.itemsize] + extension


def _record_bytes(fields: Any, extension: bytearray, order: str) -> int:
    """Return how much of the extended header each section has to itself, for its tilt angle and the like."""
    if fields.exttyp in (b"FEI1", b"FEI2"):
        return int.from_bytes(extension[:4], "little")
    integers, reals = struct.unpack_from(f"{order}2h", fields.tobytes(), _COUNTS_AT)
    return int(integers if fields.exttyp == b"SERI" else 4 * (integers + reals))


def _describe(fields: Any, header: Header) -> None:
    """Set a new header's kind of sections, its axis order, its origin and its cell.

    An MRC can neither turn nor flip its axes. So it takes the nearest order that does not mirror the volume.
    """
    is_volume = len(header.shape) == 4 or header.axes[0] == "depth"
    fields.ispg = _VOLUMES if len(header.shape) == 4 else _VOLUME if is_volume else _IMAGES
    counts = np.array([header.shape[-1], header.shape[-2], header.shape[-3] if is_volume else 1])
    sizes, order = np.array(voxel_size(header))[[1, 0, 2]] / _MM, [0, 1, 2]  # order: the file's axes along X, Y and Z
    affine = affine_of(header)[:3, [1, 0, 2, 3]] / _MM
    if "affine" in header.metadata and "depth" in header.axes[-3:-2] and np.linalg.det(affine[:, :3]):
        lengths = np.linalg.norm(affine[:, :3], axis=0)
        units, sizes = affine[:, :3] / lengths, np.where(sizes, lengths, 0)
        # In a stack of volumes, the sections must lie along Z.
        orders = [list(each) for each in permutations(range(3)) if len(header.shape) < 4 or each[2] == 2]
        order = max(orders, key=lambda each: (np.linalg.det(units[:, each]) > 0, np.abs(units[:, each]).trace()))
        a, b, c = units[:, order].T
        fields.cellb = tuple(np.degrees(np.arccos([b @ c, a @ c, a @ b])).round(3))
        fields.origin = tuple(affine[:, 3])
    fields.mapc, fields.mapr, fields.maps = np.argsort(order) + 1
    fields.mx, fields.my, fields.mz = counts[order]
    fields.cella = tuple((sizes * counts)[order])


def _statistics(array: RawArray, result: Result) -> tuple[float, float, float, float]:
    """Return the least and greatest values, the mean and the standard deviation, by which viewers set contrast."""
    parts = []
    for region in result.regions():
        values = array[region].astype(np.float64)
        if (values := values[np.isfinite(values)]).size:
            parts.append((values.size, values.min(), values.max(), values.mean(), values.var()))
    if not parts:
        return 0.0, -1.0, -2.0, -1.0  # the standard's way to say that they are not known
    counts, lows, highs, means, variances = np.transpose(parts)
    mean = np.average(means, weights=counts)
    return lows.min(), highs.max(), mean, math.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))
