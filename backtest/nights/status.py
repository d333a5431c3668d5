"""Tells people and programs how a night went: in `status.json`, and through Apprise."""

import json
import logging
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Literal

from backtest.errors import warn
from backtest.nights.folder import STATUS, NightlyFolder
from backtest.store.paths import StorageError

State = Literal["ok", "alert", "held", "failed"]

ADDRESSES = "BACKTEST_NOTIFY"  # the environment variable that holds Apprise's URLs


def write_status(home: NightlyFolder, state: State, messages: Sequence[str]) -> None:
    """Record a night's state. If that cannot be done, the state of the night before must not stand in for it."""
    time = datetime.now(UTC).isoformat(timespec="seconds")
    status = {"state": state, "time": time, "messages": list(messages), "snapshot": home.latest}
    contents = json.dumps(status, indent=1, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"
    file = home.place / STATUS
    try:
        file.write(contents)
    except StorageError:
        file.remove()  # which also makes room on a full disk
        file.write(contents)


def notify(subject: str, state: State, messages: Sequence[str]) -> None:
    """Send any state but `ok` to the addresses in the environment."""
    addresses = os.environ.get(ADDRESSES)
    if state == "ok" or not addresses:
        return
    try:
        import apprise
    except ImportError:
        warn(f'{ADDRESSES} is set, but nothing was sent. In the project folder, run: pip install ".[notify]"')
        return
    title = f"pool-backtest, {subject}: {state}"
    logging.disable(logging.CRITICAL)  # Apprise and its HTTP client log addresses, which hold secrets
    try:
        sender = apprise.Apprise()
        understood = sender.add(addresses)
        sent = sender.notify(body="\n".join(messages), title=title, body_format=apprise.NotifyFormat.TEXT)
    finally:
        logging.disable(logging.NOTSET)
    if not (understood and sent):
        warn(f"The night's messages did not reach every address in {ADDRESSES}. Check them with the apprise command.")
