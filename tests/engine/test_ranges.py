"""A study that the workers read in ranges of series gives what it gives in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import InputError, Study
from backtest.engine import plan, ranges
from backtest.store import Results

pytestmark = pytest.mark.filterwarnings("ignore:No pool uses")

SETTINGS = {"pools": {"methods": ["equal", "local_blend"]}, "spaces": {"s": {"variables": ["level", "aisle"]}}}


@pytest.fixture(scope="module")
def tables():
    """Sixty series, window by window. Only a few have the third horizon, the model C, a slip or the aisle "toys"."""
    rng = np.random.default_rng(0)
    names = [f"item {number}" for number in range(60)]
    dates = pd.date_range("2022-01-01", periods=14, freq="MS")
    index = pd.MultiIndex.from_product([names, dates], names=["unique_id", "ds"])
    size = np.repeat(np.r_[np.full(41, 20), 5, 80, np.full(17, 20)], len(dates))
    outcomes = pd.DataFrame({"y": size * rng.lognormal(0, 0.1, len(index))}, index).reset_index()
    windows = [
        outcomes[outcomes.ds.isin(dates[at + 1 : at + 4])].assign(cutoff=dates[at]) for at in range(3, len(dates) - 3)
    ]
    cv = pd.concat(windows, ignore_index=True)
    cv = cv[(cv.ds < cv.cutoff + pd.Timedelta(days=70)) | cv.unique_id.isin(["item 27", "item 28"])]
    for model, spread in {"A": 0.1, "B": 0.2, "C": 0.3}.items():
        cv[model] = cv.y * rng.lognormal(0, spread, len(cv))
    cv["C"] = cv.C.where(cv.unique_id == "item 33")
    cv.loc[(cv.unique_id == "item 44") & (cv.ds == dates[-2]), "B"] *= 1e4
    aisle = np.where(outcomes.unique_id == "item 14", "toys", "food")
    return cv.drop(columns="y").reset_index(drop=True), outcomes, outcomes.drop(columns="y").assign(aisle=aisle)


@pytest.fixture(scope="module")
def in_memory(tables, client, tmp_path_factory):
    cv, outcomes, covariates = tables
    study = Study(forecasts=cv, outcomes=outcomes, covariates=covariates, **SETTINGS)
    return backtest.run(study, tmp_path_factory.mktemp("whole") / "out.zarr", client=client)


@pytest.fixture(autouse=True)
def small_ranges(monkeypatch, in_memory):
    for name, value in {"LARGE_ROWS": 100, "PIECE_ROWS": 400, "RANGE_ROWS": 300, "SAMPLE_SERIES": 2}.items():
        monkeypatch.setattr(ranges, name, value)
    monkeypatch.setattr(plan, "CHUNK_BYTES", 60_000)


def assert_same(found, expected):
    assert found.attrs["evaluation"] == expected.attrs["evaluation"]
    assert found.attrs["evaluation"]["scale"] == "relative"
    for name in ("target", "expert", "variable", "pool"):
        assert Results.of(found).labels(name) == Results.of(expected).labels(name)
    assert found["slip"].any()
    for name in ("slip", "outcome", "z", "loss", "weight", "expert_loss", "fingerprint"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)
    pd.testing.assert_frame_equal(backtest.export(found, "forecasts"), backtest.export(expected, "forecasts"))


def test_a_folder_of_parquet_files_gives_what_its_frame_gives(tables, in_memory, client, tmp_path, capsys):
    cv, outcomes, covariates = tables
    cv.assign(cutoff=cv.cutoff.dt.date).to_parquet(tmp_path / "cv", partition_cols=["cutoff"], index=False)
    outcomes.to_parquet(tmp_path / "y.parquet", row_group_size=200)
    covariates.to_csv(tmp_path / "x.csv", index=False)
    study = Study(forecasts=tmp_path / "cv", outcomes=tmp_path / "y.parquet", covariates=tmp_path / "x.csv", **SETTINGS)
    assert_same(backtest.run(study, tmp_path / "out.zarr", client=client), in_memory)
    assert not (tmp_path / "out.zarr.work").exists()
    capsys.readouterr()
    created = backtest.open_results(tmp_path / "out.zarr").attrs["created"]
    assert backtest.run(study, tmp_path / "out.zarr", client=client).attrs["created"] == created


def test_a_dask_frame_gives_what_its_frame_gives(tables, in_memory, client, tmp_path):
    cv, outcomes, covariates = tables
    lazy = dd.from_pandas(cv.sample(frac=1, random_state=0, ignore_index=True), npartitions=3)
    study = Study(forecasts=lazy, outcomes=dd.from_pandas(outcomes, npartitions=2), covariates=covariates, **SETTINGS)
    assert_same(backtest.run(study, tmp_path / "out.zarr", client=client), in_memory)


def test_a_bad_cell_is_named_by_its_row_in_the_file_and_nothing_is_left(tables, client, tmp_path):
    cv, outcomes, _ = tables
    bad = cv.astype({"A": str})
    bad.loc[900, "A"] = "many"
    bad.to_parquet(tmp_path / "cv.parquet", row_group_size=200)
    study = Study(forecasts={"path": tmp_path / "cv.parquet", "models": ["A", "B"]}, outcomes=outcomes)
    with pytest.raises(InputError, match=r"cv.parquet, row 901.*many"):
        backtest.run(study, tmp_path / "out.zarr", client=client)
    assert [path.name for path in tmp_path.iterdir()] == ["cv.parquet"]


def test_ranges_with_different_calendars_are_refused(client, tmp_path):
    months = pd.date_range("2022-01-01", periods=110, freq="MS")
    dates = {f"m{number}": months for number in range(9)} | {
        "m2x": pd.date_range("2022-01-03", periods=110, freq="W-MON")
    }
    rows = [pd.DataFrame({"unique_id": name, "ds": own[1:], "cutoff": own[:-1]}) for name, own in dates.items()]
    cv = pd.concat(rows, ignore_index=True)
    cv[["y", "A", "B"]] = np.random.default_rng(0).normal(10, 1, (len(cv), 3))
    with pytest.raises(InputError, match="ranges of series, which must have the same"):
        backtest.run(Study(forecasts=dd.from_pandas(cv, npartitions=2)), tmp_path / "out.zarr", client=client)


def test_one_name_among_numbered_series_makes_them_all_text(client, tmp_path):
    names = [*map(str, range(1, 90)), "44b"]
    index = pd.MultiIndex.from_product([names, range(5), [1, 2]], names=["unique_id", "cutoff", "ds"])
    cv = index.to_frame(index=False).eval("ds = ds + cutoff")
    cv[["y", "A", "B"]] = np.random.default_rng(0).normal(10, 1, (len(cv), 3))
    whole, in_ranges = (
        backtest.run(Study(forecasts=each, pools={"methods": ["equal"]}), client=client)
        for each in (cv, dd.from_pandas(cv, npartitions=2))
    )
    key = whole.attrs["target_columns"][0]
    assert in_ranges[key].values.tolist() == whole[key].values.tolist()
    assert "7" in whole[key]
