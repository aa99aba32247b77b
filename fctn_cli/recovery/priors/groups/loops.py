"""The compiled loops. Indices are cast to unsigned, which spares each a test for counting from the end."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel

RUN = 32  # distances are computed in multiples of this many, so that no vector loop has a remainder


def nearest_patches(guide: Array, references: Array, windows: Array, sizes: Array, members: Array) -> None:
    """Fill `members` with the frame, row and column of the patches most like each reference, which comes first.

    `guide` is frames × features × rows × columns. `windows` has the corners of each reference's search windows, and
    `sizes` their height and width and a patch's even side. A reference stands in for members that cannot be found.
    """
    (height, width, side), count = sizes, members.shape[1]
    span = ((height - side + 1) * width - side + RUN) // RUN * RUN
    # Made here, since each kind of array that a kernel makes adds to the time that it takes to compile.
    scratch = [np.zeros(length, np.float32) for length in (height * width + RUN, span, count)]
    _nearest_patches(guide, np.ascontiguousarray(references), windows, sizes, members, *scratch, np.zeros(count, int))


@vector_kernel
def _nearest_patches(
    guide: Array, references: Array, windows: Array, sizes: Array, members: Array,
    window: Array, distances: Array, least: Array, places: Array,
) -> None:  # fmt: skip
    height, width, side, count, span = sizes[0], sizes[1], sizes[2], len(least), len(distances)
    for group in range(len(references)):
        frame, row, column = references[group, 0], references[group, 1], references[group, 2]
        for k in range(count):
            least[k], places[k] = np.inf, -1
        least[0] = -1
        for turn in range(windows.shape[1]):
            other, top, left = windows[group, turn, 0], windows[group, turn, 1], windows[group, turn, 2]
            for k in range(span):
                distances[k] = 0
            # In a flat copy of the window, one entry of the patch meets all its candidates in a single run.
            for feature in range(guide.shape[1]):
                picture, own = guide[other, feature], guide[frame, feature]
                for i in range(height):
                    for j in range(width):
                        window[np.uint64(i * width + j)] = picture[np.uint64(top + i), np.uint64(left + j)]
                for i in range(side):
                    for j in range(0, side, 2):
                        first, second, at = own[row + i, column + j], own[row + i, column + j + 1], i * width + j
                        for k in range(span):
                            a, b = window[np.uint64(at + k)] - first, window[np.uint64(at + k + 1)] - second
                            distances[k] += a * a + b * b
            for i in range(height - side + 1):
                for j in range(width - side + 1):
                    distance = distances[np.uint64(i * width + j)]
                    if distance < least[count - 1] and (other != frame or top + i != row or left + j != column):
                        k = count - 1
                        while least[np.uint64(k - 1)] > distance:
                            least[np.uint64(k)], places[np.uint64(k)] = (
                                least[np.uint64(k - 1)],
                                places[np.uint64(k - 1)],
                            )
                            k -= 1
                        least[k], places[k] = distance, turn << 32 | i << 16 | j
        for k in range(count):
            place, member = places[k], members[group, k]
            if place < 0:
                member[0], member[1], member[2] = frame, row, column
            else:
                corner = windows[group, place >> 32]
                member[0], member[1], member[2] = (
                    corner[0],
                    corner[1] + (place >> 16 & 0xFFFF),
                    corner[2] + (place & 0xFFFF),
                )


@vector_kernel
def gather(values: Array, corners: Array, offsets: Array, patches: Array, means: Array) -> None:
    """Set `means` to each group's mean patch, and `patches` to its members less that."""
    share = np.float32(1 / corners.shape[1])
    for group in range(len(corners)):
        mean = means[group]
        for k in range(len(offsets)):
            mean[k] = 0
        for member in range(corners.shape[1]):
            patch, corner = patches[group, member], corners[group, member]
            for k in range(len(offsets)):
                patch[k] = values[np.uint64(corner + offsets[k])]
            for k in range(len(offsets)):
                mean[k] += share * patch[k]
        for member in range(corners.shape[1]):
            patch = patches[group, member]
            for k in range(len(offsets)):
                patch[k] -= mean[k]


@vector_kernel
def scatter(total: Array, corners: Array, offsets: Array, patches: Array) -> None:
    """Add each patch to its place in `total`."""
    for group in range(len(corners)):
        for member in range(corners.shape[1]):
            patch, corner = patches[group, member], corners[group, member]
            for k in range(len(offsets)):
                total[np.uint64(corner + offsets[k])] += patch[k]


@vector_kernel
def orthonormalise(bases: Array) -> None:
    """Make the rows of each matrix orthonormal, by modified Gram–Schmidt."""
    rank, length = bases.shape[1], bases.shape[2]
    for group in range(len(bases)):
        basis = bases[group]
        for row in range(rank):
            square = np.float32(1e-30)
            for k in range(length):
                square += basis[row, k] * basis[row, k]
            inverse = np.float32(1) / np.sqrt(square)
            for k in range(length):
                basis[row, k] *= inverse
            for later in range(row + 1, rank):
                dot = np.float32(0)
                for k in range(length):
                    dot += basis[row, k] * basis[np.uint64(later), k]
                for k in range(length):
                    basis[np.uint64(later), k] -= dot * basis[row, k]
