"""Stored programs: a function that is new to JAX is not traced again, and a damaged store does no harm."""

import jax
import numpy as np

from jaxcic.compiled import stored


def test_a_program_is_traced_once_for_each_static_value(tmp_path, monkeypatch):
    monkeypatch.setattr(
        type(jax.config), "values", jax.config.values | {"jax_compilation_cache_dir": str(tmp_path)}
    )
    traced = []

    def run(factor):
        @stored
        def scaled(factor, values):
            traced.append(factor)
            return (factor * values.sum(),)

        return float(scaled(factor, np.ones(3, np.float32))[0])

    assert (run(2), run(2), traced) == (6, 6, [2])
    (path,) = (tmp_path / "traced").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert (run(2), run(3), traced) == (6, 9, [2, 2, 3])
