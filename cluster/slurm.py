"""Runs a study on SLURM, through dask-jobqueue. The store and this Python must be on a disk that all nodes share."""

import argparse
import subprocess
import sys
import time

from dask_jobqueue import SLURMCluster
from distributed import Client

import backtest


def await_worker(cluster: SLURMCluster, client: Client, given: argparse.Namespace) -> None:
    """A job may wait in the queue for long. Once one has left it, a worker must arrive soon."""
    deadline = time.monotonic() + given.wait
    fault = f"No job left the queue within {given.wait:g} s. Allow more time with --wait."
    while not client.nthreads():
        jobs = [job.job_id for job in list(cluster.workers.values()) if job.job_id]
        query = ["squeue", "--noheader", "--states=PENDING,CONFIGURING", "--format=%i", f"--jobs={','.join(jobs)}"]
        if jobs and len(subprocess.run(query, capture_output=True, check=False).stdout.split()) < len(jobs):
            deadline = min(deadline, time.monotonic() + given.connect)
            fault = (
                f"A job has started, but no worker reached {cluster.scheduler_address} within {given.connect:g} s. "
                f"Check that the nodes share the network {given.interface}, and read the files in slurm-logs."
            )
        if time.monotonic() > deadline:
            sys.exit(fault)
        time.sleep(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("out")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job; each core gets a worker process")
    parser.add_argument("--memory", default="16GB", help="for each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--interface", required=True, help="the network that nodes reach this one by, such as ib0")
    parser.add_argument("--wait", type=float, default=3600, help="seconds to allow the first job to leave the queue")
    parser.add_argument("--connect", type=float, default=90, help="seconds to allow its workers to connect")
    given = parser.parse_args()

    cluster = SLURMCluster(
        queue=given.queue,
        cores=given.cores,
        processes=given.cores,
        memory=given.memory,
        walltime=given.walltime,
        interface=given.interface,
        log_directory="slurm-logs",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=given.jobs)
        await_worker(cluster, client, given)
        results = backtest.run(given.study, out=given.out, client=client, wait=given.wait)
    print(backtest.leaderboard(results, by="all").to_string(index=False))


if __name__ == "__main__":
    main()
