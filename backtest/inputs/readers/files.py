"""Finds the files or objects that a section's `path` stands for, and reads each, whatever its format."""

import bz2
import glob
import gzip
import hashlib
import io
import lzma
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from backtest.errors import InputError, suggest
from backtest.inputs import limits
from backtest.inputs.limits import MAX_FILES, MAX_TOTAL_BYTES, require_within
from backtest.inputs.readers import objects
from backtest.inputs.readers.grid import from_arrow, library_errors
from backtest.inputs.readers.parquet import is_parquet, open_parquet, read_parquet
from backtest.inputs.readers.table import Table
from backtest.inputs.readers.text import read_text
from backtest.study.sources import TableSection

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_PACKED |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_R = (b"RDX", b"RDA2\n", b"RDA3\n", b"X\n\0\0", b"A\n2\n", b"A\n3\n")
_BLOCK = 1 << 24  # bytes
_SPLIT = "Split it into several files, and name them with a glob."


@dataclass(frozen=True)
class Source:
    """A file, or a pandas or xarray object."""

    data: Any
    name: str  # in messages
    stem: str | None = None  # the expert or target that it may stand for


def list_sources(location: Any, folder: Path, section: str) -> list[Source]:
    """The sources of a path, a glob, a list of them or a table of names and paths."""
    if isinstance(location, dict):
        sources = [
            replace(source, stem=stem)
            for stem, item in location.items()
            for source in list_sources(item, folder, f"{section}.{stem}")
        ]
    elif isinstance(location, list):
        sources = [
            source
            for index, item in enumerate(location)
            for source in list_sources(item, folder, f"{section}[{index}]")
        ]
    elif isinstance(location, Path):
        paths = [location] if os.path.exists(location) else _matches(location, folder, section)
        sources = [Source(path, shown(path, folder), stem) for path, stem in zip(paths, _stems(paths), strict=True)]
    elif isinstance(location, Source):
        sources = [location]
    else:
        sources = [Source(location, f"the {section} {type(location).__name__}")]
    require_small([source.data for source in sources if isinstance(source.data, Path)], f"[{section}]")
    return sources


def require_small(paths: Sequence[Path], where: str) -> None:
    """Refuse too many files, or too many bytes, before any is read."""
    remedy = "Split the study, or leave some of the files out."
    require_within(len(paths), MAX_FILES, where, "files", remedy)
    sizes = (path.stat().st_size for path in paths if path.is_file() and path.suffix != ".parquet")  # its rows count
    require_within(sum(sizes), MAX_TOTAL_BYTES, where, "bytes", remedy)


def shown(path: Path, folder: Path) -> str:
    """A path as the study spells it."""
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def is_litter(path: Path) -> bool:
    """Whether a system or an open spreadsheet left this file behind."""
    return path.name.startswith((".", "~$")) or path.name.lower() in ("thumbs.db", "desktop.ini")


def _matches(pattern: Path, folder: Path, section: str) -> list[Path]:
    name = shown(pattern, folder)
    if not glob.has_magic(name):
        nearby = [path.name for path in islice(pattern.parent.iterdir(), 1000)] if os.path.isdir(pattern.parent) else []
        hint = suggest(pattern.name, nearby) if nearby else ""
        raise InputError(
            f"[{section}] path: there is no file {pattern}. Paths are relative to the study. {hint}".strip()
        )
    found = islice(glob.iglob(name, root_dir=folder, recursive=True), MAX_FILES + 1)
    paths = sorted(folder / match for match in found if not is_litter(Path(match)))
    if paths:
        return paths
    raise InputError(f"[{section}] path: no file matches {pattern}. Paths are relative to the study.")


def _stems(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its endings or, where all have the same name, its folder's."""
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    return [path.parent.name for path in paths] if len(paths) > 1 and len(set(stems)) == 1 else stems


def read_table(path: str | PathLike[str], **options: Any) -> pd.DataFrame:
    """Any one file as a DataFrame. The options are the study's keys, such as `sheet`. A text file's cells stay text."""
    table = load_table(Source(Path(path), str(path)), TableSection(**options))
    return pa.table(dict(table.columns)).to_pandas()


def load_table(source: Source, section: TableSection) -> Table:
    """The table in a source, which its contents identify: a file's name may mislead."""
    return _load(source.name, source.data, section).without(section.ignore)


def is_dask(data: object) -> bool:
    """Whether this is a Dask DataFrame. Nothing is imported."""
    return type(data).__module__.startswith("dask.dataframe")


def _load(name: str, data: Any, section: TableSection) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, Path) and not data.is_dir():
        raw = _contents(name, data)
        return replace(_parse(name, raw, section), digest=hashlib.sha256(raw).hexdigest())
    if is_parquet(data):
        data = open_parquet(name, data)
    if hasattr(data, "get_fragments"):
        table = read_parquet(name, data, section)
    elif isinstance(data, Path):
        table = objects.read_zarr(name, data, section)
    else:
        table = objects.from_object(name, data.compute() if is_dask(data) else data, section)
    return replace(table, digest=_digest(table))


def _parse(name: str, raw: bytes, section: TableSection) -> Table:
    if raw.startswith(b"PAR1"):
        return read_parquet(name, raw, section)
    if raw.startswith(b"ARROW1"):
        with library_errors(name, "an Arrow file"):
            return from_arrow(name, pa.ipc.open_file(raw).read_all(), section)
    if raw.startswith(b"PK\x03\x04"):
        from backtest.inputs.readers.workbook import read_workbook

        return read_workbook(name, raw, section)
    if raw.startswith(_R):
        return objects.read_r(name, raw, section)
    if raw.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return objects.read_netcdf(name, raw, section)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx, or as CSV.")
    if raw.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return read_text(name, raw, section)


def _contents(name: str, path: Path) -> bytes:
    most = limits.MAX_FILE_BYTES
    try:
        limits.require_within(path.stat().st_size, most, name, "bytes", _SPLIT)
        if not path.is_file():
            raise InputError(f"{name} is not a regular file. Save the data to one.")
        raw = path.read_bytes()
        for magic, opener in _PACKED.items():
            if raw.startswith(magic):
                with opener(io.BytesIO(raw)) as stream:
                    return _unpacked(name, stream)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{name} cannot be read: {getattr(error, 'strerror', None) or error}. Check the file."
        ) from None
    return raw


def _unpacked(name: str, stream: IO[bytes]) -> bytes:
    """A long stream is measured before it is kept, so that one past the limit takes little memory."""
    start = stream.read(_BLOCK)
    size = len(start)
    most = limits.MAX_WORKBOOK_BYTES if start.startswith(_R) else limits.MAX_FILE_BYTES
    block = start
    while block:
        block = stream.read(_BLOCK)
        size += len(block)
        if size > most:
            raise InputError(f"{name} unpacks to over {most:,} bytes, which is the limit. {_SPLIT}")
    if size == len(start):
        return start
    stream.seek(0)
    return stream.read(size)


def _digest(table: Table) -> str:
    """A hash of the cells of a table that has no bytes of its own."""
    state = hashlib.sha256()
    for name, cells in table.columns.items():
        column = pa.table({name: cells}).combine_chunks()
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, column.schema) as writer:
            writer.write_table(column)
        state.update(sink.getvalue())
    return state.hexdigest()
