"""Serves a store with the installed command, and drives the page in headless Chromium."""

import contextlib
import shutil
import signal
import subprocess
from functools import partial

from tests.command import BACKTEST

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
PATIENCE = 90_000  # ms

_FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip

# Bokeh draws on canvases, so what is plotted is read from its models.
_MODELS = "Bokeh.documents.flatMap((document) => [...document.all_models])"
_SETTLED = """() => window.Bokeh?.documents.length > 0 && Bokeh.documents.every((document) => document.is_idle)
    && [...Bokeh.index].every((view) => view.has_finished())
    && [...Bokeh.index.all_views()].every((v) => !v.model.text || v.container?.style.visibility !== "hidden")"""
_DRAWN = f"""() => {_MODELS}.flatMap((model) => model.css_classes ?? []).find((name) => name.startsWith("drawn-"))"""
_FIGURES = """() => [...Bokeh.index.all_views()].map((v) => v.model)
  .filter((m) => m.type === "Figure").map((figure) => ({
    title: figure.title.text,
    y: [figure.y_range.start, figure.y_range.end],
    legend: figure.right.filter((side) => side.type === "Legend").flatMap((box) => box.items.map((i) => i.label.value)),
    data: figure.renderers.filter((each) => each.data_source).map((each) =>
        Object.fromEntries(Object.entries(each.data_source.data).map(([name, values]) => [name, [...values]]))),
}))"""
_PIXEL = """([title, x, y]) => {
    const view = [...Bokeh.index.all_views()]
        .find((v) => v.model.type === "Figure" && v.model.title.text.includes(title));
    view.el.scrollIntoView({block: "center"});
    const box = view.el.getBoundingClientRect();
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
}"""


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        yield browser
        browser.close()


@contextlib.contextmanager
def serving(store):
    """Gives the URL and the server's process id, and stops it as Ctrl-C does."""
    arguments = [BACKTEST, "browse", str(store), "--port", "0", "--no-open"]
    hears = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits deafness to it
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, preexec_fn=hears) as server:
        try:
            url = server.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:"), "the server did not start"
            yield url, server.pid
        finally:
            server.send_signal(signal.SIGINT)
            try:
                server.wait(20)
            except subprocess.TimeoutExpired:
                server.kill()


def settle(page):
    """Wait until all is laid out and painted."""
    page.wait_for_function(_SETTLED, timeout=PATIENCE, polling=20)
    page.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


@contextlib.contextmanager
def redrawn(page):
    """Wait, after what is done inside, for the server's answer to be on the screen."""
    before = page.evaluate(_DRAWN)
    yield
    page.wait_for_function(f"(before) => ({_DRAWN})() !== before", arg=before, timeout=PATIENCE, polling=20)
    settle(page)


def choose(page, menu, label):
    """Pick from a menu, or open a view."""
    with redrawn(page):
        if menu == "view":
            page.get_by_role("button", name=label, exact=True).click()
        else:
            page.locator(f".pick-{menu} select").select_option(label=label)


def figure(page, title):
    """What the one figure with this in its title holds."""
    (found,) = (each for each in page.evaluate(_FIGURES) if title in each["title"])
    return found


def click(page, title, x, y):
    """Click a figure at a point of its own axes."""
    with redrawn(page):
        page.mouse.click(*page.evaluate(_PIXEL, [title, x, y]))
