"""Times whole commands beside another installation, such as the last release. The two take turns."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import incremental, many, scale
from benchmarks.commands import BACKTEST, Measured, measure

DEMO = Path(__file__).parents[1] / "data" / "demo" / "study.toml"


def demo(program: Path, folder: Path) -> dict[str, Measured]:
    run = measure("run", DEMO, "--out", folder / "study.zarr", program=program)
    report = measure("report", folder / "study.zarr", "--out", folder / "report.html", program=program)
    return {"the demo's run": run, "its report": report}


def night(program: Path, folder: Path, targets: int = 8, times: int = 2500) -> dict[str, Measured]:
    runs = incremental.nights(folder, targets, times)
    return {f"{targets} × {times:,}, {label}": measure("run", study, program=program) for label, study in runs}


def series(program: Path, folder: Path, count: int = 10_000) -> dict[str, Measured]:
    many.made_up(count, folder)
    return {f"{name} on {count:,} series": many.run(folder, name, program=program) for name in ("equal", "local_blend")}


def backtests(program: Path, folder: Path, targets: int = 200) -> dict[str, Measured]:
    study = scale.write_study(folder, targets)
    return {f"{101 * targets:,} backtests": measure("run", study, "--workers", 2, program=program)}


WORK = {"demo": demo, "night": night, "series": series, "backtests": backtests}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other installation's `backtest` program")
    parser.add_argument("work", choices=WORK)
    parser.add_argument("sizes", type=int, nargs="*", help="the numbers of series, or of targets and times")
    parser.add_argument("--repeat", type=int, default=1, help="medians of several runs leave out the compiling")
    given = parser.parse_args()
    found: dict[tuple[str, str], list[Measured]] = {}
    stores = {}
    for _ in range(given.repeat):
        for name, program in {"this": BACKTEST, "other": given.other}.items():
            with tempfile.TemporaryDirectory() as folder:
                for label, run in WORK[given.work](program, Path(folder), *given.sizes).items():
                    found.setdefault((label, name), []).append(run)
                stores[name] = many.megabytes(Path(folder) / "study.zarr")
    for (label, name), runs in sorted(found.items()):
        seconds = median(run.seconds for run in runs)
        cpu = median(run.cpu_seconds for run in runs)
        print(f"{label}, {name}: {seconds:.1f} s, {cpu:.1f} CPU s")
    print(f"The last store: {stores['this']:,.1f} MB here, and {stores['other']:,.1f} MB for the other.")


if __name__ == "__main__":
    main()
