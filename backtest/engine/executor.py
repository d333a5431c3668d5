"""Runs functions as Dask tasks in bounded waves, on a cluster that is started only if there is work."""

import os
import queue
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Self, TypeVar

import cloudpickle

from backtest.core.progress import log, progress
from backtest.engine import remote
from backtest.engine.local import local_client
from backtest.errors import BacktestError, InputError
from backtest.store.paths import ObjectStoreError, StorePath

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_WORKERS = 256
WAIT_SECONDS = 30.0
PROCESS_SECONDS = 8.0  # less work than this is done sooner on threads than worker processes can start
WAVE = 3  # tasks in flight for each worker thread
BACKLOG = 64  # more of them on a cluster that we did not start, which may grow only when it sees work waiting
_KEPT = "Finished work is kept: run again to do what is left."


def cores() -> int:
    """The processors that this process may use."""
    from dask.system import CPU_COUNT

    return min(int(CPU_COUNT or os.cpu_count() or 1), MAX_WORKERS)


def _call(function: Callable[..., Result], numbered: tuple[int, Any], *shared: Any) -> Result:
    return function(numbered[1], *shared)


class Executor:
    """The caller's client, the scheduler at an address, or a cluster on this machine."""

    def __init__(
        self,
        client: "Client | None" = None,
        workers: int | None = None,
        scheduler: str | None = None,
        wait: float = WAIT_SECONDS,
    ) -> None:
        given = {"client": client, "--workers": workers, "--scheduler": scheduler}
        names = [name for name, value in given.items() if value is not None]
        if len(names) > 1:
            raise InputError(f"{' and '.join(names)} each say where to run. Keep one.")
        if workers is not None and not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"--workers is {workers}, and must be from 1 to {MAX_WORKERS}.")
        self._given = client
        self._workers = workers
        self._scheduler = scheduler
        self._wait = wait
        self._local = client is None and scheduler is None
        self._processes = workers is not None
        self._client: Client | None = None
        self._stack = ExitStack()
        self.probe: StorePath | None = None  # a place beside the store, where others' workers must be able to write

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if kind is KeyboardInterrupt:
            log(f"Interrupted. {_KEPT}")
        self._close(error)

    def _close(self, error: BaseException | None = None) -> None:
        self._client = None
        with suppress(OSError):  # a cluster that is already gone
            self._stack.__exit__(*((None, None, None) if error is None else (type(error), error, error.__traceback__)))

    def expect(self, seconds: float) -> None:
        """Say how much work comes next. Objects shared before must be shared again."""
        if self._local and not self._processes and seconds > PROCESS_SECONDS and cores() > 1:
            self._close()
            self._processes = True

    @property
    def client(self) -> "Client":
        """The client, connected on first use."""
        if self._client is None:
            self._client = self._connect()
        return self._client

    def _connect(self) -> "Client":
        if self._local:
            return self._stack.enter_context(local_client(self.workers, processes=self._processes))
        client = self._given or self._stack.enter_context(remote.connect(str(self._scheduler), self._wait))
        with self._watched():
            # An adaptive cluster starts a worker only for a task, and then keeps the one that holds its result.
            self._stack.callback(client.submit(int, pure=False).release)
            remote.await_workers(client, self._wait)
            if self.probe is not None:
                remote.check_workers(client, self.probe)
        return client

    @property
    def workers(self) -> int:
        """The number of tasks that run at once."""
        if self._local:
            return self._workers or cores()
        with self._watched():
            return max(remote.count_threads(self.client), 1)

    def share(self, value: object) -> "Future[Any]":
        """A handle on a value that reaches each worker once. Unlike scattered data, it outlives their deaths."""
        with self._watched(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future[Any] = self.client.submit(cloudpickle.loads, cloudpickle.dumps(value), pure=False)
        return future

    def map(
        self,
        function: Callable[..., Result],
        items: Iterable[Item],
        *,
        total: int,
        description: str,
        size: Callable[[Item], int] = lambda item: 1,
        shared: Sequence["Future[Any]"] = (),
        holds_gil: bool = False,
    ) -> Iterator[tuple[Item, Result]]:
        """Each item with `function(item, *shared)`, as they finish. Items are drawn only as tasks are needed.

        A function that `holds_gil` runs on one of our own threads at a time, since two would take twice as long.
        On a cluster that we did not start, a task that loses the object store is tried again for `wait` seconds.
        """
        waiting = iter(items)
        in_turn = holds_gil and self._local and not self._processes
        flying: dict[Future[Any], Item] = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        room = 0
        count = 0
        deadline = None
        try:
            with progress(description, total) as advance, self._watched():
                while True:
                    if count % max(room, 1) == 0:  # workers may have joined
                        room = 1 if in_turn else WAVE * self.workers + (0 if self._local else BACKLOG)
                    for item in islice(waiting, max(room - len(flying), 0)):
                        future = self.client.submit(function, item, *shared, pure=False)
                        future.add_done_callback(finished.put)
                        flying[future] = item
                    if not flying:
                        return
                    try:
                        future = finished.get(timeout=1)
                    except queue.Empty:
                        self._check_alive()
                        count = 0
                        advance(0)
                        continue
                    item = flying.pop(future)
                    try:
                        result = self._result(future)
                    except ObjectStoreError as error:
                        if deadline is None and not self._local:
                            log(f"Trying again for up to {self._wait:g} s: {str(error).rpartition('. ')[0]}.")
                            deadline = time.monotonic() + self._wait
                        if deadline is None or time.monotonic() >= deadline:
                            raise
                        waiting = chain([item], waiting)
                        time.sleep(1 if finished.empty() else 0)
                        continue
                    finally:
                        future.release()
                    count += 1
                    deadline = None
                    advance(size(item))
                    yield item, result
        finally:
            for future in flying:
                future.release()

    def in_order(
        self,
        function: Callable[..., Result],
        items: Iterable[Item],
        description: str,
        shared: Sequence["Future[Any]"] = (),
    ) -> list[Result]:
        """The results of `map`, in the order of their items."""
        numbered = list(enumerate(items))
        tasks = self.map(
            partial(_call, function), numbered, total=len(numbered), description=description, shared=shared
        )
        results = {number: result for (number, _), result in tasks}
        return [results[number] for number in range(len(numbered))]

    def compute(self, tasks: Sequence[Any], description: str) -> list[Any]:
        """The small results of Dask's own delayed calls, which may have work in common."""
        with self._watched(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.compute(list(tasks)) if tasks else []
        return self.in_order(lambda result: result, futures, description)

    def _result(self, future: "Future[Any]") -> Any:
        """A finished task's result. If its worker has died since, Dask runs the task again."""
        seconds = 2
        while True:
            try:
                return future.result(timeout=seconds)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._check_alive()
                seconds *= 2  # a timeout restarts the transfer, so a slow one would never end

    def _check_alive(self) -> None:
        if self.client.status != "running":
            raise CancelledError
        remote.await_workers(self.client, self._wait)

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Turn each way in which a cluster fails into a message."""
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker:
            raise BacktestError(f"Workers died again and again on one task, perhaps out of memory. {_KEPT}") from None
        except Exception as error:
            gone = self._client is not None and self._client.status != "running"
            if gone or isinstance(error, CancelledError | CommClosedError | ClosedClientError):
                raise BacktestError(f"The connection to the scheduler was lost. {_KEPT}") from None
            raise
