"""The SLURM recipe, with stand-ins for SLURM's commands that start no worker."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

RECIPE = Path(__file__).parents[2] / "cluster" / "slurm.py"


@pytest.mark.parametrize(
    ("queued", "arguments", "said"),
    [
        ("", [], "required: --interface"),
        ("", ["--interface", "lo", "--connect", "1"], "A job has started, but no worker reached"),
        ("7", ["--interface", "lo", "--connect", "0", "--wait", "3"], "No job left the queue"),
    ],
)
def test_the_recipe_says_why_no_worker_came(tmp_path, queued, arguments, said):
    for name, output in {"sbatch": "Submitted batch job 7", "squeue": queued, "scancel": ""}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\necho {output}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    recipe = [sys.executable, RECIPE, "study.toml", "out.zarr", "--jobs", "1", *arguments]
    done = subprocess.run(recipe, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=100)
    assert (done.returncode != 0, said in done.stderr) == (True, True), done.stderr
