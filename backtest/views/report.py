"""Writes the report: one HTML file that works offline."""

import json
import os
from collections.abc import Iterator
from html import escape
from pathlib import Path, PurePath

import holoviews as hv
import pandas as pd
import xarray as xr
from bokeh.embed import json_item
from bokeh.resources import Resources

from backtest.core.files import write_bytes
from backtest.errors import BacktestError, pluralise
from backtest.views import tables
from backtest.views.blocks import Block, Chart, Column, Row, Table, Words
from backtest.views.choices import Choices
from backtest.views.figures import over_time
from backtest.views.figures.standings import sampled_targets
from backtest.views.reader import Reader
from backtest.views.scene import Scene
from backtest.views.sections import VIEWS, View, grid, overview, robustness

MAX_BYTES = 14_000_000
MAX_TARGETS = 3  # that are shown in detail
_MAX_SETTINGS = 20_000  # letters of the study

# The policy makes the browser itself refuse anything that is not in the file.
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'unsafe-inline' 'unsafe-eval' data: blob:">
<title>{name} · backtest</title><link rel="icon" href="data:,"><style>{theme}</style></head>
<body><main><h1>{name}<small>{summary}</small></h1><nav>{links}</nav>{body}</main>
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


def report(results: xr.Dataset | str | os.PathLike[str], out: str | os.PathLike[str] = "report.html") -> Path:
    """Write the verdict, the leaderboard, the main figures and the study's provenance. Gives the file's path.

    Of many targets, three are shown in detail, so that the file stays under 15 MB.

    >>> backtest.report("macro.zarr", "macro.html")  # doctest: +SKIP
    """
    scene = Scene.of(Reader(results), Choices())
    bokeh = "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)
    provenance = _provenance(scene.reader)
    room = MAX_BYTES - len(bokeh.encode()) - len(provenance.encode())
    links, parts = [], [f'<div class="row">{tables.paragraph(notice, "warning")}</div>' for notice in scene.notices]
    for number, (title, rows) in enumerate(_sections(scene)):
        links.append(f'<a href="#part-{number}">{escape(title[:60])}</a>')
        parts.append(f'<h2 id="part-{number}">{escape(title)}</h2>')
        for row in rows:
            if len((text := _row_html(row)).encode()) > room:
                text = tables.paragraph(
                    "A part is left out here, to keep the file small. `backtest browse` shows it.", "empty"
                )
            room -= len(text.encode())
            parts.append(text)
    page = _PAGE.format(
        name=escape(store_name(scene.reader.attrs.get("location", "results"))),
        summary=escape(scene.summary),
        links="".join(links) + '<a href="#study">Study and provenance</a>',
        body="\n".join(parts) + provenance,
        theme=tables.THEME,
        script=tables.SCRIPT,
        bokeh=bokeh,
    )
    return write_bytes(Path(out), page.encode())


def store_name(location: str) -> str:
    """What a heading calls a store. In a snapshot, its own name says nothing."""
    path = PurePath(location)
    in_snapshot = path.parent.parent.name == "snapshots"
    return f"{path.parent.parent.parent.name}, {path.parent.name}" if in_snapshot else path.stem


def _sections(scene: Scene) -> Iterator[tuple[str, list[Row]]]:
    reader = scene.reader
    yield "Overview", View("", lambda scene: overview.rows(scene, live=False)).rows(scene)
    targets, why = _featured(reader)
    if not targets:
        return
    yield "Over time", [[Words(why)] if why else [], *(row for target in targets for row in _over_time(reader, target))]
    first = Scene(reader, Choices(target=targets[0]))
    if reader.gridded:
        yield "Grid", View("", lambda scene: grid.rows(scene, live=False)).rows(first)
    if reader.local:
        yield "Pooling space", VIEWS["space"].rows(first)
        yield "Robustness", View("", lambda scene: robustness.rows(scene, live=False)).rows(scene)
    if "pit" in reader.stored:
        yield "Forecasts", VIEWS["forecasts"].rows(scene)


def _featured(reader: Reader) -> tuple[list[str], str]:
    """The targets to show in detail, and how they were picked."""
    if len(reader.finished) <= MAX_TARGETS:
        return reader.finished, ""
    opening = f"Of {pluralise(len(reader.finished), 'target')}, these are"
    try:
        totals = reader.standings(None, None, None).totals
    except BacktestError:
        return reader.finished[:MAX_TARGETS], f"{opening} the first."
    leader = reader.focus(None, None, None, None, reader.pools)
    best, *others = (reader.targets[totals.scope.targets[n]] for n in sampled_targets(reader, totals, 3, leader))
    # The middle one comes first, since it stands for the rest in the sections that follow.
    targets = [others[0], best, others[1]] if len(others) == 2 else [best, *others]
    which = "the median, the best and the worst" if len(others) == 2 else "the scored ones, best first,"
    return targets, f"{opening} {which} for {reader.label(leader)}. `backtest browse` shows them all."


def _over_time(reader: Reader, target: str) -> list[Row]:
    rows: list[Row] = [[Chart("weights", lambda: over_time.weights(reader, target))]]
    if len(reader.finished) == 1:  # the overview has its cumulative gain
        return [[Chart("scores", lambda: over_time.scores(reader, target))], *rows]
    return [[Chart("cumulative", lambda: over_time.cumulative(reader, target))], *rows]


def _row_html(row: Row) -> str:
    blocks = [block for block in row if isinstance(block, Words | Chart | Table)]
    cells = [f'<div style="flex:{getattr(block, "share", 1)} 1 0">{_block_html(block)}</div>' for block in blocks]
    return f'<div class="row">{"".join(cells)}</div>' if cells else ""


def _block_html(block: Block) -> str:
    if isinstance(block, Table):
        return tables.table_html(block)
    if isinstance(block, Chart):
        try:
            item = json_item(hv.render(block.draw(), backend="bokeh"))
        except BacktestError as error:
            return _block_html(Words.of(error))
        data = json.dumps(item, separators=(",", ":")).replace("<", "\\u003c")  # so that no name can end the script
        return f'<div class="chart-{block.name}"></div><script type="application/json">{data}</script>'
    assert isinstance(block, Words)
    return tables.paragraph(block.text, block.tone)


def _provenance(reader: Reader) -> str:
    attrs = reader.attrs
    facts = [
        ("written (UTC)", attrs["created"][:19].replace("T", " ")),
        ("by", f"pool-backtest {attrs['package_version']}, store format {attrs['format_version']}"),
        ("seed", attrs["seed"]),
        ("digest of inputs and settings", attrs["digest"]),
        *((f"failed: {target}", reason) for target, reason in reader.failed.items()),
        *((f"SHA-256 of {name}", digest) for name, digest in attrs["input_hashes"].items()),
    ]

    def columns(frame: pd.DataFrame) -> list[Column]:
        return [tables.texts(name, frame[name]) for name in frame]

    frame = pd.DataFrame([(what[:300], str(value)[:300]) for what, value in facts[:5000]], columns=["what", "value"])
    table = Table("provenance", "Provenance", frame, columns, most=200)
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
