"""Sums of products of operators on sites, kept as they were written."""

import dataclasses
import math
from collections import Counter
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base.arrays import Array, is_traced, numeric, whole_number
from ..base.errors import InputError
from .limits import require_few_terms

SUMMED = "s"
"""The spin of a neighbouring cdag and c that are summed over the particles of their sites."""

Place: TypeAlias = int | tuple[int, ...]
"""The number of a site in a space, or its name (x, y, ..., index) in a lattice."""

_TERMS_SHOWN = 24
_STRING_TERMS, _STRING_FACTORS = 32, 5
"""A product with so many terms, and a word so long, takes further sums on one site as factors."""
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
    """One operator on one site. ``name`` is that of the function which made it, or "sum".

    The ``parts`` of a sum are pairs of a number and a word, which is written for site 0.
    """

    name: str
    site: Any  # a Place, which is a number once a space has checked it
    spin: str | None = None
    matrix: Matrix | None = None
    parts: tuple[tuple[complex, tuple[Any, ...]], ...] = ()

    def adjoint(self) -> "Factor":
        matrix = self.matrix and Matrix.of(self.matrix.array().conj().T)
        parts = tuple((number.conjugate(), _adjoint(word)) for number, word in self.parts)
        return Factor(_ADJOINTS.get(self.name, self.name), self.site, self.spin, matrix, parts)

    def __str__(self) -> str:
        if self.parts:
            return f"({Expression({(placed(word, self.site), ()): x for x, word in self.parts})})"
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
    """A word for a message, without the middle of a long one."""
    shown = word if len(word) <= _TERMS_SHOWN else (*word[:6], "...", *word[-2:])
    return " ".join(map(str, shown)) or "1"


def placed(word: Word, site: Place) -> Word:
    """The same factors, all on this site."""
    return tuple(factor._replace(site=site) for factor in word)


def _adjoint(word: Word) -> Word:
    return tuple(factor.adjoint() for factor in reversed(word))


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
                if summands := part._summands:
                    pending.extend(reversed(summands))
                    continue
                for key, number in part._terms.items():
                    total[key] = total.get(key, 0) + number
            # In this order, another thread finds either the summands or the finished terms.
            self._terms = total
            self._summands = ()
        return self._terms

    @property
    def dag(self) -> "Expression":
        """The Hermitian conjugate."""
        return Expression(
            {
                (
                    _adjoint(word),
                    tuple(sorted(symbol.conjugate() for symbol in symbols)),
                ): number.conjugate()
                for (word, symbols), number in self.terms.items()
            }
        )

    def __reduce__(self) -> tuple[type, tuple[Terms]]:
        return Expression, (self.terms,)  # the summands of a long sum are nested too deeply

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
        first, second = self.terms, as_expression(other).terms
        if len(second) > 1 and _is_string(first):
            second = _as_factor(second) or second
        if len(first) > 1 and _is_string(second):
            first = _as_factor(first) or first
        if min(len(first), len(second)) > 1:
            require_few_terms(len(first) * len(second), "this product of sums")
        for (word, symbols), number in first.items():
            for (next_word, next_symbols), next_number in second.items():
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
        if count > 1 and not _as_factor(self.terms):
            # Products of words of one length all differ, so there are at least so many.
            lengths = Counter(map(len, {word for word, _ in self.terms}))
            least = max(lengths.values(), default=1) ** count
            require_few_terms(least, f"the power {count} of a sum of {len(self.terms):,} terms")
        return math.prod([self] * count, start=as_expression(1))

    def __repr__(self) -> str:
        terms = [_shown(*key, number) for key, number in self.terms.items() if number]
        if len(terms) > _TERMS_SHOWN:
            terms[_TERMS_SHOWN - 4 :] = [f"... ({len(terms):,} terms in all)"]
        return " + ".join(terms).replace("+ -", "- ") or "0"


def _is_string(terms: Terms) -> bool:
    return len(terms) >= _STRING_TERMS and any(len(word) >= _STRING_FACTORS for word, _ in terms)


def _as_factor(terms: Terms) -> Terms | None:
    """A sum on one site as a single factor, so that a string of such sums does not multiply out.

    None if it has traced numbers, or anticommutes with other sites.
    """
    sites = {factor.site for word, _ in terms for factor in word}
    if len(sites) != 1 or any(
        symbols or sum(factor.name in ("c", "cdag") for factor in word) % 2
        for word, symbols in terms
    ):
        return None
    parts = tuple((number, placed(word, 0)) for (word, _), number in terms.items())
    return {((Factor("sum", sites.pop(), parts=parts),), ()): 1 + 0j}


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
