"""The manual's example of an overlap matrix, which needs PySCF."""

import re
from pathlib import Path

import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

PAGE = Path(__file__).resolve().parents[2] / "docs" / "overlap.md"


def test_the_pi_orbitals_of_benzene():
    (code,), names = re.findall(r"^```py\n(.*?)^```", PAGE.read_text(), re.M | re.S), {}
    exec(code, names)
    heff, pi = names["heff"], np.ix_(*[np.r_[names["inner"], names["outer"]]] * 2)
    assert heff.converged
    assert_allclose(heff.energies, scipy.linalg.eigvalsh(names["F"][pi], names["S"][pi])[:6])
    assert_allclose(heff.matrix, scipy.linalg.circulant(heff.matrix[0]), atol=1e-6)
