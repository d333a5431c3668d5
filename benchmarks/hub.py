"""Times two hubs from their clones to a submission, and the weekly job on the flu hub, laid out as real hubs are."""

import argparse
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import psutil
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

COMMAND = ("-W", "ignore", "-c", "from backtest.cli.main import main; main()")


def write_hub(source: Path, hub: Path) -> list[Path]:
    """Copy a hub that has one Parquet file for each model, as real hubs are laid out. Gives the files of forecasts."""
    shutil.copytree(source, hub, ignore=shutil.ignore_patterns("model-output"), copy_function=shutil.copyfile)
    hub.chmod(0o755)
    files = []
    for path in sorted(source.glob("model-output/*/*.parquet")):
        model, table = path.parent.name, pyarrow.parquet.read_table(path)
        (folder := hub / "model-output" / model).mkdir(parents=True)
        for day in table["reference_date"].unique():
            files.append(folder / f"{day}-{model}.csv")
            rows = table.filter(pc.equal(table["reference_date"], day))
            pyarrow.csv.write_csv(rows, files[-1], pyarrow.csv.WriteOptions(quoting_style="none"))
    return files


def measure(label: str, *arguments: object) -> None:
    """Run Python in a process of its own, and print its times and the most memory that any one process held."""
    start, before, peak = time.perf_counter(), os.times(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                peak = max(peak, *(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            except psutil.Error:
                continue
            time.sleep(0.1)
    if process.returncode:
        sys.exit(f"{label} failed.")
    wall, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
    print(f"{label:<44} {wall:>8.1f} {cpu:>8.1f} {peak / 1e9:>8.2f}", flush=True)


def read(hub: Path) -> None:
    """Read the hub's study in this process, with a cache beside the hub."""
    from backtest import Study, inputs
    from backtest.store.cache import Cache
    from backtest.store.paths import StorePath

    warnings.simplefilter("ignore")
    inputs.read(Study.from_toml(hub / "study.toml"), cache=Cache.of_parsed_files(StorePath.of(hub.with_name("parsed"))))


def clones(archives: Path, folder: Path) -> None:
    """Take each hub from its archive to a submission, with the study that `init` writes."""
    for archive in sorted(archives.glob("*.tar.xz")):
        name = archive.name.removesuffix(".tar.xz")
        with tarfile.open(archive) as packed:
            packed.extractall(folder, filter="data")
        own = folder / f"{name}-study"
        measure(f"{name}: init", *COMMAND, "init", "--from", folder / name, own)
        measure(f"{name}: first run", *COMMAND, "run", own / "study.toml")
        measure(f"{name}: check", *COMMAND, "check", own / "study.toml")
        measure(
            f"{name}: submission",
            *COMMAND,
            "forecast",
            own / "study.zarr",
            "--format",
            "hubverse",
            "--out",
            own / "out",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reading", action="store_true", help="time only the reading")
    parser.add_argument("--clones", action="store_true", help="time only the two clones")
    parser.add_argument("--read", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        read(arguments.read)
        return
    with tempfile.TemporaryDirectory() as folder:
        print(f"{'':<44} {'wall s':>8} {'CPU s':>8} {'peak GB':>8}")
        if not arguments.reading:
            clones(Path(os.environ["BACKTEST_DATA"]) / "clones", Path(folder))
        if arguments.clones:
            return
        hub, store = Path(folder) / "hub", Path(folder) / "hub.zarr"
        files = write_hub(Path(os.environ["BACKTEST_DATA"]) / "fluhub", hub)
        print(f"{len(files):,} files, {sum(path.stat().st_size for path in files) / 1e6:.0f} MB")
        last = max(path.name[:10] for path in files)
        held = {path: path.rename(Path(folder) / path.name) for path in files if path.name.startswith(last)}
        run = (*COMMAND, "run", hub / "study.toml", "--out", store)
        measure("first reading, in one process", "-m", "benchmarks.hub", "--read", hub)
        if not arguments.reading:
            measure("first run", *run)
        for path, moved in held.items():
            moved.rename(path)
        measure("reading after one more round", "-m", "benchmarks.hub", "--read", hub)
        if not arguments.reading:
            measure("run after one more round", *run)
            measure("submission", *COMMAND, "forecast", store, "--format", "hubverse", "--out", Path(folder) / "out")


if __name__ == "__main__":
    main()
