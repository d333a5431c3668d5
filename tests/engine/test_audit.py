"""The audit passes honest studies and catches each way of seeing the future."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import Choice, Method
from tests.command import command
from tests.studies import write_study

STUDY = """
[outcomes]
path = "series.csv"
first_origin = 30
[experts.ar]
model = "regression"
[experts.mine]
model = "{module}:forecast"
[spaces.level]
variables = ["y"]
[pools]
methods = ["local_dm"]
"""
EXPERT = """
import pandas as pd
from backtest.distributions import normal

def forecast(past):
    everything = pd.read_csv({path!r})["y"]
    return normal([{mean}], 1.0)
"""


@pytest.mark.parametrize(
    ("name", "mean", "status"),
    [("honest", "past.y[-1]", 0), ("peeking", "0.98 * past.y[-1] + 0.02 * everything.get(len(past.y), 0)", 1)],
)
def test_an_expert_that_reads_the_data_file_is_caught(tmp_path, client, name, mean, status):
    y = np.random.default_rng(0).normal(size=130).cumsum()
    pd.DataFrame({"time": np.arange(130), "y": y}).to_csv(tmp_path / "series.csv", index=False)
    (tmp_path / f"{name}.py").write_text(EXPERT.format(path=str(tmp_path / "series.csv"), mean=mean))
    (tmp_path / "study.toml").write_text(STUDY.format(module=name))
    done = command("audit", tmp_path / "study.toml", "--cuts", 2, "--scheduler", client.scheduler.address)
    assert done.returncode == status, done.stdout + done.stderr
    assert done.stdout.count("Cut at") == 2
    assert ('The expert "mine"' in done.stdout) == bool(status)
    assert not list(tmp_path.glob("*.zarr*"))


def test_a_method_that_reads_beyond_its_history_is_caught(tmp_path, client):
    def hindsight(problem):
        best = np.nansum(problem.log_scores, axis=0) / 50
        return Choice(np.tile(best - np.logaddexp.reduce(best), (len(problem.z), 1)))

    backtest.register_method(Method("hindsight", hindsight))
    audit = backtest.audit(write_study(tmp_path, pools='methods = ["hindsight", "local_opt"]'), 1, client=client)
    assert audit.findings == (
        'Removing what came after 20 changed weights of the pool "hindsight", first for "y0" at 1.',
    )


@pytest.mark.parametrize(
    ("study", "passes"), [("us-macro/honest", True), ("bikes/study", True), ("us-macro/published", False)]
)
def test_only_the_published_settings_see_the_future(reference, client, study, passes):
    assert backtest.audit(reference / f"{study}.toml", 1, client=client).passed == passes
