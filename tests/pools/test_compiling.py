"""Kernels compile once, wherever the package is installed, and only when they are needed."""

import os
import subprocess
import sys

import numba
import numpy as np

from backtest.pools import get_method, warm_up
from backtest.pools.kernels import simd

PROBE = """
from backtest.core.compiling import compiled, on_first_compilation

@compiled()
def double(x):
    return 2 * x

with on_first_compilation(lambda: print("compiling")):
    print(double(21))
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
pools.warm_up([pools.get_method("equal")])
pools.evaluate([[0.0]], method="equal")
print("numba" in sys.modules)
"""
    assert said(start("-c", code)) == ["False"]


def test_with_no_writable_install_or_home_processes_still_compile_once_between_them(tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in a folder's place stops root too, which permissions would not
    places = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    together = [start(tmp_path / "probe.py", **places) for _ in range(2)]
    assert sorted(map(said, together)) == [["42"], ["compiling", "42"]]


def test_a_damaged_cache_is_compiled_afresh(tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    said(start(tmp_path / "probe.py"))
    (index,) = tmp_path.glob("__pycache__/**/*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert said(start(tmp_path / "probe.py")) == ["compiling", "42"]


def test_an_edit_to_a_file_that_a_kernel_imports_indirectly_is_never_missed(tmp_path):
    (tmp_path / "probe.py").write_text("from middle import FACTOR" + PROBE.replace("2 * x", "FACTOR * x"))
    (tmp_path / "middle.py").write_text("from far import FACTOR")
    for factor in (2, 3):
        (tmp_path / "far.py").write_text(f"FACTOR = {factor}")
        assert said(start("-B", tmp_path / "probe.py")) == ["compiling", str(21 * factor)]


def test_a_new_process_loads_the_kernels_without_compiling():
    warm_up([get_method("local_opt"), get_method("local_dm")])
    code = """
import backtest.pools as pools
pools.warm_up(map(pools.get_method, ["global_opt", "local_opt", "local_dm_tau"]), lambda: print("compiling"))
print("ready")
"""
    assert said(start("-c", code, NUMBA_CACHE_DIR=os.environ.get("NUMBA_CACHE_DIR", ""))) == ["ready"]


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
