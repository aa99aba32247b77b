"""MRC and CCP4 maps, tomograms and stacks of micrographs.

Reference: Cheng et al., MRC2014, Journal of Structural Biology 192, 146 (2015).
"""

import math
import struct
from dataclasses import replace
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcfile import MrcFile

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.attributes import from_base64, to_base64
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored, shape_text
from fctn_cli.files.access.writing import Result, Target, stack_axes, unpacked, widened, without_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.header import Header
from fctn_cli.files.labels.units import metres
from fctn_cli.files.metadata import stated

_IMOD_STAMP, _IMOD_AT = 1146047817, 152  # IMOD marks its files, and in the next word whether bytes are signed
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # the space groups that say what the sections are
_ANGSTROM = 1e-10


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
    placed = any(fields.origin.item()) or fields.nxstart or fields.nystart or fields.nzstart
    only_here = [words for words, has in (("the origin", placed), ("the extended header", extension)) if has]
    metadata = stated(
        spacing={role: [size, "Å"] for role, size in _voxel_size(fields).items() if role in axes},
        only_in={"mrc": only_here} if only_here else None,
        mrc={
            "header": to_base64(fields.tobytes() + extension),
            "order": fields.mode.dtype.str[0],
            "dtype": dtype.name,
        },
    )
    header = Header("mrc", shape, axes, dtype, metadata=metadata)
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
    along = [int(fields.mapc), int(fields.mapr), int(fields.maps)]
    along = along if sorted(along) == [1, 2, 3] else [1, 2, 3]
    found = {role: sizes[axis - 1] for role, axis in zip(("column", "row", "depth"), along, strict=True)}
    return {role: size for role, size in found.items() if 0 < size < math.inf}


def adapt(header: Header, target: Target) -> Header:
    header = without_nodata(unpacked(header), target)
    own = header.metadata.get("mrc") if header.format == "mrc" else None
    if own is None:
        if len(stack := stack_axes(header)) > 2:
            raise target.cannot_hold(f"{shape_text(header.shape)} values, only up to four axes")
        axes = [*reversed(stack), *zip(("row", "column"), header.canonical_shape, strict=False)]
        header = header.rearranged([n for _, n in axes], [role for role, _ in axes])
    if own is None or own["dtype"] != header.dtype.name:
        header = widened(header, "float16" if header.dtype == np.float16 else "int8 uint16 int16 float32")
    return replace(header, dataset=None, units=None).with_metadata(mrc=own)


def keeps(header: Header) -> set[str]:
    return {"spacing"}


def write(result: Result) -> None:
    header = result.header
    with atomic_path(result.path) as temporary:
        if own := header.metadata.get("mrc"):
            start = bytearray(from_base64(own["header"]))
            fields = np.frombuffer(start, HEADER_DTYPE.newbyteorder(own["order"]), 1).reshape(()).view(np.recarray)
        else:
            with mrcfile.new(temporary) as mrc:
                start = bytearray(mrc.header.tobytes())
            fields = np.frombuffer(start, HEADER_DTYPE, 1).reshape(()).view(np.recarray)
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


def _describe(fields: Any, header: Header) -> None:
    """Set a new header's kind of sections and its cell, whose sides are the voxel size times the counts."""
    is_volume = len(header.shape) == 4 or header.axes[0] == "depth"
    fields.ispg = _VOLUMES if len(header.shape) == 4 else _VOLUME if is_volume else _IMAGES
    counts = {"column": header.shape[-1], "row": header.shape[-2], "depth": header.shape[-3] if is_volume else 1}
    fields.mx, fields.my, fields.mz = counts.values()
    steps = [header.metadata.get("spacing", {}).get(role, (0, None)) for role in counts]
    sizes = [step * (metres(unit) or 0) / _ANGSTROM for step, unit in steps]
    fields.cella = tuple(size * count for size, count in zip(sizes, counts.values(), strict=True))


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
