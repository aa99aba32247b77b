"""Optical flow by OpenCV's dense inverse search (Kroeger et al., 2016), and the picture operations that go with it.

A flow has the shape 2 × rows × columns, and holds each pixel's displacement down and then across.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from fctn_cli.arrays import Array

LEAST_SIDE, MOST_SIDE = 16, 32_000  # of the pictures that OpenCV's search and its warping accept
CLEAR_PEAK = 0.2  # of a phase correlation, which is 1 for a pure shift; a lower one may be chance
HALVED_SIDE = 240  # from this size, a search at half the resolution loses little and is three times as fast


@cache
def opencv() -> ModuleType:
    import cv2

    cv2.setNumThreads(1)  # its search cuts a picture into one stripe for each thread, and the flow depends on the cuts
    return cv2


def has_flow(shape: tuple[int, ...]) -> bool:
    """Whether pictures of that shape can have their flow measured."""
    return min(shape[-2:]) >= LEAST_SIDE and max(shape[-2:]) <= MOST_SIDE


def as_bytes(grey: Array) -> Array:
    """Pictures in the 8 bits that the search takes. A few extreme values do not cost the rest their contrast."""
    low, high = np.quantile(grey[..., ::2, ::2], [0.001, 0.999])
    return np.clip((grey - low) * (255 / max(high - low, 1e-20)) + 0.5, 0, 255).astype(np.uint8)


def flow(source: Array, target: Array, fine: bool = True) -> Array:
    """Where each pixel of `source` is in `target`. Unless `fine`, it is good to about a pixel, and much cheaper."""
    cv2 = opencv()
    search = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM if fine else cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setFinestScale(0 if fine and min(source.shape) < HALVED_SIDE else 1)
    # The search reaches only so far. It starts from the camera's motion, which phase correlation finds at any speed.
    window = cv2.createHanningWindow(source.shape[::-1], cv2.CV_32F)
    shift, peak = cv2.phaseCorrelate(source - np.float32(source.mean()), target - np.float32(target.mean()), window)
    start = np.full((*source.shape, 2), shift, np.float32) if peak > CLEAR_PEAK else None
    moves = search.calc(np.ascontiguousarray(source), np.ascontiguousarray(target), start)
    return np.stack([moves[..., 1], moves[..., 0]])


def _ends(moves: Array) -> Array:
    return moves + np.indices(moves.shape[1:], np.float32)


def inside(moves: Array) -> Array:
    """1 where a pixel stays in the picture, falling to 0 as it leaves by a whole pixel."""
    ends = _ends(moves)
    beyond = np.maximum(-ends, ends + 1 - np.array(moves.shape[1:], np.float32)[:, None, None]).max(0)
    return np.clip(1 - beyond, 0, 1)


def _each_picture(change: Callable[[Array], Array], pictures: Array) -> Array:
    flat = np.ascontiguousarray(pictures, np.float32).reshape(-1, *pictures.shape[-2:])
    return np.stack([change(picture) for picture in flat]).reshape(pictures.shape)


def warp(pictures: Array, moves: Array, linear: bool = False) -> Array:
    """What `pictures` show where each pixel moves to. A `linear` interpolation blurs, but does not overshoot."""
    cv2, (rows, columns) = opencv(), _ends(moves.astype(np.float32))
    kind = cv2.INTER_LINEAR if linear else cv2.INTER_LANCZOS4
    return _each_picture(lambda each: cv2.remap(each, columns, rows, kind, borderMode=cv2.BORDER_REPLICATE), pictures)


def blurred(pictures: Array, deviation: float) -> Array:
    return _each_picture(lambda each: opencv().GaussianBlur(each, (0, 0), deviation), pictures)


def widened(mask: Array, pixels: int) -> Array:
    return opencv().dilate(mask.astype(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)) > 0


def spread(pictures: Array, kept: Array) -> Array:
    """Keep the pictures where `kept`, and continue them smoothly from there."""
    cv2, weights = opencv(), [kept.astype(np.float32)]
    while max(weights[-1].shape) > 1 and weights[-1].min() < 1 / 4:
        weights.append(cv2.pyrDown(weights[-1]))

    def filled(sums: Array, level: int = 0) -> Array:
        """Each scale keeps its own means where it has enough pixels, and takes the next coarser one's elsewhere."""
        means = sums / (weights[level] + 1e-20)
        if level + 1 == len(weights):
            return means
        coarse = cv2.pyrUp(filled(cv2.pyrDown(sums), level + 1), dstsize=sums.shape[::-1])
        return coarse + np.minimum(4 * weights[level], 1) * (means - coarse)

    return _each_picture(filled, pictures * kept)
