"""Sorts tables that no one process holds by their series, so that a worker can read any range of series whole.

Each piece of a table is sorted on its own, and written as Parquet in small row groups, of which a range reads a few.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.digests import digest
from backtest.engine.executor import Executor
from backtest.errors import collected_warnings, pluralise
from backtest.inputs import limits
from backtest.inputs.labels import distinct_rows, label_key
from backtest.inputs.layouts.libraries import with_library
from backtest.inputs.layouts.tables import series_columns
from backtest.inputs.readers import Source, Table, load_table
from backtest.inputs.readers.files import is_dask
from backtest.inputs.readers.parquet import in_pieces, is_parquet, open_parquet
from backtest.inputs.reading import sources_of
from backtest.inputs.series.tables import key_columns
from backtest.inputs.targets import Targets
from backtest.store.paths import StorePath
from backtest.study import Study
from backtest.study.sources import TableSection

LARGE_ROWS = 2_000_000  # a study with more rows of forecasts in Parquet is read by the workers
PIECE_ROWS = 1_000_000
RANGE_ROWS = 400_000
MARKS = 100  # keys that a piece reports for each range's worth of rows, from which the ranges' edges are chosen
SAMPLE_SERIES = 8
FEW = 100  # distinct values; the sample has a series for each value of a column with no more
_KEY = "(series)"
_ROW = "(row)"
_SECTIONS = ("forecasts", "outcomes", "covariates")

Bounds = tuple[str, str | None]  # the first key of a range, and that of the next


def key_of(values: Sequence[str]) -> str:
    """The same for all spellings of a series. Keys sort as the labels of targets do."""
    return "".join(f"{label_key(value)}/" for value in values)


def is_large(study: Study) -> bool:
    """Whether the forecasts are a Dask DataFrame or many rows of Parquet, and no expert has to be fitted."""
    if study.forecasts is None or study.experts or study.forecasts.per_file == "target":
        return False
    sources = sources_of(study, "forecasts")
    if any(is_dask(source.data) for source in sources):
        return True
    rows = sum(open_parquet(source.name, source.data).count_rows() for source in sources if is_parquet(source.data))
    limits.require_within(rows, limits.MAX_ROWS_IN_PIECES, "[forecasts]", "rows", "Split the study.")
    return rows > LARGE_ROWS


class SortedPiece(NamedTuple):
    """What a worker reports of a piece that it has sorted."""

    file: StorePath
    blank: Table  # how it was read, without its cells
    n_rows: int
    names: tuple[str, ...]  # of the keys that it is sorted by; none if it lacks any, and belongs to every range
    marks: list[str]
    examples: dict[tuple[str, object], str]  # a series for each column and value
    warnings: list[str]


def _sort(
    source: Source, section: TableSection, file: StorePath, names: tuple[str, ...] | None, step: int, data: Any
) -> SortedPiece:
    """`names` are those of the forecasts' keys, for a table of outcomes or covariates."""
    import pyarrow.parquet as pq

    with collected_warnings() as said:
        table = load_table(replace(source, data=data), section)
    titled = with_library(table)
    keys = series_columns(titled) if names is None else key_columns(titled, Targets(names, (), ""))
    keys = keys if names is None or set(keys) == set(names) else {}
    group, texts = distinct_rows([table.labels(keys[name]) for name in names or keys if keys], len(table))
    series, place = np.unique(np.array(list(map(key_of, texts)), object), return_inverse=True)
    key = pa.DictionaryArray.from_arrays(place[group], pa.array(series, pa.string()))
    cells = pa.table({**table.columns, _ROW: table.rows, _KEY: key.dictionary_decode()})
    cells = cells.take(np.argsort(place[group], kind="stable"))
    sink = pa.BufferOutputStream()
    pq.write_table(cells, sink, row_group_size=2 * step, write_statistics=[_KEY], use_dictionary=False)
    file.write(sink.getvalue().to_pybytes())
    blank = replace(table, columns={}, rows=table.rows[:0].copy(), used=set())
    marks = cells[_KEY].take(np.arange(0, len(cells), step)).to_pylist() if keys else []
    examples = dict(_examples(cells, [name for name in table.columns if name not in keys.values()])) if keys else {}
    return SortedPiece(file, blank, len(table), (names or tuple(keys)) if keys else (), marks, examples, said)


def _examples(cells: pa.Table, columns: Sequence[str]) -> Iterator[tuple[tuple[str, object], str]]:
    """The first series that has each of a column's few values, or else any value."""
    for name in columns:
        column = cells[name]
        if pa.types.is_nested(column.type) or len(pc.unique(column[: 10 * FEW])) > FEW or len(pc.unique(column)) > FEW:
            column = pc.is_null(column, nan_is_null=True)
        values = pc.unique(column)
        first = np.unique(pc.index_in(column, values).to_numpy(), return_index=True)[1]
        yield from zip(((name, str(value)) for value in values), cells[_KEY].take(first).to_pylist(), strict=True)


@dataclass(frozen=True)
class SortedTable:
    """One source of a study, in pieces."""

    source: Source  # without its data
    blank: Table
    files: list[StorePath]
    before: list[int]  # the number of rows before each piece
    is_keyed: bool

    def cells(self, wanted: pc.Expression) -> pa.Table:
        """The rows whose keys are wanted."""
        import pyarrow.parquet as pq

        found = []
        for file, before in zip(self.files, self.before, strict=True):
            with file.wrap_errors("read"), file.filesystem.open(file.location) as stream:
                cells = pq.read_table(stream, filters=wanted, use_threads=False)
            found.append(cells.set_column(cells.column_names.index(_ROW), _ROW, pc.add(cells[_ROW], before)))
        return pa.concat_tables(found, promote_options="permissive")

    def as_source(self, cells: pa.Table) -> Source:
        """Some of its rows, as if they had been read from its file."""
        columns = {name: cells[name] for name in cells.column_names if name not in (_KEY, _ROW)}
        return replace(self.source, data=replace(self.blank, columns=columns, rows=cells[_ROW].to_numpy(), used=set()))


@dataclass(frozen=True)
class Ranges:
    """A study's tables, sorted by series.

    Each range is read beside the same *sample*: a few whole series, which have every expert, horizon and category
    between them. So all ranges settle on one calendar and one set of columns, as the whole study would.
    """

    folder: StorePath
    names: tuple[str, ...]  # the target columns that make a series
    tables: Mapping[str, list[SortedTable]]  # by section
    samples: Mapping[str, list[pa.Table]]
    bounds: list[Bounds]
    notes: list[str]
    warnings: list[str]

    @classmethod
    def sort(cls, study: Study, folder: StorePath, executor: Executor) -> "Ranges | None":
        """Have the workers sort a study's tables into a folder. None if the forecasts have no column of series."""
        forecasts = _sorted_sources(study, "forecasts", folder, None, executor)
        found = {piece.names for _, pieces in forecasts for piece in pieces if piece.n_rows}
        if len(found) != 1 or () in found:
            return None
        (names,) = found
        sections = {title: _sorted_sources(study, title, folder, names, executor) for title in _SECTIONS[1:]}
        sections = {"forecasts": forecasts} | sections
        marks = sorted(mark for _, pieces in forecasts for piece in pieces for mark in piece.marks)
        edges = sorted(set(marks[MARKS : -MARKS // 2 : MARKS]) - {marks[0]})
        everything = [piece for own in sections.values() for _, pieces in own for piece in pieces]
        wanted = pc.field(_KEY).isin(_sample_keys(study, marks, everything))
        tables = {title: [_joined(*each) for each in own] for title, own in sections.items() if own}
        return cls(
            folder,
            names,
            tables,
            {title: [table.cells(wanted) for table in own] for title, own in tables.items()},
            list(zip(["", *edges], [*edges, None], strict=True)),
            [_note(title, own) for title, own in sections.items() if own],
            [text for piece in everything for text in piece.warnings],
        )

    @property
    def hashes(self) -> dict[str, str]:
        """Of each source's cells."""
        return {table.blank.name: table.blank.digest for own in self.tables.values() for table in own}

    def without_tables(self, study: Study) -> Study:
        """The study as it is sent to workers, which `study_of` can fill again."""
        sections = {title: getattr(study, title) for title in self.tables}
        blank: dict[str, Any] = {
            title: {"path": {} if isinstance(own.path, dict) else []} for title, own in sections.items()
        }
        bare = study.model_copy(update={title: own.model_copy(update=blank[title]) for title, own in sections.items()})
        bare._stated = None
        return bare

    def study_of(self, study: Study, bounds: Bounds | None = None) -> Study:
        """The study with the sample and the rows of one range in place of its tables."""
        sections = {}
        for title, tables in self.tables.items():
            sources = []
            for table, cells in zip(tables, self.samples[title], strict=True):
                if bounds is not None and table.is_keyed:
                    inside = _inside(bounds)
                    cells = pa.concat_tables([table.cells(inside), cells.filter(~inside)])
                sources += [table.as_source(cells)] if len(cells) else []
            section = getattr(study, title)
            by_stem = {source.stem: [each for each in sources if each.stem == source.stem] for source in sources}
            path = by_stem if isinstance(section.path, dict) else sources
            sections[title] = section.model_copy(update={"path": path})
        return study.model_copy(update=sections)


def _inside(bounds: Bounds) -> pc.Expression:
    first, stop = bounds
    return (pc.field(_KEY) >= first) if stop is None else (pc.field(_KEY) >= first) & (pc.field(_KEY) < stop)


def _sample_keys(study: Study, marks: list[str], pieces: list[SortedPiece]) -> list[str]:
    """Evenly spaced series, the examples, and any that the study names. The empty key is that of unsorted rows."""
    by_file = len({piece.blank.name for piece in pieces}) <= FEW  # each may be an expert's
    examples = {(by_file and p.blank.name, *value): key for p in reversed(pieces) for value, key in p.examples.items()}
    spaced = [*marks[:: max(len(marks) // SAMPLE_SERIES, 1)], marks[-1]]
    settings = [getattr(study.forecasts, key) for key in ("bounds", "resolution")]
    settings += [getattr(study.outcomes, key, None) for key in ("resolution", "release_lag", "max_age")]
    named = [name.split("/") for setting in settings if isinstance(setting, dict) for name in setting]
    return ["", *spaced, *examples.values(), *(key_of(own) for parts in named for own in (parts, parts[:-1]))]


def _sorted_sources(
    study: Study, title: str, folder: StorePath, names: tuple[str, ...] | None, executor: Executor
) -> list[tuple[Source, list[SortedPiece]]]:
    """Workers read Parquet and Dask's partitions. Any other table is read here, since they may not see it."""
    from dask.delayed import delayed

    found: list[tuple[Source, list[Any]]] = []
    for number, source in enumerate(sources_of(study, title)):
        bare = replace(source, data=None)
        section = getattr(study, title).model_copy(update={"path": None})
        if is_dask(source.data):
            pieces = source.data.to_delayed()
        elif is_parquet(source.data):
            pieces = list(in_pieces(open_parquet(source.name, source.data), PIECE_ROWS))
        else:
            pieces = [load_table(source, section)]
        files = [folder / f"{title}-{number}-{index}.parquet" for index in range(len(pieces))]
        sorts = [partial(_sort, bare, section, file, names, RANGE_ROWS // MARKS) for file in files]
        found.append((bare, [delayed(sort, traverse=False)(piece) for sort, piece in zip(sorts, pieces, strict=True)]))
    done = iter(executor.compute([task for _, tasks in found for task in tasks], f"Sorting the {title}"))
    return [(source, [next(done) for _ in tasks]) for source, tasks in found]


def _joined(source: Source, pieces: list[SortedPiece]) -> SortedTable:
    blank = replace(pieces[0].blank, digest=digest(*(piece.blank.digest for piece in pieces)).hex())
    before = [0, *accumulate(piece.n_rows for piece in pieces[:-1])]
    return SortedTable(source, blank, [piece.file for piece in pieces], before, any(piece.names for piece in pieces))


def _note(title: str, sources: list[tuple[Source, list[SortedPiece]]]) -> str:
    name = sources[0][0].name if len(sources) == 1 else pluralise(len(sources), "table")
    rows = sum(piece.n_rows for _, pieces in sources for piece in pieces)
    return f"{title.capitalize()}: {pluralise(rows, 'row')} from {name}, read by the workers."
