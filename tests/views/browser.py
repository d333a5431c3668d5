"""Serves a store with the installed command, and drives the page in headless Chromium."""

import asyncio
import contextlib
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import Queue
from threading import Event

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
_VIEW = """(name) => [...Bokeh.index.all_views()].find((view) => {
    if (view.model.type !== "Figure") return false;
    for (let node = view.el; node; node = node.parentNode ?? node.host) {
        if (node.classList?.contains(`chart-${name}`)) return true;
    }
})"""
_FIGURE = f"""(name) => {{
    const view = ({_VIEW})(name), figure = view.model;
    return {{
        width: view.frame.bbox.width,
        y: [figure.y_range.start, figure.y_range.end],
        data: figure.renderers.filter((each) => each.data_source).map((each) =>
            Object.fromEntries(Object.entries(each.data_source.data).map(([name, values]) => [name, [...values]]))),
    }};
}}"""
# All that decides how each chart looks: its ranges, ticks, labels, colour limits, glyphs, marks and data.
_LOOKS = """() => Object.fromEntries([...Bokeh.index.all_views()].filter((v) => v.model.type === "Figure")
  .map((view) => {
    let name, figure = view.model;
    for (let node = view.el; !name; node = node.parentNode ?? node.host) {
        name = [...node.classList ?? []].find((each) => each.startsWith("chart-"));
    }
    const plain = (value) => JSON.stringify(value, (key, item) => {
        if (item?.type?.endsWith?.("ColorMapper")) return [item.low, item.high];
        if (item instanceof Map || ArrayBuffer.isView(item)) return [...item];
        return typeof item === "number" ? item.toPrecision(9) : item;
    });
    const of = (model, names) => names.map((name) => plain(model[name]));
    return [name, {
        ranges: [figure.x_range, figure.y_range].map((range) => of(range, ["start", "end"])),
        axes: [...figure.below, ...figure.left].map((axis) => [
            ...of(axis, ["axis_label", "major_label_overrides", "major_label_orientation"]), plain(axis.ticker.ticks)]),
        bars: figure.right.map((bar) => of(bar, ["title", "color_mapper"])),
        marks: [...figure.center, ...figure.renderers].map((each) => of(each, ["location", "left", "right"])),
        layers: figure.renderers.filter((each) => each.data_source).map((each) => [
            of(each.glyph, ["fill_color", "line_color", "line_dash", "color_mapper"]),
            plain(Object.entries(each.data_source.data).sort())]),
    }];
}))"""
_GO = """(query) => { Bokeh.documents[0].roots().find((root) => root.type.endsWith("Location")).search = query; }"""
_PIXEL = f"""([name, x, y]) => {{
    const view = ({_VIEW})(name);
    view.el.scrollIntoView({{block: "center"}});
    const box = view.el.getBoundingClientRect();
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
}}"""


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


@contextlib.contextmanager
def serving_here(store):
    """Gives the URL of a server in this process, which spares the imports."""
    from backtest.views.app import serve

    stop, ports = Event(), Queue()
    with ThreadPoolExecutor(1) as thread:
        done = thread.submit(asyncio.run, serve(str(store), "127.0.0.1", 0, ports.put, stop))
        try:
            yield f"http://127.0.0.1:{ports.get(timeout=PATIENCE / 1000)}/"
        finally:
            stop.set()
            done.result()


def settle(page):
    """Wait until all is laid out and painted."""
    page.wait_for_function(_SETTLED, timeout=PATIENCE, polling=100)
    page.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


@contextlib.contextmanager
def redrawn(page):
    """Wait, after what is done inside, for the server's answer to be on the screen."""
    before = page.evaluate(_DRAWN)
    yield
    page.wait_for_function(f"(before) => ({_DRAWN})() !== before", arg=before, timeout=PATIENCE, polling=100)
    settle(page)


def go(page, query):
    """Open another address of the app as a link does, without loading the page again."""
    with redrawn(page):
        page.evaluate(_GO, query)


def choose(page, menu, label):
    """Pick from a menu, or open a view."""
    with redrawn(page):
        if menu == "view":
            page.get_by_role("button", name=label, exact=True).click()
        else:
            page.locator(f".pick-{menu} select").select_option(label=label)


def figure(page, name):
    """What the chart of this name holds."""
    chart = page.locator(f".chart-{name}").first
    words = {"title": chart.locator("h3").inner_text(), "legend": chart.locator(".legend span").all_inner_texts()}
    return page.evaluate(_FIGURE, name) | words


def looks(page):
    """How every chart of the page looks, and all its words."""
    return page.evaluate(_LOOKS) | {"words": page.locator(".view :is(p, h3, td)").all_inner_texts()}


def click(page, name, x, y):
    """Click a chart at a point of its own axes."""
    with redrawn(page):
        page.mouse.click(*page.evaluate(_PIXEL, [name, x, y]))


def open_report(page, path):
    """Wait until every figure of a report is drawn."""
    page.goto(path.as_uri())
    page.wait_for_function("Bokeh.documents.length === document.querySelectorAll('.plot').length", timeout=PATIENCE)
    settle(page)
