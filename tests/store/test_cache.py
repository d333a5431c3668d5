"""The cache that keeps fits and parsed files."""

from contextlib import closing

from backtest.store.cache import Cache
from backtest.store.paths import StorePath


def test_entries_in_use_stay_and_the_oldest_of_the_others_make_room(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for number in range(12):
        with closing(Cache(StorePath.of(tmp_path), spare_bytes=3500)) as cache:
            if number:
                assert cache[b"0"] == ({"number": 0}, bytes(1000))
            cache.add({str(number).encode(): ({"number": number}, bytes(1000))})
    kept = [number for number in range(12) if str(number).encode() in cache]
    assert kept == [0, *range(5, 12)]
    assert (tmp_path / "notes.txt").read_text() == "mine"
