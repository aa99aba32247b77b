"""What the two generations of MAT-file have in common."""

import re
from dataclasses import replace

from fctn_cli.files.access.reading import Dataset, Request
from fctn_cli.files.access.writing import Target, unpacked, widened, without_nodata
from fctn_cli.files.header import Header

CLASS_DTYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def choose(request: Request, datasets: list[Dataset]) -> Dataset:
    """Choose a variable. A struct's field may be named as in MATLAB, `scan.cube`, or as `scan/cube`."""
    request.dataset = request.dataset and request.dataset.replace(".", "/")
    name = request.choose(datasets)
    dataset = next(item for item in datasets if item.name == name)
    request.check_array(dataset.shape, dataset.dtype)
    return dataset


def adapt(header: Header, target: Target) -> Header:
    name = header.dataset or "data"
    if header.format not in ("mat", "mat73"):
        name = re.sub(r"\W", "_", name.rpartition("/")[2], flags=re.ASCII)
        name = (name if name[0].isalpha() else f"x{name}")[:63]
    header = without_nodata(unpacked(header), target)
    header = widened(header, "bool uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64")
    return replace(header, dataset=name, units=None)
