"""The product of a table with a block of vectors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.arrays import Array
from ..dispatch import Product
from .table import Table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Entries:
    starts: Array
    columns: Array
    codes: Array
    longest: int = dataclasses.field(metadata={"static": True})


def _in_jax(block: Array, values: Array, entries: _Entries) -> Array:
    """A loop over the first entries of all rows, then the second ones, and so on."""
    starts, columns, codes = lax.optimization_barrier(
        (entries.starts, entries.columns, entries.codes)
    )

    def add(total: Array, slot: Array) -> tuple[Array, None]:
        places = starts[:-1] + slot
        column, code = (x.at[places].get(mode="clip") for x in (columns, codes))
        terms = values[code.astype(np.int32), None] * block[column]
        return total + jnp.where((places < starts[1:])[:, None], terms, 0), None

    total = jnp.zeros((len(starts) - 1, block.shape[1]), block.dtype)
    # Reverse mode gathers again, rather than keeping a copy of the block for every slot.
    return lax.scan(jax.checkpoint(add, prevent_cse=False), total, jnp.arange(entries.longest))[0]


_PRODUCT = Product("coded", _in_jax, None, ())


def multiply(table: Table, values: Array, block: Array) -> Array:
    """From shape (columns, k) to (rows, k). The values are those of the codes."""
    rows = len(table.starts) - 1
    if not len(table.columns):
        return (np if isinstance(block, np.ndarray) else jnp).zeros(
            (rows, block.shape[1]), block.dtype
        )
    entries = _Entries(*table[:3], int(np.diff(table.starts).max()))
    return _PRODUCT(block, values.astype(block.dtype), entries, rows)
