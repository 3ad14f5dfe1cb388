import os
import subprocess
import sys
from pathlib import Path

import pytest

import smc

FILES = {
    "old.csv": "precious",
    "bad.csv": "time,y\n0,1\n1,oops\n",
    "empty.csv": "",
    "syntax.py": "def broken(:",
    "raises.py": "x = 1\nraise RuntimeError('no map')",
    "exits.py": "raise SystemExit(0)",
    "mine.py": "import smc\nthree = 3\ndef needs(q): ...\ndef gives(): return 3\n"
    "class Fails(smc.models.Growth):\n    def transition(self, x, step): return 1 / 0\n",
}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("filtre growth nile", "No such command"),
        ("filter growth", "Missing argument"),
        ("filter growth nile --bogus", "--bogus"),
        ("filter grwth nile", "Did you mean 'growth'"),
        ("filter nile growth", "The model comes first"),
        ("filter growth nil", "Did you mean 'nile'"),
        ("filter growth bad.csv", "line 3"),
        ("filter growth empty.csv", "empty"),
        ("filter growth -", "no rows"),
        ("filter range_robot nile", "size 1"),
        ("filter growth nile --sensor s", "no use for --sensor"),
        ("filter growth nile -n 0", "-n must be"),
        ("filter growth nile -n many", "not a whole number"),
        ("filter growth nile -n 1e13", "memory"),
        ("filter growth nile --seed -1", "--seed"),
        ("filter growth nile --set proces_sd=1", "Did you mean 'process_sd'"),
        ("filter growth nile --set process_sd", "NAME=VALUE"),
        ("filter growth nile --set process_sd=-1", "sd must be"),
        ("filter growth nile --set process_sd=open('made','w')", "must be of type float"),
        ("filter growth nile --parameters bad.csv", "not a JSON file"),
        ("filter growth nile --filter kalman", "--filter particle"),
        ("filter local_level nile --filter kalman -n 5", "no use for -n"),
        ("filter growth nile --resampling best", "--resampling cannot be"),
        ("filter growth nile --quantiles 5,95", "from 0 to 1"),
        ("filter growth nile --move-steps 2", "need a move"),
        ("filter growth nile --move jitter --move-lag 2", "has no 'lag'"),
        ("filter growth nile --plot nowhere/a.png", "does not exist"),
        ("filter growth nile --plot a.txt", ".png"),
        ("filter growth old.csv", "would replace"),
        ("filter growth nile --checkpoint state.npz", "for streams"),
        ("filter growth - --checkpoint bad.csv", "bad.csv"),
        ("filter growth - --checkpoint state.npz --plot a.png", "--plot needs the whole record"),
        ("filter growth - --checkpoint state.npz --resume-from 3", "no checkpoint"),
        ("filter absent.py:A nile", "no file absent.py"),
        ("filter syntax.py:A nile", "SyntaxError in syntax.py, line 1"),
        ("filter raises.py:A nile", "line 2: no map"),
        ("filter exits.py:A nile", "SystemExit"),
        ("filter mine.py:Fail nile", "Did you mean 'Fails'"),
        ("filter mine.py:three nile", "not a model"),
        ("filter mine.py:gives nile", "it gave 3"),
        ("filter mine.py:needs nile", "--set q=VALUE"),
        ("filter mine.py:Fails nile", "Fails.transition"),
        ("smooth growth nile --method best", "--method cannot be"),
        ("smooth growth nile --lag 2 --paths 5", "--lag"),
        ("fit growth nile", "process_sd, observation_sd"),
        ("fit growth nile --fit process_sd=1", "LOW:HIGH"),
        ("fit growth nile --prior process_sd=Gama(1,1)", "Did you mean 'Gamma'"),
        ("fit growth nile --prior process_sd=Gamma(open('made','w'),1)", "NAME=LAW"),
        ("fit growth nile --fit process_sd --prior process_sd=Gamma(1,1)", "not both"),
        ("simulate growth -n 0", "--steps"),
        ("simulate growth --dt 0", "--dt"),
        ("track nile", "no GPS fixes"),
        ("track bad.csv", "latitude"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(command, line, cause):
    for name, text in FILES.items():
        Path(name).write_text(text)
    done = command(f"{line} -o old.csv", status=2)
    assert done.err.startswith("error: ")
    assert done.err.count("\n") == 1
    assert cause in done.err
    assert not done.out
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


def test_a_picture_that_fails_leaves_no_table(command, monkeypatch):
    monkeypatch.setattr(smc.Result, "plot", lambda self: 1 / 0)
    command("filter local_level nile -o out.csv --plot out.png", status=2)
    assert not list(Path().iterdir())


def test_ctrl_c_exits_with_130_and_writes_nothing(command):
    Path("mine.py").write_text("raise KeyboardInterrupt")
    assert command("filter mine.py:A nile -o out.csv", status=130).err == "interrupted\n"
    assert not Path("out.csv").exists()


def test_a_closed_pipe_gets_one_message():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "smc", "list"], stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "broken pipe" in done.stderr


def test_an_impossible_observation_gets_a_mend_that_suits_a_file(command, tmp_path):
    (tmp_path / "counts.csv").write_text("y\n3\n-5\n")
    assert "with an empty cell" in command("filter epidemic counts.csv -n 50", status=2).err
