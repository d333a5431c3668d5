import warnings

import pytest

import backtest


@pytest.fixture(scope="session")
def run(client, tmp_path_factory):
    """Runs a study, with the equal pool alone unless others are named, and gives its store."""

    def run(**sections):
        out = tmp_path_factory.mktemp("hub") / "results.zarr"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", backtest.BacktestWarning)
            backtest.run(backtest.Study(**{"pools": {"methods": ["equal"]}} | sections), out=out, client=client)
        return out

    return run
