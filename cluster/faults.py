"""Runs a study on five hosts while the network and the S3 server fail, and compares the results with a local run's.

The hosts are network namespaces that this script makes and removes. They reach each other and nothing else. Run it as
root from the repository, as `python -m cluster.faults`. It needs Debian's iproute2, vde-switch and vde-wirefilter,
and conda-forge's seaweedfs.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.processes import BIN, Processes, eventually

HOSTS = {"scheduler": "10.77.0.1", "s3": "10.77.0.2", "w1": "10.77.0.11", "w2": "10.77.0.12", "w3": "10.77.0.13"}
SCHEDULER, S3_PORT, OUT = f"tcp://{HOSTS['scheduler']}:8786", 8333, "s3://trial/results.zarr"
DELAY = "20+5"  # milliseconds in each direction, and jitter
KEY, SECRET = "trial", "not-a-real-secret"
LIMIT = 600  # seconds that any one step may take


def on(prefix: str, host: str) -> list[str]:
    """The start of a command that runs on a host."""
    return ["ip", "netns", "exec", f"{prefix}-{host}"]


def ip(prefix: str, host: str, command: str) -> None:
    subprocess.run(["ip", "-netns", f"{prefix}-{host}", *command.split()], check=True)


def build_network(prefix: str, folder: Path, stack: ExitStack) -> None:
    """Each host has a link to the bridge `fast`. A link that is moved to the bridge `slow` reaches it with a delay."""
    for host in ("switch", *HOSTS):
        subprocess.run(["ip", "netns", "add", f"{prefix}-{host}"], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", f"{prefix}-{host}"])
        ip(prefix, host, "link set lo up")
    for bridge in ("fast", "slow"):
        ip(prefix, "switch", f"link add {bridge} up type bridge")
        ip(prefix, "switch", f"tuntap add to-{bridge} mode tap")
        ip(prefix, "switch", f"link set to-{bridge} master {bridge} up")
    for host, address in HOSTS.items():
        ip(prefix, "switch", f"link add name to-{host} type veth peer name eth0 netns {prefix}-{host}")
        ip(prefix, "switch", f"link set to-{host} master fast up")
        ip(prefix, host, f"address add {address}/24 dev eth0")
        ip(prefix, host, "link set eth0 up")
    processes, hub = stack.enter_context(Processes()), folder / "hub"
    waiting = {"stdin": subprocess.PIPE}  # both programs end when their input does
    processes.start(*on(prefix, "switch"), "vde_switch", "--hub", "--tap", "to-slow", "--sock", hub, **waiting)
    eventually((hub / "ctl").exists)
    processes.start(*on(prefix, "switch"), "wirefilter", "-v", f"{hub}:tap://to-fast", "-d", DELAY, **waiting)


def connect_seconds(host: str, port: int) -> float | None:
    """The time of one round trip, or None if nothing listens there."""
    started = time.perf_counter()
    with suppress(OSError), socket.create_connection((HOSTS[host], port), timeout=2):
        return time.perf_counter() - started
    return None


def start_s3(prefix: str, folder: Path, processes: Processes) -> subprocess.Popen[str]:
    user = {"name": KEY, "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    (folder / "weed").mkdir(exist_ok=True)
    server = processes.start(
        *on(prefix, "s3"), "weed", "server", f"-dir={folder / 'weed'}", f"-ip={HOSTS['s3']}", "-s3",
        f"-s3.port={S3_PORT}", f"-s3.config={folder / 's3.json'}", "-master.telemetry=false",
        "-master.volumeSizeLimitMB=64", "-volume.max=32", "-volume.preStopSeconds=0",
        cwd=folder, stderr=(folder / "weed.log").open("a"),
    )  # fmt: skip
    eventually(lambda: connect_seconds("s3", S3_PORT), LIMIT)
    return server


def trial(prefix: str, folder: Path, processes: Processes) -> None:
    """This runs on the scheduler's host."""
    import s3fs
    from distributed import Client

    import backtest
    from tests.studies import assert_same, write_study

    def say(text: str) -> None:
        print(f"{time.monotonic() - started:5.0f} s  {text}", flush=True)

    def fault(text: str) -> None:
        assert run.poll() is None, f"The run ended before this could happen: {text}"
        say(text)

    def start_run() -> subprocess.Popen[str]:
        command = BIN / "backtest", "run", study, "--out", OUT, "--scheduler", SCHEDULER, "--wait", LIMIT
        return processes.start(*command, stderr=sys.stderr)

    started = time.monotonic()
    methods = 'methods = ["global_opt", "local_opt", "local_dm_tau", "local_smooth"]'
    study = write_study(folder, targets=24, times=400, pools=methods)
    server = start_s3(prefix, folder, processes)
    s3fs.S3FileSystem().mkdir("trial")
    processes.start(BIN / "dask", "scheduler", "--host", HOSTS["scheduler"], "--no-dashboard")
    for host in ("w1", "w2", "w3"):
        options = "--host", HOSTS[host], "--worker-port", 9000, "--nthreads", 1, "--no-nanny", "--no-dashboard"
        processes.start(*on(prefix, host), BIN / "dask", "worker", SCHEDULER, *options)
    local = backtest.run(study, out=folder / "local.zarr", workers=1)

    with Client(SCHEDULER, timeout=LIMIT) as client:
        client.wait_for_workers(3, timeout=LIMIT)
        started, run, first = time.monotonic(), start_run(), f"tcp://{HOSTS['w1']}:9000"
        eventually(lambda: run.poll() is not None or len(client.processing().get(first, ())) > 1, LIMIT)
        ip(prefix, "switch", "link set to-w2 master slow")
        fault(
            f"Worker 2 is delayed: a round trip takes {1000 * eventually(lambda: connect_seconds('w2', 9000)):.0f} ms."
        )
        ip(prefix, "switch", "link set to-w1 nomaster")
        fault(f"Worker 1 is cut off, with {len(client.processing()[first])} tasks in hand.")
        server.terminate()
        fault("The S3 server is told to stop.")
        server.wait(LIMIT)
        say("The S3 server has stopped.")
        start_s3(prefix, folder, processes)
        say("The S3 server listens again.")
        eventually(lambda: first not in client.nthreads(), LIMIT)
        ip(prefix, "switch", "link set to-w1 master fast")
        say("The scheduler has given worker 1 up, and its link is restored.")
        if run.wait(LIMIT):
            say(f"The run stopped with exit status {run.returncode}, and is started again.")
            assert start_run().wait(LIMIT) == 0
        say("The run has finished.")
    assert_same(OUT, local)
    say(f"All {local.sizes['target'] * local.sizes['pool']} backtests equal those of the local run.")
    say(f"Files left beside the store: {s3fs.S3FileSystem(use_listings_cache=False).find(f'{OUT}.work')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inside", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    with ExitStack() as stack:
        if given.inside:
            return trial(given.inside[0], Path(given.inside[1]), stack.enter_context(Processes()))
        prefix, folder = f"backtest{os.getpid()}", Path(stack.enter_context(tempfile.TemporaryDirectory()))
        build_network(prefix, folder, stack)
        kept = {key: value for key, value in os.environ.items() if "AWS_" not in key and "PROXY" not in key.upper()}
        s3 = {
            "AWS_ENDPOINT_URL": f"http://{HOSTS['s3']}:{S3_PORT}", "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }  # fmt: skip
        inside = [*on(prefix, "scheduler"), sys.executable, "-m", "cluster.faults", "--inside", prefix, str(folder)]
        sys.exit(subprocess.run(inside, env=kept | s3).returncode)


if __name__ == "__main__":
    main()
