"""A user's own model, as an object or as "module:name"."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import stats

from backtest.distributions import normal
from backtest.engine.executor import Executor
from backtest.engine.fits import FitCount, fit_experts
from backtest.errors import BacktestWarning, InputError
from backtest.experts import FitError, outline
from backtest.store.cache import Cache
from backtest.study import Study
from tests.experts.cases import fit, noise, same, series_of, study_of

MODULE = """
import os
import spreads
from backtest.distributions import normal

class Latest:
    def __init__(self, shift):
        self.shift = shift

    def forecast(self, past):
        return normal([past.y[-1] + self.shift], spreads.of(past.y))

def process(past):
    return normal([os.getpid()], spreads.of(past.y))
"""


def study_in(folder, model="mine:Latest", more="options = { shift = 1.0 }", spread="2.0"):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(MODULE)
    (folder / "spreads.py").write_text(f"def of(y):\n    return {spread}\n")
    (folder / "study.toml").write_text(f'[outcomes]\npath = "unread.csv"\n[experts.own]\nmodel = "{model}"\n{more}')
    return Study.from_toml(folder / "study.toml")


def test_a_module_beside_the_study_is_refitted_only_when_its_code_or_options_change(client, tmp_path):
    data, kept = noise(24), tmp_path / "fits"
    made, _ = fit(client, study_in(tmp_path / "one"), data, kept)
    assert made.distributions.mean()[0, :, 0] == pytest.approx(data["a"][19:] + 1)
    assert fit(client, study_in(tmp_path / "moved"), data, kept)[1] == FitCount(reused=10)
    made, count = fit(client, study_in(tmp_path / "one", spread="3.0"), data, kept)
    assert count == FitCount(fitted=10)
    assert (made.distributions.sd() == 3).all()
    assert fit(client, study_in(tmp_path / "one", more="options = { shift = 2 }"), data, kept)[1] == FitCount(fitted=10)


def test_worker_processes_run_models_whose_files_they_never_see(tmp_path):
    series, spread = series_of(noise(22), ["a"]), 7.0
    by_name = study_in(tmp_path, "mine:process", "").experts["own"]
    study = study_of(by_name=by_name, by_object=lambda past: normal([os.getpid()], spread))
    with Executor(workers=1) as session:
        made, _ = fit_experts(study, series, Cache(), session)
    assert (made.distributions.sd() == [2.0, 7.0]).all()
    assert (made.distributions.mean() != os.getpid()).all()


SCRIPT = """
import dataclasses, pathlib, numpy as np
from backtest.core.code_hash import fingerprint

TABLE = np.arange(3) * {factor}

@dataclasses.dataclass
class Model:
    names: set
    @property
    def table(self):
        return TABLE
    def forecast(self, past):
        return past in {{"a", "b", "c"}} and self.table

print(fingerprint(Model({{"x", "y", "z"}}).forecast, pathlib.Path())[0])
"""


def test_an_object_of_a_script_has_the_same_fingerprint_in_every_process():
    def run(factor, hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output([sys.executable, "-c", SCRIPT.format(factor=factor)], env=environment)

    assert run(1, "1") == run(1, "2") != run(2, "1")


def test_a_model_cannot_carry_anything_from_one_fit_to_another(client):
    class Remembers:
        def __init__(self):
            self.calls = 0

        def forecast(self, past):
            self.calls += 1
            past.values[:] = 0
            return normal([self.calls], 1.0)

    made, _ = fit(client, study_of(own=Remembers(), mean="historical_mean"), noise(30))
    assert (made.distributions.mean()[..., 0] == 1).all()
    assert (made.distributions.mean()[..., 1] > 1).all()


def test_a_joint_model_is_called_once_for_all_its_targets(client):
    def latest(past):
        return normal(past.frame().iloc[-1][list(past.targets)].to_numpy()[:, None], past.horizons)

    data = noise(22)
    made, count = fit(client, study_of(own={"model": latest, "joint": True}), data, horizons=(1, 3))
    assert count.fitted == 3
    assert made.distributions[:, -1, 0].values.tolist() == [
        x for name in "ab" for h in (1, 3) for x in (data[name][-1], h)
    ]


def test_scipy_distributions_and_lists_mean_the_same_as_ours(client):
    study = study_of(
        ours=lambda past: normal(past.y[-1], past.horizons),
        frozen=lambda past: stats.norm(past.y[-1], scale=past.horizons),
        listed=lambda past: [normal(past.y[-1], horizon) for horizon in past.horizons],
    )
    made = fit(client, study, noise(22), horizons=(1, 2))[0].distributions
    assert same(made[..., 0], made[..., 1])
    assert same(made[..., 0], made[..., 2])


def test_an_exception_is_reported_with_its_line_and_tried_again_in_the_next_run(client, tmp_path):
    def fragile(past):
        if len(past.y) == 21:
            raise FitError("too calm")
        return normal([1 / (len(past.y) - 22)], 1.0)

    for expected in (FitCount(fitted=4, failed=2), FitCount(fitted=1, reused=3, failed=2)):
        with pytest.warns(BacktestWarning, match=r"20: too calm; .* 21: ZeroDivisionError.*\(test_own.py, line \d+\)"):
            assert fit(client, study_of(own=fragile), noise(23), tmp_path, targets="a")[1] == expected


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda past: 1.5, "returned a float"),
        (lambda past: None, "returned a NoneType"),
        (lambda past: normal([0.0, 1.0], 1.0), r"shape should be \(1,\)"),
        (lambda past: normal([np.nan], 1.0), "NaN parameter"),
        (lambda past: normal([0.0], -1.0), "must be above 0"),
        (lambda past: sys.exit(3), "SystemExit"),
        (lambda past, lock=threading.Lock(): lock, "cannot be sent to the workers"),  # noqa: B008
    ],
)
def test_a_model_that_gives_no_distribution_is_told_why(client, model, message):
    with pytest.raises(InputError, match=message):
        fit(client, study_of(own=model), noise(21))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "absent:Latest"}, 'there is no module "absent"'),
        ({"model": "mine:latest"}, 'Did you mean "Latest"'),
        ({"model": "mine:os"}, "neither a function"),
        ({"more": "options = { shfit = 1 }"}, "cannot be made.*shfit"),
        ({"spread": "1\n\ndef later():\n    import mine"}, "Move the import to the top"),
        ({"spread": "1 +"}, 'importing "mine" failed with SyntaxError'),
    ],
)
def test_a_model_that_cannot_be_loaded_is_refused_before_any_fit(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        outline(study_in(tmp_path, **changes), series_of(noise(30)))
