"""The docstrings' examples and the manual's commands run, and every public name is documented."""

import doctest
import inspect
import re
import shlex
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtest
from tests.command import command
from tests.hubs.made import write_hub
from tests.hubs.validator import validate

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("backtest/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
GUIDES = ["tutorial", "own-forecasts", "robustness", "nightly", "production", "running"]

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(name, demo, tmp_path, monkeypatch):
    names = {"backtest": backtest, "np": np, "pd": pd, "results": demo}
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    for example in doctest.DocTestFinder().find(import_module(name), extraglobs=names):
        (tmp_path / example.name).mkdir()
        monkeypatch.chdir(tmp_path / example.name)
        runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("module", ["backtest", "backtest.plot", "backtest.distributions"])
def test_every_public_function_and_class_has_its_parameters_its_result_and_an_example(module):
    lacking = []
    for name in import_module(module).__all__:
        found = getattr(import_module(module), name)
        if inspect.isfunction(found):
            wanted = ["Parameters"] * bool(inspect.signature(found).parameters) + ["Examples"]
            wanted += ["Returns"] * (inspect.signature(found).return_annotation is not None)
        else:
            wanted = ["Examples"] * inspect.isclass(found)
        lacking += [f"{name}: {section}" for section in wanted if f"{section}\n---" not in inspect.getdoc(found)]
    assert not lacking


def blocks_of(page, languages):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    blocks = re.findall(rf"^```({languages})\n(.*?)^```", text, re.S | re.M)
    assert blocks
    return blocks


def run_commands(text):
    for program, *arguments in filter(None, (shlex.split(line, comments=True) for line in text.splitlines())):
        assert program == "backtest"
        done = command(*arguments)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", GUIDES)
def test_the_commands_and_the_code_of_a_guide_run(page, tmp_path, monkeypatch):
    """Blocks of `sh` and `python` run in order. One that needs the reader's files is marked `console` or `py`."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks_of(page, "sh|python"):
        exec(text, names) if language == "python" else run_commands(text)


def test_the_guide_to_hubs_leads_to_a_valid_submission_by_hand_and_by_night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hub, (clone, _, commands) = write_hub(tmp_path / "hub"), blocks_of("hubs", "console")[0][1].partition("\n")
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
