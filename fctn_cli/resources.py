"""The CPUs and memory that this process really has, which on a cluster are fewer than the machine's."""

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

CGROUP_ROOT, CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A job's CPUs on this machine, under SLURM (two), PBS Pro, Torque, LSF and Grid Engine. The first that is set counts.
CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")
# Address space that libraries, threads' stacks and allocators reserve and never touch. `ulimit -v` counts it.
RESERVED_BYTES = 1 << 30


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
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - RESERVED_BYTES, limit // 2))
    return min(limits)


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    # getrusage would count the parent's memory at the time of the fork.
    if match := re.search(r"VmHWM:\s*(\d+)", _read(Path("/proc/self/status"))):
        return int(match[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
