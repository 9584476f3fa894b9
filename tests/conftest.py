import os
from pathlib import Path

import pytest
from hypothesis import settings

# The command starts a thousand times, and should not compile itself each time. The tests run side
# by side, so BLAS's own threads would only spin.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest.register_assert_rewrite("tests.cli")
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

REAL_DATA = os.environ.get("SDMD_REAL_DATA") and Path(os.environ["SDMD_REAL_DATA"]).absolute()


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def real_data():
    if not REAL_DATA:
        pytest.skip("SDMD_REAL_DATA names no folder of real data")
    return REAL_DATA
