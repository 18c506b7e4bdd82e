"""Stored programs: a function that is new to JAX is not traced again, and a damaged store does no harm."""

import subprocess
import sys
from collections import Counter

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


FIRST_FIT = """
import jax, jaxcic
frames = jaxcic.simulate(jaxcic.Params(1600.0, 30.0, 4e-4, 300.0, 0.1), (64, 64), e_per_dn=16.0)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": "backend_compile" in event and print(fun_name + "\\n", end="")
)
jaxcic.fit(frames, e_per_dn=16.0)
"""


def test_a_first_fit_compiles_each_of_its_three_programs_once():
    run = subprocess.run([sys.executable, "-c", FIRST_FIT], capture_output=True, text=True, check=True)
    compiled = Counter(name for name in run.stdout.split() if "lambda" not in name)
    assert compiled == {"jit(damped_with_slopes)": 1, "jit(statistics)": 1, "jit(_advanced)": 1}
