"""The study file: what it accepts, and how it words what it refuses."""

import pytest

from backtest import InputError, Study

BASE = '[forecasts]\npath = "prévisions.csv"\n[spaces.macro]\nvariables = ["gdp", "fed"]\n'


def read(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return Study.from_toml(folder / "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_paths_are_relative_to_the_file_however_it_was_saved(tmp_path, encoding):
    assert read(tmp_path, BASE.replace("\n", "\r\n"), encoding).forecasts.path == tmp_path / "prévisions.csv"


def test_a_named_pool_takes_unset_grids_from_pools(tmp_path):
    pools = (
        '[pools]\nmethods = []\nrho = { start = 0, stop = 0.3, step = 0.1 }\n[pools.coarse]\nmethod = "local_dm_tau"\n'
    )
    equal, coarse = read(tmp_path, f"{BASE}{pools}tau = [10, 1]").recipes()
    assert (equal.name, coarse.name) == ("equal", "coarse")
    assert (coarse.settings["rho"], coarse.settings["tau"]) == ([0, 0.1, 0.2, 0.3], [1, 10])


def test_subsets_are_named_by_their_variables(tmp_path):
    spaces = read(tmp_path, BASE + "subsets = { min = 1, max = 2 }").spaces["macro"].expand("macro")
    assert [space.name for space in spaces] == ["macro:gdp", "macro:fed", "macro:gdp+fed"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("distanse = 1", 'spaces.macro: unknown key "distanse". Did you mean "distance"?'),
        ('distance = "manhatan"', 'spaces.macro.distance: "manhatan" is not known. Did you mean "manhattan"?'),
        ('known_in_advance = ["gpd"]', 'known_in_advance names "gpd"'),
        ("placebo = -1", "spaces.macro.placebo: -1 is not allowed"),
        ("subsets = { min = 3 }", "no subset of 2 variables"),
        ("[evaluations]", 'unknown key "evaluations". Did you mean "evaluation"?'),
        ('[evaluation]\nstart = "soon"', "evaluation.start"),
        ('[pools]\nmethods = ["local_dmtau"]', 'Did you mean "local_dm_tau"?'),
        ("[pools]\nrhoo = 1", 'unknown key "rhoo". Did you mean "rho"?'),
        ("[pools]\nrho = [-1]", "rho"),
        ("[pools]\nrho = { start = 0, stop = 1e9, step = 1e-9 }", "rho"),
        ("[pools.coarse]\ntau = [1]", 'the pool "coarse" has no method'),
        ('[pools]\nmethods = []\n[alerts]\nbaseline = "equal"', "in_use"),
        ("[pools", "is not valid TOML"),
    ],
)
def test_a_fault_is_named_with_its_file_and_key(tmp_path, text, message):
    with pytest.raises(InputError, match=r"study\.toml") as caught:
        read(tmp_path, BASE + text)
    assert message in str(caught.value)


def test_too_many_subsets_are_refused_before_any_is_made():
    with pytest.raises(InputError, match="1,099,511,627,775 spaces"):
        Study(forecasts="f.csv", spaces={"all": {"variables": [f"x{n}" for n in range(40)], "subsets": {}}})
