"""Tells data with few or no outliers from data with many.

A mixture always finds some: glints, thin lines and the rims of shadows. Those samples are the hardest to predict,
so where outliers are rare, only the gross ones are rejected.
"""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.pictures import blur_matrix

GROSS = 6  # typical errors, beyond which a doubted sample is a suspect
RARE = 0.004  # with fewer suspects than this, all other samples are trusted
CLEAR = 0.12  # of the range: a rare outlier nearer than this does less harm than dropping a real sample
FEW = 0.05  # with a larger share of suspects, they are outliers even if their neighbours err alike
EXCESS = 5  # times as many suspects as chance explains; outliers also show more where the scene is darker
BUSY = (0.7, 0.9, 0.97)  # the quantiles of the local error that divide a picture into zones
FEWEST = 3  # suspects that can show such an excess
AGREEMENT = 0.3  # the mean product of signs of a suspect's error and its neighbours', above which it is scene


def rare_outliers(errors: Array, chance: Array, scale: Array) -> Array | None:
    """The samples to drop, so that the rest can be trusted fully; or None if there are too many outliers for that.

    `errors` are those of predictions that did not see the sample, and 0 where there is none. Times `scale`,
    they are shares of the data's range.
    """
    size = errors / np.sqrt(np.vdot(chance * errors, errors) / (chance.sum() + 1e-9) + 1e-20)
    suspects = (chance < 0.5) & (np.abs(size) > GROSS)
    share = int(suspects.sum()) / (int(np.count_nonzero(errors)) or 1)
    if share > FEW:
        return None
    # An outlier says nothing of its neighbours' errors, but the neighbours of a glint err the same way.
    real, calm_neighbours, backed = False, np.zeros(size.shape, np.uint8), np.zeros(size.shape, bool)
    for axis in range(size.ndim):
        line, flagged, calm, support = (np.moveaxis(a, axis, 0) for a in (size, suspects, calm_neighbours, backed))
        votes = np.sign(line[1:] * line[:-1])[flagged[1:] | flagged[:-1]]
        cast = int(np.count_nonzero(votes))
        real |= bool(votes.sum() > max(AGREEMENT * cast, 3 * cast**0.5))
        for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            large = np.abs(line[there]) > GROSS / 2
            support[here] |= large
            calm[here] += ~large & (line[there] != 0)
    suspects &= np.abs(errors) * scale > CLEAR
    if not real and share >= RARE:
        return None
    suspects &= ~in_busy_places(suspects, size) | (np.abs(errors) * scale > 1)
    return suspects & (np.abs(size) > 2 * GROSS) & ~backed & (calm_neighbours >= 3) if real else suspects


def in_busy_places(suspects: Array, size: Array) -> Array:
    """Rows × columns: where `size` is largest, if the suspects crowd there. Glints do, outliers do not."""
    others = tuple(range(size.ndim - 2))
    rows, columns = (blur_matrix(length, 1.5) for length in size.shape[-2:])
    calm = (size != 0) & ~suspects
    sums, counts = (rows @ each.sum(others, np.float32) @ columns.T for each in (np.abs(size) * calm, calm))
    seen, struck = calm.any(others), np.asarray(suspects.sum(others))
    if not (seen.any() and struck.any()):
        return np.zeros(seen.shape, bool)
    zone = np.digitize(sums / (counts + 1e-9), np.quantile((sums / (counts + 1e-9))[seen], BUSY))
    found, area = np.bincount(zone.ravel(), struck.ravel(), len(BUSY) + 1), np.diff([0, *BUSY, 1])
    return (found > EXCESS * area * (found[0] + 1) / area[0])[zone]


def clustered(kinds: Array, index: Array, shape: tuple[int, ...]) -> Array:
    """Which samples, at the flat positions `index`, are suspects that belong to the scene. Others have `kinds` 0.

    An outlier strikes regardless of its neighbours. So among the samples with k suspect neighbours of one kind, the
    share of outliers is that among the samples with none. Where the suspects far outnumber that, most are not outliers.
    """
    real, pictures = np.zeros(len(index), bool), math.prod(shape[:-2])
    first_cell = index // math.prod(shape[-2:]) * 18
    for kind in np.flatnonzero(np.bincount(kinds)[1:] > FEWEST) + 1:
        suspect, marked = kinds == kind, np.zeros(shape, np.uint8)
        marked.ravel()[index[suspect]] = 1
        padded = np.pad(marked, [(0, 0)] * (len(shape) - 2) + [(1, 1)] * 2)
        padded = padded[..., :-2] + padded[..., 1:-1] + padded[..., 2:]
        company = (padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :] - marked).take(index)
        counts = np.bincount(first_cell + (2 * company + suspect), minlength=pictures * 18).reshape(pictures, 9, 2)
        samples, suspects = counts.sum(2), counts[..., 1]
        usual = suspects[:, 0].sum() / max(samples[:, 0].sum(), 1)
        expected = (suspects[:, 0] + 100 * usual) / (samples[:, 0] + 100) @ samples
        # Each k is judged with all above it, which alone may be too few to tell.
        excess = suspects.sum(0) - EXCESS * expected
        real |= suspect & ((excess > 0) & (np.cumsum(excess[::-1])[::-1] > FEWEST)).take(company)
    return real
