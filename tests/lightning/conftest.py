import os
from unittest import mock

import pytest


@pytest.fixture(autouse=True)
def _own_environment():
    """Lightning keeps its seed, and its ranks, in environment variables."""
    with mock.patch.dict(os.environ):
        yield
