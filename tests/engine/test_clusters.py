"""Clusters that someone else started: separate processes, TLS, and workers that cannot do the work."""

import contextvars
import datetime
import errno
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Client, LocalCluster, get_worker

import backtest
from backtest.engine.executor import Executor
from backtest.store import lock
from backtest.store.paths import StorePath
from tests.command import command, process
from tests.processes import BIN, free_port
from tests.studies import assert_same, write_study

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_recipe_for_a_local_scheduler_and_workers_runs(tmp_path, client):
    study, out = write_study(tmp_path), tmp_path / "out.zarr"
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    recipe = [ROOT / "cluster" / "local.sh", study, out, "2", str(free_port())]
    done = subprocess.run(recipe, env=environment, capture_output=True, text=True, timeout=200, check=True)
    assert "local_dm_tau[plane]" in done.stdout
    assert_same(out, backtest.run(study, client=client))


def tls_settings(folder):
    """Dask's settings for one self-signed certificate, as environment variables."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    day = datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "tls.pem").write_bytes(certificate.public_bytes(pem) + private)
    keys = ["CA_FILE", *(f"{role}__{part}" for role in ("CLIENT", "SCHEDULER", "WORKER") for part in ("CERT", "KEY"))]
    files = {f"DASK_DISTRIBUTED__COMM__TLS__{key}": str(folder / "tls.pem") for key in keys}
    return os.environ | files | {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}


@pytest.mark.slow
def test_dasks_tls_settings_are_honoured(tmp_path, processes, client):
    study, settings = write_study(tmp_path), tls_settings(tmp_path)
    _, address = processes.scheduler("--protocol", "tls", protocol="tls", env=settings)
    processes.worker(address, env=settings)
    without = command("run", study, "--scheduler", address, "--wait", 1)
    assert without.returncode != 0
    assert "TLS" in without.stderr
    done = process("run", study, "--scheduler", address, "--wait", 100, env=settings)
    assert done.returncode == 0, done.stderr
    assert_same(tmp_path / "study.zarr", backtest.run(study, client=client))
    local = process("run", study, "--fresh", env=settings)
    assert local.returncode == 0, local.stderr


@pytest.mark.slow
def test_an_adaptive_cluster_without_workers_is_woken_and_grows(tmp_path):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="50ms", target_duration="200ms")
        with Executor(client, wait=60) as executor:
            done = executor.map(lambda _: time.sleep(0.03) or get_worker().name, range(60), total=60, description="")
            assert len({name for _, name in done}) >= 2
        assert backtest.run(write_study(tmp_path, targets=1), client=client, wait=60).sizes["target"] == 1


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_disk_that_cannot_lock_still_admits_one_run_at_a_time(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    out, file = StorePath.of(tmp_path / "out.zarr"), StorePath.of(tmp_path / "out.zarr.work" / "lock")
    with lock.locked(file, out) as confirm:
        with pytest.raises(backtest.InputError, match="in use by another run"):
            contextvars.Context().run(lock.locked(file, out).__enter__)  # as another thread would
        confirm()
    file.write(b'{"run": "killed", "host": "another machine", "pid": 1}')
    with lock.locked(file, out) as confirm:
        confirm()
    assert not list(tmp_path.iterdir())


def test_an_unreachable_scheduler_gives_a_message(tmp_path):
    done = command("run", write_study(tmp_path), "--scheduler", f"tcp://127.0.0.1:{free_port()}", "--wait", 1)
    assert done.returncode == 1
    assert "could not be reached within 1 s" in done.stderr
    assert not list(tmp_path.glob("*.zarr*"))


@pytest.mark.slow
def test_no_workers_and_workers_of_another_version_are_refused_before_any_work(tmp_path, processes):
    study = write_study(tmp_path)
    _, address = processes.scheduler()
    done = command("run", study, "--scheduler", address, "--wait", 1)
    assert (done.returncode, f"dask worker {address}" in done.stderr) == (1, True)
    shutil.copytree(ROOT / "backtest", tmp_path / "old" / "backtest", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "old" / "backtest" / "_version.py").write_text('__version__ = "0.0.1"')
    processes.worker(address, cwd=tmp_path / "old", env={"PYTHONPATH": str(tmp_path / "old")})
    done = command("run", study, "--scheduler", address, "--wait", 100)
    assert done.returncode == 1
    assert f"has pool-backtest 0.0.1, and this machine has {backtest.__version__}" in done.stderr
    assert not list(tmp_path.glob("*.zarr*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--workers", "0"], "--workers is 0"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "Keep one"),
        (["--scheduler", "tcp://me:hunter2@127.0.0.1:1"], "may not hold credentials"),
        (["--scheduler", "smoke://127.0.0.1:1"], "not a scheduler's address"),
        (["--out", "s3://me:hunter2@bucket/out.zarr"], "may not hold credentials"),
    ],
)
def test_a_bad_place_to_run_or_write_is_refused(tmp_path, arguments, cause):
    done = command("run", write_study(tmp_path), *arguments)
    assert done.returncode == 2
    assert cause in done.stderr
    assert "hunter2" not in done.stderr
