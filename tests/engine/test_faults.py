"""Faults in real processes. Each ends in the results of an undisturbed run."""

import os
import signal

import psutil
import pytest

import backtest
from backtest import InputError
from tests.command import command
from tests.engine.trials import ended
from tests.processes import eventually
from tests.studies import assert_same, files, write_study

pytestmark = pytest.mark.slow


def test_a_killed_worker_is_replaced_and_a_second_run_is_refused_meanwhile(trial, undisturbed, tmp_path):
    run, worker = trial.halted("--workers", 2)
    second = command("run", write_study(tmp_path / "other"), "--out", trial.out)
    assert second.returncode == 2
    assert "in use by another run" in second.stderr
    os.kill(worker, signal.SIGKILL)
    trial.open_gate()
    assert ended(run)[0] == 0
    assert_same(trial.out, undisturbed)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_after_the_client_is_stopped_the_next_run_does_what_is_left(trial, undisturbed, sent):
    run, worker = trial.halted("--workers", 1)
    if sent == signal.SIGINT:
        os.killpg(run.pid, sent)  # as a terminal does
    else:
        run.kill()
    status, said = ended(run)
    assert (status, "Finished work is kept" in said) == ((130, True) if sent == signal.SIGINT else (-9, False))
    eventually(lambda: not psutil.pid_exists(worker) or psutil.Process(worker).status() == psutil.STATUS_ZOMBIE)
    with pytest.raises(InputError, match="unfinished"):
        backtest.open_results(trial.out)
    assert trial.finish() >= 3
    assert_same(trial.out, undisturbed)


def test_a_worker_that_joins_late_takes_over_from_one_that_died(trial, processes, undisturbed):
    _, address = processes.scheduler()
    first = processes.worker(address)
    run, _ = trial.halted("--scheduler", address, "--wait", 100)
    first.kill()
    trial.open_gate()
    processes.worker(address)
    assert ended(run)[0] == 0
    assert_same(trial.out, undisturbed)


def test_a_dead_scheduler_gives_a_message_and_loses_no_work(trial, processes, undisturbed):
    scheduler, address = processes.scheduler()
    worker = processes.worker(address)
    run, _ = trial.halted("--scheduler", address)
    scheduler.kill()
    status, said = ended(run)
    assert status == 1
    assert "connection to the scheduler was lost" in said
    worker.kill()
    assert trial.finish() >= 3
    assert_same(trial.out, undisturbed)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="limits on another process's files need Linux")
def test_a_full_disk_leaves_the_last_results_and_the_work_done(trial, undisturbed, tmp_path, client):
    backtest.run(write_study(tmp_path / "older", seed=1), trial.out, client=client)
    (tmp_path / "older" / "study.toml").unlink()  # or the store would belong to that study
    before = files(trial.out)
    run, worker = trial.halted("--workers", 1)
    psutil.Process(worker).rlimit(psutil.RLIMIT_FSIZE, (10, 10))  # the system now cuts each write short
    trial.open_gate()
    status, said = ended(run)
    assert status == 1
    assert "could not be written: File too large" in said
    assert files(trial.out) == before
    assert trial.finish() >= 3
    assert_same(trial.out, undisturbed)
    assert not list(trial.out.rglob("*.partial"))
