"""Connects to a cluster that someone else started, and checks that its workers can do the work."""

import time
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING

from backtest._version import __version__
from backtest.errors import BacktestError, InputError, join_names
from backtest.store.paths import StorePath

if TYPE_CHECKING:
    from distributed import Client


def connect(address: str, wait: float) -> "Client":
    """A client of the scheduler at an address. Dask's own configuration supplies any TLS certificates."""
    from distributed import Client

    if "@" in address:
        raise InputError("A scheduler's address may not hold credentials. Use tls:// and Dask's TLS settings.")
    try:
        return Client(address, timeout=wait, set_as_default=False)
    except (ValueError, TypeError) as error:
        if address.startswith("tls://"):
            raise InputError(f"{address} needs Dask's TLS settings (distributed.comm.tls): {error}") from None
        raise InputError(f'"{address}" is not a scheduler\'s address. Write it as tcp://HOST:PORT.') from None
    except (OSError, RuntimeError) as error:
        cause = str(error.__cause__ or error).rpartition(": ")[2].rstrip(".") or "no answer"
        raise BacktestError(
            f"The scheduler at {address} could not be reached within {wait:g} s ({cause}). "
            "Check that `dask scheduler` runs there, and that both sides agree on tcp:// or tls://."
        ) from None


def count_threads(client: "Client") -> int:
    """The number of tasks that the cluster can run at once."""
    return int(sum(client.nthreads().values()))


def await_workers(client: "Client", wait: float) -> None:
    """Return once the cluster has a worker."""
    deadline = time.monotonic() + wait
    while not count_threads(client):
        if time.monotonic() > deadline:
            address = getattr(client.scheduler, "address", "ADDRESS")
            raise BacktestError(
                f"The scheduler at {address} has had no workers for {wait:g} s. Start some with "
                f"`dask worker {address}`, or allow more time with --wait. Finished work is kept for the next run."
            )
        time.sleep(0.1)


def check_workers(client: "Client", probe: StorePath) -> None:
    """Refuse workers with another version of this package, or without the client's view of the store."""
    token = uuid.uuid4().hex
    (probe / "client").write(token.encode())
    try:
        faults: dict[str, str] = client.run(_worker_check(), __version__, probe.location, token)
    finally:
        probe.remove()
    fault = next(filter(None, faults.values()), None)
    if fault:
        raise BacktestError(f"Worker {join_names((name for name in faults if faults[name] == fault), 3)} {fault}")


def _worker_check() -> Callable[[str, str, str], str]:
    """A nested function travels by value, so it runs even where this package is missing."""

    def examine(version: str, location: str, token: str) -> str:
        import uuid

        remedy = f"Install pool-backtest {version} on every worker, and start them again."
        try:
            from backtest import _version
        except ImportError:
            return f"lacks this package. {remedy}"
        if _version.__version__ != version:
            return f"has pool-backtest {_version.__version__}, and this machine has {version}. {remedy}"
        from backtest import errors
        from backtest.store import paths

        remedy = "Put --out on a disk that every worker mounts at that path, or on s3:// with credentials on each."
        try:
            if (paths.StorePath(location) / "client").read() != token.encode():
                return f"cannot see {location.removesuffix('.work/probe')}. {remedy}"
            (paths.StorePath(location) / uuid.uuid4().hex).write(token.encode())
        except errors.BacktestError as error:
            return f"cannot use the store. {error} {remedy}"
        return ""

    return examine
