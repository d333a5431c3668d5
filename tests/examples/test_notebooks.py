"""The notebooks run from top to bottom, and are kept without outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_a_notebook_has_no_outputs_and_says_where_its_data_come_from(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert "**Data.**" in notebook.cells[0].source
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@each_notebook
@pytest.mark.slow
def test_a_notebook_runs_and_draws_its_figures(path, request, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    if any("backtest.fetch(" in cell.source for cell in code_cells(notebook)):
        # With this set, the notebook reads the authors' files from a folder and downloads nothing.
        monkeypatch.setenv("BACKTEST_DATA", str(request.getfixturevalue("reference")))
    NotebookClient(notebook, timeout=500, resources={"metadata": {"path": str(tmp_path)}}).execute()
    figures = [cell for cell in code_cells(notebook) if cell.source.splitlines()[-1].startswith("plot.")]
    assert figures
    for cell in figures:
        # HoloViews reports a figure that fails to render as text, not as an error.
        shown = {kind for output in cell.outputs for kind in output.get("data", {})}
        assert "application/vnd.holoviews_exec.v0+json" in shown, cell
