"""What each view of the app and the report holds: a reader's choices, turned into rows of blocks."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any
from urllib.parse import parse_qs, urlencode

import numpy as np
import pandas as pd

from backtest.analysis import conditional, exports, variants
from backtest.analysis.explanation import Explanation
from backtest.analysis.in_use import pools_in_use
from backtest.analysis.robustness import SECONDS
from backtest.analysis.selection import partial_note, scales_of
from backtest.analysis.skill import MATTERS, PROXY
from backtest.analysis.variables import variable_sentence
from backtest.analysis.verdict import verdict_of
from backtest.errors import BacktestError, InputError, join_names, pluralise
from backtest.store import schema
from backtest.store.paths import StorePath
from backtest.views import blocks, frames, plots, style
from backtest.views.blocks import Block, Chart, Column, Download, PageTable, Row, Select, Text
from backtest.views.columns import comparable_only
from backtest.views.context import MAX_LINES, Catalog, ViewContext, leader, read_json
from backtest.views.style import number, short

MAX_OPTIONS = 2000  # times in a menu; a URL may name any
MAX_PENDING = 60  # targets whose next forecasts are listed without being asked for
QUICK_SECONDS = 2.0  # of estimated work, which is done without asking
_NIGHTS_IN_REPORT = 7  # every night writes one, and must rank each of these again
_MAPS = 4  # of local skill, in a row

_STABILITY_TESTS = {
    "p_value": "no gain at any time",
    "p_stable": "a constant gain",
    "p_variables": "no link to the pooling variables",
}
_OTHER_SCORES = ("crps", "wis", "relative_wis", "cover50", "cover90")


@dataclass(frozen=True)
class ViewState:
    """What the reader has chosen, as the URL spells it. Empty text stands for the default."""

    view: str = ""
    snapshot: str = ""  # the latest
    target: str = ""  # all targets
    pools: tuple[str, ...] = ()  # the leading ones
    start: str = ""  # the study's evaluation period
    end: str = ""
    focus: str = ""  # the pool of figures that show only one
    baseline: str = ""
    metric: str = ""  # the study's own, as is the scale
    scale: str = ""
    x: str = ""
    y: str = ""
    time: str = ""
    experts: str = ""  # which page of them
    page: str = ""  # of the heat map
    rerun: str = ""  # "yes" to give reruns more time, and so a larger sample of the targets

    @classmethod
    def from_query(cls, query: str) -> "ViewState":
        """Read a URL's query. Values stay text, so that a target called `01` is found."""
        given = parse_qs(query.removeprefix("?"))
        single = {f.name: given[f.name][-1] for f in fields(cls) if f.name in given and f.name != "pools"}
        return cls(pools=tuple(dict.fromkeys(given.get("pools", ()))), **single)

    def query(self) -> str:
        """The query that `from_query` reads back."""
        chosen = {name: value for name, value in vars(self).items() if value}
        return "?" + urlencode(chosen, doseq=True) if chosen else ""


@dataclass(frozen=True)
class Page:
    """A reader's choices, checked against one store."""

    catalog: Catalog
    state: ViewState
    notices: tuple[str, ...] = ()  # what the store lacks, and which choices were dropped
    folder: str = ""  # the nightly folder, if the store is one of its snapshots
    live: bool = True  # False in the report, which has no menus and no server

    @classmethod
    def of(cls, catalog: Catalog, state: ViewState, folder: str = "", live: bool = True) -> "Page":
        """Drop, with a notice, each choice that the store cannot meet."""
        notices = [note] if (note := partial_note(catalog.results)) else []
        notices += [f"Alert: {alert}" for alert in catalog.changes.get("alerts", ())]
        if catalog.snapshot and not state.snapshot:
            status = read_json(StorePath.of(catalog.snapshot[0]) / "status.json")
            if ending := {"held": "was held back", "failed": "failed"}.get(status.get("state", "")):
                opening = f"The newest night {ending}, so these results are those of an earlier one."
                notices.append(blocks.for_page(" ".join([opening, *status.get("messages", ())])))
        named = [name for name in (*state.pools, state.focus, state.baseline) if name]
        if unknown := [name for name in dict.fromkeys(named) if name not in catalog.colours]:
            notices.append(f"This store has no pool or expert {join_names(unknown)}, so the default is shown.")
            cleared: dict[str, Any] = {name: "" for name in ("focus", "baseline") if getattr(state, name) in unknown}
            state = replace(state, pools=tuple(name for name in state.pools if name not in unknown), **cleared)
        tried: dict[str, Any] = {}
        for name in ("target", "start", "end", "metric", "scale"):
            try:
                if (value := getattr(state, name)) and (ViewContext(catalog, **tried, **{name: value}).selection):
                    tried[name] = value
            except BacktestError as error:
                notices.append(f"{blocks.for_page(str(error))} The default is shown in its place.")
                state = replace(state, **{name: ""})  # type: ignore[arg-type]
        with suppress(BacktestError):  # each view says why a store has no results
            state = _without_defaults(catalog, state)
        return cls(catalog, state, tuple(notices), folder, live)

    @property
    def view_name(self) -> str:
        """The open tab."""
        return self.state.view or "overview"

    @property
    def view(self) -> ViewContext:
        """What figures draw: the chosen target, or all targets."""
        state = self.state
        names = "target", "baseline", "start", "end", "metric", "scale"
        chosen = {name: getattr(state, name) for name in names if getattr(state, name)}
        return ViewContext(self.catalog, **chosen, seconds=SECONDS if state.rerun else QUICK_SECONDS)

    @property
    def one(self) -> ViewContext:
        """What a figure of one target draws: the chosen target, or else the first."""
        return self.view.at(self.state.target or (self.catalog.finished or self.catalog.targets)[0])

    @property
    def pools(self) -> list[str] | None:
        """The chosen pools, or None for the leading ones."""
        return list(self.state.pools) or None

    @property
    def summary(self) -> str:
        """The store's size in a line."""
        catalog, times = self.catalog, self.catalog.results.times
        sizes = (catalog.targets, "target"), (catalog.pools, "pool"), (catalog.experts, "expert")
        return " · ".join([*(pluralise(len(names), noun) for names, noun in sizes), f"{times[0]} to {times[-1]}"])

    def focus(self, among: Sequence[str] = ()) -> str:
        """The pool of figures that show only one.

        Unless chosen, it leads over all targets in the study's own period, so that no other menu changes it.
        """
        among = among or list(self.names())
        if self.state.focus in among:
            return self.state.focus
        return leader(self.catalog.ranking, [name for name in among if name in self.state.pools] or among)

    def names(self) -> dict[str, str]:
        """Every pool, benchmark and expert, with what a menu calls it."""
        catalog = self.catalog
        experts = {name: f"{name} ({_kind(catalog, name)})" for name in catalog.experts if name not in catalog.index}
        return {pool: catalog.label(pool) for pool in catalog.pools} | experts

    def focus_menu(self, value: str, among: Sequence[str] = (), label: str = "Pool") -> Select:
        """The menu for `focus`."""
        options = {name: shown for name, shown in self.names().items() if not among or name in among}
        return Select("focus", label, options, value, max_width=400)

    def menus(self) -> list[Select]:
        """The menus above every view."""
        catalog, times, one = self.catalog, self.catalog.results.times, VIEWS[self.view_name].one_target
        targets = {name: name for name in catalog.finished} | {name: f"{name} (failed)" for name in catalog.failed}
        if not (single := one or len(targets) == 1):
            targets = {"": "All targets"} | targets
        target = Select("target", "Target", targets, self.state.target or (next(iter(targets)) if single else ""))
        if not catalog.finished:
            return [target]
        selection = self.view.selection
        span, measures = selection.period, {"metric": catalog.metrics, "scale": scales_of(selection.metric)}
        return [
            target,
            *(
                Select(
                    name,
                    name.title(),
                    {value: value for value in values},
                    getattr(selection, name),
                    self.view_name != "space",
                )
                for name, values in measures.items()
                if len(values) > 1
            ),
            Select("baseline", "Baseline", self.names(), selection.against, enabled=not one),
            _time_menu("start", "From", times[: span.stop], times[span.start]),
            _time_menu("end", "To", times[span.start :], times[span.stop - 1]),
        ]

    def rows(self, view: str) -> list[Row]:
        """A view's blocks, or why it has none."""
        return or_why(VIEWS[view].rows, self)

    def link(self, **changes: Any) -> str:
        """The query of the page with other choices."""
        return replace(self.state, **changes).query()


def _without_defaults(catalog: Catalog, state: ViewState) -> ViewState:
    """A menu that is set back to the study's own value is no choice, and so leaves each variant its own."""
    own = ViewContext(catalog).selection
    scale = ViewContext(catalog, metric=state.metric or None).selection.scale
    defaults = {
        "start": own.times[0],
        "end": own.times[-1],
        "baseline": own.against,
        "metric": own.metric,
        "scale": scale,
    }
    cleared: dict[str, Any] = {name: "" for name, value in defaults.items() if getattr(state, name) == value}
    return replace(state, **cleared)


def or_why(make: Callable[..., list[Row]], *arguments: Any) -> list[Row]:
    """The rows that `make` gives, or the reason why there are none."""
    try:
        return [row for row in make(*arguments) if row]
    except BacktestError as error:
        return [[Text.of(error)]]


def _time_menu(name: str, label: str, times: Any, value: str) -> Select:
    """A menu of times, thinned if they are very many."""
    times = np.asarray(times, object)
    kept = (np.arange(len(times)) % -(-len(times) // MAX_OPTIONS) == 0) | (times == value)
    kept[-1] = True
    return Select(name, label, {time: time for time in times[kept]}, value)


def _kind(catalog: Catalog, name: str) -> str:
    """The tag beside a name, which is empty for an ordinary pool."""
    if name in catalog.index or name not in catalog.expert_colours:
        return "look-ahead" * (name in catalog.lookahead)
    return "benchmark" if name in catalog.benchmarks else "expert"


def _names(catalog: Catalog, heading: str, names: pd.Series) -> Column:
    return blocks.names(heading, names, _colours(catalog, names), [_kind(catalog, name) for name in names])


def _experts(catalog: Catalog, heading: str, names: pd.Series) -> Column:
    return blocks.names(heading, [short(name, 30) for name in names], names.map(catalog.expert_colours))


def _colours(catalog: Catalog, names: pd.Series) -> list[str]:
    return [catalog.colours.get(name, style.GREY) for name in names]


# Overview


def overview(page: Page) -> list[Row]:
    """What changed last night, the verdict, the leaderboard, and each pool's gain on each target."""
    return [*_changes(page.catalog), *or_why(_standings, page)]


def _changes(catalog: Catalog) -> list[Row]:
    if not (night := catalog.changes).get("previous"):
        return []
    counts = {kind.replace("_", " "): count for kind, count in night["counts"].items() if count}
    said = ", ".join(f"{kind} ({count:,})" for kind, count in counts.items()) or "no score, outcome or rank"
    said = f"Changed since {style.snapshot_label(night['previous'])} UTC: {said}."
    if missing := dict.fromkeys(entry["expert"] for entry in night.get("missing_experts", ())):
        said += f" The missing experts are {join_names(missing, 5)}."
    table = frames.changes(night)
    notes = [f"{len(table):,} of the {sum(counts.values()):,} changes are listed."] * (
        len(table) < sum(counts.values())
    )
    listed = PageTable("changes", "List of changes", table, blocks.plain_columns, notes, lines=8, folded=True)
    return [[Text(said, "changes")], [listed] * bool(counts)]


def _standings(page: Page) -> list[Row]:
    catalog, view = page.catalog, page.view
    board = view.leaderboard(page.state.pools)
    frame = frames.leaderboard(view, [*page.pools, view.against] if page.pools else ())
    table = PageTable(
        "leaderboard",
        f"Leaderboard: {short(view.about, 40)}",
        frame.assign(against=board.totals.selection.against),
        partial(_leaderboard_columns, view),
        [note for note in (*board.remarks, *board.warnings) if note != partial_note(catalog.results)],
        share=1.35,
        min_width=240 + 70 * len(_leaderboard_columns(view, frame.head(MAX_LINES))),
    )
    verdict = Text(" ".join(map(blocks.for_page, catalog.cached(_verdict, view))), "verdict")
    running = Chart("cumulative", partial(plots.cumulative, view, page.pools))
    if (count := len(catalog.finished)) < 2:
        return [[verdict], [table], [running]]

    size = plots.MAX_TARGETS
    pages = {str(1 + first // size): catalog.finished[first : first + size] for first in range(0, count, size)}
    options = {at: f"{short(names[0], 18)} to {short(names[-1], 18)}" for at, names in pages.items()}
    at = page.state.page if page.state.page in pages else ""
    draw = partial(plots.heat_map, marked=view.target, hint="Click a cell to open it." * page.live)
    gains = Chart("heat-map", partial(draw, view, pages.get(at), page.pools), _clicked_cell, min_width=480)
    if count <= 6:
        return [[verdict], [table, gains], [running]]
    menu = Select("page", "Targets in the heat map", {"": "An even sample"} | options, at)
    return [[verdict], [table], [gains], [menu] * (count > size), [running], *or_why(_by_target, page)]


def _verdict(view: ViewContext) -> list[str]:
    return verdict_of(view.leaderboard().totals)


def _leaderboard_columns(view: ViewContext, frame: pd.DataFrame) -> list[Column]:
    colours = _colours(view.catalog, frame["pool"])
    frame = comparable_only(frame)

    def those_of(*names: str) -> list[Column]:
        return [blocks.numbers(frame, name) for name in names if name in frame and frame[name].notna().any()]

    better = "Higher" if view.selection.higher_is_better else "Lower"
    columns = [
        blocks.numbers(frame, "rank"),
        _names(view.catalog, "pool", frame["pool"]),
        blocks.numbers(frame, "gain"),
        blocks.intervals(frame, colours),
        *those_of("p_adjusted"),
        *(those_of("n") if frame["n"].nunique() > 1 else ()),
        blocks.numbers(frame, "score", view.measure, f"The sum. {better} is better."),
        *those_of("relative", "pairwise", "placebo_p"),
    ]
    if "mean_rank" in frame and len(view.catalog.finished) > 6:
        columns += [*those_of("mean_rank"), blocks.bars("targets won", frame["share_won"], colours)]
    return columns


def _clicked_cell(cells: pd.DataFrame, x: float, y: float) -> Mapping[str, str]:
    hit = cells[(cells["x"] == round(x)) & (cells["y"] == round(y))]
    return {"view": "time", "target": hit["target"].iloc[0], "focus": hit["pool"].iloc[0]} if len(hit) else {}


def _by_target(page: Page) -> list[Row]:
    pool = page.focus()

    def columns(frame: pd.DataFrame) -> list[Column]:
        targets = blocks.texts("target", frame["target"])
        queries = (page.link(view="time", target=target, focus=pool) for target in frame["target"])
        return [
            blocks.links(targets, queries) if page.live else targets,
            blocks.numbers(frame, "n"),
            blocks.numbers(frame, "gain"),
            _names(page.catalog, "best pool, in hindsight", frame["best_pool"]),
            blocks.numbers(frame, "best_gain", "its gain"),
        ]

    title = f"Gain of {page.catalog.label(pool)} on every target"
    return [
        [page.focus_menu(pool)],
        [PageTable("targets", title, page.view.labelled(frames.target_table(page.view, pool)), columns)],
    ]


# Over time


def over_time(page: Page) -> list[Row]:
    """When pools gained, whom one of them trusted, and what it chose."""
    view, one, pool = page.view, page.one, page.focus()
    lines = view.pools(page.pools)
    if not page.pools and pool not in lines:
        lines = [*view.pools(None, MAX_LINES - 1), pool]

    def export(table: str) -> pd.DataFrame:
        first, last = one.times.index[[0, -1]]
        asked: dict[str, Any] = one.arguments | {"pool": pool, "start": first, "end": last}
        return exports.export(page.catalog.results, table, **asked)

    return [
        [Chart("cumulative", partial(plots.cumulative, view, lines))],
        [Text(f"The figures below show one target, {one.target}. Choose another from the Target menu.")]
        * (view.target is None),
        [
            page.focus_menu(pool, label="Pool in detail"),
            *(
                Download(name, f"Download its {name}", f"{name} of {pool}: {one.target}", partial(export, name))
                for name in ("scores", "weights")
            ),
        ],
        [Chart("scores", partial(plots.scores, one, pool))],
        *or_why(weight_rows, one, pool),
        *(
            _parameter_rows(one, pool)
            or [[Text(f"{pool} has no parameter to show. The Pooling space view explains it.", "empty")]]
        ),
    ]


def weight_rows(view: ViewContext, pool: str) -> list[Row]:
    """The figure of a pool's weights and, if that cannot name every expert, a table that does."""

    def columns(frame: pd.DataFrame) -> list[Column]:
        shares = {
            name: blocks.bars(name, frame[name], [style.RULE] * len(frame)) for name in frame.select_dtypes(float)
        }
        at = blocks.texts("at", frame["largest_at"], "The time of its largest weight.")
        return [blocks.texts("expert", frame["expert"]), shares["mean"], shares["largest"], at, shares["latest"]]

    shares = frames.weights(view, pool)
    rows: list[Row] = [[Chart("weights", partial(plots.weights, view, pool))]]
    if shares.shape[1] > plots.MAX_EXPERTS + 1:
        title = f"Every expert's weight in {view.catalog.label(pool)}"
        rows.append([PageTable("experts", title, frames.weight_table(shares), columns, lines=6)])
    return rows


def _parameter_rows(view: ViewContext, pool: str, skip: str = "") -> list[Row]:
    return [
        [Chart(name, partial(plots.parameters, view, pool, parameter=name))]
        for name in view.catalog.parameters
        if name != skip and pool in view.catalog.index and not np.isnan(view.read(name, pool)).all()
    ]


# Grid


def grid(page: Page) -> list[Row]:
    """What each fixed cell of a pool's grid would have gained."""
    catalog, view = page.catalog, page.one
    if not (every := list(catalog.grids)):
        raise InputError(frames.NO_GRID)
    chosen = {page.state.focus, *page.state.pools} & set(every)
    pool = page.focus(every if chosen else [name for name in every if "tau" in catalog.grids[name]] or every)

    def rows() -> list[Row]:
        surface = frames.surface(view, pool)
        names, averages = surface.parameters, catalog.averages(pool)
        words = (
            f"{'Averaging its cells by their record so far' if averages else 'Choosing its cell as it went'}, "
            f"{catalog.label(pool)} gained {number(surface.realised_gain, True)} over equal on {view.target}. "
            f"The best fixed cell, {style.cell(names, surface.best[names])}, gains "
            f"{number(surface.best['gain'], True)}, but only hindsight shows it to be the best."
        )
        most = surface.cells.loc[surface.cells["times_chosen"].idxmax()]
        if most["times_chosen"]:
            words += (
                f" It chose {style.cell(names, most[names])} most often, for {int(most['times_chosen']):,} of "
                f"{pluralise(len(surface.path), 'forecast')}."
            )
        words += " A cell counts as chosen when it leads the average." * averages

        def columns(frame: pd.DataFrame) -> list[Column]:
            return [
                *(blocks.numbers(frame, name, style.symbol(name)) for name in names),
                blocks.numbers(frame, "gain", tip="Over equal, had this cell been used throughout."),
                blocks.numbers(frame, "times_chosen"),
            ]

        cells = view.labelled(surface.cells.sort_values("gain", ascending=False, kind="stable"))
        table = PageTable(
            "grid", f"Cells of {pool}, in hindsight", cells.assign(lookahead=pool in catalog.lookahead), columns
        )
        return [
            [Text(words, "verdict")],
            [Chart("grid", partial(plots.grid_surface, view, pool), share=2.9, min_width=560), table],
            *(_parameter_rows(view, pool, skip="neighbours") if page.live else ()),
        ]

    first, *rest = or_why(rows)
    return [[page.focus_menu(pool, every), *first], *rest]


# Pooling space


def space(page: Page) -> list[Row]:
    """One forecast: the method's account of it, its neighbours, and the weights that they led to."""
    catalog, state, times = page.catalog, page.state, page.catalog.results.times
    view = replace(page.one, metric=None, scale=None)  # a pool learned by the study's own
    pool = page.focus(
        catalog.pools if {state.focus, *state.pools} & set(catalog.pools) else catalog.local or catalog.pools
    )
    times = replace(view, start=times[0], end=times[-1]).times.index
    time = state.time if state.time in times else frames.default_time(view, pool)
    menus: list[Block] = [page.focus_menu(pool, catalog.pools), _time_menu("time", "Forecast for", times, time)]
    try:
        found = frames.explanation(view, pool, time)
    except InputError as error:
        return [menus, [Text.of(error)]]
    table = _explanation_tables(view, found, time)
    words = [Text(found.text, "verdict")]
    details = [
        PageTable(f"details-{index}", title, frame, blocks.plain_columns, lines=6)
        for index, (title, frame) in enumerate(found.details.items())
    ]
    if pool not in catalog.local:
        why = f"{pool} has no pooling space, so there is no map." if catalog.local else frames.NO_SPACE
        return [menus, words, [table], details, [Text(why, "empty")]]

    near = frames.history(view, pool, time)
    known = {name: name for name in near.z.dropna(axis=1, how="all")}
    x, y = frames.plane(near, known.get(state.x), known.get(state.y))
    known |= {name: name for name in (x, y) if name}
    menus += [Select("x", "Across", known, x), Select("y", "Up", known if y else {"": "best gain"} | known, y or "")]
    asked: dict[str, Any] = {"pool": pool, "x": x, "y": y, "time": time}
    dots = Chart("space", partial(plots.neighbours, view, **asked), _clicked_dot, share=1.35)

    order = list(dict.fromkeys([*found.experts["expert"], *near.scores]))
    pages = {str(first + 1): order[first : first + _MAPS] for first in range(0, len(order), _MAPS)}
    shown = pages[at := state.experts if state.experts in pages else "1"]
    options = {first: ", ".join(short(name, 18) for name in names) for first, names in pages.items()}
    others: Block = Select("experts", "Local skill of", options, at, max_width=600)
    if not page.live:
        others = Text(f"The maps show the {len(shown)} experts with the most weight, of {len(order):,}.")
    skill = partial(plots.local_skill, view, **asked)
    maps = [
        Chart(f"skill-{index}", partial(skill, name, colour_bar=name == shown[-1]), min_width=250)
        for index, name in enumerate(shown)
    ]
    maps[-1] = replace(maps[-1], min_width=320)  # room for the colour bar
    return [menus, words, [dots, table], details, [others] * (len(pages) > 1), maps]


def _explanation_tables(view: ViewContext, found: Explanation, time: str) -> PageTable:
    """The experts' scores and weights, above the neighbours."""
    catalog = view.catalog
    score = partial(blocks.numbers, like="score")

    def expert_columns(frame: pd.DataFrame) -> list[Column]:
        local = score(frame, "local_mean", "neighbours", f"Its mean {view.measure} there, weighted by relevance.")
        return [
            _experts(catalog, "expert", frame["expert"]),
            *[local] * bool(len(found.neighbours)),
            score(frame, "history_mean", "all past", f"Its mean {view.measure} in the whole history."),
            blocks.bars("weight", frame["weight"], frame["expert"].map(catalog.expert_colours)),
            score(frame, "score", "scored", f"Its {view.measure}, once the outcome was known."),
        ]

    def neighbour_columns(frame: pd.DataFrame) -> list[Column]:
        return [
            *[blocks.texts("target", frame["target"])] * bool((frame["target"] != view.target).any()),
            blocks.texts("time", frame["time"]),
            _experts(catalog, "best expert", frame["best_expert"]),
            blocks.numbers(frame, "distance"),
            blocks.bars("relevance", frame["relevance"], [style.RULE] * len(frame)),
        ]

    lines, below = min(len(found.experts), 6 if len(found.neighbours) else 13), None
    if len(listed := found.neighbours.filter(regex="^(?!row$|score:)")):
        below = PageTable("neighbours", "The past forecasts behind them", listed, neighbour_columns, lines=10 - lines)
    return PageTable(
        "weights",
        f"Skill and weights, {time}",
        view.labelled(found.experts),
        expert_columns,
        lines=lines,
        below=below,
        min_width=440,
    )


def _clicked_dot(dots: pd.DataFrame, x: float, y: float) -> Mapping[str, str]:
    gaps = np.hypot(*((dots[name] - at) / (np.ptp(dots[name]) or 1) for name, at in (("x", x), ("y", y))))
    nearest = dots.loc[gaps.idxmin()]
    return {"target": nearest["target"], "time": nearest["when"]} if gaps.min() < 0.03 else {}


# Robustness


def robustness(page: Page) -> list[Row]:
    """What a gain rests on: each variable, the space, the grid, chance, and single times."""
    catalog = page.catalog
    view = page.view
    names = page.pools
    found = view.robustness
    rows: list[Row] = [[Text(frames.NO_SPACE, "empty")]]
    if catalog.local:
        pool = page.focus(catalog.local)
        options = {"": "A few seconds", "yes": f"Up to {SECONDS:g} seconds"}
        tested = page.focus(catalog.with_placebos or catalog.local)
        rows = [
            [
                page.focus_menu(pool, catalog.local),
                Select("rerun", "Time for reruns", options, page.state.rerun and "yes"),
            ],
            *or_why(_variable_rows, page, pool),
            [
                Chart("spaces", partial(plots.space_sensitivity, view, names)),
                *[Chart("grids", partial(plots.grid_sensitivity, view, names))] * bool(catalog.grids),
            ],
            [Chart("placebos", partial(plots.placebos, view, tested))],
        ]

    def columns(frame: pd.DataFrame) -> list[Column]:
        return [
            _names(catalog, "pool", frame["pool"]),
            blocks.numbers(frame, "gain"),
            blocks.texts("largest time", frame["time"].fillna(""), "The time that gives most of the gain or loss."),
            blocks.numbers(frame, "time_gain", "gain there"),
            blocks.numbers(frame, "share", "share of the whole"),
        ]

    hidden = [pool for pool in catalog.pools if names and pool not in names]
    warnings = [
        blocks.for_page(text)
        for text in found.warnings
        if text != partial_note(catalog.results) and not _only_about(text, hidden, names or ())
    ]
    gains = found.gains[~found.gains["pool"].isin(hidden)]
    return [
        *rows,
        [Text("\n".join(warnings), "warning")] * bool(warnings),
        [PageTable("robustness", "How much of each gain comes from one time", gains, columns)],
    ]


def _only_about(text: str, hidden: Sequence[str], shown: Sequence[str]) -> bool:
    return any(name in text for name in hidden if name != "equal") and not any(name in text for name in shown)


def _variable_rows(page: Page, pool: str) -> list[Row]:
    """Which variables matter, and the weights along the chosen one, or else along the first if it does."""
    table = frames.variable_effects(page.view, pool).dropna(axis=1, how="all")
    names = {name: name for name in table["variable"]}
    x = names.get(page.state.x) or next(iter(table["variable"][table["finding"].isin([MATTERS, PROXY])]), "")
    charts = [Chart("variables", partial(plots.variables, page.view, pool))]
    charts += [Chart("variable-weights", partial(plots.weights_by_variable, page.view, pool, x=x))] * bool(x)

    def columns(frame: pd.DataFrame) -> list[Column]:
        shown = ["variable", "effect", "p_adjusted", "expert", "better_where", "beyond", "p_beyond", "finding"]
        return blocks.plain_columns(frame.filter(shown))

    sentence = variable_sentence(table)
    menu = Select("x", "Weights by", names if x else {"": "No variable"} | names, x)
    return [
        [Text(sentence, "verdict")] * bool(sentence),
        [menu],
        charts,
        [PageTable("variables", "Variables", table, columns, lines=6)],
    ]


# Variants and regimes


def variant_rows(page: Page) -> list[Row]:
    """One pool's gain in each variant of the study, and what each expert adds to it."""
    view, pool = page.view, page.focus(page.catalog.pools)
    table = view.computed(variants.variant_table)
    notes = table.attrs.get("notes", ())

    def columns(frame: pd.DataFrame) -> list[Column]:
        colours = _colours(page.catalog, frame["pool"])
        return [
            blocks.texts("variant", frame["variant"]),
            blocks.numbers(frame, "n"),
            blocks.numbers(frame, "gain"),
            blocks.intervals(frame, colours),
            blocks.numbers(frame, "p_value"),
        ]

    def expert_columns(frame: pd.DataFrame) -> list[Column]:
        tip = "How much worse the pool's total is without this expert."
        return [_experts(page.catalog, "expert", frame["expert"]), blocks.numbers(frame, "importance", tip=tip)]

    experts = view.computed(variants.expert_table)
    experts = experts[experts["pool"] == pool].sort_values("importance", ascending=False)
    label = page.catalog.label(pool)
    return [
        [page.focus_menu(pool, page.catalog.pools), Text(variants.variant_sentence(table, pool), "verdict")],
        [Chart("specification", partial(plots.specification_curve, view, pool))],
        [
            PageTable(
                "variants", f"Variants of {label}", table[table["pool"] == pool], columns, notes, 2, min_width=620
            ),
            *[PageTable("importance", "Importance of each expert", experts, expert_columns)] * (not experts.empty),
        ],
    ]


def regimes(page: Page) -> list[Row]:
    """When a pool wins: in which regimes, and whether its gain is stable over time."""
    pool = page.focus([name for name in page.catalog.pools if name != page.view.against] or page.catalog.pools)
    return [
        *or_why(_regime_rows, page),
        [page.focus_menu(pool, page.catalog.pools)],
        [Chart("fluctuation", partial(plots.fluctuation, page.view, pool))],
        *or_why(_stability_rows, page),
    ]


def _regime_rows(page: Page) -> list[Row]:
    view = page.view
    table = frames.regime_gains(view, [name for name in page.pools or page.names() if name != view.against])

    def columns(frame: pd.DataFrame) -> list[Column]:
        return [
            _names(page.catalog, "pool", frame["pool"]),
            *(blocks.texts(name, frame[name]) for name in ("regime", "value")),
            blocks.numbers(frame, "n"),
            blocks.numbers(frame, "gain"),
            blocks.numbers(frame, "p_value", tip="Does the gain per forecast differ between the regime's values?"),
        ]

    notes = ["The p-values are those of Giacomini and White (2006)."]
    listed = PageTable("regimes", "Gain in each regime", view.labelled(table), columns, notes, min_width=520)
    return [[Chart("regimes", partial(plots.regimes, view, page.pools), min_width=480), listed]]


def _stability_rows(page: Page) -> list[Row]:
    table = page.view.computed(conditional.stability_table)
    table = table[table["pool"].isin(page.pools or page.names()) & (table["pool"] != page.view.against)]

    def columns(frame: pd.DataFrame) -> list[Column]:
        tests = (blocks.numbers(frame, name, heading, like="p_value") for name, heading in _STABILITY_TESTS.items())
        return [_names(page.catalog, "pool", frame["pool"]), *tests]

    notes = ["A small p-value speaks against what its heading says."]
    return [[PageTable("stability", "Tests of each pool's gain", table, columns, notes)]]


# Forecasts


def forecasts(page: Page) -> list[Row]:
    """The next forecasts, the past ones, and how well calibrated they were."""
    catalog = page.catalog
    pool = page.focus() if page.state.focus or page.pools else catalog.cached(pools_in_use, catalog.results)[0]
    return [
        [page.focus_menu(pool)],
        *or_why(_pending, page, pool),
        [Chart("fan", partial(plots.fan, page.one, pool))] * (schema.KIND in catalog.results),
        *or_why(_calibration, page, pool),
    ]


def _calibration(page: Page, pool: str) -> list[Row]:
    frames.need_intervals(view := page.view)
    charts = Chart("pit", partial(plots.pit, view, pool)), Chart("coverage", partial(plots.coverage, view, page.pools))
    return [charts, *or_why(_other_scores, page)]


def _pending(page: Page, pool: str) -> list[Row]:
    many = page.view.target is None and len(page.catalog.finished) > MAX_PENDING
    view = page.one if many else page.view
    every = [
        Download(
            "next",
            "Download those of all targets",
            f"Next forecasts of {pool}",
            partial(frames.pending, page.view, pool),
        )
    ] * many
    if (table := frames.pending(view, pool)).empty:
        return [[Text(f"No forecast of {pool} awaits its outcome, for {view.about}.", "empty")], every]

    def columns(frame: pd.DataFrame) -> list[Column]:
        headings = {"mean": "mean"} | {f"q{level}": f"{level:.0%}" for level in frames.LEVELS.values()}
        weights = frame.filter(regex="^weight:").rename(columns=lambda name: name.removeprefix("weight:")).fillna(0)
        chances = frame.filter(regex="^p:")
        numbers = {name: name[2:] for name in chances} or {name: headings[name] for name in headings if name in frame}
        return [
            *(blocks.texts(name, frame[name]) for name in ("target", "time", "origin")),
            *(blocks.numbers(frame, name, heading) for name, heading in numbers.items() if frame[name].notna().any()),
            blocks.texts("largest weights", [style.largest(row, 3) for _, row in weights.iterrows()]),
        ]

    title = f"Next forecasts of {page.catalog.label(pool)}: {short(view.about, 50)}"
    notes = [f"This is one of the {len(page.catalog.finished):,} targets."] * many
    return [[PageTable("next", title, table, columns, notes, lines=5)], every]


def _other_scores(page: Page) -> list[Row]:
    def columns(frame: pd.DataFrame) -> list[Column]:
        frame = comparable_only(frame)
        return [
            _names(page.catalog, "pool", frame["pool"]),
            blocks.numbers(frame, "n"),
            blocks.numbers(frame, "mean_score", f"mean {page.view.measure}"),
            *(blocks.numbers(frame, name) for name in _OTHER_SCORES if name in frame),
        ]

    frame = frames.leaderboard(page.view, page.state.pools)
    return [[PageTable("metrics", f"Other scores: {short(page.view.about, 40)}", frame, columns)]]


# Night to night


def nights(page: Page) -> list[Row]:
    """The ranks in each snapshot, up to the chosen one."""
    view = page.view
    asked: dict[str, Any] = {"folder": page.folder, "until": page.state.snapshot}
    asked["nights"] = frames.MAX_NIGHTS if page.live else _NIGHTS_IN_REPORT
    table = frames.ranks(view, **asked).sort_values("snapshot", ascending=False, kind="stable")
    styles = page.catalog.styles(dict.fromkeys(table["pool"]))  # a pool that has been removed takes a free colour

    def columns(frame: pd.DataFrame) -> list[Column]:
        colours, tags = [styles[name].colour for name in frame["pool"]], np.where(frame["lookahead"], "look-ahead", "")
        return [
            blocks.texts("snapshot (UTC)", map(style.snapshot_label, frame["snapshot"])),
            blocks.names("pool", frame["pool"], colours, tags.tolist()),
            blocks.numbers(frame, "rank"),
            blocks.numbers(frame, "n"),
            blocks.numbers(frame, "gain", f"gain over {short(view.against)}"),
        ]

    table = table[table["pool"].isin(page.pools)] if page.pools else table
    return [
        [Chart("ranks", partial(plots.ranks, view, page.pools, **asked))],
        [PageTable("ranks", "Ranks in each snapshot", view.labelled(table), columns)],
    ]


@dataclass(frozen=True)
class View:
    """One tab of the app."""

    title: str
    rows: Callable[[Page], list[Row]]
    one_target: bool = False  # it has nothing to say of all targets together
    applies: Callable[[Page], bool] = lambda page: True


VIEWS = {
    "overview": View("Overview", overview),
    "time": View("Over time", over_time),
    "grid": View("Grid", grid, one_target=True),
    "space": View("Pooling space", space, one_target=True),
    "robustness": View("Robustness", robustness),
    "variants": View("Variants", variant_rows, applies=lambda page: bool(page.catalog.attrs.get("variants"))),
    "regimes": View("Regimes", regimes),
    "forecasts": View("Forecasts", forecasts),
    "nights": View("Night to night", nights, applies=lambda page: bool(page.folder)),
}
