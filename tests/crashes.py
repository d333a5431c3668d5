"""Kills a command with SIGKILL before its first, second, third... step that changes a store.

`python -m tests.crashes FOLDER ARGUMENTS` runs the command in copies of FOLDER (FOLDER-1, FOLDER-2, ...), until it
gets to its end in one. Forking spares each try the imports and the kernels.
"""

import itertools
import os
import re
import shutil
import signal
import sys
from importlib import import_module
from types import SimpleNamespace

import numpy as np

import backtest
from backtest.cli.main import main
from backtest.store.paths import StorePath


def die_before_step(fatal):
    steps = itertools.count(1)

    def counted(function, changes):
        def step(*arguments):
            if changes(*arguments) and next(steps) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments)

        return step

    # To a crash, a snapshot's tables are alike and so are a staging store's arrays. One of each stands for all.
    alike = re.compile(r"(forecast\.csv|\.md|\.html)$|staging-\w+/(?!done/c/|zarr\.json)")
    StorePath.write = counted(StorePath.write, lambda place, _: not alike.search(place.location))
    StorePath.remove = counted(StorePath.remove, StorePath.exists)
    os.rename = counted(os.rename, lambda old, new: "__pycache__" not in str(new))


if __name__ == "__main__":
    folder = sys.argv.pop(1)
    if "nightly" in sys.argv:
        # Drawing the report is slow, and changes nothing in the folder.
        sys.modules["backtest.views.report"] = SimpleNamespace(report=lambda results, out: out.touch())
    for name in ("distributed", "xarray", "scipy.stats", "backtest.store.checked", "backtest.nights.night"):
        import_module(name)
    for method in ("global_opt", "local_opt", "local_dm_tau"):  # loads their kernels
        backtest.evaluate(-np.arange(8.0).reshape(4, 2), np.arange(4.0), method=method)
    for fatal in itertools.count(1):
        copy = shutil.copytree(folder, f"{folder}-{fatal}")
        if not (child := os.fork()):
            os.chdir(copy)
            die_before_step(fatal)
            main()
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
