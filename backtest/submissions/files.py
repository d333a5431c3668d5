"""A round's model output, and the files that a hub takes it and its metadata in."""

import hashlib
import io
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from backtest._version import __version__
from backtest.core.files import expanded, file_digest, replacing, write_bytes
from backtest.core.table_files import write_csv
from backtest.errors import BacktestError, InputError, join_names, warn
from backtest.hub.config import NA, Config
from backtest.hub.models import SIGNATURE

MODEL = "backtest-pool"
_MODEL = re.compile(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+")
_FILE_NAME = r"-[A-Za-z0-9_]+-[A-Za-z0-9_]+(\.(snappy|gzip|gz|brotli|zstd|lz4))?"  # what a hub takes after the round
_ROUND = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]*")
_FORMATS = ("csv", "parquet", "arrow")  # the first that a hub takes is written


@dataclass(frozen=True, eq=False)
class Submission:
    """One round's model output, already checked against the hub's configuration.

    Attributes
    ----------
    round : str
        The round's id.
    table : pandas.DataFrame
        The rows. Every column but ``value`` is text, and None stands for NA.
    notes : tuple of str
        Remarks on the pool and the store.
    pool : str
        The pool, benchmark or expert whose forecasts these are.
    members : tuple of str
        The pooled experts who forecast in this round.

    Examples
    --------
    >>> found = backtest.submission(results, "equal")
    >>> list(found.table.columns)
    ['origin_date', 'target', 'target_end_date', 'output_type', 'output_type_id', 'value']
    """

    round: str
    table: pd.DataFrame
    notes: tuple[str, ...]
    pool: str
    members: tuple[str, ...]
    config: Config = field(repr=False)

    def as_text(self) -> pd.DataFrame:
        """The table as a CSV file holds it, with NA for a gap."""
        return self.table.astype(object).where(self.table.notna(), NA).astype({"value": float})

    def to_csv(self) -> str:
        """The text of the CSV file."""
        table = self.as_text()
        if self.config.admin.name:  # a hub's ids must stay as it spells them, also those such as "+x"
            values = pa.array(table["value"]).cast(pa.string()).to_pylist()
            return str(table.assign(value=values).to_csv(index=False, lineterminator="\n"))
        text = io.StringIO()
        write_csv(table, text)
        return text.getvalue()

    def write(self, out: str | Path, model: str = MODEL, *, force: bool = False) -> Path:
        """Write the submission to a file.

        Parameters
        ----------
        out : str or Path
            A hub's model-output folder, which gets ``MODEL/ROUND-MODEL.csv``, or a Parquet or Arrow file if the hub
            takes no CSV. A path that ends in .csv, .parquet or .arrow is written as named, with a warning if the hub
            would reject that name.
        model : str
            The name under which the pool is submitted, as ``TEAM-MODEL``.
        force : bool
            Replace a file that is there, even if it is not a submission that was written on this machine.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> backtest.submission(results, "equal").write("model-output", "team-pool").parent.name
        'team-pool'
        """
        path = Path(out)
        _require_model_name(model)
        if path.suffix.lower()[1:] not in _FORMATS:
            if not _ROUND.fullmatch(self.round):
                raise InputError(f'The round "{self.round}" cannot be part of a file\'s name. Give --out a .csv file.')
            taken = self.config.file_formats(self.round)
            path = path / model / f"{self.round}-{model}.{next((name for name in _FORMATS if name in taken), 'csv')}"
        content = self._encoded(path.suffix.lower())
        digest = hashlib.sha256(content).hexdigest()

        def is_ours(old: Path) -> bool:
            found = file_digest(old)
            return found == digest or _receipt(found).exists()

        with replacing(path, force=force, is_ours=is_ours) as file:
            file.write_bytes(content)
        with suppress(BacktestError):  # without a receipt, the next replacement asks for --force
            write_bytes(_receipt(digest), b"")
        if self.config.admin.name:
            self._warn_of_place(path)
        return path

    def _encoded(self, ending: str) -> bytes:
        if ending == ".csv":
            return self.to_csv().encode()
        import pyarrow.feather
        import pyarrow.parquet

        write = pyarrow.parquet.write_table if ending == ".parquet" else pyarrow.feather.write_feather
        file = io.BytesIO()
        write(self._typed(), file)
        return file.getvalue()

    def write_metadata(self, out: str | Path, model: str = MODEL) -> Path:
        """Write the model's metadata file, unless it is there already.

        Properties that the hub requires and that only the team can give, such as the licence, are named in a warning.

        Parameters
        ----------
        out : str or Path
            A hub's model-metadata folder, or a .yml file.
        model : str
            The name under which the pool is submitted, as ``TEAM-MODEL``.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> backtest.submission(results, "equal").write_metadata("model-metadata", "team-pool").name
        'team-pool.yml'
        """
        _require_model_name(model)
        named = Path(out).suffix.lower() in (".yml", ".yaml")
        paths = [Path(out)] if named else [Path(out) / f"{model}{ending}" for ending in (".yml", ".yaml")]
        for path in paths:
            if path.exists():
                return path
        text, lacking = _metadata_text(model, self.pool, self.config.metadata_schema)
        write_bytes(paths[0], text.encode())
        if lacking:
            warn(f"The hub will reject {paths[0]} until you fill in {join_names(lacking, 30)}.")
        return paths[0]

    def _typed(self) -> pa.Table:
        """The table with the column types that the hub's configuration implies."""
        schema = self.config.schema_of_files()
        columns = {}
        for name, column in self.table.items():
            cells = column.astype(object).where(column.notna(), None).tolist()
            wanted = schema.field(name).type
            try:
                if pa.types.is_date(wanted):
                    cells = [cell and date.fromisoformat(cell) for cell in cells]
                columns[name] = pa.array(cells).cast(wanted)
            except (ValueError, pa.ArrowException) as error:
                raise InputError(f"The hub wants {name} as {wanted}, which it cannot be: {error}.") from None
        return pa.table(columns)

    def _warn_of_place(self, path: Path) -> None:
        taken = self.config.file_formats(self.round)
        others = sorted(filter(Path.exists, {path.with_suffix(f".{name}") for name in _FORMATS} - {path}))
        if path.suffix[1:] not in taken:
            warn(f"The hub would reject the name {path.name}: it takes only {join_names(taken)} files.")
        elif not re.fullmatch(re.escape(self.round) + _FILE_NAME, path.stem):
            warn(
                f"The hub would reject the name {path.name}: it takes only names such as "
                f"{self.round}-TEAM-MODEL{path.suffix}, in letters, digits and underscores."
            )
        elif others:
            warn(f"The hub takes one file for each model and round. Remove {others[0]}.")
        model = path.stem.removeprefix(f"{self.round}-")
        if model in self.members and model != self.pool:
            warn(
                f"{model} is a member of the pool that is submitted under its name, so the pool feeds on itself. "
                "List it in benchmarks under [forecasts], and run again."
            )


def _receipt(digest: str) -> Path:
    """An empty file that marks a submission as ours. A hub allows no such mark in the file or beside it."""
    return expanded(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "pool-backtest" / "submissions" / digest


def _require_model_name(model: str) -> None:
    if not _MODEL.fullmatch(model):
        raise InputError(
            f'"{model}" cannot name a model. Write TEAM-MODEL in letters, digits and underscores, such as {MODEL}.'
        )


def _metadata_text(model: str, pool: str, schema: dict[str, Any]) -> tuple[str, list[str]]:
    """The metadata file of a submitted pool, and the properties that the hub's schema requires and we cannot know."""
    import yaml

    team, _, name = model.partition("-")
    known = {
        "team_name": team,
        "team_abbr": team,
        "model_name": name,
        "model_abbr": name,
        "model_id": model,
        "model_version": __version__,
        "designated_model": False,
        "data_inputs": "The forecasts of the hub's other models, and its target data.",
        "methods": f"{SIGNATURE}: the pool {pool} of the hub's other models.",
        "methods_long": f"{SIGNATURE}. The pool {pool} combines the forecasts that the hub's other models submit for "
        "the same round. Any weights rest only on outcomes that were known when the round closed.",
        "ensemble_of_models": True,
        "ensemble_of_hub_models": True,
    }
    listed = schema.get("properties") or known.keys() - {"model_id"}
    given = {key: value for key, value in known.items() if key in listed}
    lacking = [" ".join(str(key).split()) for key in schema.get("required") or () if key not in given]
    text = yaml.safe_dump(given, sort_keys=False, allow_unicode=True, width=120)
    return f"# {SIGNATURE}\n{text}" + "".join(f"# {key}:\n" for key in lacking), lacking
