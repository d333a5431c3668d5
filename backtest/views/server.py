"""Serves the browser app on loopback."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import webbrowser
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Thread

from backtest.errors import InputError
from backtest.store import Results

HOST = "127.0.0.1"


def browse(store: str | os.PathLike[str], port: int = 5006, open: bool = True) -> None:
    """Serve a store or a nightly folder on 127.0.0.1 until interrupted. Port 0 takes a free one.

    Parameters
    ----------
    store : path
        A store or a nightly folder.
    port : int
        The port to listen on.
    open : bool
        Whether to open the page in your browser.

    Returns
    -------
    None

    Examples
    --------
    >>> backtest.browse("macro.zarr", port=0)  # doctest: +SKIP
    """
    path = os.fspath(store)
    Results(path)  # a bad store or port is refused before the slow imports
    _check_port(port)

    from backtest.views.app import serve

    def announce(port: int) -> None:
        url = f"http://{HOST}:{port}/"
        print(url, flush=True)
        logging.getLogger("backtest").info("Press Ctrl-C to stop.")
        if open:
            Thread(target=webbrowser.open, args=[url], daemon=True).start()

    stop = Event()
    # A thread of its own, since a notebook already runs an event loop in this one.
    with ThreadPoolExecutor(1) as thread, contextlib.suppress(KeyboardInterrupt):
        try:
            thread.submit(asyncio.run, serve(path, HOST, port, announce, stop)).result()
        except OSError:
            _check_port(port)  # it may have been taken meanwhile
            raise
        finally:
            stop.set()


def _check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        in_use = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        cause = "is in use" if in_use else f"cannot be opened ({error})"
        raise InputError(f"Port {port} {cause}. Choose another with --port, or a free one with --port 0.") from error
