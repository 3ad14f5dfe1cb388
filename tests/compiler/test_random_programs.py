"""Compiled code gives what plain Python gives, on code that nobody chose.

`python -m tests.compiler.test_random_programs FIRST STOP` tries more seeds.
"""

import itertools
import sys

import numpy as np
import pytest

from smc import ModelError
from smc.compiler.backend import jit
from smc.compiler.ir.tape import Untraceable
from smc.compiler.runtime.building import traced_kernel
from smc.compiler.runtime.evaluator import evaluate
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import trace
from tests.compiler.programs import (
    SPECIAL,
    RandomExpression,
    RandomProgram,
    body_of,
    both_ways,
    compiled_kernel,
    defined,
    stored,
)
from tests.support import run_body

PAIRS = np.array(list(itertools.product(SPECIAL, SPECIAL)))


def on_arrays(body):
    return evaluate(trace(body).tape)


def check_program(seed, make=compiled_kernel):
    program = RandomProgram(seed)
    compiled, plain = both_ways(defined(program.text), np.random.default_rng(seed).normal(size=(3, 37)), 10, make)
    assert np.allclose(compiled, plain, rtol=1e-7, atol=1e-8), program.text


@pytest.mark.slow
@pytest.mark.parametrize("back_end", ["direct", "table", "arrays"])
def test_programs_with_branches_loops_and_draws(back_end, monkeypatch):
    monkeypatch.setattr(jit, "_addresses", {})
    monkeypatch.setattr(jit, "_is_long", lambda tape: back_end == "table")
    short = [seed for seed in range(100) if len(RandomProgram(seed).text) < 2500]
    for seed in {"direct": short[:14], "table": short[14:20], "arrays": short[20:]}[back_end]:
        check_program(seed, on_arrays if back_end == "arrays" else compiled_kernel)


def outcomes(body, kernel):
    """For each pair of special values: a number, or the error's message."""
    for pair in PAIRS:
        try:
            yield run_body(body, pair[:, None], make=lambda _: kernel)[0, 0]
        except (ModelError, TypeError) as error:
            yield str(error)
        except Untraceable as error:  # a library's function failed, so a model would meet that error in plain Python
            yield str(error.__cause__)


def check_expression(seed):
    """Says whether it was compiled. Integers past 2**53 are a stated limit, at which either way may fail."""
    expression = RandomExpression(seed)
    body = body_of(defined(expression.text, stored=stored), 2, 1)
    try:
        kernel, why_not = traced_kernel(body)
    except (Untraceable, TypeError, ArithmeticError, ValueError):
        return False
    for pair, found, right in zip(PAIRS, outcomes(body, kernel), outcomes(body, interpret(body)), strict=True):
        if "2**53" in str(found) or (isinstance(right, str) and 1e200 in pair):
            continue
        assert isinstance(found, str) == isinstance(right, str), (expression.expression, pair, found, right)
        if not isinstance(found, str):
            assert np.isclose(found, right, rtol=1e-6, atol=0, equal_nan=True), (expression.expression, pair)
    return why_not is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_expressions_over_types_and_special_values():
    assert sum(map(check_expression, range(120))) > 85


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        check_program(seed)
        check_expression(seed)
