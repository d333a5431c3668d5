"""What `browse` and `report` refuse."""

import socket

import pytest

from tests.command import command


def test_a_report_refuses_a_metric_that_is_not_known(odd_store, tmp_path):
    for option in ("--metric", "--show"):
        done = command("report", odd_store, option, "luck", "--out", tmp_path / "report.html")
        assert (done.returncode, "crps" in done.stderr) == (2, True)


def test_a_port_in_use_is_refused(odd_store):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("browse", odd_store, "--no-open", "--port", port := taken.getsockname()[1])
    assert done.returncode == 2
    assert f"Port {port} is in use" in done.stderr


@pytest.mark.parametrize("name", ["browse", "report"])
def test_a_missing_foreign_or_unfinished_store_is_refused(name, odd_store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("foreign", "unfinished"):
        (tmp_path / folder).mkdir()
    (tmp_path / "foreign" / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    (tmp_path / "unfinished" / "zarr.json").write_text(
        (odd_store / "zarr.json").read_text().replace('"finished"', '"running"')
    )
    for store, cause in {"missing": "no such store", "foreign": "not a store", "unfinished": "is unfinished"}.items():
        done = command(name, store)
        assert (done.returncode, done.stdout) == (2, "")
        assert cause in done.stderr
