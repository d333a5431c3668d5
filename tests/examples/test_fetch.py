"""`backtest fetch`, against a folder and against a server on loopback."""

import shutil
import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import fetch
from backtest.examples import downloads
from tests.command import command


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def closed_port(monkeypatch):
    """An address on loopback that refuses connections. It replaces the real one, which no test may reach."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        monkeypatch.setattr(downloads, "ADDRESS", f"http://127.0.0.1:{held.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield downloads.ADDRESS


@pytest.fixture
def copy(reference, tmp_path):
    return shutil.copytree(reference / "oscbvar", tmp_path / "oscbvar", copy_function=shutil.copyfile)


@pytest.fixture
def mirror(copy):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=copy)) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["us-macro", "bikes"])
def test_a_download_gives_the_reference_tables_and_the_same_files_as_a_folder(name, reference, copy, mirror, tmp_path):
    done = command("fetch", name, tmp_path / "online", "--from", f"{mirror}/")
    assert (done.returncode, done.stderr) == (0, "")
    assert f"backtest run {tmp_path}/online/from-raw.toml" in done.stdout
    assert command("fetch", name, tmp_path / "offline", "--from", copy).returncode == 0
    assert contents(tmp_path / "online") == contents(tmp_path / "offline")
    for table in ("forecasts.csv", "covariates.csv"):
        ours, theirs = (pd.read_csv(folder / table) for folder in (tmp_path / "online", reference / name))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_without_a_source_the_files_come_from_the_pinned_address(mirror, tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "ADDRESS", mirror)
    assert fetch("bikes", tmp_path / "b").is_file()


@pytest.mark.parametrize(
    ("name", "file", "row"),
    [("us-macro", "study", "honest"), ("us-macro", "published", "published"), ("bikes", "study", "study")],
)
def test_the_fetched_studies_give_the_expected_leaderboards(name, file, row, reference, tmp_path, client):
    fetch(name, tmp_path, reference / "oscbvar")
    board = backtest.leaderboard(backtest.run(tmp_path / f"{file}.toml", client=client)).set_index(["target", "method"])
    expected = pd.read_csv(reference / name / "expected.csv").set_index(["study", "target", "method"]).loc[row]
    np.testing.assert_allclose(board.loc[expected.index, ["n", "score"]], expected[["n", "score"]], rtol=0, atol=1e-4)
    assert board["lookahead"].any() == (file == "published")


@pytest.mark.parametrize(("name", "periods"), [("us-macro", 218), ("bikes", 731)])
def test_the_raw_series_hold_the_outcomes_that_the_authors_scored(name, periods, reference, tmp_path):
    fetch(name, tmp_path, reference / "oscbvar")
    series, scored = pd.read_csv(tmp_path / "series.csv", index_col="time"), pd.read_csv(tmp_path / "forecasts.csv")
    assert len(series) == periods
    np.testing.assert_allclose(series.stack()[pd.MultiIndex.from_frame(scored[["time", "target"]])], scored["outcome"])
    done = command("check", tmp_path / "from-raw.toml")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("online", [True, False])
def test_a_bad_checksum_names_the_file_and_writes_nothing(online, copy, mirror, tmp_path):
    days = copy / "data-raw" / "bikesharing" / "day.csv"
    days.write_bytes(days.read_bytes().replace(b",985", b",986"))
    done = command("fetch", "bikes", tmp_path / "b", "--from", mirror if online else copy)
    assert done.returncode == 2
    assert "bikesharing/day.csv fails its SHA-256 checksum" in done.stderr
    assert not (tmp_path / "b").exists()


def test_no_network_gets_one_line_that_offers_the_offline_way(tmp_path):
    done = command("fetch", "us-macro", tmp_path / "m")
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "no connection" in line
    assert "--from FOLDER" in line
    assert not (tmp_path / "m").exists()


def test_a_mirror_without_the_files_is_told_from_no_network(mirror, tmp_path):
    assert "the server answered 404" in command("fetch", "bikes", tmp_path / "b", "--from", f"{mirror}/other").stderr


def test_an_edited_study_is_kept_and_stops_the_download(tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    done = command("fetch", "bikes", tmp_path)
    assert done.returncode == 2
    assert contents(tmp_path) == {"study.toml": b"mine"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("macro", "new"), 'Did you mean "us-macro"?'),
        (("fred", "new"), "backtest init fred DIR"),
        (("bikes", "new", "--from", "."), "bikes_bart.RData is missing"),
        (("bikes", "new", "--from", "htp://127.0.0.1"), "neither a folder nor"),
    ],
)
def test_a_wrong_request_is_explained(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("fetch", *arguments)
    assert done.returncode == 2
    assert message in done.stderr
