"""Mathematica's lists of lists, whose rows may wrap and whose numbers may be exact."""

import ast
import cmath
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.errors import InputError
from .cells import content_lines
from .text import parse_scalar, quote

_START = re.compile(r"^[ \t]*(?:[\w$]+[ \t]*=\s*)?(?=\{\s*[{(0-9.+\-IS])", re.M)
_COMMENT = re.compile(r"\(\*.*?(?:\*\)|\Z)", re.S)
_ROW = re.compile(r"\{([^{}]*)\}")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CONSTANTS = {"I": 1j, "Pi": cmath.pi, "E": cmath.e}
_FUNCTIONS = {name: getattr(cmath, name.lower()) for name in ("Sqrt", "Exp", "Log", "Cos", "Sin")}


def is_mathematica(text: str) -> bool:
    """Whether the text is a list in braces, and not a table with braces in its title."""
    start = _START.search(text[: 1 << 16])
    if not start:
        return False
    closed = re.search(r"\}[\s;]*(?:(?:\(\*|[#%!]).*\s*)*\Z", text[-1000:])
    return bool(closed or re.match(r"\{\s*\{", text[start.end() : start.end() + 100]))


def read_mathematica(text: str) -> np.ndarray:
    """``{{1, I/2}, {-I/2, 1.5*^-3}}``, or its rows without the outer braces, one a line."""
    text = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    kept = dict(content_lines(text))
    text = "\n".join(kept.get(number + 1, "") for number in range(text.count("\n") + 1))
    start = _START.search(text)
    place = start.end() if start else 0
    outline = re.sub(r"\s", "", _ROW.sub("r", text[place:]))
    if not re.fullmatch(r"(?:\{r(?:,r)*,?\}|(?:r,?)+);?", outline):
        cause = "is truncated" if text.count("{") > text.count("}") else "is not one matrix"
        raise InputError(f"the list in braces {cause}: write it as {{{{a, b}}, {{c, d}}}}")
    rows: list[list[complex]] = []
    line = text.count("\n", 0, place) + 1
    for row in _ROW.finditer(text, place):
        line, place = line + text.count("\n", place, row.start()), row.start()
        rows.append([_number(cell, line) for cell in row[1].replace("\\\n", "").split(",")])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"line {line}: a row has {len(rows[-1])} numbers, and the first {len(rows[0])}"
            )
    matrix = np.array(rows)
    return matrix if matrix.imag.any() else matrix.real.copy()


def _number(cell: str, line: int) -> complex:
    cell = " ".join(cell.split())
    try:
        return parse_scalar(cell)
    except InputError:
        pass
    # The same in Python's spelling. A blank between two factors multiplies them.
    python = re.sub(r"``-?[0-9.]+|`[0-9.]*", "", cell).replace("*^", "e").replace("^", "**")
    python = re.sub(r"(?<=[0-9.)\]IEi]) (?=[A-Z(])", "*", python)
    try:
        if len(python) < 1000:
            return _value(ast.parse(python, mode="eval").body)
    except (SyntaxError, KeyError, ArithmeticError, RecursionError, ValueError):
        pass
    raise InputError(
        f"line {line}: {quote(cell)} in this row is not a number; export N[Normal[matrix]]"
    )


def _value(node: ast.expr) -> complex:
    """Arithmetic on floats alone. Anything else is a KeyError: nothing is ever executed."""
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=name):
            return _CONSTANTS[name]
        case ast.UnaryOp(op=sign, operand=operand):
            # Adding 0 clears the sign of a zero, which would choose the other side of a branch cut.
            return _OPERATORS[type(sign)](_value(operand)) + 0
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](_value(left), _value(right)) + 0
        case ast.Subscript(value=ast.Name(id=name), slice=argument):
            return _FUNCTIONS[name](_value(argument))
    raise KeyError(node)
