"""The mean residual of like pixels: those that lie near, and look the same in the other pictures.

Likeness is the chance of sharing a cell under random cuts along the traits, so this is a kernel smoother whose cost
does not grow with the number of neighbours. The cuts form random ferns (Özuysal et al., 2010): trees that ask the
same question at every node of one depth.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel

FERNS, DEPTH = 16, 12
PARENT_SAMPLES = np.float32(12)  # a cell's mean is shrunk toward its parent's, which counts as this many samples


def like_pixels(residual: Array, weight: Array, traits: Array, relevance: Array, rng: np.random.Generator) -> Array:
    """For each pixel, the mean `residual` of other, like pixels. `traits` is traits × pixels, cut by `relevance`."""
    asked = rng.choice(len(traits), (FERNS, DEPTH), p=relevance / relevance.sum())
    cuts = np.median(traits[asked[..., None], rng.integers(traits.shape[1], size=(FERNS, DEPTH, 3))], -1)
    means = np.zeros(residual.shape, np.float32)
    _add_cell_means((residual * weight).ravel(), weight.ravel(), traits, asked, cuts, means.ravel())
    return means / FERNS


@vector_kernel
def _add_cell_means(values: Array, weight: Array, traits: Array, asked: Array, cuts: Array, out: Array) -> None:
    leaves = 1 << DEPTH
    cells = np.empty(len(values), np.uint16)  # node k has the children 2k and 2k + 1
    for fern in range(len(asked)):
        for pixel in range(len(cells)):
            cells[pixel] = 1
        for depth in range(DEPTH):
            trait, cut = traits[asked[fern, depth]], cuts[fern, depth]
            for pixel in range(len(cells)):
                cells[pixel] = 2 * cells[pixel] + (trait[pixel] > cut)
        sums, counts = np.zeros(2 * leaves, np.float32), np.zeros(2 * leaves, np.float32)
        for pixel in range(len(cells)):
            sums[cells[pixel]] += values[pixel]
            counts[cells[pixel]] += weight[pixel]
        for node in range(leaves - 1, 0, -1):
            sums[node], counts[node] = sums[2 * node] + sums[2 * node + 1], counts[2 * node] + counts[2 * node + 1]
        for node in range(1, 2 * leaves):  # the inner nodes' sums become their means
            sums[node] += PARENT_SAMPLES * sums[node // 2]
            counts[node] += PARENT_SAMPLES
            if node < leaves:
                sums[node] /= counts[node]
        for pixel in range(len(cells)):
            out[pixel] += (sums[cells[pixel]] - values[pixel]) / (counts[cells[pixel]] - weight[pixel])
