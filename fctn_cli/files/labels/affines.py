"""Where a volume lies in space, as a matrix from (row, column, depth) to millimetres."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.files.header import Header
from fctn_cli.files.labels.units import metres

SPACE = ("row", "column", "depth")


def voxel_size(header: Header) -> list[float]:
    """Return the millimetres between rows, columns and slices, with 0 for those that are not known."""
    steps = (header.metadata.get("spacing", {}).get(role, [0, None]) for role in SPACE)
    return [step * (metres(unit) or 0) * 1e3 for step, unit in steps]


def affine_of(header: Header) -> Array:
    """Return the header's own affine, or else the one that its voxel size and axis order imply.

    Formats that store [slices ×] rows × columns call those z, y and x. To take the rows for x would mirror the volume.
    An array that says nothing of the kind has x first, as it has for nibabel.
    """
    if "affine" in header.metadata:
        return np.reshape(header.metadata["affine"], (4, 4)).astype(float)
    sizes, order = voxel_size(header), [role for role in header.axes if role in SPACE]
    affine = np.diag([size or 1.0 for size in (*sizes, 1)])
    x_is_last = order == ["depth", "row", "column"] or (order == ["row", "column"] and all(sizes[:2]))
    return affine[[1, 0, 2, 3]] if x_is_last else affine


def upright(affine: Array) -> Array:
    """Return the affine of the same slices stacked along their normal, without the shear of a tilted gantry."""
    normal, result = np.cross(affine[:3, 0], affine[:3, 1]), affine.copy()
    if normal @ affine[:3, 2]:
        result[:3, 2] = normal * (normal @ affine[:3, 2]) / (normal @ normal)
    return result
