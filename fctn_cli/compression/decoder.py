"""A compressed cube as a Grid that expands what is asked for."""

import lzma
import math
import struct
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from fctn_cli.arrays import Array, Region, extent, spelled_out, whole
from fctn_cli.compression.encoded import LEARNED, Block, Encoded
from fctn_cli.compression.layout import BLOCK_ENTRIES, PIECE_ENTRIES, overlaps, piece_counts
from fctn_cli.compression.unpacking import Unpacked, pieces_of
from fctn_cli.errors import InputError
from fctn_cli.parallel import each

CACHE_BYTES = 1 << 28  # Expanded values kept for later regions, which would otherwise decode their pieces again.
BYTES_PER_INTEGER = 10  # Peak working memory for each entry of the core, or of a block with exact values,
BYTES_PER_EARLY_INTEGER = 32  # or before version 3 for each entry of the longest integer stream,
BYTES_PER_BASIS_ENTRY = 32  # for each entry of the factors,
BYTES_PER_PIECE = 500  # for each piece of a block,
BYTES_PER_THREAD = 64 * PIECE_ENTRIES  # and for each thread that codes or expands a piece.
STREAM_ERRORS = (ValueError, OverflowError, FloatingPointError, struct.error, zlib.error, lzma.LZMAError)


class Decoded:
    """The cube's values, NaN where missing. A region costs the pieces that it meets. Threads may share it."""

    def __init__(self, encoded: Encoded, cache_bytes: int, name: str, finish: Callable[[Array], Array]) -> None:
        self.shape, self.dtype = encoded.shape, np.dtype(encoded.dtype)
        self._encoded, self._boxes = encoded, [block.region for block in encoded.blocks]
        self._cache: OrderedDict[tuple[int, int], Array] = OrderedDict()
        self._room, self._name, self._finish = cache_bytes, name, finish
        self._unpacked: Unpacked | None = None
        self._lock = threading.Lock()

    @property
    def regions(self) -> list[Region]:
        """The pieces. Reading them in this order decodes each once."""
        return [
            tuple(slice(at + part.start, at + part.stop) for at, part in zip(block.start, piece, strict=True))
            for block in self._encoded.blocks
            for piece in pieces_of(block, self._encoded.version)
        ]

    def __getitem__(self, region: Region, /) -> Array:
        wanted = spelled_out(region, self.shape)
        values, pending = np.empty(extent(wanted), self.dtype), []
        # What is cached goes first, or decoding the rest would push it out just before its turn.
        for number, inner, outer in overlaps(self._boxes, wanted):
            pieces, jobs = pieces_of(self._encoded.blocks[number], self._encoded.version), []
            for index, source, target in overlaps(pieces, inner):
                if (cached := self._recall((number, index))) is None:
                    jobs.append((index, pieces[index], source, values[outer][target]))
                else:
                    values[outer][target] = cached[source]
            if jobs:
                pending.append((number, jobs))
        for number, jobs in pending:
            with refusing_damage(self._name):
                self._expand(number, jobs)
        return values

    def _expand(self, number: int, jobs: list[tuple[int, Region, Region, Array]]) -> None:
        """Expand pieces of a block. A job has a piece's index and region, the part that is wanted, and its place."""
        block, unpacked = self._encoded.blocks[number], self._unpacked
        if unpacked is None or unpacked.block is not block:
            self._unpacked = unpacked = None  # frees it first
            self._unpacked = unpacked = Unpacked(block, self.dtype, self._encoded.version)
        unpacked.prepare(piece for _, piece, _, _ in jobs)

        def expand(job: tuple[int, Region, Region, Array]) -> None:
            index, piece, source, place = job
            values = self._finish(unpacked[piece])
            place[...] = values[source]
            self._keep((number, index), values)

        for _ in each(expand, jobs):
            pass

    def _recall(self, key: tuple[int, int]) -> Array | None:
        with self._lock:
            if key in self._cache:
                self._cache.move_to_end(key)
            return self._cache.get(key)

    def _keep(self, key: tuple[int, int], values: Array) -> None:
        with self._lock:
            if key not in self._cache:
                self._cache[key] = values
                self._room -= values.nbytes
            while self._room < 0 and len(self._cache) > 1:
                self._room += self._cache.popitem(last=False)[1].nbytes


def decode(
    encoded: Encoded,
    *,
    cache_bytes: int = CACHE_BYTES,
    name: str = "The archive",
    finish: Callable[[Array], Array] = np.asarray,
) -> Decoded:
    """Return the cube as a lazy Grid. It keeps up to `cache_bytes` of values, and at least one piece.

    `finish` is applied to each piece, and keeps its type.
    """
    return Decoded(encoded, cache_bytes, name, finish)


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except STREAM_ERRORS as error:
        raise InputError(f"{name} is damaged: one of its blocks does not decode. Copy or compress it again.") from error


def block_edges(encoded: Encoded) -> list[list[int]]:
    """Return, for each axis, where the blocks begin and end. One of more than the usual size counts as its pieces."""
    starts = [
        np.add(block.start, [part.start for part in piece])
        for block in encoded.blocks
        for piece in (
            pieces_of(block, encoded.version) if math.prod(block.shape) > BLOCK_ENTRIES else [whole(block.shape)]
        )
    ]
    return [np.unique(each).tolist() for each in np.transpose([*starts, encoded.shape])]


def decoding_bytes(encoded: Encoded) -> int:
    """Return about the most memory that decoding one block takes, beside the cache and further threads."""

    def needed(block: Block) -> int:
        entries = math.prod(block.shape)
        if encoded.version > 2:
            has_exact = block.corrections is not None and block.streams.lengths[-2] > 0
            integers = BYTES_PER_INTEGER * (math.prod(block.ranks) + entries * has_exact)
        else:
            integers = BYTES_PER_EARLY_INTEGER * max(math.prod(block.ranks), entries if block.corrections else 0)
        factors = sum(
            length * (rank if count == LEARNED else length + count)
            for length, rank, count in zip(block.shape, block.ranks, block.segments, strict=True)
            if count != length
        )
        pieces = math.prod(piece_counts(block.shape, block.segments, block.ranks))
        working = BYTES_PER_THREAD * max(1, entries // pieces // PIECE_ENTRIES) + entries // 8 * block.has_missing
        return working + BYTES_PER_PIECE * pieces + integers + BYTES_PER_BASIS_ENTRY * factors

    return max(map(needed, encoded.blocks))
