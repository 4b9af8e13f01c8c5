"""Block Lanczos, driven from Python so that the depth can follow the result."""

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, adjoint, epsilon, floating
from ..errors import InputError
from ..operators.convert import HOST_ROWS
from ..operators.model_space import ModelSpace
from ..operators.operator import HostOperator, Operator
from .basis import Basis, accumulate
from .block_chain import BlockChain
from .steps import gram, measure, next_block, rank_floor, recurrence, residual_limit, times, without

_CAREFUL_ROWS = 1024
"""Up to this size every block is orthogonalised against all others, which costs little."""


class Lanczos:
    """The growing tridiagonalisation of one H from one model space (Section III A).

    After m + 1 steps it holds the blocks of P, Q_1, ..., Q_m, and the vectors of Q_(m+1).
    """

    def __init__(self, operator: Operator, space: ModelSpace, tol: float) -> None:
        self.operator, self.space, self.tol = operator, space, tol
        self.dtype = floating(complex if space.is_complex else operator.dtype)
        self.on_host = isinstance(operator, HostOperator) or operator.size <= HOST_ROWS
        self.scale, self.width = self._probe()
        self.diagonal: list[np.ndarray] = []
        self.coupling: list[np.ndarray] = []
        self.basis = Basis()
        self.current = self.start = self._place(space.vectors(self.dtype))
        self.previous = self._place(np.zeros(self.start.shape, self.dtype))
        # A random combination of the basis: its overlap with a block measures lost orthogonality.
        self.sketch = self._place(np.zeros((operator.size, 1), self.dtype))
        self.repeat = False
        self.rank = self.states_held = space.dimension
        self.step()

    @property
    def depth(self) -> int:
        return len(self.diagonal) - 1

    @property
    def exhausted(self) -> bool:
        return self.rank == 0

    @property
    def threshold(self) -> float:
        return residual_limit(self.scale, self.width, self.tol, self.dtype)

    def advance(self, depth: int) -> None:
        while self.depth < depth and not self.exhausted:
            self.step()

    def chain(self) -> BlockChain:
        diagonal, coupling = np.array(self.diagonal), np.array(self.coupling)
        diagonal.flags.writeable = coupling.flags.writeable = False
        scale = np.asarray(self.scale or 1, diagonal.real.dtype)
        return BlockChain(
            diagonal, coupling[:-1], coupling[-1], scale, self.operator.size, None, self
        )

    def multiply(self, block: Array) -> Array:
        product = self.operator @ block
        return np.asarray(product) if self.on_host else product

    def expand(self, coefficients: np.ndarray) -> Array:
        """Vectors (n, k) from their coefficients (blocks * d, k) in the padded basis."""
        coefficients = coefficients.astype(self.dtype)
        total = self._place(np.zeros((self.operator.size, coefficients.shape[1]), self.dtype))
        for panel in self.basis.panels:
            part, coefficients = coefficients[: panel.shape[1]], coefficients[panel.shape[1] :]
            if len(part):
                total = accumulate(panel[:, : len(part)] if self.on_host else panel, part, total)
        return total

    def step(self) -> None:
        width = self.space.dimension
        last = self.coupling[-1] if self.coupling else np.zeros((width, width), self.dtype)
        signs = np.random.default_rng(self.depth + 1).choice([-1, 1], (width, 1))
        residual, self.sketch, small = recurrence(
            self.multiply(self.current),
            self.current,
            self.previous,
            last,
            self.sketch,
            signs.astype(self.dtype),
        )
        diagonal, overlaps, drift = map(np.asarray, small)
        if not np.isfinite(overlaps).all():
            raise InputError(f"the product with H gave NaN or inf at step {self.depth + 1}")
        self.scale = max(self.scale, float(np.linalg.norm(np.vstack([diagonal, last]), 2)))
        self.basis.append(self.current)
        block, coupling = self._orthonormalise(residual, overlaps, drift)
        self.previous, self.current = self.current, block
        self.diagonal.append(diagonal)
        self.coupling.append(coupling)
        self.rank = int((coupling != 0).any(axis=1).sum())
        self.states_held += self.rank

    def _orthonormalise(
        self, residual: Array, overlaps: np.ndarray, drift: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """Q_(m+1) and its coupling, by the cheapest route that is accurate for this block."""
        squares = np.linalg.eigvalsh(overlaps[: self.rank, : self.rank])
        weakest = np.sqrt(max(squares[0], 0))
        # Once one block is reorthogonalised the next must be, or it inherits the older error.
        lost = np.abs(drift).max() > weakest * min(self.tol / 10, epsilon(self.dtype) ** 0.5)
        fully = self.repeat or lost or self.operator.size <= _CAREFUL_ROWS
        self.repeat = bool(lost and not self.repeat)
        easy = squares[-1] < 64 * squares[0] and weakest > 1e-3 * self.scale
        if not easy or self.operator.size <= _CAREFUL_ROWS:
            fully = fully or weakest <= 1e-3 * self.width
            floor = rank_floor(self.scale, self.width, self.tol, self.dtype)
            project = self.basis.project if fully else self._project_locally
            block, coupling = next_block(residual, [project] * 3, floor)
            return block, np.asarray(coupling)
        if fully:
            residual = self.basis.project(residual)
            overlaps = np.asarray(gram(residual, residual))
        squares, axes = np.linalg.eigh(overlaps[: self.rank, : self.rank])
        lengths, axes = np.sqrt(squares[::-1]), axes[:, ::-1]
        padding = (0, len(overlaps) - self.rank)
        coupling = np.pad(lengths[:, None] * adjoint(axes), padding)
        return times(residual, np.pad(axes / lengths, padding)), coupling

    def _project_locally(self, block: Array) -> Array:
        return without(without(block, self.previous), self.current)

    def _place(self, array: np.ndarray) -> Array:
        return array if self.on_host else jnp.asarray(array)

    def _probe(self) -> tuple[float, float]:
        """The size of H and the width of its spectrum. A matrix-free H shows its faults here."""
        shape = (self.operator.size, max(self.space.dimension, 2))
        random = np.random.default_rng(1)
        vectors = random.uniform(-1, 1, shape).astype(self.dtype)
        probe = self._place(vectors)
        try:
            product = self.multiply(probe)
            np.asarray(product[:1])
        except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                "this Operator's apply closes over a traced value: pass it through params"
            ) from error
        with np.errstate(all="ignore"):
            largest, norm, width, defect = map(float, measure(product, probe))
        if not np.isfinite(largest):
            raise InputError("the product with H gave NaN or inf")
        limit = float(np.finfo(self.dtype).max) ** 0.25
        if largest and not 1 / limit < largest < limit:
            raise InputError(
                f"the elements of H are of size {largest:.1e}, whose powers leave the range of "
                f"{self.dtype}: rescale H to another unit"
            )
        if defect > max(1e-10, 1e3 * epsilon(self.dtype)) * norm:
            raise InputError(
                f"H is not Hermitian: <x|H|y> and <y|H|x>* differ by {defect / norm:.1e} "
                "(relative) for random vectors"
            )
        return norm, width
