import numpy as np

import qbox_jax as qj


def test_levels_are_those_of_the_paper():
    expected = [0.36555015199457426, 2.9994240873010653, 5.5779115840285822, 7.9756388985241764]
    np.testing.assert_allclose(np.linalg.eigvalsh(qj.models.suzuki())[:4], expected, atol=1e-11)


def test_no_coupling_leaves_the_diagonal():
    np.testing.assert_array_equal(qj.models.suzuki(3, 1, 2, 0), np.diag([3, 10, 21]))
