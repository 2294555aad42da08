import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets that the project may not ship."""
    folder = os.environ.get("QSOCP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("QSOCP_DATA does not name the folder of real data")
    return Path(folder)
