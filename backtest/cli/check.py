"""`backtest check`."""

from backtest.cli.options import Out, StudyFile, store_of


def command(study: StudyFile, out: Out = None) -> None:
    """Validate a study: say what was read, what is missing, and how much work it is."""
    from backtest.engine.checking import check

    print(check(study, store_of(study, out)))
