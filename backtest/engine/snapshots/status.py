"""Tells people and programs how a night went: in `status.json`, and through Apprise."""

import json
import logging
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Literal

from backtest.errors import warn
from backtest.store.paths import StorePath

State = Literal["ok", "alert", "held", "failed"]

STATUS = "status.json"
ADDRESSES = "BACKTEST_NOTIFY"  # the environment variable that holds Apprise's URLs


def announce(folder: StorePath, state: State, messages: Sequence[str], snapshot: str | None) -> None:
    """Record a night's state, and send any but `ok` to the addresses in the environment."""
    if state != "ok" and (addresses := os.environ.get(ADDRESSES)):
        _notify(addresses, f"pool-backtest, {folder}: {state}", "\n".join(messages))
    time = datetime.now(UTC).isoformat(timespec="seconds")
    status = {"state": state, "time": time, "messages": list(messages), "snapshot": snapshot}
    (folder / STATUS).write(json.dumps(status, indent=1, ensure_ascii=False).encode(errors="backslashreplace") + b"\n")


def _notify(addresses: str, title: str, body: str) -> None:
    try:
        import apprise
    except ImportError:
        warn(f'{ADDRESSES} is set, but nothing was sent. In the project folder, run: pip install ".[notify]"')
        return
    logging.disable(logging.CRITICAL)  # Apprise and its HTTP client log addresses, which hold secrets
    try:
        sender = apprise.Apprise()
        understood = sender.add(addresses)
        sent = sender.notify(body=body, title=title, body_format=apprise.NotifyFormat.TEXT)
    finally:
        logging.disable(logging.NOTSET)
    if not (understood and sent):
        warn(f"The night's messages did not reach every address in {ADDRESSES}. Check them with the apprise command.")
