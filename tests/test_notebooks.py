"""The notebooks run, pass their own checks, and are committed with clean outputs.

`python -m tests.test_notebooks [NOTEBOOK ...]` renews those outputs.
"""

import ast
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def outputs(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def n_pictures(cells):
    return sum("image/png" in output.get("data", {}) for output in outputs(cells))


def shown(notebook):
    """For each cell, how many pictures it draws, and whether it prints and whether it warns."""
    return [
        (n_pictures([cell]), {output["name"] for output in outputs([cell]) if output["output_type"] == "stream"})
        for cell in notebook.cells
    ]


def executed(path, folder):
    """The notebook with new outputs, less its progress bars."""
    options = {"timeout": 300, "record_timing": False, "store_widget_state": False, "coalesce_streams": True}
    notebook = NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": folder}}, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress(output)]
    return notebook


def is_progress(output):
    text = output.get("text", "")
    return output.get("name") == "stderr" and "Warning" not in text


@pytest.mark.slow
@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws inline
    fresh, committed = executed(path, tmp_path), nbformat.read(path, 4)
    assert shown(fresh) == shown(committed)


@each_notebook
def test_it_is_committed_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    checks = [node for cell in code for node in ast.walk(ast.parse(cell.source)) if isinstance(node, ast.Assert)]
    assert checks
    assert not [check for check in checks if isinstance(check.test, ast.Constant)]
    assert n_pictures(code) >= 2
    assert not [output for output in outputs(code) if output.get("name") == "stderr"]
    assert path.name in (FOLDER / "README.md").read_text("utf-8")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else FOLDER.glob("*.ipynb"):
        nbformat.write(executed(path, FOLDER), path)
