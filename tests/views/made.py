"""Made-up studies: one with all that a view can show, under names that look like markup, and one that is wide."""

import numpy as np
import pandas as pd

SCRIPT = "<script>alert(1)</script>"
EXPERTS = [SCRIPT, "=1+1", "$$x^2$$ {y}"]
TARGETS = ["01", "<img src=x onerror=alert(2)>"]
SPACE = "<b>plane"

STUDY = f"""
[forecasts]
path = "forecasts.csv"
horizon = 1

[covariates]
path = "covariates.csv"

[spaces."{SPACE}"]
variables = ["x1", "x2"]
placebo = 5

[spaces.peek]
variables = ["answer"]
known_in_advance = true
allow_lookahead = true

[pools]
methods = ["equal", "global_opt", "local_dm", "local_dm_tau"]
rho = [0, 0.5, 1, 2, inf]
tau = {list(range(1, 51))}

[evaluation]
start = "2001Q1"

[evaluation.regimes]
high = "x1 > 0"
"""


def write_odd_study(folder, study=STUDY):
    """Forty quarters, of which the last is pending. One expert misses some."""
    random = np.random.default_rng(0)
    quarters = pd.period_range("1998Q4", periods=41, freq="Q").astype(str)
    x = random.normal(size=(41, 2))
    outcomes = x[:-1].sum(axis=1) + random.normal(size=(len(TARGETS), 40))
    outcomes[:, -1] = np.nan
    tables = [
        pd.DataFrame({"time": quarters[1:], "target": target, "expert": expert, "mean": x[:-1] @ slopes})
        .assign(sd=1.3, outcome=outcome)
        .drop(range(12, 15) if expert == SCRIPT else [])
        for target, outcome in zip(TARGETS, outcomes, strict=True)
        for expert, slopes in zip(EXPERTS, ([1, 0], [0, 1], [0.2, 0.2]), strict=True)
    ]
    pd.concat(tables).to_csv(folder / "forecasts.csv", index=False)
    covariates = {"time": quarters, "x1": x[:, 0], "x2": x[:, 1], "answer": [np.nan, *outcomes[0]]}
    pd.DataFrame(covariates).to_csv(folder / "covariates.csv", index=False)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def write_wide_study(folder):
    """120 targets at 8 times. y0 has a ninth, y1 has 40 experts, and y2's best expert ends with a score of −∞."""
    random = np.random.default_rng(0)
    sizes = {"y0": (9, 2), "y1": (8, 40)}
    rows = [
        (f"y{target}", time, f"e{expert}")
        for target in range(120)
        for time, expert in np.ndindex(sizes.get(f"y{target}", (8, 2)))
    ]
    table = pd.DataFrame(rows, columns=["target", "time", "expert"]).assign(log_score=random.normal(-2, 1, len(rows)))
    table.loc[(table["target"] == "y2") & (table["expert"] == "e0"), "log_score"] = [*[9] * 7, -np.inf]
    table.to_csv(folder / "forecasts.csv", index=False)
    (folder / "study.toml").write_text(
        'forecasts = { path = "forecasts.csv", horizon = 1 }\npools.methods = ["global_opt", "mine"]'
    )
    return folder / "study.toml"


def series_table():
    """Three models' points for 12 shops, one and two steps ahead. One shop ends two steps before the others."""
    random = np.random.default_rng(0)
    tables = []
    for shop in ["Zürich Süd", "Łódź", *(f"shop {number}" for number in range(10))]:
        last = 18 if shop == "Łódź" else 20
        sales = 20 + random.normal(size=last + 3).cumsum()
        table = pd.MultiIndex.from_product([range(last + 1), [1, 2]], names=["cutoff", "ds"]).to_frame(index=False)
        table["ds"] += table["cutoff"]
        truth = sales[table["ds"]]
        error = random.normal(size=len(table))
        models = {"good": 0.5 * error, "poor": 2 * error, "other": random.normal(size=len(table))}
        table = table.assign(unique_id=shop, y=np.where(table["ds"] <= last, truth, np.nan))
        tables.append(table.assign(**{name: truth + miss for name, miss in models.items()}))
    return pd.concat(tables, ignore_index=True)


def write_category_study(folder):
    """Two experts' chances of "down" and "up" at 12 times, of which the last is pending."""
    random = np.random.default_rng(0)
    rows = [
        (time, expert, label, chance, outcome)
        for time, outcome in enumerate([*random.choice(["down", "up"], 11), ""])
        for expert in ("a", "b")
        for label, chance in zip(("down", "up"), random.dirichlet([3, 3]), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["time", "expert", "category", "probability", "outcome"])
    table.to_csv(folder / "forecasts.csv", index=False)
    (folder / "study.toml").write_text(
        'forecasts = { path = "forecasts.csv", horizon = 1 }\npools.methods = ["global_opt"]'
    )
    return folder / "study.toml"
