"""The fit of named terms, with all their translations, to the terms of an effective lattice.

It is a least-squares fit that takes the terms on most units first. A ring permutation, say, holds
two-spin terms on all its bonds. Its coefficient comes from the four-spin part alone, and so does
not depend on which of those bonds are named.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from ..base.errors import InputError
from ..manybody.expression import Expression
from .lattice import Lattice, dimension_of
from .products import Projector, Support

_ROUNDING = 1e-11
"""A part of a term that is smaller than this, beside the coefficients of its words, is none."""
_INDEPENDENT = 1e-7


class NamedTerms:
    """The linear map from the coefficients of products to the couplings, and then the constant.

    Attributes:
        supports: for each name, where its term acts.
        hermitian: whether all terms are, so that the couplings are real.
        functionals: for each support, shape (names + 1, products).
    """

    def __init__(self, lattice: Lattice, project: Projector, terms: Mapping[Any, Any]) -> None:
        _check(lattice, terms)
        self._names = list(terms)
        parts = [_projected(project, name, term) for name, term in terms.items()]
        adjoints = (_projected(project, name, term.dag) for name, term in terms.items())
        self.hermitian = all(map(_same, parts, adjoints))
        self.supports = {name: list(own) for name, own in zip(terms, parts, strict=True)}
        parts.append({(): np.eye(1 + len(project.turning), 1)})
        # A term and its translation are one term, and get one value.
        first = [next(k for k, x in enumerate(parts) if _same(x, own)) for own in parts]
        self._distinct, self._copies = np.unique(first, return_inverse=True)
        widths = {support: x.shape[1] for own in parts for support, x in own.items()}
        ends = np.cumsum(list(widths.values())).tolist()
        self._rows = {x: slice(end - widths[x], end) for x, end in zip(widths, ends, strict=True)}
        design = np.zeros((1 + len(project.turning), ends[-1], len(self._distinct)), complex)
        for column, k in enumerate(self._distinct):
            for support, part in parts[k].items():
                design[:, self._rows[support], column] = part
        self._design = design if design.imag.any() else design.real
        self._tests = self._test_vectors(np.repeat(list(map(len, widths)), list(widths.values())))
        self._inverse = np.linalg.inv(self._tests[0].conj().T @ self._design[0])
        whole = (self._inverse @ self._tests[0].conj().T)[self._copies]
        self.functionals = {support: whole[:, rows] for support, rows in self._rows.items()}

    def values(self, totals: Mapping[Support, np.ndarray]) -> np.ndarray:
        """Shape (sizes, names + 1)."""
        return np.sum([totals[x] @ own.T for x, own in self.functionals.items()], axis=0)

    def remainders(self, totals: Mapping[Support, np.ndarray]) -> dict[Support, np.ndarray]:
        """What the named terms leave on their own supports, at the largest size."""
        fitted = self._design[0] @ self.values(totals)[-1, self._distinct]
        return {support: totals[support][-1] - fitted[rows] for support, rows in self._rows.items()}

    def turned(self, totals: Mapping[Support, np.ndarray]) -> np.ndarray:
        """How the values change since the kept states do: shape (parameters, sizes, names + 1)."""
        values = self.values(totals)[:, self._distinct].T
        left = np.hstack([totals[support] for support in self._rows]).T - self._design[0] @ values
        change = (
            self._tests[1:].conj().mT @ left - self._tests[0].conj().T @ self._design[1:] @ values
        )
        return (self._inverse @ change)[:, self._copies].mT

    def _test_vectors(self, levels: np.ndarray) -> np.ndarray:
        """What the remainder is orthogonal to: of each term, the new part on most units."""
        scales = np.linalg.norm(self._design[0] * (levels > 0)[:, None], axis=0)
        columns = self._design / np.where(scales, scales, 1)
        mixtures, tests = np.eye(columns.shape[2]), []
        for level in np.unique(levels)[::-1]:
            if not mixtures.size:
                break
            part = columns * (levels == level)[:, None]
            triangle, order = scipy.linalg.qr(part[0, levels == level], mode="r", pivoting=True)
            new, rest = np.split(order, [(abs(triangle.diagonal()) > _INDEPENDENT).sum()])
            if level == 0 and len(rest):  # only the identity may be left
                self._refuse(mixtures[:, 0])
            tests.append(part[..., new])
            inverse = np.linalg.pinv(part[0][:, new])
            shares = inverse @ part[0][:, rest]
            slopes = inverse @ (part[1:, :, rest] - part[1:, :, new] @ shares)
            before, columns = columns[0][:, new], columns[..., rest] - columns[..., new] @ shares
            columns[1:] -= before @ slopes
            mixtures = (mixtures[:, rest] - mixtures[:, new] @ shares)[:, np.argsort(rest)]
            columns = columns[..., np.argsort(rest)]
        return np.concatenate(tests, axis=2)

    def _refuse(self, mixture: np.ndarray) -> None:
        names = [repr(self._names[k]) for k in self._distinct[abs(mixture) > 1e-4]]
        raise InputError(
            f"on the kept states, the terms {' and '.join(names)} and their translations are "
            "linearly dependent, so their couplings cannot be told apart: leave one out"
        )


def _check(lattice: Lattice, terms: Any) -> None:
    if not isinstance(terms, Mapping):
        raise InputError(f"couplings takes {{name: expression}}, not {type(terms).__name__}")
    for name, term in terms.items():
        try:
            dimension = dimension_of(term, lattice.sites)
        except InputError as error:
            raise InputError(f"{name!r} is no term of this lattice: {error}") from None
        if dimension != lattice.dimension:
            raise InputError(
                f"the sites of {name!r} have {dimension} coordinates before their index, but those "
                f"of the lattice have {lattice.dimension}"
            )
        if any(symbols for _, symbols in term.terms):
            raise InputError(f"the term {name!r} has a traced number: scale its coupling instead")


def _projected(project: Projector, name: Any, term: Expression) -> dict[Support, np.ndarray]:
    floor = _ROUNDING * sum(map(abs, term.terms.values()))
    parts = {x: own for x, own in project(term).items() if not x or abs(own[0]).max() > floor}
    if not any(parts):
        constant = abs(parts[()][0, 0]) > floor if parts else False
        fault = "is a constant" if constant else "vanishes"
        raise InputError(
            f"with its translations, the term {name!r} {fault} on the kept states, so it has no "
            "coupling: leave it out, or keep more states"
        )
    return parts


def _same(first: dict[Support, np.ndarray], second: dict[Support, np.ndarray]) -> bool:
    floor = _ROUNDING * max(abs(own[0]).max() for own in first.values())
    return first.keys() == second.keys() and all(
        abs(own[0] - second[x][0]).max() <= floor for x, own in first.items()
    )
