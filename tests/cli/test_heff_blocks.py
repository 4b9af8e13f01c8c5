import numpy as np
import pytest
import scipy.linalg
from matrices import exact_effective
from numpy.testing import assert_allclose


@pytest.mark.parametrize("blocks", ["0-1/2", "2;1,0", "a,a,b", "1,1,-1"])
def test_blocks(run_json, H, blocks):
    matrix = H / 20 + np.diag(np.arange(20.0))
    np.save("H.npy", matrix)
    parts = exact_effective(matrix, [4, 1], [4, 1]), exact_effective(matrix, [2], [2])
    result = run_json(f"heff H.npy --model-space 4,1,2 --blocks {blocks}")
    assert_allclose(result["matrix"], scipy.linalg.block_diag(*parts), atol=1e-9)


@pytest.mark.parametrize(
    ("blocks", "cause"), [("4,1/2", "out of range"), ("0,1/", "empty"), ("a,b", "2 labels")]
)
def test_bad_blocks(run, H, blocks, cause):
    assert cause in run(f"heff H.npy --model-space 4,1,2 --blocks {blocks}", status=2).stderr
