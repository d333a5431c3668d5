"""Lets one run at a time build a store. A dead run's lock never blocks the next."""

import json
import os
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from backtest.core.files import OccupiedError
from backtest.errors import BacktestError
from backtest.store.paths import StorageError, StorePath

BEAT_SECONDS = 5.0
MISSED_BEATS = 6

Confirm = Callable[[], None]  # raises unless the lock is still ours

_held: ContextVar[tuple[StorePath, Confirm] | None] = ContextVar("held", default=None)


@contextmanager
def locked(lock: StorePath, guarded: StorePath) -> Iterator[Confirm]:
    """Hold a lock, or refuse if a live run does. Its holder may ask for it again."""
    held = _held.get()
    if held and held[0] == lock:
        yield held[1]
        return
    with _acquired(lock, guarded) as confirm:
        token = _held.set((lock, confirm))
        try:
            yield confirm
        finally:
            _held.reset(token)


@contextmanager
def _acquired(lock: StorePath, guarded: StorePath) -> Iterator[Confirm]:
    if lock.remote:
        with _leased(lock, guarded) as confirm:
            yield confirm
        return
    folder = Path(lock.location).parent
    with guarded.wrap_errors("written"):
        folder.mkdir(parents=True, exist_ok=True)
        hold = _flocked if _can_flock(folder) else _leased
    try:
        with hold(lock, guarded) as confirm:
            yield confirm
    finally:
        with suppress(OSError):
            folder.rmdir()


def _can_flock(folder: Path) -> bool:
    """Lustre without its flock option cannot, and neither can NFS without its lock daemon."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _in_use(guarded: StorePath) -> OccupiedError:
    return OccupiedError(f"{guarded} is in use by another run. Wait for that run to end, or write to another place.")


@contextmanager
def _flocked(lock: StorePath, guarded: StorePath) -> Iterator[Confirm]:
    """The operating system frees this lock when its process ends, however that happens."""
    path = Path(lock.location)
    held = FileLock(path, timeout=0)
    with guarded.wrap_errors("written"):
        try:
            path.touch()
            inode = path.stat().st_ino
            held.acquire()
            if path.stat().st_ino != inode:  # the last holder removed the file just then, so ours guards nothing
                raise Timeout(str(path))
        except (Timeout, FileNotFoundError):
            held.release()
            raise _in_use(guarded) from None
    try:
        yield lambda: None
    finally:
        with suppress(OSError):
            path.unlink(missing_ok=True)
        held.release()


@contextmanager
def _leased(lock: StorePath, guarded: StorePath) -> Iterator[Confirm]:
    """A file that its holder rewrites every few seconds, for stores that have no locks. No two clocks are compared."""
    seen = lock.read()
    if seen is not None:
        if _alive(lock, seen):
            raise _in_use(guarded)
        lock.remove()
    holder = {"run": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}

    def ours() -> bool:
        return str(holder["run"]).encode() in (lock.read() or b"")

    with lock.wrap_errors("written"):
        try:
            if lock.remote:
                lock.filesystem.pipe_file(lock.location, json.dumps(holder).encode(), mode="create")
            else:
                with open(lock.location, "x") as file:
                    json.dump(holder, file)
        except OSError as error:
            if not _is_taken(error):
                raise
            if not ours():  # a request whose answer was lost is sent again, and then meets its own file
                raise _in_use(guarded) from None

    def confirm() -> None:
        if not ours():
            raise BacktestError(f"{guarded} was taken over by another run while this one was silent. Run again.")

    def beat() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(StorageError):
                if ours():
                    lock.write(json.dumps(holder | {"beat": time.time()}).encode())

    stop = threading.Event()
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield confirm
    finally:
        stop.set()
        thread.join(BEAT_SECONDS)
        with suppress(StorageError):
            if ours():
                lock.remove()


def _is_taken(error: OSError) -> bool:
    """s3fs raises FileExistsError only if the server's answer names the failed condition, as AWS's own does."""
    response = getattr(error.__cause__, "response", None) or {}
    return isinstance(error, FileExistsError) or response.get("ResponseMetadata", {}).get("HTTPStatusCode") in (
        409,
        412,
    )


def _alive(lock: StorePath, seen: bytes) -> bool:
    with suppress(ValueError, KeyError, TypeError):
        holder = json.loads(seen)
        if holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"]):
            return False
    deadline = time.monotonic() + BEAT_SECONDS * MISSED_BEATS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 5)
        now = lock.read()
        if now != seen:
            return now is not None
    return False
