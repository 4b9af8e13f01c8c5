"""Green's functions and structure factors, against Lehmann sums and sum rules."""

import functools

import numpy as np
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.ops import Fermion, Spin, Sx, Sy, Sz, c, cdag, n

L, U, FLUX = 3, 4.0, np.exp(0.3j)
BONDS = [(i, (i + 1) % L) for i in range(L)]


def fock_space():
    """The ring's H, its c(i, up) and both numbers of particles, as Jordan-Wigner matrices."""
    lower, parity = np.eye(2, k=1), np.diag([1, -1])
    strings = ([parity] * m + [lower] + [np.eye(2)] * (2 * L - 1 - m) for m in range(2 * L))
    modes = np.array([functools.reduce(np.kron, x) for x in strings]).reshape(2, L, 4**L, 4**L)
    hop = sum(FLUX * spin[i].T @ spin[j] for spin in modes for i, j in BONDS)
    up, down = modes.mT @ modes
    H = U * (up @ down).sum(axis=0) - hop - hop.conj().T
    return H, modes[0], up.sum(axis=0).diagonal(), down.sum(axis=0).diagonal()


def test_the_one_particle_function_is_the_lehmann_sum_and_has_its_moments():
    hop = sum(FLUX * cdag(i, s) * c(j, s) for s in ("up", "down") for i, j in BONDS)
    H = U * sum(n(i, "up") * n(i, "down") for i in range(L)) - hop - hop.dag
    space, more, fewer = (qj.Space([Fermion()] * L, particles=(up, 1)) for up in (1, 2, 0))
    ground = qj.solve(space.operator(H), lowest=1)
    E0, psi = ground.energies[0], ground.states[:, 0]
    added = [space.operator(cdag(i, "up"), into=more) @ psi for i in range(L)]
    removed = [space.operator(c(i, "up"), into=fewer) @ psi for i in range(L)]
    circle = 30 * np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    z = np.concatenate([circle, np.linspace(-6, 9, 16) + 0.05j, 0.1j * np.pi * np.arange(1, 9, 2)])
    G = qj.resolvent(more.operator(H), added, E0 + z)
    G -= qj.resolvent(fewer.operator(H), removed, E0 - z).mT

    matrix, lowering, ups, downs = fock_space()
    sector = (ups == 1) & (downs == 1)
    state = np.eye(4**L)[:, sector] @ np.linalg.eigh(matrix[np.ix_(sector, sector)])[1][:, 0]
    levels, states = np.linalg.eigh(matrix)
    particle, hole = (x @ state @ states.conj() for x in (lowering.mT, lowering))
    lehmann = np.einsum("im,jm,zm->zij", particle.conj(), particle, 1 / (z[:, None] + E0 - levels))
    lehmann += np.einsum("im,jm,zm->zij", hole, hole.conj(), 1 / (z[:, None] - E0 + levels))
    assert_allclose(G, lehmann, atol=1e-10)

    # Around the spectrum: <{c, c^dag}> = 1, and <{[c, H], c^dag}> = hopping + U <n_down>.
    zeroth, first = (np.tensordot(circle**power, G[:64], 1) / 64 for power in (1, 2))
    shift = FLUX * np.roll(np.eye(L), 1, axis=1)
    assert_allclose(zeroth, np.eye(L), atol=1e-10)
    assert_allclose(first, U / L * np.eye(L) - shift - shift.conj().T, atol=1e-10)


def test_the_structure_factor_of_a_heisenberg_ring_obeys_its_sum_rules():
    sites = 10
    space, q = qj.Space([Spin(1 / 2)] * sites, sz=0), 2 * np.pi * np.arange(sites) / sites
    H = space.operator(sum(S(i) * S((i + 1) % sites) for i in range(sites) for S in (Sx, Sy, Sz)))
    ground = qj.solve(H, lowest=1)
    E0, psi = ground.energies[0], ground.states[:, 0]
    waves = [sum(np.exp(1j * x * i) * Sz(i) for i in range(sites)) / sites**0.5 for x in q]
    circle = 20 * np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    G = qj.resolvent(H, [space.operator(wave) @ psi for wave in waves], E0 + circle)
    zeroth, first = (np.einsum("z,zqq->q", circle**power, G) / 64 for power in (1, 2))
    assert_allclose(zeroth.sum(), sites / 4, atol=1e-9)
    assert_allclose(first, -2 / 3 * E0 / sites * (1 - np.cos(q)), atol=1e-9)  # the f-sum rule
