import jax
import pytest


@pytest.fixture(autouse=True)
def quick_float64(float64):
    """Compiling is nearly all that these tests cost, and their arrays are small."""
    flag = "jax_disable_most_optimizations"
    before = jax.config.read(flag)
    jax.config.update(flag, True)
    yield
    jax.config.update(flag, before)
