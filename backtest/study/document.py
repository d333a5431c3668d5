"""Reads a study file's text, and words what is wrong with its contents."""

import json
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from backtest.errors import InputError, suggest

MAX_BYTES = 5_000_000
_DATA_SUFFIXES = (".csv", ".tsv", ".parquet", ".feather", ".xlsx", ".xls", ".rds", ".rdata", ".nc", ".gz")


def to_text(raw: bytes) -> str:
    """Bytes in UTF-8, UTF-16 or Windows-1252 as text.

    The encodings are tried in order, since statistical detectors misread short files with few accented letters.
    """
    from bs4.dammit import UnicodeDammit

    return UnicodeDammit(raw or b"\n", user_encodings=[json.detect_encoding(raw), "cp1252"]).unicode_markup or ""


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, whichever way its editor encoded it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the study file, such as {path / 'study.toml'}.")
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise InputError(
            f"{path} is a data file, and a study file is needed here. `backtest init --from {path} DIR` writes one. "
            f'In Python, pass backtest.Study(forecasts="{path.as_posix()}").'
        )
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such study file. `backtest init demo DIR` writes one.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB, the limit for a study file. Is it a data file?")
    try:
        return tomllib.loads(to_text(raw).replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "Put text and times in straight quotes, and write paths with forward slashes."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def explain(error: ValidationError, given: dict[str, Any], name: str) -> str:
    """One message for the first fault: the file, the key, the cause and the remedy."""
    faults = error.errors(include_url=False)
    keys = _keys(faults[0]["loc"], given)
    # A value that fits no member of a union fails once a member; the deepest failure says the most.
    rivals = [fault for fault in faults if _keys(fault["loc"], given)[: len(keys)] == keys]
    fault = max(rivals, key=lambda fault: (len(_keys(fault["loc"], given)), fault["type"] == "value_error"))
    keys = _keys(fault["loc"], given)
    value = fault["input"]
    shown = f'"{value}"' if isinstance(value, str) else repr(value)[:60]
    if fault["type"] == "missing":
        cause = f'the key "{fault["loc"][-1]}" is missing. Add it.'
    elif fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "literal_error":
        choices = [choice.strip("' ") for choice in fault["ctx"]["expected"].replace(" or ", ", ").split(", ")]
        cause = f"{shown} is not known. {suggest(str(value), choices)}"
    elif fault["type"] in ("model_type", "dict_type"):
        cause = f"{shown} should be a table of keys."
    else:
        cause = f"{shown} is not allowed. {fault['msg'].replace('Input should', 'It should')}."
    return f"{name}, {'.'.join(keys)}: {cause}" if keys else f"{name}: {cause}"


def _keys(location: tuple[int | str, ...], given: Any) -> list[str]:
    """The steps of an error's location that the user wrote, without pydantic's names for union members."""
    keys = []
    for step in location:
        if isinstance(given, dict) and step in given:
            keys.append(str(step))
            given = given[step]
    return keys
