"""Wannier90's files, against closed forms and Wannier90's own bands."""

import gzip
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.ops import Fermion, SpinlessFermion

T = np.array([[0.5, 0.25 + 0.125j], [0.003, -1.0]])
H0 = np.array([[0.001, 0.2j], [-0.2j, -1234.5]])
PAIRS = list(itertools.product(range(2), repeat=2))


def hr(forward=T, local=H0):
    """Of a chain whose outer vectors have the degeneracy 2. Its elements start at line 5."""
    blocks = {-1: 2 * forward.conj().T, 0: local, 1: 2 * forward}
    rows = [
        f"{x:5}    0    0{m + 1:5}{n + 1:5}{block[m, n].real:12.6f}{block[m, n].imag:12.6f}\n"
        for x, block in blocks.items()
        for n, m in PAIRS
    ]
    return " written on 1Jan2020\n 2\n 3\n    2    1    2\n" + "".join(rows)


def wsvec(mark=""):
    """Half of the element (R, m, n) = (1, 1, 2) moves to R = -1, and its adjoint likewise."""
    text = f"## written with use_ws_distance=.true.{mark}\n"
    for x, (m, n) in itertools.product((-1, 0, 1), PAIRS):
        shifts = [0, -2 * x] if x and x == n - m else [0]
        text += f"{x} 0 0 {m + 1} {n + 1}\n{len(shifts)}\n" + "".join(f"{s} 0 0\n" for s in shifts)
    return text


def exact(k, forward=T):
    return H0 + np.exp(1j * k) * forward + np.exp(-1j * k) * forward.conj().T


@pytest.fixture
def load(tmp_path):
    def load(text, shifts=None):
        (tmp_path / "a_hr.dat").write_text(text)
        if shifts is not None:
            (tmp_path / "a_wsvec.dat.gz").write_bytes(gzip.compress(shifts.encode()))
        return qj.load_hoppings(tmp_path / "a_hr.dat")

    return load


def test_the_bloch_matrix_and_its_derivative(load):
    hoppings, k = load(hr()), np.array([0.7, 0.1, 0.2])
    assert_allclose(hoppings.bloch([[k] * 4] * 5), [[exact(0.7)] * 4] * 5, atol=1e-14)
    slope = jax.jit(jax.jacfwd(hoppings.bloch))(k)[..., 0]
    assert_allclose(slope, exact(0.7 + np.pi / 2) - H0, atol=1e-12)


def test_shifts_share_an_element_unless_they_have_been_applied(load):
    expected = exact(0.7)
    expected[0, 1] += T[0, 1] * (np.cos(0.7) - np.exp(0.7j))
    expected[1, 0] = expected[0, 1].conj()
    assert_allclose(load(hr(), wsvec()).bloch([0.7, 0, 0]), expected, atol=1e-14)
    applied = load(hr(), wsvec("  write_ndegen_applied=.true."))
    assert_allclose(applied.bloch([0.7, 0, 0]), exact(0.7), atol=1e-14)


@pytest.mark.parametrize(
    ("sites", "places", "copies"),
    [
        ([SpinlessFermion()] * 2, None, 1),
        ([Fermion()] * 2, [1, 0], 2),
        ([Fermion()], [(0, "up"), (0, "down")], 1),
    ],
)
def test_terms_give_the_bands_without_the_weak_hoppings(load, sites, places, copies):
    lattice = qj.Lattice(sites, load(hr()).terms(0.01, sites=places))
    H = lattice.torus((5, 1, 1), particles=1, momentum=(1, 0, 0)).to_sparse().toarray()
    bands = np.linalg.eigvalsh(exact(2 * np.pi / 5, T * (abs(T) > 0.01)))
    assert_allclose(np.linalg.eigvalsh(H), bands.repeat(copies), rtol=0, atol=1e-11)


def test_rounding_leaves_the_hoppings_real_and_hermitian(load):
    text = hr(T.real, H0.real).replace("1.000000    0.000000", "1.000001   -0.000001", 1)
    matrices = load(text).matrices
    assert matrices.dtype == float
    assert np.array_equal(matrices[0], matrices[2].T)
    assert load(hr(T.real + 2e-6j, H0.real)).matrices.dtype == complex


def test_fields_may_touch_and_the_comment_may_be_anything(load):
    local = np.array([[0, 1.5 - 1000j], [1.5 + 1000j, 0]])
    for comment in "", "12", "\nlate":
        text = hr(local=local).replace(" written on 1Jan2020", comment)
        assert_allclose(load(text).matrices[1], local)


def edited(text, line, *new):
    lines = text.splitlines()
    return "\n".join([*lines[: line - 1], *new, *lines[line:]])


@pytest.mark.parametrize(
    ("text", "shifts", "message"),
    [
        ("comment\n2\n", None, "ends at line 2"),
        (edited(hr(), 2, "5.4 0 0"), None, "line 2 should hold the number of orbitals"),
        (edited(hr(), 2, "999999999"), None, "line 9 has R"),
        (edited(hr(), 4, "2 0 2"), None, "line 4 should hold .* degeneracies"),
        (edited(hr(), 4, "2 1"), None, "line 5 should hold .* degeneracies"),
        (edited(hr(), 4, "2 1 2 1"), None, "line 4 brings"),
        (edited(hr(), 4, "2 1 1"), None, "not Hermitian: .* line 5 .* line 13"),
        (edited(hr(), 6), None, "line 8 has R = .0, 0, 0., but .* only 3 of its 4"),
        (edited(hr(), 6, "-1 0 0 1 1 1 0"), None, "line 6 repeats the element of line 5"),
        (edited(hr(), 6, "-1 0 0 3 1 1 0"), None, "line 6 has an orbital outside 1 to 2"),
        (edited(hr(), 6, "-1 0 0 2 1 NaN 0"), None, "line 6: 'NaN' is not a finite number"),
        (edited(hr(), 16), None, "ends at line 15, after 11 of the 12"),
        (hr()[:-15], None, "line 16 should hold .* truncated"),
        (hr() + "2 0 0 1 1 0 0", None, "line 17 goes beyond"),
        (hr().replace("\n    1    0", "\n    2    0"), None, "line 5 .* none gives any"),
        (hr(), wsvec()[:-6], "wsvec.dat.gz: .* within the shifts of line 37"),
        (hr(), wsvec()[:-18], "ends at line 36 with 11 of the 12"),
        (hr(), edited(wsvec(), 2, "7 0 0 1 1"), "line 2 .* not from one run"),
        (hr(), edited(wsvec(), 4, "4 0 0"), "not Hermitian: .* line 2 "),
        (hr(), edited(wsvec(), 3, "2"), "line 5 should hold a shift"),
    ],
    ids=lambda _: "",
)
def test_a_fault_is_named_with_its_line(load, text, shifts, message):
    with pytest.raises(qj.InputError, match=message):
        load(text, shifts)


def test_bad_arguments_are_named_and_load_points_here(load, tmp_path):
    hoppings = load(hr())
    for call, message in [
        (lambda: hoppings.bloch([0, 0]), "3 components"),
        (lambda: hoppings.terms(-1), "0 or more"),
        (lambda: hoppings.terms(sites=[0, 0]), "2 different indices"),
        (lambda: qj.load(tmp_path / "a_hr.dat"), "qj.load_hoppings"),
    ]:
        with pytest.raises(qj.InputError, match=message):
            call()


@pytest.mark.parametrize("seed", ["Si2_valence", "silicon"])
def test_the_bands_are_those_of_wannier90(data, seed):
    k = np.loadtxt(data / "wannier" / f"{seed}_band.kpt", skiprows=1)[:, :3]
    bands = np.loadtxt(data / "wannier" / f"{seed}_band.dat")[:, 1].reshape(-1, len(k)).T
    hoppings = qj.load_hoppings(data / "wannier" / f"{seed}_hr.dat")
    assert_allclose(np.linalg.eigvalsh(hoppings.bloch(2 * np.pi * k)), bands, rtol=0, atol=1e-4)
