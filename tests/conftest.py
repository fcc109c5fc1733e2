import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import dtwin_jax as dt

# Users may forbid implicit rank promotion. JAX reads this on import, in child processes too.
assert "jax" not in sys.modules
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real measurements, which the project does not ship."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DTWIN_DATA", default))
    if not (folder / "DATA_EMPS.mat").exists():
        pytest.skip("the real measurements are absent: set DTWIN_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def duffing():
    return dt.examples.duffing()


@pytest.fixture(scope="session")
def duffing_twin(duffing):
    return dt.update(duffing.nominal, duffing.records)
