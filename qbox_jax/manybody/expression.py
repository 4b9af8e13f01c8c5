"""Sums of products of operators on sites, kept as they were written."""

import dataclasses
import math
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base.arrays import Array, is_traced, numeric, whole_number
from ..base.errors import InputError

_TERMS_SHOWN = 24
_ADJOINTS = {"Sp": "Sm", "Sm": "Sp", "c": "cdag", "cdag": "c", "a": "adag", "adag": "a"}


class Matrix(NamedTuple):
    """A local matrix in a hashable form."""

    size: int
    data: bytes

    @classmethod
    def of(cls, array: Array) -> "Matrix":
        return cls(len(array), (np.asarray(array, complex) + 0).tobytes())  # + 0 turns -0 into 0

    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, complex).reshape(self.size, self.size)


class Factor(NamedTuple):
    """One operator on one site. ``name`` is that of the function which made it."""

    name: str
    site: int
    spin: str | None = None
    matrix: Matrix | None = None

    def adjoint(self) -> "Factor":
        matrix = self.matrix and Matrix.of(self.matrix.array().conj().T)
        return self._replace(name=_ADJOINTS.get(self.name, self.name), matrix=matrix)

    def __str__(self) -> str:
        if self.matrix:
            return f"local({self.site}, {self.matrix.size} x {self.matrix.size})"
        return f"{self.name}({self.site}{f', {self.spin}' if self.spin else ''})"


@dataclasses.dataclass(frozen=True, order=True)
class Symbol:
    """An element of a traced array. Terms that share one can be seen to cancel."""

    identity: int
    element: int
    conjugated: bool
    array: Any = dataclasses.field(compare=False)

    def conjugate(self) -> "Symbol":
        flips = self.array.dtype.kind == "c"
        return dataclasses.replace(self, conjugated=self.conjugated ^ flips)


Word: TypeAlias = tuple[Factor, ...]
"""A product, whose last factor acts first."""

Terms: TypeAlias = dict[tuple[Word, tuple[Symbol, ...]], complex]
"""For each word and product of traced numbers, the known number that multiplies them."""


def spelled(word: Word) -> str:
    return " ".join(map(str, word)) or "1"


class Expression:
    """An operator as on paper, which `Space.operator` turns into a matrix-free one.

    Expressions and numbers combine under ``+``, ``-``, ``*``, ``/``, ``**`` and ``sum``. Numbers
    may be complex and traced.

    Examples:
        >>> from qbox_jax.ops import Sm, Sp
        >>> hop = 0.5j * Sp(0) * Sm(1)
        >>> hop + hop.dag
        0.5j Sp(0) Sm(1) - 0.5j Sp(1) Sm(0)
    """

    __slots__ = ("_summands", "_terms")
    __array_ufunc__ = None  # NumPy's numbers then leave the product to this class

    def __init__(self, terms: Terms, summands: tuple["Expression", ...] = ()) -> None:
        # A sum is carried out when it is first read, so `sum` takes linear time.
        self._terms, self._summands = terms, summands

    @property
    def terms(self) -> Terms:
        """The terms, in the order of writing. Zeros are kept, so that they change no table."""
        if self._summands:
            total: Terms = {}
            pending = [self]
            while pending:
                part = pending.pop()
                pending.extend(reversed(part._summands))
                for key, number in part._terms.items():
                    total[key] = total.get(key, 0) + number
            self._terms, self._summands = total, ()
        return self._terms

    @property
    def dag(self) -> "Expression":
        """The Hermitian conjugate."""
        return Expression(
            {
                (
                    tuple(factor.adjoint() for factor in reversed(word)),
                    tuple(sorted(symbol.conjugate() for symbol in symbols)),
                ): number.conjugate()
                for (word, symbols), number in self.terms.items()
            }
        )

    def __add__(self, other: Any) -> "Expression":
        return Expression({}, (self, as_expression(other)))

    def __radd__(self, other: Any) -> "Expression":
        starts_a_sum = type(other) is int and other == 0
        return self if starts_a_sum else as_expression(other) + self

    def __neg__(self) -> "Expression":
        return self * -1

    def __pos__(self) -> "Expression":
        return self

    def __sub__(self, other: Any) -> "Expression":
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> "Expression":
        return as_expression(other) + -self

    def __mul__(self, other: Any) -> "Expression":
        product: Terms = {}
        second = as_expression(other).terms.items()
        for (word, symbols), number in self.terms.items():
            for (next_word, next_symbols), next_number in second:
                key = word + next_word, tuple(sorted(symbols + next_symbols))
                product[key] = product.get(key, 0) + number * next_number
        return Expression(product)

    def __rmul__(self, other: Any) -> "Expression":
        return as_expression(other) * self

    def __truediv__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            raise InputError("an expression can be divided only by a number")
        return self * (1 / other)

    def __pow__(self, power: int) -> "Expression":
        count = whole_number(power, "the power of an expression")
        return math.prod([self] * count, start=as_expression(1))

    def __repr__(self) -> str:
        terms = [_shown(*key, number) for key, number in self.terms.items() if number]
        if len(terms) > _TERMS_SHOWN:
            terms[_TERMS_SHOWN - 4 :] = [f"... ({len(terms):,} terms in all)"]
        return " + ".join(terms).replace("+ -", "- ") or "0"


def _shown(word: Word, symbols: tuple[Symbol, ...], number: complex) -> str:
    if number.real and number.imag:
        text = f"({number:.6g})"
    else:
        text = f"{number.imag:.6g}j" if number.imag else f"{number.real:.6g}"
    rest = " ".join([*["<traced>"] * bool(symbols), *map(str, word)])
    return {"1": rest, "-1": f"-{rest}"}.get(text, f"{text} {rest}") if rest else text


def as_expression(value: Any) -> Expression:
    """An expression as it is, and a number as that multiple of the identity."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, float | int | Fraction) and math.isfinite(value):
        return Expression({((), ()): complex(value)})
    array = numeric(value, "a coefficient")
    if array.ndim:
        raise InputError(
            f"a coefficient must be one number, but has shape {array.shape}: take its elements one "
            "by one, or put a matrix on a site with local(site, matrix)"
        )
    return elements(value if isinstance(value, Array) else array)[0]


def elements(array: Array) -> list[Expression]:
    """Each element as a coefficient. A traced array is not sliced, which would compile slowly."""
    if is_traced(array):
        symbols = (Symbol(id(array), k, False, array) for k in range(array.size))
        return [Expression({((), (symbol,)): 1 + 0j}) for symbol in symbols]
    return [Expression({((), ()): x}) for x in np.asarray(array, complex).ravel().tolist()]
