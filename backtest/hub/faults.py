"""The rules that members' files break, and how they are reported."""

from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple

from backtest.errors import InputError, join_names, pluralise, warn


class Fault(NamedTuple):
    """One rule that one file breaks."""

    model: str
    file: str
    rule: str  # faults of one model and rule are reported together
    example: str  # whole sentences that name a row and say what is wrong with it
    size: int
    noun: str = "row"  # what `size` counts
    kept: bool = False  # the forecasts are still used


def report(faults: Iterable[Fault], *, strict: bool) -> None:
    """Give one warning for each model and rule, with its newest file as the example; or refuse the first."""
    groups: dict[tuple[str, str], list[Fault]] = {}
    for fault in sorted(faults, key=lambda fault: fault.file, reverse=True):
        groups.setdefault((fault.model, fault.rule), []).append(fault)
    for _, group in sorted(groups.items()):
        newest, size = group[0], sum(fault.size for fault in group)
        if strict:
            raise InputError(
                f"{newest.example} To go on without mending the file, add it to exclude_files, "
                'or set invalid_rows = "warn" under [forecasts].'
            )
        others = dict.fromkeys(PurePosixPath(fault.file).name for fault in group if fault.file != newest.file)
        warn(
            f"{'Used' if newest.kept else 'Left out'} {pluralise(size, newest.noun)} of {newest.model} that the hub "
            f"would reject. {newest.example}" + (f" The same goes for {join_names(others, 5)}." if others else "")
        )
