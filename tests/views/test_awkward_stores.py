"""Every view and the report, on stores that lack something or are large."""

import holoviews as hv
import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import BacktestError, Choice, Method, PartialError, plot
from backtest.views import report
from backtest.views.app.library import Library
from backtest.views.blocks import Chart, Table, Words
from backtest.views.choices import Choices
from backtest.views.tables import table_html
from tests.studies import tables, write_study

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning", "error::RuntimeWarning")

QUICK = 'methods = ["local_dm_tau"]'


def shown(store, **choices):
    """Draw every view. Gives the names of the figures that could be drawn, and all the words."""
    library, drawn, said = Library(str(store)), set(), []
    for name, view in library.views.items():
        scene = library.scene(Choices(view=name, **choices))
        assert all(menu.value in menu.options for menu in library.pickers(scene))
        said += scene.notices
        for block in (block for row in view.rows(scene) for block in row):
            try:
                if isinstance(block, Chart):
                    block.draw()
                    drawn.add(block.name)
            except BacktestError as error:
                said.append(Words.of(error).text)
            said += (
                [table_html(block)] if isinstance(block, Table) else [block.text] if isinstance(block, Words) else []
            )
    return drawn, " ".join(said)


def run(folder, client, forecasts=None, **study):
    backtest.run(write_study(folder, forecasts, **study), folder / "out.zarr", client=client)
    return folder / "out.zarr"


def reported(store):
    return backtest.report(store, store.parent / "report.html").read_text()


def test_with_nothing_scored_yet_the_weights_show_and_the_rest_says_why(tmp_path, client):
    forecasts = tables(times=12, targets=1)[0]
    forecasts.loc[forecasts["time"] > 10, ["log_score", "outcome"]] = np.nan
    store = run(tmp_path, client, forecasts, pools=QUICK)
    drawn, said = shown(store, start="11")
    assert {"weights", "space"} <= drawn
    assert "No forecast has a score from 11 to 12" in said
    assert "--from" not in said
    pending = backtest.open_results(store).isel(time=[10, 11])
    assert "No forecast has a score" in backtest.report(pending, tmp_path / "report.html").read_text()


def test_a_line_of_steps_stays_out_of_the_gap_between_two_seasons(tmp_path, client):
    store = run(tmp_path, client, tables(targets=1)[0].query("time <= 10 or time > 30"), pools=QUICK)
    (curve,) = plot.chosen(store, parameter="rho").traverse(specs=[hv.Curve])
    time, value = hv.operation.interpolate_curve(curve, interpolation="steps-mid").array()[:, :2].astype(float).T
    drawn = time[np.isfinite(value)]
    assert {10, 31} <= set(drawn)
    assert not ((drawn > 10) & (drawn < 31)).any()


def test_a_single_time_with_one_expert_is_shown(tmp_path, client):
    store = run(tmp_path, client, times=1, targets=1, experts=1, pools=QUICK)
    drawn, said = shown(store)
    assert {"cumulative", "weights", "grid"} <= drawn
    assert "had no past forecast" in said
    assert "chart-cumulative" in reported(store)


@pytest.mark.parametrize("failing", [1, 3])
def test_partial_results_are_marked(tmp_path, client, monkeypatch, failing):
    def fragile(problem):
        if len(problem.z) > 20:
            raise OSError("no luck")
        return Choice(np.full(problem.log_scores.shape, -np.log(3)))

    backtest.register_method(Method("mine", fragile))
    forecasts = tables(times=21)[0].query(f"time <= 20 or target < 'y{failing}'")
    with pytest.raises(PartialError) as caught:
        run(tmp_path, client, forecasts, pools='methods = ["mine"]')
    drawn, said = shown(caught.value.store, target="y0")
    assert ("heat-map" in drawn) == (failing == 1)
    assert 'The target "y0" failed' in said.replace("&quot;", '"')
    page = backtest.report(caught.value.store, tmp_path / "report.html").read_text()
    assert "Partial results" in page
    assert "no luck" in page


def test_weights_that_were_not_stored_are_worked_out_again(tmp_path, client):
    kept = run(tmp_path / "kept", client, targets=1, pools=QUICK)
    lean = run(tmp_path / "lean", client, targets=1, pools=f"{QUICK}\n[output]\nweights = false")
    pd.testing.assert_frame_equal(*(next(iter(plot.weights(store))).data for store in (kept, lean)))
    assert shown(lean) == shown(kept)


def test_scores_of_minus_infinity_are_said_and_leave_the_axes_finite(tmp_path, client):
    forecasts = tables(targets=2)[0]
    forecasts.loc[forecasts["expert"] != "e0", "log_score"] -= 30
    forecasts.loc[(forecasts["expert"] == "e0") & (forecasts["time"] == 30), "log_score"] = -np.inf
    store = run(tmp_path, client, forecasts, pools='methods = ["global_opt", "local_opt", "local_dm_tau"]')
    drawn, said = shown(store)
    assert {"heat-map", "scores", "grid", "space", "skill-0", "spaces", "grids", "variables"} <= drawn
    assert "−∞" in said
    for figure in (plot.cumulative(store), plot.scores(store, "y0"), plot.leaderboard(store), plot.grids(store)):
        axes = hv.render(figure, backend="bokeh")
        assert np.isfinite([axes.x_range.start, axes.x_range.end, axes.y_range.start, axes.y_range.end]).all()
    assert "chart-grid" in reported(store)


def test_every_built_in_method_can_be_looked_at(tmp_path, client):
    from backtest.pools import method_names

    names = ", ".join(f'"{name}"' for name in method_names())
    store = run(
        tmp_path, client, targets=1, times=25, space="subsets = { min = 1, max = 2 }", pools=f"methods = [{names}]"
    )
    library = Library(str(store))
    reader = library.scene(Choices()).reader
    one_of_each = {pool.partition("[")[0]: pool for pool in reversed(reader.pools)}
    assert set(one_of_each) == set(method_names())
    for pool in one_of_each.values():
        plot.weights(reader, pool=pool)
        if pool in reader.gridded:
            assert f"grid of {pool[:12]}" in plot.grid(reader, pool=pool).opts.get(backend="bokeh").kwargs["title"]
        if pool in reader.local:
            assert len(next(iter(plot.space(reader, pool=pool)))) == 24


def test_many_targets_are_sampled_from_best_to_worst_and_paged(tmp_path, client):
    store = run(tmp_path, client, targets=60, times=8, experts=2, pools='methods = ["global_opt"]')
    gains = backtest.leaderboard(store).query("pool == 'global_opt'").sort_values("gain")["target"]
    sample = next(iter(plot.heat_map(store))).data["target"]
    assert (len(sample), sample.iloc[0], sample.iloc[-1]) == (50, gains.iloc[-1], gains.iloc[0])
    library = Library(str(store))
    blocks = [block for row in library.views["overview"].rows(library.scene(Choices(page="2"))) for block in row]
    heat_map = next(block for block in blocks if getattr(block, "name", "") == "heat-map")
    assert list(next(iter(heat_map.draw())).data["target"]) == [f"y{n}" for n in range(50, 60)]
    assert reported(store).count('class="chart-weights"') == 3


def test_the_report_leaves_parts_out_rather_than_pass_its_size(tmp_path, client, monkeypatch):
    store = run(tmp_path, client, targets=1, pools='methods = ["global_opt"]')
    limit = len(reported(store).encode()) - 40_000
    monkeypatch.setattr(report, "MAX_BYTES", limit - 15_000)  # the page's own frame takes less than that
    page = reported(store)
    assert len(page.encode()) < limit
    assert "to keep the file small" in page
    assert "table-leaderboard" in page


def test_choices_survive_their_url():
    choices = Choices(target="a&b=c/ü 01", pools=("local_dm[x+y]", "a,b"), start="2010Q1")
    assert Choices.from_query(choices.query() + "&unknown=1") == choices
