"""Keeps finished fits in a few files, each written in one step and named by its own checksum."""

import hashlib
import json
import re
import time
from collections.abc import Collection, Mapping

import numpy as np

from backtest.core.files import is_temp_file
from backtest.core.series import ExpertFit
from backtest.distributions import Distributions
from backtest.errors import pluralise, warn
from backtest.store.paths import StorePath

_NAME = re.compile(r"(\d{20})-([0-9a-f]{32})\.fits1")  # when it was written, and its checksum
_FILE_BYTES = 64 << 20
_SPARE_FILES = 8
_SPARE_BYTES = 16 << 20  # of fits that the study no longer asks for, if those in use take less


class FitCache:
    """The fits in a folder, by key. Without a folder, nothing is kept."""

    def __init__(self, place: StorePath | None) -> None:
        self.place = place
        self.fits: dict[bytes, ExpertFit] = {}  # the oldest first
        self.in_use: set[bytes] = set()  # what the studies of this run ask for
        self._files: list[str] = []
        self._damaged: list[str] = []
        self._changed = False
        if place is None:
            return
        for name in filter(_NAME.fullmatch, place.names()):
            if (contents := (place / name).read()) is None:
                continue
            if _checksum(contents) in name:
                self.fits.update(_decode(contents))
                self._files.append(name)
            else:
                self._damaged.append(name)

    def drop_damaged(self) -> None:
        """Remove the files that fail their checksum, and say so."""
        if self.place and self._damaged:
            files = pluralise(len(self._damaged), "file")
            warn(f"{self.place}: {files} of kept fits failed the checksum. Those fits are made again.")
            for name in self._damaged:
                (self.place / name).remove()
            self._damaged = []

    def add(self, fits: Mapping[bytes, ExpertFit]) -> None:
        """Keep these fits."""
        self.fits.update(fits)
        self._files += self._write(fits)
        self._changed |= bool(fits)

    def tidy(self, in_use: Collection[bytes]) -> None:
        """Merge many small files, and forget the oldest fits that are not in use. New files come before old ones go."""
        if self.place is None or not self._changed:
            return
        used = {key: self.fits[key] for key in sorted(in_use) if key in self.fits}
        size = sum(map(_bytes, used.values()))
        room, spare = max(size, _SPARE_BYTES), []
        for key in reversed(self.fits):
            if key not in used and (room := room - _bytes(self.fits[key])) >= 0:
                spare.append(key)
        if room < -_SPARE_BYTES or len(self._files) > _SPARE_FILES + 2 * size // _FILE_BYTES:
            merged = self._write({key: self.fits[key] for key in reversed(spare)} | used)
            for name in self._files:
                (self.place / name).remove()
            self._files = merged
        for name in filter(is_temp_file, self.place.files()):
            (self.place / name).remove()

    def _write(self, fits: Mapping[bytes, ExpertFit]) -> list[str]:
        if self.place is None:
            return []
        groups: dict[int, dict[bytes, ExpertFit]] = {}
        total = 0
        for key, fit in fits.items():
            groups.setdefault(total // _FILE_BYTES, {})[key] = fit
            total += _bytes(fit)
        names = []
        for contents in map(_encode, groups.values()):
            names.append(f"{time.time_ns():020d}-{_checksum(contents)}.fits1")
            (self.place / names[-1]).write(contents)
        return names


def _bytes(fit: ExpertFit) -> int:
    return 64 + fit.forecasts.values.nbytes


def _checksum(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:32]


def _encode(fits: Mapping[bytes, ExpertFit]) -> bytes:
    """A line of JSON, then every forecast's numbers as little-endian doubles."""
    index = [
        [key.hex(), fit.forecasts.kind.tolist(), fit.forecasts.size.tolist(), fit.failure, fit.notes]
        for key, fit in fits.items()
    ]
    values = np.concatenate([fit.forecasts.values for fit in fits.values()])
    return json.dumps(index, separators=(",", ":")).encode() + b"\n" + values.astype("<f8").tobytes()


def _decode(contents: bytes) -> dict[bytes, ExpertFit]:
    end = contents.index(b"\n")
    values, start, fits = np.frombuffer(contents[end + 1 :], dtype="<f8"), 0, {}
    for key, kind, size, failure, notes in json.loads(contents[:end]):
        stop = start + sum(size)
        fits[bytes.fromhex(key)] = ExpertFit(Distributions(kind, size, values[start:stop]), failure, tuple(notes))
        start = stop
    return fits
