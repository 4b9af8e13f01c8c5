import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qbox_jax as qj

ONE, OTHER = qj.solve(np.diag([1.0, 2, 4])), qj.solve(np.diag([3.0]))


def drawn(*arguments, **options):
    return qj.plot.levels_against(*arguments, ax=Figure().subplots(), **options)


def test_eigenvalues_of_a_translation_become_momenta():
    ax = drawn(ONE, np.array([1 + 1e-15j, -1j, np.nan]), marks=[0, 2 + 1e-12, 2])
    singlets, triplets, unknown = ax.lines
    assert_allclose(singlets.get_xydata(), [[0, 0]])
    assert_allclose(triplets.get_xydata(), [[np.pi / 2, 1], [np.nan, 3]])
    assert_allclose(unknown.get_ydata(), 3)
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["0", "2"]


def test_several_sectors():
    for ax in (
        drawn({5: ONE, 7: OTHER}, absolute=True),
        drawn([ONE, OTHER], [5, [7]], absolute=True),
    ):
        assert_allclose(ax.lines[0].get_xydata(), [[5, 1], [5, 2], [5, 4], [7, 3]])


@pytest.mark.parametrize(
    "arguments", [(ONE,), (ONE, [1, 2]), ([ONE, OTHER], [1]), ([], []), (3, 1)]
)
def test_bad_input(arguments):
    with pytest.raises(qj.InputError):
        drawn(*arguments)
