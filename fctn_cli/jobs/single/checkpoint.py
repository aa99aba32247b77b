"""Work saved beside the output, so that the same command goes on where a killed one stopped."""

import json
import logging
import os
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any, BinaryIO

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.atomic import atomic_path, may_be_writing, this_writer
from fctn_cli.recovery.problem import State

VERSION, MANIFEST = 2, "manifest.json"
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


def unfinished(output: Path) -> list[str | None]:
    """The fingerprints of the jobs that began at `output` and have not ended. What lies there may be theirs."""
    return [_manifest(folder).get("fingerprint") for folder in _folders(checkpoint_folder(output))]


def _folders(top: Path) -> list[Path]:
    """The first job at an output saves in `top` itself. One that may run beside it gets a folder within."""
    return [manifest.parent for manifest in (*top.glob(f"job */{MANIFEST}"), *top.glob(MANIFEST))]


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _clear(folder: Path, pattern: str) -> None:
    for file in folder.glob(pattern):
        file.unlink(missing_ok=True)


def _discard(folder: Path) -> None:
    # The manifest goes last: without it, what is left would look like someone else's folder.
    for pattern in ("*.np[yz]", ".fctn-*.part", MANIFEST):
        _clear(folder, pattern)
    with suppress(OSError):  # another job's folder may lie within
        folder.rmdir()


class Checkpoint(Shelf):
    """The folder OUTPUT.checkpoint. It appears with the first save. A lone block stays in memory.

    A fingerprint knows files only by name, size and time, so `checksum`, of the samples, tells alike jobs apart.
    The output's lock keeps two jobs from running at once. Where locks fail, each job gets a folder of its own,
    and every block is checked to be its own as it is written and read.
    """

    def __init__(self, output: Path, fingerprint: str, checksum: int = 0) -> None:
        super().__init__()
        self.folder = self._top = checkpoint_folder(output)
        self._job = {"fingerprint": fingerprint, "checksum": checksum}
        self._layout: dict[str, Any] = {}
        self._on_disk, self._begun, self._last_save = False, False, time.monotonic()
        self._beginning = Lock()
        if self._top.is_file() or (not _folders(self._top) and any(file.is_file() for file in self._top.glob("[!.]*"))):
            raise InputError(f"{self._top} is in the way of this job's checkpoint. Move it, or choose another -o.")
        if self._top.is_dir() and not os.access(self._top, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(f"{self._top} is another user's unfinished work. Have it removed, or choose another -o.")
        self._saved: dict[str, Any] = {}
        for folder in _folders(self._top):
            found = {"checksum": checksum} | _manifest(folder)  # version 1 has none
            if found.get("version") in range(1, VERSION + 1) and self._job.items() <= found.items():
                self.folder, self._saved = folder, found
            elif not may_be_writing(str(found.get("writer")), folder):
                log.info("Starting afresh: %s is from other input or settings, or a later version.", self._top)
                _discard(folder)

    def saved_blocks(self) -> tuple[tuple[int, ...], int | None] | None:
        """The shape of the blocks that an earlier run finished, if any, and the memory that it had, if known."""
        if not self._saved or not any(self.folder.glob("*.values.npy")):
            return None
        return tuple(self._saved["block_shape"]), self._saved.get("memory")

    def hold(self, block_shape: tuple[int, ...], blocks: int, memory: int) -> None:
        """Prepare for so many `blocks`, which were cut for that `memory`, and keep the saved work that fits them."""
        self._on_disk, self._layout = blocks > 1, {"block_shape": list(block_shape), "memory": memory}
        if not self._saved:
            return
        if self._saved.get("block_shape") != list(block_shape):
            log.info("Starting afresh: the blocks in %s were cut for other memory.", self._top)
            _discard(self.folder)
            self.folder, self._saved = self._top, {}
            return
        log.info("Resuming from %s.", self._top)
        if self._saved["version"] < VERSION:
            _clear(self.folder, "*.npz")  # unfinished work is a solver's inner state, which changes with the version
        self.begin()

    def begin(self) -> None:
        """Mark the job as under way."""
        with self._beginning:
            if self._begun:
                return
            text = json.dumps({"version": VERSION, **self._job, **self._layout, "writer": this_writer()})
            if not self._saved:
                self._top.mkdir(exist_ok=True)
                try:
                    (self._top / MANIFEST).touch(exist_ok=False)
                except FileExistsError:
                    self.folder = self._top / f"job {os.urandom(4).hex()}"
                    self.folder.mkdir()
            with atomic_path(self.folder / MANIFEST) as temporary:
                temporary.write_text(text)
            self._begun = True

    def remove(self) -> None:
        """Remove this job's work, and that of dead ones."""
        for folder in _folders(self._top):
            if not may_be_writing(str(_manifest(folder).get("writer")), folder):
                _discard(folder)
        with suppress(OSError):
            self._top.rmdir()

    def _check_own(self) -> None:
        if not (self._job | self._layout).items() <= _manifest(self.folder).items():
            raise InputError(f"{self._top} was removed, or taken over by another run. Give each run its own -o.")

    @contextmanager
    def _saving(self, name: str) -> Iterator[BinaryIO]:
        self.begin()
        self._check_own()
        with atomic_path(self.folder / name) as temporary, temporary.open("wb") as file:
            yield file
            self._check_own()  # a job that takes the folder over after this removes the temporary file first
        self._last_save = time.monotonic()

    def recall(self, key: str) -> State | None:
        if not self._begun:
            return None
        try:
            with np.load(self.folder / f"{key}.npz") as saved:
                self._check_own()
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def keep(self, key: str, state: State) -> None:
        size = sum(array.nbytes for array in state.values())
        if time.monotonic() - self._last_save >= max(INTERVAL, SECONDS_PER_BYTE * size):
            with self._saving(f"{key}.npz") as file:
                np.savez(file, **state)  # type: ignore[arg-type]

    def put(self, index: int, block: State) -> None:
        if not self._on_disk:
            super().put(index, block)
            return
        for name in sorted(block, key="values".__eq__):  # the values go last, and mark the block as finished
            with self._saving(_file_name(index, name)) as file:
                np.save(file, block[name])
        _clear(self.folder, f"block {index}.*.npz")

    def has(self, index: int) -> bool:
        if not self._on_disk:
            return super().has(index)
        return self._begun and (self.folder / _file_name(index, "values")).exists()

    def read(self, index: int, name: str, region: Region = ()) -> Array:
        if not self._on_disk:
            return super().read(index, name, region)
        try:
            return np.array(np.load(self.folder / _file_name(index, name), mmap_mode="r")[region])
        finally:
            self._check_own()


def _file_name(index: int, name: str) -> str:
    return f"block {index}.{name}.npy"
