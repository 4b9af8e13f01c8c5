"""The part of an operator that leads from one sector into another, and whether that is all of it.

Between sectors with the characters chi and chi', an operator acts as the average of
conj(chi'(g)) chi(g) g O g^-1 over the elements g that both groups have. The average has one
coefficient for each orbit of monomials.
"""

import functools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ...base.arrays import Array, epsilon, frozen, is_traced
from ...base.errors import InputError
from ..assembly import Structure, nan_if
from ..cancellation import Residue
from ..expression import spelled
from ..monomials import Band, Monomial, Term
from ..sector import Sector
from ..sites import Spin
from .group import Group, root
from .moves import Mover

Sum: TypeAlias = list[tuple[complex, Monomial]]


class Average:
    """The terms of a structure, collected into orbits.

    Attributes:
        symmetries: those over whose products it is taken.
        orbits: each is a sum of monomials.
        mixing: (orbits, words); it turns the coefficients of the words into those of the orbits.
    """

    def __init__(self, structure: Structure, source: Group, target: Group) -> None:
        self.structure, self._mover = structure, Mover(structure.sectors[0], source)
        self.symmetries = target.shared_with(source)
        self._elements = [source.place(x) for x in self.symmetries]
        self._turns = [
            (source.turn(source.place(x)), target.turn(target.place(x))) for x in self.symmetries
        ]
        self._moved = functools.cache(self._mover.moved)
        self._bare = []
        for word, number, monomial in structure.terms:
            scale, bare = self._mover.toggled(monomial)
            self._bare.append(Term(word, number * scale, bare))

        self.orbits: list[Sum] = []
        shares: dict[Monomial, tuple[int, complex]] = {}
        for term in self._bare:
            if term.monomial not in shares:
                shares |= self._add_orbit(term.monomial)
        kept = [(*shares[x.monomial], x) for x in self._bare if shares[x.monomial][1]]
        numbers = np.array([share * term.number for _, share, term in kept], complex)
        places = np.array([(orbit, term.word) for orbit, _, term in kept], int).reshape(-1, 2)
        self.mixing = scipy.sparse.csr_array(
            (numbers if numbers.imag.any() else numbers.real, tuple(places.T)),
            shape=(len(self.orbits), len(structure.words)),
        )

    def _add_orbit(self, first: Monomial) -> dict[Monomial, tuple[int, complex]]:
        """For each member, the orbit's number and its share in it: 0 if the average vanishes."""
        factors, pending, vanishes = {first: 1 + 0j}, [first], False
        steps = [root(source - target) for source, target in self._turns]
        for monomial in pending:
            for element, step in zip(self._elements, steps, strict=True):
                number, image = self._moved(monomial, element)
                factor = factors[monomial] * step * number
                if image not in factors:
                    factors[image] = factor
                    pending.append(image)
                vanishes |= abs(factors[image] - factor) > 1e-10
        if vanishes:
            return dict.fromkeys(factors, (0, 0j))
        strung = ((factor, *self._mover.toggled(bare)) for bare, factor in factors.items())
        self.orbits.append([(factor * scale, monomial) for factor, scale, monomial in strung])
        return {bare: (len(self.orbits) - 1, 1 / (len(factors) * x)) for bare, x in factors.items()}

    @functools.cached_property
    def _changes(self) -> list[Residue]:
        """Of O - g O g^-1, for each generator."""
        residues = []
        for symmetry, element in zip(self.symmetries, self._elements, strict=True):
            terms = list(self._bare)
            for word, number, bare in self._bare:
                scale, image = self._moved(bare, element)
                terms.append(Term(word, -number * scale, image))
            for field in _vanishing_fields(self.structure.sectors[0]) if symmetry.flip else ():
                terms += _less(field, terms)
            residues.append(Residue(terms, self.structure.sizes))
        return residues

    def require_invariant(self, coefficients: Array) -> Array:
        """The same coefficients. If the sum lacks a symmetry: an error, or NaN under jit."""
        known = frozen(coefficients)
        for symmetry, change in zip(self.symmetries, self._changes, strict=True):
            if is_traced(known):
                coefficients = nan_if(change.remains(known).any(), coefficients)
            elif change.remains(np.asarray(known)).any():
                word = self.structure.words[self._culprit(np.asarray(known), change)]
                raise InputError(
                    f"the term {spelled(word)} breaks the symmetry {symmetry}: its image is "
                    "missing from the sum, or has another coefficient. Leave that symmetry out. "
                    "For the part of an observable that stays in the sector, give into=space"
                )
        return coefficients

    def _culprit(self, coefficients: np.ndarray, change: Residue) -> int:
        """Among the words that do not cancel, the one that is farthest from its orbit's average."""
        totals, mixing = self._totals(coefficients), self.mixing
        for value, orbit in zip(mixing @ coefficients, self.orbits, strict=True):
            for number, monomial in orbit:
                scale, bare = self._mover.toggled(monomial)
                totals[bare] = totals.get(bare, 0) - value * number * scale
        suspects = set(change.words[change.remains(coefficients)[change.classes]].tolist())
        terms = [x for x in self._bare if x.word in suspects and coefficients[x.word]]
        return max(terms, key=lambda term: abs(totals[term.monomial])).word

    def require_arrival(self, coefficients: Array) -> None:
        """Refuse an operator with quantum numbers of its own, which lead into another sector."""
        if is_traced(known := frozen(coefficients)):
            return
        totals = self._totals(known := np.asarray(known))
        norm, rounding = sum(abs(x) ** 2 for x in totals.values()), 1e4 * epsilon(known.dtype)
        if norm <= (rounding * (abs(known) * self.structure.sizes).max()) ** 2:
            return
        faults = []
        for symmetry, element, (source, target) in zip(
            self.symmetries, self._elements, self._turns, strict=True
        ):
            images = ((x, *self._moved(bare, element)) for bare, x in totals.items())
            overlap = sum(x * y * np.conj(totals.get(image, 0)) for x, y, image in images) / norm
            if abs(overlap) < 1 - rounding:
                return
            reached = round((source - np.angle(overlap) / (2 * np.pi)) * symmetry.order)
            if (reached := reached % symmetry.order) != (wanted := target * symmetry.order):
                faults.append(f"the sector {reached} of {symmetry}, not into the sector {wanted}")
        if faults:
            raise InputError(
                f"this operator does not lead into the sector given as into=: it leads into "
                f"{faults[0]}. For a translation, the sum of exp(i q x) O(x) adds q to the momentum"
            )

    def _totals(self, coefficients: np.ndarray) -> dict[Monomial, complex]:
        totals: dict[Monomial, complex] = {}
        for word, number, bare in self._bare:
            totals[bare] = totals.get(bare, 0) + number * complex(coefficients[word])
        return totals


def _vanishing_fields(sector: Sector) -> Iterator[list[Band]]:
    """Sums of Sz that are zero in a sector with a flip, and so keep it though they change sign."""
    spins: list[Band] = []
    fermions: list[Band] = []
    for m, mode in enumerate(sector.modes):
        if mode.spin or isinstance(sector.sites[mode.site], Spin):
            weights = np.arange(mode.dimension) - (mode.dimension - 1) / 2 + 0j
            weights *= {"up": 0.5, "down": -0.5, None: 1}[mode.spin]
            (fermions if mode.spin else spins).append(Band(m, 0, weights.tobytes()))
    if fixes_both := any("up particles" in name for name in sector.names):
        yield fermions
    if "S_z" in sector.names and (rest := spins if fixes_both else spins + fermions):
        yield rest


def _less(field: list[Band], terms: list[Term]) -> list[Term]:
    """Terms that take this field out of a sum. Its strength is read from its first mode."""
    first, strengths = field[0], dict[int, complex]()
    for word, number, monomial in terms:
        if any(x.mode == first.mode for x in monomial) and not any(x.shift for x in monomial):
            for band in monomial:
                own = band.mode == first.mode
                number *= band.weights @ first.weights if own else band.weights.mean()
            strengths[word] = strengths.get(word, 0) + number / (first.weights @ first.weights)
    return [Term(word, -x, (band,)) for word, x in strengths.items() if x for band in field]
