"""Formulas on whole arrays, computed a few rows at a time: on all threads, and with temporaries that stay in cache."""

from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import in_pieces


def entrywise(formula: Callable[..., Array], *arrays: Array, out: Array | None = None, rows: int = -2) -> Array:
    """`formula(*arrays)` in C order, or in `out`, for a formula that takes each entry by itself.

    `rows` is the axis to cut along. Cut there, arrays whose other axes lie in different orders are read fast too.
    """
    arrays = np.broadcast_arrays(*arrays)
    shape, before = arrays[0].shape, (slice(None),) * (rows % arrays[0].ndim)

    def of(part: slice) -> Array:
        return formula(*(array[*before, part] for array in arrays))

    result = np.empty(shape, of(slice(0)).dtype) if out is None else out
    in_pieces(lambda part: np.copyto(result[*before, part], of(part)), shape[rows], 2 * result.size // shape[rows])
    return result
