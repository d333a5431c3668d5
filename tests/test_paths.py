"""Odd paths give a result or a message in every command."""

from pathlib import Path

import pytest

from backtest.core.files import expanded
from tests.command import command


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", "demo", "~demo-study").returncode == 0
    return tmp_path / "~demo-study"


def test_a_tilde_is_the_home_folder():
    assert expanded("~/a.csv") == Path.home() / "a.csv"


def test_a_tilde_before_no_user_is_part_of_the_name(folder):
    (folder / "~mine.toml").write_text('[forecasts]\npath = "~scores.csv"\nhorizon = 1\n[pools]\nequal = {}\n')
    rows = [f"{time},{expert},-1.{time}" for time in range(1, 9) for expert in "ab"]
    (folder / "~scores.csv").write_text("\n".join(["time,expert,log_score", *rows]))
    done = command("run", "~demo-study/~mine.toml", "--out", "~results.zarr")
    assert done.returncode == 0, done.stderr
    assert (folder.parent / "~results.zarr").is_dir()


@pytest.mark.parametrize("place", ["loop", "loop/below"])
@pytest.mark.parametrize("arguments", [["leaderboard"], ["run", "~demo-study/study.toml", "--out"]])
def test_a_store_behind_a_loop_of_links_is_refused(folder, arguments, place):
    Path("loop").symlink_to("loop")
    done = command(*arguments, place)
    assert done.returncode == 2
    assert f"{place} leads through links that form a loop" in done.stderr
    assert Path("loop").readlink() == Path("loop")
