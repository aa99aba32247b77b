"""Stores machine code, and links it into the process with LLVM alone.

Each compilation is one file, named by all that it depends on, checked against a digest, and put in place by a rename.
So any number of jobs, on any CPUs, may share a folder without a lock, and the worst that can happen to one is that it
compiles again. numba's own cache promises none of that.
"""

import hashlib
import importlib.util
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

_DIGEST_BYTES = hashlib.sha256().digest_size
_engines: list[Any] = []  # which own the linked code
folders_used: set[Path] = set()  # in which this process has found or stored machine code


class MachineCode(NamedTuple):
    symbol: bytes  # of the function to call
    object_file: bytes

    def link(self) -> int:
        """The function's address in this process."""
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.object_file))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address(self.symbol.decode()))


def cache_folders() -> Iterator[Path]:
    """Where machine code is looked for, in order. It is stored in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "fctn")
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fctn")
    # Others can write to the temporary folder, and what is cached is run. So only a private folder there will do.
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"fctn-kernels-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private


def name_for(function: str, signature: str, sources: Iterable[str]) -> str:
    key = hashlib.sha256(_toolchain() + signature.encode())
    for source in sorted(sources):
        key.update(Path(source).read_bytes())
    return f"{function}-{key.hexdigest()[:32]}"


@cache
def _toolchain() -> bytes:
    """The CPU that numba compiles for, and the versions of numba, of LLVM and of this package."""
    import llvmlite.binding as llvm

    features = ""
    with suppress(RuntimeError):  # not every system tells them
        features = llvm.get_host_cpu_features().flatten()
    settings = {"NUMBA_CPU_NAME": llvm.get_host_cpu_name(), "NUMBA_CPU_FEATURES": features}
    settings |= {name: value for name, value in os.environ.items() if name.startswith("NUMBA_") and "CACHE" not in name}
    numba = importlib.util.find_spec("numba")
    assert numba and numba.origin
    files = [*Path(numba.origin).parent.glob("_version.py"), *sorted(Path(__file__).parent.glob("*.py"))]
    described = f"{llvm.get_process_triple()} {llvm.llvm_version_info} {sorted(settings.items())}"
    return hashlib.sha256(described.encode() + b"".join(file.read_bytes() for file in files)).digest()


def load(name: str) -> MachineCode | None:
    for folder in cache_folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                folders_used.add(folder)
                return MachineCode(*code.split(b"\0", 1))
    return None


def store(name: str, code: MachineCode) -> None:
    content = b"\0".join(code)
    for folder in cache_folders():
        unfinished = folder / f"{uuid.uuid4().hex}.part"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(hashlib.sha256(content).digest() + content)
            unfinished.replace(folder / name)
            folders_used.add(folder)
            return
        except OSError:
            with suppress(OSError):
                unfinished.unlink()
