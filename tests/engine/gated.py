"""The `backtest` command with one more method, which halts at a gate so that a test can strike at a known moment."""

import os
import signal
import time
import uuid
from pathlib import Path

import numpy as np

import backtest
from backtest.cli.main import main


def gated(problem):
    """Leaves its process's id at each call. From the fourth call on, it waits while the gate is shut."""
    gate = Path(os.environ["GATE"])  # as a constant, it would make this another method in each trial
    (gate / f"call-{os.getpid()}-{uuid.uuid4().hex}").touch()
    if len(list(gate.glob("call-*"))) > 3:
        (gate / f"waiting-{os.getpid()}").touch()
        while (gate / "shut").exists():
            time.sleep(0.02)
    return backtest.Choice(np.tile(np.log([0.5, 0.3, 0.2]), (len(problem.z), 1)))


backtest.register_method(backtest.Method("gated", gated, cost=lambda *sizes: 0.4))
signal.signal(signal.SIGINT, signal.default_int_handler)  # tests that run in the background inherit SIG_IGN
main()
