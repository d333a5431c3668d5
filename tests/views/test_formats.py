"""Tables as text: full precision where programs read, and names that stay names."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.core.table_files import safe_csv
from backtest.errors import InputError
from backtest.views.formats import write_table


def written(frame, format):
    file = io.StringIO()
    write_table(frame, format, file)
    return file.getvalue()


def cells(frame):
    return list(csv.reader(io.StringIO(safe_csv(frame), newline="")))[1:]


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_csv_and_json_give_back_every_float_exactly(values):
    frame = pd.DataFrame({"pool": "a", "score": values})
    assert [float(row[1]) for row in cells(frame)] == values
    assert [float(row["score"]) for row in json.loads(written(frame, "json"))] == values


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
def test_any_name_stays_in_its_cell(name):
    [(text, score)] = cells(pd.DataFrame({"pool": ["a" + name], "score": [1.5]}))
    assert (text, score) == ("a" + name, "1.5")


@pytest.mark.parametrize("name", ["=SUM(A1)", "+1+1", "-2+3", "@risk", " =A1", "\t1"])
def test_a_spreadsheet_runs_no_name(name):
    assert cells(pd.DataFrame({"pool": [name], "target": "-1", "gain": [-2.5]})) == [["'" + name, "-1", "-2.5"]]


def test_gaps_are_blank_and_flags_are_true_or_false():
    frame = pd.DataFrame({"rank": pd.array([1, None]), "score": [np.nan, -np.inf], "lookahead": [True, False]})
    assert safe_csv(frame) == "rank,score,lookahead\n1,,true\n,-inf,false\n"
    assert json.loads(written(frame, "json")) == [
        {"rank": 1, "score": None, "lookahead": True},
        {"rank": None, "score": "-inf", "lookahead": False},
    ]


def test_markup_in_a_name_is_escaped():
    frame = pd.DataFrame({"pool": ["local_dm[macro]", "a|<b>\n[x](y)", r"\input{x}&50%"], "gain": [1.0, -2.0, -np.inf]})
    assert written(frame, "markdown").splitlines()[2:4] == [
        "| local_dm[macro] | 1.00 |",
        r"| a\|\<b\> [x]\(y) | -2.00 |",
    ]
    assert r"\textbackslash{}input\{x\}\&50\% & $-\infty$ \\" in written(frame, "latex")
    assert "\x1b" not in written(pd.DataFrame({"pool": ["\x1b[2J"]}), "table")


def test_an_unknown_format_is_refused_with_the_nearest():
    with pytest.raises(InputError, match='Did you mean "markdown"'):
        written(pd.DataFrame(), "markdwn")
