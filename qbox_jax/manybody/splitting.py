"""An H split into the sectors of those of its symmetries that keep a model space."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arrays import adjoint
from ..base.errors import InputError
from ..base.sizes import DENSE_ROWS
from ..operators.model_space import ModelSpace
from .expression import Expression
from .operator import SpaceOperator
from .space import Space
from .subgroup import Numbers, abelian_generators, equivalent_sectors
from .symmetric.group import group_of
from .symmetric.orbits import strips
from .symmetric.symmetry import Symmetry, checked_symmetries
from .term_graph import Element, TermGraph, flips

_WATCHED_ROWS = 16


class Splitting:
    """The values of H and of the model space must be known.

    Args:
        leak: how far a symmetry may move a unit vector out of a model space of vectors.

    Attributes:
        real: whether complex conjugation keeps H and the model space.
        hopping: the largest term off the diagonal. Phases may cancel it, but not its rounding.
        symmetries: independent generators of an abelian group. There may be none.
        classes: its sectors. Those of one class have the same levels.
    """

    def __init__(self, H: SpaceOperator[Space], model: ModelSpace | None, leak: float) -> None:
        self._space, self._leak = H.space, leak
        self._model = None if model is None else np.asarray(model.data)
        self.real = H.dtype.kind != "c" and (model is None or model.data.dtype.kind != "c")
        sizes = np.abs(H.params) * H._structure.sizes
        self.hopping = float(sizes[H._structure.off_diagonal.words].max(initial=0))
        numbers = (np.asarray(H.params) / H._structure.phases).tolist()
        terms = zip(H._structure.words, numbers, strict=True)
        self._expression = Expression({(word, ()): complex(x) for word, x in terms if x})
        rows = self._model if self._model is not None and self._model.ndim == 1 else None
        self._levels = None if rows is None else H.space._levels(rows)
        graph = TermGraph(
            H.space.sites,
            self._expression,
            vanishing=[sign * (x - value) for x, value in H.space.constraints for sign in (1, -1)],
            states=self._levels,
            flip=_allows_flip(H.space),
        )
        keeps = functools.cache(self._keeps_vectors)
        self._generators = abelian_generators(graph, keeps)
        self.symmetries = tuple(map(_symmetry, self._generators))
        self.classes = (
            equivalent_sectors(graph, self._generators, keeps, self.real) if self.symmetries else []
        )

    def sector(self, numbers: Numbers) -> Space:
        space, symmetries = self._space, map(_symmetry, self._generators, numbers)
        return Space(
            space.sites,
            sz=space.sz,
            particles=space.particles,
            symmetries=symmetries,
            constraints=space.constraints,
        )

    def embedding(self, sector: Space) -> scipy.sparse.csr_array:
        """The states of a sector as columns in the space of H, which may have constraints."""
        if self._space._allowed is None:
            return sector._orbits.embedding
        return sector._orbits.embedding_in(self._space._orbits)

    def operator(self, sector: Space) -> Any:
        """H in a sector. In a small one it may cancel to rounding, so it is made Hermitian."""
        H = sector.operator(self._expression)
        if sector.size > DENSE_ROWS:
            return H
        matrix = H.to_sparse()
        return (matrix + matrix.T.conj()) / 2

    def model_space(self, sector: Space) -> np.ndarray | None:
        """The part of the model space in a sector, as rows or as vectors. It may be empty."""
        if self._levels is not None:
            rows = np.unique(sector._rows(self._levels))
            return rows[rows >= 0]
        return None if self._model is None else self.part(sector, self._model, 1 / 2)

    def part(self, sector: Space, vectors: np.ndarray, weight: float) -> np.ndarray:
        """Orthonormal, for the combinations of vectors that have this weight in a sector."""
        inside = self.embedding(sector).T.conj() @ vectors
        weights, axes = np.linalg.eigh(adjoint(inside) @ inside)
        return inside @ (axes[:, weights > weight] / weights[weights > weight] ** 0.5)

    def moved(self, element: Element, vectors: np.ndarray) -> np.ndarray:
        """A symmetry applied to columns in the space of H."""
        sources, signs = _signed_permutation(self._space, element)
        return vectors[sources] * signs[:, None]

    def _keeps_vectors(self, element: Element) -> bool:
        """A model space of rows is part of the graph, so only one of vectors is tested."""
        if (model := self._model) is None or model.ndim == 1:
            return True
        lengths, rows = self._largest_rows
        if abs(lengths[_images(self._space, element, rows)[0]] - lengths[rows]).max() > self._leak:
            return False
        mixing = np.random.default_rng(0).normal(size=(model.shape[1], 2))
        moved = self.moved(element, model @ (mixing / np.linalg.norm(mixing)))
        return bool(np.linalg.norm(moved - model @ (adjoint(model) @ moved)) <= self._leak)

    @functools.cached_property
    def _largest_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The length of each row of the vectors, and a few rows that most moves would spoil."""
        assert self._model is not None
        lengths = np.linalg.norm(self._model, axis=1)
        return lengths, np.argsort(-lengths)[:_WATCHED_ROWS]


def _allows_flip(space: Space) -> bool:
    try:
        checked_symmetries([Symmetry(flip=True)], space.sites, space.sz, space.particles)
    except InputError:
        return False
    return True


def _symmetry(element: Element, sector: int = 0) -> Symmetry:
    images = element[:-2]
    moves = images != tuple(range(len(images)))
    return Symmetry(images if moves else None, sector=sector, flip=flips(element))


def _images(space: Space, element: Element, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows to which a symmetry takes these, and the signs of fermions on the way."""
    group, levels = group_of(space.sites, (_symmetry(element),)), space._levels(rows)
    (place,) = group.generators
    signs = group.roots[group.phases(levels, np.full(len(rows), place))]
    return space._rows(group.moved(levels, place)), signs.real.astype(np.int8)


@functools.lru_cache(maxsize=4)
def _signed_permutation(space: Space, element: Element) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the one that a symmetry takes to it, and the sign."""
    sources: Any = np.empty(space.size, np.min_scalar_type(space.size))
    signs = np.empty(space.size, np.int8)
    for strip in strips(space.size, len(space._modes)):
        images, own = _images(space, element, rows := np.arange(strip.start, strip.stop))
        sources[images], signs[images] = rows, own
    return sources, signs
