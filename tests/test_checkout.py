"""A checkout works where Git makes no symbolic links, as on Windows."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_package_holds_no_symbolic_link():
    assert not [path for path in (ROOT / "smc").rglob("*") if path.is_symlink()]


@pytest.mark.parametrize(
    ("statement", "file"),
    [
        ("import smc; module = smc.models", "models/__init__.py"),
        ("import smc.models.growth as module", "models/growth.py"),
        ("from smc import datasets as module", "datasets/__init__.py"),
    ],
)
def test_the_top_level_folders_import_as_parts_of_the_package(statement, file):
    script = f"{statement}; print(module.__file__)"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert Path(done.stdout.strip()) == ROOT / file
