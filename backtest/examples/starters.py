"""Writes a working study to start from."""

import json
import os
import tomllib
from pathlib import Path

from backtest.core.files import expanded
from backtest.errors import InputError, join_names, suggest, warn
from backtest.examples.shipped import shipped
from backtest.examples.writing import write_new

EXAMPLES = ("demo", "simulation", "hub", "fred")
FETCHED = ("us-macro", "bikes")
FRED_FILE = "FRED-QD.csv"
FRED_PAGE = "https://www.stlouisfed.org/research/economists/mccracken/fred-databases"


def init(example: str, folder: str | os.PathLike[str], source: str | os.PathLike[str] | None = None) -> Path:
    """Write an example's study and data into a folder, and return the study file. No file there is replaced.

    `example` is "demo", "simulation", "hub" or "fred". For "fred", `source` is your FRED-QD file, which is copied. For
    "hub", it is your own hub's folder, which the study reads in place of a made-up one.
    """
    if example in FETCHED:
        raise InputError(f'the data of "{example}" do not ship with the package. Run: backtest fetch {example} DIR')
    if example not in EXAMPLES:
        raise InputError(f'there is no example "{example}". {suggest(example, EXAMPLES)}')
    if source is not None and example not in ("fred", "hub"):
        raise InputError(f'the example "{example}" brings its own data. Leave out --from.')
    root = write_new(folder, _files(example, None if source is None else expanded(source)))
    if example == "fred" and not (root / FRED_FILE).exists():
        warn(f"The study has no data yet. Save the quarterly file from {FRED_PAGE} as {root / FRED_FILE}")
    return root / "study.toml"


def _files(example: str, source: Path | None) -> dict[str, bytes]:
    files = shipped(example)
    if example == "simulation":
        from backtest.examples.two_regressions import sample_table

        return files | {"series.csv": sample_table()}
    if example == "fred" and source is not None:
        return files | {FRED_FILE: _fred_file(source, files["study.toml"])}
    if example == "hub" and source is not None:
        return {"study.toml": files["your-hub.toml"].replace(b'"FOLDER"', _hub_address(source))}
    if example == "hub":
        from backtest.examples.toy_hub import hub_files

        return {"study.toml": files["study.toml"]} | {f"hub/{name}": text for name, text in hub_files().items()}
    return files


def _fred_file(file: Path, study: bytes) -> bytes:
    from backtest.inputs.readers import read_table

    if not file.is_file():
        raise InputError(f"{file} is not a file. Download the quarterly file from {FRED_PAGE} and name it with --from.")
    targets, columns = tomllib.loads(study.decode())["outcomes"]["targets"], set(read_table(file).columns)
    absent = [name for name in targets if name not in columns]
    if "GDPC1" in absent:  # the monthly file, FRED-MD, has no GDP
        raise InputError(
            f"{file} is not FRED-QD: it lacks {join_names(absent, 3)}. Take the quarterly file at {FRED_PAGE}"
        )
    if absent:
        warn(f"This edition of FRED-QD lacks {join_names(absent)}. Take them out of study.toml before you run it.")
    return file.read_bytes()


def _hub_address(folder: Path) -> bytes:
    """The folder as a TOML string."""
    if not (folder / "hub-config" / "tasks.json").is_file():
        raise InputError(f"{folder} is not a hub: it has no hub-config/tasks.json. Name the hub's top folder.")
    return json.dumps(folder.resolve().as_posix(), ensure_ascii=False).encode(errors="replace")
