"""The rules that members' files break, and how they are reported."""

from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple

from backtest.errors import InputError, join_names, pluralise, warn


class Fault(NamedTuple):
    """One rule that one file breaks."""

    model: str
    file: str
    rule: str  # faults of one rule are reported together
    example: str  # whole sentences that name a row and say what is wrong with it
    size: int
    noun: str = "row"  # what `size` counts
    kept: bool = False  # the forecasts are still used


def report(faults: Iterable[Fault], *, strict: bool) -> None:
    """Give one warning for each rule, with its newest file as the example; or refuse the first."""
    groups: dict[str, list[Fault]] = {}
    for fault in sorted(faults, key=lambda fault: PurePosixPath(fault.file).name, reverse=True):
        groups.setdefault(fault.rule, []).append(fault)
    for _, group in sorted(groups.items()):
        newest = group[0]
        if strict:
            raise InputError(
                f"{newest.example} To go on without mending the file, add it to exclude_files, "
                'or set invalid_rows = "warn" under [forecasts].'
            )
        count = pluralise(sum(fault.size for fault in group), newest.noun)
        models = join_names(sorted({fault.model for fault in group}), 3)
        files = len({fault.file for fault in group})
        where = f", in {files:,} files" if files > 1 and newest.noun != "file" else ""
        verb = "Used" if newest.kept else "Left out"
        warn(f"{verb} {count} of {models} that the hub would reject{where}. {newest.example}")
