"""Stored programs: a second process traces nothing, and a damaged store does no harm."""

import os
import subprocess
import sys

_PROGRAM = """
import sys, numpy as np
from jaxcic.compiled import stored

@stored
def scaled(factor, values):
    print("traced")
    return (factor * values.sum(),)

print(float(scaled(int(sys.argv[1]), np.ones(3, np.float32))[0]))
"""


def test_a_program_is_traced_once_for_each_static_value(tmp_path):
    def run(factor):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", _PROGRAM, str(factor)]
        return (
            subprocess.run(command, env=environment, check=True, capture_output=True).stdout.decode().split()
        )

    assert run(2) == ["traced", "6.0"] and run(2) == ["6.0"]
    (path,) = (tmp_path / "traced").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert run(2) == ["traced", "6.0"] and run(3) == ["traced", "9.0"]
