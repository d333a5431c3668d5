"""`backtest init`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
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
    import shlex

    from backtest.core.files import expanded
    from backtest.errors import InputError
    from backtest.examples.starters import init, init_from

    ahead = int(horizon) if horizon and horizon.isdecimal() else horizon
    if folder is not None:
        study = init(example, folder, source, horizon=ahead)
    elif source is None:
        raise InputError("name an example and a folder, as in `backtest init demo DIR`, or use `--from PATH DIR`.")
    else:  # the only argument is the folder
        study, assumptions = init_from(expanded(source), expanded(example), ahead)
        print(*assumptions, sep="\n")
    print(f"Next: backtest run {shlex.quote(str(study))}")
