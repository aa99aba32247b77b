"""Work saved beside the output, so that the same command goes on where a killed one stopped."""

import json
import logging
import shutil
import time
import zipfile
from pathlib import Path

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files import atomic_path
from fctn_cli.recovery.problem import State

VERSION = 1
INTERVAL = 2.0  # the least seconds between two optional saves
SECONDS_PER_BYTE = 1e-7  # and longer before a large one, so that saving takes a few percent of the time at most

log = logging.getLogger("fctn")


class Shelf:
    """Holds finished blocks in memory, and saves nothing."""

    def __init__(self) -> None:
        self._blocks: dict[int, State] = {}

    def recall(self, key: str) -> State | None:
        return None

    def keep(self, key: str, state: State) -> None:
        """An offer to save a block's unfinished work."""

    def put(self, index: int, block: State) -> None:
        self._blocks[index] = block

    def has(self, index: int) -> bool:
        return index in self._blocks

    def read(self, index: int, name: str, region: Region = ()) -> Array:
        return self._blocks[index][name][region]


def checkpoint_folder(output: Path) -> Path:
    return output.with_name(output.name + ".checkpoint")


def unfinished(output: Path, fingerprint: str) -> bool:
    """Whether a run of this very job was stopped, so that what lies at its outputs is its own."""
    return _manifest(checkpoint_folder(output)).get("fingerprint") == fingerprint


def _manifest(folder: Path) -> dict[str, object]:
    try:
        return dict(json.loads((folder / "manifest.json").read_text()))
    except (OSError, ValueError, TypeError):
        return {}


class Checkpoint(Shelf):
    """The folder OUTPUT.checkpoint. It appears with the first save. A lone block stays in memory."""

    def __init__(self, output: Path, fingerprint: str, block_shape: tuple[int, ...] = (), blocks: int = 1) -> None:
        super().__init__()
        self.folder, self._on_disk = checkpoint_folder(output), blocks > 1
        self._manifest = {"version": VERSION, "fingerprint": fingerprint, "block_shape": list(block_shape)}
        self._last_save = time.monotonic()
        found = _manifest(self.folder)
        if found == self._manifest:
            log.info("Resuming from %s.", self.folder)
        elif found:
            log.info("Starting afresh: %s is from other input, settings or memory, or another version.", self.folder)
            self.remove()
        elif self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
            raise InputError(f"{self.folder} is in the way of this job's checkpoint. Move it, or choose another -o.")

    def begin(self) -> None:
        """Mark the job as under way."""
        if not (self.folder / "manifest.json").exists():
            self.folder.mkdir(exist_ok=True)
            with atomic_path(self.folder / "manifest.json") as temporary:
                temporary.write_text(json.dumps(self._manifest))

    def remove(self) -> None:
        # The manifest goes last: without it, what is left would look like someone else's folder.
        for file in self.folder.glob("*.np[yz]"):
            file.unlink()
        shutil.rmtree(self.folder, ignore_errors=True)

    def recall(self, key: str) -> State | None:
        try:
            with np.load(self.folder / f"{key}.npz") as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def keep(self, key: str, state: State) -> None:
        size = sum(array.nbytes for array in state.values())
        if time.monotonic() - self._last_save >= max(INTERVAL, SECONDS_PER_BYTE * size):
            self.begin()
            with atomic_path(self.folder / f"{key}.npz") as temporary, temporary.open("wb") as file:
                np.savez(file, **state)  # type: ignore[arg-type]
            self._last_save = time.monotonic()

    def put(self, index: int, block: State) -> None:
        if not self._on_disk:
            super().put(index, block)
            return
        self.begin()
        for name in sorted(block, key="values".__eq__):  # the values go last, and mark the block as finished
            with atomic_path(self._file(index, name)) as temporary, temporary.open("wb") as file:
                np.save(file, block[name])
        for work in self.folder.glob(f"block {index}.*.npz"):
            work.unlink()
        self._last_save = time.monotonic()

    def has(self, index: int) -> bool:
        return self._file(index, "values").exists() if self._on_disk else super().has(index)

    def read(self, index: int, name: str, region: Region = ()) -> Array:
        if not self._on_disk:
            return super().read(index, name, region)
        return np.array(np.load(self._file(index, name), mmap_mode="r")[region])

    def _file(self, index: int, name: str) -> Path:
        return self.folder / f"block {index}.{name}.npy"
