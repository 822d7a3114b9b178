"""Arithmetic in a study, for costs and constraints. It is walked as a tree, never executed."""

import ast
import itertools
import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hpcoed.errors import suggest
from hpcoed.study import bounds


class _Call(NamedTuple):
    numpy_name: str
    arguments: int = 1


_OPERATORS = {
    ast.Add: _Call("add", 2),
    ast.Sub: _Call("subtract", 2),
    ast.Mult: _Call("multiply", 2),
    ast.Div: _Call("divide", 2),
    ast.Pow: _Call("power", 2),
    ast.USub: _Call("negative"),
    ast.UAdd: _Call("positive"),
}
_FUNCTIONS = {name: _Call(name) for name in ("exp", "log", "log10", "sqrt", "abs")}
_FUNCTIONS |= {"min": _Call("minimum", 2), "max": _Call("maximum", 2)}
_ORDERINGS = {ast.Lt: [1], ast.LtE: [1], ast.Gt: [-1], ast.GtE: [-1], ast.Eq: [1, -1]}
_MOST_TERMS = 1000

Program = list[float | str | _Call]  # numbers, names and calls, each after its arguments


def _instruction(node: ast.expr, text: str, names: Collection[str]) -> tuple[Any, list[ast.expr]]:
    """What a node does, and its arguments."""
    match node:
        case ast.Constant(value=int() | float() as number):
            if abs(number) > 1e308 or math.isnan(number):
                raise ValueError("a number in it is too large. Correct it.")
            return float(number), []
        case ast.Name(id=name):
            if name not in names:
                raise ValueError(f"'{name:.60}' is not a design variable. {suggest(name, names)}")
            return name, []
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)], [node.left, node.right]
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)], [node.operand]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if (
            name in _FUNCTIONS and len(node.args) == _FUNCTIONS[name].arguments
        ):
            return _FUNCTIONS[name], node.args
    written = ast.get_source_segment(text, node)
    allowed = ", ".join(_FUNCTIONS)
    raise ValueError(f"{written!r:.80} is not allowed. Use + - * / ** and {allowed}.")


def _compile(tree: ast.expr, text: str, names: Collection[str]) -> Program:
    """Without recursion, since a long sum is a deep tree."""
    program, waiting = [], [tree]
    while waiting:
        instruction, arguments = _instruction(waiting.pop(), text, names)
        program.append(instruction)
        waiting += arguments
    if sum(not isinstance(part, _Call) for part in program) > _MOST_TERMS:
        raise ValueError(f"it has over {_MOST_TERMS:,} terms. Shorten it.")
    return program[::-1]


def _value(program: Program, variables: Mapping[str, Any]) -> Any:
    import numpy as np

    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for part in program:
            if isinstance(part, _Call):
                stack[-part.arguments :] = [getattr(np, part.numpy_name)(*stack[-part.arguments :])]
            else:
                stack.append(variables[part] if isinstance(part, str) else part)
    return stack[0]


def _parse(text: str) -> tuple[ast.expr, str]:
    if len(text) > bounds.FORMULA:
        raise ValueError(f"it has over {bounds.FORMULA:,} characters. Shorten it.")
    source = text.strip().replace("^", "**")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body, source
    except (RecursionError, MemoryError):
        raise ValueError(f"it has over {_MOST_TERMS:,} terms. Shorten it.") from None
    except (SyntaxError, ValueError):
        raise ValueError(f"{text!r:.80} is not a formula. Write it like '1 + 0.01 * T0'.") from None


class Formula:
    def __init__(self, text: str | float, names: Collection[str]) -> None:
        self._program = _compile(*_parse(str(text)), names)

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        return _value(self._program, variables)


class Constraint:
    def __init__(self, text: str, names: Collection[str]) -> None:
        tree, source = _parse(text)
        if not isinstance(tree, ast.Compare) or any(type(op) not in _ORDERINGS for op in tree.ops):
            raise ValueError(f"{text!r:.80} is not a comparison. Write it like 'T0 * phi <= 900'.")
        self._sides = [_compile(side, source, names) for side in (tree.left, *tree.comparators)]
        self._signs = [_ORDERINGS[type(op)] for op in tree.ops]

    def margins(self, variables: Mapping[str, Any]) -> list[Any]:
        """One for each inequality and two for an equation, ≥ 0 where it holds."""
        sides = itertools.pairwise(_value(side, variables) for side in self._sides)
        pairs = zip(self._signs, sides, strict=True)
        return [sign * (b - a) for signs, (a, b) in pairs for sign in signs]
