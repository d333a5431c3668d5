"""A program written against the released interface keeps working. Only ever add to released-interface.json."""

import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import backtest
from backtest.cli.main import app
from backtest.study.section import Section
from tests.studies import write_study

RELEASED = json.loads(Path(__file__).with_name("released-interface.json").read_text())


def test_every_name_is_there_with_its_parameters():
    """Parameters are listed in order; `*` marks one that was keyword-only, and `=` one that had a default."""
    for name, parameters in RELEASED["names"].items():
        found = pkgutil.resolve_name(name)
        if parameters is not None:
            signature, old = inspect.signature(found), parameters.split()
            positional = [each.rstrip("=") for each in old if not each.startswith("*")]
            assert list(signature.parameters)[: len(positional)] == positional, name
            signature.bind(**{each.strip("*="): None for each in old})
            signature.bind(**{each.strip("*"): None for each in old if not each.endswith("=")})


def test_every_command_is_there_with_its_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["commands"].items():
        assert set(flags.split()) <= {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}


def test_every_study_key_is_there():
    import_module("backtest.study.model")
    sections, waiting = {}, [Section]
    while waiting:
        section = waiting.pop()
        sections[section.__name__] = section
        waiting += section.__subclasses__()
    for name, keys in RELEASED["study"].items():
        assert set(keys.split()) <= {field.alias or key for key, field in sections[name].model_fields.items()}, name


def test_every_column_is_there(demo):
    tables = {
        "leaderboard": backtest.leaderboard(demo, stats=True),
        "scores": backtest.export(demo, "scores"),
        "weights": backtest.export(demo, "weights"),
        "grid": backtest.export(demo, "grid", pool="local_dm_tau", target="gdp"),
        "forecast": backtest.forecast(demo, pool="local_dm_tau").table(),
        "store": demo.variables,
    }
    for name, columns in RELEASED["columns"].items():
        assert set(columns.split()) <= set(tables[name]), name


def test_a_method_written_for_the_released_interface(tmp_path, client):
    def follow_last(problem, sharpness):
        skill = np.zeros(problem.log_scores.shape)
        for t, count in enumerate(problem.n_history):
            if count and problem.tune[t]:
                skill[t] = sharpness * problem.log_scores[problem.past[count - 1]]
        return backtest.Choice(skill - np.log(np.exp(skill).sum(axis=1, keepdims=True)), {}, problem.n_history * 1.0)

    backtest.register_method(backtest.Method("follow_last", follow_last, {}, {"sharpness": 1.0}, False, False, 1))
    study = write_study(tmp_path, targets=1, pools='methods = ["follow_last"]\nsharpness = 2.0')
    found = backtest.run(study, client=client).sel(target="y0", pool="follow_last")
    odds = np.exp(2 * found["expert_score"].values[:-1])
    np.testing.assert_allclose(found["weight"][1:], odds / odds.sum(axis=1, keepdims=True))
    assert found["neighbours"].values.tolist() == list(range(40))


def test_an_expert_written_for_the_released_interface(client):
    def last_value(past: backtest.Past):
        assert past.ahead.shape == (len(past.y) + 1, 0)
        return backtest.distributions.normal([past.y[-1]] * len(past.horizons), 2.0)

    series = pd.DataFrame({"time": range(30), "y": np.sin(np.arange(30))})
    outcomes = {"path": series, "targets": ["y"], "first_origin": 24}
    results = backtest.run(backtest.Study(outcomes=outcomes, experts={"mine": {"model": last_value}}), client=client)
    error = np.diff(series["y"])[-5:]
    expected = -0.5 * (error / 2) ** 2 - np.log(2 * np.sqrt(2 * np.pi))
    assert results["expert_score"].values[0, :5, 0] == pytest.approx(expected)
