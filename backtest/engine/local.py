"""Starts a Dask cluster on this machine, listening on loopback alone."""

import logging
import multiprocessing.spawn
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import psutil

if TYPE_CHECKING:
    from distributed import Client

_LEAN = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 100,
    # Dask's setting makes the system hand out fresh pages for every large array, which took a third of a run's time.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def local_client(workers: int, *, processes: bool) -> Iterator["Client"]:
    """A client of `workers` processes, or of as many threads in this one, which start at once."""
    import dask
    from distributed import Client, LocalCluster, Security

    security = Security()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LEAN))
        stack.enter_context(_without_main_script())
        with _deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers if processes else 1,
                threads_per_worker=1 if processes else workers,
                processes=processes,
                protocol="tls://" if security.require_encryption else "tcp://",
                security=security,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        try:
            yield client
        except BaseException:
            for nanny in cluster.workers.values() if processes else ():
                _kill(nanny)
            raise


def _kill(nanny: Any) -> None:
    """End a worker without waiting for its task. What it has written is whole, or will be found not to be."""
    nanny.close_gracefully()  # so that it is not replaced
    with suppress(psutil.Error):
        if nanny.pid is not None:
            psutil.Process(nanny.pid).kill()


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Keep workers from running the user's script again, which fails unless it has a `__main__` guard.

    They do not need it: what it defines reaches them by value.
    """
    prepare = multiprocessing.spawn.get_preparation_data

    def lean(name: str) -> dict[str, Any]:
        data = prepare(name)
        return {key: data[key] for key in data if not (name.startswith("Dask") and key.startswith("init_main"))}

    multiprocessing.spawn.get_preparation_data = lean
    try:
        yield
    finally:
        multiprocessing.spawn.get_preparation_data = prepare


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes started here leave Ctrl-C to this one, which closes them in order."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # it would unblock the signal when it starts
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
