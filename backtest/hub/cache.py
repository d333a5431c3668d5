"""Keeps parsed files of model output as Arrow files, so that an unchanged one is parsed only once."""

import json
import time
import zlib
from contextlib import suppress
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from backtest.core.digests import digest
from backtest.core.files import write_bytes
from backtest.distributions import Distributions
from backtest.errors import BacktestError
from backtest.hub.faults import Fault
from backtest.hub.parsing import Findings, ModelFile, Parser
from backtest.inputs.labels import Labels
from backtest.inputs.layouts.rows import ForecastRows, RowKeys

Parsed = tuple[pa.Table | None, Findings]  # a row for each forecast of a file, if it has any

# These keys of [forecasts] choose files or act after parsing, so they can change without making an entry stale.
_LATER_KEYS = {"hub", "models", "exclude_models", "exclude_files", "benchmarks", "min_members", "floor", "rivals"}
_UNUSED_SECONDS = 30 * 86_400


class ParseCache:
    """A folder of entries, each named for a file's name and contents, the study's filters and the code that read it.

    A hub adds dates to `tasks.json` all season. So an entry does not depend on the whole configuration, only on what
    that says about the values in its file.
    """

    def __init__(self, folder: Path, parser: Parser) -> None:
        config = parser.config
        self._folder, self._config = folder, config
        columns = (config.columns, config.date_columns, config.time_column, config.series_columns)
        section = parser.section.model_dump_json(exclude=_LATER_KEYS)
        self._settings = digest(
            _code(), section, columns, sorted(config.derived_columns), parser.points, parser.categories
        )
        self._rounds = [
            each.model_dump_json(exclude={"model_tasks": {"__all__": {"task_ids"}}}) for each in config.rounds
        ]
        self._unused = {path.name.partition("-")[0]: path for path in folder.glob("*-*.arrow")}

    def get(self, file: ModelFile, contents: str) -> Parsed | None:
        """The entry for a file whose bytes have this hash, if there is a sound one."""
        if (path := self._unused.pop(key := self._key(file, contents), None)) is None:
            return None
        with suppress(OSError, pa.ArrowException):
            if path.name == _name(key, raw := path.read_bytes()):
                table = pa.ipc.open_file(raw, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
                stored = json.loads(table.schema.metadata[b"findings"])
                findings = Findings(**stored | {"faults": [Fault(*fault) for fault in stored["faults"]]})
                if table.schema.metadata[b"rules"].decode() == self._rules(file, findings):
                    return table.replace_schema_metadata() if len(table) else None, findings
            path.unlink()
        return None

    def put(self, file: ModelFile, contents: str, parsed: Parsed) -> None:
        """Keep an entry. A folder that cannot be written only costs time."""
        table, findings = parsed
        if any(fault.rule == "file" for fault in findings.faults):  # the cause may lie outside the file
            return
        notes = {"findings": json.dumps(asdict(findings)), "rules": self._rules(file, findings)}
        table, sink = (pa.table({}) if table is None else table).replace_schema_metadata(notes), pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_file(sink, table.schema, options=options) as writer:
            writer.write_table(table)
        raw = sink.getvalue().to_pybytes()
        with suppress(BacktestError):
            write_bytes(self._folder / _name(self._key(file, contents), raw), raw)

    def prune(self) -> None:
        """Remove the old entries that were not asked for."""
        for path in self._unused.values():
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > _UNUSED_SECONDS:
                    path.unlink()

    def _key(self, file: ModelFile, contents: str) -> str:
        return digest(self._settings, file.model, file.name, contents).hex()[:40]

    def _rules(self, file: ModelFile, findings: Findings) -> str:
        """A hash of what the configuration says about a file's round and values."""
        config, named = self._config, self._config.round(file.round_id)
        met = {name: findings.values.get(name, ()) for name in config.columns}
        rules: list[object] = [named is None, *(config.respelled(name, texts) for name, texts in met.items())]
        for round_, text in zip(config.rounds, self._rounds, strict=True):
            if named is None or round_ is named:
                tasks = round_.model_tasks
                rules += [text, [sorted(task.allowed(n).accepted.intersection(met[n])) for task in tasks for n in met]]
        return digest(*rules).hex()


def _name(key: str, raw: bytes) -> str:
    """The checksum in an entry's name tells when the entry is damaged."""
    return f"{key}-{zlib.crc32(raw):08x}.arrow"


@cache
def _code() -> bytes:
    """A hash of the source that reads files."""
    package = Path(__file__).parents[1]
    paths = (
        path for part in ("core", "distributions", "inputs", "hub") for path in sorted((package / part).rglob("*.py"))
    )
    return digest(*(path.read_bytes() for path in paths))


def to_arrow(records: ForecastRows) -> pa.Table:
    """Records as a table that can be sent between processes, and kept."""
    given = records.distributions
    offsets = np.concatenate([[0], np.cumsum(given.size)])
    columns: dict[str, Any] = {"kind": given.kind, "values": pa.LargeListArray.from_arrays(offsets, given.values)}
    columns |= {f"key:{name}": labels for name, labels in records.row_keys.keys.items()}
    for part in (records.row_keys, records):
        plain = {field.name: getattr(part, field.name) for field in fields(part)}
        columns |= {name: value for name, value in plain.items() if isinstance(value, np.ndarray | Labels)}
    for name, labels in columns.items():
        if isinstance(labels, Labels):
            columns[name] = pa.DictionaryArray.from_arrays(labels.codes.astype(np.int32), pa.array(labels.names))
    return pa.table(columns)


def from_arrow(table: pa.Table) -> ForecastRows:
    """The records in a table that `to_arrow` made, or in several of them joined."""
    columns: dict[str, Any] = {}
    for name in table.column_names:
        cells = table[name].combine_chunks()
        if name == "values":
            size, values = cells.value_lengths().to_numpy(), cells.flatten().to_numpy()
        elif pa.types.is_dictionary(cells.type):
            columns[name] = Labels.of(cells.dictionary.to_pylist(), cells.indices.to_numpy()).used()
        else:
            columns[name] = cells.to_numpy(zero_copy_only=False, writable=True)
    given = Distributions(columns.pop("kind"), size, values)
    keys = {name.removeprefix("key:"): columns.pop(name) for name in table.column_names if name.startswith("key:")}
    row_keys = {field.name: columns.pop(field.name) for field in fields(RowKeys) if field.name in columns}
    return ForecastRows(row_keys=RowKeys(kind="date", keys=keys, **row_keys), distributions=given, **columns)
