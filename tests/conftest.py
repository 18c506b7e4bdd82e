import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Workers and subprocesses share compiled code, and stay out of the user's own cache.
CACHE = str(Path(__file__).resolve().parents[1] / ".pytest_cache" / "compiled")
os.environ["JAXCIC_CACHE"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
# Each core has a worker already, and BLAS threads that wait for a core make small solves far slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Most of the suite's time is compilation, which these flags shorten. Later XLAs do not know the last.
FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
gc.set_threshold(100_000)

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


@pytest.fixture
def one_thread(monkeypatch):
    """For peaks of memory, which otherwise depend on whether the threads' work happens to overlap."""
    monkeypatch.setattr("jaxcic.frames.parallel.usable_cores", lambda: 1)
