"""From a function's syntax tree to LLVM's. Calls are inlined, and a variable keeps the kind that it is first given."""

from __future__ import annotations

import ast
import builtins
import functools
import inspect
import linecache
import operator
from collections.abc import Callable, Sequence
from types import CodeType, FunctionType, ModuleType

from llvmlite import ir

from smc.compiler.backend.scalar.values import (
    FUNCTIONS,
    WORD,
    Arithmetic,
    BeyondScalars,
    Kind,
    Scalar,
    common_kind,
    scalar,
)

_FOLDED = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow}
_RESULT, _MOST_DEPTH = "return", 20
_HARMLESS_OPTIONS = {"nogil", "error_model", "no_cpython_wrapper", "no_cfunc_wrapper", "_nrt", "nopython", "fastmath"}


def translate(function: Callable[..., int], name: str) -> str:
    """The LLVM module that holds `function`, of four integers, under that name."""
    made = ir.Function(module := ir.Module(), ir.FunctionType(WORD, [WORD] * 4), name)
    made.attributes.add("nounwind")
    room, builder = (ir.IRBuilder(made.append_basic_block()) for _ in range(2))
    start, call = builder.block, _Call(function, room, builder, 0)
    builder.ret(call.do.widened(scalar(call.run([Scalar(Kind.INT, arg) for arg in made.args])), Kind.INT).llvm)
    room.branch(start)
    return str(module)


@functools.cache
def _definitions(file: str) -> dict[str, tuple[ast.FunctionDef, CodeType]]:
    """A file's top-level functions, as they are now."""
    try:
        tree = ast.parse("".join(linecache.getlines(file)))
    except SyntaxError:
        return {}
    module = compile(tree, file, "exec", dont_inherit=True)
    codes = {code.co_name: code for code in module.co_consts if isinstance(code, CodeType)}
    return {node.name: (node, codes[node.name]) for node in tree.body if isinstance(node, ast.FunctionDef)}


def _definition(function: FunctionType) -> ast.FunctionDef:
    """Only a source that compiles to the very code in memory is trusted; the file may have been edited since."""
    code = function.__code__
    node, found = _definitions(code.co_filename).get(code.co_name, (None, None))
    if node is None or found != code:
        raise BeyondScalars(f"{code.co_name} has no source of its own")
    return node


class _Call:
    """One call of a function, written out at `builder`. Its variables get their memory at `room`.

    An expression's value is a `Scalar`, a tuple of values, or a Python object that is known already.
    """

    def __init__(self, callee: object, room: ir.IRBuilder, builder: ir.IRBuilder, depth: int) -> None:
        options = getattr(callee, "targetoptions", {})
        function = getattr(callee, "py_func", callee)
        fastmath = options.get("fastmath", set())
        is_plain = isinstance(function, FunctionType) and "overloads" not in vars(function) and depth < _MOST_DEPTH
        if not is_plain or not isinstance(fastmath, set) or any(options[k] for k in options.keys() - _HARMLESS_OPTIONS):
            raise BeyondScalars(f"{callee!r:.80} is called")
        assert isinstance(function, FunctionType)
        self.function, self.definition = function, _definition(function)
        self.room, self.builder, self.depth = room, builder, depth
        self.do = Arithmetic(builder, tuple(sorted(fastmath)))
        self.variables: dict[str, Scalar] = {}  # each holds the address of its memory
        self.loops: list[tuple[ir.Block, ir.Block]] = []  # where `continue` and `break` go
        self.end, self.result_size = builder.append_basic_block(), -1

    def run(self, args: Sequence[object]) -> object:
        parameters = inspect.signature(self.function).parameters
        if len(args) != len(parameters) or any(one.kind != one.POSITIONAL_OR_KEYWORD for one in parameters.values()):
            raise BeyondScalars(f"{self.function.__name__} is not given each argument in turn")
        for name, value in zip(parameters, args, strict=True):
            self._set(name, value)
        self._block(self.definition.body, self.end)
        self.builder.position_at_end(self.end)
        if self.result_size >= 0:
            return tuple(self._get(f"{_RESULT} {k}") for k in range(self.result_size))
        return self._get(_RESULT) if _RESULT in self.variables else None

    def _set(self, name: str, value: object) -> None:
        value = scalar(value)
        if name not in self.variables:
            self.variables[name] = value._replace(llvm=self.room.alloca(value.llvm.type))
        if value.entry != (variable := self.variables[name]).entry:
            raise BeyondScalars(f"{name} points to two kinds of thing")
        self.builder.store(self.do.widened(value, variable.kind).llvm, variable.llvm)

    def _get(self, name: str) -> Scalar:
        return self.variables[name]._replace(llvm=self.builder.load(self.variables[name].llvm))

    def _block(self, statements: Sequence[ast.stmt], following: ir.Block) -> None:
        for statement in statements:
            if not self.builder.block.is_terminated:
                self._statement(statement)
        if not self.builder.block.is_terminated:
            self.builder.branch(following)

    def _fork(self, test: Scalar) -> tuple[ir.Block, ir.Block]:
        """Branch, and go on in the block where `test` holds. Gives that block and the other."""
        yes, no = self.builder.append_basic_block(), self.builder.append_basic_block()
        self.builder.cbranch(self.do.truth(test), yes, no)
        self.builder.position_at_end(yes)
        return yes, no

    def _statement(self, node: ast.stmt) -> None:
        builder = self.builder
        match node:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                found = self._value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(ast.Name(name), op, value):
                self._set(name, self.do.binary(type(op), self._scalar(node.target), self._scalar(value)))
            case ast.AugAssign(ast.Subscript(pointer, index), op, value):
                place = self.do.place(self._scalar(pointer), self._scalar(index))
                self.do.store(place, self.do.binary(type(op), self.do.load(place), self._scalar(value)))
            case ast.If(test, body, otherwise):
                (_, no), after = self._fork(self._scalar(test)), builder.append_basic_block()
                self._block(body, after)
                builder.position_at_end(no)
                self._block(otherwise, after)
                builder.position_at_end(after)
            case ast.While(test, body, []):
                self._loop(lambda: self._scalar(test), lambda: None, body)
            case ast.For(ast.Name(name), ast.Call(callee, args, []), body, []) if self._value(callee) is range:
                self._counted_loop(name, [self._value(arg) for arg in args], body)
            case ast.Break() | ast.Continue():
                builder.branch(self.loops[-1][isinstance(node, ast.Break)])
            case ast.Return(value):
                self._return(None if value is None else self._value(value))
            case _:
                raise BeyondScalars(ast.unparse(node))

    def _assign(self, target: ast.expr, value: object) -> None:
        match target:
            case ast.Name(name):
                self._set(name, value)
            case ast.Subscript(pointer, index):
                self.do.store(self.do.place(self._scalar(pointer), self._scalar(index)), scalar(value))
            case ast.Tuple(parts) if type(value) is tuple and len(value) == len(parts):
                for part, one in zip(parts, value, strict=True):
                    self._assign(part, one)
            case _:
                raise BeyondScalars(ast.unparse(target))

    def _return(self, value: object) -> None:
        if type(value) is tuple:
            self.result_size = len(value)
            for k, part in enumerate(value):
                self._set(f"{_RESULT} {k}", part)
        elif value is not None:
            self._set(_RESULT, value)
        self.builder.branch(self.end)

    def _loop(self, test: Callable[[], Scalar], begin: Callable[[], None], body: Sequence[ast.stmt]) -> None:
        self.builder.branch(head := self.builder.append_basic_block())
        self.builder.position_at_end(head)
        _, after = self._fork(test())
        begin()
        self.loops.append((head, after))
        self._block(body, head)
        self.loops.pop()
        self.builder.position_at_end(after)

    def _counted_loop(self, name: str, args: list[object], body: Sequence[ast.stmt]) -> None:
        step = args.pop() if len(args) == 3 else 1
        if not isinstance(step, int):
            raise BeyondScalars("a range's step is not a constant")
        start, stop = (self.do.widened(scalar(arg), Kind.INT) for arg in [0, *args][-2:])
        counter, before = f"counter {len(self.loops)}", ast.Lt if step > 0 else ast.Gt

        def begin() -> None:
            self._set(name, count := self._get(counter))
            self._set(counter, Scalar(Kind.INT, self.builder.add(count.llvm, WORD(step), flags=["nsw"])))

        self._set(counter, start)
        self._loop(lambda: self.do.compare(before, self._get(counter), stop), begin, body)

    def _scalar(self, node: ast.expr) -> Scalar:
        return scalar(self._value(node))

    def _value(self, node: ast.expr) -> object:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._named(name)
            case ast.Attribute(home, name) if isinstance(module := self._value(home), ModuleType):
                return getattr(module, name)
            case ast.Tuple(parts):
                return tuple(map(self._value, parts))
            case ast.Subscript(whole, index):
                held, place = self._value(whole), self._value(index)
                if type(held) is tuple and isinstance(place, int):
                    return held[place]
                return self.do.load(self.do.place(scalar(held), scalar(place)))
            case ast.UnaryOp(ast.USub(), operand):
                found = self._value(operand)
                return -found if isinstance(found, int | float) else self.do.negative(scalar(found))
            case ast.UnaryOp(ast.Not(), operand):
                return Scalar(Kind.BOOL, self.builder.not_(self.do.truth(self._scalar(operand))))
            case ast.BinOp(left, op, right):
                a, b = self._value(left), self._value(right)
                if type(op) in _FOLDED and isinstance(a, int | float) and isinstance(b, int | float):
                    return _FOLDED[type(op)](a, b)
                if isinstance(op, ast.Pow) and type(b) is int and b == 2:
                    return self.do.binary(ast.Mult, scalar(a), scalar(a))
                return self.do.binary(type(op), scalar(a), scalar(b))
            case ast.Compare(left, ops, others):
                return self._compare(self._scalar(left), ops, others)
            case ast.BoolOp(op, [first, *others]):
                head, rest = self._scalar(first), others[0] if len(others) == 1 else ast.BoolOp(op, others)
                ways = (lambda: self._scalar(rest)), (lambda: head)
                return self._choose(head, *(ways if isinstance(op, ast.And) else ways[::-1]))
            case ast.IfExp(test, yes, no):
                return self._choose(self._scalar(test), lambda: self._scalar(yes), lambda: self._scalar(no))
            case ast.Call(callee, args, []):
                return self._call(self._value(callee), [self._value(arg) for arg in args])
        raise BeyondScalars(ast.unparse(node))

    def _named(self, name: str) -> object:
        if name in self.variables:
            return self._get(name)
        if name in self.function.__code__.co_varnames:
            raise BeyondScalars(f"{name} is read above the place where it is set")
        return self.function.__globals__[name] if name in self.function.__globals__ else getattr(builtins, name)

    def _compare(self, left: Scalar, ops: Sequence[ast.cmpop], others: Sequence[ast.expr]) -> Scalar:
        holds = self.do.compare(type(ops[0]), left, right := self._scalar(others[0]))
        if len(ops) == 1:
            return holds
        return self._choose(holds, lambda: self._compare(right, ops[1:], others[1:]), lambda: holds)

    def _choose(self, test: Scalar, *ways: Callable[[], Scalar]) -> Scalar:
        """The first way's value where `test` holds, else the second's. Only the one that is needed runs."""
        ends, after = [], self.builder.append_basic_block()
        for block, way in zip(self._fork(test), ways, strict=True):
            self.builder.position_at_end(block)
            ends.append((way(), self.builder.block))
        kind, widened = common_kind(*(value.kind for value, _ in ends)), []
        for value, block in ends:
            self.builder.position_at_end(block)
            widened.append((self.do.widened(value, kind).llvm, block))
            self.builder.branch(after)
        self.builder.position_at_end(after)
        chosen = self.builder.phi(widened[0][0].type)
        for incoming in widened:
            chosen.add_incoming(*incoming)
        return Scalar(kind, chosen, ends[0][0].entry)

    def _call(self, callee: object, args: list[object]) -> object:
        if callee in FUNCTIONS:
            return FUNCTIONS[callee](self.do, *map(scalar, args))
        return _Call(callee, self.room, self.builder, self.depth + 1).run(args)
