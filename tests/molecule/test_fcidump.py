import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj

# Two sites with t = 1 and U = 3, and a constant.
HEADER = " &FCI NORB= 2,NELEC= 2,MS2=0,\n  ORBSYM=1,1,\n  ISYM=1,\n &END\n"
BODY = " 3.0 1 1 1 1\n 3.0 2 2 2 2\n -1.0 2 1 0 0\n 0.5 0 0 0 0\n"
DIMER = HEADER + BODY


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "integrals.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return qj.load(path, **options)

    return load


def levels(H):
    return np.linalg.eigvalsh(H @ np.eye(H.size))


@pytest.mark.parametrize(
    "content",
    [
        DIMER,
        DIMER.lower().replace("\n", "\r\n").rstrip(),
        DIMER.encode("utf-16"),
        DIMER.encode("utf-8-sig"),
        gzip.compress(DIMER.encode(), mtime=0),  # the bytes name the test, on every worker
        "# by hand\n$FCI NORB = 2 NELEC=2 ORBSYM=2*1 UHF=.FALSE. IUHF=0 $END\n" + BODY,
        "&FCI\nNORB=2,\nNELEC=2 ! no MS2\n/\n" + BODY.replace(".0 ", ".0d+00, "),
        "&FCI NORBS=2, NELEC=2, MS2=0\nORBSYM=1,1\nISYM=1\nKSYM\n&END\n" + BODY,
        "&FCI NORB=2 NELEC=2 TITLE='a/b UHF' SYMLZ(1:2)=2*0 NPROP=1 1 1 PROPBITLEN=8 /\n" + BODY,
        HEADER + " 3.0 4*1\n 3.0 4*2\n -1.0 2 1 2*0\n 0.5 4*0\n",
        HEADER + "( 3.0, 0.0) 1 1 1 1\n(3.D0,-0) 2 2 2 2\n(0.6,0.8) 2 1 0 0\n(0.5,0) 0 0 0 0\n",
        HEADER + "3 0 1 1 1 1\n3 0 2 2 2 2\n0 1 2 1 0 0\n0 -1 1 2 0 0\n0.5 0 0 0 0 0\n",
        DIMER.replace("-1.0", "(0.0, 1.0)"),
        DIMER + " -1.0 1 2 0 0\n\n 0.7 1 0 0 0\n 0.9 2 0 0 0\n",
    ],
)
def test_spellings(load, content):
    assert_allclose(levels(load(content)), [-0.5, 0.5, 3.5, 4.5])


def test_one_line_gives_eight_integrals(tmp_path):
    (tmp_path / "f").write_text("&FCI NORB=4,NELEC=2/\n0.25 1 2 3 4\n0 0 0 0 0\n")
    two_body = qj.molecule.load_integrals(tmp_path / "f").two_body
    assert two_body.sum() == 2
    assert two_body[0, 1, 2, 3] == two_body[3, 2, 0, 1] == 0.25


def test_other_electrons_and_spin(load):
    assert_allclose(levels(load(DIMER, sz=1)), [0.5])
    assert_allclose(levels(load(DIMER, particles=1)), [-0.5, 1.5])
    assert load(DIMER, particles=3, sz=-0.5).space.particles == (1, 2)
    assert load(DIMER.replace("MS2=0", "MS2=2")).space.particles == (2, 0)


def test_odd_electrons_and_headers_that_are_overridden(load):
    odd = DIMER.replace("NELEC= 2", "NELEC= 1")
    assert_allclose(levels(load(odd)), [-0.5, 1.5])
    assert load(odd, sz=-0.5).space.particles == (0, 1)
    assert load(DIMER.replace("MS2=0", "MS2=1"), sz=1).space.particles == (2, 0)
    assert load(DIMER.replace("NELEC= 2,", ""), particles=3).space.particles == (2, 1)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_huge_space_is_refused_before_the_integrals_are_read(load, pack):
    with pytest.raises(qj.MemoryLimitError, match=r"dimension 1.4e\+34.*limit.*2\^31"):
        load(pack(b"&FCI NORB=60,NELEC=60 /\nthis line is never read\n"))


def test_lines_that_nearly_agree_are_noted(load):
    with pytest.warns(qj.InputWarning, match="line 7 and line 9 differ by 1e-06"):
        load(DIMER + "-1.000001 1 2 0 0\n")


def test_l_z_orbitals(data):
    H = qj.load(data / "molecules" / "N2.Lz.FCIDUMP")
    assert_allclose(levels(H)[0], -107.62310177, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DIMER.replace("ISYM=1", "UHF=.TRUE."), r"unrestricted.*UHF=\.TRUE\."),
        (DIMER.replace("ISYM=1", "IUHF=1"), "unrestricted"),
        (DIMER + "1.0 4 4 3 3\n", "unrestricted.*from line 9 on it counts 4 spin orbitals"),
        (HEADER + (BODY[:13] + "0.0 0 0 0 0\n") * 5, "unrestricted.*blocks"),
        (DIMER.replace("ISYM=1", "UHF=T, TREL=T"), "relativistic"),
        (DIMER.replace("ISYM=1", "ST=1"), "similarity-transformed"),
        (DIMER.replace("3.0", "(3.0,0.1)"), "line 5 differs from its conjugate"),
        (DIMER.replace("0.5", "(0.5,0.1)"), "line 8: the constant must be real"),
        (DIMER.replace(".", ","), "line 5: expected an integral"),
        (DIMER.replace("-1.0", "(1.0)"), "line 7: .* is not a number"),
        (DIMER + "-1.1 1 2 0 0\n", "line 7 and line 9 differ by 0.1"),
        (DIMER + "0.1 1 2 1 2\n0.2 2 1 2 1\n", "line 9 and line 10 differ.*no Hermitian H"),
        (DIMER.replace("ISYM=1", "NELEC=3"), "NELEC in the header must be an integer, not '2 3'"),
        (DIMER + "0.1 1 2 1 2\n0.2 1 2 2 1\n", "symmetry of real orbitals.*line 9 and line 10"),
        (DIMER + "1.0 3 1 0 0\n", "line 9 names an orbital beyond NORB=2"),
        (DIMER + "1.0 1 0 1 0\n", "line 9: the orbitals must be"),
        (DIMER + "1.0 1.5 1 0 0\n", "line 9: the orbitals must be"),
        (DIMER + "1.0 0 0 0 0\n", "line 8 and line 9 both give the constant"),
        (DIMER.replace("-1.0", "NaN"), "line 7: 'NaN' is not a finite number"),
        (DIMER[:-4], "line 8: expected an integral and four orbitals"),
        (HEADER + BODY[:26], "truncated"),
        (HEADER, "no integrals"),
        (HEADER[:-6], "no end"),
        (DIMER.replace("NELEC= 2,", ""), "does not give NELEC"),
        (DIMER.replace("NORB= 2", "NORB=two"), "NORB in the header must be an integer"),
        (DIMER.replace("NORB= 2", "NORB=9999"), "choose an active space"),
        (DIMER.replace("MS2=0", "MS2=1"), "no state of NORB=2 orbitals has NELEC=2 and MS2=1"),
    ],
)
def test_dialects_and_damage_are_named(load, content, message):
    with pytest.raises(qj.InputError, match=f"integrals.txt: .*{message}"):
        load(content)


def test_a_missing_constant_is_noted(load):
    with pytest.warns(qj.InputWarning, match="truncated") as caught:
        assert_allclose(levels(load(DIMER.removesuffix(" 0.5 0 0 0 0\n")))[0], -1)
    assert caught[0].filename == __file__


def test_options_of_the_other_kind_of_file_are_refused(load):
    with pytest.raises(qj.InputError, match="do not apply to a FCIDUMP"):
        load(DIMER, triangle=True)
    with pytest.raises(qj.InputError, match="need a FCIDUMP"):
        load("1 0\n0 1\n", particles=2)


@pytest.mark.parametrize(
    "name", ["lih.fcidump", "H4.INTDUMP", "HUBBARD-L8.FCIDUMP", "N2.STO3G.FCIDUMP"]
)
def test_other_projects_files(data, name):
    expected = json.loads((data / "molecules" / "levels.json").read_text())[name]
    H = qj.load(data / "molecules" / name)
    result = qj.solve(H, lowest=4, tol=1e-7)
    assert H.size == expected["dimension"]
    assert_allclose(result.energies, expected["energies"], rtol=0, atol=1e-9)
    assert_allclose(qj.molecule.spin_squared(H, result), expected["s_squared"], atol=1e-6)


def test_an_unflagged_unrestricted_file(data):
    with pytest.raises(qj.InputError, match="unrestricted"):
        qj.load(data / "molecules" / "oh.fcidump")
