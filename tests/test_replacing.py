"""The atomic write, against a stand-in for Windows, where a file that is open cannot be replaced."""

import os

import pytest

from smc import replacing
from smc.io.atomic import WriteError, atomic_write


@pytest.fixture
def held_open(monkeypatch):
    def hold(n_refusals):
        refusals, replace = iter(range(n_refusals)), os.replace

        def refusing(source, target):
            for _ in refusals:
                error = PermissionError(13, "Access is denied")
                error.winerror = 5
                raise error
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing)
        monkeypatch.setattr(replacing, "_PAUSES", (0.0,) * 3)

    return hold


def test_it_waits_for_a_reader(tmp_path, held_open):
    held_open(3)
    with atomic_write(tmp_path / "out") as file:
        file.write("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_file_that_stays_open_is_left_as_it_was(tmp_path, held_open):
    (tmp_path / "out").write_text("old")
    held_open(4)
    with pytest.raises(WriteError, match="has it open"), atomic_write(tmp_path / "out") as file:
        file.write("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
