import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public COBE, WMAP and sample files."""
    folder = os.environ.get("CMBMERGE_DATA")
    if not folder:
        pytest.skip("set CMBMERGE_DATA to the folder of the public data files")
    assert Path(folder).is_dir(), f"CMBMERGE_DATA={folder} is not a folder"
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(1999)
