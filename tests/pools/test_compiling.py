"""Kernels compile once, wherever the package is installed, and only when they are needed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

import backtest
from backtest.pools.kernels import simd

PROBE = """
import numpy as np
from backtest.pools.kernels.sums import discount

discount(np.zeros(2), 1.0, np.ones((2, 1)))
print(sum(discount.stats.cache_misses.values()))
"""


def start(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.Popen(
        [sys.executable, *arguments], env=inherited | environment, stdout=subprocess.PIPE, text=True
    )


def said(process):
    return process.communicate()[0].split()


def test_resolving_settings_and_equal_weights_load_no_numba():
    code = """
import sys, backtest.pools as pools
for name in pools.method_names():
    pools.get_method(name).resolve()
pools.evaluate([[0.0]], method="equal")
print("numba" in sys.modules)
"""
    assert said(start("-c", code)) == ["False"]


def installed(folder):
    """A copy of the package, and the probe beside it."""
    shutil.copytree(Path(backtest.__file__).parent, folder / "backtest", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "probe.py").write_text(PROBE)
    return folder / "probe.py"


def test_with_no_writable_install_or_home_a_kernel_is_still_compiled_once(tmp_path):
    probe, blocked = installed(tmp_path), tmp_path / "backtest" / "core" / "__pycache__"
    blocked.touch()  # a file in a folder's place stops root too, which permissions would not
    places = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert [said(start(probe, **places)) for _ in range(2)] == [["1"], ["0"]]


def test_an_edit_to_a_file_that_a_kernel_imports_is_never_missed(tmp_path):
    probe, imported = installed(tmp_path), tmp_path / "backtest" / "core" / "cholesky.py"
    said(start(probe))
    imported.write_text(imported.read_text() + "\nEDITED = True\n")
    assert said(start(probe)) == ["1"]


def test_the_vector_exp_is_within_a_few_roundings_of_numpys():
    @numba.njit
    def exp_in_place(x):
        for i in range(0, len(x), simd.WIDTH):
            simd.store(x, i, simd.exp(simd.load(x, i)))

    x = np.r_[0, -np.inf, -1e300, -346, -np.geomspace(1e-20, 345, 10_000)]
    found = x.copy()
    exp_in_place(found)
    assert found[0] == 1
    np.testing.assert_allclose(found, np.maximum(np.exp(x), simd.SMALLEST), rtol=8e-16)
