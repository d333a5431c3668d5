"""The view Regimes: when a pool wins, and whether its gain is stable over time."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from backtest.analysis import conditional
from backtest.analysis.selection import Names
from backtest.errors import InputError
from backtest.views import marks, scales
from backtest.views.blocks import Chart
from backtest.views.context import ViewContext
from backtest.views.figure import Figure
from backtest.views.marks import MAX_TARGETS
from backtest.views.page import Page, Row, or_why
from backtest.views.style import INK, short

NO_REGIMES = "The study names no regimes. Add [evaluation.regimes], to see whether a gain holds in each."
_STABILITY_TESTS = {
    "p_value": "no gain at any time",
    "p_stable": "a constant gain",
    "p_variables": "no link to the pooling variables",
}


def layout(page: Page) -> list[Row]:
    """The gains in each regime, and the tests of stability."""
    pool = page.focus([name for name in page.catalog.pools if name != page.view.against] or page.catalog.pools)
    rivals = [name for name in page.pools or page.names() if name != page.view.against]
    return [
        *or_why(_regime_rows, page, rivals),
        [page.focus_menu(pool, page.catalog.pools)],
        [Chart("fluctuation", partial(fluctuation, page.view, pool))],
        *or_why(_stability_rows, page, rivals),
    ]


def _regime_rows(page: Page, pools: Sequence[str]) -> list[Row]:
    table = page.table(
        "regimes",
        "Gain in each regime",
        regime_gains(page.view, pools),
        *("pool", "regime", "value", "n", "gain", "p_value"),
        tips={"p_value": "Does the gain per forecast differ between the regime's values?"},
        notes=["The p-values are those of Giacomini and White (2006)."],
        min_width=520,
    )
    return [[Chart("regimes", partial(regimes, page.view, page.pools), min_width=480), table]]


def _stability_rows(page: Page, pools: Sequence[str]) -> list[Row]:
    tests = page.view.robustness.stability
    table = page.table(
        "stability",
        "Tests of each pool's gain",
        tests[tests["pool"].isin(pools)],
        *("pool", *_STABILITY_TESTS),
        headings=_STABILITY_TESTS,
        tips={"p_value": ""},
        notes=["A small p-value speaks against what its heading says."],
    )
    return [[table]]


def regimes(view: ViewContext, pools: Names = None) -> Figure:
    """Draw each pool's gain per forecast in each regime.

    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "outcome"])
    >>> given = {"forecasts": {"path": table.assign(time=range(60), horizon=1), "wide": "point"}, "evaluation": {}}
    >>> given["evaluation"]["regimes"] = {"crisis": ["20/35"]}
    >>> study = backtest.Study(**given)
    >>> figure = backtest.plot.regimes(backtest.run(study))
    """
    gains = regime_gains(view, [name for name in view.pools(pools, limit=10) if name != view.against])
    if gains.empty:
        raise InputError(f"There is no pool to compare with {view.against}. Choose others.")
    gains = gains.assign(case=gains["regime"] + " = " + gains["value"].astype(str))
    table = gains.groupby(["pool", "case"], sort=False)["mean_gain"].first().unstack(sort=False).iloc[:, :MAX_TARGETS]
    title = f"Gain per forecast in each regime: {short(view.about)}"
    return marks.matrix(view, table, "gain per forecast", "regime", title)


def regime_gains(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Some pools' gains under each value of each regime and categorical covariate."""
    conditions = tuple(view.catalog.attrs.get("conditions") or ())
    if not conditions:
        raise InputError(NO_REGIMES)
    table = view.computed(conditional.regime_table, conditions)
    return table[table["pool"].isin(names)]


def fluctuation(view: ViewContext, pool: str | None = None) -> Figure:
    """Draw the fluctuation test of Giacomini and Rossi (2010): a pool's standardised gain in a rolling window.

    >>> figure = backtest.plot.fluctuation(results, "gdp", "global_opt")
    """
    pool = view.pool(pool)
    table = view.computed(conditional.fluctuation, pool)
    if table.empty:
        raise InputError(f"The gain of {pool} cannot be tested over time: it never varies, or the times are too few.")
    statistic = table.set_index("time")[["statistic"]].set_axis([pool], axis=1)
    critical = table["critical"].iloc[0]
    layers = marks.lines(view, statistic.reindex(view.times.index), "statistic")
    layers += [marks.rule(y=0), *(marks.rule(y=side * critical, colour=INK) for side in (-1, 1))]
    note = (
        f"Each point tests the {table.attrs['window']:,} times that end there. Beyond a black line, the pool was "
        f"better (above) or worse (below) than {view.rival} at the 5% level, allowing for all windows."
    )
    title = f"Stability of the gain of {view.called(pool)}: {short(view.about)}"
    limits = scales.limits(statistic, -critical, critical)
    return marks.time_figure(view, layers, title, note, 220, ylabel="standardised gain", ylim=limits)
