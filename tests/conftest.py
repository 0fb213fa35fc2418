import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("agepop", derandomize=True, deadline=None)
settings.load_profile("agepop")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published tables, which are not ours to ship."""
    folder = os.environ.get("AGEPOP_REFERENCE_DATA")
    if not folder:
        pytest.skip("set AGEPOP_REFERENCE_DATA to the folder of published tables")
    return Path(folder)
