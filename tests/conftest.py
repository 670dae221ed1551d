import gc
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"

# With every test and library loaded, the usual rate of collections takes a tenth of the time.
gc.set_threshold(20_000, 20, 20)


@pytest.fixture(scope="session")
def shared():
    """Other people's data, which sits beside the checkout where it is present at all."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the outside data sets are not here")
    return SHARED
