"""Fixtures that all tests share, and the rule that a skip fails in CI."""

import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

gc.set_threshold(50_000)  # numba and Bokeh make many small objects, which the default would sweep far too often
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"A skip fails in CI. {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True)
def forget_what_is_registered():
    """A method, metric or combiner that one test registers is unknown to the next."""
    yield
    for name in ("backtest.pools.registry", "backtest.metrics.metric", "backtest.combine.combiners"):
        getattr(sys.modules.get(name), "_REGISTERED", {}).clear()


@pytest.fixture(scope="module")
def no_report():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("backtest.views.report.report", lambda results, out: out.touch())  # slow, and tested elsewhere
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data."""
    folder = os.environ.get("BACKTEST_DATA")
    if not folder or not (Path(folder) / "us-macro").is_dir():
        pytest.skip("BACKTEST_DATA does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client():
    """A real Dask cluster of two threaded workers on loopback, shared by the tests of one process."""
    import dask
    from distributed import Client, LocalCluster

    # By default, an idle cluster spends a twentieth of a core on watching itself.
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "1s", "admin.system-monitor.interval": "10s"}
    with dask.config.set({f"distributed.{key}": value for key, value in quiet.items()}):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1",
            scheduler_port=0, memory_limit=0, dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )  # fmt: skip
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture(scope="session")
def macro_store(reference, client, tmp_path_factory):
    """The store of the honest macro study. Read it, never change it."""
    import backtest

    out = tmp_path_factory.mktemp("macro") / "macro.zarr"
    study = backtest.Study.from_toml(reference / "us-macro" / "honest.toml")
    methods = ["equal", "global_opt", "local_opt", "local_dm", "local_dm_tau"]
    backtest.run(study.changed({"pools.methods": methods}), out=out, client=client)
    return out


@pytest.fixture(scope="session")
def demo(client, tmp_path_factory):
    """The results of the demo study. Read them, never change them."""
    import backtest

    study = Path(__file__).parents[1] / "data" / "demo" / "study.toml"
    return backtest.run(study, out=tmp_path_factory.mktemp("demo") / "demo.zarr", client=client)
