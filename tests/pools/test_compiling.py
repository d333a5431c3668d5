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
from backtest.core.compiling import kernel

@kernel
def nothing():
    pass

nothing()
print(sum(nothing.stats.cache_misses.values()))
"""


def printed(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.check_output([sys.executable, *arguments], env=inherited | environment, text=True).strip()


def test_resolving_settings_and_equal_weights_load_no_numba():
    code = """
import sys, backtest.pools as pools
for name in pools.method_names():
    pools.get_method(name).resolve()
pools.evaluate([[0.0]], method="equal")
print("numba" in sys.modules)
"""
    assert printed("-c", code) == "False"


def test_a_kernel_is_compiled_once_with_no_writable_install_or_home_and_again_after_an_edit_to_a_part(tmp_path):
    package = tmp_path / "backtest"
    shutil.copytree(Path(backtest.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    probe = tmp_path / "probe.py"
    probe.write_text(PROBE)
    blocked = package / "core" / "__pycache__"
    blocked.touch()  # a file in a folder's place stops root too, which permissions would not
    places = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert [printed(probe, **places) for _ in range(2)] == ["1", "0"]
    with (package / "core" / "cholesky.py").open("a") as part:
        part.write("EDITED = True\n")
    assert printed(probe, **places) == "1"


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
