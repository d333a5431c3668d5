"""Starts real schedulers, workers and servers on loopback, and ends them."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def free_port():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]


def eventually(condition, seconds=120):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)
    return value


def listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


class Processes(contextlib.AbstractContextManager):
    """Whatever is started here is killed at the end, with its children."""

    def __init__(self):
        self.started = []
        self.environment = {}  # added to that of each process

    def start(self, *arguments, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        options["env"] = os.environ | options.get("env", {}) | self.environment
        self.started.append(psutil.Popen(list(map(str, arguments)), text=True, start_new_session=True, **options))
        return self.started[-1]

    def scheduler(self, *arguments, protocol="tcp", **options):
        port = free_port()
        started = self.start(BIN / "dask", "scheduler", "--port", port, *QUIET, *arguments, **options)
        eventually(lambda: listening(port))
        return started, f"{protocol}://127.0.0.1:{port}"

    def worker(self, address, **options):
        return self.start(BIN / "dask", "worker", address, "--nthreads", 1, "--no-nanny", *QUIET, **options)

    def __exit__(self, *error):
        for started in self.started:
            with contextlib.suppress(psutil.Error):
                for each in [*started.children(recursive=True), started]:
                    each.kill()
            started.communicate()
