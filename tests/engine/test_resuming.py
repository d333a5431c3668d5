"""Pieces, checkpoints and copies give what one fresh pass over the whole study gives."""

import shutil

import pytest

import backtest
from backtest.engine import checkpoints, pieces, plan
from backtest.pools import Method, backtests, get_method
from backtest.store import Results, layout
from tests.engine.made import forecasts, study
from tests.studies import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*no chosen method takes")

POOLS = {
    "methods": ["local_smooth", "local_opt", "local_dm_tau", "dynamic", "local_blend", "mlpol"],
    "rho": [0.5, 2], "tau": [1, 5], "bandwidth": [1], "prior": [0, 0.3],
}  # fmt: skip


@pytest.fixture(autouse=True)
def all_are_long(monkeypatch):
    lengthen(monkeypatch)


def lengthen(patch):
    """Small studies keep checkpoints and their forecasts' fingerprints, as long ones do."""
    patch.setattr(checkpoints, "STATE_SECONDS", 0)
    patch.setattr(layout, "CHUNK_TIMES", 9)


def revised(table, time):
    return table.assign(outcome=table.outcome.where(table.time != time, 2.5))


NIGHTS = {
    "a new time": forecasts("ab", 21),
    "a revision": revised(forecasts("ab", 21), 19),
    "an early revision": revised(forecasts("ab", 21), 2),
    "a late expert": forecasts("ab", 21, 4).query("expert != 'e3' or time > 19"),
    "a new target": forecasts("abc", 21),
}
SETTINGS = {
    "log score": {"pools": POOLS | {"share": False}, "evaluation": {"metric": "log_score"}},
    "shared CRPS": {
        "pools": POOLS | {"share": True, "methods": POOLS["methods"][:3]},
        "evaluation": {"metric": "crps"},
    },
}


@pytest.fixture(scope="module", params=SETTINGS)
def first_night(request, tmp_path_factory, client):
    out = tmp_path_factory.mktemp("first") / "out.zarr"
    with pytest.MonkeyPatch.context() as patch:
        lengthen(patch)
        backtest.run(study(forecasts("ab", 20), **SETTINGS[request.param]), out, client=client)
    assert list(out.glob("state/*.zst"))
    return out, SETTINGS[request.param]


@pytest.mark.parametrize("night", NIGHTS)
def test_a_resumed_run_equals_a_fresh_one(tmp_path, client, monkeypatch, first_night, night):
    first, tables = first_night
    resumed = backtest.run(study(NIGHTS[night], **tables), shutil.copytree(first, tmp_path / "out.zarr"), client=client)
    monkeypatch.undo()
    assert_same(resumed, backtest.run(study(NIGHTS[night], **tables), client=client))


def test_a_new_time_is_searched_from_the_last_checkpoint(tmp_path, client):
    log = tmp_path / "starts"

    def search(problem, *given, **settings):
        with log.open("a") as file:
            print(problem.checkpoint.n_forecasts if problem.checkpoint else 0, file=file)
        return get_method("global_opt").search(problem)

    backtest.register_method(Method("watched", lambda problem: search(problem).choice, search=search, resumes=True))
    for times in (30, 31):
        log.write_text("")
        backtest.run(study(forecasts("a", times), {"methods": ["watched"]}), tmp_path / "out.zarr", client=client)
    assert log.read_text().split() == ["25"]


def test_damaged_checkpoints_are_passed_over(tmp_path, client):
    pools = POOLS | {"methods": ["dynamic", "local_opt"]}
    for times in (20, 21, 22):
        resumed = backtest.run(study(forecasts("ab", times), pools), tmp_path / "out.zarr", client=client)
        files = sorted((tmp_path / "out.zarr" / "state").glob("*.npz.zst"))
        assert files
        for file in files[times % 2 :: 2]:
            file.write_bytes(file.read_bytes()[: 40 * (times % 2)])
    assert_same(resumed, backtest.run(study(forecasts("ab", 22), pools), client=client))


@pytest.mark.parametrize("metric", ["log_score", "wis"])
def test_pieces_of_series_and_of_grids_give_the_results_of_the_whole(client, monkeypatch, metric):
    table = forecasts("abc", 20).query("not (place == 'b' and expert == 'e1')")
    given = study(table, POOLS | {"methods": ["local_blend", "local_dm_tau"]}, evaluation={"metric": metric})
    whole = backtest.run(given, client=client)
    monkeypatch.setattr(backtests, "PIECE_NUMBERS", 100)
    monkeypatch.setattr(plan, "COSTLY_SECONDS", 0)
    monkeypatch.setattr(plan, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(pieces, "SPLIT_SECONDS", 0)
    monkeypatch.setattr(pieces, "SHARE", 0)
    cut = backtest.run(given, client=client)
    assert cut.attrs["work"]["tasks"] > whole.attrs["work"]["tasks"] + 12
    assert_same(cut, whole)


def test_unchanged_chunks_are_linked_and_outlive_the_old_store(tmp_path, client, monkeypatch):
    def inodes():
        chunks = (path for name in ("weight", "score", "crps") for path in tmp_path.glob(f"out.zarr/{name}/c/**/*"))
        return {path.relative_to(tmp_path): path.stat().st_ino for path in chunks if path.is_file()}

    monkeypatch.setattr(layout, "CHUNK_TIMES", 12)
    monkeypatch.setattr(plan, "TASK_SECONDS", (99, 99))
    backtest.run(study(forecasts("ab", 30), POOLS), tmp_path / "out.zarr", client=client)
    before = inodes()
    backtest.run(study(forecasts("ab", 31), POOLS), tmp_path / "out.zarr", client=client)
    assert [key.parts[5] for key, inode in inodes().items() if before.get(key) != inode] == ["2"] * 3
    assert Results(tmp_path / "out.zarr").stored("weight").sum() == pytest.approx(2 * 7 * 31)


def test_work_is_reused_only_by_the_code_that_did_it(tmp_path, client, monkeypatch):
    given = study(forecasts("a", 10), {"methods": ["global_opt"]})
    backtest.run(given, tmp_path / "out.zarr", client=client)
    monkeypatch.setattr("backtest.engine.reuse.source_digest", lambda *patterns: b"an upgrade")
    assert backtest.run(given, tmp_path / "out.zarr", client=client).attrs["work"]["computed"] == 2
