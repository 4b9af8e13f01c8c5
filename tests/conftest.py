from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def data():
    """The folder of other people's matrices and interactions, beside the checkout."""
    if not DATA.is_dir():
        pytest.skip("the reference files in ../shared/data are absent")
    return DATA
