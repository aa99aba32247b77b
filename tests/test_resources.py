import os
import resource

import pytest

from fctn_cli import resources


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node with 64 CPUs. Returns a function that writes its cgroup files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    for name in [name for name in os.environ if name.startswith("SLURM") or name in resources.CPU_VARIABLES]:
        monkeypatch.delenv(name)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


def test_affinity_is_the_limit_when_nothing_else_is(node):
    assert resources.available_cpus() == 64


def test_cgroup_v2_limit_of_a_parent_group(node):
    node({"membership": "0::/job/step\n", "job/step/cpu.max": "max 100000", "job/step/memory.max": "max"})
    node({"job/cpu.max": "250000 100000", "job/memory.max": "300000000\n"})
    assert (resources.available_cpus(), resources.available_memory()) == (3, 300_000_000)


def test_cgroup_v1(node):
    node({"membership": "4:cpu,cpuacct:/job\n3:memory:/job\n", "memory/job/memory.limit_in_bytes": "200000000"})
    node({"cpu/job/cpu.cfs_quota_us": "400000", "cpu/job/cpu.cfs_period_us": "100000"})
    assert (resources.available_cpus(), resources.available_memory()) == (4, 200_000_000)


def test_slurm(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (resources.available_cpus(), resources.available_memory()) == (5, 500 << 20)


@pytest.mark.parametrize("name", ["NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS"])
def test_the_cpus_of_other_schedulers(node, monkeypatch, name):
    monkeypatch.setenv(name, "3")
    assert resources.available_cpus() == 3


def test_the_limit_above_which_a_cgroup_is_throttled(node):
    node({"membership": "0::/job\n", "job/memory.max": "max", "job/memory.high": "250000000\n"})
    assert resources.available_memory() == 250_000_000


def test_ulimit_leaves_room_for_address_space_that_is_only_reserved(node, monkeypatch):
    limits = {resource.RLIMIT_AS: 2 << 30}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert 1 << 29 < resources.available_memory() < 3 << 29
