"""The frames, against the tables of the analysis and the method's rules, and the figures that are drawn from them."""

import html
import inspect
import re
from itertools import combinations
from xml.etree import ElementTree

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
from bokeh.models import Plot
from matplotlib.text import Text
from scipy.special import softmax

import backtest
from backtest import InputError, plot
from backtest.analysis.forecast import newest_round
from backtest.views import marks, style
from backtest.views.context import Catalog, ViewContext
from backtest.views.pages import explanation, forecasts, grid, over_time, overview, space
from tests.views.made import EXPERTS, SCRIPT, SPACE, TARGETS

pytestmark = pytest.mark.usefixtures("quick_layers")

LOCAL, TAU, PEEK = f"local_dm[{SPACE}]", f"local_dm_tau[{SPACE}]", "local_dm[peek]"


@pytest.fixture(scope="module")
def odd(odd_store):
    return Catalog(odd_store)


@pytest.fixture(scope="module")
def view(odd):
    return ViewContext(odd, "01")


def drawing(name):
    """The function behind a published figure."""
    return getattr(plot, name).__wrapped__


def words(figure):
    """The title, the legend, and the labels of the axes."""
    ticks = [name for side in "xy" for _, name in figure.axes.get(f"{side}ticks", ())]
    return " ".join([figure.title, figure.axes["xlabel"], *ticks, *(label for label, _, _ in figure.legend())])


def colours(figure):
    return {label.replace("\u200b", ""): colour for label, colour, _ in figure.legend()}


def saved_text(figure, path):
    """The lines of text in a saved SVG, which Matplotlib gives as comments."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    comments = ElementTree.parse(plot.save(figure, path), parser).iter(ElementTree.Comment)
    return {html.unescape(each.text).strip().replace("\u200b", "") for each in comments}


def laid_out_text(figure):
    """The texts of a figure as Matplotlib lays it out, which takes half the time of saving it."""
    drawn = hv.renderer("matplotlib").get_plot_state(figure)
    return {each.get_text().replace("\u200b", "") for each in drawn.findobj(Text)}


def test_cumulative_gains_end_at_the_reference_values(macro_store):
    view = ViewContext(Catalog(macro_store), "tcpi")
    totals = over_time.running_gains(view, view.catalog.pools)
    ends = totals.iloc[-1].to_dict()
    assert ends == pytest.approx(backtest.leaderboard(macro_store, target="tcpi").set_index("pool")["gain"].to_dict())
    assert ends["local_dm[macro]"] == pytest.approx(-25.9 + 20.4, abs=0.1)
    assert list(view.times["time"].iloc[[0, -1]]) == [pd.Timestamp("2010-01-01"), pd.Timestamp("2019-01-01")]


def test_the_heat_map_holds_each_gain_against_the_baseline(odd, odd_store):
    cells = overview.heat_map(ViewContext(odd, baseline="global_opt", end="2006Q1")).data
    board = backtest.leaderboard(odd_store, baseline="global_opt", end="2006Q1").query("pool != 'global_opt'")
    both = cells.merge(board, on=["target", "pool"], how="outer")
    np.testing.assert_allclose(both["value"], both["gain"])


def test_stacked_weights_are_the_stored_ones(view, odd_store):
    stored = backtest.export(odd_store, "weights", target="01", pool=LOCAL, start="2001Q1")
    stored = stored.pivot(index="time", columns="expert", values="weight")
    np.testing.assert_allclose(over_time.weights_over_time(view, LOCAL), stored)
    bands = over_time.weights(view, LOCAL).layers[: len(EXPERTS)]
    heights = np.transpose([band["high"] - band["low"] for band in bands])
    np.testing.assert_allclose(heights, np.repeat(stored, 2, axis=0), atol=1e-12)  # a step has two corners


def test_the_grid_holds_each_cell_and_the_cells_chosen(view, odd_store):
    cells = grid.surface_of(view, TAU).cells.set_index(["rho", "tau"])
    exported = backtest.export(odd_store, "grid", target="01", pool=TAU).set_index(["rho", "tau"])["score"]
    expected = exported - backtest.leaderboard(odd_store, target="01").set_index("pool")["score"]["equal"]
    np.testing.assert_allclose(cells["gain"], expected[cells.index])
    image = grid.grid_surface(view, TAU).layers[0]
    np.testing.assert_allclose(image.dimension_values("gain", flat=False), expected.unstack("rho"))
    chosen = backtest.export(odd_store, "scores", target="01", pool=TAU, start="2001Q1").dropna(subset="score")
    assert cells.query("times_chosen > 0")["times_chosen"].to_dict() == chosen.value_counts(["rho", "tau"]).to_dict()


@pytest.mark.parametrize("pool", [LOCAL, TAU])
def test_the_neighbours_shown_give_the_stored_weights(view, pool):
    sizes = set()
    for time in view.times.index[::3]:
        near, weights = space.local_history(view, pool, time), over_time.weights_over_time(view, pool).loc[time]
        inside, weights = (
            near.past["relevance"] > 0,
            weights[weights.index.isin(explanation.explanation(view, pool, time).experts["expert"])],
        )
        scaling = inside.sum() if pool == LOCAL else over_time.parameter_values(view, [pool], "tau")[pool][time]
        means = near.gains.loc[inside, weights.index].mean().fillna(0)
        np.testing.assert_allclose(weights, softmax(scaling * means), atol=1e-9)
        sizes.add(inside.sum())
    assert len(sizes) > 3


def test_the_pooling_space_holds_only_what_was_known(view, odd_store):
    past = space.past_points(space.local_history(view, LOCAL, "2004Q1"), "x1", "x2")
    assert past["when"].max() == "2003Q4"
    results = backtest.open_results(odd_store).sel(target="01")
    assert list(past["best_expert"]) == list(results["expert_score"][:20].to_pandas().idxmax(axis=1))
    assert (past["relevance"] > 0).sum() == results["neighbours"].sel(pool=LOCAL)[20]


def test_an_expert_s_local_skill_falls_with_the_variable_that_it_omits(view):
    points, skills = space.skill_map(space.local_history(view, LOCAL, None), "x1", "x2")
    assert skills[SCRIPT][points["y"].abs() < 0.4].mean() > skills[SCRIPT][points["y"].abs() > 1].mean()


@pytest.mark.parametrize("name", [LOCAL, EXPERTS[1]])
def test_the_fan_the_pit_and_the_coverage_agree(view, odd_store, name):
    fan = forecasts.fan_table(view, name)
    scored = fan.dropna(subset="outcome")
    assert (
        list(fan.index.difference(scored.index))
        == [item.time for item in newest_round(odd_store, name, "01")]
        == ["2008Q4"]
    )
    inside = scored["outcome"].between(scored["low50"], scored["high50"]).mean()
    assert forecasts.coverage_table(view, [name])["cover50"].item() == pytest.approx(100 * inside)
    assert list(forecasts.pit_values(view, name)["pit"] < 0.5) == list(scored["outcome"] < scored["median"])


def test_an_expert_stands_wherever_a_pool_does(view, odd_store):
    gain = backtest.leaderboard(odd_store, target="01", experts=True).set_index("pool")["gain"][SCRIPT]
    assert over_time.running_gains(view, [SCRIPT])[SCRIPT].dropna().iloc[-1] == pytest.approx(gain)
    assert overview.gains_by_target(view, [SCRIPT])[SCRIPT]["01"] == pytest.approx(gain)
    assert view.standings([SCRIPT])["gain"].item() == pytest.approx(gain)
    own, experts = over_time.score_tables(view, [SCRIPT])
    pd.testing.assert_series_equal(own[SCRIPT], experts[SCRIPT])
    assert over_time.weights_over_time(view, SCRIPT).sum().to_dict() == {SCRIPT: 29}  # it missed three of the 32 times
    assert len(forecasts.pit_values(view, SCRIPT)) == 28


def test_look_ahead_is_marked_and_never_the_default(view):
    assert view.leaderboard().frame["lookahead"].iloc[0]
    assert "peek" not in words(over_time.weights(view))
    every = "leaderboard cumulative parameters space_sensitivity coverage heat_map grid_sensitivity variables"
    for figure in (
        *(drawing(name)(view) for name in every.split()),
        *(drawing(name)(view, PEEK) for name in ("scores", "weights", "grid_surface", "neighbours", "fan", "pit")),
        space.local_skill(view, SCRIPT, pool=PEEK),
    ):
        assert "(look-ahead)" in words(figure)
        assert not re.search(r"\[peek\](?! \(look-ahead\))", words(figure))


def test_a_pool_or_an_expert_has_one_colour_whatever_else_is_shown(view):
    other = view.at(TARGETS[1])
    lines = over_time.cumulative(view.at(None)), over_time.cumulative(view, [LOCAL]), over_time.scores(other, LOCAL)
    assert {colours(figure)[LOCAL] for figure in lines} == {view.catalog.colours[LOCAL]}
    assert colours(over_time.weights(view)).items() < colours(over_time.scores(other)).items()


def test_named_experts_never_share_a_colour_and_the_grey_band_names_its_largest(wide_store):
    view = ViewContext(Catalog(wide_store), "y1")
    first, second = view.catalog.experts[0], view.catalog.experts[len(style.EXPERT_COLOURS)]
    assert view.catalog.colours[first] == view.catalog.colours[second]
    assert len({line.colour for line in view.catalog.styles([first, second]).values()}) == 2
    figure = over_time.weights(view, "equal")
    assert len(set(colours(figure).values())) == len(colours(figure)) == 10
    assert "in the grey band is 2%, for e" in figure.note.replace("3%", "2%")


def test_lines_differ_in_dash_when_the_colours_run_out():
    styles = style.distinct_styles(style.pool_colours([f"pool {number}" for number in range(200)]))
    assert len(set(styles.values())) == len(styles)


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISIONS = {
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("vision", VISIONS)
def test_the_first_colours_stay_apart_for_colour_blind_readers(vision):
    def nearest(palette):
        linear = (np.array([list(bytes.fromhex(colour[1:])) for colour in palette]) / 255) ** 2.2
        seen = 255 * np.clip(linear @ np.transpose(VISIONS[vision]), 0, 1) ** (1 / 2.2)
        return min(np.linalg.norm(one - other) for one, other in combinations(seen, 2))

    assert min(nearest(style.POOL_COLOURS[:9]), nearest(style.EXPERT_COLOURS[:9])) > 25


@pytest.mark.filterwarnings("error")
def test_matplotlib_draws_every_figure_with_its_title_and_legend(view, series_store, tmp_path):
    grid = pd.MultiIndex.from_product([["a", "b"], [0.0, 1.0], [0.5, 1.0]]).to_frame(index=False)
    simulated = grid.set_axis(["expert", "x1", "x2"], axis=1).assign(point="(0, 0)", pool=grid[0], rho=grid[2])
    simulated = simulated.assign(**dict.fromkeys(["elpd", "error", "score"], np.arange(8.0)))
    shop = ViewContext(Catalog(series_store), "Łódź/1")
    arguments = {"local_skill": [view, EXPERTS[2]], "cumulative": [view, LOCAL], "parameters": [view, LOCAL]}
    arguments |= {"weight_parts": [shop], "forecast_parts": [shop]}
    arguments |= {name: [simulated] for name in ("skill_surface", "estimation_error", "expected_score")}
    saved = {"scores", "heat_map", "grid_surface", "fan", "members", "pit"}  # between them, every kind of layer
    for name in set(plot.__all__) - {"save", "ranks", "specification_curve"}:
        figure = drawing(name)(*arguments.get(name, [view]))
        whole = figure.standalone()
        shown = saved_text(whole, tmp_path / "figure.svg") if name in saved else laid_out_text(whole)
        assert {figure.title, figure.axes["xlabel"], *colours(figure)} <= shown


def test_a_figure_is_saved_in_the_format_that_its_ending_names(odd, tmp_path):
    figure = plot.leaderboard(odd, "01", SCRIPT)
    assert plot.save(figure, tmp_path / "w.png", dpi=30).read_bytes().startswith(b"\x89PNG")
    assert plot.save(figure, tmp_path / "w.pdf").read_bytes().startswith(b"%PDF")
    assert SCRIPT not in plot.save(figure, tmp_path / "w.html").read_text()
    with pytest.raises(InputError, match="must end in"):
        plot.save(figure, tmp_path / "w.gif")


def test_a_figure_keeps_its_words_under_a_user_s_layer_and_takes_their_options(odd, tmp_path):
    figure = plot.cumulative(odd, "01", ["global_opt", SCRIPT]) * hv.VSpan(*pd.to_datetime(["2003", "2004"]))
    drawn = hv.render(figure, backend="bokeh")
    labels = [item.label.value for item in drawn.legend.items]
    shown = [drawn.title.text, drawn.xaxis.axis_label, drawn.yaxis.axis_label, *labels]
    assert shown == ["Cumulative gain: 01", "quarter", "gain in log score", "global_opt", SCRIPT]
    assert drawn.legend[0] in drawn.right
    assert {"Mine", "2004", *shown[1:]} <= saved_text(figure.opts(title="Mine"), tmp_path / "figure.svg")


def test_figures_side_by_side_and_several_targets_get_whole_panels(odd):
    layout = plot.pit(odd, TARGETS, "equal") + plot.cumulative(odd, "01", "equal")
    titles = ["Cumulative gain: 01", *(f"PIT of equal: {style.short(target, 24)}" for target in TARGETS)]
    panels = hv.render(layout, backend="bokeh").select({"type": Plot})
    assert sorted(panel.title.text for panel in panels if panel.frame_width > 400) == titles
    axes = hv.renderer("matplotlib").get_plot_state(layout).axes
    assert sorted(each.get_title() for each in axes if each.bbox.width > 200 and each.bbox.height > 60) == titles


def test_a_figure_takes_its_arguments_by_name(odd):
    assert list(inspect.signature(plot.heat_map).parameters)[:3] == ["results", "targets", "pools"]
    figure = plot.leaderboard(results=odd, target="01", baseline="global_opt")
    assert hv.render(figure, backend="bokeh").title.text == "Gain over global_opt: 01"


def test_names_may_come_as_a_column_or_an_array(odd):
    pools = pd.Series(["global_opt", LOCAL])
    assert set(plot.leaderboard(odd, pools=pools).get(0)["name"]) == set(pools)
    assert set(plot.heat_map(odd, np.array(TARGETS), pools).get(0)["target"]) == set(TARGETS)


def test_a_histogram_of_nothing_finite_is_empty():
    bars, axes = marks.histogram(pd.Series([-np.inf]), 5, (0, 1), style.GREY)
    assert (bars.dimension_values(1).sum(), axes["ylim"]) == (0, (0, 1.1))


@pytest.mark.parametrize(
    ("name", "asked", "message"),
    [
        ("weights", {}, "shows one target"),
        ("weights", {"target": "1"}, 'Did you mean "01"'),
        ("cumulative", {"pools": ["global"]}, 'Did you mean "global_opt"'),
        ("cumulative", {"start": "2030Q1"}, "holds no times"),
        ("heat_map", {"targets": ["02"]}, "no target"),
        ("grid_surface", {"target": "01", "pool": "equal"}, "has no grid"),
        ("neighbours", {"target": "01", "pool": "global_opt"}, "has no pooling space"),
        ("neighbours", {"target": "01", "x": "x3"}, "no pooling variable"),
        ("neighbours", {"target": "01", "time": "1990Q1"}, "no forecast for 1990Q1"),
        ("local_skill", {"target": "01"}, "Name an expert"),
        ("parameters", {"target": "01", "pools": "equal"}, "None of these pools"),
        ("placebos", {"pool": "global_opt"}, "has no placebos"),
        ("weight_parts", {"target": "01"}, "does not come in such parts"),
        ("fan", {}, "one target or series"),
        ("ranks", {}, "has no snapshots"),
        ("skill_surface", {}, "takes a table"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(odd, odd_store, name, asked, message):
    with pytest.raises(InputError, match=message):
        getattr(plot, name)(odd_store if name == "ranks" else odd, **asked)


def test_thinning_a_long_line_keeps_its_extremes_and_its_ends():
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50_000)})
    kept = marks.thinned(frame, "y")
    assert len(kept) <= 2002
    assert {0, 49_999, frame["y"].idxmin(), frame["y"].idxmax()} <= set(kept.index)
