"""Columns of repeated text held as codes, and the grouping of rows by them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import count, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Ints

_WHOLE = re.compile(r"0*(\d+)(?:[.,]0*)?", re.ASCII)


@dataclass(frozen=True)
class Labels:
    """Row i holds `names[codes[i]]`. The names are distinct, and `of` sorts them."""

    codes: Ints
    names: tuple[str, ...]

    @classmethod
    def of(cls, texts: Sequence[str], codes: NDArray[Any] | None = None) -> "Labels":
        """The labels `texts[codes]`, where the texts may repeat and stand in any order."""
        names = tuple(sorted(dict.fromkeys(texts)))  # unlike a set, it keeps the runs that make sorting quick
        place = get_indexer(texts, names)
        return cls(place if codes is None else place[codes], names)

    @classmethod
    def constant(cls, name: str, length: int) -> "Labels":
        return cls(np.zeros(length, dtype=np.int64), (name,))

    @classmethod
    def concatenate(cls, parts: Sequence["Labels"]) -> "Labels":
        offsets = np.cumsum([0, *(len(part.names) for part in parts[:-1])])
        codes = np.concatenate([part.codes + offset for part, offset in zip(parts, offsets, strict=True)])
        return cls.of([name for part in parts for name in part.names], codes)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.names)

    def text(self, row: int) -> str:
        return self.names[int(self.codes[row])]

    def texts(self) -> list[str]:
        return list(map(self.names.__getitem__, self.codes.tolist()))

    def among(self, wanted: Collection[str]) -> Bools:
        """Which rows hold one of these names."""
        return np.array([name in wanted for name in self.names], dtype=bool)[self.codes]

    def used(self) -> "Labels":
        """The same rows, without the names that none of them holds."""
        held = np.bincount(self.codes, minlength=len(self.names)) > 0
        return Labels((np.cumsum(held) - 1)[self.codes], tuple(self.names[code] for code in np.flatnonzero(held)))


def label_key(label: str) -> str:
    """What a whole number's spellings have in common, such as 1, 01 and 1.0. Any other label is its own key."""
    match = _WHOLE.fullmatch(label)
    return match[1] if match else label


def respelled(labels: Labels, known: Iterable[str]) -> Labels:
    """The labels as another table spells them, where that cannot make two of them one."""
    known = set(known)
    if known.issuperset(labels.names):
        return labels
    ours = Counter(map(label_key, labels.names))
    theirs = Counter(map(label_key, known))
    spelling = {label_key(name): name for name in known if theirs[label_key(name)] == ours[label_key(name)] == 1}
    names = tuple(spelling.get(label_key(name), name) for name in labels.names)
    return labels if names == labels.names else Labels.of(names, labels.codes)


def merged_spellings(labels: Labels, source: Ints) -> tuple[Labels, dict[str, str]]:
    """One spelling for each whole number, unless a source uses two. Also gives the spellings that were replaced.

    Programs drop leading zeros and add ".0", so the spelling with the most digits and no point is kept.
    """
    spellings: dict[str, list[int]] = {}
    for code, name in enumerate(labels.names):
        spellings.setdefault(label_key(name), []).append(code)
    if len(spellings) == len(labels.names):
        return labels, {}
    _, first = group_rows(labels.codes, source)
    sources = {code: source[first[rows]].tolist() for code, rows in split_by(labels.codes[first])}
    replaced: dict[str, str] = {}
    for key, codes in spellings.items():
        users = [user for code in codes for user in sources.get(code, ())]
        if len(codes) > 1 and len(set(users)) == len(users):
            names = [labels.names[code] for code in codes]
            kept = max([key, *(name for name in names if name.isdecimal())], key=len)
            replaced |= {name: kept for name in names if name != kept}
    return Labels.of([replaced.get(name, name) for name in labels.names], labels.codes), replaced


def get_indexer(wanted: Iterable[Any], among: Iterable[Any]) -> Ints:
    """Where each wanted item stands among the others; -1 if it does not."""
    index = dict(zip(among, count()))
    return np.fromiter(map(index.get, wanted, repeat(-1)), np.int64)


def group_rows(*columns: Ints) -> tuple[Ints, Ints]:
    """Each row's group, and each group's first row. Groups are the distinct rows, in sorted order.

    Neighbouring rows are mostly alike, so only the heads of such runs are sorted.
    """
    is_head = changes(*columns)
    heads = np.flatnonzero(is_head)
    keys = _packed(columns if is_head.all() else [column[heads] for column in columns])
    if len(keys) == 1 and (keys[0][1:] > keys[0][:-1]).all():
        return np.cumsum(is_head) - 1, heads
    order = np.lexsort(keys[::-1])
    opens = changes(*(key[order] for key in keys))
    group = np.empty(len(heads), dtype=np.int64)
    group[order] = np.cumsum(opens) - 1
    return group[np.cumsum(is_head) - 1], heads[order[opens]]


def distinct_rows(columns: Iterable[Labels], length: int) -> tuple[Ints, list[tuple[str, ...]]]:
    """Each row's group, and each group's texts. Without columns, all `length` rows are one group."""
    columns = list(columns)
    group, first = group_rows(np.zeros(length, np.int64), *(labels.codes for labels in columns))
    return group, list(zip(*(labels[first].texts() for labels in columns), strict=True)) if columns else [()]


def _packed(columns: Sequence[Ints]) -> list[Ints]:
    """Fewer columns that sort in the same order: as many as fit become the digits of one number."""
    keys = [np.zeros(len(columns[0]), dtype=np.int64)]
    room = 1 << 62
    for column in columns if len(columns[0]) else ():
        low = int(column.min())
        span = int(column.max()) - low + 1
        if span == 1:
            continue
        if span <= room:
            keys[-1] *= span
            keys[-1] += column - low
            room //= span
        else:
            keys.append(column)
            room = 0
    return keys


def changes(*columns: NDArray[Any]) -> Bools:
    """Which rows differ from the row before."""
    changed = np.zeros(len(columns[0]), dtype=bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return changed


def split_by(code: Ints) -> list[tuple[int, Ints]]:
    """Each code that occurs, with its rows."""
    order = np.argsort(code, kind="stable")
    parts = np.split(order, np.flatnonzero(changes(code[order]))[1:])
    return [(int(code[rows[0]]), rows) for rows in parts if len(rows)]


def differ(left: NDArray[Any], right: NDArray[Any]) -> Bools:
    """Where two arrays disagree. Two gaps agree."""
    return np.asarray((left != right) & ~(np.isnan(left) & np.isnan(right)))
