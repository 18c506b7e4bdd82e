"""Stored programs: a function that is new to JAX is not traced again, and a damaged store does no harm."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcic
from jaxcic.compiled import stored


@pytest.fixture
def store(tmp_path, monkeypatch):
    """An empty folder for traced programs, which leaves JAX's own cache where it is."""
    real = type(jax.config).values.fget
    moved = property(lambda config: real(config) | {"jax_compilation_cache_dir": str(tmp_path)})
    monkeypatch.setattr(type(jax.config), "values", moved)
    return tmp_path / "traced"


def test_a_program_is_traced_once_for_each_static_value_and_setting(store):
    traced = []

    def run(factor):
        @stored
        def scaled(factor, values):
            traced.append(factor)
            return (factor * values.sum(),)

        return float(scaled(factor, np.ones(3, np.float32))[0])

    assert (run(2), run(2), traced) == (6, 6, [2])
    (path,) = store.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert (run(2), run(3), traced) == (6, 9, [2, 2, 3])
    with jax.default_matmul_precision("bfloat16"):
        assert (run(3), traced) == (9, [2, 2, 3, 3])


def test_a_program_traced_under_a_mesh_is_not_given_to_a_call_without(store):
    def run():
        return float(stored(lambda _, values: (2 * values.sum(),))(None, np.ones(4, np.float32))[0])

    with jax.set_mesh(jax.make_mesh((2,), ("fits",))):
        assert run() == 8
    assert run() == 8
    with jax.set_mesh(jax.make_mesh((2,), ("fits",))):
        assert run() == 8


def python(script, *arguments, folder=None, **variables):
    run = subprocess.run(
        [sys.executable, "-B", "-c", script, *arguments],
        capture_output=True,
        text=True,
        cwd=folder,
        env={name: value for name, value in (os.environ | variables).items() if value is not None},
    )
    assert run.returncode == 0, run.stderr
    return run


UPGRADED_AFTER_IMPORT = """
import sys
from jaxcic import formula
if sys.argv[1:]:
    open(formula.__file__, "w").write(sys.argv[1])
from jaxcic.compiled import stored
print(stored(formula.scaled)(None, 1.0)[0])
"""


def test_code_from_before_an_upgrade_is_not_stored_as_the_new_code(tmp_path):
    package = Path(jaxcic.__file__).parent
    shutil.copytree(package, tmp_path / "jaxcic", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "jaxcic" / "formula.py").write_text("scaled = lambda _, x: (2 * x,)")
    where = {"folder": tmp_path, "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    assert float(python(UPGRADED_AFTER_IMPORT, "scaled = lambda _, x: (3 * x,)", **where).stdout) == 2
    assert float(python(UPGRADED_AFTER_IMPORT, **where).stdout) == 3
    assert len(list((tmp_path / "cache" / "traced").iterdir())) == 1


CUT_SHORT = """
import os, pathlib
from jaxcic.cli.cache import use_compilation_cache
use_compilation_cache()
import jax
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("hit"))
for run in range(3):
    jax.clear_caches()
    print(jax.jit(lambda x: 2 * x)(4.0))
    (entry,) = pathlib.Path(os.environ["JAXCIC_CACHE"]).iterdir()
    if run == 0:
        entry.write_bytes(entry.read_bytes()[:100])
"""


def test_an_entry_of_jax_that_was_cut_short_is_replaced_without_a_warning(tmp_path):
    variables = {"JAX_COMPILATION_CACHE_DIR": None, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    run = python(CUT_SHORT, JAXCIC_CACHE=str(tmp_path), **variables)
    assert run.stdout.split() == ["8.0", "8.0", "hit", "8.0"]
    assert "compilation cache" not in run.stderr


FIRST_FIT = """
import jax, jaxcic
frames = jaxcic.simulate(jaxcic.Params(1600.0, 30.0, 4e-4, 300.0, 0.1), (64, 64), e_per_dn=16.0)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": "backend_compile" in event and print(fun_name + "\\n", end="")
)
jaxcic.fit(frames, e_per_dn=16.0)
"""


def test_a_first_fit_compiles_each_of_its_three_programs_once():
    run = python(FIRST_FIT)
    compiled = Counter(name for name in run.stdout.split() if "lambda" not in name)
    assert compiled == {"jit(damped_with_slopes)": 1, "jit(statistics)": 1, "jit(_step)": 1}
