"""Headers, labels and probabilities are read as they are meant, or questioned."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from backtest.distributions import Kind
from backtest.errors import InputError
from backtest.inputs.sources import match_outcomes
from tests.inputs.tables import cases, entries, normals, read

LIBRARIES = Path(__file__).parent / "libraries"


def one(**columns):
    return pd.DataFrame(
        {"time": 1, "expert": "a", "outcome": 1.0, **columns}, range(max(map(np.size, columns.values())))
    )


def levels(headers, **keys):
    """The levels that are taken from these headers, and the warnings about them."""
    sources, warnings = read(
        {"path": one(**{name: n + 0.5 for n, name in enumerate(headers.split(","))}), "resolution": 0, **keys}
    )
    return sources.assumptions[-1].removeprefix("Quantile levels: ").removesuffix("."), warnings


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ("q5,q50,q95", "0.05, 0.5, 0.95"),
        ("q025,q25,q5,q75,q975", "0.025, 0.25, 0.5, 0.75, 0.975"),
        ("q0.5,q2.5,q50", "0.005, 0.025, 0.5"),
        ("q0.01,q0.05", "0.01, 0.05"),
        ("0.5%,1%", "0.005, 0.01"),
        ("q0.1,90%", "0.1, 0.9"),
        ("p10,median,p90", "0.1, 0.5, 0.9"),
        ("Lo 80,Point Forecast,Hi 80", "0.1, 0.5, 0.9"),
        ("lower_95,upper_95", "0.025, 0.975"),
        ("y_q0.10,y_median,y_q0.90", "0.1, 0.5, 0.9"),
    ],
)
def test_clear_headers_are_not_questioned(headers, expected):
    assert levels(headers) == (expected, "")


@pytest.mark.parametrize("headers", ["Q1,Q2,Q3", "q1,q5,q9", "q010,q050,q090", "q025,q5,q95,q975", "q1,q25,q5,q75,q9"])
def test_headers_with_two_readings_get_a_question_that_a_key_answers(headers):
    with pytest.raises(InputError, match=r"which quantiles are .* levels = \{"):
        levels(headers)
    stated = {name: (n + 1) / 8 for n, name in enumerate(headers.split(","))}
    assert levels(headers, levels=stated) == (", ".join(map(str, stated.values())), "")


def test_levels_in_one_tail_are_read_unless_they_merely_count():
    assert levels("p90,p95,p99") == ("0.9, 0.95, 0.99", "")
    with pytest.raises(InputError, match="which quantiles"):
        levels(",".join(f"q{number}" for number in range(1, 20)))


def test_levels_in_rows_may_be_written_as_headers_are():
    values = [1.0, 2.0, 4.0]
    assert entries(one(quantile=["10%", "median", "q0.9"], value=values)) == entries(
        one(quantile=[0.1, 0.5, 0.9], value=values)
    )


def test_unused_columns_are_named():
    outcomes = pd.DataFrame({"time": [1, 2], "target": "y", "value": 1.0, "released": 3})
    warnings = read(normals([1, 2], outcome=1.0, target="y", skew=0, note="x"), outcomes=outcomes)[1]
    assert "2 columns are not used: skew, note." in warnings
    assert "1 column is not used: released." in warnings


def test_an_unknown_layout_is_refused_with_a_row_and_no_guess():
    with pytest.raises(InputError, match="cells of row 1 are logscr = -1") as caught:
        read(one(logscr=-1))
    assert '"logscr"' not in str(caught.value)


@pytest.mark.parametrize(
    ("family", "names", "columns"),
    [
        ("normal", ["mu", "sigma"], ["mean", "sd"]),
        ("lognormal", ["mu", "sigma"], ["meanlog", "sdlog"]),
        (None, ["mean", "size"], ["mean", "size"]),
    ],
)
def test_parameters_may_take_a_row_each(family, names, columns):
    rows = one(parameter=names, prediction=[1.0, 2.0], family=[family] * 2)
    wide = one(**dict(zip(columns, [1.0, 2.0], strict=True)))
    assert read(rows)[0].forecasts.distributions.kind == read(wide)[0].forecasts.distributions.kind
    assert entries(rows) == entries(wide)


def test_each_expert_may_have_a_group_of_columns():
    long = normals([1, 2, 3])
    wide = long.pivot(index=["time", "outcome"], columns="expert", values=["mean", "sd"]).swaplevel(axis=1)
    assert entries(wide) == entries(wide.set_axis(["_".join(pair) for pair in wide], axis=1)) == entries(long)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_header_of_two_rows_is_read_from_a_file(suffix, tmp_path):
    frame = pd.DataFrame(
        np.arange(12.0).reshape(3, 4) + 0.5,
        pd.Index([1, 2, 3], name="time"),
        pd.MultiIndex.from_product([["a", "b"], [0.1, 0.9]]),
    )
    getattr(frame, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(tmp_path / f"f.{suffix}")
    found = entries(tmp_path / f"f.{suffix}")
    assert found == entries(frame)
    assert found[2, "b"][2:] == [0.1, 0.9, 10.5, 11.5]


@pytest.mark.parametrize(("chance", "outcome"), [(0.7, 1), ("70%", "Yes"), (70, True)])
def test_one_probability_is_that_of_an_event(chance, outcome):
    for section in (
        one(probability=chance, outcome=outcome),
        {"path": one(a=chance, outcome=outcome).drop(columns="expert"), "wide": "probability"},
    ):
        table = read(section)[0].forecasts
        assert table.distributions.log_score(table.cases.outcome) == pytest.approx(np.log(0.7))


@pytest.mark.parametrize("word", ["none", "None", "NA"])
def test_a_word_for_a_gap_may_be_a_category(word):
    table = read(one(category=[word, "some"], probability=[0.2, 0.8], outcome=word))[0].forecasts
    assert table.distributions.log_score(table.cases.outcome) == pytest.approx(np.log(0.2))


@pytest.mark.parametrize(
    ("given", "note"),
    [
        ([20, 30, 50], "as percentages"),
        ([0.333, 0.333, 0.333], "Rescaled"),
        ([33, 33, 33], "Rescaled"),
        ([0.17, 0.17, 0.67], "Rescaled"),
    ],
)
def test_percentages_and_rounded_answers_are_read_and_counted(given, note):
    table = one(category=list("xyz"), probability=given, outcome="x")
    assert entries(table)[0, "a"][3:] == pytest.approx(np.divide(given, sum(given)))
    assert note in read(table)[1]


def test_a_sum_that_rounding_cannot_explain_needs_the_key():
    table = one(category=list("xy"), probability=[0.495, 0.495], outcome="x")
    with pytest.raises(InputError, match=r"sum to 0\.99, .*rescale"):
        read(table)
    assert entries({"path": table, "rescale": True})[0, "a"][2:] == [0.5, 0.5]


def test_survey_bins_hold_both_their_ends():
    chance = [0.1, 0.2, 0.3, 0.4]
    edges = one(lower=[-np.inf, 0, 0.5, 1], upper=[0, 0.4, 0.9, np.inf], probability=chance, outcome=0.4)
    labels = one(category=["<0.0", "0.0-0.4", "0.5 to 0.9", ">=1.0"], probability=chance, outcome=0.4)
    assert entries(edges) == entries(labels) == {(0, "a"): [-np.inf, 0, 0.45, 0.95, 0, 0.45, 0.95, np.inf, *chance]}
    assert "Closed the gaps between the bins of 1 forecast" in read(edges)[1]
    assert read(labels.assign(outcome="0.0-0.4"))[0].forecasts.distributions.kind == Kind.CATEGORIES


def test_the_highest_bin_holds_its_upper_end_even_if_the_lowest_is_open():
    table = one(category=["<0.0", "0.0-0.4", "0.5-0.9"], probability=[0.2, 0.3, 0.5], outcome=0.93)
    assert entries(table)[0, "a"][:6] == [-np.inf, 0, 0.45, 0, 0.45, 0.95]


def test_a_bin_that_is_left_out_stays_a_gap():
    assert entries(one(lower=[0, 2], upper=[1, 3], probability=[0.5, 0.5]))[0, "a"][:4] == [0, 2, 1, 3]


def test_an_outcome_that_no_count_allows_is_named():
    assert "The outcome of target at 1 is -4, which no count" in read(one(rate=3, outcome=-4))[1]


def test_a_label_is_one_label_as_text_integer_or_float():
    tables = [
        normals([1, 2], name, target=label, outcome=np.nan) for name, label in zip("abc", ("07", 7, "7.0"), strict=True)
    ]
    sources, warnings = read(
        {"path": tables, "include": {"target": [7]}}, outcomes=pd.DataFrame({"time": [1, 2], "7": [5, 6], "8": 0})
    )
    assert sources.targets.labels == ("07",)
    assert match_outcomes(sources, sources.targets, sources.forecasts.cases).latest.tolist() == [5, 6]
    assert "respelled 2 labels" in warnings


def test_two_spellings_that_one_expert_uses_at_one_time_are_two_targets():
    sources, warnings = read(pd.concat(normals([1, 2], target=label) for label in ("07", "7")))
    assert sources.targets.labels == ("07", "7")
    assert '"07" and "7" count as two targets' in warnings


@pytest.mark.parametrize(
    ("name", "model", "count"), [("statsforecast", "SeasonalNaive", 3), ("mlforecast", "Ridge", 5)]
)
def test_nixtlas_cross_validation_is_read_as_it_is_written(name, model, count):
    frame = pd.read_csv(LIBRARIES / f"{name}.csv")
    sources, warnings = read({"path": LIBRARIES / f"{name}.csv", "resolution": 0})
    table, row = sources.forecasts, frame.iloc[0]
    first = np.flatnonzero((table.case == 0) & (table.expert == table.experts.index(model)))
    assert warnings == ""
    assert cases(frame)[0][1:] == (row.ds, row.cutoff)
    assert table.distributions[first].quantile([0.1, 0.5, 0.9]).tolist() == [
        pytest.approx(row[[f"{model}-lo-80", model, f"{model}-hi-80"]].tolist())
    ]
    assert (table.mean[first].item(), table.cases.outcome[0], table.distributions.size[first].item()) == (
        row[model],
        row.y,
        2 + 2 * count,
    )


def test_the_output_of_forecast_continues_that_of_cross_validation():
    frames = [pd.read_csv(LIBRARIES / f"statsforecast{end}.csv") for end in ("", "-next")]
    assert cases(frames) == cases(pd.concat(frames))
    assert cases(frames)[-1] == ("south/2", "2022-02-01", "2021-12-01")


def test_any_table_with_arrows_stream_interface_is_read():
    table = pa.ipc.open_file(LIBRARIES / "statsforecast-polars.arrow").read_all()

    class Frame:
        def __arrow_c_stream__(self, requested_schema=None):
            return table.__arrow_c_stream__(requested_schema)

    assert entries(Frame()) == entries(table) == entries(LIBRARIES / "statsforecast-polars.arrow")
    assert entries(Frame())[0, "Naive"] == [pytest.approx(table["Naive"][0].as_py())]


@pytest.mark.parametrize("name", ["quantiles.csv", "interval.csv", "panel.csv", "panel.parquet"])
def test_sktimes_frames_are_read_as_they_are_written(name):
    section = {"path": {"naive": LIBRARIES / f"sktime-{name}"}}
    table = read(section)[0].forecasts
    assert (table.experts, cases(section)[0][1]) == (("naive",), "2021-10")
    assert table.targets.labels == (("north", "south") if "panel" in name else ("target",))
    assert table.distributions.quantile([0.1, 0.9])[0] == pytest.approx([43.211, 48.589], abs=1e-3)


def test_sktimes_frames_may_be_stacked_by_model_and_cutoff():
    frame = pd.read_parquet(LIBRARIES / "sktime-panel.parquet").loc["north"].rename_axis(None)
    stacked = pd.concat({(model, pd.Period("2021-09")): frame for model in "ab"}, names=["model", "cutoff"])
    assert cases(stacked)[-1] == ("target", "2021-12", "2021-09")


def test_data_is_another_name_for_path():
    assert cases({"data": normals([1, 2]), "experts": ["a"]}) == cases(normals([1, 2]))
