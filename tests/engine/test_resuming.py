"""A run resumes its costly backtests from the first thing that changed, and gives what a fresh run gives."""

import numpy as np
import pytest

import backtest
from backtest.distributions import Scorer
from backtest.engine import checkpoints, plan
from backtest.engine.tasks import Part
from backtest.pools.learner import Replay
from backtest.store import Results
from tests.engine.made import forecasts, study
from tests.studies import assert_same

POOLS = {
    "methods": ["local_smooth", "local_opt", "local_dm_tau", "dynamic", "local_blend", "mlpol"],
    "rho": [0.5, 2], "tau": [1, 5], "bandwidth": [1], "prior": [0, 0.3],
}  # fmt: skip


@pytest.fixture(autouse=True)
def all_are_costly(monkeypatch):
    for module in (checkpoints, plan):
        monkeypatch.setattr(module, "STATE_SECONDS", 0)
    monkeypatch.setattr(plan, "INCREMENTAL_SECONDS", 0)
    monkeypatch.setattr(plan, "TASK_SECONDS", (99, 99))


def revised(table, time):
    return table.assign(outcome=table.outcome.where(table.time != time, 2.5))


NIGHTS = {
    "a new time": (forecasts("ab", 31), 28),
    "a revision": (revised(forecasts("ab", 31), 20), 16),
    "an early revision": (revised(forecasts("ab", 31), 2), 0),
    "a late expert": (forecasts("ab", 31, 4).query("expert != 'e3' or time > 29"), 0),
    "a new target": (forecasts("abc", 31), 0),
}


@pytest.mark.parametrize("night", NIGHTS)
def test_a_resumed_run_equals_a_fresh_one(tmp_path, client, monkeypatch, night):
    (table, resumed_at), step, starts = NIGHTS[night], Replay.step, []
    backtest.run(study(forecasts("ab", 30), POOLS), tmp_path / "out.zarr", client=client)

    def watched(self, state, events):
        starts.extend([events.first_outcome] if self.method.name == "local_smooth" else [])
        return step(self, state, events)

    monkeypatch.setattr(Replay, "step", watched)
    resumed = backtest.run(study(table, POOLS), tmp_path / "out.zarr", client=client)
    assert min(starts) == resumed_at
    monkeypatch.setattr(checkpoints, "STATE_SECONDS", np.inf)
    assert_same(resumed, backtest.run(study(table, POOLS), client=client))


def test_large_blocks_that_are_too_few_give_their_costly_backtests_to_all_workers(tmp_path, client, monkeypatch):
    pools, ahead, file = {"methods": ["local_opt"], "rho": [0.5, 2]}, set(), Part.file
    fresh = backtest.run(study(forecasts("abcd", 31), pools), client=client)
    monkeypatch.setattr(plan.Plan, "has_large_blocks", True)
    monkeypatch.setattr(Part, "file", lambda self, target: ahead.add(target) or file(self, target))
    for times in (30, 31):
        resumed = backtest.run(study(forecasts("abcd", times), pools), tmp_path / "out.zarr", client=client)
    assert ahead == {0, 1, 2, 3}
    assert_same(resumed, fresh)


def test_only_new_and_changed_times_are_scored_again(tmp_path, client, monkeypatch):
    def counts(table):  # the PIT of a count depends on its place among the times
        return table.assign(family="poisson", mean=np.exp(table["mean"]), outcome=np.exp(table.outcome).round())

    pools, start, scored = {"methods": ["global_opt", "local_blend"], "share": False}, Scorer.__init__, set()
    first, changed = counts(forecasts("a", 30)), counts(forecasts("a", 31))
    backtest.run(study(first.drop(columns="sd"), pools), tmp_path / "out.zarr", client=client)

    def watched(self, distributions, *others, first=0):
        scored.update([(first, len(distributions))] * (len(distributions) + first > 1))
        start(self, distributions, *others, first=first)

    monkeypatch.setattr(Scorer, "__init__", watched)
    for table, expected in ((changed, 29), (changed.assign(mean=changed["mean"] + (changed.time == 12)), 11)):
        scored.clear()
        resumed = backtest.run(study(table.drop(columns="sd"), pools), tmp_path / "out.zarr", client=client)
        assert scored == {(expected, 31 - expected)}
        assert_same(resumed, backtest.run(study(table.drop(columns="sd"), pools), client=client))


def test_pooled_forecasts_and_damaged_state_resume_too(tmp_path, client):
    pools, tables = POOLS | {"methods": ["dynamic", "local_blend", "boa"]}, {"evaluation": {"metric": "wis"}}
    for times in (20, 21, 22):
        resumed = backtest.run(study(forecasts("ab", times), pools, **tables), tmp_path / "out.zarr", client=client)
        for file in sorted((tmp_path / "out.zarr" / "state").glob("*.zst"))[times % 2 :: 2]:
            file.write_bytes(file.read_bytes()[: 40 * (times % 2)])
    assert_same(resumed, backtest.run(study(forecasts("ab", 22), pools, **tables), client=client))


def test_unchanged_chunks_are_linked_and_outlive_the_old_store(tmp_path, client):
    def inodes():
        chunks = (path for name in ("weight", "score", "crps") for path in tmp_path.glob(f"out.zarr/{name}/c/**/*"))
        return {path.relative_to(tmp_path): path.stat().st_ino for path in chunks if path.is_file()}

    backtest.run(study(forecasts("ab", 30), POOLS), tmp_path / "out.zarr", client=client)
    before = inodes()
    backtest.run(study(forecasts("ab", 31), POOLS), tmp_path / "out.zarr", client=client)
    assert [key.parts[5] for key, inode in inodes().items() if before.get(key) != inode] == ["7"] * 3
    assert Results(tmp_path / "out.zarr").read("weight").sum() == pytest.approx(2 * 7 * 31)


@pytest.mark.parametrize("method", POOLS["methods"])
def test_a_learner_gives_the_same_forecasts_however_its_events_are_cut(tmp_path, client, method):
    table = forecasts("ab", 14).query("not (expert == 'e1' and time in (3, 9))")
    given = study(table.assign(origin=table.time - 2), POOLS | {"methods": [method], "share": True})
    backtest.run(given, tmp_path / "out.zarr", client=client)
    found = Results(tmp_path / "out.zarr").backtest(0, 1)
    learner, rest = found.group.learner(found.pool), found.group.events(found.pool)
    state, whole, parts = learner.start(), learner.step(learner.start(), rest)[1], []
    for cut in rest.cuts():
        block, rest = rest.split(cut)
        state, choice = learner.step(state, block)
        parts.append(choice.weights)
    assert len(parts) == 13
    np.testing.assert_allclose(np.concatenate(parts), whole.weights, atol=1e-9)
