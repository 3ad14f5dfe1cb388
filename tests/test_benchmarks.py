"""The benchmarks run, at a size too small to time anything."""

import importlib
import importlib.util
import pkgutil
import subprocess
import sys

import pytest

import benchmarks
from benchmarks import timing

MODULES = [found.name for found in pkgutil.iter_modules(benchmarks.__path__) if found.name != "peers_jax"]
with_jax = pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="jax is not installed")


def test_a_ratio_is_the_median_over_rounds_that_are_run_in_turns():
    calls, times = [], {"ours": iter([9, 1, 2, 4]), "theirs": iter([9, 3, 10, 16])}

    def work(name):
        calls.append(name)
        return timing.Timed(next(times[name]), name)

    runs = timing.in_turns({name: lambda name=name: work(name) for name in times}, rounds=3)
    assert calls == ["ours", "theirs"] * 4
    assert str(runs["theirs"].over(runs["ours"])) == "4.0x (3.5 to 4.5)"


@pytest.mark.parametrize("name", MODULES)
def test_each_one_imports(name):
    try:
        importlib.import_module(f"benchmarks.{name}")
    except ModuleNotFoundError as error:
        if error.name.partition(".")[0] in ("smc", "benchmarks"):  # any other is a peer
            raise
        pytest.skip(f"{error.name} is not installed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("filters --peers", "| switching | 1,000 |"),
        pytest.param("filters volatility switching --jax-only", "the same in float32", marks=with_jax),
        pytest.param("quasi", "JAX over ours", marks=with_jax),
        ("programs predators", "| predators | 40 |"),
        ("floor", "| radar |"),
        ("scaling", "with an empty cache"),
        ("moves", "Jitter"),
        ("learning --no-peer", "for its rows"),
        ("segmenting", "swendsen_wang"),
        ("maps", "a step of 100 particles"),
        ("smoothing", "linear, Kalman"),
    ],
)
def test_it_prints_its_table(command, shown):
    """Each has a process of its own, since one that has started JAX cannot safely fork."""
    name, *options = command.split()
    done = subprocess.run([sys.executable, "-m", f"benchmarks.{name}", "--tiny", *options], cwd=timing.ROOT,
                          capture_output=True, text=True)  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert shown in done.stdout
