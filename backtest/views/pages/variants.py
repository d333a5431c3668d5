"""The view Variants: a pool's gain under the study's other settings."""

from functools import partial

import holoviews as hv
import numpy as np
import pandas as pd

from backtest.analysis import variants
from backtest.errors import InputError
from backtest.views import marks, scales
from backtest.views.blocks import Chart, Text
from backtest.views.context import ViewContext
from backtest.views.figure import Figure
from backtest.views.marks import MAX_ROWS
from backtest.views.page import Page, Row
from backtest.views.style import INK, plain, setting, short

NO_VARIANTS = "The study has no variants. Add [vary], with the keys and values to try."


def layout(page: Page) -> list[Row]:
    """One pool's gain in each variant of the study, and what each expert adds to it."""
    view = page.view
    pool = page.focus(page.catalog.pools)
    table = view.computed(variants.variant_table)
    gains = page.table(
        "variants",
        f"Variants of {page.catalog.label(pool)}",
        table[table["pool"] == pool],
        *("variant", "n", "gain", "gain_low", "p_value"),
        notes=table.attrs.get("notes", ()),
        share=2,
        min_width=620,
    )
    experts = view.computed(variants.expert_table)
    experts = experts[experts["pool"] == pool].sort_values("importance", ascending=False)
    tips = {"importance": "How much worse the pool's total is without this expert."}
    importance = page.table("importance", "Importance of each expert", experts, "expert", "importance", tips=tips)
    return [
        [page.focus_menu(pool, page.catalog.pools), Text(variants.variant_sentence(table, pool), "verdict")],
        [Chart("specification", partial(specification_curve, view, pool))],
        [gains] if experts.empty else [gains, importance],
    ]


def specification_curve(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw a pool's gain in each variant of the study, sorted, with 95% intervals, above the choices that made it.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> study = backtest.Study(**given, vary={"evaluation.start": [10, 30]})
    >>> figure = backtest.plot.specification_curve(backtest.run(study))
    """
    if not view.catalog.attrs.get("variants"):
        raise InputError(NO_VARIANTS)
    pool = view.pool(pool)
    rows, every = specification(view, pool)
    rows = scales.finite(rows).assign(x=np.arange(len(rows), dtype=float))
    choices = every.iloc[:, :MAX_ROWS]
    rows["colour"] = np.where(rows["variant"] == "base", INK, view.catalog.colours[pool])
    low, high = scales.limits(rows[["gain", "gain_low", "gain_high"]], 0)
    step = (high - low) / 12  # the choices share the gains' axis, so that the two stay aligned at any width
    heights = low - step * (1 + np.arange(choices.shape[1]))
    variant, choice = np.nonzero(choices.to_numpy())
    tips = {"variant": "variant", "gain": "gain", "from": "gain_low", "to": "gain_high", "p": "p_value"}
    spans = hv.Segments((rows["x"], rows["gain_low"], rows["x"], rows["gain_high"], rows["colour"]), vdims="colour")
    size = 80 if len(rows) < 60 else 25
    layers = [
        marks.dots(rows, "x", "gain", tips, size),
        spans.opts(color="colour", line_width=1.5, show_legend=False),
        marks.dots(rows.iloc[variant].assign(y=heights[choice]), "x", "y", tips, size),
        *(marks.rule(y=0), marks.rule(y=low, colour=INK)),
    ]
    ticks = _round_ticks(low, high)
    ticks += [(at, plain(short(name, 40))) for at, name in zip(heights.tolist(), choices, strict=True)]
    axes = {"xlabel": "variants, by gain", "xticks": [(0, "")], "xlim": (-0.7, len(rows) - 0.3), "ylabel": ""}
    axes |= {"yticks": ticks, "ylim": (low - step * (choices.shape[1] + 0.7), high)}
    note = f"Above is the gain in {view.measure} over {view.rival}, with its 95% interval. "
    note += "Below are the choices of each variant. The study itself is black."
    if every.shape[1] > MAX_ROWS:
        note += f" The first {MAX_ROWS} of {every.shape[1]:,} choices are shown."
    if rows["metric"].nunique() > 1:
        note += " The variants differ in their metric, so their gains differ in units."
    title = f"Specification curve of {view.called(pool)}: {short(view.about)}"
    return Figure(layers, title, note, axes, 18 * (13 + choices.shape[1]), min_width=520)


def _round_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Up to eight round numbers between two limits, with their labels."""
    unit = 10 ** np.floor(np.log10((high - low) / 2))
    unit *= next(factor for factor in (1, 2, 5) if (high - low) / unit / factor <= 8)
    values = unit * np.arange(np.ceil(low / unit), high / unit) + 0  # adding 0 drops the sign of -0
    return [(value, setting(value)) for value in values.tolist()]


def specification(view: ViewContext, pool: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A pool's row in each variant, by rising gain, and whether each variant made each choice (a column)."""
    table = view.computed(variants.variant_table)
    rows = table[table["pool"] == pool].sort_values("gain", kind="stable", ignore_index=True)
    if rows.empty:
        raise InputError(f"No variant has {pool}. Choose a pool.")
    choices = {key: rows[key].map(str, na_action="ignore") for key in table.attrs["keys"]}
    return rows, pd.get_dummies(pd.DataFrame(choices, dtype=object), prefix_sep=" = ")
