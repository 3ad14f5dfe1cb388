import io
import json
import os
import random
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import smc
from smc.online import answers as _answers

FILTER = "filter growth - -n 50 --seed 1"
Y = smc.models.Growth().simulate(150, seed=4).observations[:, 0].tolist()
STREAMS = {
    "timed": ["time,y\n", *(f"{k // 2},{y}\n" for k, y in enumerate(Y))],
    "untimed": ["y\n", *(f"{y}\n" for y in Y)],
    "json": [
        "\n",
        *(json.dumps({"time": f"2024-03-14T10:{k // 60:02}:{k % 60:02}Z", "y": y}) + "\n" for k, y in enumerate(Y)),
    ],
}


class Feed(io.BufferedIOBase):
    """Standard input that gives a line at a time, and calls `watch` with the number given so far."""

    def __init__(self, lines, watch=lambda count: None):
        self.lines, self.watch, self.count = iter(lines), watch, 0

    def readable(self):
        return True

    def read1(self, size=-1):
        self.watch(self.count)
        self.count += 1
        return next(self.lines, "").encode()


def rows(text):
    return text.splitlines()[1:]


@pytest.mark.parametrize(
    "line", [FILTER, f"{FILTER} --quantiles 0.1,0.9 --diagnostics", "smooth growth - -n 50 --seed 1 --lag 3"]
)
def test_a_stream_gives_the_table_of_a_file(command, line):
    command("simulate growth -n 30 --seed 2 -o made.csv")
    streamed, filed = command(line, Path("made.csv").read_text()), command(line.replace(" - ", " made.csv "))
    assert streamed.out == filed.out
    for label in ("log-likelihood:", "RMSE against the truth:"):
        assert streamed.figure(label) == filed.figure(label)


def test_each_line_is_answered_before_the_next_is_read(command):
    seen = []

    def watch(count):
        seen.append(Path("out.csv").read_text().count("\n") if Path("out.csv").exists() else 0)

    for flags in ("", "--checkpoint state.npz"):
        Path("out.csv").unlink(missing_ok=True)
        seen.clear()
        command(f"{FILTER} -o out.csv {flags}", Feed(STREAMS["timed"][:5], watch))
        assert seen == [0, 0, 2, 3, 4, 5]


def test_bad_and_late_lines_are_reported_and_skipped(command):
    done = command(FILTER, "time,y\n0,1\n1,oops\n2,2\n1,3\n3,[1]]\n4,\n5,1\n")
    assert done.out == command(FILTER, "time,y\n0,1\n2,2\n4,\n5,1\n").out
    assert [line.split(":")[1] for line in done.err.splitlines()[:3]] == [f" skipped line {k}" for k in (3, 5, 6)]


@pytest.mark.slow
def test_an_impossible_observation_is_taken_as_missing(command):
    done = command("filter epidemic - --seed 1", "y\n3\n-1\n9\n")
    assert done.out == command("filter epidemic - --seed 1", "y\n3\nNA\n9\n").out
    assert "line 3 is taken as missing" in done.err


def test_a_stream_with_no_usable_line_fails(command):
    assert "No line" in command("filter range_robot -", "y\n1\n2\n", status=2).err


@pytest.mark.slow
def test_memory_stays_flat(command):
    sizes = {}

    def watch(count):
        if count in (25, 70):
            sizes[count] = tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        command(f"{FILTER} -o out.csv --checkpoint state.npz", Feed(["y\n", *["1.5\n2.5\n" * 50] * 70], watch))
    finally:
        tracemalloc.stop()
    assert sizes[70] - sizes[25] < 4500 * 30  # a row that was kept would cost several times as much


@pytest.mark.parametrize("kind", STREAMS)
@settings(max_examples=8, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(stop=st.integers(2, 140), back=st.sampled_from([0, 1, 5, 1000]), with_header=st.booleans())
@pytest.mark.slow
def test_a_resumed_stream_goes_on_as_an_unbroken_one(command, kind, stop, back, with_header):
    header, *lines = STREAMS[kind]
    Path("state.npz").unlink(missing_ok=True)
    first = command(f"{FILTER} --checkpoint state.npz", header + "".join(lines[:stop]))
    second = command(f"{FILTER} --checkpoint state.npz", header * with_header + "".join(lines[max(stop - back, 0) :]))
    unbroken = command(FILTER, header + "".join(lines))
    assert rows(first.out) + rows(second.out) == rows(unbroken.out)
    assert second.figure("log-likelihood:") == unbroken.figure("log-likelihood:")


@pytest.mark.parametrize("line", [f"{FILTER} --group id", "smooth growth - -n 50 --seed 1 --lag 3 --group id"])
def test_groups_resume_and_an_output_file_is_continued(command, line):
    lines = ["id,time,y\n", *(f"{'abc'[k % (2 if k < 20 else 3)]},{k},{y}\n" for k, y in enumerate(Y[:40]))]
    command(f"{line} --checkpoint state.npz -o out.csv", "".join(lines[:15]))
    command(f"{line.replace('--seed 1', '')} --checkpoint state.npz -o out.csv", "".join(lines))
    assert Path("out.csv").read_text() == command(line, "".join(lines)).out
    Path("all.csv").write_text("".join(lines))
    assert sorted(rows(command(line.replace(" - ", " all.csv ")).out)) == sorted(rows(Path("out.csv").read_text()))


def test_counts_that_repeat_by_chance_are_new_rows_unless_the_flag_says_otherwise(command):
    unbroken = rows(command(FILTER, "y\n1\n3\n0\n0\n2\n").out)
    for later, flags in (("0\n2\n", ""), ("3\n0\n0\n2\n", "--resume-from 1")):
        Path("state.npz").unlink(missing_ok=True)
        command(f"{FILTER} --checkpoint state.npz", "y\n1\n3\n0\n")
        assert rows(command(f"{FILTER} --checkpoint state.npz {flags}", later).out) == unbroken[3:]


def test_a_checkpoint_is_kept_from_another_input_model_or_output(command):
    lines = STREAMS["untimed"]
    command(f"{FILTER} --checkpoint state.npz -o out.csv", "".join(lines[:100]))
    saved = Path("state.npz").read_bytes()
    Path("other.csv").write_text("x\n" * 10_000)
    for flags, text, cause in (
        ("", "".join([*lines[:80], "7\n", *lines[81:]]), "differ from those in the checkpoint"),
        ("--set process_sd=1", "1\n", "process_sd"),
        ("--resume-from 120", "1\n", "--resume-from 99"),
        ("-o other.csv", "1\n", "not the output that goes with"),
    ):
        assert cause in command(f"{FILTER} --checkpoint state.npz {flags}", text, status=2).err
    assert Path("state.npz").read_bytes() == saved
    pf = smc.ParticleFilter(smc.models.Growth(), 50)
    pf.restore("state.npz")
    assert pf.n_steps == 99


@pytest.mark.parametrize("output", ["", "-o out.csv"])
@pytest.mark.parametrize("fatal", [1, 4])
def test_answers_cut_off_after_their_checkpoint_come_out_on_resuming(command, monkeypatch, output, fatal):
    lines, send, calls = STREAMS["untimed"][:9], _answers.Answers._send, iter(range(1, 99))

    def dying(self, answers):
        if next(calls) == fatal:
            raise KeyboardInterrupt
        send(self, answers)

    monkeypatch.setattr(_answers.Answers, "_send", dying)
    first = command(f"{FILTER} --checkpoint state.npz {output}", Feed(lines), status=130)
    second = command(f"{FILTER} --checkpoint state.npz {output}", "".join(lines[fatal:]))
    got = rows(Path("out.csv").read_text()) if output else rows(first.out) + rows(second.out)
    assert got == rows(command(FILTER, "".join(lines)).out)
    assert not Path("state.npz.unsent").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_stream_killed_at_a_random_moment_ends_as_an_unbroken_one(command):
    text = "y\n" + "".join(f"{y}\n" for y in np.random.default_rng(0).uniform(0, 10, 8000))
    Path("in.csv").write_text(text)
    line = f"{FILTER} --checkpoint state.npz -o out.csv"
    with (
        open("in.csv") as source,
        subprocess.Popen([sys.executable, "-m", "smc", *line.split()], stdin=source) as child,
    ):
        while not Path("state.npz").exists() and child.poll() is None:
            time.sleep(0.005)
        time.sleep(random.Random(0).uniform(0, 0.2))
        child.kill()
    assert "Resuming" in command(line, text).err
    assert Path("out.csv").read_text() == command(FILTER, text).out


def test_a_stream_does_not_write_over_its_input(command, tmp_path):
    (path := tmp_path / "own.csv").write_text("y\n1\n2\n")
    with path.open("rb") as source:
        assert "replace" in command("filter local_level - -o own.csv", source, status=2).err
    assert path.read_text() == "y\n1\n2\n"


@pytest.mark.parametrize(("flag", "cause"), [("--quantiles 0.5", "other columns"), ("--time none", "another --time")])
def test_resuming_with_other_flags_is_refused(command, tmp_path, flag, cause):
    line = "filter local_level - -n 50 --checkpoint k.npz -o k.csv"
    command(line, "time,y\n0,1\n1,2\n")
    before = (tmp_path / "k.csv").read_text()
    assert cause in command(f"{line} {flag}", "time,y\n2,3\n", status=2).err
    assert (tmp_path / "k.csv").read_text() == before
    assert "3 steps" in command(line, "time,y\n2,3\n").err


def test_answers_are_on_disk_before_a_checkpoint_counts_them(command, monkeypatch):
    """At each save, what a power cut would leave of the output is all that has been written to it."""
    fsync, replace, synced, saves = os.fsync, os.replace, [0], []

    def syncing(descriptor):
        if os.path.exists("out.csv") and os.path.samestat(os.fstat(descriptor), os.stat("out.csv")):
            synced.append(os.path.getsize("out.csv"))
        fsync(descriptor)

    def replacing(source, target):
        if Path(target).name == "state.npz" and os.path.exists("out.csv"):
            saves.append(synced[-1] == os.path.getsize("out.csv"))
        replace(source, target)

    monkeypatch.setattr(os, "fsync", syncing)
    monkeypatch.setattr(os, "replace", replacing)
    command(f"{FILTER} --checkpoint state.npz -o out.csv", Feed(STREAMS["timed"][:5]))
    assert saves == [True] * 3 and synced[-1] == os.path.getsize("out.csv")


def test_an_output_that_has_lost_answers_is_noticed(command):
    line, lines = f"{FILTER} --checkpoint state.npz -o out.csv", STREAMS["timed"]
    command(line, "".join(lines[:9]))
    whole = Path("out.csv").read_bytes()
    for left in (b"", whole[:-40], bytes(len(whole))):
        Path("out.csv").write_bytes(left)
        assert "has lost answers" in command(line, "".join(lines[:12]), status=2).err
        assert Path("out.csv").read_bytes() == left
    Path("out.csv").unlink()
    assert "will lack the answers" in command(line, "".join(lines[:12])).err
    assert len(rows(Path("out.csv").read_text())) == 3
