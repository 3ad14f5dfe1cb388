"""Runs a function of users' code both ways, compiled and in plain Python, and writes random ones to run."""

import itertools
import linecache
import math

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.frontend.calls import invoke
from smc.compiler.runtime.building import traced_kernel
from smc.compiler.runtime.interpreter import interpret
from smc.distributions import Bernoulli, Exponential, Gamma, Normal, Poisson, Uniform
from smc.model.step import Step
from smc.timeline import MOVE, Situation
from tests.support import run_body

NAMES = {
    "np": np, "math": math, "Normal": Normal, "Uniform": Uniform, "Poisson": Poisson, "Bernoulli": Bernoulli,
    "Gamma": Gamma, "Exponential": Exponential, "FLOATS": np.array([0.5, -1.5, 2.0, 0.0, 3.25]),
    "BYTES": np.array([200, 100, 7, 0, 255], np.uint8), "SHORTS": np.array([-30000, 20000, 3, 0, -1], np.int16),
    "SINGLES": np.array([0.1, 1e30, -3.0, 0.0, 16777216.0], np.float32), "FLAGS": np.array([1, 0, 1, 1, 0], bool),
    "LISTED": [3, -1, 4, 1, 0],
}  # fmt: skip
_cells = itertools.count()


def defined(text, name="f", **names):
    """The function that `text` defines, with its source kept as a notebook keeps a cell's."""
    file = f"<cell {next(_cells)}>"
    linecache.cache[file] = len(text), None, text.splitlines(True), file
    space = {"__name__": "__main__", **NAMES, **names}
    exec(compile(text, file, "exec"), space)
    return space[name]


def body_of(function, n_inputs, n_outputs):
    def body(lane):
        step = Step(lane, Situation(MOVE, None, None, None, False))
        step.internals.draws = 0
        with lane.within("f"):
            result = invoke(function, arrays.vector([lane.read(0, k) for k in range(n_inputs)]), step)
        result = result.each(tuple) if hasattr(result, "options") else result
        for k, value in zip(range(n_outputs), arrays.objects(result).flat, strict=True):
            lane.write(1, k, value)

    return body


def compiled_kernel(body):
    kernel, why_not = traced_kernel(body)
    assert why_not is None, why_not
    return kernel


def both_ways(function, columns, n_outputs, make=compiled_kernel):
    """`function(x, step)` of each column of `columns`: as `make` runs it, and in plain Python."""
    body = body_of(function, len(columns), n_outputs)
    return [run_body(body, columns, n_outputs, make=way, key=3) for way in (make, interpret)]


class RandomProgram:
    """Nested branches, loops, early exits, helpers, draws and writes in place, on floats that stay moderate."""

    def __init__(self, seed):
        self.rng, self.n_loops = np.random.default_rng(seed), 0
        helper = ["def g(a, b, v, step):", "    c, n = b, 1", *self.block(1, False, False), "    return a - c"]
        main = ["def f(x, step):", "    a, b, c, n, v, w = x[0], x[1], 0.5, 0, x[:3].copy(), [0.0, x[2]]"]
        main += [*self.block(1, False, True, 4), "    return [a, b, c, n, *v, *w, step.draw(Normal(0, 1))]"]
        self.text = "\n".join([*helper, *main, ""])

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def number(self, depth=2):
        if not depth:
            return self.pick("a", "b", "c", "n", "v[0]", "v[n % 3]", "0.5", "2", "FLOATS[n % 5]", "LISTED[n % 5]")
        a, b = self.number(depth - 1), self.number(depth - 1)
        return self.pick(
            a, f"({a} + {b})", f"({a} - 0.5 * {b})", f"math.sin({a} * {b})", f"max({a}, {b})", f"min({a}, 1, {b})",
            f"({a} if {self.test(depth - 1)} else {b})", f"step.draw(Normal({a}, 1))", "step.draw(Uniform(-1, 1))",
            "step.draw(Poisson(2))", "step.draw(Gamma(2, 3))", f"float(abs({a}))",
        )  # fmt: skip

    def test(self, depth=1):
        a, b = self.number(depth), self.number(0)
        if not depth:
            return f"{a} > {b} + 0.013"
        return self.pick(
            f"{a} > {b} + 0.013", f"-0.7 < {a} <= {b} + 0.71", f"({self.test(0)} and {self.test(0)})", "n % 2",
            f"({self.test(0)} or step.draw(Bernoulli(0.3)))", f"not {self.test(0)}", "n in (1, 2)",
        )  # fmt: skip

    def block(self, level, in_loop, is_main, length=None):
        count = length or self.rng.integers(1, 4)
        return [line for _ in range(count) for line in self.statement(level, in_loop, is_main)]

    def statement(self, level, in_loop, is_main):
        pad, name = "    " * level, self.pick("a", "b", "c")
        kind = self.pick(*["set"] * 3, *["if", "if", "for", "while"] * (level < 4 - (not is_main)), "leave")
        if kind == "set":
            own = [f"w[n % 2] = {self.number(1)}", f"{name} = g(b, c, v, step)"] if is_main else []
            return [pad + self.pick(
                f"{name} = {self.number()}", f"{name} += 0.25 * {self.number(1)}", "n += 1", "a, b = b, a",
                f"v[{self.pick(0, 1, 'n % 3')}] = {self.number(1)}", "v *= 0.5", "v[v < 0] += 0.5", *own,
            )]  # fmt: skip
        if kind == "leave":
            result = "[c, b, a, n, *v, *w, -1]" if is_main else self.number(1)
            return [
                f"{pad}if {self.test()}:",
                f"{pad}    {self.pick(*['break', 'continue'] * 2 * in_loop, 'return ' + result)}",
            ]
        if kind == "if":
            lines = [f"{pad}if {self.test()}:", *self.block(level + 1, in_loop, is_main)]
            for word in self.pick([], ["else"], [f"elif {self.test()}", "else"]):
                lines += [f"{pad}{word}:", *self.block(level + 1, in_loop, is_main)]
            return lines
        self.n_loops += 1
        k = f"k{self.n_loops}"
        if kind == "for":
            items = self.pick("range(2)", "range(6)", "range(n % 4)", "range(step.draw(Poisson(1.5)))", "FLOATS", "v")
            lines = [f"{pad}for {k} in {items}:", f"{pad}    c = 0.5 * c + 0.1 * {k}"]
        else:
            lines = [f"{pad}{k} = 0", f"{pad}while {k} < 4 and {self.test()}:", f"{pad}    {k} += 1"]
        lines += self.block(level + 1, True, is_main)
        return lines + self.pick([], [], [f"{pad}else:", *self.block(level + 1, in_loop, is_main, 1)])


SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -2.7, 3.0, 7.25, 300.0, 1e200, 1e-200, math.inf, -math.inf, math.nan]


START = """def f(x, step):
    a, b = x
    k = int(a > 0) + 2 * int(b > 1)
    whole = np.clip(np.nan_to_num(b), -9, 9).astype(int)
"""


class RandomExpression:
    """An expression in `x[0]` and `x[1]`, over Python's and NumPy's types."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.expression = self.scalar(3)
        self.text = START + f"    return [{self.expression}]\n"

    pick = RandomProgram.pick

    def word(self, words):
        return self.pick(*words.split())

    def scalar(self, depth):
        if not depth:
            return self.pick(
                "a", "b", "a", "b", "k", "float(a)", "int(b)", "(a > b)", "bool(a)", "whole", "2", "-3", "0", "0.5",
                "True", "BYTES[k]", "SHORTS[k]", "SINGLES[k]", "FLAGS[k]", "LISTED[k]", "np.array(1.5)",
            )  # fmt: skip
        a, b, v = self.scalar(depth - 1), self.scalar(self.rng.integers(depth)), self.vector(depth - 1)
        operator = self.word("+ - * / // % + - * < <= == != & | ^")
        unary = self.word("- ~ abs int float bool round np.sign np.floor np.isnan np.negative np.logical_not")
        smooth = self.pick("np.sqrt", "math.sqrt", "math.log", "math.floor", "np.square", "math.isfinite", "np.round")
        pair = self.pick("np.minimum", "np.maximum", "np.fmin", "np.add", "np.copysign", "np.logical_or", "np.fmod")
        extreme = self.pick("min", "max")  # where particles' values differ in type, so may the two ways'
        reduction = self.word("sum max min np.sum np.max np.argmin np.argmax np.any np.all np.prod np.mean")
        return self.pick(
            *[f"({a} {operator} {b})"] * 4, f"({unary}({a}))", f"({unary}({a}))", f"{smooth}({a})", f"{pair}({a}, {b})",
            f"({a}) ** {self.pick(2, 3, -1)}",
            f"abs({a}) ** 0.5", f"{reduction}({v})", f"{v}[{self.pick(0, -1)}]", f"float({a} and {b})",
            f"np.where({a}, {b}, 1)", f"np.clip({a}, -1, 2)", f"np.interp({a}, [0, 1, 2, 3], [1, np.nan, 5, 4])",
            f"np.searchsorted([0, 1, 2], {a})", f"isinstance({self.scalar(0)} * 1, float)",
            f"float({extreme}({a}, {b}))",
        )  # fmt: skip

    def vector(self, depth):
        if not depth:
            return self.pick("x", "(x > 0)", "BYTES[[k, 1]]", "np.array([k, 2])", "np.array([a > 0, k, b])")
        v, a = self.vector(depth - 1), self.scalar(depth - 1)
        return self.pick(
            v, f"({v} {self.pick(*'+*<')} {a})", f"np.diff(np.append({v}, {v}))", f"np.cumsum({v})", f"np.sort({v})",
            f"np.array([{a}, {self.scalar(0)}])", f"{v}.astype({self.pick('bool', 'float')})", f"stored({v}, {a})",
        )  # fmt: skip


def stored(vector, value):
    made = np.zeros_like(vector)
    made[0] = value
    return made
