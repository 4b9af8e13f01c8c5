"""From an expression to tables and coefficients, with the checks of sector and Hermiticity."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, floating, frozen, is_traced
from ..base.errors import InputError
from .cancellation import Residue
from .expression import Expression, Symbol, Word, spelled
from .monomials import Term, any_complex, expand, moves, shifts
from .reach import acts_on
from .sector import Sector
from .tables import Tables


class Structure:
    """All of an operator that does not depend on its coefficients.

    Attributes:
        phases: i for a word such as Sy, which is i times a real matrix, and otherwise 1. It goes
            into the coefficient, so that the tables stay real.
        sizes: about the largest element of each word. A constant counts as nothing.
        terms: those that lead into the target.
        leaving: the terms that do not lead into the target. They must cancel.
    """

    def __init__(self, source: Sector, target: Sector, words: tuple[Word, ...]) -> None:
        self.words, terms = words, expand(words, source, target)
        has_real, self.sizes = np.zeros(len(words), bool), np.zeros(len(words))
        for word, number, monomial in terms:
            has_real[word] |= number.real != 0
            self.sizes[word] = max(self.sizes[word], abs(number) * bool(monomial))
        self.phases = np.where(has_real, 1, 1j)
        leaving: list[Term] = []
        kept: list[Term] = []
        is_whole = functools.cache(lambda band: bool(source.unit_codes[band.mode]) and band.wraps)
        for term in terms:
            change = sum(band.shift * source.unit_codes[band.mode] for band in term.monomial)
            term = term._replace(number=complex(term.number * (1 if has_real[term.word] else -1j)))
            stays = target.code + change == source.code or any(map(is_whole, term.monomial))
            (kept if stays else leaving).append(term)
        self.leaving = _without_idle(leaving, {term.word for term in kept}, source)
        self.sectors, self.terms, self.is_complex = (source, target), kept, any_complex(kept)
        self.leak = Residue(self.leaving, self.sizes)

    @functools.cached_property
    def tables(self) -> Tables:
        return Tables(*self.sectors, self.terms, len(self.words))

    @functools.cached_property
    def off_diagonal(self) -> Residue:
        terms = [term for term in self.terms if any(x.shift for x in term.monomial)]
        return Residue(terms, self.sizes)

    @functools.cached_property
    def asymmetry(self) -> Residue:
        """Of H - H^dagger, for the coefficients followed by their conjugates."""
        dag = functools.cache(lambda band: band.transposed(self.sectors[0]).conjugate())
        adjoint = [
            Term(word + len(self.words), -number.conjugate(), tuple(map(dag, monomial)))
            for word, number, monomial in self.terms
        ]
        return Residue(self.terms + adjoint, np.tile(self.sizes, 2))


def _without_idle(leaving: list[Term], staying: set[int], source: Sector) -> list[Term]:
    """A word is judged as a whole: a part of it may leave, if it annihilates the whole sector.

    Terms that can cancel are dropped together, or not at all.
    """
    keys = [shifts(term.monomial) for term in leaving]
    idle = {key for key, term in zip(keys, leaving, strict=True) if term.word in staying}
    for key, term in zip(keys, leaving, strict=True):
        if key in idle and acts_on(moves(term.monomial), source):
            idle.remove(key)
    return [term for key, term in zip(keys, leaving, strict=True) if key not in idle]


_structure = functools.lru_cache(maxsize=64)(Structure)


def assemble(expression: Expression, source: Sector, target: Sector) -> tuple[Structure, Array]:
    """The structure, and the coefficient of each of its words."""
    terms = expression.terms or {((), ()): 0j}
    places: dict[Word, int] = {}
    words = np.array([places.setdefault(word, len(places)) for word, _ in terms])
    structure = _structure(source, target, tuple(places))
    numbers = np.array(list(terms.values()), complex) * structure.phases[words]
    symbols = [key[1] for key in terms]
    arrays = {symbol.identity: symbol.array for product in symbols for symbol in product}
    is_complex = structure.is_complex or numbers.imag.any()
    if not (is_complex or any(array.dtype.kind == "c" for array in arrays.values())):
        numbers = numbers.real
    if not np.isfinite(numbers).all():
        word = structure.words[words[np.argmin(np.isfinite(numbers))]]
        raise InputError(f"the coefficient of the term {spelled(word)} is not finite")
    coefficients: Array
    if arrays:
        numbers = numbers.astype(floating(numbers.dtype))
        picks = _picks(symbols, arrays)
        coefficients = _evaluate(len(places), list(arrays.values()), picks, numbers, words)
        _refuse_certain_leak(structure, words, numbers, symbols)
    else:
        coefficients = np.zeros(len(places), floating(numbers.dtype))
        coefficients[words] = numbers
    if structure.leaving:
        known = frozen(coefficients)
        if is_traced(known):
            return structure, nan_if(structure.leak.remains(known).any(), coefficients)
        _refuse_leak(structure, structure.leak.culprit(np.asarray(known)))
    return structure, coefficients


def products_of(symbols: Sequence[tuple[Symbol, ...]]) -> Array:
    """The value of each product of traced numbers."""
    arrays = {symbol.identity: symbol.array for product in symbols for symbol in product}
    ones = np.ones(len(symbols), floating(np.result_type(*(x.dtype for x in arrays.values()))))
    places = np.arange(len(symbols))
    return _evaluate(len(symbols), list(arrays.values()), _picks(symbols, arrays), ones, places)


def _picks(symbols: Sequence[tuple[Symbol, ...]], arrays: dict[int, Any]) -> np.ndarray:
    """Where each term's traced factors stand among all elements, their conjugates, and a 1."""
    *starts, total = np.cumsum([0, *(array.size for array in arrays.values())]).tolist()
    start = dict(zip(arrays, starts, strict=True))
    picks = np.full((len(symbols), max(map(len, symbols))), 2 * total)
    for row, product in zip(picks, symbols, strict=True):
        row[: len(product)] = [
            start[x.identity] + x.element + total * x.conjugated for x in product
        ]
    return picks.T


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(count: int, arrays: list[Array], picks: Array, numbers: Array, words: Array) -> Array:
    pool = jnp.concatenate([array.ravel().astype(numbers.dtype) for array in arrays])
    pool = jnp.concatenate([pool, pool.conj(), jnp.ones(1, pool.dtype)])
    for pick in picks:
        numbers = numbers * pool[pick]
    return jax.ops.segment_sum(numbers, words, count)


def nan_if(fault: Any, coefficients: Array) -> Array:
    return coefficients * jnp.where(fault, jnp.nan, 1).astype(coefficients.dtype)


def _refuse_certain_leak(
    structure: Structure, words: np.ndarray, numbers: np.ndarray, symbols: list[tuple[Symbol, ...]]
) -> None:
    """Terms whose traced factors are all the same cancel for any value of these, or for none."""
    of_word: dict[int, set[tuple[Symbol, ...]]] = {}
    for word, number, product in zip(words.tolist(), numbers, symbols, strict=True):
        of_word.setdefault(word, set()).update([product] if number else [])
        if any(symbol.array.ndim == 2 for symbol in product):
            of_word[word].add(())  # a traced matrix may well have zeros
    leak = structure.leak
    of_class: list[set[tuple[Symbol, ...]]] = [set() for _ in range(leak.count)]
    for word, group in zip(leak.words.tolist(), leak.classes.tolist(), strict=True):
        of_class[group] |= of_word[word]
    at_one = np.zeros(len(structure.words), numbers.dtype)
    np.add.at(at_one, words, numbers)
    certain = np.array([len(products) == 1 for products in of_class], bool)
    _refuse_leak(structure, leak.culprit(at_one, among=certain))


def _refuse_leak(structure: Structure, word: int | None) -> None:
    if word is None:
        return
    source, target = structure.sectors
    monomial = next(term.monomial for term in structure.leaving if term.word == word)
    made = -sum(band.shift * np.array(source.units[band.mode]) for band in monomial)
    wanted = np.subtract(target.totals, source.totals)
    k = int(np.argmax(made != wanted))
    name, change, needed = source.names[k], (made + 0 * wanted)[k], wanted[k]
    unit = 2 if name == "S_z" else 1
    term, changes = spelled(structure.words[word]), f"changes {name} by {change / unit:g}"
    if source == target:
        raise InputError(
            f"the term {term} leaves the sector: it {changes}, and no other term cancels that. "
            f"Use a Space that does not fix {name}, or give the other sector as into="
        )
    raise InputError(
        f"the term {term} does not lead into the sector given as into=: it {changes}, but the "
        f"sectors differ by {needed / unit:g}"
    )


def require_hermitian(structure: Structure, coefficients: Array) -> Array:
    """The same coefficients. If they are not those of a Hermitian H: an error, or NaN under jit."""
    residue, known, count = structure.asymmetry, frozen(coefficients), len(structure.words)
    if is_traced(known):  # only a term that nothing can cancel is a certain fault
        word = residue.culprit(np.ones(2 * count), count, among=np.bincount(residue.classes) == 1)
        coefficients = nan_if(residue.remains(jnp.append(known, known.conj())).any(), coefficients)
    else:
        word = residue.culprit(np.append(known, np.conj(known)), count)
    if word is not None:
        raise InputError(
            f"H is not Hermitian: the term {spelled(structure.words[word])} lacks its conjugate, "
            "or their coefficients do not match. For a term x, x + x.dag is Hermitian"
        )
    return coefficients
