"""Spreads tasks over the workers of a Dask scheduler. Dask is imported only when one is connected to.

A worker runs one task at a time, with all its threads and memory: the limits on BLAS are a whole process's,
and the NetCDF library is not safe in threads.
"""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from fctn_cli.errors import InputError
from fctn_cli.resources import available_cpus, available_memory

Key = TypeVar("Key")
Value = TypeVar("Value")

DISTRIBUTION = "fctn-cli"
CONNECT_SECONDS = 4
POLL_SECONDS = 0.5  # how soon a worker that has just joined gets work
MEMORY_SHARE = 0.8  # of a worker's limit: Dask pauses it above this, and soon after kills it

log = logging.getLogger("fctn")
_one_at_a_time = threading.Lock()


class ClusterError(Exception):
    """The cluster failed, through no fault of the input. The message is one line."""


@dataclass(frozen=True)
class Allowance:
    """What a task may use on its worker."""

    threads: int
    memory: int
    # Call it now and then. Dask cannot stop a thread, so this raises CancelledError once nobody awaits the result.
    check_wanted: Callable[[], None]


def spread(
    address: str,
    tasks: Iterable[tuple[Key, Callable[[Allowance], Value]]],
    threads: int | None = None,
    most_in_flight: int | None = None,
) -> Iterator[tuple[Key, Value | ClusterError]]:
    """Yield each task's key and result as it finishes, or an error for one that killed every worker it met.

    A task is taken from `tasks` only when a worker is free for it. Dask runs it again if its worker is lost.
    """
    waiting, exhausted, told = iter(tasks), False, False
    running: dict[Any, tuple[Key, str]] = {}  # for each future, its task's key and the worker that it was meant for
    checked: set[str] = set()
    with _connected(address) as client:
        while running or not exhausted:
            with _watching(client, address):
                workers = client.nthreads()
                _check_workers(client, workers.keys() - checked)
            checked.update(workers)
            if not workers and not told:
                log.warning("The scheduler at %s has no workers. Waiting for one.", address)
            told = not workers
            busy = {worker for _, worker in running.values()}
            for worker in sorted(workers.keys() - busy):
                if most_in_flight and len(running) >= most_in_flight:
                    break
                if (item := next(waiting, None)) is None:
                    exhausted = True
                    break
                with _watching(client, address):
                    future = client.submit(
                        _on_worker, item[1], threads, pure=False, workers=[worker], allow_other_workers=True
                    )
                running[future] = item[0], worker
                del item
            if not running and not exhausted:
                time.sleep(POLL_SECONDS)
            for future in _finished(list(running), client, address):
                yield running.pop(future)[0], _result(future, client, address)
                future.release()


def _check_workers(client: Any, workers: set[str]) -> None:
    """A worker that is sent a task which it cannot import shuts down, so it is asked first."""
    from importlib import metadata

    if not workers:
        return
    for worker, versions in client.get_versions()["workers"].items():
        _check_versions(f"The worker at {worker}", versions)
    own = metadata.version(DISTRIBUTION)
    for worker, answer in client.run(metadata.version, DISTRIBUTION, workers=list(workers), on_error="return").items():
        if isinstance(answer, ImportError | str) and answer != own:  # any other error is that of a worker that has left
            raise InputError(f"The worker at {worker} does not have fctn {own}. Start it from fctn's own environment.")


def _check_versions(whose: str, versions: dict[str, Any]) -> None:
    """Dask's messages change from version to version, and a mismatch would show as a lost connection or a hang."""
    from distributed.versions import get_versions

    for name in ("python", "dask", "distributed"):
        theirs, own = (str(each["packages"].get(name)) for each in (versions, get_versions()))
        if name == "python":
            theirs, own = (".".join(version.split(".")[:2]) for version in (theirs, own))
        if theirs != own:
            raise InputError(
                f"{whose} has version {theirs} of {name}, and fctn runs on {own}. Start it from fctn's own environment."
            )


async def _scheduler_versions(address: str) -> dict[str, Any]:
    """Asked without a client, which may not even start against another version."""
    from distributed import Security, rpc

    async with rpc(address, timeout=CONNECT_SECONDS, connection_args=Security().get_connection_args("client")) as call:
        return dict(await call.versions())


def _on_worker(task: Callable[[Allowance], Value], threads: int | None) -> Value:
    from distributed import get_worker

    worker = get_worker()
    memory = min(available_memory(), MEMORY_SHARE * (worker.memory_manager.memory_limit or float("inf")))
    count = min(worker.state.nthreads, available_cpus())
    state = worker.state.tasks[worker.get_current_task()]

    def check_wanted() -> None:
        if state.state == "cancelled":
            raise CancelledError

    with _one_at_a_time:  # a lost worker's task may land on a busy one
        check_wanted()
        return task(Allowance(min(threads or count, count), int(memory), check_wanted))


def _finished(futures: list[Any], client: Any, address: str) -> list[Any]:
    from distributed import wait

    if not futures:
        return []
    with _watching(client, address), suppress(TimeoutError):
        wait(futures, POLL_SECONDS, "FIRST_COMPLETED")
    return [future for future in futures if future.done()]


def _result(future: Any, client: Any, address: str) -> Any:
    from distributed import KilledWorker

    try:
        with _watching(client, address):
            return future.result()
    except KilledWorker:
        return ClusterError(
            "Every Dask worker that took this work died, most likely at its memory limit. "
            "Give the workers more memory, or a lower --max-memory."
        )
    except (ImportError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "deserializ" not in str(error):
            raise
        raise InputError(
            f"The scheduler at {address} cannot load fctn. Start it from fctn's own environment."
        ) from error


@contextmanager
def _watching(client: Any, address: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # A block travels inside its task, where it outlives any worker. Dask warns of that.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise ClusterError(
            f"The connection to the Dask scheduler at {address} was lost. Run the same command again to resume."
        ) from error


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from error
    from fctn_cli.files import no_warnings, silence

    for name in ("distributed", "distributed.client", "tornado"):
        silence(name)
    attempt: Future[Any] = Future()

    def connect() -> None:
        import asyncio

        try:
            _check_versions(f"The scheduler at {address}", asyncio.run(_scheduler_versions(address)))
            attempt.set_result(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            attempt.set_exception(error)

    try:
        with no_warnings():
            # Dask's own timeout does not cover a port that accepts the connection and then stays silent.
            threading.Thread(target=connect, daemon=True).start()
            client = attempt.result(2 * CONNECT_SECONDS)
    except InputError:
        raise
    except Exception as error:  # a malformed address raises every kind
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with dask scheduler, and give the address "
            "that it prints, such as tcp://HOST:8786."
        ) from error
    try:
        with client.as_current():
            yield client
    finally:
        with suppress(OSError):  # the scheduler may be gone, and that has been said
            client.close(CONNECT_SECONDS)
