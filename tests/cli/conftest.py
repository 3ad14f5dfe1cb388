import io
import sys
from dataclasses import dataclass

import pandas as pd
import pytest

from smc.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out))

    def figure(self, label):
        """The number that follows `label` in the summary."""
        return float(self.err.split(label)[1].split()[0])


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `smc ...` in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, stdin="", status=0):
        source = stdin if hasattr(stdin, "read") else io.BytesIO(stdin.encode())
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(source))
        outcome = Outcome(main(line.split()), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
