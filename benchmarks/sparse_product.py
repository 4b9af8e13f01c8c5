"""Ways to multiply a sparse matrix, the Heisenberg ring of 22 sites, with a block of vectors."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import best, describe_machine, once, print_table
from jax.experimental import sparse

import qbox_jax as qj
from qbox_jax.operators.convert import as_operator
from qbox_jax.operators.sparse import compressed_operator, padded_operator

WIDTHS = 1, 2, 3, 4, 6, 8


def rows() -> Iterator[list[str]]:
    model = qj.models.heisenberg(qj.models.ring(22))
    matrix, compiled = model.to_sparse(), jax.jit(lambda H, block: H @ block)
    methods: dict[str, Any] = {
        "SciPy CSR": lambda block: matrix @ np.asarray(block),
        "JAX BCOO": functools.partial(compiled, sparse.BCOO.from_scipy_sparse(matrix)),
        "JAX BCSR": functools.partial(compiled, sparse.BCSR.from_scipy_sparse(matrix)),
        "the model, matrix-free": model.__matmul__,
        "qbox-jax, sparse input": as_operator(matrix).__matmul__,
        "the same, as on an accelerator or under jit": as_operator(matrix, host=False).__matmul__,
    }
    blocks = [jnp.asarray(np.random.default_rng(0).random((model.size, k))) for k in WIDTHS]
    for name, product in methods.items():
        times = [best(functools.partial(product, block), 5, 3) for block in blocks]
        yield [name, *(f"{1e3 * seconds:.0f}" for seconds in times)]


def conversions() -> Iterator[list[str]]:
    matrix = qj.models.heisenberg(qj.models.ring(22)).to_sparse()
    for name, convert in ("compressed rows", compressed_operator), ("padded rows", padded_operator):
        seconds, operator = once(functools.partial(convert, matrix))
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(operator))
        yield [name, f"{1e3 * seconds:.0f}", f"{size / 1e6:.0f}"]


if __name__ == "__main__":
    describe_machine()
    print_table(["ms for so many vectors", *map(str, WIDTHS)], rows())
    print_table(["form", "ms to make", "MB"], conversions())
