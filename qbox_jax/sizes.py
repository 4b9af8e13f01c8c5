"""Every size at which the package changes its method, with the reason.

Results do not depend on these beyond their tolerance. Times are those of two CPU cores.
"""

DENSE_ROWS = 1_024
"""Up to this size H is diagonalised: that takes 0.2 s, and sees every level."""

LARGEST_DENSE_ROWS = 4_096
"""Up to this size H is diagonalised if no iteration resolves its levels: 10 s or more."""

HOST_ROWS = 16_384
"""Up to this size vectors and sparse products stay in NumPy, which ends before JAX has compiled."""

HOST_DENSE_ROWS = 2_048
"""The same for the product with a dense matrix."""

REORTHOGONALISED_ROWS = 1_024
"""Up to this size Lanczos orthogonalises every block against all others, which costs little."""

CHAIN_STATES = 12_000
"""The most states of a chain that are diagonalised by default: a minute, and 3 GB."""

DENSE_CHAIN_STATES = 400
"""Up to so many states a dense `eigh` of a chain is faster than banded inverse iteration."""

SAVED_BASIS_BYTES = 2**25
"""A Krylov basis of up to this size is saved with its chain, which then grows as before."""

HOST_PANEL_BYTES = 2**24
"""NumPy joins Krylov blocks into panels of up to this size, so that a projection is few calls."""

UNROLLED_COLUMNS = 8
"""XLA fuses a product with so few columns into its neighbours, if it is written out."""

SPARSE_LANES = 4
"""On a CPU, JAX's sparse product is fast for multiples of four vectors, and SciPy's below four."""

GATHERED_COLUMNS = 4
"""A product on a mesh may need whole vectors on every device: so many at a time."""

DEFAULT_MEMORY = 2.5e9
"""The bytes that a run on a host takes without being asked, unless it cannot do with less."""

TRACED_DENSE_ROWS = 2_048
"""Under jit no solver can hand over, so a dense matrix of up to this size is diagonalised."""

WIDE_BLOCK = 32
"""From so many states on, Davidson's time goes into products of matrices, on all BLAS threads."""

DAVIDSON_BLOCKS = (6, 4)
"""The blocks in Davidson's basis, if narrow and if wide. More save too few steps for their cost."""

STALLED_STATES = 600
"""A chain of so many states that is still far from converged gives way to a factorisation."""

FACTOR_ENTRIES = 1e8
"""The largest factors that ``solver="auto"`` asks for: about a minute, and 1.2 GB."""
