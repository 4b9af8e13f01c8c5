"""The main sizes at which the package changes its method or stops, each with its reason.

Most choose between methods that agree to their tolerance. Others are limits, beyond which a call
is refused or its result is flagged. A size that one module alone needs may stand in that module.
Times are rough, and are those of two CPU cores.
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

RESOLVENT_DEPTH = 20_000
"""A resolvent diagonalises nothing, so by default its chain may be this deep: enough for a width
of 1/2000 of the spectrum's."""

TRACED_RESOLVENT_DEPTH = 4_096
"""The same under jit, where every energy pays for the whole depth, used or not."""

TRACED_RESOLVENT_STATES = 2_048
"""The default for the states of that chain if it is differentiated, and so diagonalised: 2 s."""

DENSE_CHAIN_STATES = 400
"""Up to so many states a dense `eigh` of a chain is faster than banded inverse iteration."""

SAVED_BASIS_BYTES = 2**25
"""A Krylov basis of up to this size is saved with its chain, which then grows as before."""

HOST_PANEL_BYTES = 2**24
"""NumPy joins Krylov blocks into panels of up to this size, so that a projection is few calls."""

UNROLLED_COLUMNS = 8
"""XLA fuses a product with so few columns into its neighbours, if it is written out."""

KERNEL_COLUMNS = 8
"""The widest result of the kernel's arithmetic on blocks: each width is compiled separately."""

KERNEL_INPUT_COLUMNS = 32
"""The widest block that it reads. Wider ones are left to BLAS; this size is not timed."""

GRAM_ROWS = 1_024
"""BLAS multiplies narrow blocks of so few rows without copying them first, three times as fast."""

SPARSE_LANES = 4
"""On a CPU, JAX's own sparse product is fast for multiples of four vectors."""

PADDING_FACTOR = 2
"""Sparse rows are padded to the longest if that at most doubles the entries: it saves a scatter."""

OVERFLOW_COST = 3
"""Otherwise the width is the length that one row in so many reaches. This is the assumed cost of a
scattered entry, in padded ones; it is not timed on an accelerator."""

FUSED_SLOTS = 8
"""So many entries of each padded row share one pass over the block. On a CPU 16 are slower."""

USABLE_MEMORY = 0.8
"""The part of a device's memory that a run may plan with. The rest is for temporaries and the
caller. On an accelerator it is also the default limit, since JAX reserves that memory anyway."""

GATHERED_COLUMNS = 4
"""A product on a mesh may need whole vectors on every device: so many at a time."""

UNREPORTED_MEMORY = 4e9
"""What an accelerator is taken to have if it does not say: as much as a small card."""

DEFAULT_MEMORY = 2.5e9
"""The bytes that a run on a host takes without being asked, unless it cannot do with less."""

TRACED_DENSE_ROWS = 2_048
"""Under jit a dense matrix of up to this size is diagonalised: an iteration compiles for longer."""

WIDE_BLOCK = 32
"""From so many states on, Davidson's time goes into products of matrices, on all BLAS threads."""

DAVIDSON_BLOCKS = (10, 4)
"""The blocks in Davidson's basis, if narrow and if wide. More save too few steps for their cost."""

NEARBY_SHARE = 1 / 4
"""The most rows, as a share of all, in which Davidson makes its start. More cost too much."""

TRAIL_POINTS = 8
"""The points of a followed sweep from which Davidson makes its start. More gain no digit."""

STALLED_STATES = 600
"""A chain of so many states that is still far from converged gives way to a factorisation,
or to Davidson if the diagonal dominates."""

STRIP_ENTRIES = 2**25
"""The table of a symmetry sector is built in strips of at most about so many entries: 200 MB."""

TABLES_SHARE = 1 / 2
"""The part of the host's memory for such tables. Further strips are rebuilt in each product."""

IDLE_TABLES_SHARE = 1 / 16
"""The part of it for the tables of earlier operators, which other couplings may use again."""

PLAIN_ROW_ENTRIES = 64
"""With fewer terms on a row of such a table, its product counts as that of a sparse matrix."""

STORED_MODEL_ROWS = 50_000
"""Up to this size a model is stored for a factorisation. Beyond it the factors are too large."""

FACTOR_ENTRIES = 1e8
"""The largest factors that ``solver="auto"`` asks for: about a minute, and 1.2 GB."""

CHEAP_FACTOR_ENTRIES = 5e5
"""With factors this small, a count of the levels takes some 30 ms, and is always made."""

THIN_FACTORS = 5
"""Factors with at most so many times the entries of H are cheap too, however large H is."""

ROOT_TERMS = 160
"""The longest series for the root of a sparse overlap: a condition number of about 60. Beyond it a
Cholesky factor is taken to cost less."""

TRACED_ROOT_TERMS = 256
"""The length of that series under jit, of which reverse mode holds a block for each term."""

LONGEST_ROOT_TERMS = 8_192
"""Its greatest length where no factor will do: a condition number of about 1e5."""

ROOT_COLUMNS = 8
"""The series is summed for so many vectors at a time. Fewer cost more each."""

SEARCH_STEPS = 20_000
"""The most steps of a search for a missed level: enough for a gap of 1e-6 of the spectrum."""

WIDEST_BLOCK = 256
"""A restarted solver stops widening its random block here. Wider ones cost as much as `eigh`."""

# The boxes. d is the dimension of the model space. A chunk is the energies that one pass of a
# compiled loop takes. The choices for a CPU are timed. Those for an accelerator follow from its
# memory, and are not timed.

UNCHECKED_BYTES = 2**24
"""Smaller results fit anywhere, and take less time than asking how much memory there is."""
STABLE_SWEEP_COST = 10
"""The cost of the sweep that pivots between blocks, in continued fractions."""
COMPILE_SECONDS = 1.0
"""What a recursion takes to compile. Outside jit, the pole sum saves most of it."""


def diagonalisation_seconds(states: int) -> float:
    """Fitted on two CPU cores. Only the ratio to `recursion_seconds` matters."""
    return 1e-10 * states**3 + 1e-7 * states**2


def band_seconds(d: int, states: int) -> float:
    """The same for the poles of a known chain, whose band the kernel reduces."""
    return min(1e-11 * states**3 + 5e-9 * (4 + d) * states**2, diagonalisation_seconds(states))


def recursion_seconds(d: int, depth: int) -> float:
    """For one energy."""
    return depth * (1e-8 * d**2 + 1e-9 * d**3)


# Compiled programs

KEPT_PROGRAMS = 32
"""The programs of the boxes that stay compiled. Each holds 2 to 20 MB."""
PADDED_POLES = (128, 512)
"""The first sizes to which the poles are padded. Beyond them the work is at most doubled."""
LINKS_AT_ONCE = 4
"""A recursion takes the blocks of a padded chain in groups. A test at each block costs 50%."""
PADDED_GRID = 2**14
"""Most grids are padded to this length. The loop stops at the padding, which costs only memory."""
HOST_TRIMMED_BYTES = 2**26
"""An accelerator sends results of up to this size to the host to lose their padding. That is
assumed to take less time than compiling a slice."""


def padded_grids(numbers: int) -> tuple[int, ...]:
    """The first lengths of a grid with so many results at each energy. Few energies, as in a
    search, get a program whose chunk is no longer than they are."""
    return 1, 32, max(32, min(PADDED_GRID, 2**21 >> (numbers - 1).bit_length()))


def padded_depths(d: int) -> tuple[int, ...]:
    """The same for a chain. A recursion skips the padding, so only its memory matters."""
    return tuple(depth for depth in (8, 128, 512) if depth * d**2 <= 2**18)[-2:]


# The recursions


def block_layout(d: int) -> tuple[str, int]:
    """The fastest layout of the blocks, and its chunk on a CPU.

    Elementwise formulas grow as d^3, and beyond d = 2 compile and run slowly. Beyond d = 6 the
    kernels for matrix products win. Longer chunks fall out of the cache.
    """
    if d <= 2:
        return "elementwise", 2048
    return ("energy last", 128) if d <= 6 else ("matrix", max(16, 4096 // d**2))


HALVED_FROM = 64
"""From so many energies on, a CPU runs two recursions side by side, though both are compiled."""

# The pole sum

POLE_SUM_CHUNK = 256
"""The factors 1 / (E - pole) of this many energies stay in a CPU's cache."""

# The Z box, the terms of the vertex series, and the error bound

STABLE_FRAME_CHUNK = 128
"""A stable frame needs several times the workspace of the definition of Z."""
REDONE_GROUPS = 64
"""Inaccurate energies are redone in groups, each at most this part of all the energies."""
LEAST_REDONE = 16
"""But a group holds at least so many, which take hardly longer than one."""


def matrix_chunk(d: int) -> int:
    """The energies for which a few d x d matrices stay in a CPU's cache."""
    return 1024 if d <= 2 else max(8, min(256, 2**16 // d**2))


# Accelerators

ACCELERATOR_FRACTION = 1 / 4
"""The part of its memory that one chunk may fill. The rest is for the results and the caller."""
WORKING_MATRICES = 48
"""The d x d matrices that a recursion or the definition of Z holds for each energy, with two
derivatives. A stable frame holds twice as many."""
WORKING_FACTORS = 4
"""The numbers that the pole sum holds for each energy and pole, with two derivatives."""

KERNEL_NOTE_ROWS = 100_000
"""From this size the want of the compiled kernel costs seconds, and a warning says so."""
