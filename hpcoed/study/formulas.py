"""Arithmetic in a study, for costs and constraints. It is walked as a tree, never executed."""

import ast
import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hpcoed.errors import suggest

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
}


class _Function(NamedTuple):
    numpy_name: str
    arguments: int = 1


_FUNCTIONS = {name: _Function(name) for name in ("exp", "log", "log10", "sqrt", "abs")}
_FUNCTIONS |= {"min": _Function("minimum", 2), "max": _Function("maximum", 2)}
_ORDERINGS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}


def _check(node: ast.expr, names: Collection[str]) -> None:
    parts: list[ast.expr]
    match node:
        case ast.Constant(value=int() | float()):
            parts = []
        case ast.Name(id=name):
            if name not in names:
                raise ValueError(f"'{name}' is not a design variable. {suggest(name, names)}")
            parts = []
        case ast.BinOp() if type(node.op) in _OPERATORS:
            parts = [node.left, node.right]
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            parts = [node.operand]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if (
            name in _FUNCTIONS and len(node.args) == _FUNCTIONS[name].arguments
        ):
            parts = node.args
        case _:
            allowed = ", ".join(_FUNCTIONS)
            raise ValueError(f"'{ast.unparse(node)}' is not allowed. Use + - * / ** and {allowed}.")
    for part in parts:
        _check(part, names)


def _value(node: Any, variables: Mapping[str, Any]) -> Any:
    import numpy as np

    if isinstance(node, ast.Constant):
        return float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return variables[node.id]
    if isinstance(node, ast.Call):
        name, parts = _FUNCTIONS[ast.unparse(node.func)].numpy_name, node.args
    else:
        name = _OPERATORS[type(node.op)]
        parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
    with np.errstate(all="ignore"):
        return getattr(np, name)(*(_value(part, variables) for part in parts))


def _parse(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip().replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"'{text}' is not a formula. Write it like '1 + 0.01 * T0'.") from None


class Formula:
    def __init__(self, text: str | float, names: Collection[str]) -> None:
        self._tree = _parse(str(text))
        _check(self._tree, names)

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        return _value(self._tree, variables)


class Constraint:
    def __init__(self, text: str, names: Collection[str]) -> None:
        tree = _parse(text)
        if not isinstance(tree, ast.Compare) or any(type(op) not in _ORDERINGS for op in tree.ops):
            raise ValueError(f"'{text}' is not an inequality. Write it like 'T0 * phi <= 900'.")
        self._sides = [tree.left, *tree.comparators]
        self._signs = [_ORDERINGS[type(op)] for op in tree.ops]
        for side in self._sides:
            _check(side, names)

    def margins(self, variables: Mapping[str, Any]) -> list[Any]:
        """One for each comparison, ≥ 0 where it holds."""
        sides = itertools.pairwise(_value(side, variables) for side in self._sides)
        return [sign * (b - a) for sign, (a, b) in zip(self._signs, sides, strict=True)]
