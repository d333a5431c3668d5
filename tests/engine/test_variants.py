"""A study's variants: each equals a separate study, and what they share is done once."""

import shutil
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import Choice, Method, Study, inputs
from backtest.engine import build
from backtest.engine.executor import Executor
from backtest.engine.runner import execute
from backtest.errors import BacktestWarning, InputError, PartialError
from backtest.store import Results
from backtest.store.paths import StorePath
from tests.studies import assert_same, files, tables

FORECASTS, COVARIATES = tables(targets=2, times=30)
FORECASTS["horizon"] = 1
SPACE = {"variables": ["x1", "x2"], "placebo": 1}
POOLS = {"methods": ["global_opt", "local_dm"], "rho": [0, 1, 2]}


def study(**changes):
    return Study(**{"forecasts": FORECASTS, "covariates": COVARIATES, "spaces": {"s": SPACE}, "pools": POOLS} | changes)


def run(study, out, client, **options):
    with Executor(client) as executor:
        return execute(study, StorePath.of(out), executor, **options)


def variant(out, name):
    listed = {each["name"]: each["group"] for each in Results(out).attrs["variants"]}
    return backtest.open_results(out / listed[name])


VARY = {"pools.window": [10], "evaluation": {"tune_from": [12]}, "spaces.s.distance": ["chebyshev"], "seed": [0, 1]}


@pytest.fixture(scope="module")
def varied(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("varied") / "out.zarr"
    run(study(vary=VARY | {"leave_one_out": True}), out, client)
    return out


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("base", {}),
        ("pools.window=10", {"pools": POOLS | {"window": 10}}),
        ("evaluation.tune_from=12", {"evaluation": {"tune_from": 12}}),
        ("spaces.s.distance=chebyshev", {"spaces": {"s": SPACE | {"distance": "chebyshev"}}}),
        ("seed=1", {"seed": 1}),
        ("without e1", {"forecasts": FORECASTS[FORECASTS["expert"] != "e1"]}),
    ],
)
def test_a_variant_equals_a_separate_study(varied, client, name, changes):
    found = variant(varied, name)
    assert_same(found, backtest.run(study(**changes), client=client))
    assert name == "base" or not found["score"].equals(variant(varied, "base")["score"])


def test_backtests_that_a_change_does_not_touch_are_copied(varied):
    names = [each["name"] for each in backtest.open_results(varied).attrs["variants"]]
    assert "seed=0" not in names  # that is the base
    work = {name: variant(varied, name).attrs["work"] for name in ("seed=1", "spaces.s.distance=chebyshev")}
    assert [(each["computed"], each["copied"]) for each in work.values()] == [(2, 6), (4, 4)]


def test_a_finished_store_is_left_alone_and_a_damaged_variant_is_mended(varied, client, tmp_path):
    out, whole = shutil.copytree(varied, tmp_path / "out.zarr"), study(vary=VARY | {"leave_one_out": True})
    before = files(out)
    assert run(whole, out, client).stats is None
    assert files(out) == before
    (out / "variants" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"also holds variants/notes.txt"):
        run(whole, out, client)
    (out / "variants" / "notes.txt").unlink()
    shutil.rmtree(out / "variants" / "seed=1")
    assert run(whole, out, client).stats.computed == 2
    assert_same(variant(out, "seed=1"), variant(varied, "seed=1"))


def test_a_crossed_run_reads_once_shares_between_variants_and_resumes(client, tmp_path, monkeypatch):
    crossed, out = study(vary={"pools.window": [10], "seed": [1, 2], "cross": True}), tmp_path / "out.zarr"
    reads, read, finish = [], inputs.read, build.finish
    monkeypatch.setattr(inputs, "read", lambda *given, **named: reads.append(1) or read(*given, **named))

    def stop(place, attributes):
        finish(place, attributes)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(build, "finish", stop)
        with pytest.raises(KeyboardInterrupt):
            run(crossed, out, client)
    assert len(reads) == 1
    stats = run(crossed, out, client).stats
    assert (stats.resumed, stats.copied, stats.computed) == (16, 6, 2)
    assert sorted(path.name for path in (out / "variants").iterdir()) == [
        "pools.window=10-seed=1", "pools.window=10-seed=2", "zarr.json",
    ]  # fmt: skip


def test_variants_share_fits_and_equal_separate_studies(client, tmp_path):
    series = pd.DataFrame({"time": np.arange(1, 31), "y": np.random.default_rng(0).normal(size=30)})
    experts = {
        "a": {"model": "regression"},
        "b": {"model": "regression", "lags": 2},
        "c": {"model": "regression", "window": 9},
    }
    tables = {
        "outcomes": {"path": series, "first_origin": 24},
        "pools": {"own": {"method": "global_opt", "experts": ["c"]}},
    }
    whole = Study(**tables, experts=experts, vary={"experts.b.lags": [3], "seed": [1], "leave_one_out": True})
    assert "Fits of built-in experts still to make: 28" in backtest.check(whole)
    assert run(whole, tmp_path / "out.zarr", client).fits.fitted == 4 * 7
    longer = Study(**tables, experts=experts | {"b": {"model": "regression", "lags": 3}})
    assert_same(variant(tmp_path / "out.zarr", "experts.b.lags=3"), backtest.run(longer, client=client))
    fewer = Study(outcomes=tables["outcomes"], experts={name: experts[name] for name in "ab"})
    assert_same(variant(tmp_path / "out.zarr", "without c"), backtest.run(fewer, client=client))


def test_a_target_that_fails_in_a_variant_keeps_the_finished_store(client, tmp_path):
    def fragile(problem, fail):
        if fail:
            raise ValueError("no")
        return Choice.of_weights(np.full(problem.present.shape, 1 / 3))

    backtest.register_method(Method("fragile", fragile, options={"fail": False}))
    out, pools = tmp_path / "out.zarr", {"methods": ["fragile"]}
    run(study(pools=pools), out, client)
    with pytest.raises(PartialError, match=r'variant "pools.fail=true", fragile') as raised:
        backtest.run(study(pools=pools, vary={"pools.fail": [True]}), out, client=client)
    assert "variants" not in backtest.open_results(out).attrs
    assert not backtest.open_results(raised.value.store).attrs["failed"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"pools.windw": [3]}, 'variant "pools.windw=3", pools: unknown key "windw". Did you mean "window"'),
        ({"pools.window": 3}, "needs a list"),
        ({"pools.window": [3, 3]}, "lists 3 twice"),
        ({"window": [3]}, "begins with its table"),
        ({"output.weights": [False]}, "cannot be varied"),
        ({"seed": list(range(40)), "pools.window": list(range(1, 40)), "cross": True}, "limit is 1,000"),
        ({"evaluation.start": [99]}, 'variant "evaluation.start=99", evaluation: the period from 99 has no data'),
        ({"covariates.path": ["lost.csv"]}, 'variant "covariates.path=lost.csv".*lost.csv'),
    ],
)
def test_a_bad_variant_is_refused_before_any_work(vary, message, tmp_path):
    with pytest.raises(InputError, match=message):
        backtest.run(study(vary=vary), tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_check_counts_the_variants_and_says_when_they_may_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(1000))
    with pytest.warns(BacktestWarning, match="may not fit"):
        said = backtest.check(study(vary={"seed": [1, 2]}), tmp_path / "new" / "out.zarr")
    assert "Variants: 3 (base, seed=1, seed=2)" in said
    assert "Backtests of all variants: 24." in said


@pytest.mark.parametrize("call", [backtest.run, backtest.check, backtest.audit, Study])
@pytest.mark.parametrize("guess", [FORECASTS, {"forecasts": FORECASTS}, "forecasts.csv"])
def test_a_wrong_first_guess_is_shown_the_right_call(call, guess):
    with pytest.raises(InputError, match=r"backtest\.Study\("):
        call(guess)
