"""Runs of the gated command, and what they leave behind."""

import re
import subprocess
import sys
from pathlib import Path

from tests.processes import eventually
from tests.studies import write_study

TARGETS = 8
BACKTESTS = TARGETS * 3


class Trial:
    def __init__(self, folder, processes, out=None):
        self.processes, self.gate, self.out = processes, folder / "gate", out or folder / "out.zarr"
        self.study = write_study(folder, targets=TARGETS, pools='methods = ["gated", "local_dm"]')
        self.gate.mkdir()
        processes.environment["GATE"] = str(self.gate)

    def start(self, *arguments, **environment):
        return self.processes.start(
            sys.executable, Path(__file__).with_name("gated.py"), "run", self.study, "--out", self.out, *arguments,
            env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        )  # fmt: skip

    def halted(self, *arguments):
        """A run that has written some blocks and now waits, with the id of the process that waits."""
        (self.gate / "shut").touch()
        run = self.start(*arguments)
        eventually(lambda: list(self.gate.glob("waiting-*")) or run.poll() is not None)
        assert run.poll() is None, run.communicate()
        return run, int(next(self.gate.glob("waiting-*")).name.partition("-")[2])

    def open_gate(self):
        (self.gate / "shut").unlink(missing_ok=True)

    def finish(self):
        """Run again, undisturbed. Gives how many backtests it found written."""
        self.open_gate()
        status, said = ended(self.start("--workers", 1))
        assert status == 0, said
        computed, resumed = map(int, re.search(r"(\d+) computed(?:, (\d+) resumed)?", said).groups("0"))
        assert computed + resumed == BACKTESTS
        return resumed


def ended(run):
    """The exit status and standard error."""
    said = run.communicate(timeout=200)[1]
    assert "Traceback" not in said, said
    return run.returncode, said
