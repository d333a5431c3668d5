"""Writes a working study to start from."""

import os
import tomllib
from pathlib import Path

from backtest.core.files import expanded
from backtest.errors import InputError, join_names, suggest, warn
from backtest.examples.shipped import shipped
from backtest.examples.writing import write_new

EXAMPLES = ("demo", "shops", "simulation", "robustness", "hub", "fred")
FETCHED = ("us-macro", "bikes")
FRED_FILE = "FRED-QD.csv"
FRED_PAGE = "https://www.stlouisfed.org/research/economists/mccracken/fred-databases"


def init(
    example: str | None = None,
    folder: str | os.PathLike[str] = ".",
    source: str | os.PathLike[str] | None = None,
    *,
    horizon: int | str | None = None,
) -> Path:
    """Write an example study, or one that suits your own data, and return its path. No file is replaced.

    Parameters
    ----------
    example
        "demo", "shops", "simulation", "robustness", "hub" or "fred". Leave it out for a study of your own data.
    source
        Your table of forecasts, folder of tables or hub, which the study reads in place. What was assumed about it
        stands in the comments at the top of the study. For "fred", it is your FRED-QD file, which is copied.
    horizon
        How many periods ahead your forecasts were made, for a table that does not say.

    Examples
    --------
    >>> backtest.init("demo", "example").name
    'study.toml'
    >>> pd.DataFrame({"time": [1, 2, 3], "outcome": [5, 7, 9], "a": [5, 6, 9], "b": [4, 7, 8]}).to_csv("mine.csv")
    >>> backtest.Study.from_toml(backtest.init(folder="mine", source="mine.csv", horizon=1)).forecasts.wide
    'point'
    """
    if source is not None and example in (None, "hub"):
        if example and not (expanded(source) / "hub-config" / "tasks.json").is_file():
            raise InputError(f"{source} is not a hub: it has no hub-config/tasks.json. Name the hub's top folder.")
        return init_from(expanded(source), expanded(folder), horizon)[0]
    if example is None:
        raise InputError(f"name an example ({join_names(EXAMPLES)}), or your own data with --from.")
    if example in FETCHED:
        raise InputError(f'the data of "{example}" do not ship with the package. Run: backtest fetch {example} DIR')
    if example not in EXAMPLES:
        raise InputError(f'there is no example "{example}". {suggest(example, EXAMPLES)}')
    if source is not None and example != "fred":
        raise InputError(f'the example "{example}" brings its own data. Leave out --from.')
    root = write_new(folder, _files(example, None if source is None else expanded(source)))
    if example == "fred" and not (root / FRED_FILE).exists():
        warn(f"The study has no data yet. Save the quarterly file from {FRED_PAGE} as {root / FRED_FILE}")
    return root / "study.toml"


def init_from(source: Path, folder: Path, horizon: int | str | None = None) -> tuple[Path, list[str]]:
    """Write the study that suits a user's data. Returns its file, and what was assumed."""
    from backtest.inputs.drafting import draft_study
    from backtest.inputs.layouts.timing import UnknownHorizonError
    from backtest.store.cache import Cache
    from backtest.store.paths import StorePath

    cache = Cache.of_parsed_files(StorePath.of(folder / "study.zarr.parsed"))  # where the first run looks
    draft = draft_study(source, folder, cache, horizon)
    if isinstance(draft.question, UnknownHorizonError):  # the same command with --horizon must find the folder free
        raise draft.question
    study = write_new(folder, {"study.toml": draft.text().encode(errors="replace")}) / "study.toml"
    if draft.question is not None:
        raise InputError(f"{draft.question} The rest of the study is written: settle this in {study}")
    return study, draft.assumptions


def _files(example: str, source: Path | None) -> dict[str, bytes]:
    files = shipped(example)
    if example == "robustness":
        return shipped("demo") | files
    if example == "shops":
        from backtest.examples.toy_shops import shop_files

        return files | shop_files()
    if example == "simulation":
        from backtest.examples.two_regressions import sample_table

        return files | {"series.csv": sample_table()}
    if example == "fred" and source is not None:
        return files | {FRED_FILE: _fred_file(source, files["study.toml"])}
    if example == "hub":
        from backtest.examples.toy_hub import hub_files

        return {"study.toml": files["study.toml"]} | {f"hub/{name}": text for name, text in hub_files().items()}
    return files


def _fred_file(file: Path, study: bytes) -> bytes:
    from backtest.inputs.readers import read_table

    if not file.is_file():
        raise InputError(f"{file} is not a file. Download the quarterly file from {FRED_PAGE} and name it with --from.")
    targets = tomllib.loads(study.decode())["outcomes"]["targets"]
    columns = set(read_table(file).columns)
    absent = [name for name in targets if name not in columns]
    if "GDPC1" in absent:  # the monthly file, FRED-MD, has no GDP
        raise InputError(
            f"{file} is not FRED-QD: it lacks {join_names(absent, 3)}. Take the quarterly file at {FRED_PAGE}"
        )
    if absent:
        warn(f"This edition of FRED-QD lacks {join_names(absent)}. Take them out of study.toml before you run it.")
    return file.read_bytes()
