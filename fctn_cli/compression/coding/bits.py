"""Fields of up to 56 bits, packed end to end with the least significant bit first."""

import numpy as np

from fctn_cli.arrays import Array


class BitWriter:
    def __init__(self, bit_count: int) -> None:
        self._words, self._position = np.zeros(bit_count // 64 + 2, "<u8"), 0

    def write(self, fields: Array, widths: Array) -> None:
        starts = self._position + np.cumsum(widths) - widths
        fields, shifts = fields.astype(np.uint64), (starts & 63).astype(np.uint64)
        np.add.at(self._words, starts >> 6, fields << shifts)
        np.add.at(self._words, (starts >> 6) + 1, fields >> 1 >> (63 - shifts))
        self._position += int(widths.sum())

    def to_bytes(self) -> bytes:
        return self._words.view(np.uint8)[: (self._position + 7) // 8].tobytes()


class BitReader:
    def __init__(self, data: bytes) -> None:
        # A 64-bit window at every byte, so that any field is one look-up.
        self._windows: Array = np.ndarray(len(data) + 1, "<i8", data + bytes(8), strides=(1,))
        self._position = 0

    def read(self, widths: Array) -> Array:
        starts = self._position + np.cumsum(widths) - widths
        self._position += int(widths.sum())
        if self._position > 8 * (len(self._windows) - 1):
            raise ValueError("The stream's fields end too soon.")
        return self._windows[starts >> 3] >> (starts & 7) & ((1 << widths) - 1)
