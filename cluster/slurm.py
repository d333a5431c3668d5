"""Runs a study on SLURM, through dask-jobqueue. The store and this Python must be on a disk that all nodes share."""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import backtest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("out")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job; each core gets a worker process")
    parser.add_argument("--memory", default="16GB", help="for each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--interface", default="lo", help="the network that nodes reach this one by, such as ib0")
    parser.add_argument("--wait", type=float, default=3600, help="seconds to allow the first job to start")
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
        results = backtest.run(given.study, out=given.out, client=client, wait=given.wait)
    print(backtest.leaderboard(results, by="all").to_string(index=False))


if __name__ == "__main__":
    main()
