"""Long work shows a bar in a terminal, and plain lines elsewhere."""

import io

import pytest

from backtest.core import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_suits_where_it_is_shown(monkeypatch, terminal):
    shown = io.StringIO()
    shown.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", shown)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    with progress.progress("Backtests", 2000) as advance:
        advance(1500)
    assert ("1500/2000" if terminal else "Backtests: 1,500 of 2,000") in shown.getvalue()
    assert ("\x1b" in shown.getvalue()) == terminal
