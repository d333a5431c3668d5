"""The values worked out independently from the reference data, reached through `evaluate` alone."""

import numpy as np
import pandas as pd
import pytest

from backtest.pools import evaluate

MACRO = ["gdp", "tcpi", "fed", "pmi"]


def wide(folder, target):
    table = pd.read_csv(folder / "forecasts.csv").query("target == @target")
    scores = table.pivot(index="time", columns="expert", values="log_score")
    return scores, pd.read_csv(folder / "covariates.csv", index_col="time")


def macro_fit(folder, study, target, method):
    scores, covariates = wide(folder, target)
    if study == "honest":
        return scores.index, evaluate(scores, covariates[MACRO].shift().loc[scores.index], method)
    rules = {"standardize": "none", "distance": "sqeuclidean", "tune_from": scores.index.get_loc("2008Q4")}
    return scores.index, evaluate(scores, covariates[MACRO].loc[scores.index], method, **rules)


def test_both_macro_studies_give_the_expected_totals(reference):
    expected = pd.read_csv(reference / "us-macro" / "expected.csv")
    assert len(expected) == 30
    for row in expected.itertuples():
        times, fit = macro_fit(reference / "us-macro", row.study, row.target, row.method)
        assert fit.score[times >= "2010Q1"].sum() == pytest.approx(row.score, abs=1e-4), row


def test_at_least_108_of_the_papers_111_cells_are_chosen(reference):
    matches = 0
    for target, picks in pd.read_csv(reference / "us-macro" / "published-picks.csv").groupby("target"):
        times, fit = macro_fit(reference / "us-macro", "published", target, "local_dm_tau")
        rows = times.get_indexer(picks.time)
        matches += np.sum((fit.rho[rows] == picks.rho) & (fit.tau[rows] == picks.tau))
    assert matches >= 108


def test_the_bike_study_gives_the_expected_totals(reference):
    scores, covariates = wide(reference / "bikes", "log_rentals")
    expected = pd.read_csv(reference / "bikes" / "expected.csv", index_col="method").score
    z, counted = covariates.loc[scores.index], scores.index >= "2012-02-06"
    found = {method: evaluate(scores, z, method).score[counted].sum() for method in expected.index}
    assert found == pytest.approx(expected.to_dict(), abs=1e-4)
