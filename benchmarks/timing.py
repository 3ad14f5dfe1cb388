"""What the benchmarks share: timing in turns, tables, and the separate environment of `particles`.

Rivals are run in turns, so that a busy moment slows each of them. A ratio is the median over the rounds.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
import venv
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Settings:
    tiny = False  # whether to run at a size that shows only that the benchmark works
    one_core = False  # whether all is held to one core, and timed by the processor's clock


def parse(description, *more, argv=None):
    """The command line of a benchmark. Each of `more` is a name and the options of a further argument."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument("--one-core", action="store_true", help="use one core and processor time, on a busy machine")
    for name, options in more:
        parser.add_argument(name, **options)
    given = parser.parse_args(argv)
    Settings.tiny, Settings.one_core = given.tiny, given.one_core
    if given.one_core:
        if not hasattr(os, "sched_setaffinity"):
            parser.error("--one-core needs Linux")
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    return given


def sized(full, tiny):
    return tiny if Settings.tiny else full


class Timed(NamedTuple):
    seconds: float
    answer: object


def timed(work):
    """One call. Work that is done in another process gives its own `Timed`."""
    clock = time.process_time if Settings.one_core else time.perf_counter
    began = clock()
    answer = work()
    return answer if isinstance(answer, Timed) else Timed(clock() - began, answer)


class Runs(NamedTuple):
    """One rival's times and answers, a round each."""

    times: list
    answers: list

    @property
    def seconds(self):
        return statistics.median(self.times)

    def over(self, other, factor=1.0):
        """How many times longer this took than `other`, in the same rounds."""
        ratios = [factor * mine / theirs for mine, theirs in zip(self.times, other.times, strict=False)]
        return Ratio(*statistics.quantiles(ratios, n=4, method="inclusive"))


class Ratio(NamedTuple):
    """The quartiles of a ratio."""

    low: float
    median: float
    high: float

    def __str__(self):
        low, median, high = (f"{value:,.{0 if self.median >= 30 else 1 if self.median >= 2 else 2}f}" for value in self)
        return f"{median}x ({low} to {high})"


def in_turns(works, rounds=5, seconds=0.0):
    """The `Runs` of each of a dict of functions: after one call to warm up, for `rounds` and `seconds` at least."""
    rounds, seconds = sized((rounds, seconds), (2, 0.0))
    for work in sized(works.values(), ()):
        work()
    found, done, began = {name: Runs([], []) for name in works}, 0, time.perf_counter()
    while done < rounds or time.perf_counter() - began < seconds:
        for name, work in works.items():
            run = timed(work)
            found[name].times.append(run.seconds)
            found[name].answers.append(run.answer)
        done += 1
    return found


def alone(work, rounds=5, seconds=0.0):
    """The `Runs` of a function that has no rival."""
    return in_turns({"": work}, rounds, seconds)[""]


def table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def particles_python():
    """A Python with `particles`, which needs NumPy 1. It is set up on first use, in `SMC_PARTICLES_ENV` if given."""
    home = Path(os.environ.get("SMC_PARTICLES_ENV") or ROOT / ".venv-particles")
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (home / "ready").exists():
        print(f"Installing particles into {home}", file=sys.stderr)
        venv.create(home, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "particles==0.4", "numpy<2"], check=True)
        (home / "ready").touch()
    return python


@contextlib.contextmanager
def served_by_particles(script, *args):
    """A function for `in_turns`, whose work is done by a script beside `particles`. The script calls `serve`."""
    command, env = [particles_python(), script, *map(str, args)], {**os.environ, "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env) as process:

        def work():
            print(json.dumps(Settings.one_core), file=process.stdin, flush=True)
            return Timed(*json.loads(process.stdout.readline()))

        yield work


def serve(work):
    """Time `work()` once for each line of input."""
    for line in sys.stdin:
        Settings.one_core = json.loads(line)
        print(json.dumps(timed(work)), flush=True)
