"""Operators on kept states, as sums of products of one operator for each unit.

A unit that keeps k states has k^2 operators, orthonormal under the trace over k. The first is the
identity. So each product belongs to one set of units, its support, where the others are traceless.
Operators that change a unit's number of fermions by one anticommute with those of other units.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..manybody.expression import Expression, Word
from ..manybody.site_matrices import written_out
from .cluster_heff import allowed
from .conserved import matrix_on
from .kept import Kept
from .lattice import Lattice, Name, shifted

Support: TypeAlias = tuple[Name, ...]
"""Units in ascending order, translated until the first lies in cell 0."""

_PRODUCTS_SHOWN = 3


@functools.cache
def operators(keep: int) -> np.ndarray:
    """One flattened in each row: polynomials in the number of the state, and then each |i><j|."""
    steps = np.polynomial.legendre.legvander(np.linspace(-1, 1, keep), keep - 1)
    diagonals, signs = np.linalg.qr(steps)
    diagonals, off = (diagonals * np.sign(signs.diagonal())).T, ~np.eye(keep, dtype=bool).ravel()
    rows = np.zeros((keep**2, keep**2))
    rows[:keep, ~off], rows[keep:, off] = diagonals, np.eye(off.sum())
    return rows * np.sqrt(keep)


def is_odd(unit: Kept) -> np.ndarray:
    """For each of its operators, whether it changes the parity of the fermions."""
    return (operators(unit.keep) != 0) @ (unit.odd[:, None] != unit.odd).ravel()


def rotation(unitary: np.ndarray) -> np.ndarray:
    """What a change of a unit's kept states does to the coefficients of its traceless operators."""
    rows = operators(len(unitary))[1:]
    return rows @ np.kron(unitary, unitary.conj()) @ rows.T / len(unitary)


def expanded(units: Sequence[Kept], entries: np.ndarray) -> np.ndarray:
    """From the entries of a cluster's H_eff, its coefficients, with an axis for each unit."""
    mask, keeps = allowed(units), [unit.keep for unit in units]
    matrix = np.zeros(mask.shape, entries.dtype)
    matrix[mask] = entries
    tensor = (matrix * _signs(units)).reshape(keeps * 2).transpose(_paired(len(units)))
    return along_axes(tensor, [operators(k) / k for k in keeps]).reshape(np.square(keeps))


def expanded_transpose(units: Sequence[Kept], coefficients: np.ndarray) -> np.ndarray:
    """The transpose of the linear map `expanded`."""
    mask, keeps = allowed(units), [unit.keep for unit in units]
    tensor = along_axes(coefficients, [operators(k).T / k for k in keeps])
    tensor = tensor.reshape(np.repeat(keeps, 2)).transpose(np.argsort(_paired(len(units))))
    return (tensor.reshape(mask.shape) * _signs(units))[mask]


def along_axes(tensor: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply a matrix to each leading axis. The result is flat, with any further axis first."""
    for matrix in matrices:
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.ravel()


def _paired(count: int) -> np.ndarray:
    return np.arange(2 * count).reshape(2, count).T.ravel()


def _signs(units: Sequence[Kept]) -> np.ndarray | int:
    """An odd operator of a unit passes the fermions of all units before it."""
    if not any(np.ptp(unit.odd) for unit in units):
        return 1
    digits = np.indices([unit.keep for unit in units]).reshape(len(units), -1)
    odd = np.array([unit.odd[own] for unit, own in zip(units, digits, strict=True)])
    before = odd.cumsum(axis=0) - odd
    return 1 - 2 * ((odd.T @ before + (odd * before).sum(axis=0)) % 2)


class Projector:
    """Projects terms of a lattice on the kept states, word by word and unit by unit.

    Attributes:
        turning: the parameters that change the kept states. Each array of coefficients has a row
            for its value, and then one for the derivative in each of these.
    """

    def __init__(self, lattice: Lattice, kept: Sequence[Kept]) -> None:
        self._lattice, self._kept = lattice, kept
        self.turning = sorted({k for unit in kept for k in unit.slopes})
        self._owners = {x: (u, k) for u, own in enumerate(lattice.units) for k, x in enumerate(own)}
        self._local = functools.cache(self._on_unit)

    def __call__(self, expression: Expression) -> dict[Support, np.ndarray]:
        """The coefficients on each support. Those of its translations are added to them."""
        parts: dict[Support, np.ndarray] = {}
        for (word, _), number in expression.terms.items():
            names = sorted({factor.site for factor in word})
            sites = tuple(self._lattice.sites[name[-1]] for name in names)
            for plain in written_out(
                tuple(x._replace(site=names.index(x.site)) for x in word), sites
            ):
                sign, local = self._by_units(plain, names)
                for chosen in itertools.product((False, True), repeat=len(local)):
                    part = np.eye(1 + len(self.turning), 1) * (sign * number)
                    for own, is_inside in zip(local.values(), chosen, strict=True):
                        part = _outer(part, own[:, 1:] if is_inside else own[:, :1])
                    if part.any():
                        units = list(itertools.compress(local, chosen))
                        support = tuple(shifted(x, units[0][:-1], -1) for x in units)
                        parts[support] = parts.get(support, 0) + part
        return parts

    def _by_units(self, word: Word, names: list[Name]) -> tuple[int, dict[Name, np.ndarray]]:
        """The sign of sorting a word by units, and the coefficients of what each unit gets."""
        factors: dict[Name, Word] = {}
        odd = []
        for factor in word:
            *cell, index = names[factor.site]
            u, site = self._owners[index]
            factors[*cell, u] = (*factors.get((*cell, u), ()), factor._replace(site=site))
            odd += [(*cell, u)] * (factor.name in ("c", "cdag"))
        swaps = sum(a > b for a, b in itertools.combinations(odd, 2))
        return (-1) ** swaps, {x: self._local(x[-1], factors[x]) for x in sorted(factors)}

    def _on_unit(self, u: int, word: Word) -> np.ndarray:
        unit = self._kept[u]
        matrix = matrix_on(unit.sites, Expression({(word, ()): 1 + 0j}))
        left, right = unit.vectors.conj().T @ matrix, matrix @ unit.vectors
        slopes = (unit.slopes.get(k, 0 * unit.vectors) for k in self.turning)
        blocks = [left @ unit.vectors, *(x.conj().T @ right + left @ x for x in slopes)]
        return np.reshape(blocks, (len(blocks), -1)) @ operators(unit.keep).T / unit.keep


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    product = first[:, :, None] * second[0]
    product[1:] += first[0, :, None] * second[1:, None, :]
    return product.reshape(len(product), -1)


def spelled_units(units: Support) -> str:
    return " ".join(f"({','.join(map(str, unit))})" for unit in units)


def described(keeps: Sequence[int], coefficients: np.ndarray) -> str:
    """The largest products on one support. Two kept states count as a spin 1/2."""
    sizes = abs(coefficients) / abs(coefficients).max()
    order = np.argsort(-sizes.round(6), kind="stable")[: int((sizes > 1e-6).sum())]
    texts = []
    for place in order[:_PRODUCTS_SHOWN]:
        which = np.unravel_index(place, [k**2 - 1 for k in keeps])
        names, scales = zip(*map(_named, keeps, which), strict=True)
        value = complex(coefficients[place] * np.prod(scales))
        number = f"({value:.4g})" if abs(value.imag) > 1e-6 * abs(value) else f"{value.real:.4g}"
        texts.append(" ".join([number, *names]))
    return " + ".join(texts + ["..."] * (len(order) > _PRODUCTS_SHOWN)).replace("+ -", "- ")


def _named(keep: int, traceless: int) -> tuple[str, float]:
    """The name of an operator, and the factor by which ours exceeds what has that name."""
    if keep == 2:
        return ("Sz", "Sm", "Sp")[traceless], 2**0.5 if traceless else 2
    if traceless < keep - 1:
        return f"D{traceless + 1}", 1
    i, j = divmod(int(np.argmax(operators(keep)[traceless + 1])), keep)
    return f"|{i}><{j}|", keep**0.5
