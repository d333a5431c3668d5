"""Small stores to look at, and a browser that records every fault and every request."""

import warnings

import pytest

import backtest
from tests.views import browser as driver
from tests.views.made import write_odd_study


@pytest.fixture(scope="session")
def odd_store(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", backtest.BacktestWarning)
        backtest.run(write_odd_study(folder), out=folder / "odd.zarr", client=client)
    return folder / "odd.zarr"


@pytest.fixture(scope="module")
def browser():
    if driver.CHROMIUM is None:
        pytest.skip("Chromium is not on PATH: run scripts/install-chromium")
    with driver.chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """Fails its test on a console error, a dialog, or a request for anything but the machine itself."""
    faults = []
    context = browser.new_context(viewport={"width": 1366, "height": 768})
    context.set_default_timeout(driver.PATIENCE)
    page = context.new_page()
    local = ("http://127.0.0.1:", "ws://127.0.0.1:", "file:", "data:", "blob:")
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(f"a script ran: {dialog.message}"), dialog.dismiss()))
    for event in ("request", "websocket"):
        page.on(event, lambda asked: asked.url.startswith(local) or faults.append(f"asked for {asked.url}"))
    yield page
    context.close()
    assert faults == []
