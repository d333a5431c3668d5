"""The reference studies, through the command line."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.command import command


def table(*arguments):
    done = command(*arguments)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


@pytest.fixture(scope="module")
def store(reference, tmp_path_factory, client):
    """Runs a reference study, once."""

    @cache
    def run(folder, study):
        out = tmp_path_factory.mktemp(folder) / "out.zarr"
        done = command(
            "run", reference / folder / f"{study}.toml", "--out", out, "--scheduler", client.scheduler.address
        )
        assert done.returncode == 0, done.stderr
        return out

    return run


@pytest.mark.parametrize(
    ("folder", "study", "by"),
    [
        ("us-macro", "honest", "target"),
        ("us-macro", "published", "target"),
        ("bikes", "study", "target"),
        ("flusight", "study", "all"),
    ],
)
def test_every_expected_row_is_reproduced(reference, store, folder, study, by):
    ours = table("leaderboard", store(folder, study), "--format", "csv", "--by", by)
    expected = pd.read_csv(reference / folder / "expected.csv")
    expected = expected[expected["study"].str.startswith(study)] if "study" in expected else expected
    both = expected.merge(ours, on=[key for key in ("target", "pool", "method") if key in expected], how="left")
    assert len(both) == len(expected) >= 4
    np.testing.assert_allclose(both["score_y"], both["score_x"], rtol=0, atol=1e-3)
    assert both["n_x"].tolist() == both["n_y"].tolist()
    assert ours["lookahead"].any() == (study == "published")


def test_the_published_study_makes_the_choices_in_the_papers_appendix(reference, store):
    ours = table("export", store("us-macro", "published"), "scores")
    picks = pd.read_csv(reference / "us-macro" / "published-picks.csv")
    both = picks.merge(ours[ours["pool"].str.startswith("local_dm_tau[")], on=["target", "time"])
    assert len(both) == 111
    assert (np.isclose(both["rho_x"], both["rho_y"]) & np.isclose(both["tau_x"], both["tau_y"])).sum() >= 108


@pytest.mark.parametrize(("folder", "share"), [("prices", 0.99), ("load", 0.93)])
def test_the_blend_is_ahead_of_mlpol_from_the_study_file(store, folder, share):
    ours = table("leaderboard", store(folder, "study"), "--format", "csv", "--by", "all").set_index("method")["score"]
    assert ours["local_blend"] < share * ours["mlpol"]
