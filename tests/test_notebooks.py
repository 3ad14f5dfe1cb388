"""The notebooks run, pass their own checks, and are committed with clean outputs.

`python -m tests.test_notebooks` renews those outputs.
"""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def n_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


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


@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws inline
    assert n_pictures(executed(path, tmp_path)) == n_pictures(nbformat.read(path, 4))


@each_notebook
def test_it_is_committed_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert any("assert" in cell.source for cell in code)
    assert n_pictures(notebook) >= 2
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
    assert path.name in (FOLDER / "README.md").read_text("utf-8")


if __name__ == "__main__":
    for path in FOLDER.glob("*.ipynb"):
        nbformat.write(executed(path, FOLDER), path)
