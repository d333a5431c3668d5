"""Every view and the report, on stores that lack something or are large."""

import json
from itertools import chain
from pathlib import Path

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
from bokeh.resources import Resources

import backtest
from backtest import BacktestError
from backtest.store import list_snapshots
from backtest.views import report
from backtest.views.blocks import Chart, Select, Text, caption
from backtest.views.context import Catalog, ViewContext
from backtest.views.page import Page, ViewState
from backtest.views.pages import VIEWS, grid, over_time, overview, regimes, space, variants
from backtest.views.tables import PageTable
from tests.studies import ON_SCORES, tables, write_study
from tests.views.made import SPACE, write_category_study

pytestmark = [
    pytest.mark.filterwarnings("ignore::backtest.BacktestWarning", "error::RuntimeWarning"),
    pytest.mark.usefixtures("quick_layers"),
]

OTHER_EXPERTS = ("skill-1", "skill-2", "skill-3")  # the same figure as skill-0
QUICK = 'methods = ["local_dm_tau"]'


def shown(store, views=VIEWS, draw=True, **choices):
    """Draw some views. Gives the figures that could be drawn, by name, and all the words."""
    catalog = Catalog(store)
    drawn = {}
    said = []
    for name in views:
        page = Page.of(catalog, ViewState(view=name, **choices))
        said += page.notices
        view = VIEWS[name]
        rows = [page.menus(view.scope), *view.rows(page)] if view.applies(page) else []
        for block in chain(*rows):
            if isinstance(block, Select):
                assert {*np.atleast_1d(block.value)} <= set(block.options)
            elif isinstance(block, Text | PageTable):
                said.append(block.html())
            elif isinstance(block, Chart) and block.name not in {*drawn, *OTHER_EXPERTS} and draw:
                try:
                    drawn[block.name] = figure = block.draw()
                except BacktestError as error:
                    said.append(Text.of(error).text)
                    continue
                said.append(caption(figure))
                assert np.isfinite(figure.axes["ylim"]).all(), block.name
                assert not pd.isna([*figure.axes["xlim"]]).any(), block.name
    return drawn, " ".join(said).replace("&quot;", '"')


def words(store, views, **choices):
    """The words of some views outside their figures."""
    return shown(store, views, draw=False, **choices)[1]


def assert_rendered(drawn, names):
    """Bokeh takes these figures, and gives them the limits that they ask for."""
    for name in names:
        axes = hv.render(drawn[name].embedded(), backend="bokeh")
        assert (axes.y_range.start, axes.y_range.end) == pytest.approx(drawn[name].axes["ylim"])


def ticks(figure, side):
    return [label for _, label in figure.axes.get(f"{side}ticks", ())]


def run(folder, client, forecasts=None, **study):
    backtest.run(write_study(folder, forecasts, **study), folder / "out.zarr", client=client)
    return folder / "out.zarr"


def test_with_nothing_scored_yet_the_weights_show_and_the_rest_says_why(tmp_path, client):
    forecasts = tables(times=12, targets=1)[0]
    forecasts.loc[forecasts["time"] > 10, ["log_score", "outcome"]] = np.nan
    store = run(tmp_path, client, forecasts, pools=QUICK)
    drawn, said = shown(store, start="11")
    assert {"weights", "space"} <= set(drawn)
    assert "No forecast has a score from 11 to 12" in said
    assert "--from" not in said
    pending = backtest.open_results(store).isel(time=[10, 11])
    assert "No forecast has a score" in backtest.report(pending, tmp_path / "report.html").read_text()


def test_steps_stay_out_of_the_gap_between_two_seasons_and_weights_need_not_be_stored(tmp_path, client):
    forecasts = tables(targets=1)[0].query("time <= 10 or time > 30")
    kept = ViewContext(Catalog(run(tmp_path / "kept", client, forecasts, pools=QUICK)))
    lean = ViewContext(Catalog(run(tmp_path / "lean", client, forecasts, pools=f"{QUICK}\n[output]\nweights = false")))
    pd.testing.assert_frame_equal(*(over_time.weights_over_time(view, "local_dm_tau[plane]") for view in (kept, lean)))
    (curve,) = over_time.parameters(kept).layers
    time, value = hv.operation.interpolate_curve(curve, interpolation="steps-mid").array()[:, :2].astype(float).T
    assert {10, 31} <= set(drawn := time[np.isfinite(value)])
    assert not ((drawn > 10) & (drawn < 31)).any()
    band = over_time.weights(kept).layers[0]
    assert list(np.interp([10, 11, 30, 31], band["time"], band["high"])) == pytest.approx([1, 0, 0, 1])


def test_a_single_time_with_one_expert_is_shown(tmp_path, client):
    drawn, said = shown(run(tmp_path, client, times=1, targets=1, experts=1, pools=QUICK))
    assert_rendered(drawn, ["cumulative", "weights", "grid"])
    assert "had no past forecast" in said
    assert "No forecast of equal in the newest round awaits its outcome" in said


def test_a_store_in_which_every_target_failed_says_so(tmp_path, client):
    backtest.register_method(backtest.Method("mine", lambda problem: 1 / 0))
    with pytest.raises(backtest.PartialError) as caught:
        run(tmp_path, client, times=5, targets=2, pools='methods = ["mine"]')
    drawn, said = shown(caught.value.store, target="y0")
    assert not drawn
    assert 'The target "y0" failed' in said
    assert "division by zero" in backtest.report(caught.value.store, tmp_path / "report.html").read_text()


def test_scores_of_minus_infinity_are_said_and_leave_the_axes_finite(tmp_path, client):
    forecasts = tables(targets=2)[0]
    forecasts.loc[forecasts["expert"] != "e0", "log_score"] -= 30
    forecasts.loc[(forecasts["expert"] == "e0") & (forecasts["time"] == 30), "log_score"] = -np.inf
    drawn, said = shown(run(tmp_path, client, forecasts, pools='methods = ["global_opt", "local_opt", "local_dm_tau"]'))
    assert {"space", "spaces", "variables"} <= set(drawn)
    assert_rendered(drawn, ["heat-map", "scores", "grid", "skill-0", "grids"])
    assert "−∞" in said


def test_every_built_in_method_has_its_weights_its_grid_and_its_neighbours(tmp_path, client):
    names = ", ".join(f'"{method.name}"' for method in ON_SCORES)
    subsets = "subsets = { min = 1, max = 2 }"
    view = ViewContext(Catalog(run(tmp_path, client, targets=1, times=25, space=subsets, pools=f"methods = [{names}]")))
    one_of_each = {pool.partition("[")[0]: pool for pool in reversed(view.catalog.pools)}
    assert set(one_of_each) == {method.name for method in ON_SCORES}
    for pool in one_of_each.values():
        np.testing.assert_allclose(over_time.weights_over_time(view, pool).sum(axis=1), 1)
        if pool in view.catalog.grids:
            assert np.isfinite(grid.surface_of(view, pool).cells["gain"]).all()
        if pool in view.catalog.local:
            assert len(space.past_points(space.local_history(view, pool, 25), "x1", "x2")) == 24
    by_parameters = {len(names): pool for pool, names in view.catalog.grids.items()}
    assert by_parameters.keys() >= {1, 2, 3}
    for pool in by_parameters.values():
        assert f"grid of {pool}" in grid.grid_surface(view, pool).title


def test_many_targets_are_sampled_from_best_to_worst_and_paged(wide_store):
    gains = backtest.leaderboard(wide_store).query("pool == 'global_opt'").sort_values("gain")["target"]
    figure = overview.heat_map(ViewContext(Catalog(wide_store)), pools="global_opt")
    sample = figure.data["target"]
    assert (len(sample), sample.iloc[0], sample.iloc[-1]) == (50, gains.iloc[-1], gains.iloc[0])
    assert figure.title == "Gain on a sample of 50 of the 119 targets"
    assert ticks(shown(wide_store, ["overview"], page="3")[0]["heat-map"], "x") == [f"y{n}" for n in range(101, 120)]


def test_robustness_follows_the_chosen_pools(odd_store):
    drawn, said = shown(odd_store, ["robustness"], pools=(f"local_dm[{SPACE}]",), rerun="yes")
    assert ticks(drawn["spaces"], "y") == ["local_dm"]
    assert "local_dm_tau" not in said + str([ticks(each, "y") for each in drawn.values()])


def test_the_report_names_what_it_leaves_out_rather_than_pass_its_size(tmp_path, client, monkeypatch):
    store = run(tmp_path, client, targets=1, pools="methods = []")
    limit = len("".join(Resources(mode="inline", components=["bokeh"]).js_raw).encode()) + 45_000
    monkeypatch.setattr(report, "MAX_BYTES", limit - 20_000)  # the page's own frame takes less than that
    page = backtest.report(store, tmp_path / "cut.html").read_text()
    assert len(page.encode()) < limit
    assert "to keep the file small" in page
    assert "table-leaderboard" in page


def test_points_are_ranked_and_drawn_by_their_loss_in_every_variant(tmp_path, client):
    forecasts = tables(targets=1, times=30)[0]
    forecasts = forecasts.assign(point=forecasts["outcome"] + forecasts.pop("log_score") + 1.5)
    forecasts.loc[forecasts["time"] == 30, "outcome"] = np.nan
    study = 'methods = ["local_blend"]\n[evaluation]\nmetric = "mae"\n[vary]\n"evaluation.start" = [5, 10]'
    store = run(tmp_path, client, forecasts, pools=study)
    drawn, said = shown(store, ["time", "space", "variants", "forecasts"], metric="mse", focus="local_blend[plane]")
    assert {"cumulative", "scores", "space", "skill-0", "weight-parts"} <= set(drawn)
    assert {"specification", "fan", "next", "coverage"} <= set(drawn)
    for part in ("Lower is better", "Parts of the forecast", "in 90%", "Next forecasts"):
        assert part in said
    view = ViewContext(Catalog(store), metric="mse")
    errors = (forecasts["point"] - forecasts["outcome"])[forecasts["expert"] == "e0"].dropna()
    np.testing.assert_allclose(over_time.scores(view).layers[0]["value"], errors**2)
    rows, choices = variants.specification(view, "local_blend[plane]")
    for variant, start in {"base": None, rows["variant"][choices["evaluation.start = 10"]].item(): 10}.items():
        expected = backtest.leaderboard(store, start=start, metric="mse").set_index("pool")["gain"][
            "local_blend[plane]"
        ]
        assert rows.set_index("variant")["gain"][variant] == pytest.approx(expected)


def test_last_night_s_changes_and_alerts_stand_at_the_top(tmp_path, client, monkeypatch):
    forecasts, folder = tables(targets=1, times=9)[0], tmp_path / "nightly"
    with monkeypatch.context() as patch:
        patch.setattr(report, "report", lambda results, out: out.touch())  # only the second night's is read
        first = write_study(tmp_path, forecasts.query("time < 9"), pools="methods = []")
        backtest.nightly(first, folder, client=client)
    (folder / "status.json").write_text('{"state": "failed", "messages": ["No disk."]}')
    forecasts.loc[0, "log_score"] = -7.5
    night = backtest.nightly(write_study(tmp_path, forecasts.iloc[:-1], pools="methods = []"), folder, client=client)
    written = Path(night.snapshot, "report.html").read_text()
    for part in ("revisions (1)", "The missing experts are e2.", "log_score e0, from -", " to -7.5"):
        assert written.index(part) < written.index('class="verdict"')
    assert "No disk" not in written
    assert written.partition('data-name="ranks"')[2].partition("</backtest-table>")[0].count("<tr><td") == 2
    changes = Path(night.snapshot, "changes.json")
    changes.write_text(json.dumps(json.loads(changes.read_text()) | {"alerts": ["e2 is missing."]}))
    (folder / "status.json").write_text('{"state": "held", "messages": ["Half of the past vanished."]}')
    alert, held = Page.of(Catalog(folder), ViewState()).notices
    assert alert == "Alert: e2 is missing."
    assert held.startswith("The newest night was held back")
    status = {"state": "alert", "time": "2030-01-02T03:00:00+00:00", "messages": ["e2 is missing.", "Stale inputs."]}
    (folder / "status.json").write_text(json.dumps(status))
    notices = Page.of(Catalog(folder), ViewState(), live=False).notices
    assert notices == (alert, "Alert on the night of 2030-01-02, which brought no change: Stale inputs.")
    assert not Page.of(Catalog(list_snapshots(folder)[0].store), ViewState()).notices


def test_a_menu_that_is_set_back_leaves_each_variant_its_own_setting(tmp_path, client):
    vary = '[vary]\n"evaluation.start" = [20]\n"pools.window" = [5]'
    store = run(tmp_path, client, targets=1, pools=f'methods = ["global_opt"]\n{vary}')
    said = words(store, ["variants"])
    assert words(store, ["variants"], start="1", end="40", metric="log_score", baseline="equal") == said
    moved = words(store, ["variants"], start="10")
    assert "of 3 variants" in said
    assert "of 2 variants" in moved
    assert "The chosen start replaces its own" in moved


def test_a_study_is_headed_by_its_folder_and_its_excluded_periods_are_shaded(tmp_path, client):
    study = write_study(tmp_path / "prices", targets=1, pools=f'{QUICK}\n[evaluation]\nexclude = ["11/20"]')
    catalog = Catalog(backtest.run(study, study.with_suffix(".zarr"), client=client))
    assert catalog.title == "prices"
    for draw in (over_time.cumulative, over_time.scores, over_time.weights, over_time.parameters, regimes.fluctuation):
        assert draw(ViewContext(catalog)).layers[-1].data == [10.5, 20.5]
    cells = grid.surface_of(ViewContext(catalog), "local_dm_tau[plane]").cells.sort_values("times_chosen")
    assert f"most often, for {cells['times_chosen'].iloc[-1]} of 30 forecasts" in words(catalog.results, ["grid"])
    for view in ("overview", "time", "grid", "robustness", "regimes"):
        assert "outside the periods that the study excludes" in shown(catalog.results, [view], start="12", end="15")[1]


def test_next_forecasts_of_categories_name_them(tmp_path, client):
    store = backtest.run(write_category_study(tmp_path), client=client)
    drawn, said = shown(store, ["forecasts"], metric="brier")
    assert all(f"<button>{label}</button>" in said for label in ("down", "up"))
    assert "next" not in drawn


def test_a_title_heads_the_study_and_changes_no_work(tmp_path, client):
    study = write_study(tmp_path, targets=1, times=5, pools="methods = []")
    before = backtest.run(study, tmp_path / "out.zarr", client=client).attrs["digest"]
    study.write_text(f'title = "Prices"\n{study.read_text()}')
    after = backtest.run(study, tmp_path / "out.zarr", client=client)
    assert (Catalog(after).title, after.attrs["digest"]) == ("Prices", before)


def test_choices_survive_their_url():
    state = ViewState(target="a&b=c/ü 01", pools=("local_dm[x+y]", "a,b"), start="2010Q1")
    assert ViewState.from_query(state.query() + "&unknown=1") == state
