"""Integrals of each symmetry come back whole, whichever of the equal ones a file lists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj


def orbitals(kind):
    """Their values at twelve points of a ring; shape (points, orbitals)."""
    rng, angles = np.random.default_rng(0), np.arange(12)[:, None] * np.pi / 6
    waves = {"plane waves": [0, 1, -1, 2, -2], "umklapp": [0, 4, 8], "l_z": [0, 1, -1, 0, 1, -1]}
    if kind in waves:
        return np.exp(1j * angles * waves[kind])
    if kind == "standing waves":
        return np.hstack([np.cos(angles * [0, 1, 2]), np.sin(angles * [1, 2])])
    return rng.normal(size=(12, 4)) + 1j * (kind == "complex") * rng.normal(size=(12, 4))


def repulsion(kind):
    values, steps = orbitals(kind), np.subtract.outer(*[np.arange(12)] * 2)
    densities = values.conj()[:, :, None] * values[:, None]
    potential = 1 / (1.2 - np.cos(steps * np.pi / 6))
    two_body = np.einsum("xpq,xy,yrs->pqrs", densities, potential, densities, optimize=True) / 144
    return np.real_if_close(two_body * (abs(two_body) > 1e-12), 1e4)


def listed(two_body, listing, eightfold):
    rng, seen = np.random.default_rng(1), set()
    for p, q, r, s in np.argwhere(two_body).tolist():
        equal = [(p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)]
        equal += [(b, a, c, d) for a, b, c, d in equal if eightfold]
        if listing == "all" or (listing == "pairs" and (p, q) >= (r, s)):
            yield p, q, r, s
        elif listing != "pairs" and min(equal) not in seen:
            seen.add(min(equal))
            yield max(equal) if listing == "unique" else equal[rng.integers(len(equal))]


@pytest.fixture
def read(tmp_path):
    def read(two_body, lines, flag="", extra=""):
        text = f"&FCI NORB={len(two_body)},NELEC=2,{flag}\n&END\n"
        for line in lines:
            x = two_body[line].item()
            value = f"({x.real},{x.imag})" if isinstance(x, complex) else x
            text += f"{value} {' '.join(str(k + 1) for k in line)}\n"
        (tmp_path / "f").write_text(text + extra + "0 0 0 0 0\n")
        return qj.molecule.load_integrals(tmp_path / "f").two_body

    return read


LISTINGS = pytest.mark.parametrize("listing", ["all", "pairs", "unique", "any one"])


@LISTINGS
@pytest.mark.parametrize("kind", ["real", "standing waves"])
@pytest.mark.parametrize("flag", ["", "SYMLZ=0,1,-1,2,-2", "PROPBITLEN=8"])
def test_real_orbitals_whatever_their_labels(read, kind, listing, flag):
    two_body = repulsion(kind)
    assert_allclose(read(two_body, listed(two_body, listing, True), flag), two_body, atol=1e-12)


@LISTINGS
@pytest.mark.parametrize("kind", ["plane waves", "umklapp", "l_z", "complex"])
@pytest.mark.parametrize("flag", ["", "KSYM", "SYMLZ=0,1,-1", "NPROP=3,1,1,PROPBITLEN=8"])
@pytest.mark.filterwarnings("ignore:.*conserve a momentum")
def test_complex_orbitals(read, kind, listing, flag):
    two_body = repulsion(kind)
    assert_allclose(read(two_body, listed(two_body, listing, False), flag), two_body, atol=1e-12)


@LISTINGS
def test_real_fourfold_integrals_that_conserve_nothing(read, listing):
    two_body = repulsion("complex").real
    assert_allclose(read(two_body, listed(two_body, listing, False)), two_body, atol=1e-12)


def test_a_symmetry_that_rests_on_momentum_alone_is_noted(read):
    two_body = repulsion("umklapp")
    with pytest.warns(qj.InputWarning, match="conserve a momentum.*add KSYM"):
        read(two_body, listed(two_body, "unique", False))


@pytest.mark.parametrize("listing", ["unique", "any one"])
def test_a_wrong_line_does_not_change_the_symmetry(read, listing):
    two_body = repulsion("real")
    lines = list(listed(two_body, listing, True))
    with pytest.raises(qj.InputError, match=rf"line \d+ and line {len(lines) + 4} differ"):
        read(two_body, lines, extra="9 1 2 3 4\n9 2 1 3 4\n")


def test_the_hubbard_ring_in_momentum_space():
    p, q, r, s = np.indices((3,) * 4)
    H = qj.molecule.hamiltonian(np.diag([-2, 1, 1]), 4 / 3 * ((p - q + r - s) % 3 == 0), 2)
    assert_allclose(np.linalg.eigvalsh(H @ np.eye(9))[0], 1 - 17**0.5)
