"""Runs a user's function from its syntax tree, statement by statement, so that a branch or a loop can be traced.

Each statement is turned once into a Python function of the call's `Scope`. Expressions are left to Python itself, as
`expressions` rewrites them.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import functools
import sys
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from smc.compiler.frontend import expressions, loops, sequences
from smc.compiler.frontend.expressions import PREFIX, Translator, own_nodes
from smc.compiler.frontend.flow import Ended, Exit, Flow, current, is_real
from smc.compiler.frontend.heap import Holder
from smc.compiler.frontend.loops import RETURNED, Exits
from smc.compiler.frontend.scopes import HELPERS, Scope, local_names, locate
from smc.compiler.frontend.source import Definition, definition_of

Run = Callable[["Scope", Exits], object]

_ITEM = PREFIX + "value"  # the variable through which a loop's item, or a `with` block's object, is assigned
_UNSUPPORTED = (ast.Yield, ast.YieldFrom, ast.Await, ast.Global, ast.ClassDef, ast.TryStar, ast.AsyncFunctionDef)


class Unsupported(Exception):
    """The function has syntax that only Python itself can run."""


class Closure(Holder):
    """A function that was defined by traced code."""

    def __init__(self, routine: Routine, scope: Scope, bind: Callable[..., dict[str, Any]]) -> None:
        self.routine, self.scope, self.bind = routine, scope, bind
        self.__name__ = self.__qualname__ = routine.name

    def held(self) -> Iterable[object]:
        return self.scope, self.bind.__defaults__

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.routine.run(Scope(self.routine.names, self.scope, self.scope.home), self.bind(*args, **options))


def interpreted(function: types.FunctionType) -> Callable[..., Any] | str:
    """`function`, ready to be called in a trace; or why it cannot be read."""
    code = function.__code__
    if (routine := _routines.get((code, code.co_filename))) is None:
        if len(_routines) > 4096:
            _routines.clear()
        routine = _routines[code, code.co_filename] = _routine_of(function)
    if isinstance(routine, str):
        return routine
    note = current().outside.note
    bind = types.FunctionType(routine.binder, HELPERS, function.__name__, note(function.__defaults__))
    bind.__kwdefaults__, bind.__qualname__ = note(function.__kwdefaults__), function.__qualname__
    return lambda *args, **options: routine.run(Scope(routine.names, None, function), bind(*args, **options))


_routines: dict[tuple[types.CodeType, str], Routine | str] = {}


def _routine_of(function: types.FunctionType) -> Routine | str:
    code, node = function.__code__, definition_of(function)
    if node is None:
        return (
            f"the source of {code.co_name} cannot be found, or has been edited; define it in a file or a notebook cell"
        )
    *outer, _ = code.co_qualname.split(".")
    classes = [name for name, after in zip(outer, [*outer[1:], ""], strict=False) if "<locals>" not in (name, after)]
    try:
        if any(isinstance(part, ast.Nonlocal) for part in own_nodes(node)):
            raise Unsupported("nonlocal")
        return Routine(node, code.co_filename, classes[-1] if classes else "")
    except Unsupported as what:
        return f"{code.co_name} uses {what}, and so runs as it is; write it with if, for and while"


class Routine:
    """A function's definition, made ready to run."""

    def __init__(self, node: Definition, file: str, owner: str) -> None:
        self.name, self.file, self.owner = getattr(node, "name", "<lambda>"), file, owner
        for part in own_nodes(node):
            if isinstance(part, _UNSUPPORTED):
                raise Unsupported(type(part).__name__.lower())
        self.names = local_names(node)
        positional = [*node.args.posonlyargs, *node.args.args]
        self._translator = Translator(file, self.name, owner, positional[0].arg if positional else None)
        self.signature = self._binder(node)
        self.binder = next(c for c in reversed(self.signature.co_consts) if isinstance(c, types.CodeType))
        is_lambda = isinstance(node.body, ast.expr)
        self._body = self._block([ast.copy_location(ast.Return(node.body), node.body)] if is_lambda else node.body)  # type: ignore[arg-type]

    def _binder(self, node: Definition) -> types.CodeType:
        """An expression for a function with the same arguments, which gives them back by name."""
        arguments = copy.deepcopy(node.args)
        for argument in ast.walk(arguments):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        binder = ast.Lambda(self._translator.generic_visit(arguments), expressions.helper("locals"))  # type: ignore[arg-type]
        return compile(ast.fix_missing_locations(ast.Expression(ast.copy_location(binder, node))), self.file, "eval")

    def run(self, scope: Scope, arguments: dict[str, Any]) -> Any:
        flow, place = scope.flow, scope.flow.tape.place
        for name, value in arguments.items():
            scope[name] = value

        def body(back: Exit) -> None:
            self._body(scope, Exits(None, None, back))
            scope.variables[RETURNED] = None

        flow.heap.roots.append(scope)
        try:
            with flow.tape.writing(verbatim=True):
                flow.region(body)
        finally:
            flow.heap.roots.pop()
            flow.tape.place = place
        return scope.variables.pop(RETURNED)

    def _block(self, nodes: Sequence[ast.stmt]) -> Run:
        steps = [
            (node.lineno, getattr(self, f"_{type(node).__name__.lower()}", self._simple)(node), _only_shows(node))
            for node in nodes
        ]

        def run(scope: Scope, exits: Exits) -> None:
            for line, step, shows_text in steps:
                scope.flow.tape.place, scope.flow.tape.shows_text = (self.file, line), shows_text
                try:
                    step(scope, exits)
                except Exception as error:
                    locate(error, (self.file, line))
                    raise

        return run

    def _value(self, node: ast.expr | None) -> Callable[[Scope], Any]:
        return functools.partial(eval, self._translator.expression(node)) if node else lambda _: None

    def _simple(self, node: ast.stmt) -> Run:
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # Python would store it as a docstring
            return lambda *_: None
        code = self._translator.statement(node)
        places = (part for part in ast.walk(node) if isinstance(part, ast.Subscript | ast.Attribute))
        if not isinstance(node, ast.AugAssign | ast.Expr) and all(isinstance(p.ctx, ast.Load) for p in places):
            return lambda scope, _: exec(code, scope)

        def run(scope: Scope, _: Exits) -> None:
            with scope.flow.heap.writing():
                exec(code, scope)

        return run

    def _assignment(self, target: ast.expr) -> Callable[[Scope, Any], None]:
        run = self._simple(ast.copy_location(ast.Assign([target], ast.Name(_ITEM, ast.Load())), target))

        def assign(scope: Scope, value: Any) -> None:
            dict.__setitem__(scope, _ITEM, value)
            run(scope, Exits(None, None, None))

        return assign

    def _annassign(self, node: ast.AnnAssign) -> Run:
        return self._simple(
            ast.copy_location(ast.Assign([node.target], node.value) if node.value else ast.Pass(), node)
        )

    def _import(self, node: ast.Import | ast.ImportFrom) -> Run:
        code = self._translator.statement(node)

        def run(scope: Scope, _: Exits) -> None:
            exec(code, scope)
            for alias in node.names:
                value = scope[alias.asname or alias.name.partition(".")[0]]
                module = sys.modules.get(getattr(node, "module", None) or "")
                scope.flow.outside.note_attribute(module, alias.name, value)

        return run

    _importfrom = _import

    def _nonlocal(self, node: ast.Nonlocal) -> Run:
        return lambda *_: None

    def _functiondef(self, node: ast.FunctionDef) -> Run:
        routine, decorators = Routine(node, self.file, self.owner), [*map(self._value, reversed(node.decorator_list))]

        def run(scope: Scope, _: Exits) -> None:
            function = Closure(routine, scope, eval(routine.signature, scope))
            for decorator in decorators:
                function = HELPERS[PREFIX + "call"](decorator(scope), function)
            scope[node.name] = function

        return run

    def _return(self, node: ast.Return) -> Run:
        value = self._value(node.value)

        def run(scope: Scope, exits: Any) -> None:
            scope.variables[RETURNED] = value(scope)
            scope.flow.leave(exits.back)

        return run

    def _break(self, node: ast.Break) -> Run:
        def run(scope: Scope, exits: Any) -> None:
            if exits.stop.flag is not None:
                scope.variables[exits.stop.flag] = True
            scope.flow.leave(exits.stop)

        return run

    def _continue(self, node: ast.Continue) -> Run:
        return lambda scope, exits: scope.flow.leave(exits.skip)  # type: ignore[arg-type]

    def _if(self, node: ast.If) -> Run:
        test, then, otherwise = self._value(node.test), self._block(node.body), self._block(node.orelse)
        return lambda scope, to: scope.flow.branch(test(scope), lambda: then(scope, to), lambda: otherwise(scope, to))

    def _match(self, node: ast.Match) -> Run:
        name = f"{PREFIX}subject {node.lineno}"
        self.names.add(name)
        rest: list[ast.stmt] = []
        for case in reversed(node.cases):
            test = _matches(ast.Name(name, ast.Load()), case.pattern)
            test = ast.copy_location(ast.BoolOp(ast.And(), [test, case.guard]) if case.guard else test, case.pattern)
            rest = [ast.copy_location(ast.If(test, case.body, rest), case.pattern)]
        return self._block([ast.copy_location(ast.Assign([ast.Name(name, ast.Store())], node.subject), node), *rest])

    def _while(self, node: ast.While) -> Run:
        test = self._value(node.test)

        def begin(scope: Scope, _: object, exits: Any) -> None:
            scope.flow.branch(test(scope), lambda: None, lambda: scope.flow.leave(exits.stop))

        return self._loop(
            node, begin, lambda scope, body, back: loops.repeat(scope.flow, None, body, scope.variables, back)
        )

    def _for(self, node: ast.For) -> Run:
        items, assign = self._value(node), self._assignment(node.target)  # type: ignore[arg-type]
        return self._loop(
            node,
            lambda scope, item, _: assign(scope, item),
            lambda scope, body, back: sequences.for_each(scope.flow, items(scope), body, scope.variables, back),
        )

    def _loop(self, node: ast.For | ast.While, begin: Callable[[Scope, Any, Exits], None],
              drive: Callable[[Scope, loops.Body, Exit | None], None]) -> Run:  # fmt: skip
        body, otherwise = self._block(node.body), self._block(node.orelse)
        flag = f"<broke at {node.lineno}>" if node.orelse else None

        def run(scope: Scope, exits: Exits) -> None:
            def one_pass(item: Any, inner: Any) -> None:
                inner.stop.flag = flag
                begin(scope, item, inner)
                body(scope, inner)

            if flag is not None:
                scope.variables[flag] = False
            drive(scope, one_pass, exits.back)
            if flag is not None:
                scope.flow.branch(scope.variables.pop(flag), lambda: None, lambda: otherwise(scope, exits))

        return run

    def _raise(self, node: ast.Raise) -> Run:
        value = self._value(node.exc)

        def run(scope: Scope, _: Exits) -> None:
            if (error := value(scope)) is None:
                scope.flow.tape.refuse("it raises a caught error again; test for the fault with an if statement")
            scope.flow.fail(error() if isinstance(error, type) else error)

        return run

    def _assert(self, node: ast.Assert) -> Run:
        test, message = self._value(node.test), self._value(node.msg or ast.copy_location(ast.Constant(""), node))
        return lambda scope, _: scope.flow.branch(
            test(scope) if __debug__ else True, lambda: None, lambda: scope.flow.fail(AssertionError(message(scope)))
        )

    def _with(self, node: ast.With) -> Run:
        body = self._block(node.body)
        items = [
            (self._value(i.context_expr), i.optional_vars and self._assignment(i.optional_vars)) for i in node.items
        ]

        def run(scope: Scope, exits: Exits) -> None:
            with contextlib.ExitStack() as stack:
                for value, assign in items:
                    manager = value(scope)
                    entered = stack.enter_context(manager)
                    if isinstance(manager, contextlib.suppress) or "raise" in np.geterr().values():
                        scope.flow.tape.refuse("its with statement changes which errors are raised; test with if")
                    if assign:
                        assign(scope, entered)
                body(scope, exits)

        return run

    def _try(self, node: ast.Try) -> Run:
        if node.finalbody or any(handler.name for handler in node.handlers):
            raise Unsupported("finally" if node.finalbody else "except ... as")
        body, otherwise = self._block(node.body), self._block(node.orelse)
        handlers = [(self._value(handler.type), self._block(handler.body)) for handler in node.handlers]

        def attempt(scope: Scope, exits: Exits, done: Exit, catching: list[tuple[Any, Exit | None]]) -> None:
            flow = scope.flow
            if len(catching) < len(handlers):  # the first handler is the innermost
                caught, handle = handlers[-1 - len(catching)]
                kinds = caught(scope) or Exception
                with contextlib.suppress(Ended):
                    flow.region(lambda exit: attempt(scope, exits, done, [*catching, (kinds, exit)]))
                    handle(scope, exits)
                    flow.leave(done)
                raise Ended
            _guarded(flow, catching, lambda: body(scope, exits))
            otherwise(scope, exits)
            flow.leave(done)

        return lambda scope, exits: scope.flow.region(lambda done: attempt(scope, exits, done, []))


def _guarded(flow: Flow, catching: list[tuple[Any, Exit | None]], run: Callable[[], object]) -> None:
    """`run()`, with these handlers taking its errors, be they raised now or when the kernel runs."""
    outer, flow.handlers = flow.handlers, flow.handlers + catching
    try:
        run()
    except Exception as error:
        if flow.tape.refusal is None and (is_real(error) or isinstance(error, ImportError)):
            flow.fail(error)
        raise
    finally:
        flow.handlers = outer


def _only_shows(node: ast.stmt) -> bool:
    """Whether any text that a statement makes is for a person to read."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        name = getattr(node.value.func, "id", None) or getattr(node.value.func, "attr", "")
        return name in ("print", "warn", "debug", "info", "warning", "error")
    return isinstance(node, ast.Raise | ast.Assert)


def _matches(subject: ast.expr, pattern: ast.pattern) -> ast.expr:
    match pattern:
        case ast.MatchValue(value):
            return ast.Compare(subject, [ast.Eq()], [value])
        case ast.MatchSingleton(constant):
            return ast.Compare(subject, [ast.Is()], [ast.Constant(constant)])
        case ast.MatchOr(patterns):
            return ast.BoolOp(ast.Or(), [_matches(subject, one) for one in patterns])
        case ast.MatchAs(None, None):
            return ast.Constant(True)
    raise Unsupported("a pattern that is not a plain value")
