"""The tables of a product with H = sum of A (x) B, where A acts left of the cut and B right of it.

Terms are collected in two parts. One has a sparse matrix on the left for each monomial on the
right. The other has a sparse matrix on the right for each diagonal monomial on the left, so it
stays within a row of the vector. Only the sparse matrices depend on the coefficients.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..base.devices import host_memory
from ..base.errors import MemoryLimitError
from .monomials import Monomial, Term, any_complex
from .sector import Half, Sector, best_cut, cut_at

_BYTES_PER_ENTRY = 64
"""While the tables are sorted."""


class Part(NamedTuple):
    """The sum over groups of a sparse matrix on one half, times a monomial on the other.

    The monomial of group 0 is the identity. Columns are configurations of the source.

    Attributes:
        starts: row i of the sparse matrices has the entries from starts[i] to starts[i + 1].
        columns, groups: of each entry. Within a row, the groups ascend.
        mixing: (entries, words); it turns the coefficients into the values of the entries.
        partners, factors: (groups, rows of the other half); each monomial's column and element.
    """

    starts: np.ndarray
    columns: np.ndarray
    groups: np.ndarray
    mixing: scipy.sparse.csr_array
    partners: np.ndarray
    factors: np.ndarray


class Tables:
    """An operator from one sector into another, as a linear function of its words' coefficients.

    Compiled code holds them as constants, and knows them by their identity.
    """

    def __init__(self, source: Sector, target: Sector, terms: list[Term], words: int) -> None:
        self.sectors, self.terms, self.words = (source, target), terms, words
        self.shape = target.size, source.size
        position, _ = best_cut(source, target)
        self.source, self.target = cut_at(source, position), cut_at(target, position)
        self.is_complex = any_complex(terms)

    @functools.cached_property
    def parts(self) -> tuple[Part, Part]:
        """The one with its sparse matrices on the left, and the one with them on the right."""
        across, within = [], []
        for term in self.terms:
            count = sum(band.mode < self.target.right.first for band in term.monomial)
            left, right = term.monomial[:count], term.monomial[count:]
            if right and not any(band.shift for band in left):
                within.append((term._replace(monomial=right), left))
            else:
                across.append((term._replace(monomial=left), right))
        lefts, rights = (self.target.left, self.source.left), (self.target.right, self.source.right)
        return self._part(across, lefts, rights), self._part(within, rights, lefts)

    @functools.cached_property
    def transposed(self) -> "Tables":
        source, target = self.sectors
        turned = functools.cache(lambda band: band.transposed(source))
        terms = [Term(word, x, tuple(map(turned, monomial))) for word, x, monomial in self.terms]
        tables = Tables(target, source, terms, self.words)
        vars(tables)["transposed"] = self
        return tables

    @functools.cached_property
    def diagonal(self) -> "Tables":
        """Those of the diagonal terms alone."""
        terms = [term for term in self.terms if not any(band.shift for band in term.monomial)]
        return Tables(*self.sectors, terms, self.words)

    def _part(
        self, terms: list[tuple[Term, Monomial]], own: tuple[Half, Half], other: tuple[Half, Half]
    ) -> Part:
        dtype = complex if self.is_complex else float
        groups: dict[Monomial, int] = {(): 0}
        for _, monomial in terms:
            groups.setdefault(monomial, len(groups))
        room = host_memory() / _BYTES_PER_ENTRY - len(groups) * other[0].size
        elements = functools.cache(lambda monomial: _elements(monomial, *own))
        keys, values, words = [np.zeros(0, int)], [np.zeros(0, dtype)], [np.zeros(0, int)]
        for term, monomial in terms:
            rows, columns, amplitudes = elements(term.monomial)
            if (room := room - len(rows)) < 0:
                raise MemoryLimitError(
                    f"the tables of {len(self.terms):,} terms on {self.shape[0]:,} states exceed "
                    f"this machine's {host_memory() / 1e9:.1f} GB: choose fewer sites or terms"
                )
            keys.append((rows * len(groups) + groups[monomial]) * own[1].size + columns)
            values.append(amplitudes * (term.number if self.is_complex else term.number.real))
            words.append(np.full(len(rows), term.word))

        key = np.concatenate(keys)
        order = np.argsort(key, kind="stable")
        firsts = np.flatnonzero(np.diff(key[order], prepend=-1))
        mixing = scipy.sparse.csr_array(
            (np.concatenate(values)[order], np.concatenate(words)[order], np.r_[firsts, len(key)]),
            shape=(len(firsts), self.words),
        )
        mixing.sum_duplicates()
        rest, columns = np.divmod(key[order[firsts]], own[1].size)
        rows, group = np.divmod(rest, len(groups))

        partners = np.zeros((len(groups), other[0].size), np.int32)
        factors = np.zeros(partners.shape, dtype)
        for g, monomial in enumerate(groups):
            places, partners[g, places], factors[g, places] = _elements(monomial, *other)
        starts = np.searchsorted(rows, np.arange(own[0].size + 1))
        return Part(starts, columns, group, mixing, partners, factors)


def _elements(
    monomial: Monomial, target: Half, source: Half
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of a monomial on one half."""
    values, keys = np.ones(target.size), target.keys
    for band in monomial:
        m, weights = band.mode - target.first, band.weights
        values = values * weights[target.levels[m]]
        if band.shift:
            k = np.arange(len(weights))
            keys = keys + (((k + band.shift) % len(k) - k) * target.strides[m])[target.levels[m]]
    rows = np.flatnonzero(values)
    columns = rows if keys is source.keys else source.find(keys[rows])
    found = columns >= 0
    return rows[found], columns[found], values[rows[found]]
