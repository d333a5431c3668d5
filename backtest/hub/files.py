"""Lists the files of model output that a study wants, and parses those that are not in the cache."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import asdict, fields
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from backtest.core.digests import digest, source_digest
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names, suggest, warn
from backtest.hub.config import OUTPUT_COLUMNS, Config
from backtest.hub.models import chosen_models, ensembles_and_baselines
from backtest.hub.parsing import Findings, ModelFile, Parser
from backtest.hub.rules import Fault
from backtest.inputs import limits
from backtest.inputs.labels import Labels, split_by
from backtest.inputs.layouts.rows import ForecastRows, ParseContext, RowKeys
from backtest.inputs.readers import fold
from backtest.inputs.readers.files import is_litter, require_small, shown

if TYPE_CHECKING:
    from backtest.store.cache import Cache

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # like `map`, with results in order
_Parsed = tuple[Findings, bytes]  # the bytes are an Arrow stream with a row for each forecast, or empty without any

TABLES = (".csv", ".tsv", ".parquet", ".pqt", ".gz", ".arrow")
_NOTES = (".md", ".txt", ".yml", ".yaml")
_TASK_BYTES = 30_000_000  # of CSV, which take about half a second to parse
_FILE_BYTES = 300_000  # opening a file takes as long as parsing this much
_PACKING = 20  # how many times smaller than CSV the other formats are
_HASHING_THREADS = 4  # reading and hashing both release the GIL
# These keys of [forecasts] choose files or act after parsing, so they can change without making an entry stale.
_LATER_KEYS = {"hub", "models", "exclude_models", "exclude_files", "benchmarks", "min_members", "floor", "rivals"}
_PARSING_CODE = ("core/**/*.py", "distributions/**/*.py", "inputs/**/*.py", "hub/*.py")


def model_folders(hub: Path, config: Config) -> dict[str, Path]:
    """Each model's folder, whose name is the model's."""
    root = hub / config.admin.model_output_dir
    if not root.is_dir():
        raise InputError(f"{hub} has no folder {config.admin.model_output_dir}. Add the models' forecasts there.")
    return {path.name: path for path in sorted(root.iterdir()) if path.is_dir() and not is_litter(path)}


def list_files(parser: Parser, base: Path, context: ParseContext) -> list[ModelFile]:
    """The files of the wanted models and rounds, with their digests."""
    section = parser.section
    assert section.hub is not None
    _require_filtered_columns(parser.config, context)
    folders = model_folders(section.hub, parser.config)
    files = []
    unmatched = set(section.exclude_files)
    for model in _wanted_models(section.hub, list(folders), context):
        for path in sorted(path for path in folders[model].rglob("*") if not is_litter(path)):
            matched = {text for text in section.exclude_files if fnmatchcase(f"/{path.as_posix()}", f"*/{text}")}
            name = shown(path, base)
            if matched:
                unmatched -= matched
            elif path.suffix.lower() in TABLES and not path.is_dir():
                files.append(ModelFile(model, path, name))
            elif path.is_file() and path.suffix.lower() not in _NOTES:
                context.counter.add(1, "file", "Ignored {} in formats other than CSV, Parquet and Arrow", name)
    if unmatched:
        warn(f"[forecasts] exclude_files: no file of the models that are read matches {join_names(sorted(unmatched))}.")
    rounds = {name for name in {file.round_id for file in files} if _is_wanted(parser, name, context)}
    files = [file for file in files if file.round_id in rounds]
    require_small([file.path for file in files], f"The hub {section.hub}")
    with ThreadPoolExecutor(_HASHING_THREADS) as threads:
        return list(threads.map(_with_digest, files))


def _require_filtered_columns(config: Config, context: ParseContext) -> None:
    known = (*config.columns, *OUTPUT_COLUMNS, *context.section.columns)
    for key, column, _, _ in context.filters:
        if column != "expert" and fold(column) not in map(fold, known):
            raise InputError(f'[forecasts] {key}: the hub has no column "{column}". {suggest(column, known)}')


def _wanted_models(hub: Path, models: list[str], context: ParseContext) -> list[str]:
    section = context.section
    benchmarks = section.benchmarks
    if "benchmarks" not in section.model_fields_set:
        ensembles, baselines = ensembles_and_baselines(hub, models)
        benchmarks = ensembles + baselines
    passing = context.wanted("expert", Labels.of(models))
    wanted = [model for model, passes in zip(models, passing, strict=True) if passes or model in benchmarks]
    return chosen_models(hub, [model for model in wanted if model not in section.exclude_models], section, benchmarks)


def _is_wanted(parser: Parser, round_id: str, context: ParseContext) -> bool:
    """Whether the filters let any task of a round through, so that its files are worth opening."""
    round_ = parser.config.round(round_id)
    if round_ is None:
        return True
    trial = parser.context()
    for task in round_.model_tasks:
        passes = True
        for _, name, _, _ in trial.filters:
            column = parser.task_column(name)
            if column:
                listed = [round_id] if column == round_.id_column else list(task.allowed(column).accepted)
                passes &= bool(trial.wanted(name, Labels.of(listed)).any())
        if passes:
            return True
    for name, texts in trial.seen.items():  # a filter that names these values has no typing error
        context.seen.setdefault(name, set()).update(texts)
    return False


def _with_digest(file: ModelFile) -> ModelFile:
    """A file that cannot be opened gets none, and parsing then explains why."""
    try:
        if not file.path.is_file() or file.path.stat().st_size > limits.MAX_FILE_BYTES:
            return file
        with file.path.open("rb") as stream:
            return file._replace(digest=hashlib.file_digest(stream, "sha256").hexdigest())
    except OSError:
        return file


def parse_files(
    parser: Parser, files: list[ModelFile], mapper: Mapper, cache: "Cache | None"
) -> tuple[list[Findings], list[bytes]]:
    """What was found in each file, and the forecasts of those that have any, for `unpacked`."""
    parsed = _parse_with_cache(parser, files, mapper, cache) if cache else list(_parse_in_tasks(parser, files, mapper))
    return [findings for findings, _ in parsed], [stream for _, stream in parsed if stream]


def _parse_with_cache(parser: Parser, files: list[ModelFile], mapper: Mapper, cache: "Cache") -> list[_Parsed]:
    """An entry is named for a file's name and contents, the study's filters and the code that read it.

    A hub adds dates to `tasks.json` all season. So an entry does not depend on the whole configuration, only on what
    that says about the values in its file.
    """
    config = parser.config
    columns = (config.columns, config.date_columns, config.time_column, config.series_columns)
    section = parser.section.model_dump_json(exclude=_LATER_KEYS)
    settings = digest(
        source_digest(*_PARSING_CODE),
        section,
        columns,
        sorted(config.derived_columns),
        parser.points,
        parser.categories,
    )
    keys = {file: digest(settings, file.model, file.name, file.digest) for file in files}
    parsed = {}
    with closing(cache):
        for file, key in keys.items():
            if key in cache:
                (rules, stored), stream = cache[key]
                findings = Findings(**stored | {"faults": [Fault(*fault) for fault in stored["faults"]]})
                if rules == _rules_digest(config, file, findings):
                    parsed[file] = findings, stream
        new = [file for file in files if file not in parsed]
        for file, (findings, stream) in zip(new, _parse_in_tasks(parser, new, mapper), strict=True):
            parsed[file] = findings, stream
            is_readable = all(fault.rule != "file" for fault in findings.faults)  # else the cause may lie elsewhere
            if is_readable and findings.digest == file.digest:
                cache.add({keys[file]: ([_rules_digest(config, file, findings), asdict(findings)], stream)})
    return [parsed[file] for file in files]


def _rules_digest(config: Config, file: ModelFile, findings: Findings) -> str:
    """A hash of what the configuration says about a file's round and values."""
    named = config.round(file.round_id)
    met = {name: findings.values.get(name, ()) for name in config.columns}
    rules: list[object] = [named is None, *(config.respelled(name, texts) for name, texts in met.items())]
    for round_ in [named] if named else config.rounds:
        rules.append(round_.without_task_values)
        for task in round_.model_tasks:
            rules += [sorted(task.allowed(name).accepted.intersection(texts)) for name, texts in met.items()]
    return digest(*rules).hex()


def _parse_in_tasks(parser: Parser, files: list[ModelFile], mapper: Mapper) -> Iterator[_Parsed]:
    """Each file in turn. They are parsed in batches, through `mapper`."""
    task = np.cumsum(list(map(_work, files)), dtype=np.int64) // _TASK_BYTES
    batches = [[files[index] for index in indexes] for _, indexes in split_by(task)]
    results = (mapper if len(batches) > 1 else map)(partial(_parse_batch, parser), batches)
    rows = 0
    for batch, parsed in zip(batches, results, strict=True):
        for file, (findings, stream) in zip(batch, parsed, strict=True):
            if file.table is None and findings.digest != file.digest:  # a worker on another machine may not see it
                findings, stream = _parse_batch(parser, [file])[0]
            rows += findings.used_rows
            limits.require_within(rows, limits.MAX_ROWS, f"The hub {parser.section.hub}", "rows", "Name fewer models.")
            yield findings, stream


def _work(file: ModelFile) -> int:
    """The work of parsing a file, as the size of a CSV file that takes as long."""
    size = file.path.stat().st_size if file.digest else 0
    return _FILE_BYTES + size * (1 if file.path.suffix.lower() in (".csv", ".tsv") else _PACKING)


def _parse_batch(parser: Parser, files: list[ModelFile]) -> list[_Parsed]:
    return [(findings, b"" if records is None else _packed(records)) for records, findings in map(parser.parse, files)]


def _packed(records: ForecastRows) -> bytes:
    """Records as an Arrow stream, which can be sent between processes and kept."""
    given = records.distributions
    offsets = np.concatenate([[0], np.cumsum(given.size)])
    columns: dict[str, Any] = {"kind": given.kind, "values": pa.LargeListArray.from_arrays(offsets, given.values)}
    columns |= {f"key:{name}": labels for name, labels in records.row_keys.keys.items()}
    for part in (records.row_keys, records):
        columns |= {name: value for name, value in vars(part).items() if isinstance(value, np.ndarray | Labels)}
    for name, labels in columns.items():
        if isinstance(labels, Labels):
            columns[name] = pa.DictionaryArray.from_arrays(labels.codes.astype(np.int32), pa.array(labels.names))
    table = pa.table(columns)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def unpacked(streams: list[bytes]) -> ForecastRows:
    """The records of several files, end to end. The list is emptied, so that its memory is free."""
    options = pa.ipc.IpcReadOptions(use_threads=False)
    table = pa.concat_tables(pa.ipc.open_stream(stream, options=options).read_all() for stream in streams)
    streams.clear()
    columns: dict[str, Any] = {}
    for name in table.column_names:
        cells = table[name].combine_chunks()
        if name == "values":
            size = cells.value_lengths().to_numpy()
            columns["distributions"] = Distributions(columns.pop("kind"), size, cells.flatten().to_numpy())
        elif pa.types.is_dictionary(cells.type):
            columns[name] = Labels.of(cells.dictionary.to_pylist(), cells.indices.to_numpy()).used()
        else:
            columns[name] = cells.to_numpy(zero_copy_only=False, writable=True)
    keys = {name.removeprefix("key:"): columns.pop(name) for name in table.column_names if name.startswith("key:")}
    row_keys = {field.name: columns.pop(field.name) for field in fields(RowKeys) if field.name in columns}
    return ForecastRows(row_keys=RowKeys(kind="date", keys=keys, **row_keys), **columns)
