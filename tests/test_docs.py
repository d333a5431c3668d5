"""The examples in the docstrings and in the manual run."""

import doctest
import re
import shlex
import tomllib
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.examples.shipped import shipped
from tests.command import command
from tests.hubs.made import write_hub
from tests.hubs.validator import validate

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("backtest/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
    and not (path.parent.name == "pages" or path.match("views/simulation.py"))  # `backtest.plot` has their examples
]
PAGES = [
    path.stem
    for path in sorted(ROOT.glob("docs/*.md"))
    if re.search(r"^```(python\n|sh\nbacktest )", path.read_text("utf-8"), re.M)
]

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")]


def shortened(example):
    """An example's files, with forecasts of two series in the last nine years alone."""
    files = shipped(example)
    study = re.sub(rb'first_origin = "\w+"', b'first_origin = "2000Q4"', files["study.toml"])
    return files | {"study.toml": study.replace(b'"cpi", "unemployment", "tbill"]', b'"cpi"]')}


@pytest.fixture
def quick(client, tmp_path, monkeypatch, request):
    """An empty folder, small examples, and one cluster for all commands."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("backtest.engine.executor.local_client", lambda *_, **__: nullcontext(client))
    monkeypatch.setattr("backtest.examples.starters.shipped", shortened)
    monkeypatch.setattr("backtest.examples.toy_shops.SHOPS", 8)
    if "night" in request.node.name:  # other pages draw the report
        monkeypatch.setattr("backtest.views.report.report", lambda results, out: out.touch())


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(name, demo, tmp_path, monkeypatch):
    names = {"backtest": backtest, "np": np, "pd": pd, "results": demo}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    for example in doctest.DocTestFinder().find(import_module(name), extraglobs=names):
        (tmp_path / example.name).mkdir()
        monkeypatch.chdir(tmp_path / example.name)
        runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)


def blocks_of(page, languages):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    blocks = re.findall(rf"^```({languages})\n(.*?)^```", text, re.S | re.M)
    assert blocks
    return blocks


def run_commands(text):
    for program, *arguments in filter(None, (shlex.split(line, comments=True) for line in text.splitlines())):
        assert program == "backtest"
        if arguments[0] == "browse":  # it serves until Ctrl-C, and the tests of the app start it
            continue
        done = command(*arguments)
        assert done.returncode == 0, done.stderr


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("page", PAGES)
def test_the_commands_and_the_code_of_a_page_run(page, demo):
    """Blocks of `sh` and `python` run in order. One that needs the reader's files is marked `console` or `py`."""
    if page == "verdict":
        Path("demo.zarr").symlink_to(demo.attrs["location"])
    if page in ("methods", "metrics"):
        outcomes = pd.DataFrame({"time": range(20), "outcome": np.random.default_rng(0).normal(size=20)})
        pd.concat(outcomes.assign(expert=f"sd{sd}", mean=0, sd=sd) for sd in (1, 2)).to_csv("forecasts.csv")
    names = {}
    for language, text in blocks_of(page, "sh|python"):
        exec(text, names) if language == "python" else run_commands(text)


def test_the_tutorial_tells_the_verdicts_of_its_two_studies(demo, client, tmp_path):
    assert "That lead cannot be told from luck" in " ".join(backtest.verdict(demo))
    board = backtest.leaderboard(demo, by="all", stats=True)
    assert board.loc[board["method"] == "local_blend", "in_mcs"].all()

    study = backtest.Study.from_toml(backtest.init("shops", tmp_path))
    shops = backtest.run(study.changed({"pools.methods": ["local_blend"]}), client=client)
    for baseline in ("seasonal_smoothing", "equal"):
        blend = backtest.leaderboard(shops, by="all", baseline=baseline, stats=True).iloc[0]
        assert blend["pool"] == "local_blend"
        assert blend["p_adjusted"] < 0.05
    assert f"cut the error by {1 - blend['relative']:.0%}" in (ROOT / "docs" / "tutorial.md").read_text("utf-8")


@pytest.mark.usefixtures("quick")
def test_the_example_of_a_study_file_runs():
    rng = np.random.default_rng(0)
    times = pd.period_range("2008Q1", periods=16, freq="Q").astype(str)
    forecasts = {"time": times.repeat(2), "expert": ["a", "b"] * 16, "log_score": rng.normal(-2, 0.5, 32)}
    pd.DataFrame(forecasts).to_csv("forecasts.csv", index=False)
    pd.DataFrame({"time": times, "gdp": rng.normal(size=16), "pmi": rng.normal(size=16)}).to_csv("covariates.csv")
    ((_, text),) = blocks_of("study-file", "toml")
    assert "coarse[macro]" in backtest.run(backtest.Study(**tomllib.loads(text)))["pool"]


@pytest.mark.usefixtures("quick")
def test_the_guide_to_hubs_leads_to_a_valid_submission_by_hand_and_by_night(tmp_path):
    hub = write_hub(tmp_path / "hub")
    clone, _, commands = blocks_of("hubs", "console")[0][1].partition("\n")
    assert clone.startswith("git clone")
    run_commands(commands)
    (by_hand,) = hub.glob("model-output/team-pool/*")
    validate(hub, by_hand)
    study = tmp_path / "weekly" / "study.toml"
    assert backtest.Study.from_toml(study).alerts.far_forecast
    study.write_text(study.read_text() + '\n[output]\nsubmission = "team-pool"\n')
    run_commands("backtest nightly weekly/study.toml --dir nights")
    (by_night,) = tmp_path.glob("nights/snapshots/*/model-output/team-pool/*")
    assert (by_night.name, by_night.read_text()) == (by_hand.name, by_hand.read_text())


def test_the_command_of_the_cluster_guide_runs(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(f"[forecasts]\nhub = '{write_hub(tmp_path / 'hub')}'")
    text = re.sub(r"tcp://\S+", client.scheduler.address, blocks_of("cluster", "console")[0][1])
    run_commands(text.replace("/shared/", ""))
    assert backtest.open_results("results.zarr")["score"].notnull().any()
