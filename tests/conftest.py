import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

REAL_DATA = Path(os.environ.get("JAXCIC_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("the folder of real camera data is absent; set JAXCIC_DATA")
    return REAL_DATA


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield
