"""Stores on a real S3 server (moto) on loopback, behind a relay that can be cut."""

import contextlib
import os
import socket
import socketserver
import threading

import pytest
import s3fs

import backtest
from backtest import InputError
from backtest.engine.executor import Executor
from backtest.store import list_snapshots
from backtest.store.paths import ObjectStoreError, StorePath
from tests.command import command
from tests.engine.trials import Trial, ended
from tests.processes import BIN, Processes, eventually, free_port, listening
from tests.studies import assert_same, write_study

pytestmark = pytest.mark.slow

SECRET = "not-a-real-secret-0123"


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads, request_queue_size, down = True, 128, False

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.port = port

    def finish_request(self, near, address):
        with socket.create_connection(("127.0.0.1", self.port)) as far:
            threading.Thread(target=self.pump, args=(far, near), daemon=True).start()
            self.pump(near, far)

    def pump(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 16)) and not self.down:
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def s3():
    port = free_port()
    with Processes() as processes, Relay(port) as relay, pytest.MonkeyPatch.context() as patch:
        processes.start(BIN / "moto_server", "-H", "127.0.0.1", "-p", port)
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.server_address[1]}", "AWS_ACCESS_KEY_ID": "test-key",
            "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1",
        }.items():  # fmt: skip
            patch.setenv(name, value)
        eventually(lambda: listening(port))
        s3fs.S3FileSystem.clear_instance_cache()
        relay.files = s3fs.S3FileSystem(use_listings_cache=False)
        relay.files.mkdir("bucket")
        yield relay
        relay.shutdown()


def test_a_store_is_built_replaced_and_read_without_leaving_credentials(s3, tmp_path, client, tallied):
    out = "s3://bucket/one/out.zarr"
    assert tallied(write_study(tmp_path), out).computed == 15
    assert tallied(write_study(tmp_path), out) is None
    study = write_study(tmp_path, targets=4)
    assert tallied(study, out).copied == 15
    assert_same(out, backtest.run(study, client=client))
    assert "y3,local_dm[plane]" in command("leaderboard", out, "--format", "csv").stdout
    stored = s3.files.cat(s3.files.find("bucket/one"))
    assert all(name.startswith("bucket/one/out.zarr/") and SECRET.encode() not in data for name, data in stored.items())
    s3.files.rm_file("bucket/one/out.zarr/score/c/0/0/0")
    with pytest.raises(InputError, match="score/c/0/0/0 is missing"):
        backtest.leaderboard(out)


def test_a_prefix_that_holds_something_else_is_left_alone(s3, tmp_path):
    s3.files.pipe_file("bucket/theirs/notes.txt", b"mine")
    assert command("run", write_study(tmp_path), "--out", "s3://bucket/theirs").returncode == 2
    assert s3.files.find("bucket/theirs") == ["bucket/theirs/notes.txt"]


def test_the_markers_of_folders_that_a_console_makes_are_not_files(s3, tmp_path, client):
    for folder in ("out.zarr", "out.zarr.work", "nights", "nights/snapshots"):
        s3.files.call_s3("put_object", Bucket="bucket", Key=f"marked/{folder}/", Body=b"")
    study = write_study(tmp_path, targets=1)
    expected = backtest.run(study, client=client)
    assert_same(backtest.run(study, out="s3://bucket/marked/out.zarr", client=client), expected)
    nights = StorePath("s3://bucket/marked/nights")
    assert (nights.names(), nights.files(), (nights / "snapshots").names()) == (["snapshots"], [], [])
    StorePath("s3://bucket/marked").remove()
    assert not s3.files.find("bucket/marked")


def test_when_the_server_goes_down_the_next_run_does_what_is_left(s3, tmp_path, processes, undisturbed):
    trial = Trial(tmp_path, processes, "s3://bucket/down/out.zarr")
    run, _ = trial.halted("--workers", 1)
    second = command("run", write_study(tmp_path / "other"), "--out", trial.out)
    assert (second.returncode, "in use by another run" in second.stderr) == (2, True)
    Relay.down = True
    try:
        trial.open_gate()
        status, said = ended(run)
    finally:
        Relay.down = False
    assert (status, "could not be" in said, SECRET in said) == (1, True, False)
    assert trial.finish() >= 3  # and the lock that the failed run could not remove is no obstacle
    assert_same(trial.out, undisturbed)


def read_then_restart(_):
    try:
        return StorePath("s3://bucket/restart").read()
    finally:
        Relay.down = False


def test_a_task_that_loses_the_server_is_tried_again_until_the_wait_is_over(s3, client, monkeypatch):
    s3.files.pipe_file("bucket/restart", b"there")
    monkeypatch.setattr(Relay, "down", True)
    with Executor(client, wait=0) as executor, pytest.raises(ObjectStoreError):
        list(executor.map(read_then_restart, [0], total=1, description=""))
    Relay.down = True
    with Executor(client, wait=60) as executor:
        assert list(executor.map(read_then_restart, [0], total=1, description="")) == [(0, b"there")]


def test_a_worker_that_cannot_reach_the_store_is_refused(s3, tmp_path, processes):
    _, address = processes.scheduler()
    processes.worker(address, env={"AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}"})
    done = command("run", write_study(tmp_path), "--out", "s3://bucket/far/out.zarr", "--scheduler", address)
    assert done.returncode == 1
    assert "cannot use the store" in done.stderr
    assert s3.files.find("bucket/far") == []


def test_nights_are_published_and_pruned(no_report, s3, tmp_path, client):
    for times in (40, 41):
        night = backtest.nightly(write_study(tmp_path, times=times), "s3://bucket/nightly", keep=1, client=client)
    assert [snapshot.store for snapshot in list_snapshots("s3://bucket/nightly")] == [f"{night.snapshot}/results.zarr"]
    assert len(s3.files.ls("bucket/nightly/issued")) == 2
    assert_same("s3://bucket/nightly", backtest.run(tmp_path / "study.toml", client=client))
