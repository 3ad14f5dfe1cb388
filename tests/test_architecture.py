"""The files and functions that the architecture page names are there."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NAMED = re.findall(r"`(\w+/[\w/]+\.py)(?:: (\w+))?`", (ROOT / "docs/architecture.md").read_text("utf-8"))


@pytest.mark.parametrize(("file", "name"), sorted(set(NAMED)))
def test_what_is_named_exists(file, name):
    text = ((ROOT if file.startswith(("smc/", "tests/")) else ROOT / "smc") / file).read_text("utf-8")
    assert re.search(rf"(def|class) {name}\b", text) or not name
