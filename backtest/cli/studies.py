"""The commands that write, check and run a study."""

import shlex
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

import backtest
from backtest.cli.options import Force, Out, Scheduler, StudyFile, Wait, Workers
from backtest.errors import InputError

ALERT = 3  # the exit status of a night that needs attention


def init(
    example: Annotated[
        str,
        typer.Argument(
            metavar="[EXAMPLE]", help="demo, shops, simulation, robustness, hub or fred. Leave it out with --from."
        ),
    ],
    folder: Annotated[
        Path | None, typer.Argument(metavar="DIR", help="Where to write the study. No file there is replaced.")
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="PATH",
            help="Your table of forecasts, folder of tables or hub, to read in place. For fred, your FRED-QD file.",
        ),
    ] = None,
    horizon: Annotated[
        str | None,
        typer.Option(
            metavar="N", help='How far ahead the forecasts were made, if no column says: periods, or "7 days".'
        ),
    ] = None,
) -> None:
    """Write a working study: for your own forecasts, or an example.

    `backtest init --from PATH DIR` looks at your data, writes a study that suits them, and says what it assumed.

    Of the examples, demo has four US series and four quick experts. shops has made-up sales of 300 shops.
    simulation is one sample of the paper's simulation. robustness answers a referee's questions on the demo's series.
    hub is a small made-up forecast hub. fred forecasts over 100 series of FRED-QD, which you download.
    """
    from backtest.core.files import expanded
    from backtest.examples.starters import init_from

    ahead = int(horizon) if horizon and horizon.isdecimal() else horizon
    if folder is not None:
        study = backtest.init(example, folder, source, horizon=ahead)
    elif source is None:
        raise InputError("name an example and a folder, as in `backtest init demo DIR`, or use `--from PATH DIR`.")
    else:  # the only argument is the folder
        study, assumptions = init_from(expanded(source), expanded(example), ahead)
        print(*assumptions, sep="\n")
    print(f"Next: backtest run {shlex.quote(str(study))}")


def fetch(
    name: Annotated[str, typer.Argument(metavar="us-macro|bikes", help="Which of the paper's studies.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it. No file there is replaced.")],
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="FOLDER|URL",
            help="A copy of the authors' repository: a folder, to work offline, or a mirror's address.",
            show_default="github.com/ooelrich/oscbvar, at a fixed commit",
        ),
    ] = None,
) -> None:
    """Download the paper's data, check it, and write its tables and studies."""
    from backtest.examples.fetching import STUDIES

    root = backtest.fetch(name, folder, source).parent
    for file, about in STUDIES[name].items():
        print(f"{about}:\n  backtest run {shlex.quote(str(root / file))}")


def check(study: StudyFile, out: Out = None) -> None:
    """Validate a study: say what was read, what is missing, and how much work it is."""
    print(backtest.check(study, _store_of(study, out)))


def run(
    study: StudyFile,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
    fresh: Annotated[bool, typer.Option("--fresh", help="Reuse no earlier fit or result.")] = False,
    force: Force = False,
) -> None:
    """Run what is not yet done of a study, and print the leaderboard."""
    from backtest.core.progress import log
    from backtest.engine.executor import Executor
    from backtest.engine.runner import execute
    from backtest.store.paths import StorePath
    from backtest.views.standings_text import print_after_run

    store = StorePath.of(_store_of(study, out))
    with Executor(None, workers, scheduler, wait) as executor:
        done = execute(backtest.Study.from_toml(study), store, executor, fresh=fresh, force=force)
    log(done.summary())
    try:
        print_after_run(done.store.location)
    finally:
        done.raise_if_partial()


def audit(
    study: StudyFile,
    cuts: Annotated[int, typer.Option(help="The number of origins to cut the inputs at.")] = 3,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
    scratch: Annotated[str | None, typer.Option(help="A place for the trial stores that all workers reach.")] = None,
) -> None:
    """Rerun a study on inputs cut short, and confirm that nothing earlier changes. Exits with 1 if it does."""
    result = backtest.audit(study, cuts, scratch=scratch, workers=workers, scheduler=scheduler, wait=wait)
    print(result)
    raise typer.Exit(0 if result.passed else 1)


def nightly(
    study: StudyFile,
    folder: Annotated[str, typer.Option("--dir", help="The nightly folder: a path or an s3:// address.")],
    keep: Annotated[int | None, typer.Option(help="The number of snapshots to keep.", show_default="all")] = None,
    accept: Annotated[
        bool, typer.Option("--accept", help="Publish the night even if its inputs look damaged.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Take the folder over from another study.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
) -> None:
    """Publish a dated snapshot of the results if anything changed.

    The exit status is 3 if an alert is raised, or if the night is held back because its inputs look damaged.
    """
    # A scheduler ends a night that takes too long with SIGTERM, and that failure must be announced too.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        night = backtest.nightly(
            study, folder, keep=keep, accept=accept, force=force, workers=workers, scheduler=scheduler, wait=wait
        )
    finally:
        signal.signal(signal.SIGTERM, usual)
    print(night.changes, end="")
    for alert in night.alerts:
        print(f"{night.state}: {alert}", file=sys.stderr)
    raise typer.Exit(ALERT if night.alerts else 0)


def simulate(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the four tables here. No file there is replaced.")
    ] = None,
    replications: Annotated[int, typer.Option(help="Samples to draw.")] = 500,
    seed: Annotated[int, typer.Option(help="The same seed gives the same tables on any cluster.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
) -> None:
    """Replicate the paper's simulation, and print what it shows."""
    done = backtest.simulate(replications, seed=seed, workers=workers, scheduler=scheduler, wait=wait)
    print(done)
    if out is not None:
        print(f"Wrote surfaces.csv, errors.csv, scores.csv and weights.csv to {done.write(out)}.", file=sys.stderr)


def _store_of(study: Path, out: str | None) -> str:
    return str(study.with_suffix(".zarr")) if out is None else out
