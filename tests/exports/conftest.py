import functools

import pytest

from tests.stores.test_kept_stores import unpacked


@pytest.fixture(scope="session")
def kept(tmp_path_factory):
    """A kept store by its study and format. Exports only read it."""
    return functools.cache(lambda kind, version=2: unpacked(kind, version, tmp_path_factory.mktemp(kind)))
