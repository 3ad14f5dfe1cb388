import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import smc
from smc.batch import run_jobs


def shout(text):
    warnings.warn(text, smc.DataWarning, stacklevel=1)


def test_a_hook_that_wraps_ours_is_kept_and_makes_no_loop():
    def wrap(_):
        inner = warnings.showwarning
        warnings.showwarning = lambda message, *rest: inner(f"wrapped {message}", *rest)

    shown = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: shown.append(str(message))
        run_jobs(wrap, [0])
        run_jobs(shout, ["within"])
        shout("after")
    assert shown == ["wrapped In job 0: within", "wrapped after"]


def test_a_hook_that_other_code_drops_or_puts_back_does_no_harm():
    other = warnings.catch_warnings()
    with pytest.warns(smc.DataWarning) as heard:
        other.__enter__()
        run_jobs(lambda job: job(), [lambda: other.__exit__(None, None, None), lambda: shout("named")], 1)
        other = warnings.catch_warnings()
        run_jobs(lambda _: other.__enter__(), [0])
        other.__exit__(None, None, None)
        shout("plain")
    assert [str(warning.message) for warning in heard] == ["In job 1: named", "plain"]


def test_overlapping_batches_keep_their_own_warnings_and_leave_nothing_behind():
    together = threading.Barrier(2, timeout=30)

    def job(text):
        together.wait()
        shout(text)

    with warnings.catch_warnings(record=True, action="always") as heard, ThreadPoolExecutor(2) as callers:
        before = list(warnings.filters), warnings.showwarning
        list(callers.map(lambda name: run_jobs(job, {name: name}), "ab"))
        assert (warnings.filters, warnings.showwarning) == before
    assert sorted(str(warning.message) for warning in heard) == ["In job 'a': a", "In job 'b': b"]
