import pytest

from backtest.engine import plan
from backtest.engine.executor import Executor
from backtest.engine.runner import execute
from backtest.store.paths import StorePath
from backtest.study import as_study
from tests.engine.trials import Trial
from tests.processes import Processes


@pytest.fixture
def fine_chunks(monkeypatch):
    """Two backtests a chunk or so, which makes a small study many tasks."""
    monkeypatch.setattr(plan, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(plan, "TASK_SECONDS", (1e-3, 1e-3))


@pytest.fixture
def tallied(client):
    """Runs a study, and gives the count of what was done."""

    def run(study, out, fresh=False):
        with Executor(client) as session:
            return execute(as_study(study), StorePath.of(out), session, fresh=fresh).stats

    return run


@pytest.fixture
def processes():
    with Processes() as started:
        yield started


@pytest.fixture
def trial(tmp_path, processes):
    return Trial(tmp_path, processes)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The store of a trial that met no fault."""
    with Processes() as started:
        trial = Trial(tmp_path_factory.mktemp("undisturbed"), started)
        assert trial.finish() == 0
    return trial.out
