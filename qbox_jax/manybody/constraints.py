"""From ``constraints`` to equations for the levels of the modes."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import epsilon, frozen, is_traced, numeric
from ..base.errors import InputError
from .cancellation import Residue
from .charges import sector_of
from .expression import Expression, spelled
from .monomials import Band, Monomial, expand, shifts
from .sector import Sector
from .sites import Site

_SHORT = 4
"""Monomials of so many modes may be multiplied out anew."""

Constraints = tuple[tuple[Expression, Any], ...]
Polynomial = tuple[tuple[Monomial, complex], ...]
"""Diagonal monomials, each with its coefficient."""


class Equation(NamedTuple):
    """A state solves it if the sum of the terms is zero, to within the rounding."""

    terms: Polynomial
    rounding: float

    def moved(self, modes: Sequence[int], flipped: Sequence[bool]) -> "Equation":
        """With mode m at ``modes[m]``, and with its levels in reverse if it is flipped."""

        def move(band: Band) -> Band:
            return _band(modes[band.mode], band.weights[:: -1 if flipped[band.mode] else 1])

        terms = tuple((tuple(sorted(map(move, monomial))), x) for monomial, x in self.terms)
        return self._replace(terms=tuple(sorted(terms, key=lambda term: term[0])))


def checked_constraints(given: Any) -> Constraints:
    given = given.items() if isinstance(given, Mapping) else () if given is None else given
    pairs = tuple(given) if isinstance(given, Iterable) else (given,)
    for pair in pairs:
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and type(pair[0]) is Expression):
            raise InputError(
                "constraints must be a list of pairs (expression, value), such as "
                f"[(n(0) * n(1), 0)], but has {pair!r}"
            )
    return tuple((expression, value) for expression, value in pairs)


def equations_of(constraints: Constraints, sites: tuple[Site, ...]) -> tuple[Equation, ...]:
    """The order and the repetitions of the constraints do not matter."""
    free, equations = sector_of(sites, None, None), set()
    for k, (expression, value) in enumerate(constraints):
        try:
            equations.add(_equation(expression, value, free))
        except InputError as error:
            raise type(error)(f"constraint {k}: {error}") from None
    return tuple(sorted(equations, key=lambda x: [(a, b.real, b.imag) for a, b in x.terms]))


def charge_equations(sector: Sector) -> tuple[Equation, ...]:
    """Those of ``sz`` and ``particles``."""
    bands = [_band(m, np.arange(mode.dimension)) for m, mode in enumerate(sector.modes)]
    return tuple(
        Equation((((), -total), *(((x,), u) for x, u in zip(bands, units, strict=True) if u)), 1e-3)
        for units, total in zip(zip(*sector.units, strict=True), sector.totals, strict=True)
    )


def extent(monomial: Monomial) -> tuple[float, float]:
    """The centre and the radius of a disc that holds its values. For real ones it is the least."""
    return functools.reduce(widened, monomial, (1.0, 0.0))


@functools.lru_cache(maxsize=4096)
def widened(disc: tuple[float, float], band: Band) -> tuple[float, float]:
    """The `extent` with one more factor. That of complex values stays centred on zero."""
    if band.weights.dtype.kind == "c":
        return 0.0, (abs(disc[0]) + disc[1]) * float(abs(band.weights).max())
    ends = np.outer(band.weights, [disc[0] - disc[1], disc[0] + disc[1]])
    return float(ends.max() + ends.min()) / 2, float(ends.max() - ends.min()) / 2


def _band(mode: int, weights: np.ndarray) -> Band:
    return Band(mode, 0, (weights + 0j).tobytes())


def _equation(expression: Expression, value: Any, free: Sector) -> Equation:
    value = frozen(value)
    if is_traced(value) or any(symbols for _, symbols in expression.terms):
        raise InputError(
            "its numbers are traced, but they set the size of the space: keep them out of the "
            "arguments of jit, grad and vmap"
        )
    value = numeric(float(value) if hasattr(value, "denominator") else value, "its value")
    if value.ndim:
        raise InputError(f"its value must be one number, but has shape {value.shape}")
    words = tuple(word for word, _ in expression.terms)
    numbers = numeric(np.array(list(expression.terms.values()), complex), "its coefficients")
    terms = expand(words, free)
    if moving := [term for term in terms if shifts(term.monomial)]:
        word = Residue(moving, np.ones(len(words))).culprit(np.asarray(numbers))
        if word is not None:
            raise InputError(
                f"it must be diagonal, but the term {spelled(words[word])} changes the state. A "
                "symmetry belongs in symmetries=, and any other operator in quantum_numbers"
            )
    given = [(x.monomial, complex(x.number * numbers[x.word])) for x in terms]
    given = [((), -complex(value)), *(x for x in given if not shifts(x[0]))]
    rounding = 64 * epsilon(float) * math.fsum(abs(x) for _, x in given) or 1.0
    # Sz_i Sz_j + (Sz_i + Sz_j) / 2 + 1 / 4 is never negative, which shows only as n_i n_j.
    forms = _collected(given), *(_collected(_around(given, level)) for level in (0, -1))
    return Equation(min(forms, key=_slack), rounding)


def _collected(terms: Iterable[tuple[Monomial, complex]]) -> Polynomial:
    sums: dict[Monomial, complex] = {(): 0}
    for monomial, number in terms:
        sums[monomial] = sums.get(monomial, 0) + number
    return tuple(sorted(term for term in sums.items() if term[1] or not term[0]))


def _around(terms: list[tuple[Monomial, complex]], level: int) -> list[tuple[Monomial, complex]]:
    """The same sum, in short monomials whose factors vanish at this level."""
    parts = [
        (x, itertools.product(*(_split(band, level) for band in monomial)))
        for monomial, x in terms
        if len(monomial) <= _SHORT
    ]
    return [term for term in terms if len(term[0]) > _SHORT] + [
        (sum((bands for bands, _ in chosen), ()), x * math.prod(y for _, y in chosen))
        for x, choices in parts
        for chosen in choices
    ]


@functools.lru_cache(maxsize=4096)
def _split(band: Band, level: int) -> Polynomial:
    """As a constant, and a multiple of a band that vanishes at this level."""
    constant = complex(band.weights[level])
    rest = band.weights - band.weights[level]
    scale = rest[np.argmax(abs(rest))]
    own = (((_band(band.mode, rest / scale),), complex(scale)),) if scale else ()
    return (*own, ((), constant)) if constant else own


def _slack(terms: Polynomial) -> float:
    """How far zero lies within the range that the terms seem to have. Less prunes earlier."""
    discs = np.array([extent(monomial) for monomial, _ in terms])
    numbers = np.array([x for _, x in terms])
    return float(abs(numbers) @ discs[:, 1] - abs(numbers @ discs[:, 0]))
