"""Every format, and files as people save them, give the clean file's result."""

import bz2
import datetime as dt
import gzip
import json
import tracemalloc
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata

from backtest import inputs
from backtest.core.times import format_times
from backtest.errors import InputError
from backtest.inputs import limits
from backtest.study import Study
from tests.inputs.studies import aligned, assert_same, quarters, said, scores, space

CLEAN = """time,expert,log_score,outcome
2010Q1,ar,-1.25,1200.5
2010Q1,Müller,-inf,1200.5
2010Q2,ar,-0.5,1300
2010Q2,Müller,,1300
2010Q3,ar,-2.125,900.25
2010Q3,Müller,0.75,900.25
"""
LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-16, big end first": b"\xfe\xff" + CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.replace(",", "\t").encode()),
    "quick bzip2": bz2.compress(CLEAN.encode(), compresslevel=1),
    "comment line": CLEAN.replace("2010Q2,ar", "# revised in May\n2010Q2,ar"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("1300", "1.300"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1300", '"1,300"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "sep line with a rare separator": "sep=^\n" + SEMICOLONS.replace(";", "^"),
    "long preamble": "# made by a, b and c\n" * 35 + SEMICOLONS,
    "title rows": "Scores, as of May\n,,,\n\n" + CLEAN,
    "note below": CLEAN + "\nSource: our own models\n",
    "blank rows and columns": "\n,,,,,\n".join(f",{line}," for line in LINES),
    "headers": CLEAN.replace(LINES[0], " Time , EXPERT,Log Score,Outcome "),
    "spaces": CLEAN.replace(",", " , "),
    "write.csv": "\n".join(f'"{number or ""}",{line}' for number, line in enumerate(LINES)),
    "write.table": "\n".join([LINES[0], *(f"{number},{line}" for number, line in enumerate(LINES[1:], 1))]),
    "NA and -Inf": CLEAN.replace(",,", ",NA,").replace("-inf", "-Inf"),
    "minus signs": CLEAN.replace("-", "−"),
    "quarters": CLEAN.replace("2010Q1", "2010 Q1").replace("2010Q2", "2010:Q2").replace("2010Q3", "Q3 2010"),
    "separate accents": CLEAN.replace("ü", unicodedata.normalize("NFD", "ü"), 1),
    "padded with NUL": CLEAN + "\n" * 60 + LINES[1].replace("ar", "ar\0\0"),
    "header repeated": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "duplicate row": CLEAN + LINES[1],
    "reversed": "\n".join([LINES[0], *LINES[:0:-1]]),
}


def saved(folder, contents, name="forecasts.csv"):
    (folder / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return folder / name


@pytest.fixture
def clean(tmp_path):
    return aligned(forecasts=saved(tmp_path, CLEAN, "clean.csv"))


@pytest.fixture
def frame(tmp_path):
    return pd.read_csv(saved(tmp_path, CLEAN, "clean.csv"))


def test_the_clean_file_is_read_as_written(clean):
    assert clean.experts == ("Müller", "ar")
    np.testing.assert_array_equal(clean.expert_score[0], [[-np.inf, -1.25], [np.nan, -0.5], [0.75, -2.125]])
    assert clean.outcome.tolist() == [[1200.5, 1300, 900.25]]


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(how, tmp_path, clean):
    assert_same(aligned(forecasts=saved(tmp_path, SAVED[how])), clean)


def test_duplicates_are_counted_in_a_warning(tmp_path):
    assert "Ignored 1 row: an exact duplicate" in said(forecasts=saved(tmp_path, SAVED["duplicate row"]))


def test_a_label_that_begins_like_a_comment_is_data_and_comments_are_counted(tmp_path):
    path = saved(tmp_path, "target,time,expert,log_score\ndeaths,1,a,-1\n# checked\n# of cases,1,a,-2\n")
    assert aligned(forecasts=path).targets == ("# of cases", "deaths")
    assert "ignored 1 line of comment (first: row 3)" in said(forecasts=path)


WRITERS = {
    "f.parquet": lambda frame, path: frame.to_parquet(path),
    "f.arrow": lambda frame, path: frame.to_feather(path),
    "f.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "f.rds": lambda frame, path: rdata.write_rds(path, frame.astype({"time": object, "expert": "category"})),
    "f.RData": lambda frame, path: rdata.write_rda(path, {"f": frame.astype({"time": object, "expert": "category"})}),
    "f.nc": lambda frame, path: frame.set_index(["time", "expert"]).to_xarray().to_netcdf(path, engine="h5netcdf"),
    "f.zarr": lambda frame, path: frame.set_index(["time", "expert"]).to_xarray().to_zarr(path, consolidated=False),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_result(name, frame, clean, tmp_path):
    WRITERS[name](frame, tmp_path / name)
    assert_same(aligned(forecasts=tmp_path / name), clean)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "f.zarr"])
def test_a_truncated_file_is_refused_by_name(name, frame, tmp_path):
    WRITERS[name](frame, tmp_path / name)
    with pytest.raises(InputError, match=name):
        aligned(forecasts=saved(tmp_path, (tmp_path / name).read_bytes()[:120], name))


def test_a_pickled_zarr_array_is_refused_unread(frame, tmp_path):
    data = frame.set_index(["time", "expert"]).to_xarray()
    data.to_zarr(tmp_path / "f.zarr", zarr_format=2, consolidated=False)
    assert aligned(forecasts=tmp_path / "f.zarr").experts == ("Müller", "ar")
    metadata = tmp_path / "f.zarr" / "expert" / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match='"expert" is pickled'):
        aligned(forecasts=tmp_path / "f.zarr")


def test_pandas_and_xarray_objects_are_tables(frame, clean):
    indexed = frame.assign(time=pd.PeriodIndex(frame.time, freq="Q")).set_index(["time", "expert"])
    for data in (frame, indexed, frame.set_index(["time", "expert"]).to_xarray()):
        assert_same(aligned(forecasts=data), clean)


def test_an_index_of_dates_is_the_time_even_beside_a_month_column(tmp_path):
    days = pd.date_range("2020-01-30", periods=4)
    covariates = pd.DataFrame({"month": days.month, "wet": [True, False, True, True]}, index=days)
    covariates.to_csv(tmp_path / "c.csv")
    for data in (covariates, tmp_path / "c.csv"):
        result = aligned(forecasts=scores(days), covariates=data, spaces=space("month", "wet", known_in_advance=True))
        assert result.z[0].tolist() == [[1, 1], [1, 0], [2, 1], [2, 1]]


def test_a_glob_takes_each_experts_name_from_its_file(frame, clean, tmp_path):
    folder = tmp_path / "runs [1]"
    folder.mkdir()
    for name, rows in frame.groupby("expert"):
        rows.drop(columns="expert").to_csv(folder / f"{name}.csv.gz", index=False)
    study = Study.from_toml(saved(folder, '[forecasts]\npath = "*.csv.gz"\nhorizon = 1', "study.toml"))
    assert_same(inputs.align(study, inputs.read(study)), clean)


def test_excel_dates_are_dates_as_cells_and_as_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["read me first"])
    sheet = book.create_sheet("data")
    for row in (["Date", "x"], [dt.datetime(2010, 1, 1), "1.234,5"], [dt.datetime(2010, 1, 2), 0.125]):
        sheet.append(row)
    book.save(tmp_path / "c.xlsx")
    result = aligned(forecasts=scores([40180, 40181]), covariates=tmp_path / "c.xlsx", spaces=space("x"))
    assert format_times(result.times, result.time_kind) == ["2010-01-02", "2010-01-03"]
    assert result.z.ravel().tolist() == [1234.5, 0.125]


def test_a_formula_without_a_saved_value_is_not_taken_for_a_gap(tmp_path):
    scores(quarters(2)).assign(log_score="=LN(0.5)").to_excel(tmp_path / "f.xlsx", index=False, engine="openpyxl")
    with pytest.raises(InputError, match="row 2: the formula =LN"):
        aligned(forecasts=tmp_path / "f.xlsx")


def test_ambiguous_days_and_months_name_the_key_that_settles_them():
    table = scores(["01/02/2020", "02/02/2020"])
    with pytest.raises(InputError, match=r"row 1: .*ambiguous.*date_order"):
        aligned(forecasts=table)
    result = aligned(forecasts={"path": table, "date_order": "dmy"})
    assert format_times(result.times, "date") == ["2020-02-01", "2020-02-02"]


@pytest.mark.parametrize(("number", "decimal"), [("1.500", ","), ("1,500", ".")])
def test_a_mark_that_may_group_thousands_is_not_guessed(number, decimal, tmp_path):
    path = saved(tmp_path, f"time;expert;log_score;outcome\n1;a;-1;{number}\n")
    with pytest.raises(InputError, match=r"row 2: outcome .*ambiguous.*decimal"):
        aligned(forecasts=path)
    assert aligned(forecasts={"path": path, "decimal": decimal}).outcome.item() == 1500


def test_an_error_gives_the_line_of_the_file(tmp_path):
    with pytest.raises(InputError, match=r'row 9: log_score is "n/a\?", which is not a number'):
        aligned(forecasts=saved(tmp_path, "Title\n\n" + CLEAN.replace("2010Q3,ar,-2.125", "\n2010Q3,ar,n/a?")))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        (LINES[0], "no rows"),
        (CLEAN.replace("-0.5", "-0,5"), "row 4 has 5 cells"),
        (CLEAN.replace("ar,-0.5", '"ar,-0.5'), "row 4: a quotation mark"),
        (CLEAN.replace("outcome", "log_score"), 'two columns named "log_score"'),
        (bytes(range(256)), "not text"),
        (CLEAN + "Total,,-2.4,\n", "row 8"),
    ],
)
def test_a_broken_file_is_refused(contents, message, tmp_path):
    with pytest.raises(InputError, match=message):
        aligned(forecasts=saved(tmp_path, contents))


def test_a_packed_file_past_the_limit_is_refused_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 200_000_000)
    path = saved(tmp_path, gzip.compress(b"0" * 10_000_000) * 21)
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to over"):
        inputs.read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000_000


def test_input_past_a_limit_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)  # sparse
    with pytest.raises(InputError, match="the limit is 2,000,000,000"):
        aligned(forecasts=tmp_path / "huge.csv")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to over"):
        aligned(forecasts=saved(tmp_path, gzip.compress(b"0" * 20_000)))
