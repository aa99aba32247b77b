"""The CPUs and memory that this process really has, which on a cluster are fewer than the machine's."""

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

CGROUP_ROOT, CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A job's CPUs on this machine, under SLURM (two), PBS Pro, Torque, LSF and Grid Engine. The first that is set counts.
CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")
# The limits that count address space, and how much of it all the libraries together reserve and never touch.
ULIMITS = {resource.RLIMIT_AS: ("ulimit -v", 640 << 20), resource.RLIMIT_DATA: ("ulimit -d", 100 << 20)}
FILE_LIBRARIES = 0.4  # the share of that which a job takes if it loads no compiler and no optical flow
THREAD_RESERVE = 90 << 20  # a further thread's stack, and its buffer in each copy of OpenBLAS
THREADS_SHARE = 0.2  # of what the libraries leave. It is fixed, so that the blocks do not depend on the threads.
LEAST_BYTES = 220 << 20  # that the smallest job really uses
BASE_BYTES = 130 << 20  # Python, the libraries and the first two threads
PATCH_BYTES = 120  # for each entry of a patch that is read, blended and scored


@dataclass(frozen=True)
class Ulimit:
    """A limit on address space. A library that meets it may crash or try again for ever, so jobs stay well within."""

    name: str
    size: int
    reserved: int

    def __str__(self) -> str:
        return f"{self.name} {self.size >> 10}"

    @property
    def threads(self) -> int:
        return 1 + int(THREADS_SHARE * max(self.size - self.reserved, 0) / THREAD_RESERVE)

    @property
    def memory(self) -> int:
        return max(int((1 - THREADS_SHARE) * (self.size - self.reserved)), self.size // 4)

    def shortfall(self, compiles: bool) -> str | None:
        """Why a job cannot run within this limit, if it cannot."""
        least = int(self.reserved * (1 if compiles else FILE_LIBRARIES)) + LEAST_BYTES
        if self.size >= least:
            return None
        return f"{self} is too little for fctn's libraries. Raise it to {least >> 10} or more, or to unlimited."


def ulimit() -> Ulimit | None:
    """The tightest limit on address space, if there is any."""
    sizes = {kind: resource.getrlimit(kind)[0] for kind in ULIMITS}
    limits = [
        Ulimit(name, sizes[kind], reserved)
        for kind, (name, reserved) in ULIMITS.items()
        if sizes[kind] != resource.RLIM_INFINITY
    ]
    return min(limits, key=lambda limit: limit.size - limit.reserved, default=None)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's group and all above it, any of which may set the limit. Version 2 names no controller."""
    for line in _read(CGROUP_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (CGROUP_ROOT / (controllers and controller) / folder for folder in (group, *group.parents))


def _positive(text: str | None) -> list[int]:
    return [int(text)] if text and text.isdecimal() and int(text) > 0 else []


def _scheduled_cpus() -> list[int]:
    return [count for name in CPU_VARIABLES for count in _positive(os.environ.get(name))][:1]


def available_cpus() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _scheduled_cpus()
    limits += [limit.threads] if (limit := ulimit()) else []
    for group in _cgroups("cpu"):
        quota = _read(group / "cpu.max").split() or [
            _read(group / f"cpu.cfs_{part}_us") for part in ("quota", "period")
        ]
        if len(quota) == 2 and all(map(_positive, quota)):
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(limits)


def machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def available_memory() -> int:
    limits = [machine_memory()]
    limits += [megabytes << 20 for megabytes in _positive(os.environ.get("SLURM_MEM_PER_NODE"))]
    cpus = _scheduled_cpus() or [1]
    limits += [cpus[0] * megabytes << 20 for megabytes in _positive(os.environ.get("SLURM_MEM_PER_CPU"))]
    for group in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _positive(_read(group / name))
    limits += [limit.memory] if (limit := ulimit()) else []
    return min(limits)


def patch_entries(room: int) -> int:
    """How much of a grid to read at a time. More decompresses a chunked file less often."""
    return min(max(room // PATCH_BYTES, 1 << 16), 1 << 23)


def without_hdf5_locks() -> None:
    """Call before netCDF4 is loaded, which has no other switch. HDF5 fails where a file system refuses its locks."""
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    # getrusage would count the parent's memory at the time of the fork.
    if match := re.search(r"VmHWM:\s*(\d+)", _read(Path("/proc/self/status"))):
        return int(match[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
