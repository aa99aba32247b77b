"""Against a real scheduler and two worker processes on loopback."""

import json
import os
import signal
import socket
import sys
import time
from operator import attrgetter

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from fctn_cli.errors import InputError
from fctn_cli.jobs import cluster
from tests.scenes import psnr, sampled, scene

distributed = pytest.importorskip("distributed")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **LOOPBACK) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def kill_a_worker(client):
    """Arm one worker to die of SIGKILL as it begins its second task, and check afterwards that it did."""

    class Fuse(distributed.WorkerPlugin):
        begun = 0

        def transition(self, key, start, finish, **details):
            self.begun += finish == "executing"
            if self.begun == 2:
                os.kill(os.getpid(), signal.SIGKILL)

    async def arm(dask_worker):
        await dask_worker.plugin_add(Fuse(), "fuse")

    victim = min(client.nthreads())
    client.run(arm, workers=[victim])
    yield
    assert victim not in client.nthreads()


@pytest.mark.parametrize("killing", [False, True])
def test_a_cubes_blocks_equal_the_local_ones(tmp_path, cube, fctn, client, request, killing):
    job = ["robust", cube(shape=(100, 100, 12)), "--sr", 0.5, "--nr", 0.1, "--effort", "fast", "--max-memory", "150M"]
    assert fctn(*job, "-o", tmp_path / "here.npy").code == 0
    if killing:
        request.getfixturevalue("kill_a_worker")
    ran = fctn(*job, "-o", tmp_path / "there.npy", "--scheduler", client.scheduler.address)
    assert ran.code == 0, ran.err
    np.testing.assert_array_equal(np.load(tmp_path / "there.npy"), np.load(tmp_path / "here.npy"))
    assert json.loads((tmp_path / "there.npy.json").read_text())["blocks"] >= 6


@pytest.mark.parametrize("killing", [False, True])
def test_a_batch_equals_the_local_one(tmp_path, cube, config, fctn, client, request, reports, killing):
    cube()
    keys = {"input": ["cube.npy", "gone.npy"], "sr": [0.3, 0.5], "seed": [0, 1, 2]}
    fctn("batch", config(output="here", **keys))
    if killing:
        request.getfixturevalue("kill_a_worker")
    ran = fctn("batch", config(**keys), "--scheduler", client.scheduler.address, "--threads", 8)
    assert ran.code == 1
    assert "6 done, 0 skipped, 6 failed" in ran.err
    for local in (tmp_path / "here").glob("*.npy"):
        np.testing.assert_array_equal(np.load(tmp_path / "out" / local.name), np.load(local))
    assert [report["threads"] for report in reports().values()] == [1] * 6
    assert "6 skipped" in fctn("batch", config(**keys)).err


def test_tasks_are_made_only_as_there_is_room(client):
    made = []

    def tasks():
        for key in range(5):
            made.append(key)
            yield key, attrgetter("threads", "memory")

    for count, (_, allowed) in enumerate(cluster.spread(client.scheduler.address, tasks(), most_in_flight=1), 1):
        assert len(made) == count
        assert allowed == (1, int(cluster.MEMORY_SHARE * 2**30))
    assert len(made) == 5


def test_a_stopped_batch_stops_on_the_workers_too(tmp_path, cube, config, client, start):
    cube(shape=(60, 60, 12))
    path = config(sr=0.5, effort=None, preset="paper", max_iterations=10**6, stop_tol=0)
    batch = start("-m", "fctn_cli", "batch", path, "--scheduler", client.scheduler.address)

    def wait_until_locks(held):
        deadline = time.monotonic() + 120
        while bool(list(tmp_path.glob("out/.*.lock"))) != held:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    wait_until_locks(True)
    batch.terminate()
    assert "Stopped by SIGTERM" in batch.communicate()[1]
    wait_until_locks(False)
    assert not list(tmp_path.glob("out/*.npy"))


def test_a_worker_without_the_package_is_refused(tmp_path, client, monkeypatch):
    (tmp_path / "only_here-1.dist-info").mkdir()
    (tmp_path / "only_here-1.dist-info/METADATA").write_text("Name: only_here\nVersion: 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cluster, "DISTRIBUTION", "only_here")
    with pytest.raises(InputError, match="does not have fctn"):
        list(cluster.spread(client.scheduler.address, [(0, repr)]))


@pytest.mark.parametrize("whose", ["scheduler", "worker"])
def test_another_version_of_dask_is_named(client, whose):
    def pretend(dask_scheduler=None, dask_worker=None, version=None):
        server, versions = dask_scheduler or dask_worker, distributed.versions.get_versions()
        versions["packages"] = versions["packages"] | {"distributed": version}
        server.handlers["versions"] = (lambda packages=None: versions) if version else server.versions

    run = client.run_on_scheduler if whose == "scheduler" else client.run
    run(pretend, version="2021.1.0")
    try:
        with pytest.raises(InputError, match=f"The {whose} at .* has version 2021.1.0 of distributed"):
            list(cluster.spread(client.scheduler.address, [(0, repr)]))
    finally:
        run(pretend)


def test_a_lost_scheduler_is_one_line(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as empty:
        monkeypatch.setattr(cluster.log, "warning", lambda *notice: empty.close())  # on "Waiting for one"
        with pytest.raises(cluster.ClusterError, match="was lost"):
            list(cluster.spread(empty.scheduler_address, [(0, repr)]))


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{}", "nonsense://127.0.0.1:{}", "127.0.0.1:port"])
def test_an_unreachable_scheduler_is_one_line(tmp_path, cube, config, fctn, monkeypatch, form):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    cube()
    with socket.socket() as held:  # bound, so that it is nobody else's, and not listening
        held.bind(("127.0.0.1", 0))
        ran = fctn("batch", config(sr=0.5), "--quiet", "--scheduler", form.format(held.getsockname()[1]))
    assert (ran.code, ran.err.count("\n")) == (2, 1)
    assert "No Dask scheduler answers" in ran.err
    assert not (tmp_path / "out").exists()


def test_a_silent_port_does_not_hang_the_job(tmp_path, cube, start):
    script = "import fctn_cli.cli as cli, fctn_cli.jobs.cluster as cluster; cluster.CONNECT_SECONDS = 0.3; cli.main()"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        flags = ["--sr", 0.5, "-q", "-o", tmp_path / "out.npy", "--scheduler", f"127.0.0.1:{silent.getsockname()[1]}"]
        job = start("-c", script, "complete", cube(), *flags)
        (line,) = job.communicate()[1].splitlines()
    assert job.returncode == 2
    assert "No Dask scheduler answers" in line


def test_a_missing_extra_gives_the_install_command(cube, config, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    cube()
    assert 'pip install "dask[distributed]"' in refused("batch", config(sr=0.5), "-q", "--scheduler", "127.0.0.1:port")


@pytest.mark.parametrize("kind", ["photons and stripes", "correlated", "a level for each pixel"])
def test_noise_in_blocks_is_removed_as_it_is_here(tmp_path, fctn, client, kind):
    rng, truth, flags = np.random.default_rng(0), scene((100, 100, 12)), []
    noise = rng.standard_normal(truth.shape)
    if kind == "photons and stripes":
        noisy = rng.poisson(100 * truth) / 100
        noisy[:, 7::18, ::3] += 0.6
    elif kind == "correlated":
        noisy = truth + 0.15 * gaussian_filter(noise, (0.8, 0.8, 0))
    else:
        np.save(tmp_path / "level.npy", level := np.tile(np.linspace(0.02, 0.15, 100), (100, 1)))
        noisy, flags = truth + level[..., None] * noise, ["--noise-level", tmp_path / "level.npy"]
    np.save(tmp_path / "in.npy", sampled(noisy, 0.99).astype(np.float32))
    job = ["robust", tmp_path / "in.npy", "--effort", "fast", "--max-memory", "150M", *flags]
    assert fctn(*job, "-o", tmp_path / "here.npy").code == 0
    assert fctn(*job, "-o", tmp_path / "there.npy", "--scheduler", client.scheduler.address).code == 0
    np.testing.assert_array_equal(np.load(tmp_path / "there.npy"), np.load(tmp_path / "here.npy"))
    report = json.loads((tmp_path / "there.npy.json").read_text())
    assert report["blocks"] >= 4
    assert psnr(truth, np.load(tmp_path / "there.npy")) > psnr(truth, noisy) + 7
    assert (report["noise_model"] == "poisson") == bool(report["lines"]) == (kind == "photons and stripes")


def test_a_cloud_across_blocks_is_removed_as_it_is_here(tmp_path, fctn, client):
    truth = scene((80, 80, 1)) + 0.05 * scene((80, 80, 10), 1) + np.random.default_rng(0).normal(0, 0.003, (80, 80, 10))
    cloudy = truth.copy()
    cloudy[25:55, 20:60, 4] += 0.8
    np.save(tmp_path / "in.npy", cloudy.astype(np.float32))
    job = ["robust", tmp_path / "in.npy", "--outliers", "regions", "--axes", "YXT", "--effort", "fast"]
    job += ["--max-memory", "150M"]
    assert fctn(*job, "-o", tmp_path / "here.npy").code == 0
    assert fctn(*job, "-o", tmp_path / "there.npy", "--scheduler", client.scheduler.address).code == 0
    np.testing.assert_array_equal(np.load(tmp_path / "there.npy"), np.load(tmp_path / "here.npy"))
    assert json.loads((tmp_path / "there.npy.json").read_text())["blocks"] > 1
    assert np.abs(np.load(tmp_path / "there.npy") - truth)[..., 4].max() < 0.05
