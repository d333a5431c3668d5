"""Writes the report: one HTML file that works offline."""

import base64
import gzip
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path

import holoviews as hv
import pandas as pd
from bokeh.document import Document
from bokeh.resources import Resources
from holoviews.core.data import disable_pipeline

from backtest.analysis.selection import Names, select
from backtest.core.files import write_bytes
from backtest.core.table_files import safe_csv
from backtest.errors import BacktestError, pluralise
from backtest.store.results import ResultsLike
from backtest.views import blocks
from backtest.views.blocks import Chart, Download, Select, Text
from backtest.views.context import Catalog
from backtest.views.figure import bokeh_options
from backtest.views.page import Page, Row, ViewState, or_why
from backtest.views.pages import VIEWS
from backtest.views.pages.over_time import cumulative, scores, weight_rows
from backtest.views.pages.overview import even_sample, gains_by_target
from backtest.views.tables import PageTable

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
for (const button of document.querySelectorAll("[data-packed]")) button.onclick = async () => {{
  const packed = await fetch(`data:;base64,${{button.dataset.packed}}`);
  saveFile(await new Response(packed.body.pipeThrough(new DecompressionStream("gzip"))).blob(), button.dataset.file);
}};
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
    show: Names = None,
    force: bool = False,
) -> Path:
    """Write the verdict, the leaderboard, the main figures and the study's provenance as one HTML file.

    Of many targets, three are shown in detail, so that the file stays under 15 MB, apart from the next forecasts.

    Parameters
    ----------
    results : path or xarray.Dataset
        A store, a nightly folder, or what `run` or `open_results` returned.
    out : path
        The file to write.
    metric, scale : str, optional
        What to rank and test by, in place of the study's own.
    show : list of str, optional
        More metrics for the leaderboard, such as ``["mase", "bias"]``.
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
    catalog = Catalog(results)
    state = ViewState(metric=metric or "", scale=scale or "")
    if metric or scale or show:  # refuse what a page would only drop
        state = replace(state, show=select(catalog.results, metric=metric, scale=scale, show=show).show)
    page = Page.of(catalog, state, live=False)
    with bokeh_options(), disable_pipeline():  # HoloViews need not record how each layer was made
        return write_bytes(Path(out), _document(page).encode(), force=force)


def _document(page: Page) -> str:
    """The sections in one page, with as many of their rows as it has room for."""
    bokeh = "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)
    provenance = _provenance(page.catalog)
    room = MAX_BYTES - len(bokeh.encode()) - len(provenance.encode())
    links = []
    parts = [_row_html([Text(notice, "warning")]) for notice in page.notices]
    for number, (title, rows) in enumerate(_sections(page)):
        links.append(f'<a href="#part-{number}">{escape(title)}</a>')
        parts.append(f'<h2 id="part-{number}">{escape(title)}</h2>')
        for row in rows:
            text = _row_html(row)
            size = 0 if isinstance(row[0], Download) else len(text.encode())  # the next forecasts are never left out
            if size > room:
                names = " and ".join(getattr(block, "title", "a figure") for block in row)
                text = _row_html([Text(f"Left out here, to keep the file small: {names}.", "empty")])
                size = len(text.encode())
            room -= size
            parts.append(text)
    return _PAGE.format(
        name=escape(", ".join([page.catalog.title, *(page.catalog.snapshot or ())[1:]])),
        summary=escape(page.summary),
        links="".join(links) + '<a href="#study">Study and provenance</a>',
        body="\n".join(parts) + provenance,
        theme=blocks.THEME,
        script=blocks.TABLE_SCRIPT,
        bokeh=bokeh,
    )


def _sections(page: Page) -> Iterator[tuple[str, list[Row]]]:
    catalog = page.catalog
    pool = page.view.pool(None) if catalog.finished else ""
    yield "Overview", VIEWS["overview"].rows(replace(page, state=replace(page.state, focus=pool)))
    if not catalog.finished:
        return
    targets, why = _featured(page)
    rows: list[Row] = [[Text(why)]] if why else []
    for view in map(page.view.at, targets):
        if len(catalog.finished) > 1:
            rows.append([Chart("cumulative", partial(cumulative, view))])
        else:  # the overview has its cumulative gain
            rows.append([Chart("scores", partial(scores, view, pool))])
        rows += or_why(weight_rows, page, view, pool)
    yield "Over time", rows
    page = replace(page, featured=targets[0])
    omitted = {"overview", "time"}
    if not catalog.grids:
        omitted.add("grid")
    if not catalog.attrs.get("conditions"):
        omitted.add("regimes")
    for name, tab in VIEWS.items():
        if name not in omitted and tab.applies(page):
            yield "One forecast" if name == "space" and not catalog.local else tab.title, tab.rows(page)


def _featured(page: Page) -> tuple[list[str], str]:
    """The targets to show in detail, and how they were picked."""
    finished = page.catalog.finished
    if len(finished) <= MAX_TARGETS:
        return finished, ""
    pool = page.view.pool(None)
    opening = f"Of {pluralise(len(finished), 'target')}, these are"
    sample = []
    with suppress(BacktestError):
        sample = even_sample(gains_by_target(page.view, [pool])[pool], MAX_TARGETS)
    if not sample:  # none has a gain
        return finished[:MAX_TARGETS], f"{opening} the first."
    label = page.catalog.label(pool)
    if len(sample) < MAX_TARGETS:
        return sample, f"{opening} the scored ones, best first, for {label}."
    best, median, worst = sample
    # The median comes first, since it stands for the rest in the sections that follow.
    return [median, best, worst], f"{opening} the median, the best and the worst for {label}."


def _row_html(row: Row) -> str:
    cells = [
        f'<div style="{";".join(map(":".join, blocks.flex(block).items()))}">{_block_html(block)}</div>'
        for block in row
        if not isinstance(block, Select) and getattr(block, "in_report", True)
    ]
    return f'<div class="row">{"".join(cells)}</div>' if cells else ""


def _block_html(block: Text | Chart | PageTable | Download) -> str:
    if isinstance(block, Download):
        packed = base64.b64encode(gzip.compress(safe_csv(block.make()).encode(), 6, mtime=0)).decode()
        name = blocks.file_name(block.title)
        return f'<button class="button" data-file="{name}" data-packed="{packed}">{escape(block.label)}</button>'
    if not isinstance(block, Chart):
        return block.html()
    try:
        figure = block.draw()
    except BacktestError as error:
        return Text.of(error).html()
    # `json_item` gives the same, but walks all the figure's models three times more.
    document = Document(title="")
    root = hv.render(figure.embedded(), backend="bokeh")
    document.add_root(root)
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
    table = PageTable("provenance", "Provenance", frame)
    study = "\n".join(
        f"{name}: {json.dumps(settings, ensure_ascii=False)}"
        for name, settings in _study_tables(json.loads(attrs["study"]))
    )
    if len(study) > _MAX_SETTINGS:
        study = study[:_MAX_SETTINGS] + "… (the store's attribute `study` has the rest)"
    settings = (
        f'<div class="row"><div style="flex:1"><h3>The study\'s settings</h3><pre>{escape(study)}</pre></div></div>'
    )
    return f'<h2 id="study">Study and provenance</h2>{settings}{_row_html([table])}'


def _study_tables(study: dict[str, object]) -> Iterator[tuple[str, object]]:
    """The study's tables, each space and expert apart."""
    for name, table in study.items():
        if name in ("spaces", "experts") and isinstance(table, dict):
            yield from ((f"{name}.{key}", value) for key, value in table.items())
        else:
            yield name, table
