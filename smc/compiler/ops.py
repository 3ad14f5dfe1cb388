"""Operations that serve symbols, floats and arrays alike, for code that runs on all three.

NumPy's ufuncs (`np.exp`, `np.maximum`, `np.logical_not`) already do, as do `&` and `|` on comparisons.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from smc.compiler.ir.operations import Op
from smc.compiler.ir.symbol import Symbol

Value: TypeAlias = Any  # a Symbol, a float, or an array with an entry for each particle


def where(test: Value, a: Value, b: Value) -> Value:
    """`np.where` for single values."""
    if type(test) is Symbol:
        tape = test.tape
        if a is b:
            return a
        if is_logical(a) and is_logical(b):
            return tape.emit(Op.SELECT, (tape.truth(test), tape.truth(a), tape.truth(b)))
        return tape.emit(Op.SELECT, (tape.truth(test), tape.number(a), tape.number(b)))
    return np.where(test, a, b) if isinstance(test, np.ndarray) else (a if test else b)


def is_logical(value: Value) -> bool:
    return value.logical if type(value) is Symbol else isinstance(value, bool | np.bool_)


def choose(index: Value, options: Sequence[Value]) -> Value:
    """`options[index]` for a whole-numbered index within range."""
    chosen = options[-1]
    for k in range(len(options) - 2, -1, -1):
        chosen = where(index <= k, options[k], chosen)
    return chosen


def total(terms: Iterable[Value]) -> Value:
    """`sum` that does not spend an operation on adding zero."""
    terms = iter(terms)
    return sum(terms, next(terms, 0.0))


def reciprocal(x: Value) -> Value:
    """`1 / x`, without a division where `x` is an exponential."""
    if type(x) is Symbol:
        power = x.operand_of(Op.EXP)
        return 1.0 / x if power is None else x.tape.apply(Op.EXP, -power)
    return np.divide(1.0, x)


def is_exponential(x: Value) -> bool:
    """Whether `x` is known to be positive without looking at it."""
    return type(x) is Symbol and x.operand_of(Op.EXP) is not None


def is_finite(x: Value) -> Value:
    return abs(x) < math.inf


def wrap(angle: Value) -> Value:
    """The same angle in (-pi, pi]. One that is already there is not changed."""
    near = angle - math.tau * np.rint(angle * (1 / math.tau))
    return where(near <= -math.pi, near + math.tau, where(near > math.pi, near - math.tau, near))


def log_gamma(x: Value) -> Value:
    if type(x) is Symbol:
        return x.tape.apply(Op.GAMMALN, x)
    from scipy.special import gammaln

    return gammaln(x)


def log_sum_exp(terms: Sequence[Value]) -> Value:
    """Right when some or all of the terms are -inf."""
    top = terms[0]
    for term in terms[1:]:
        top = np.maximum(top, term)
    top = where(is_finite(top), top, 0.0)
    return top + np.log(total(np.exp(term - top) for term in terms))


def require(ok: Value, value: Value, error: type[Exception], message: str) -> None:
    """Raise `error`, now or when the kernel runs, unless `ok`. `{value}` in the message shows the culprit."""
    if type(ok) is Symbol:
        ok.tape.require(ok, value, error, message)
    elif isinstance(ok, np.ndarray):
        if not ok.all():
            raise error(fill(message, np.broadcast_to(value, ok.shape)[~ok][0]))
    elif not ok:
        raise error(fill(message, value))


def fill(message: str, value: float) -> str:
    """The value is shown in full, since its fault may lie in the last digit."""
    return message.replace("{value}", repr(float(value)).removesuffix(".0"))
