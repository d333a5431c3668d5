"""Runs the `backtest` command, in this process or in one of its own."""

import contextlib
import io
import subprocess
import sys
from pathlib import Path
from unittest import mock

BACKTEST = str(Path(sys.executable).parent / "backtest")


def command(*arguments):
    """Run in this process, which saves the imports. Gives returncode, stdout and stderr."""
    from backtest.cli.main import main

    argv = ["backtest", *map(str, arguments)]
    out, err, status = io.StringIO(), io.StringIO(), 0
    with mock.patch.object(sys, "argv", argv), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return subprocess.CompletedProcess(argv, status, out.getvalue(), err.getvalue())


def process(*arguments, **options):
    """Run the installed command as a user would."""
    return subprocess.run([BACKTEST, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
