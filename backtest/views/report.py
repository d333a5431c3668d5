"""Writes the report: one HTML file that works offline."""

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from html import escape
from itertools import chain
from pathlib import Path

import holoviews as hv
import pandas as pd
from bokeh.document import Document
from bokeh.resources import Resources
from holoviews.core.data import disable_pipeline

from backtest.analysis.selection import select
from backtest.core.files import write_bytes
from backtest.errors import BacktestError, pluralise
from backtest.store.results import ResultsLike
from backtest.views import blocks, frames, plots
from backtest.views.blocks import Chart, PageTable, Row, Text
from backtest.views.context import Catalog
from backtest.views.figure import bokeh_options
from backtest.views.pages import Page, ViewState, or_why, weight_rows

Section = tuple[str, list[tuple[str, str]]]  # a title, and for each row what it shows and its HTML

MAX_BYTES = 14_000_000
MAX_TARGETS = 3  # that are shown in detail
_MAX_SETTINGS = 20_000  # letters of the study

_NO_SCRIPT = f"<noscript>{Text('This figure needs scripts.', 'empty').html()}</noscript>"

# The policy makes the browser itself refuse anything that is not in the file.
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'unsafe-inline' 'unsafe-eval' data: blob:">
<title>{name} · backtest</title><link rel="icon" href="data:,"><style>{theme}</style></head>
<body><main><h1>{name}<small>{summary}</small></h1><nav>{links}</nav>
<noscript><style>input, .button {{ display: none; }}</style><p class="warning">Scripts are turned off. \
The figures need them, and a long table shows only its first 100 rows.</p></noscript>{body}</main>
<script>{script}</script><script>{bokeh}</script>
<script>
addEventListener("load", async () => {{
  for (const data of document.querySelectorAll("script[type='application/json']")) {{
    await Bokeh.embed.embed_item(JSON.parse(data.textContent), data.previousElementSibling);
    await new Promise((next) => setTimeout(next)); // so that the top can be read while the rest is drawn
  }}
}});
</script></body></html>
"""


def report(
    results: ResultsLike,
    out: str | os.PathLike[str] = "report.html",
    *,
    metric: str | None = None,
    scale: str | None = None,
    force: bool = False,
) -> Path:
    """Write the verdict, the leaderboard, the main figures and the study's provenance as one HTML file.

    Of many targets, three are shown in detail, so that the file stays under 15 MB.

    Parameters
    ----------
    results : path or xarray.Dataset
        A store, a nightly folder, or what `run` or `open_results` returned.
    out : path
        The file to write.
    metric, scale : str, optional
        What to rank and test by, in place of the study's own.
    force : bool
        Replace a file that is not an earlier report.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> backtest.report(results, "demo.html").name
    'demo.html'
    """
    page = report_page(results, metric, scale)
    return write_report(page, chain(summary_sections(page), detail_sections(page)), Path(out), force)


def report_page(results: ResultsLike, metric: str | None, scale: str | None) -> Page:
    """The choices that a report is drawn with."""
    catalog = Catalog(results)
    if metric or scale:
        select(catalog.results, metric=metric, scale=scale)  # to refuse what a page would only drop
    return Page.of(catalog, ViewState(metric=metric or "", scale=scale or ""), live=False)


def write_report(page: Page, sections: Iterable[Section], out: Path, force: bool) -> Path:
    """Put the sections into one file, with as many of their rows as it has room for."""
    bokeh = "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)
    provenance = _provenance(page.catalog)
    room = MAX_BYTES - len(bokeh.encode()) - len(provenance.encode())
    links, parts = [], [_row_html([Text(notice, "warning")]) for notice in page.notices]
    for number, (title, rows) in enumerate(sections):
        links.append(f'<a href="#part-{number}">{escape(title)}</a>')
        parts.append(f'<h2 id="part-{number}">{escape(title)}</h2>')
        for names, text in rows:
            if len(text.encode()) > room:
                text = _row_html([Text(f"Left out here, to keep the file small: {names}.", "empty")])
            room -= len(text.encode())
            parts.append(text)
    document = _PAGE.format(
        name=escape(", ".join([page.catalog.title, *(page.catalog.snapshot or ())[1:]])),
        summary=escape(page.summary),
        links="".join(links) + '<a href="#study">Study and provenance</a>',
        body="\n".join(parts) + provenance,
        theme=blocks.THEME,
        script=blocks.TABLE_SCRIPT,
        bokeh=bokeh,
    )
    return write_bytes(out, document.encode(), force=force)


def summary_sections(page: Page) -> Iterator[Section]:
    """The report's first half: who leads, and when."""
    catalog = page.catalog
    pool = page.view.pool(None) if catalog.finished else ""
    yield _drawn("Overview", replace(page, state=replace(page.state, focus=pool)).rows("overview"))
    if not catalog.finished:
        return
    targets, why = _featured(page)
    rows: list[Row] = [[Text(why)]] if why else []
    for view in map(page.view.at, targets):  # the overview has the cumulative gain of a lone target
        first = partial(plots.scores, view, pool) if len(catalog.finished) == 1 else partial(plots.cumulative, view)
        rows += [
            [Chart("cumulative" if len(catalog.finished) > 1 else "scores", first)],
            *or_why(weight_rows, view, pool),
        ]
    yield _drawn("Over time", rows)


def detail_sections(page: Page) -> Iterator[Section]:
    """The report's second half: why, how surely, and what comes next."""
    if not (catalog := page.catalog).finished:
        return
    one = replace(page, state=replace(page.state, target=_featured(page)[0][0]))
    if catalog.grids:
        yield _drawn("Grid", one.rows("grid"))
    yield _drawn("Pooling space" if catalog.local else "One forecast", one.rows("space"))
    yield _drawn("Robustness", page.rows("robustness"))
    if catalog.attrs.get("variants"):
        yield _drawn("Variants", page.rows("variants"))
    if catalog.attrs.get("conditions"):
        yield _drawn("Regimes", page.rows("regimes"))
    yield _drawn("Forecasts", page.rows("forecasts"))
    if catalog.snapshot:
        folder, name = catalog.snapshot
        night = replace(page, folder=folder, state=replace(page.state, snapshot=name))
        yield _drawn("Night to night", night.rows("nights"))


def _drawn(title: str, rows: list[Row]) -> Section:
    names = [" and ".join(getattr(block, "title", "a figure") for block in row) for row in rows]
    with bokeh_options(), disable_pipeline():  # HoloViews need not record how each layer was made
        return title, list(zip(names, map(_row_html, rows), strict=True))


def _featured(page: Page) -> tuple[list[str], str]:
    """The targets to show in detail, and how they were picked."""
    if len(finished := page.catalog.finished) <= MAX_TARGETS:
        return finished, ""
    pool = page.view.pool(None)
    opening = f"Of {pluralise(len(finished), 'target')}, these are"
    try:
        best, *others = frames.even_sample(frames.gains_by_target(page.view, [pool])[pool], MAX_TARGETS)
    except (BacktestError, ValueError):  # none has a gain
        return finished[:MAX_TARGETS], f"{opening} the first."
    # The middle one comes first, since it stands for the rest in the sections that follow.
    targets = [others[0], best, others[1]] if len(others) == 2 else [best, *others]
    which = "the median, the best and the worst" if len(others) == 2 else "the scored ones, best first,"
    return targets, f"{opening} {which} for {page.catalog.label(pool)}."


def _row_html(row: Row) -> str:
    cells = [
        f'<div style="{";".join(map(":".join, blocks.flex(block).items()))}">{_block_html(block)}</div>'
        for block in row
        if isinstance(block, Text | Chart | PageTable)
    ]
    return f'<div class="row">{"".join(cells)}</div>' if cells else ""


def _block_html(block: Text | Chart | PageTable) -> str:
    if not isinstance(block, Chart):
        return block.html()
    try:
        figure = block.draw()
    except BacktestError as error:
        return Text.of(error).html()
    # `json_item` gives the same, but walks all the figure's models three times more.
    (document := Document(title="")).add_root(root := hv.render(figure.embedded(), backend="bokeh"))
    item = {"doc": document.to_json(deferred=False), "root_id": root.id}
    data = json.dumps(item, separators=(",", ":")).replace("<", "\\u003c")  # so that no name can end the script
    plot = f'{_NO_SCRIPT}<div class="plot"></div><script type="application/json">{data}</script>'
    return f'<div class="chart-{block.name}">{blocks.caption(figure)}{plot}</div>'


def _provenance(catalog: Catalog) -> str:
    attrs = catalog.attrs
    facts = [
        ("written (UTC)", attrs["created"][:19].replace("T", " ")),
        ("by", f"pool-backtest {attrs['package_version']}, store format {attrs['format_version']}"),
        ("seed", attrs["seed"]),
        ("digest of inputs and settings", attrs["digest"]),
        *((f"failed: {target}", reason) for target, reason in catalog.failed.items()),
        *((f"SHA-256 of {name}", digest) for name, digest in attrs["input_hashes"].items()),
    ]

    frame = pd.DataFrame([(what[:300], str(value)[:300]) for what, value in facts[:5000]], columns=["what", "value"])
    table = PageTable("provenance", "Provenance", frame, blocks.plain_columns)
    study = "\n".join(
        f"{name}: {json.dumps(settings, ensure_ascii=False)}" for name, settings in _tables(json.loads(attrs["study"]))
    )
    if len(study) > _MAX_SETTINGS:
        study = study[:_MAX_SETTINGS] + "… (the store's attribute `study` has the rest)"
    settings = (
        f'<div class="row"><div style="flex:1"><h3>The study\'s settings</h3><pre>{escape(study)}</pre></div></div>'
    )
    return f'<h2 id="study">Study and provenance</h2>{settings}{_row_html([table])}'


def _tables(study: dict[str, object]) -> Iterator[tuple[str, object]]:
    """The study's tables, each space and expert apart."""
    for name, table in study.items():
        if name in ("spaces", "experts") and isinstance(table, dict):
            yield from ((f"{name}.{key}", value) for key, value in table.items())
        else:
            yield name, table
