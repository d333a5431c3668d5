"""A reader's choices, and their check against a store."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal
from urllib.parse import parse_qs, urlencode

import pandas as pd

from backtest.analysis.robustness import SECONDS
from backtest.analysis.selection import partial_note, scales_of
from backtest.errors import BacktestError, join_names, pluralise
from backtest.views.blocks import Chart, Download, Select, Text, for_page
from backtest.views.context import Catalog, ViewContext, leader
from backtest.views.tables import PageTable

QUICK_SECONDS = 2.0  # of estimated work, which is done without asking
_OF_VIEW = ("target", "start", "end", "metric", "scale", "show", "baseline")  # the choices that a `ViewContext` takes

Block = Text | Chart | PageTable | Download | Select
Row = Sequence[Block]
Scope = Literal["any", "series", "target"]  # what a view's first menu offers


@dataclass(frozen=True)
class ViewState:
    """What the reader has chosen, as the URL spells it. Empty text stands for the default."""

    view: str = ""
    snapshot: str = ""  # the latest
    target: str = ""  # all targets; a series stands for its horizons
    pools: tuple[str, ...] = ()  # the leading ones
    start: str = ""  # the study's evaluation period
    end: str = ""
    focus: str = ""  # the pool of figures that show only one
    baseline: str = ""
    metric: str = ""  # the study's own, as is the scale
    scale: str = ""
    show: tuple[str, ...] = ()  # the metrics beside it in the leaderboard
    x: str = ""
    y: str = ""
    time: str = ""
    experts: str = ""  # which page of them
    page: str = ""  # of the heat map
    horizon: str = ""  # the series' target whose past forecasts are drawn
    members: str = ""  # "yes" to draw them over the next forecast
    rerun: str = ""  # "yes" to give reruns more time, and so a larger sample of the targets

    @classmethod
    def from_query(cls, query: str) -> "ViewState":
        """Read a URL's query. Values stay text, so that a target called `01` is found."""
        given = parse_qs(query.removeprefix("?"))
        chosen: dict[str, Any] = {
            field.name: tuple(dict.fromkeys(given[field.name])) if field.default == () else given[field.name][-1]
            for field in fields(cls)
            if field.name in given
        }
        return cls(**chosen)

    def without(self, names: Iterable[str]) -> "ViewState":
        """The same choices, with some set back to their defaults."""
        return replace(self, **{name: getattr(ViewState, name) for name in names})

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
    live: bool = True  # False in the report, which has no menus and no server
    featured: str = ""  # the target that stands for all in a figure of one

    @classmethod
    def of(cls, catalog: Catalog, state: ViewState, live: bool = True) -> "Page":
        """Drop, with a notice, each choice that the store cannot meet."""
        notices = [*filter(None, [partial_note(catalog.results)]), *_alerts(catalog)]
        unknown = [name for name in (*state.pools, state.focus, state.baseline) if name and name not in catalog.colours]
        if unknown:
            notices.append(
                f"This store has no pool or expert {join_names(dict.fromkeys(unknown))}, so the default is shown."
            )
            state = replace(state, pools=tuple(name for name in state.pools if name not in unknown))
            state = state.without(name for name in ("focus", "baseline") if getattr(state, name) in unknown)
        accepted: dict[str, Any] = {}
        for name in ("target", "start", "end", "metric", "scale", "show"):
            value = getattr(state, name)
            try:
                if value and ViewContext(catalog, **accepted, **{name: value}).selection:
                    accepted[name] = value
            except BacktestError as error:
                notices.append(f"{for_page(str(error))} The default is shown in its place.")
                state = state.without([name])
        with suppress(BacktestError):  # each view says why a store has no results
            state = _without_defaults(catalog, state)
        return cls(catalog, state, tuple(notices), live)

    @property
    def view_name(self) -> str:
        """The open tab."""
        return self.state.view or "overview"

    @cached_property
    def view(self) -> ViewContext:
        """What figures draw: the chosen target, or all targets."""
        chosen = {name: value for name, value in vars(self.state).items() if value and name in _OF_VIEW}
        return ViewContext(self.catalog, **chosen, seconds=SECONDS if self.state.rerun else QUICK_SECONDS)

    @property
    def one(self) -> ViewContext:
        """What a figure of one target draws: the chosen target, or else one that stands for those chosen."""
        if self.state.target:
            return self.view.at(self.view.targets[0])
        return self.view.at(self.featured or (self.catalog.finished or self.catalog.targets)[0])

    @property
    def pools(self) -> list[str] | None:
        """The chosen pools, or None for the leading ones."""
        return list(self.state.pools) or None

    @property
    def summary(self) -> str:
        """The store's size in a line."""
        catalog = self.catalog
        times = catalog.results.times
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
        experts = {name: f"{name} ({catalog.tag(name)})" for name in catalog.experts if name not in catalog.index}
        return {pool: catalog.label(pool) for pool in catalog.pools} | experts

    def focus_menu(self, value: str, among: Sequence[str] = (), label: str = "Pool") -> Select:
        """The menu for `focus`."""
        options = {name: shown for name, shown in self.names().items() if not among or name in among}
        return Select("focus", label, options, value, max_width=400)

    def menus(self, scope: Scope) -> list[Select]:
        """The menus above every view."""
        catalog = self.catalog
        options = catalog.cached(_target_options, catalog, scope)
        if not catalog.finished:
            return [Select("target", "Target", options, next(iter(options)))]
        target = self.one.one_target if scope == "target" else self.state.target
        if scope == "series":
            target = catalog.series_of.get(target, target)
        if target not in options:  # the store's only one, or a series that has a single target
            target = next(iter(options)) if scope == "series" else self.one.one_target
        selection = self.view.selection
        times = catalog.results.times
        period = selection.period
        measures = {"metric": catalog.metrics, "scale": scales_of(selection.metric)}
        return [
            Select("target", "Series" if scope == "series" else "Target", options, target),
            Select("pools", "Pools", self.names(), self.state.pools, placeholder="The leading pools"),
            *(
                menu(name, name.title(), values, getattr(selection, name), enabled=self.view_name != "space")
                for name, values in measures.items()
                if len(values) > 1
            ),
            Select("baseline", "Baseline", self.names(), selection.against, enabled=scope != "target"),
            menu("start", "From", times[: period.stop], times[period.start]),
            menu("end", "To", times[period.start :], times[period.stop - 1]),
        ]

    def table(self, name: str, title: str, frame: pd.DataFrame, *columns: str, **options: Any) -> PageTable:
        """A table in the store's colours, with scores rounded to suit the metric."""
        frame = frame.copy(deep=False)
        frame.attrs.setdefault("metric", self.view.selection.metric)
        return PageTable(name, title, frame, columns, catalog=self.catalog, **options)

    def link(self, **changes: Any) -> str:
        """The query of the page with other choices."""
        return replace(self.state, **changes).query()


def menu(name: str, label: str, values: Iterable[str], value: str, **options: Any) -> Select:
    """A menu that shows its values as they are."""
    return Select(name, label, {each: each for each in values}, value, **options)


def _target_options(catalog: Catalog, scope: Scope) -> dict[str, str]:
    options = {}
    if scope == "series" and len(catalog.series) != 1:
        options[""] = "All series"
    if scope == "any" and len(catalog.targets) != 1:
        options[""] = "All targets"
    for name, targets in catalog.series.items():
        if scope == "any" and len(targets) > 1:
            options[name] = f"{name} (all horizons)"
        options |= {each: each for each in ([name] if scope == "series" else targets)}
    return options | {name: f"{name} (failed)" for name in catalog.failed}


def _alerts(catalog: Catalog) -> list[str]:
    """Those of the snapshot's own night, and how a later night went that made no snapshot."""
    own = catalog.changes.get("alerts", ())
    alerts = [f"Alert: {alert}" for alert in own]
    status = catalog.status()
    messages = [for_page(message) for message in status.get("messages", ()) if message not in own]
    night = f"night of {str(status.get('time'))[:10]}" if status.get("time") else "newest night"
    ending = {"held": "was held back", "failed": "failed"}.get(status.get("state", ""))
    if ending:
        return [*alerts, " ".join([f"The {night} {ending}, so these results are those of an earlier one.", *messages])]
    return alerts + [f"Alert on the {night}, which brought no change: {message}" for message in messages]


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
    return state.without(name for name, value in defaults.items() if getattr(state, name) == value)


def or_why(make: Callable[..., list[Row]], *arguments: Any) -> list[Row]:
    """The rows that `make` gives, or the reason why there are none."""
    try:
        return [row for row in make(*arguments) if row]
    except BacktestError as error:
        return [[Text.of(error)]]
