"""Rewrites users' expressions so that the tracer has a say in what Python gives a symbol none.

    f(x)              call(f, x)                     a if c else b     choose(c, lambda: a, lambda: b)
    a.b               attribute(a, "b")              a and b           both(a, lambda: b)
    a[i][j]           item(a, i, j)                  a < b < c         compare(a, "Lt", lambda: b, "Lt", lambda: c)
    a[i] = v          target(a)[i] = v               not a             negate(a)

The result is compiled by Python under the user's own file name and line numbers, so tracebacks point at their code.
The helpers are in `evaluation`. Their names have a space in them, so no name of a user's can hide one.
"""

from __future__ import annotations

import ast
import copy
import types
from collections.abc import Iterator
from typing import cast

PREFIX = "smc "


def helper(name: str, *args: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    return ast.Call(ast.Name(PREFIX + name, ast.Load()), list(args), keywords or [])


def function(body: ast.expr, *names: str) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, []), body)


def own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes under `node`, but for those in functions defined there, and comprehensions' own variables."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.comprehension) and child is node.target):
            yield child
            if not isinstance(child, ast.FunctionDef | ast.Lambda):
                yield from own_nodes(child)


def _without_conditions(terms: ast.GeneratorExp, reducer: str) -> ast.expr:
    """A generator cannot leave an item out for some particles only. A list can, and `any` and `all` have no need."""
    if reducer in ("min", "max"):
        return ast.ListComp(terms.elt, terms.generators)
    while terms.generators[-1].ifs:
        terms.elt = ast.IfExp(terms.generators[-1].ifs.pop(), terms.elt, ast.Constant(reducer == "all"))
    return terms


class Translator(ast.NodeTransformer):
    """For the code of one function, which is in the class `owner`, if any, and whose first argument is `first`."""

    def __init__(self, file: str, name: str, owner: str, first: str | None) -> None:
        self.file, self.name, self.owner, self.first = file, name, owner, first

    def expression(self, node: ast.expr) -> types.CodeType:
        return self._compiled(ast.Expression(self.visit(copy.deepcopy(node))), node, "eval")

    def statement(self, node: ast.stmt) -> types.CodeType:
        return self._compiled(ast.Module([cast("ast.stmt", self.visit(copy.deepcopy(node)))], []), node, "exec")

    def _compiled(self, tree: ast.Expression | ast.Module, original: ast.AST, mode: str) -> types.CodeType:
        ast.copy_location(tree.body if isinstance(tree, ast.Expression) else tree.body[0], original)
        return compile(ast.fix_missing_locations(tree), self.file, mode, dont_inherit=True).replace(co_name=self.name)

    def visit(self, node: ast.AST) -> ast.expr:
        return ast.copy_location(super().visit(node), node)

    def _private(self, name: str) -> str:
        is_private = self.owner and name.startswith("__") and not name.endswith("__")
        return f"_{self.owner.lstrip('_')}{name}" if is_private else name

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id == "super" and not node.args and self.first:
            node.args = [ast.Name("__class__", ast.Load()), ast.Name(self.first, ast.Load())]
        name = node.func.id if isinstance(node.func, ast.Name) else getattr(node.func, "attr", "")
        if name in ("min", "max", "any", "all") and node.args and isinstance(first := node.args[0], ast.GeneratorExp):
            node.args[0] = ast.copy_location(_without_conditions(first, name), first)
        if isinstance(node.func, ast.Name) and name == "next" and node.args and (terms := self._terms(node.args[0])):
            return helper("first", node.func, *terms, *map(self.visit, node.args[1:]))
        terms = self._terms(node.args[0]) if name == "sum" and len(node.args) == 1 and not node.keywords else []
        self.generic_visit(node)
        plain = helper("call", node.func, *node.args, keywords=node.keywords)
        return helper("total", node.func, *terms, function(plain)) if terms else plain

    def visit_ListComp(self, node: ast.ListComp) -> ast.AST:
        terms = self._terms(node)
        return helper("filtered" if node.generators[0].ifs else "listed", *terms) if terms else self.generic_visit(node)

    def _terms(self, node: ast.expr) -> list[ast.expr]:
        """For `f(v) for v in items if c`: the items, and the term of one. A sum or a list of those can be a loop."""
        if not isinstance(node, ast.GeneratorExp | ast.ListComp) or len(node.generators) > 1:
            return []
        node = copy.deepcopy(node)
        source, term, item = node.generators[0], node.elt, ast.Name(PREFIX + "term", ast.Load())
        for test in reversed(source.ifs):
            term = ast.IfExp(test, term, ast.Name(PREFIX + "nothing", ast.Load()))
        one = ast.ListComp(term, [ast.comprehension(source.target, ast.Tuple([item], ast.Load()), [], 0)])
        self.generic_visit(ast.copy_location(one, node))
        return [function(self.sequence(source.iter)), function(one, item.id)]

    def sequence(self, node: ast.expr) -> ast.expr:
        """What a loop runs over, with `zip`, `enumerate` and `reversed` left open to being indexed."""
        if not isinstance(node, ast.Call) or getattr(node.func, "id", "") not in ("zip", "enumerate", "reversed"):
            return self.visit(node)
        parts = [self.sequence(arg) for arg in node.args]
        return helper("sequence", node.func, *parts, keywords=[self.visit(one) for one in node.keywords])  # type: ignore[misc]

    def visit_For(self, node: ast.For) -> ast.AST:
        """Only what it runs over."""
        return self.sequence(node.iter)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        value, name = self.visit(node.value), ast.Constant(self._private(node.attr))
        if isinstance(node.ctx, ast.Load):
            return helper("attribute", value, name)
        return ast.Subscript(helper("attributes", value), name, node.ctx)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        indices, value = [node.slice], node.value
        while isinstance(value, ast.Subscript):
            indices.insert(0, value.slice)
            value = value.value
        value, indices = self.visit(value), [self.visit(index) for index in indices]
        if isinstance(node.ctx, ast.Load):
            return helper("item", value, *indices)
        return ast.Subscript(helper("target", value, *indices[:-1]), indices[-1], node.ctx)

    def visit_Slice(self, node: ast.Slice) -> ast.AST:
        parts = (node.lower, node.upper, node.step)
        return helper("slice", *(self.visit(part) if part else ast.Constant(None) for part in parts))

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        operator, value = ast.Constant(type(node.op).__name__), self.visit(node.value)
        if isinstance(node.target, ast.Name):
            return ast.Assign([node.target], helper("in_place", operator, ast.Name(node.target.id, ast.Load()), value))
        place = self.visit(node.target)
        assert isinstance(place, ast.Subscript)
        return ast.Expr(helper("update", place.value, place.slice, operator, function(value)))

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        self.generic_visit(node)
        if any(isinstance(target, ast.Tuple | ast.List) for target in node.targets):
            node.value = helper("unpackable", node.value)
        return node

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.AST:
        scope = ast.Name(PREFIX + "scope", ast.Load())
        return helper("assign", scope, ast.Constant(node.target.id), self.visit(node.value))

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        return helper("choose", node.test, function(node.body), function(node.orelse))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        result = node.values[-1]
        for value in reversed(node.values[:-1]):
            result = helper("both" if isinstance(node.op, ast.And) else "either", value, function(result))
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return helper("negate", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        pairs = zip(node.ops, node.comparators, strict=True)
        steps = [part for op, right in pairs for part in (ast.Constant(type(op).__name__), function(right))]
        return helper("compare", node.left, *steps)
