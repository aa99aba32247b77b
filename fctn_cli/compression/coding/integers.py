"""Lossless coding of an integer array, in tiles that share their tables and decode on their own.

An entry's sign and size class are entropy-coded, in a context set by the magnitudes just before it. Its place within
the class is stored as it is. With a predictor, what is coded is the entry less its prediction.
docs/archive.md specifies the stream.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, Region, extent
from fctn_cli.compression.coding import neighbours, rans
from fctn_cli.compression.coding.planes import pack_planes, unpack_planes
from fctn_cli.compression.coding.prediction import PREDICTED_LIMIT, Predictor, fit_predictor, places_in
from fctn_cli.compression.coding.tables import first_slots, guide_to, roots_of
from fctn_cli.compression.layout import grid_regions
from fctn_cli.parallel import each

MAGNITUDE_LIMIT = 1 << 48  # Keeps weighted sums within 63 bits.
MOST_CLASSES = 96  # Those of the magnitudes below that limit.
MOST_NEIGHBOURS = 64
PREAMBLE = struct.Struct("<II")  # the numbers in the model, and its bytes
CONTEXT_SHIFTS = ((50_000, 0), (5_000, 1), (500, 2), (0, 7))  # (entries, shift): small arrays cannot pay for tables.
CLASS_BITS = 7  # The class of any activity has no more.
ESTIMATE_REACH = 2  # An estimate looks at fewer neighbours than the coder does.
NOTHING = np.empty(0, np.int64)


@dataclass(frozen=True)
class _Contexts:
    """What gives each entry its table."""

    neighbours: Array
    weights: Array
    level_weight: int
    shift: int

    def for_tile(self, shape: Sequence[int]) -> tuple[Array, Array, int, int, Array]:
        """Return the arguments that the compiled loops take."""
        offsets = neighbours.offsets_of(self.neighbours, shape)
        used = (offsets > 0) & (offsets < math.prod(shape))
        ring = np.zeros(1 << int(offsets[used].max(initial=0)).bit_length(), np.int64)
        return offsets[used], self.weights[used], self.level_weight, self.shift, ring


def pack_integers(
    integers: Array, tiles: Sequence[int] | None = None, *, predicted: bool = False, free: Array | None = None
) -> bytes:
    """Code magnitudes below MAGNITUDE_LIMIT, in `tiles` near-equal parts along each axis. The shape is not stored.

    A `predicted` array has 2 to 6 axes and magnitudes below PREDICTED_LIMIT. Its `free` entries may come back changed.
    """
    if not integers.any():
        return b""
    tiles = tiles or (1,) * integers.ndim
    regions = grid_regions(integers.shape, tiles)
    parts = list(each(lambda region: np.array(integers[region], np.int64, order="C"), regions))
    predictor, levels = None, [NOTHING] * len(parts)
    if predicted:
        frees = [np.zeros(extent(region), bool) if free is None else free[region].copy() for region in regions]
        predictor, levels = subtract_predictions(parts, frees)
    contexts = _fit_contexts(parts, levels, neighbours.candidates(parts[-1].shape))
    cells, counts = _tally(parts, levels, contexts)
    rows, columns = (np.flatnonzero(counts.any(axis=axis)).max() for axis in (1, 0))
    roots = roots_of(counts[: rows + 1, : (columns + 1) // 2 * 2 + 1])
    firsts = np.zeros(counts.shape, np.int64)
    firsts[: len(roots), : roots.shape[1] + 1] = first_slots(roots)

    def words_of(tile: int) -> bytes:
        residuals = parts[tile].reshape(-1)
        if not (predicted or residuals.any()):
            return b""
        words = np.empty(4 * residuals.size + rans.STATE_WORDS, np.uint16)
        return words[rans.encode(residuals, cells[tile], firsts.reshape(-1), words) :].astype("<u2").tobytes()

    streams = list(each(words_of, range(len(parts))))
    model = _model_numbers(tiles, contexts, predictor, roots, [len(stream) // 2 for stream in streams])
    deflated = pack_planes(model)
    return b"".join([PREAMBLE.pack(len(model), len(deflated)), deflated, *streams])


def subtract_predictions(parts: list[Array], free: list[Array]) -> tuple[Predictor, list[Array]]:
    """Turn int64 tiles into their residuals, in place. Return the predictor and its predictions."""
    predictor = fit_predictor(parts, free)

    def subtract(tile: int) -> Array:
        predictions = predictor.predict(parts[tile], free[tile])
        parts[tile] -= predictions
        return predictions.reshape(-1)

    return predictor, list(each(subtract, range(len(parts))))


def estimate_bits(parts: Sequence[Array], levels: Sequence[Array] = ()) -> float:
    """Return about how many bits these int64 tiles would take. `levels` holds their predictions, if they had any."""
    if not any(part.any() for part in parts):
        return 0.0
    levels, shape = levels or [NOTHING] * len(parts), parts[-1].shape
    contexts = _fit_contexts(parts, levels, neighbours.candidates(shape, ESTIMATE_REACH, diagonals=False), 1 / 4)
    counts = _tally(parts, levels, contexts)[1]
    counts = counts[counts.any(axis=1)]
    surprise = np.log2(counts.sum(axis=1, keepdims=True) / np.maximum(counts, 1))
    return float((counts * (surprise + np.maximum((np.arange(counts.shape[1]) + 1) // 4 - 1, 0))).sum())


class IntegerStream:
    """What `pack_integers` coded. A damaged stream raises a ValueError, or the like."""

    def __init__(self, stream: bytes, shape: tuple[int, ...]) -> None:
        count, size = PREAMBLE.unpack_from(stream)
        numbers = _Numbers(unpack_planes(stream[PREAMBLE.size :][:size], count, np.dtype(np.int64)))
        tiles = numbers.take(1, np.array(shape), len(shape)).tolist()
        shift, level_weight, rows, classes, weighted, terms = numbers.take(
            0, np.array([CLASS_BITS, 255, rans.LEVELS << CLASS_BITS, MOST_CLASSES - 1, *[MOST_NEIGHBOURS] * 2]), 6
        ).tolist()
        steps = numbers.take_signed(8, weighted, len(shape))
        self._contexts = _Contexts(steps, numbers.take(0, 255, weighted), level_weight, shift)
        self._predictor = None
        if terms:
            low, high = numbers.take(-PREDICTED_LIMIT, PREDICTED_LIMIT, 2).tolist()
            steps = numbers.take_signed(8, terms, len(shape))
            self._predictor = Predictor(steps, numbers.take_signed(16, 2 << len(shape), terms), low, high)
        roots = np.empty((rows, 2 * classes + 1), np.int64)
        roots[:, _positive(classes)] = numbers.take(0, 255, rows, classes + 1)
        roots[:, 2::2] = (roots[:, 1::2] + numbers.take(0, 255, rows, classes)) % 256
        self._firsts = first_slots(roots)
        self._guide = guide_to(self._firsts)
        self._ends = np.cumsum([0, *numbers.take(0, len(stream), math.prod(tiles))])
        self._words = np.frombuffer(stream, "<u2", offset=PREAMBLE.size + size)
        if self._ends[-1] != len(self._words):
            raise ValueError("The stream's length differs from that of its tiles.")
        self.regions: list[Region] = grid_regions(shape, tiles)

    def tile(self, index: int) -> Array:
        """Return the int64 entries of `regions[index]`."""
        shape, words = extent(self.regions[index]), self._words[self._ends[index] : self._ends[index + 1]]
        if not len(words):
            return np.zeros(shape, np.int64)
        values = np.empty(math.prod(shape), np.int64)
        prediction = np.empty(0, np.uint8), NOTHING, NOTHING.reshape(0, 0), 0, 0
        if predictor := self._predictor:
            prediction = places_in(shape), *predictor.terms(shape), predictor.low, predictor.high
        model = self._firsts, self._guide, *self._contexts.for_tile(shape), *prediction
        if len(words) < rans.STATE_WORDS or not rans.decode(words.astype(np.uint16), *model, values):
            raise ValueError("The stream does not end where its symbols do.")
        return values.reshape(shape)


def unpack_integers(stream: bytes, shape: tuple[int, ...]) -> Array:
    """Return the whole int64 array that `pack_integers` coded."""
    integers = np.zeros(shape, np.int64)
    if stream:
        tiles = IntegerStream(stream, shape)
        for region, tile in zip(tiles.regions, each(tiles.tile, range(len(tiles.regions))), strict=True):
            integers[region] = tile
    return integers


def _fit_contexts(parts: Sequence[Array], levels: Sequence[Array], tried: Array, effort: float = 1) -> _Contexts:
    entries, predicted = sum(part.size for part in parts), len(levels[0]) > 0

    def sampled(tile: int) -> tuple[Array, Array, Array]:
        places, shares = neighbours.sample(parts[tile], int(effort * neighbours.SAMPLE / len(parts)) + 1)
        around = neighbours.gather(parts[tile], places, tried)
        return (
            parts[tile].reshape(-1)[places],
            np.vstack([around, levels[tile][places]]) if predicted else around,
            shares,
        )

    samples = zip(*each(sampled, range(len(parts))), strict=True)
    magnitudes, around, shares = (np.abs(np.concatenate(each, -1, dtype=np.float64)) for each in samples)
    most = min(neighbours.MOST_NEIGHBOURS, entries // neighbours.ENTRIES_PER_NEIGHBOUR + 1)
    weights = neighbours.fit_weights(magnitudes, around, shares, most)
    used = np.flatnonzero(weights[: len(tried)])
    shift = next(shift for fewest, shift in CONTEXT_SHIFTS if entries >= fewest * (rans.LEVELS if predicted else 1))
    return _Contexts(tried[used], weights[used], int(weights[-1]) if predicted else 0, shift)


def _tally(parts: Sequence[Array], levels: Sequence[Array], contexts: _Contexts) -> tuple[list[Array], Array]:
    """Return each tile's flat indices into the table of contexts × symbols, and that table's counts."""
    peak = max(each(lambda part: max(int(part.max()), -int(part.min())), parts))
    highest = peak * int(contexts.weights.sum()) + PREDICTED_LIMIT * contexts.level_weight
    rows = 2 * highest.bit_length() + 1
    # The last column is for no symbol. In the table of first slots it closes the row.
    shape = rows * (rans.LEVELS if len(levels[0]) else 1), 4 * peak.bit_length() + 2

    def count(tile: int) -> tuple[Array, Array]:
        cells, counts = np.empty(parts[tile].size, np.uint32), np.zeros(shape, np.int64)
        rans.tally(parts[tile].reshape(-1), levels[tile], *contexts.for_tile(parts[tile].shape), cells, counts)
        return cells, counts

    cells, counts = zip(*each(count, range(len(parts))), strict=True)
    return list(cells), np.sum(counts, axis=0)


def _positive(classes: int) -> list[int]:
    """Return the symbols of 0 and of the positive classes."""
    return [0, *range(1, 2 * classes, 2)]


def _model_numbers(
    tiles: Sequence[int], contexts: _Contexts, predictor: Predictor | None, roots: Array, lengths: list[int]
) -> Array:
    """Lay the model out as `IntegerStream` reads it. Few of its numbers are negative or large, so it deflates well."""
    classes, terms = roots.shape[1] // 2, len(predictor.neighbours) if predictor else 0
    fields = [
        tiles,
        [contexts.shift, contexts.level_weight, len(roots), classes, len(contexts.weights), terms],
        contexts.neighbours % 256,
        contexts.weights,
        *(
            [[predictor.low, predictor.high], predictor.neighbours % 256, predictor.coefficients % 65536]
            if predictor
            else []
        ),
        roots[:, _positive(classes)],
        (roots[:, 2::2] - roots[:, 1::2]) % 256,
        lengths,
    ]
    return np.concatenate([np.array(field, np.int64).reshape(-1) for field in fields])


class _Numbers:
    """A model's numbers, taken in turn."""

    def __init__(self, numbers: Array) -> None:
        self._rest = numbers

    def take(self, least: int, most: int | Array, *shape: int) -> Array:
        taken, self._rest = self._rest[: math.prod(shape)].reshape(shape), self._rest[math.prod(shape) :]
        if ((taken < least) | (taken > most)).any():
            raise ValueError("A number in the stream's model is out of its range.")
        return taken

    def take_signed(self, bits: int, *shape: int) -> Array:
        half = 1 << bits - 1
        return (self.take(0, 2 * half - 1, *shape) ^ half) - half
