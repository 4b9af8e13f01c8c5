"""Limits on size, checked before memory is set aside for what a file claims to hold."""

from ..base.errors import InputError

MAX_ROWS = 500_000_000
MAX_ENTRIES = 10_000_000_000
MAX_BYTES = 256 * 10**9

# Compressed data may grow by MAX_RATIO, or to an allowance if that is more. A gzip stream does not
# state its size, so its allowance is spent before it can be refused, and has to be the smaller.
MAX_RATIO = 200
GZIP_ALLOWANCE = 250 * 10**6
ARRAY_ALLOWANCE = 10**9


def check_shape(shape: tuple[int, ...], entries: int = 0) -> None:
    """Refuse a shape that is no matrix or vector, is empty, or is too large."""
    if len(shape) > 2:
        raise InputError(f"the array has shape {shape}; a matrix has two axes")
    if min(shape, default=1) < 1:
        raise InputError(f"the array is empty: its shape is {shape}")
    if max(shape, default=1) > MAX_ROWS:
        raise InputError(f"the shape {shape} is beyond the limit of {MAX_ROWS:,} rows or columns")
    if entries > MAX_ENTRIES:
        raise InputError(f"{entries:,} entries are beyond the limit of {MAX_ENTRIES:,}")


def check_expansion(packed: int, unpacked: int, allowance: int = ARRAY_ALLOWANCE) -> None:
    """Refuse `packed` bytes that expand to `unpacked` bytes, if that is out of proportion."""
    limit = min(max(allowance, MAX_RATIO * packed), MAX_BYTES)
    if unpacked > limit:
        raise InputError(
            f"the compressed data expand beyond the limit of {limit // 10**6:,} MB; "
            "if they are genuine, store them uncompressed or as a sparse matrix"
        )
