"""Turns a section's `path` into the files or objects that it stands for."""

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from backtest.errors import InputError, suggest
from backtest.inputs.limits import MAX_FILES, MAX_TOTAL_BYTES, require_within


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
            Source(source.data, source.name, stem)
            for stem, item in location.items()
            for source in list_sources(item, folder, f"{section}.{stem}")
        ]
    elif isinstance(location, list):
        names = (f"{section}[{index}]" for index in range(len(location)))
        sources = [s for item, name in zip(location, names, strict=True) for s in list_sources(item, folder, name)]
    elif isinstance(location, Path):
        paths = [location] if os.path.exists(location) else _matches(location, folder, section)
        sources = [Source(path, shown(path, folder), stem) for path, stem in zip(paths, _stems(paths), strict=True)]
    else:
        sources = [Source(location, f"the {section} {type(location).__name__}")]
    require_small([source.data for source in sources if isinstance(source.data, Path)], f"[{section}]")
    return sources


def require_small(paths: Sequence[Path], where: str) -> None:
    """Refuse too many files, or too many bytes, before any is read."""
    remedy = "Split the study, or leave some of the files out."
    require_within(len(paths), MAX_FILES, where, "files", remedy)
    require_within(
        sum(path.stat().st_size for path in paths if path.is_file()), MAX_TOTAL_BYTES, where, "bytes", remedy
    )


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
    if paths := sorted(path for match in found if not is_litter(path := folder / match)):
        return paths
    raise InputError(f"[{section}] path: no file matches {pattern}. Paths are relative to the study.")


def _stems(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its endings or, where all have the same name, its folder's."""
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    return [path.parent.name for path in paths] if len(paths) > 1 and len(set(stems)) == 1 else stems
