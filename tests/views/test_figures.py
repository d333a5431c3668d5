"""What the figures hold, against the tables that the analysis gives and against the method's rules."""

import re
from itertools import combinations

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import backtest
from backtest import InputError, plot, simulate
from backtest.views import colours
from backtest.views.neighbours import neighbourhood
from backtest.views.reader import Reader
from backtest.views.timeline import thinned
from tests.views.made import EXPERTS, SCRIPT, SPACE, TARGETS

LOCAL, TAU = f"local_dm[{SPACE}]", f"local_dm_tau[{SPACE}]"


@pytest.fixture(scope="module")
def odd(odd_store):
    return Reader(odd_store)


def data(figure, kind):
    return [mark.data for mark in figure if type(mark) is kind]


def words(figure):
    """The title, the note and the names along the axes."""
    drawn = hv.render(figure, backend="bokeh")
    ticks = [name for axis in drawn.axis for name in axis.major_label_overrides.values()]
    legend = [item.label.value for box in drawn.legend for item in box.items]
    return " ".join([drawn.title.text, *(title.text for title in drawn.above), *ticks, *legend])


def test_cumulative_gains_end_at_the_reference_values(macro_store):
    lines = data(plot.cumulative(macro_store, "tcpi"), hv.Curve)
    ends = {line["pool"][0]: line["gain"].iloc[-1] for line in lines}
    assert ends == pytest.approx(backtest.leaderboard(macro_store, target="tcpi").set_index("pool")["gain"].to_dict())
    assert ends["local_dm[macro]"] == pytest.approx(-25.9 + 20.4, abs=0.1)
    assert list(lines[0]["time"].iloc[[0, -1]]) == [pd.Timestamp("2010-01-01"), pd.Timestamp("2019-01-01")]


def test_the_heat_map_holds_each_gain_against_the_baseline(odd, odd_store):
    (cells,) = data(plot.heat_map(odd, baseline="global_opt", end="2006Q1"), hv.Rectangles)
    board = backtest.leaderboard(odd_store, against="global_opt", end="2006Q1").query("pool != 'global_opt'")
    both = cells.merge(board, on=["target", "pool"], how="outer")
    np.testing.assert_allclose(both["gain_x"], both["gain_y"])


def test_stacked_weights_are_the_stored_ones_and_fill_each_bar(odd, odd_store):
    (bars,) = data(plot.weights(odd, "01", LOCAL), hv.Rectangles)
    stored = backtest.export(odd_store, "weights", target="01", pool=LOCAL).rename(columns={"time": "when"})
    both = bars.merge(stored, on=["when", "expert"])
    np.testing.assert_allclose(both["top"] - both["bottom"], both["weight_y"], atol=1e-12)
    np.testing.assert_allclose(bars.groupby("when")["weight"].sum(), np.ones(32), atol=1e-5)


def test_the_grid_shows_each_cell_and_the_cells_chosen(odd, odd_store):
    figure = plot.grid(odd, "01", TAU)
    cells = backtest.export(odd_store, "grid", target="01", pool=TAU)
    equal = backtest.leaderboard(odd_store, target="01").set_index("pool")["score"]["equal"]
    image = next(mark for mark in figure if isinstance(mark, hv.Image))
    expected = cells.pivot(index="tau", columns="rho", values="score") - equal
    np.testing.assert_allclose(image.dimension_values("gain", flat=False), expected)
    visits, _, star = data(figure, hv.Points)
    assert star["gain"].item() == pytest.approx(expected.to_numpy().max())
    chosen = backtest.export(odd_store, "scores", target="01", pool=TAU, start="2001Q1").dropna(subset="score")
    counts = {(float(row.across.replace("∞", "inf")), float(row.up)): row.count for row in visits.itertuples()}
    assert counts == chosen.value_counts(["rho", "tau"]).to_dict()
    assert "hindsight" in words(figure)


@pytest.mark.parametrize("pool", [LOCAL, TAU])
def test_the_neighbours_shown_give_the_stored_weights_at_every_time(odd, pool):
    sizes = set()
    for time in odd.spelled[1:]:
        near = neighbourhood(odd, "01", pool, time, None, None)
        np.testing.assert_array_equal(near.inside, near.distance < near.chosen("rho"))
        table, count = near.expert_table(), near.inside.sum()
        scaling = count if pool == LOCAL else near.chosen("tau")
        np.testing.assert_allclose(table["weight"], softmax(scaling * table["local_mean"].fillna(0)), atol=1e-9)
        sizes.add(count)
    assert len(sizes) > 5


def test_the_pooling_space_shows_only_what_was_known(odd, odd_store):
    past, solid, _ = data(plot.space(odd, "01", LOCAL, time="2004Q1"), hv.Points)
    assert past["when"].max() == "2003Q4"
    results = backtest.open_results(odd_store).sel(target="01")
    assert list(past["who"]) == list(results["expert_score"][:20].to_pandas().idxmax(axis=1))
    assert len(solid) == results["neighbours"].sel(pool=LOCAL)[20]


def test_an_expert_s_local_skill_falls_with_the_variable_that_it_omits(odd):
    image = next(iter(plot.local_skill(odd, "01", SCRIPT, pool=LOCAL, x="x1", y="x2")))
    cells = image.dframe().dropna()
    assert cells.query("abs(y) < 0.4")["gain"].mean() > cells.query("abs(y) > 1")["gain"].mean()


def test_the_fan_the_pit_and_the_coverage_agree(odd, odd_store):
    (dots,) = data(plot.fan(odd, "01", LOCAL), hv.Points)
    scored = dots.dropna(subset="outcome")
    assert list(dots["when"][dots["outcome"].isna()]) == ["2008Q4"]
    inside = scored["outcome"].between(scored["low50"], scored["high50"]).mean()
    assert data(plot.coverage(odd, "01", [LOCAL]), hv.Points)[0]["cover50"].item() == pytest.approx(100 * inside)
    counts = next(iter(plot.pit(odd, "01", LOCAL))).dimension_values(1)
    assert (counts.sum(), counts[:5].sum()) == (len(scored), (scored["outcome"] < scored["median"]).sum())


def test_look_ahead_is_marked_and_never_the_default(odd):
    peek = "local_dm[peek]"
    assert odd.standings("01", None, None).frame["lookahead"].iloc[0]
    assert "peek" not in words(plot.weights(odd, "01"))
    for figure in (
        *(draw(odd, "01") for draw in (plot.leaderboard, plot.cumulative, plot.chosen, plot.spaces, plot.coverage)),
        *(draw(odd, "01", peek) for draw in (plot.scores, plot.weights, plot.grid, plot.space, plot.fan, plot.pit)),
        plot.heat_map(odd),
        plot.grids(odd, "01"),
        plot.variables(odd, "01"),
        plot.local_skill(odd, "01", SCRIPT, pool=peek),
    ):
        text = words(figure) + hv.render(figure, backend="bokeh").xaxis.axis_label
        assert "(look-ahead)" in text
        assert not re.search(r"\[peek\](?! \(look-ahead\))", text)


def test_a_pool_or_an_expert_has_one_colour_whatever_else_is_shown(odd):
    def line_colour(figure):
        line = next(mark for mark in figure if isinstance(mark, hv.Curve) and LOCAL in mark.data.iloc[0].tolist())
        return line.opts.get("style", backend="bokeh").kwargs["color"]

    (dots,) = data(plot.leaderboard(odd), hv.Points)
    lines = plot.cumulative(odd), plot.cumulative(odd, "01", [LOCAL]), plot.scores(odd, TARGETS[1], LOCAL)
    assert set(map(line_colour, lines)) == {dots.set_index("pool")["colour"][LOCAL]}
    (bars,), (dots,) = data(plot.weights(odd, "01"), hv.Rectangles), data(plot.scores(odd, TARGETS[1]), hv.Points)
    pairs = {*zip(bars["expert"], bars["colour"], strict=True), *zip(dots["who"], dots["colour"], strict=True)}
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == len(EXPERTS)


def test_pools_that_share_a_colour_in_one_figure_differ_in_dash():
    names = [f"pool {number}" for number in range(80)]
    pens = colours.told_apart(colours.pool_pens(names), names)
    assert len(set(pens.values())) == 80
    assert colours.told_apart(colours.pool_pens(names), names[-1:])["pool 79"].dash == "solid"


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

    assert min(nearest(colours.POOL_COLOURS[:9]), nearest(colours.EXPERT_COLOURS[:9])) > 25


def test_every_figure_is_saved_without_a_browser(odd, client, tmp_path):
    simulation = simulate(replications=4, client=client)
    given = dict.fromkeys(plot.__all__, (odd, "01")) | {
        "heat_map": (odd,),
        "local_skill": (odd, "01", EXPERTS[2]),
        "skill_surface": (simulation.surfaces,),
        "estimation_error": (simulation.errors,),
        "expected_score": (simulation.scores,),
    }
    for name in set(given) - {"save", "ranks"}:
        figure = getattr(plot, name)(*given[name])
        title = hv.render(figure, backend="bokeh").title.text.replace("\u200b", "")
        drawn = plot.save(figure, tmp_path / f"{name}.svg").read_text()
        assert title.split("<")[0][:12] in drawn
    figure = plot.weights(odd, "01")
    assert plot.save(figure, tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")
    assert plot.save(figure, tmp_path / "w.pdf").read_bytes().startswith(b"%PDF")
    assert SCRIPT not in plot.save(figure, tmp_path / "w.html").read_text()
    with pytest.raises(InputError, match="must end in"):
        plot.save(figure, tmp_path / "w.gif")


@pytest.mark.parametrize(
    ("name", "asked", "message"),
    [
        ("weights", {}, "shows one target"),
        ("weights", {"target": "1"}, 'Did you mean "01"'),
        ("cumulative", {"pools": ["global"]}, 'Did you mean "global_opt"'),
        ("cumulative", {"start": "2030Q1"}, "holds no times"),
        ("heat_map", {"targets": ["02"]}, "no target"),
        ("grid", {"target": "01", "pool": "equal"}, "has no grid"),
        ("space", {"target": "01", "pool": "global_opt"}, "has no pooling space"),
        ("space", {"target": "01", "x": "x3"}, "no pooling variable"),
        ("space", {"target": "01", "time": "1990Q1"}, "no forecast for 1990Q1"),
        ("local_skill", {"target": "01"}, "Name an expert"),
        ("chosen", {"target": "01", "pools": "equal"}, "None of these pools"),
        ("placebos", {"pool": "global_opt"}, "has no placebos"),
        ("ranks", {}, "has no snapshots"),
        ("skill_surface", {}, "takes a table"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(odd_store, name, asked, message):
    with pytest.raises(InputError, match=message):
        getattr(plot, name)(odd_store, **asked)


def test_thinning_a_long_line_keeps_its_extremes_and_its_ends():
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50_000)})
    kept = thinned(frame, "y")
    assert len(kept) <= 2002
    assert {0, 49_999, frame["y"].idxmin(), frame["y"].idxmax()} <= set(kept.index)
