from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Other people's data, which sits beside the checkout where it is present at all."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the outside data sets are not here")
    return SHARED
